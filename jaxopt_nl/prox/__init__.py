"""Penalties and sets for `regularizer=`, each known by its proximal operator."""

from jaxopt_nl.engine.regularizer import Regularizer, Set
from jaxopt_nl.prox.base import rows
from jaxopt_nl.prox.matrices import nuclear, orthogonal, semidefinite
from jaxopt_nl.prox.penalties import elastic_net, group_l1, l1
from jaxopt_nl.prox.sets import l1_ball, l2_ball, second_order_cone, simplex, sphere

__all__ = [
    "Regularizer",
    "Set",
    "elastic_net",
    "group_l1",
    "l1",
    "l1_ball",
    "l2_ball",
    "nuclear",
    "orthogonal",
    "rows",
    "second_order_cone",
    "semidefinite",
    "simplex",
    "sphere",
]
