"""The proof that a policy is stable and near the best. It runs in SciPy, and trusts no solver."""
