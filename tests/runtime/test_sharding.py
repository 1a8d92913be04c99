"""Solves inside users' own `shard_map`, and on arrays that they have sharded."""

import contextlib
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxopt_nl as nl

AUTOMATIC = Mesh(np.array(jax.devices()), ("d",))
EXPLICIT = jax.make_mesh((4,), ("d",))
MEMBERS = np.linspace(1.0, 2.0, 8)


def divided(array, mesh, spec=("d",)):
    return jax.device_put(array, NamedSharding(mesh, P(*spec)))


def communication(compiled):
    """The most entries that one collective operation yields; 0 if there is none."""
    lines = re.findall(r"= (.*?) (?:all-|collective-|reduce-scatter)", compiled.as_text())
    shapes = [shape for line in lines for shape in re.findall(r"\[([\d,]*)\]", line)]
    return max((np.prod([int(n or 1) for n in shape.split(",")]) for shape in shapes), default=0)


def bowl(x, p, a):
    return jnp.sum(jnp.logaddexp(x - a * p, a * p - x))


def cubic(x, p, a):
    return x**3 - (a * p) ** 3


# In each, x[0] = a p.
DEFAULTS = {
    "free": lambda p, a, x0: nl.minimize(lambda x: bowl(x, p, a), x0),
    "bounded": lambda p, a, x0: nl.minimize(bowl, x0, (5.0, 1.0), bounds=(None, a * p)),
    "constrained": lambda p, a, x0: nl.minimize(
        lambda x: x @ x, x0, eq=lambda x: x[0] - x[1], ineq=lambda x: x[1] - a * p
    ),
    "root": lambda p, a, x0: nl.root(cubic, x0, (p, a)),
    "fit": lambda p, a, x0: nl.least_squares(cubic, x0, (p, a)),
    "qp": lambda p, a, x0: nl.solve_qp(jnp.eye(x0.size), x0, lb=jnp.full(x0.size, a * p)),
    "curve": lambda p, a, x0: nl.curve_fit(
        lambda t, x: x[0] * t / a + x[1], jnp.arange(4.0), p * jnp.arange(4.0), x0
    ),
}


def in_shard_map(solve, n):
    members = jax.vmap(lambda p, a: solve(p, a, jnp.ones(n)).x[0], (0, None))
    each = jax.shard_map(members, mesh=AUTOMATIC, in_specs=(P("d"), P()), out_specs=P("d"))
    return jax.grad(lambda p, a: (jnp.sum(x := each(p, a)), x), (0, 1), has_aux=True)


@pytest.mark.parametrize("kind", DEFAULTS)
def test_shard_map_with_a_constant_start_and_a_replicated_argument(kind):
    lowered = jax.jit(in_shard_map(DEFAULTS[kind], 2)).lower(MEMBERS, 1.5)
    assert "jaxopt_nl_kernel" in lowered.as_text()
    (by_p, by_a), x = lowered.compile()(MEMBERS, 1.5)
    assert x.sharding.spec == P("d")
    np.testing.assert_allclose(x, 1.5 * MEMBERS, rtol=1e-6)
    np.testing.assert_allclose(by_p, 1.5, rtol=1e-6)
    np.testing.assert_allclose(by_a, MEMBERS.sum(), rtol=1e-6)


def contraction(p, a, x0):
    return nl.fixed_point(lambda x: 0.5 * (x + a * p), x0)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("solve", "n"),
    [
        pytest.param(contraction, 40, id="Krylov"),
        pytest.param(DEFAULTS["root"], 300, id="sparse root"),
        *(
            pytest.param(DEFAULTS[kind], 10_000, id=kind, marks=pytest.mark.thorough)
            for kind in ("free", "bounded", "constrained")
        ),
    ],
)
def test_shard_map_with_a_matrix_free_or_sparse_derivative(solve, n):
    (by_p, _), x = jax.jit(in_shard_map(solve, n))(MEMBERS, 1.5)
    np.testing.assert_allclose([x / MEMBERS, by_p], 1.5, rtol=1e-6)


@pytest.mark.thorough
def test_weights_that_a_sharded_batch_shares_are_not_copied():
    rng = np.random.default_rng(0)
    W, u = rng.normal(size=(32, 32)) / 12, rng.normal(size=(12, 32))

    def implicit(W, u):
        how = nl.Implicit(method="gmres")
        return nl.fixed_point(lambda z: jnp.tanh(z @ W + u), 0 * u, derivative=how).x

    def unrolled(W):
        return jnp.sum(jax.lax.fori_loop(0, 200, lambda _, z: jnp.tanh(z @ W + u), 0 * u) ** 2)

    slope = jax.jit(jax.grad(lambda W, u: jnp.sum(jax.vmap(implicit, (None, 0))(W, u) ** 2)))
    with jax.set_mesh(EXPLICIT):
        data = divided(W, EXPLICIT, ()), divided(u, EXPLICIT)
        lowered = slope.lower(*data)
        found = lowered.compile()(*data)
    assert not re.search(r"<(3|12)x32x32x", lowered.as_text())
    np.testing.assert_allclose(found, jax.grad(unrolled)(W), atol=1e-7)


