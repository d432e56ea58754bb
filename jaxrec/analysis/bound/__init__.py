"""A lower bound on the long-run cost of every policy, in NumPy and SciPy. It shares no code with a design."""
