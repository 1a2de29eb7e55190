"""Each model that a user can name, with what it alone uses."""
