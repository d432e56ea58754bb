"""The primal-dual interior-point method behind the native solver."""
