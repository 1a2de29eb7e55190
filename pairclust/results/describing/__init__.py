"""What a result shows of itself: its summary, its losses, its balance and its plots."""
