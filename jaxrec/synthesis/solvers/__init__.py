"""Ways to solve the designs' matrix inequalities."""
