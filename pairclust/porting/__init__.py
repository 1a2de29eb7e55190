"""What a line of a MixedLM, GEE or pyfixest script is told."""
