"""One file for each model that a user can name, with its results class."""
