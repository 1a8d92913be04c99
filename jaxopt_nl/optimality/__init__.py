"""The local model and its frame, and the verdict, derivative and covariance that read them."""
