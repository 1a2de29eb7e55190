"""What all results share, with one file for each thing that a user does after a fit."""
