"""Scenario files: their keys, their reader, and a template."""
