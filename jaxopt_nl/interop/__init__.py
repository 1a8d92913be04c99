"""Adapters to other libraries: optax's optimizers, Flax's serialization, and SciPy's interface."""
