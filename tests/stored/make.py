"""Write a stored pickle: `python make.py FORMAT`, with that format's commit on the path.

| format | commit | file |
| --- | --- | --- |
| 1 | 627c7c8 | `0.1.0.pickle` |
| 2 | c885d5d | `format_2.pickle` |
"""

import inspect
import pickle
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_nl as nl

FILES = {
    1: Path(__file__).with_name("0.1.0.pickle"),
    2: Path(__file__).with_name("format_2.pickle"),
}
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


def simplex(goal, **options):
    """The point of the unit simplex that is nearest to the goal."""
    return nl.solve_qp(np.eye(3), -goal, A=np.ones((1, 3)), b=np.ones(1), lb=0.0, **options)


def level(p, **options):
    """x = √(p + x), which is 2 at p = 2, with the slope 1/3."""
    return nl.fixed_point(lambda x: jnp.sqrt(p + x), 1.0, **options)


def format_1():
    """Results, and every solver and line search: with defaults, with options, and transformed."""
    goal = jnp.array([3.0, 4.0])
    results = {
        "history": nearest(goal, history=True, max_steps=20),
        "batch": jax.vmap(nearest)(jnp.stack([goal, -goal, goal * jnp.nan])),
        "fit": line(),
        "multistart": nl.multistart(lambda x: (x**2 - 1) ** 2 + x, jnp.array([-2.0, 2.0])),
        "scipy": nl.scipy.root(lambda x: x**2 - 4, [1.0]),
    }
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
    changed.append(jax.tree.map(jnp.asarray, changed[1]))
    return {"results": results, "plain": plain, "changed": changed}


def format_2():
    """The same, with the results and options that came later."""
    stored = format_1()
    stored["results"]["qp"] = simplex(np.array([1.0, 0.5, -1.0]))
    stored["failure"] = level(2.0, max_steps=1)
    stored["changed"] += [
        nl.LevenbergMarquardt(sparse=nl.Sparsity(residual=np.eye(4))),
        nl.Bracketing(local=nl.LevenbergMarquardt(restarts=0)),
        nl.DualActiveSetQP(changes=2),
        nl.Armijo(decrease=0.1, interpolate=True),
    ]
    krylov = nl.Implicit(method="gmres", tol=1e-10, max_steps=50, preconditioner=np.ones(1))
    stored["derivatives"] = {
        "plain": nl.Implicit(),
        "unconverged": nl.Implicit(unconverged=True),
        "krylov": krylov,
        "transformed": jax.tree.map(jnp.asarray, krylov),
    }
    return stored


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    number = int(sys.argv[1])
    FILES[number].write_bytes(pickle.dumps({1: format_1, 2: format_2}[number](), 4))
