"""From a user's frame and formula to clean numbers and labels. It knows nothing of trials."""
