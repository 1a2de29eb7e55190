"""The one name that every saved result calls, by which ``pickle.load`` opens it."""

from pairclust.saving.files import restore

__all__ = ["restore"]
