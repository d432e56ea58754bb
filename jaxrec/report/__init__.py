"""Figures, and the report that explains them."""
