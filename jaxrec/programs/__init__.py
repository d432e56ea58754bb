"""Compiled programs that similar graphs share, and that are ready soon."""
