"""Sparse matrices, their colourings and both forms of their factors, beside dense arithmetic."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from jaxopt_nl.linalg import matrix as mx
from jaxopt_nl.linalg.saddle import analyse, saddle
from jaxopt_nl.linalg.sparse import ldl
from jaxopt_nl.linalg.sparse.matrix import Sparse
from jaxopt_nl.linalg.sparse.pattern import Pattern
from jaxopt_nl.tracing import colouring, jacobians
from jaxopt_nl.tracing.programs import equations
from tests import patching

monkeypatch = patching.monkeypatch

RNG = np.random.default_rng(0)


def scattered(m, n, density):
    return RNG.normal(size=(m, n)) * (RNG.random((m, n)) < density)


def stored(array, symmetric=False):
    pattern = Pattern.of(array).symmetric() if symmetric else Pattern.of(array)
    return Sparse(jnp.asarray(array[pattern.rows, pattern.columns]), pattern)


def chain(n):
    return Pattern.of(sp.eye_array(n, k=1)).symmetric(), Pattern.of(sp.eye_array(n - 1, n))


def test_both_kinds_of_matrix_give_the_same_answers():
    array, v = scattered(9, 9, 0.3), jnp.asarray(RNG.normal(size=9))

    @jax.jit
    def answers(M):
        matrices = [
            mx.scaled(M, v, v**2),
            mx.masked(M, v > 0, v < 1),
            mx.add_diagonal(M, v),
            mx.symmetric_part(M),
            mx.stack(M, v[None], -abs(M)),
        ]
        folds = [f(M, abs(mx.entries(M)), axis) for f in (mx.total, mx.largest) for axis in (0, 1)]
        return [M @ v, v @ M, mx.diagonal(M), *folds, *map(mx.as_dense, matrices)]

    for found, expected in zip(answers(stored(array, True)), answers(array), strict=True):
        assert_allclose(found, expected, atol=1e-14)


@pytest.mark.parametrize("form", ["on_cpu", "on_accelerator"])
def test_a_factor_solves_and_has_the_inertia_of_its_matrix(form):
    K, J = scattered(70, 70, 0.03), np.vstack([scattered(30, 70, 0.05), RNG.normal(size=70)])
    K = K + K.T + np.diag(RNG.choice([-9.0, 9.0], 70))
    system = saddle(stored(K, True), stored(J), jnp.ones(31))
    assert system.analysis.last.tolist() == [100]
    form, whole = getattr(system.analysis, form), np.block([[K, J.T], [J, -np.eye(31)]])
    factor, pivots = jax.jit(form.factor)(system.shifted(jnp.zeros(70)))
    side = RNG.normal(size=101)
    assert_allclose(whole @ jax.jit(form.solve)(factor, side), side, atol=1e-11)
    assert np.sum(pivots > 0) == np.sum(np.linalg.eigvalsh(whole) > 0)
    if hasattr(form, "inverse_diagonal"):
        found = jax.jit(form.inverse_diagonal)(factor)
        assert_allclose(found, np.diag(np.linalg.inv(whole)), atol=1e-12)


@pytest.mark.parametrize("condense", [True, False])
def test_a_sparse_saddle_agrees_with_a_dense_one(condense):
    K, J = np.diag(RNG.random(20) - 0.5), scattered(8, 20, 0.2)
    weights, a, b = np.arange(8.0), RNG.normal(size=20), RNG.normal(size=8)

    @jax.jit
    def solve(K, J):
        system = saddle(K, J, jnp.asarray(weights), condense)
        factor, definite = system.factor(jnp.ones(20))
        return *system.solve(factor, a, b), definite, system.factor(jnp.zeros(20))[1]

    found, expected = solve(stored(K, True), stored(J)), solve(K, J)
    assert found[3] and not found[4]
    for pair in zip(found, expected, strict=True):
        assert_allclose(*pair, atol=1e-11)


def test_a_chain_fills_linearly_and_an_accelerator_takes_it_in_few_steps():
    short, long = (analyse(*chain(n), True) for n in (1000, 10_000))
    assert long.fill.entries <= 10.1 * short.fill.entries
    assert long.fill.height > 1000
    assert sum(len(stage.pivots) for stage in long.on_accelerator.schedule.stages) < 30

    def program(analysis):
        return jax.jit(lambda v: ldl.factor(analysis, v)[1]).trace(jnp.ones(analysis.rows.size))

    lengths = [len(list(equations(program(each).jaxpr.jaxpr))) for each in (short, long)]
    assert lengths[1] <= 1.5 * lengths[0]
    text = program(short).lower(lowering_platforms=("cuda",)).as_text()
    assert "dot_general" in text and "tensor<ui32>" not in text and "callback" not in text


def test_a_factor_past_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr(ldl, "FACTOR_LIMIT", 2000)
    tangle = Pattern.of(scattered(300, 300, 0.02)).symmetric()
    assert analyse(tangle, Pattern.empty(0, 300), True) is None


@pytest.mark.parametrize("density", [0.0, 0.05, 0.3])
def test_colourings_recover_every_entry_despite_dense_rows_and_columns(density):
    A = scattered(40, 40, density)
    A[3], A[:, 7] = 1 + RNG.random((2, 40))
    for array, colour in ((A, colouring.colour), (A + A.T, colouring.colour_symmetric)):
        pattern = Pattern.of(array) if array is A else Pattern.of(array).symmetric()
        plan, function = colour(pattern), lambda x, array=array: array @ x**2 / 2
        found = jax.jit(lambda x, f=function, p=plan: jacobians.compressed(f, x, p)[1].toarray())
        assert_allclose(found(jnp.ones(40)), array, atol=1e-14)
        assert density or sum(plan.passes) <= 3
