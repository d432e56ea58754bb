"""From opinions observed through time to a model, with intervals and a test of its predictions."""
