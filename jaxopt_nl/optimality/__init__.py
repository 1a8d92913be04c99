"""The local model at a candidate, and the verdict, derivative and covariance that read it."""
