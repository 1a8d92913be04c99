"""The primal-dual interior-point method for nonlinear programs."""
