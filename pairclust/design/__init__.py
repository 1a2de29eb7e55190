"""Before the trial."""
