"""Problems in the units that people measure in, with answers from NumPy in float64."""
