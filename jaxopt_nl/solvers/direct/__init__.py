"""Methods that search by the values of f alone."""
