"""Problems, the loop, the pool, the verdict and the derivative rule. Knows no method."""
