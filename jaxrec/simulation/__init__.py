"""Closed loops in time, and what they cost."""
