"""No program hands LAPACK a batch on a CPU: enough such calls at once would sleep forever."""

import itertools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxopt_nl as nl
from jaxopt_nl.linalg.unbatched import one_at_a_time
from jaxopt_nl.tracing.lapack import call_guarded

RNG = np.random.default_rng(0)
ROOTS = RNG.normal(size=(8, 3, 3))
DEFINITE = ROOTS @ ROOTS.mT + np.eye(3)


def batched_calls(function, *arguments, platform="cpu"):
    """How many calls of the lowered program take more than one matrix."""
    text = jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,)).as_text()
    shapes = re.findall(r"custom_call @(?:lapack|cu)\w+\(.* : \(tensor<([\dx]*)x[fc]", text)
    assert shapes
    return sum(shape.count("x") > 1 for shape in shapes)


def test_members_run_in_turn_on_a_cpu_and_together_elsewhere():
    def solve(matrix, side):
        return one_at_a_time(lambda b: {"x": jnp.linalg.solve(matrix, b)})(side)["x"]

    grid = jax.vmap(jax.vmap(solve, (0, None)), (None, 0))
    assert batched_calls(grid, DEFINITE, ROOTS[:2]) == 0
    assert batched_calls(grid, DEFINITE, ROOTS[:2], platform="cuda") > 0
    expected = np.linalg.solve(DEFINITE[None], ROOTS[:2, None])
    np.testing.assert_allclose(jax.jit(grid)(DEFINITE, ROOTS[:2]), expected, rtol=1e-10)


@pytest.mark.parametrize("explicit", [False, True])
def test_a_sharded_batch_stays_on_its_devices(explicit):
    mesh = jax.make_mesh((4,), ("d",)) if explicit else Mesh(np.array(jax.devices()), ("d",))
    matrices = jax.device_put(DEFINITE, NamedSharding(mesh, PartitionSpec("d")))
    factor = jax.jit(jax.vmap(one_at_a_time(jnp.linalg.cholesky)))
    with jax.set_mesh(mesh):
        text, found = factor.lower(matrices).compile().as_text(), factor(matrices)
    assert not re.search("all-|collective-", text)
    assert set(re.findall(r"\(f64\[(\d+),3,3\].*lapack_dpotrf", text)) == {"1"}
    np.testing.assert_allclose(found, np.linalg.cholesky(DEFINITE), rtol=1e-12)


@pytest.mark.thorough
def test_a_guarded_function_and_its_derivatives_keep_their_values():
    def f(matrix):
        terms = [jnp.linalg.slogdet(matrix)[1], jnp.linalg.eigvalsh(matrix)[0]]
        terms += [jnp.linalg.inv(matrix), jnp.linalg.cholesky(jnp.stack([matrix, 2 * matrix]))]
        return sum(jnp.sum(jnp.sin(term)) for term in terms)

    plain, safe = (jax.vmap(jax.hessian(g)) for g in (f, lambda m: call_guarded(f, m)))
    assert batched_calls(safe, DEFINITE) == 0 < batched_calls(plain, DEFINITE)
    np.testing.assert_allclose(jax.jit(safe)(DEFINITE), jax.jit(plain)(DEFINITE), atol=1e-11)


def test_guarded_substitution_has_every_option_of_the_primitive():
    names = ("left_side", "lower", "transpose_a", "unit_diagonal")

    def every(call, matrix, side):
        options = (dict(zip(names, flags)) for flags in itertools.product([False, True], repeat=4))  # noqa: B905
        solved = [call(lambda o=o: lax.linalg.triangular_solve(matrix, side, **o)) for o in options]
        return jnp.sum(jnp.sin(jnp.stack(solved)))

    plain, safe = (
        jax.jit(jax.value_and_grad(every, (1, 2)), static_argnums=0)(call, DEFINITE[0], ROOTS[0])
        for call in (lambda f: f(), call_guarded)
    )
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-12), plain, safe)


def likelihood(x, matrix):
    covariance = matrix + jnp.exp(x[0]) * jnp.eye(3)
    return jnp.linalg.eigvalsh(covariance)[0] + jnp.sum(jnp.linalg.solve(covariance, x) ** 2)


def one_step(matrix):
    init, step, solution = nl.stepwise(
        nl.root, lambda x: matrix @ x - 1, jnp.zeros(3), solver=nl.NewtonRaphson()
    )
    return solution(step(init())).x


PROGRAMS = {
    "pool": lambda matrix: nl.minimize(likelihood, jnp.ones(3), (matrix,)).x,
    "stepwise": one_step,
    "derivative": jax.grad(
        lambda M: nl.minimize(lambda x: jnp.cosh(x - M[None]).sum(), jnp.ones((4, 3, 3))).x.sum()
    ),
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", PROGRAMS)
def test_no_solve_hands_lapack_a_batch(name):
    with nl.use_kernels(cpu=False):
        assert batched_calls(jax.vmap(PROGRAMS[name]), np.tile(DEFINITE, (4, 1, 1))) == 0
