"""Training a policy through the simulation, on one model or on many."""
