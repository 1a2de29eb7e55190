"""Turn a formula and a user's columns into a validated `Trial`."""

from pairclust.trial.trial import Trial

__all__ = ["Trial"]
