"""From records to words: summaries, captions and the methods."""
