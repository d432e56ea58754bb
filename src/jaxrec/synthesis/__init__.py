"""The steady state, the designs and their certificates."""
