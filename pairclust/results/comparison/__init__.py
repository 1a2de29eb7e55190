"""A fit beside the other analyses of the same trial."""
