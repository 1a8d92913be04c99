"""Large sparse problems through the usual calls: answers, derivatives, and the choice of path."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import jaxopt_nl as nl
from jaxopt_nl.engine.problem import Point
from jaxopt_nl.parts.stagnation import Stagnation
from jaxopt_nl.solvers.equations import progress
from jaxopt_nl.tracing.lapack import guarded
from jaxopt_nl.tracing.programs import equations, trace
from tests import patching

monkeypatch = patching.monkeypatch

N = 200
T = np.linspace(0, 1, N)


def ramp(level, **options):
    """The nearest x to 0 that rises by `level` a step, with x ≥ -20·level and one dense row."""
    return nl.minimize(
        lambda x, level: x @ x / 2,
        jnp.zeros(N, jnp.result_type(level)),
        (level,),
        eq=lambda x, level: jnp.diff(x) - level,
        ineq=lambda x, level: 1e5 * level - x.sum(),
        bounds=(-20 * level, None),
        **options,
    )


@pytest.mark.thorough
def test_a_constrained_chain_with_its_multipliers_and_derivatives():
    assert nl.find_sparsity(nl.minimize, jnp.sum, jnp.zeros(N), eq=jnp.diff).sparse
    (x, lower, ok), (dx, dlower, _) = jax.jvp(
        lambda level: ((s := ramp(level)).x, s.multipliers.lower[0], s.success), (0.5,), (1.0,)
    )
    line = np.arange(N) - 20.0
    assert ok
    assert_allclose([x, dx], [0.5 * line, line], atol=1e-6)
    assert_allclose([lower, dlower], [0.5 * line.sum(), line.sum()], rtol=1e-6)


@pytest.mark.thorough
def test_a_batch_of_gradients_in_float32_and_in_other_units():
    levels, line = np.float32([1e-3, 1.0, 50.0]), np.arange(N) - 20.0
    values, slopes = jax.vmap(jax.value_and_grad(lambda level: ramp(level).x[-1]))(levels)
    assert values.dtype == np.float32
    assert_allclose(values, levels * line[-1], rtol=1e-3)
    assert_allclose(slopes, line[-1], rtol=1e-3)


@pytest.mark.thorough
def test_both_paths_take_the_same_steps_and_a_warm_start_takes_few():
    def solve(sparse, **options):
        return nl.minimize(
            lambda x: jnp.sum(jnp.cos(3 * x[1:] - x[:-1]) + (x[1:] - T[1:40]) ** 2),
            jnp.full(40, 0.3),
            eq=lambda x: x[:-2:4] ** 2 + x[2::4] - 1,
            ineq=lambda x: 2 - x[1:] ** 2 - x[:-1] ** 2,
            solver=nl.InteriorPoint(sparse=sparse),
            **options,
        )

    dense, sparse = solve(False), solve(True)
    assert sparse.success and abs(sparse.steps - dense.steps) <= 1
    assert_allclose(sparse.x, dense.x, atol=1e-7)
    assert_allclose(sparse.multipliers.ineq, dense.multipliers.ineq, atol=1e-6)
    assert solve(True, warm_start=sparse).steps <= 3


def test_an_ill_conditioned_root_and_its_gradient():
    n = 5000  # J'J has condition 1e14.
    t = np.linspace(0, 1, n + 2)[1:-1]

    def middle(load):
        sag = lambda u: jnp.diff(jnp.pad(u, 1), 2) * (n + 1) ** 2 + load
        solution = nl.root(sag, jnp.zeros(n), tol=1e-6)
        return solution.x[n // 2], solution

    (_, solution), slope = jax.value_and_grad(middle, has_aux=True)(2.0)
    assert solution.success and solution.steps < 30
    assert_allclose(solution.x, t * (1 - t), rtol=1e-7)
    assert_allclose(slope, 1 / 8, rtol=1e-6)


def test_a_fit_with_a_free_direction_succeeds_and_does_not_drift():
    gaps = np.sin(7 * T)  # Around a ring, so they can only be met up to their mean.
    solution = nl.least_squares(lambda x: jnp.roll(x, 1) - x - gaps, jnp.ones(N))
    assert solution.success and solution.steps < 10
    assert_allclose(solution.residual, -gaps.mean(), rtol=1e-8)
    assert_allclose(solution.x.mean(), 1, rtol=1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize("n", [9000, pytest.param(600, marks=pytest.mark.thorough)])
def test_the_standard_errors_of_a_random_walk(n):
    # The k-th position is the sum of k measured steps. The last two are known only by their sum.
    model = lambda _, p: jnp.append(jnp.diff(p[:-2], prepend=0.0), p[-2] + p[-1])
    fit = nl.curve_fit(model, None, np.ones(n - 1), np.zeros(n), sigma=1e-3, absolute_sigma=True)
    assert fit.success
    assert_allclose(fit.std_error[:-2], 1e-3 * np.sqrt(np.arange(1, n - 1)), rtol=1e-6)
    assert np.isinf(fit.std_error[-2:]).all()
    if n > 8192:
        assert fit.covariance is None
    else:
        assert_allclose(fit.covariance[9, :-2], 1e-6 * np.minimum(np.arange(1, n - 1), 10))


@pytest.mark.thorough
def test_a_while_loop_in_a_constraint_keeps_its_sparsity():
    order = np.random.default_rng(0).permutation(N)

    def rooted(x, level):
        step = lambda s: (s + x[order] / s) / 2
        going = lambda s: jnp.any(abs(step(s) - s) > 1e-14)
        return step(jax.lax.while_loop(going, step, jnp.ones(N)))[::2] - level

    call = dict(fun=lambda x, _: jnp.sum((x - 2) ** 2), x0=np.ones(N), eq=rooted, bounds=(0.1, 9))
    report = nl.find_sparsity(nl.minimize, **call, args=(1.5,))
    assert report.sparse and report.patterns["eq"].nnz == N // 2
    assert report.patterns["hessian"].nnz == N
    solved = lambda level: nl.minimize(**call, args=(level,)).x[order[0]]
    assert_allclose(jax.value_and_grad(solved)(1.5), [2.25, 3.0], rtol=1e-7)


def test_tiny_solves_in_a_batch_are_written_out_with_pivoting():
    matrices, sides = np.split(np.random.default_rng(0).normal(size=(5, 4, 3)), [3], axis=1)
    matrices[0, 0, 0] = 0
    solve = lambda x: jax.vmap(jnp.linalg.solve)(x[0] * matrices, x[1] ** 2 * sides[:, 0])
    x = jnp.array([2.0, 3.0])
    written = guarded(trace(solve, x), x)
    assert all(
        equation.primitive.name != "triangular_solve" for equation in equations(written.program)
    )
    for transform in (jax.jit, jax.hessian):
        assert_allclose(
            jax.jit(transform(lambda x: written(x)))(x), transform(solve)(x), rtol=1e-11
        )


def shuffled(x, order):
    return x[order] ** 3 - T


def test_traced_indices_are_reported_and_a_supplied_pattern_is_tested():
    order = np.random.default_rng(0).permutation(N)
    traced = nl.find_sparsity(nl.root, shuffled, np.ones(N), (order,))
    assert not traced.sparse and traced.patterns["residual"].nnz == N * N
    assert "gather" in traced.causes["residual"] and "not constants" in str(traced)

    known = nl.find_sparsity(nl.root, lambda x: shuffled(x, order), np.ones(N))
    assert known.sparse and known.colours == {"residual": 1} and known.factor_entries == 3 * N
    solver = nl.LevenbergMarquardt(sparse=known.sparsity, restarts=0)
    solve = lambda order: nl.root(shuffled, np.ones(N), (order,), solver=solver)
    assert_allclose(solve(order).x[order][1:], np.cbrt(T[1:]), rtol=1e-8)
    assert solve(order[::-1]).status == nl.Status.NOT_FINITE


def test_small_and_full_problems_stay_dense():
    assert "small" in nl.find_sparsity(nl.root, jnp.sin, np.ones(10)).reason
    report = nl.find_sparsity(nl.root, lambda x: x - jnp.mean(x**2), np.ones(N))
    assert not report.sparse and "reduce_sum" in report.causes["residual"]


def test_a_factor_past_the_limit_goes_matrix_free_or_is_refused(monkeypatch):
    monkeypatch.setattr("jaxopt_nl.linalg.sparse.ldl.FACTOR_LIMIT", 10**4)
    i, j = np.random.default_rng(1).integers(0, 3000, (2, 3000))
    tangled = lambda x: x + x[i] * x[j] - 1
    report = nl.find_sparsity(nl.root, tangled, np.ones(3000))
    assert report.solver.step == "steihaug" and "limit" in report.reason
    with pytest.raises(ValueError, match="limit"):
        nl.root(tangled, np.ones(3000), solver=nl.LevenbergMarquardt(sparse=True))


def test_misuse_of_the_option_is_named():
    with pytest.raises(ValueError, match="sparse must be"):
        nl.InteriorPoint(sparse="yes")
    with pytest.raises(ValueError, match="hessian must be"):
        nl.InteriorPoint(hessian="bfgs", sparse=True)
    with pytest.raises(TypeError, match="eq must be a 2-D"):
        nl.Sparsity(eq=np.ones(3))
    for given, words in ((dict(residual=sp.eye(4)), "shape"), (dict(eq=np.eye(3)), "not eq")):
        with pytest.raises(ValueError, match=words):
            nl.root(jnp.sin, np.ones(3), solver=nl.LevenbergMarquardt(sparse=nl.Sparsity(**given)))


@pytest.mark.thorough
def test_a_bound_does_not_hold_an_unknown_that_costs_nothing():
    def spare(level):
        fun, eq = lambda x: jnp.sum((x[0] - level - T) ** 2) + x[0].sum(), lambda x: x[1] - x[0]
        return nl.minimize(fun, jnp.zeros((2, N)), eq=eq, bounds=(-9, 7)).x[1]

    x, slope = jax.jvp(spare, (2.0,), (1.0,))
    assert_allclose([x, slope], [1.5 + T, np.ones(N)], rtol=1e-6)


def test_a_fit_creeps_only_while_neither_its_value_nor_its_gradient_falls():
    problem = types.SimpleNamespace(tol=1e-6, bounded=False)

    def has_stagnated(fall, shrink, entries=10**6):
        stagnation, one = Stagnation.first(jnp.float64), jnp.ones(1)
        for k in range(20):
            stagnation = progress.count_step(
                problem, stagnation, Point(one, (1 - fall * k) * one[0], shrink**k * one), one
            )
        return progress.has_stagnated(stagnation, entries)

    assert has_stagnated(1e-8, 1.0) and not has_stagnated(1e-7, 1.0) and not has_stagnated(0.0, 0.9)
    assert not has_stagnated(1e-8, 1.0, entries=400)
