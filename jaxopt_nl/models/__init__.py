"""Common shapes for `curve_fit`. They add together, name their parameters and guess a start."""

from jaxopt_nl.models.base import Model
from jaxopt_nl.models.curves import (
    Constant,
    DampedSine,
    Exponential,
    Hill,
    Logistic,
    Polynomial,
)
from jaxopt_nl.models.peaks import Gaussian, Gaussian2D, Lorentzian, PseudoVoigt

__all__ = [
    "Constant",
    "DampedSine",
    "Exponential",
    "Gaussian",
    "Gaussian2D",
    "Hill",
    "Logistic",
    "Lorentzian",
    "Model",
    "Polynomial",
    "PseudoVoigt",
]
