"""One table of terms, each with the shape that it acts on and a test of its domain."""

from typing import Any, NamedTuple

import numpy as np

from jaxopt_nl import prox

GROUPS = [2, 0, 0, 1, 1, 1]


class Entry(NamedTuple):
    make: Any  # From one number, its weight or radius.
    shape: tuple[int, ...]
    holds: Any = lambda x, t: True
    convex: bool = True


def near(a, b):
    return np.allclose(a, b, atol=1e-5)


TERMS = {
    "l1": Entry(prox.l1, (6,)),
    "elastic_net": Entry(lambda t: prox.elastic_net(t, 2 * t), (6,)),
    "group_l1": Entry(lambda t: prox.group_l1(t, GROUPS), (6,)),
    "nuclear": Entry(prox.nuclear, (2, 3)),
    "simplex": Entry(prox.simplex, (6,), lambda x, t: x.min() >= 0 and near(x.sum(), t)),
    "l1_ball": Entry(prox.l1_ball, (6,), lambda x, t: abs(x).sum() <= t + 1e-5),
    "l2_ball": Entry(prox.l2_ball, (6,), lambda x, t: np.linalg.norm(x) <= t + 1e-5),
    "second_order_cone": Entry(
        lambda t: prox.second_order_cone(), (6,), lambda x, t: np.linalg.norm(x[1:]) <= x[0] + 1e-5
    ),
    "semidefinite": Entry(
        lambda t: prox.semidefinite(),
        (3, 3),
        lambda x, t: near(x, x.T) and np.linalg.eigvalsh(x).min() > -1e-5,
    ),
    "sphere": Entry(prox.sphere, (6,), lambda x, t: near(np.linalg.norm(x), t), False),
    "orthogonal": Entry(
        lambda t: prox.orthogonal(), (3, 2), lambda x, t: near(x.T @ x, np.eye(2)), False
    ),
}
