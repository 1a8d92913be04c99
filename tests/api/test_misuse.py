"""Hurried calls get the right answer, or one sentence that names the cause."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxopt_nl as nl

X = np.zeros(2)


def bowl(x, centre=1.0):
    return jnp.sum((x - centre) ** 2)


def call(fun=bowl, x0=X, *args, **keywords):
    return lambda: nl.minimize(fun, x0, *args, **keywords)


def earlier():
    return nl.minimize(bowl, X)


REFUSED = {
    "fun must return a scalar, not shape": call(lambda x: x),
    "pass has_aux=True": call(lambda x: (bowl(x), x)),
    "has_aux=True needs fun to return a pair": call(has_aux=True),
    "fun returned None": call(lambda x: None),
    "fun must return a real number": call(lambda x: bowl(x).astype(complex)),
    "fun must be a function": call(3.0),
    "fun uses a Python `if`": call(lambda x: x[0] if x[0] > 0 else -x[0]),
    "write the function with jax.numpy": call(lambda x: np.exp(x).sum()),
    "hands a traced value to numpy, math": call(lambda x: math.exp(x[0])),
    "ineq must return numbers, not bool": call(ineq=lambda x: x[0] > 0),
    "eq must be a function, not a list": call(eq=[bowl, bowl]),
    "x0 is float16": call(x0=X.astype("float16")),
    "x0 is bfloat16": call(x0=jnp.zeros(2, jnp.bfloat16)),
    "x0 holds no numbers": call(x0=None),
    "tol must be finite and zero or positive": call(tol=-1e-6),
    "tol must be one real number": call(tol="tight"),
    "max_steps must be a whole number": call(max_steps=2.5),
    "max_steps must be finite": call(max_steps=-1),
    "history must be True or False": call(history="yes"),
    "history=True needs max_steps": lambda: jax.jit(lambda k: call(history=True, max_steps=k)())(3),
    "history=True would store": call(x0=np.zeros(10**6), history=True),
    "two pairs, which is ambiguous": call(bounds=[(0, 1), (0, 1)]),
    r"write bounds=tuple\(zip": call(x0=np.zeros(3), bounds=[(0, 1)] * 3),
    "lower side of bounds has shape": call(bounds=(np.zeros(3), None)),
    "upper side of bounds has the structure": call(x0={"a": X}, bounds=(None, {"b": 1})),
    r"no room for x\['a'\]\[1\]": call(x0={"a": X}, bounds=({"a": np.array([0, 2])}, 1)),
    "involves complex numbers": call(x0=0j, bounds=(0, 1)),
    "solver=LBFGS cannot honour eq: use InteriorPoint": call(eq=bowl, solver=nl.LBFGS()),
    "is for least_squares and root, not for minimize": call(solver=nl.LevenbergMarquardt()),
    r"write solver=BFGS\(\)": call(solver=nl.BFGS),
    "solver must be a solver such as nl.LBFGS": call(solver="BFGS"),
    "such as nl.Optax": call(solver=optax.adam(0.1)),
    "LBFGS: memory must be an integer": lambda: nl.LBFGS(memory=2.5),
    "warm_start must be an earlier Solution": call(warm_start=X),
    "another problem: its x": lambda: call(x0=np.zeros(3), warm_start=earlier())(),
    "another problem: its multipliers.eq": lambda: call(eq=bowl, warm_start=earlier())(),
    "loss must be one of": lambda: nl.least_squares(jnp.sin, X, loss="l1"),
    "f_scale must be finite and positive": lambda: nl.least_squares(jnp.sin, X, f_scale=0),
    "residual returned no numbers": lambda: nl.least_squares(lambda x: x[:0], X),
    "stepwise takes one of": lambda: nl.stepwise(bowl, X),
    "state belongs to another solve": lambda: nl.stepwise(nl.minimize, bowl, X).step((X,)),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refused(message):
    with pytest.raises((TypeError, ValueError), match=message):
        REFUSED[message]()


class Model:
    centre = 2.0

    def loss(self, x):
        return bowl(x, self.centre)


UNDERSTOOD = {
    "a list as x0": (call(x0=[0, 0], bounds=([0, 0], [0.5, None])), [0.5, 1]),
    "a list that is a pytree": (call(lambda x: bowl(x[0]) + bowl(x[1], 2), [0.0, 0.0]), [1, 2]),
    "an integer array": (call(x0=np.arange(2)), [1, 1]),
    "args that is no tuple": (call(bowl, X, np.array([3.0, 4.0])), [3, 4]),
    "a shape in args": (call(lambda x, n: bowl(x, jnp.arange(n, dtype=float)), X, (2,)), [0, 1]),
    "an if on a number in args": (call(lambda x, p: bowl(x, p if p > 0 else 0), X, (2.5,)), 2.5),
    "an unhashable argument": (call(lambda x, seen: bowl(x, len(seen)), X, ({1, 2},)), 2),
    "an objective of shape (1,)": (call(lambda x: bowl(x)[None]), 1),
    "a bound method": (call(Model().loss), 2),
    "max_steps as a float": (call(max_steps=1e3), 1),
}


@pytest.mark.parametrize("name", UNDERSTOOD)
def test_understood(name):
    solve, expected = UNDERSTOOD[name]
    solution = solve()
    assert solution.success
    assert_allclose(np.asarray(solution.x), expected, atol=1e-7)


def test_crossed_bounds_under_a_trace_are_infeasible():
    solve = jax.vmap(lambda low: nl.minimize(bowl, X, bounds=(low, 1.0)).status)
    assert solve(jnp.array([0.0, 2.0])).tolist() == [nl.Status.SUCCESS, nl.Status.INFEASIBLE]
