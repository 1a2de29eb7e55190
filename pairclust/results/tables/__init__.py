"""The table of outcomes and effects, from several results."""
