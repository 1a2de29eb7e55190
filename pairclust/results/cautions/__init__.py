"""Where an interval may mislead, and which other fit would not."""
