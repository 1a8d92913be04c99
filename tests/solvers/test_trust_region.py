"""The trust-region subproblem and the solver built on it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_nl as nl
from jaxopt_nl.parts.trust_region.radius import judge_step


@functools.cache
def subproblem(step):
    return jax.jit(
        lambda H, g, r, d: nl.linalg.trust_region_step(H, g, r, step=step, preconditioner=d)
    )


@pytest.mark.parametrize("step", ["exact", "gltr"])
@pytest.mark.parametrize(
    "diagonal, g, radius, s, decrease",
    [
        ((-0.5, 0.5, 1), (0.5, 1, 0), 4, (3.900556, 0.886378, 0), 6.443823),
        ((1, 3, 5), (1, 1, 1), 0.5, (0.416985, 0.227367, 0.156295), 0.575095),
        ((1, 3, 5), (1, 1, 1), 2, (1, 1 / 3, 1 / 5), 23 / 30),
        ((-1, 3, 5), (1, 1, 1), 1, (0.969675, 0.198757, 0.142222), 1.670963),
        ((-1, 3, 5), (0, 1, 1), 1, (0.953794, 1 / 4, 1 / 6), 17 / 24),  # the hard case
        ((-1, 3, 5), (1e-13, 1, 1), 1, (0.953794, 1 / 4, 1 / 6), 17 / 24),  # and nearly so
        ((-1, 3, 5), (0, 0, 0), 2, (2, 0, 0), 2),
        ((0, 0, 0), (3, 4, 0), 5, (3, 4, 0), 25),
    ],
)
def test_reference_solutions(step, diagonal, g, radius, s, decrease):
    if step == "gltr" and g[0] == 1e-13:
        g = (1e-6, 1, 1)  # A Krylov method sees nothing below its tolerance.
    H, g = np.diag(np.array(diagonal, float)), np.array(g, float)
    found = subproblem(step)(H, g, float(radius), np.ones(3))
    assert_allclose(np.abs(found.s), s, atol=2e-6)
    assert_allclose(found.decrease, decrease, atol=2e-6)


def test_dogleg_reference_solution():
    found = nl.linalg.trust_region_step(np.array([1.0, 4.0]), [1, 1], 0.8, step="dogleg")
    assert_allclose(found.s, (-0.734818, -0.316296), atol=1e-6)


def test_steps_on_random_models_in_a_metric():
    rng = np.random.default_rng(1)
    for trial in range(60):
        root, g, radius = rng.normal(size=(8, 8)), rng.normal(size=8), 10 ** rng.uniform(-2, 2)
        H = root @ root.T if trial % 2 else root + root.T
        M = np.eye(8) + np.cov(rng.normal(size=(8, 5)))
        names = ("cauchy", "dogleg", "steihaug", "gltr", "exact")
        steps = {name: subproblem(name)(H, g, radius, np.linalg.inv(M)) for name in names}
        for step in steps.values():
            s = np.asarray(step.s)
            assert_allclose(step.decrease, -g @ s - s @ H @ s / 2, 1e-7)
            assert_allclose(step.norm, np.sqrt(s @ M @ s), 1e-7)
            assert step.norm <= radius * (1 + 1e-9) and step.boundary == np.isclose(
                step.norm, radius
            )
            assert steps["cauchy"].decrease * (1 - 1e-9) <= step.decrease
        assert_allclose(steps["gltr"].decrease, steps["exact"].decrease, 1e-7)
        assert trial % 2 == 0 or steps["steihaug"].decrease >= steps["exact"].decrease / 2

        s = np.asarray(steps["exact"].s)
        shift = -s @ (H @ s + g) / (s @ M @ s)
        assert shift > -1e-9 and np.linalg.eigvalsh(H + shift * M)[0] > -1e-9
        assert_allclose((H + shift * M) @ s, -g, atol=1e-7)


def test_radius_rule():
    ratio = jnp.array([jnp.nan, 0.05, 0.5, 0.9, 0.9])
    accepted, radius = judge_step(
        nl.TrustRegion(), ratio, jnp.array(4.0), jnp.array(2.0), jnp.arange(5) < 4
    )
    assert accepted.tolist() == [False, False, True, True, True]
    assert radius.tolist() == [0.5, 0.5, 4, 8, 4]


def well(z, scale=1.0, units=(1.0, 1.0), offset=0.0):
    x, y = z[0] / units[0], z[1] / units[1]
    return offset + scale * (x**2 + (y**2 - 1) ** 2)


@pytest.mark.parametrize("step", ["exact", "dogleg", "steihaug", "gltr", "cauchy"])
def test_leaves_saddles_at_any_scale(step):
    solver = nl.TrustRegion(step=step)
    for scale in (1.0, 1e-12, 1e12):
        for x0 in ((1.0, 0.0), (0.0, 0.0)):
            solution = nl.minimize(well, np.array(x0), (scale, np.ones(2), 0.0), solver=solver)
            assert solution.success
            assert_allclose(np.abs(solution.x), (0, 1), atol=1e-6)


def test_units_of_a_variable_and_a_large_constant_do_not_matter():
    solver = nl.TrustRegion(step="exact")
    for units, offset in (
        ((1e12, 1), 0.0),
        ((1, 1e-12), 0.0),
        ((1e-12, 1e12), 0.0),
        ((1, 1), 1e15),
    ):
        units = np.array(units, float)
        solution = nl.minimize(well, units * [2, 0.1], (1.0, units, offset), solver=solver)
        assert solution.success and solution.steps < 100
        assert_allclose(np.abs(solution.x / units), (0, 1), atol=1e-6)


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def test_descends_and_ends_with_newton_steps():
    solver, x0 = nl.TrustRegion(radius=0.01), np.array([-1.2, 1.0])
    solution = nl.minimize(rosenbrock, x0, solver=solver, history=True, max_steps=50)
    path, values = (
        part[: solution.steps + 1] for part in (solution.history.x, solution.history.fun)
    )
    assert solution.success and np.all(np.diff(values) < 0)
    assert_allclose(np.linalg.norm(np.diff(path[:4], axis=0), axis=1), (0.01, 0.02, 0.04))
    newton = np.linalg.solve(jax.hessian(rosenbrock)(path[-3]), jax.grad(rosenbrock)(path[-3]))
    assert_allclose(path[-2], path[-3] - newton, atol=1e-12)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "options",
    [
        dict(hessian="sr1"),
        dict(hessian="bfgs", step="dogleg", preconditioner=np.array([1.0, 3.0])),
        dict(hessian="psb", step="steihaug", preconditioner=lambda v: 2 * v),
        dict(hessian="finite_difference", step="steihaug"),
    ],
    ids=lambda options: options["hessian"],
)
def test_other_models(options):
    solution = nl.minimize(rosenbrock, np.array([-1.2, 1.0]), solver=nl.TrustRegion(**options))
    assert solution.success and solution.evals < 400
    assert_allclose(solution.x, 1, atol=1e-6)


@pytest.mark.thorough
def test_a_large_problem_is_matrix_free_and_leaves_its_saddle():
    f = lambda x: jnp.sum(jnp.cosh(x[1:] - 1)) + (x[0] ** 2 - 1) ** 2
    solution = nl.minimize(f, jnp.zeros(20_000), solver=nl.TrustRegion())
    assert solution.success
    assert_allclose(np.abs(solution.x), 1, atol=1e-6)
    with pytest.raises(ValueError, match="steihaug"):
        nl.minimize(f, jnp.zeros(20_000), solver=nl.TrustRegion(step="exact"))


def test_honest_endings():
    def f(x, weights):
        lie = x - jax.lax.stop_gradient(x)
        return weights @ jnp.stack([x, jnp.log(x), x**2, lie])

    solve = lambda *weights: nl.minimize(
        f, 5.0, (np.array(weights, float),), solver=nl.TrustRegion()
    )
    assert solve(-1, 0, 0, 0).status == nl.Status.UNBOUNDED
    assert_allclose(solve(1, -1, 0, 0).x, 1)  # Newton's step lands where f is NaN.
    assert solve(0, 0, 1, -30).status == nl.Status.STALLED  # The gradient points the wrong way.
