"""The ways to allow for covariates. Each kind is an `Adjustment`."""
