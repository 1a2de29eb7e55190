"""The published Guided Care table, and a simulator of trials."""

from pairclust.datasets.published import guided_care
from pairclust.datasets.simulate import simulate_trial

__all__ = ["guided_care", "simulate_trial"]
