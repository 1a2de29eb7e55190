"""The version, apart so that any file may read it."""

__version__ = "0.6.0"
