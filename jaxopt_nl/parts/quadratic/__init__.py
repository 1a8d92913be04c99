"""What the methods for quadratic programs share."""
