"""Large problems stay in O(n) memory with default options, their derivatives included."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse

import jaxopt_nl as nl
from benchmarks import large
from jaxopt_nl.linalg.dense import max_abs
from jaxopt_nl.tracing.programs import equations

N = 10**6


def largest_array(function, *arguments):
    """The most entries in any array of the traced function."""
    program = jax.make_jaxpr(function)(*arguments).jaxpr
    return max(getattr(v.aval, "size", 0) for e in equations(program) for v in e.outvars)


@pytest.mark.thorough
@pytest.mark.parametrize("kind", large.ALL)
def test_a_million_unknowns_and_the_derivative_compile_to_under_a_gibibyte(kind):
    slope = jax.jit(jax.grad(lambda a: large.ALL[kind](N, a).x.mean()))
    assert slope.lower(1.0).compile().memory_analysis().temp_size_in_bytes < 2**30


@pytest.mark.thorough
def test_a_matrix_free_root_and_its_derivative():
    x, slope = jax.jvp(lambda a: large.root(20_000, a).x, (1.0,), (1.0,))
    np.testing.assert_allclose(x, 1.0, rtol=1e-9)
    np.testing.assert_allclose(slope, 0.5, rtol=1e-8)


@pytest.mark.parametrize("shape", [(5000,), (512, 10)])
def test_the_max_norm_of_many_entries_keeps_a_nan(shape):
    norm = jnp.vectorize(max_abs, signature="(n)->()")
    found = jax.jit(norm)(jnp.ones(shape).at[..., 3].set(jnp.nan))
    assert np.isnan(found).all()


def test_one_nan_in_a_long_gradient_is_not_finite():
    broken = jax.custom_jvp(jnp.sin)
    broken.defjvp(lambda x, change: (jnp.sin(*x), jnp.nan * change[0]))
    solution = nl.minimize(lambda x: jnp.sum((x - 1) ** 2) + broken(x[-1]), jnp.ones(5000))
    assert solution.status == nl.Status.NOT_FINITE
    assert np.isnan(solution.optimality)


def bidiagonal(entries):
    """The sparse matrix with half of `entries` on its diagonal, and half cyclically beside it."""
    n = len(entries) // 2
    rows = jnp.arange(n)
    places = jnp.stack([jnp.tile(rows, 2), jnp.concatenate([rows, jnp.roll(rows, 1)])], 1)
    return sparse.BCOO((entries, places), shape=(n, n))


SPARSE = {
    "minimize": lambda A, x0: nl.minimize(lambda x: jnp.sum((A @ x - 1) ** 2), x0),
    "constraint": lambda A, x0: nl.minimize(
        lambda x, A: x @ x, x0, (A,), eq=lambda x, A: A @ x - 1
    ),
    "root": lambda A, x0: nl.root(lambda x, A: A @ x - 1, x0, (A,)),
    "least_squares": lambda A, x0: nl.least_squares(lambda x: A @ x - 1, x0),
}


@pytest.mark.parametrize("kind", SPARSE)
def test_a_sparse_matrix_is_never_made_dense(kind):
    slope = jax.grad(lambda entries: SPARSE[kind](bidiagonal(entries), jnp.zeros(N)).x.sum())
    assert largest_array(slope, jax.ShapeDtypeStruct((2 * N,), float)) <= 64 * N


@pytest.mark.thorough
def test_the_derivative_in_the_entries_of_a_sparse_matrix():
    n = 5000
    entries = jnp.repeat(jnp.array([3.0, -1.0]), n)
    total = lambda entries: SPARSE["root"](bidiagonal(entries), jnp.zeros(n)).x.sum()
    value, slope = jax.value_and_grad(total)(entries)
    np.testing.assert_allclose(value, n / 2)
    np.testing.assert_allclose(slope, -1 / 4, rtol=1e-8)


def solvers():
    found = (getattr(nl, name) for name in nl.__all__)
    classes = [c for c in found if isinstance(c, type) and issubclass(c, nl.Solver)]
    special = (nl.Solver, nl.Descent, nl.Secant, nl.Bracketing, nl.Optax, nl.StochasticGradient)
    return [c for c in classes if c not in special and c.kinds != {nl.Kind.QP}]


@pytest.mark.parametrize("solver", solvers(), ids=lambda solver: solver.__name__)
def test_every_solver_is_matrix_free_or_refuses_at_once(solver):
    def solve(x0):
        if nl.Kind.MINIMIZE not in solver.kinds:
            door = nl.root if nl.Kind.ROOT in solver.kinds else nl.least_squares
            return door(lambda x: x**3 - 1, x0, solver=solver()).x
        eq = (lambda x: x[0] - x[1]) if "eq" in solver.supports else None
        return nl.minimize(lambda x: jnp.sum(jnp.cosh(x)), x0, eq=eq, solver=solver()).x

    try:
        assert largest_array(solve, jax.ShapeDtypeStruct((N,), float)) <= 128 * N
    except ValueError as error:
        assert "past the limit" in str(error) and "matrix-free" in str(error)
