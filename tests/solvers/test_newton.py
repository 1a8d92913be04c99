"""Newton, NewtonCG, QuasiNewton and the secant updates, against their worked examples."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_nl as nl
from jaxopt_nl.parts.curvature import updates
from jaxopt_nl.parts.curvature.direction import descent_direction

LOCAL = nl.Newton(modification=None, line_search=nl.FullStep())


def path_of(f, x0, solver, args=(), max_steps=200):
    solution = nl.minimize(f, x0, args, solver=solver, history=True, max_steps=max_steps)
    return solution, np.asarray(solution.history.x)[: solution.steps + 1]


def bean(z, T):
    x = T @ z
    return (1 - x[0]) ** 2 + (1 - x[1]) ** 2 + 0.5 * (2 * x[1] - x[0] ** 2) ** 2


def test_local_newton_iterates_are_affine_invariant():
    expected = [(1, 1 / 3), (1.166667, 0.777778), (1.214414, 0.824174), (1.213413, 0.824124)]
    for T in (np.eye(2), np.array([[3.0, 1.0], [-2.0, 0.1]])):
        solution, path = path_of(bean, np.zeros(2), LOCAL, (T,))
        assert solution.success and solution.steps == 5
        assert_allclose(path[1:5] @ T.T, expected, atol=1e-6)
    singular, _ = path_of(bean, np.zeros(2), LOCAL, (np.ones((2, 2)),))
    assert singular.status == nl.Status.SINGULAR


def test_full_steps_cycle_where_a_search_converges():
    def f(x):
        return jnp.where(jnp.abs(x) <= 1, -(x**4) / 4 + 2 * x**2, x**2 / 2 + 2 * jnp.abs(x) - 0.75)

    solution, path = path_of(f, 1.0, LOCAL, max_steps=5)
    assert solution.status == nl.Status.MAX_STEPS
    assert_allclose(path, (1, -2, 2, -2, 2, -2))
    solution, path = path_of(f, 2.0, nl.Newton(line_search=nl.Armijo()))
    assert solution.success and path.tolist() == [2, 0]


@pytest.mark.parametrize(
    "modification", ["flip", "clip", "shift", "bunch_parlett", "gill_murray", "gradient"]
)
def test_modified_directions_descend_and_keep_a_definite_hessian(modification):
    direction = jax.jit(functools.partial(descent_direction, modification, jnp.ones(3)))
    g = np.array([1.0, -3.0, 2.0])
    d, pure = direction(np.diag([10.0, 3.0, 1.0]), g)
    assert pure
    assert_allclose(d, (-0.1, 1, -2))
    d, pure = direction(np.diag([10.0, 3.0, -1.0]), g)
    far = -2 / (10 * np.finfo(float).eps ** 0.5)
    expected = {"gradient": -g, "shift": (-1 / 11, 0.75, far)}
    expected |= dict.fromkeys(["flip", "gill_murray"], (-0.1, 1, -2))
    assert not pure
    assert_allclose(d, expected.get(modification, (-0.1, 1, far)), 1e-6)


@pytest.mark.parametrize(
    "solver",
    [
        nl.Newton(),
        nl.Newton("bunch_parlett", "finite_difference", preconditioner=np.array([1.0, 2.0])),
        nl.NewtonCG(),
        nl.QuasiNewton("sr1"),
        nl.QuasiNewton("damped_bfgs", line_search=nl.Armijo(), preconditioner=np.array([1.0, 2.0])),
    ],
    ids=["flip", "differences", "cg", "sr1", "damped"],
)
def test_converges_from_an_indefinite_start_at_any_scale(solver):
    f = lambda x, scale: scale * (x[0] ** 4 + x[0] * x[1] + (1 + x[1]) ** 2)
    for scale in (1.0, 1e-12, 1e12):
        solution = nl.minimize(f, np.zeros(2), (scale,), solver=solver)
        assert solution.success and solution.steps < 30
        assert_allclose(solution.x, (0.695884, -1.347942), atol=1e-6)


@pytest.mark.parametrize("solver", [nl.NewtonCG(), nl.QuasiNewton("sr1")], ids=["cg", "sr1"])
def test_a_singular_first_model_costs_no_long_search(solver):
    f = lambda x: (x[0] - 2) ** 2 * (1 + x[1] ** 2) + (x[1] + 1) ** 2
    solution = nl.minimize(f, np.ones(2), solver=solver)
    assert solution.success and solution.evals < 25


def test_truncated_cg_follows_the_floor_of_a_valley_that_curves_down():
    # Steps that stop short of the negative curvature move by about 10⁻⁶ each.
    f = lambda x: x[0] + 1e6 * (x @ x - 1) ** 2
    solution = nl.minimize(f, np.array([1.1, 0.1]), solver=nl.NewtonCG())
    assert solution.success
    assert_allclose(solution.x, [-1, 0], atol=1e-6)


def test_the_forcing_term_sets_the_rate():
    curvatures = np.linspace(1, 100, 200)
    f = lambda x: jnp.sum(curvatures * x**2) / 2
    for power in (0.0, 1.0):
        solver = nl.NewtonCG(forcing=0.5, power=jnp.asarray(power))
        solution, path = path_of(f, 1 / curvatures, solver)
        slopes = np.linalg.norm(curvatures * path, axis=1)
        slopes = slopes[: np.argmax(np.abs(curvatures * path).max(1) <= 1e-8) + 1]  # Its own steps.
        eta = np.minimum(0.5, (slopes[:-1] / slopes[0]) ** power)
        reduction = slopes[1:] / slopes[:-1]
        assert solution.success and np.all((reduction <= eta) & (reduction > eta / 4))


UPDATES = {name: getattr(updates, name) for name in ("sr1", "psb", "dfp", "bfgs", "damped_bfgs")}
UPDATES["broyden"] = functools.partial(updates.broyden_class, weight=0.3)
RNG = np.random.default_rng(0)
H, TRUE = (np.eye(4) + np.cov(RNG.normal(size=(4, 6))) for _ in range(2))
S = jnp.asarray(RNG.normal(size=4))
Y = TRUE @ S


@pytest.mark.parametrize("name", UPDATES)
def test_secant_equation(name):
    updated = UPDATES[name](H, S, Y)
    assert_allclose(updated @ S, Y)
    assert_allclose(updated, updated.T)
    assert_allclose(UPDATES[name](H, 0 * S, 0 * Y), H)
    assert_allclose(UPDATES[name](H, S, np.nan * Y), H)


def test_identities_between_the_updates():
    inverse, eye = np.linalg.inv, np.eye(4)
    assert_allclose(inverse(updates.bfgs(H, S, Y)), updates.dfp(inverse(H), Y, S))
    assert_allclose(inverse(updates.sr1(H, S, Y)), updates.sr1(inverse(H), Y, S))
    assert_allclose(updates.broyden_class(H, S, Y, 1.0), updates.dfp(H, S, Y))
    across = eye - np.outer(S, S) / (S @ S)  # The least change leaves this block alone.
    assert_allclose(across @ (updates.psb(H, S, Y) - H) @ across, 0, atol=1e-14)
    assert_allclose(updates.psb(H, S, Y, TRUE), updates.dfp(H, S, Y))

    damped = updates.damped_bfgs(H, S, -Y)
    assert np.linalg.eigvalsh(damped)[0] > 0
    assert_allclose(S @ damped @ S, 0.2 * S @ H @ S)
    assert_allclose(updates.bfgs(H, S, -Y), H)


DIAGONAL, LINEAR = np.array([2.0, 3.0, 4.0]), np.array([8.0, 9.0, 8.0])
ITERATES = [(-2.6667, -3, -2.6667), (-3.8152, -3.2191, -1.9076), (-4, -3, -2)]


@pytest.mark.parametrize("name", ["sr1", "bfgs", "dfp", "broyden"])
def test_exact_searches_recover_a_quadratic(name):
    first = {
        "sr1": (1.1531, 0.3445, 0.4593, 1.7751, 1.0335, 2.3780),
        "bfgs": (1.1021, 0.3445, 0.5104, 1.7751, 1.0335, 2.3270),
    }
    x, model = np.zeros(3), np.eye(3)
    for k, expected in enumerate(ITERATES):
        g = DIAGONAL * x + LINEAR
        d = -np.linalg.solve(model, g)
        s = jnp.asarray(-(g @ d) / (d @ (DIAGONAL * d)) * d)
        x, model = x + s, UPDATES[name](model, s, DIAGONAL * s)
        assert_allclose(x, expected, atol=1e-4)
        if k == 0 and name in first:
            assert_allclose(model[np.triu_indices(3)], first[name], atol=1e-4)
    assert_allclose(model, np.diag(DIAGONAL), atol=1e-10)


@pytest.mark.parametrize("name", ["psb", "broyden"])
def test_the_solver_applies_the_update_that_it_names(name):
    weight = 0.3 if name == "broyden" else None
    solver = nl.QuasiNewton(name, weight, rescale=False, line_search=nl.FullStep())
    _, path = path_of(lambda x: x @ (DIAGONAL * x / 2 + LINEAR), np.zeros(3), solver, max_steps=4)
    x, model = np.zeros(3), np.eye(3)
    for found in path[1:]:
        s = jnp.asarray(-np.linalg.solve(model, DIAGONAL * x + LINEAR))
        x, model = x + s, UPDATES[name](model, s, DIAGONAL * s)
        assert_allclose(found, x, atol=1e-13)
    assert len(path) == 5


@pytest.mark.parametrize(
    "build, name",
    [
        (lambda: nl.QuasiNewton(weight=0.5), "weight"),
        (lambda: nl.TrustRegion(hessian="broyden", weight=2.0), "weight"),
        (lambda: nl.TrustRegion(step="newton"), "step"),
        (lambda: nl.TrustRegion(radius=0.0), "radius"),
        (lambda: nl.Newton(modification=None, preconditioner=1.0), "preconditioner"),
        (lambda: nl.NewtonCG(forcing=1.0), "forcing"),
    ],
)
def test_options_are_checked(build, name):
    with pytest.raises(ValueError, match=name):
        build()
