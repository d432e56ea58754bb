"""What a given policy does: its steady state, its cost, and whether it is stable."""
