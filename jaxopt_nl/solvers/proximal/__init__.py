"""Methods for problems with a `regularizer`."""
