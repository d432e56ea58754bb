"""The network, its opinion dynamics, the cost and the affine controller."""
