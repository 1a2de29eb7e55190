"""From a `Trial` and options to an estimate and its record: the steps that models share."""
