"""Saving, loading and verifying folders of results."""
