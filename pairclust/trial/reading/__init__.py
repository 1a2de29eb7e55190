"""From a user's columns to a `Trial`, with every check on the design."""