def test_shard_map_with_one_solve_a_device_and_with_a_replicated_batch():
    def local(p, scales):
        alone = nl.root(lambda x: x - p[0], 0.0).x
        return alone[None], jax.vmap(lambda a: nl.root(lambda x: x - a * p[0], 0.0).x)(scales)

    each = jax.shard_map(local, mesh=AUTOMATIC, in_specs=(P("d"), P()), out_specs=P("d"))
    alone, grid = jax.jit(each)(MEMBERS[:4], MEMBERS)
    np.testing.assert_allclose(alone, MEMBERS[:4])
    np.testing.assert_allclose(grid, np.outer(MEMBERS[:4], MEMBERS).ravel())


def test_shard_map_with_one_objective_summed_over_the_devices():
    def mean(data):
        return nl.minimize(lambda x: jax.lax.psum(jnp.sum((x - data) ** 2), "d"), 0.0).x

    shared = jax.shard_map(mean, mesh=AUTOMATIC, in_specs=P("d"), out_specs=P())
    x, slope = jax.jit(jax.value_and_grad(shared))(MEMBERS)
    np.testing.assert_allclose(x, 1.5)
    np.testing.assert_allclose(slope, 1 / 8)


def first(p, a=1.0):
    weighted = jax.jit(lambda x: bowl(np.array([1.0, 2.0]) * x, p, a))
    return nl.minimize(jax.checkpoint(weighted), jnp.ones(2)).x[0]


@pytest.mark.parametrize("mesh", [AUTOMATIC, EXPLICIT], ids=["automatic", "explicit"])
def test_plain_vmap_runs_one_pool_a_shard(mesh):
    p = divided(MEMBERS, mesh)
    compiled = jax.jit(jax.vmap(first)).lower(p).compile()
    assert communication(compiled) == 0
    assert compiled(p).sharding.spec == P("d")
    np.testing.assert_allclose(compiled(p), MEMBERS, rtol=1e-7)


@pytest.mark.thorough
@pytest.mark.parametrize("in_force", [False, True])
def test_gradient_of_nested_vmaps_on_an_explicit_mesh(in_force):
    mesh = jax.make_mesh((2, 2), ("d", "e"))
    p, a = divided(MEMBERS, mesh), divided(MEMBERS[:2], mesh, "e")
    grid = jax.vmap(jax.vmap(first, (None, 0)), (0, None))
    with jax.set_mesh(mesh) if in_force else contextlib.nullcontext():
        slope, x = jax.jit(jax.grad(lambda p, a: (jnp.sum(x := grid(p, a)), x), has_aux=True))(p, a)
    assert (x.sharding.spec, slope.sharding.spec) == (P("d", "e"), P("d"))
    np.testing.assert_allclose(x, np.outer(MEMBERS, MEMBERS[:2]), rtol=1e-7)
    np.testing.assert_allclose(slope, MEMBERS[:2].sum(), rtol=1e-7)


@pytest.mark.thorough
@pytest.mark.parametrize("mesh", [AUTOMATIC, EXPLICIT], ids=["automatic", "explicit"])
def test_a_sharded_x_is_never_gathered_by_lbfgs_or_its_derivative(mesh):
    target = divided(np.linspace(0, 1, 4096).reshape(64, 64), mesh)

    def total(target, x0):
        x = nl.minimize(lambda x: jnp.sum(jnp.cosh(x - target)), x0, solver=nl.LBFGS()).x
        return jnp.sum(x), x

    compiled = jax.jit(jax.grad(total, has_aux=True)).lower(target, 0 * target).compile()
    slope, x = compiled(target, 0 * target)
    assert 0 < communication(compiled) <= nl.LBFGS().memory ** 2
    assert x.sharding.is_equivalent_to(target.sharding, 2)
    np.testing.assert_allclose(x, target, atol=1e-7)
    np.testing.assert_allclose(slope, 1.0, rtol=1e-7)


@pytest.mark.thorough
def test_a_stencil_on_a_long_sharded_x():
    target = divided(np.linspace(0, 1, 36_000).reshape(4, -1), EXPLICIT)

    def fun(x, target):
        error = x - target
        return jnp.sum(jnp.sin(error) ** 2) + jnp.sum(jnp.diff(error, axis=1) ** 2)

    found = nl.minimize(fun, 0.9 * target, (target,), solver=nl.LBFGS())
    assert found.success
    np.testing.assert_allclose(found.x, target, atol=1e-6)


def test_a_fit_to_data_that_it_captures_from_an_explicit_mesh():
    t = divided(MEMBERS, EXPLICIT)
    with jax.set_mesh(EXPLICIT):
        solution = nl.least_squares(lambda x: x["slope"] * t - 3 * t, {"slope": 0, "name": "line"})
    assert solution.success and solution.residual.sharding.spec == P("d")
    np.testing.assert_allclose(solution.x["slope"], 3.0)
