"""Designing a policy: `synthesize`, its methods, their inequalities and solvers."""
