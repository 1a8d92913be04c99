"""Models of the Hessian, and ways to make one positive definite."""
