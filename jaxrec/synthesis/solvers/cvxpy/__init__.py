"""The route through CVXPY, which is imported only when it is asked for."""
