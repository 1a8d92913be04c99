"""Public sets of problems, each with a judge that sees only the x that a solver returns."""
