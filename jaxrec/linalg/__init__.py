"""Linear algebra that knows nothing of opinions."""
