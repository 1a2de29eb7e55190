"""Published trials, and a simulator of trials."""

from pairclust.datasets.published import guided_care, mwanza
from pairclust.datasets.simulate import simulate_trial

__all__ = ["guided_care", "mwanza", "simulate_trial"]
