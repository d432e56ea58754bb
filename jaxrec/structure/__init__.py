"""Blocks, masks, cluster covers and certificate weights."""
