"""The front doors: check the input, choose a solver, run it."""
