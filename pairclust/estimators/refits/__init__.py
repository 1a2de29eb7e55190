"""The jackknife's units, and quick ways to fit a regression again without each."""
