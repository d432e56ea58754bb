"""Compiled programs that similar graphs share."""
