"""Write `0.1.0.pickle`. Run it with version 0.1.0 (commit 627c7c8) on the path, and no other."""

import inspect
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_nl as nl

FILE = Path(__file__).with_name("0.1.0.pickle")
T = np.arange(4.0)
Y = 2 * T + 1 + np.array([0.1, -0.1, -0.1, 0.1])


def distance(x, goal):
    return jnp.sum((x["u"] - goal) ** 2)


def nearest(goal, **options):
    """The point of the unit disc that is nearest to the goal."""
    disc = lambda x, goal: 1 - x["u"] @ x["u"]
    x0 = {"u": jnp.zeros(2)}
    return nl.minimize(distance, x0, (goal,), ineq=disc, bounds=(-2, 2), **options)


def line(**options):
    return nl.curve_fit(lambda t, p: p[0] * t + p[1], T, Y, np.zeros(2), **options)


def options():
    """Every solver and line search: with its defaults, with options, and after a transformation."""
    classes = [value for value in map(vars(nl).get, nl.__all__) if inspect.isclass(value)]
    chosen = [cls for cls in classes if issubclass(cls, nl.Solver | nl.LineSearch)]
    plain = [cls() for cls in chosen if not inspect.isabstract(cls) and cls is not nl.Optax]
    changed = [
        nl.LBFGS(memory=3, line_search=nl.StrongWolfe(curvature=0.5)),
        nl.BFGS(preconditioner=np.eye(4)),
        nl.GradientDescent(step=nl.Chebyshev(0.5, 2.0)),
        nl.TrustRegion(step="dogleg", radius=2.0),
        nl.LevenbergMarquardt(step="steihaug"),
        nl.Broyden(initial="identity"),
        nl.SQP(hessian="bfgs", line_search=nl.FullStep()),
        nl.EqualityQP(method="minres"),
    ]
    return plain, changed + [jax.tree.map(jnp.asarray, changed[1])]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    goal = jnp.array([3.0, 4.0])
    results = {
        "history": nearest(goal, history=True, max_steps=20),
        "batch": jax.vmap(nearest)(jnp.stack([goal, -goal, goal * jnp.nan])),
        "fit": line(),
        "multistart": nl.multistart(lambda x: (x**2 - 1) ** 2 + x, jnp.array([-2.0, 2.0])),
        "scipy": nl.scipy.root(lambda x: x**2 - 4, [1.0]),
    }
    plain, changed = options()
    FILE.write_bytes(pickle.dumps({"results": results, "plain": plain, "changed": changed}, 4))
