"""Graphs that are Python objects, as sparse matrices with ids."""
