"""A whole analysis, written down before the data and run in one call."""
