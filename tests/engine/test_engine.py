"""What every solver gets from the engine: steps, history, callbacks, warm starts, a verdict."""

import dataclasses
import io

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_nl as nl
from jaxopt_nl.engine import losses

START = np.array([-1.2, 1.0])


def valley(x, p=1.0):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (p - x[0]) ** 2


@pytest.mark.parametrize("array", [jnp.asarray, np.asarray])
def test_a_status_is_looked_up_from_an_array(array):
    assert nl.Status(array(2)) is nl.Status.STALLED
    for wrong in (77, [0, 1]):
        with pytest.raises((ValueError, TypeError)):
            nl.Status(array(wrong))


@pytest.mark.thorough
def test_history_and_callback_see_every_step():
    heard = []
    solution = nl.minimize(valley, START, history=True, max_steps=80, callback=heard.append)
    jax.effects_barrier()
    steps, history = int(solution.steps), solution.history
    assert solution.success and history.x.shape == (81, 2)
    assert [int(iterate.step) for iterate in heard] == list(range(steps + 1))
    assert_allclose([iterate.x for iterate in heard], history.x[: steps + 1])
    assert_allclose(history.x[np.array([0, steps])], [START, solution.x])
    assert_allclose(history.fun[: steps + 1], jax.vmap(valley)(history.x[: steps + 1]), atol=1e-15)
    assert np.isnan(history.fun[steps + 1 :]).all() and history.evals[steps] == solution.evals


@pytest.mark.thorough
def test_a_batch_keeps_a_history_and_calls_back_for_each_member():
    heard = []
    solve = lambda p: nl.minimize(
        valley, START, (p,), history=True, max_steps=80, callback=heard.append
    )
    batch = jax.vmap(solve)(jnp.array([1.0, 0.5, -1.0]))
    jax.effects_barrier()
    assert len(heard) == np.sum(batch.steps + 1)
    assert (np.isfinite(batch.history.fun).sum(1) == np.asarray(batch.steps) + 1).all()


def test_a_warm_start_replaces_x0_unless_it_is_not_finite():
    cold = nl.minimize(valley, START)
    assert nl.minimize(valley, START, warm_start=cold).steps == 0
    broken = dataclasses.replace(cold, x=jnp.full(2, jnp.nan))
    assert nl.minimize(valley, START, warm_start=broken).steps == cold.steps


@pytest.mark.thorough
def test_stepping_gives_the_same_solve_and_can_be_resumed():
    init, step, solution = nl.stepwise(nl.minimize, valley, START)
    state = step(step(init()))
    assert (solution(init()).steps, solution(state).steps) == (0, 2)
    assert solution(state).status == nl.Status.RUNNING

    file = io.BytesIO()
    np.savez(file, *jax.tree.leaves(state))
    file.seek(0)
    state = jax.tree.unflatten(jax.tree.structure(init()), np.load(file).values())
    state, _ = jax.lax.scan(lambda state, _: (step(state), None), state, length=100)
    whole = nl.minimize(valley, START)
    assert solution(state).success and abs(solution(state).steps - whole.steps) <= 1
    assert_allclose(solution(state).x, whole.x)


@pytest.mark.thorough
def test_a_stepped_solve_batches_and_differentiates():
    def stepped(p):
        init, step, solution = nl.stepwise(nl.least_squares, lambda x: x**3 - p, x0=1.0)
        return solution(jax.lax.fori_loop(0, 30, lambda _, state: step(state), init())).x

    assert_allclose(jax.jit(jax.vmap(jax.grad(stepped)))(jnp.array([8.0, 27.0])), [1 / 12, 1 / 27])


@pytest.mark.thorough
def test_every_differentiable_field_against_its_closed_form():
    # min (x - p)² + y² with x <= u and y >= x / 2, at p = 2, u = 1: x = u, y = u / 2.
    def fields(p, u):
        solution = nl.minimize(
            lambda z: ((z[0] - p) ** 2 + z[1] ** 2, p * z[1]),
            jnp.zeros(2),
            ineq=lambda z: z[1] - z[0] / 2,
            bounds=(None, jnp.stack([u, jnp.inf])),
            has_aux=True,
        )
        duals = solution.multipliers
        return jnp.stack([*solution.x, solution.fun, solution.aux, duals.ineq, duals.upper[0]])

    def exact(p, u):
        return jnp.stack([u, u / 2, (u - p) ** 2 + u**2 / 4, p * u / 2, u, 2 * (p - u) - u / 2])

    for mode in (jax.jacfwd, jax.jacrev):
        found = jax.jit(mode(fields, (0, 1)))(2.0, 1.0)
        assert_allclose(found, mode(exact, (0, 1))(2.0, 1.0), atol=1e-6)


def test_the_derivative_in_a_bound_follows_the_active_set():
    argmin = lambda p, u: nl.minimize(lambda x: (x - p) ** 2, 0.0, bounds=(None, u)).x
    slopes = jax.jit(jax.vmap(jax.grad(argmin, (0, 1))))(jnp.array([2.0, 0.5]), jnp.ones(2))
    assert_allclose(slopes, [[0, 1], [1, 0]], atol=1e-9)


@pytest.mark.thorough
def test_large_derivatives_go_through_krylov_solves():
    n = 3000

    def total(p):
        fun = lambda x: x**3 + x - p + 0.1 * (x - jnp.roll(x, 1))
        energy = lambda x: jnp.sum(x**4 / 4 + x**2 / 2 - p * x + (x - jnp.roll(x, 1)) ** 2)
        return jnp.stack(
            [nl.root(fun, jnp.zeros(n)).x.mean(), nl.minimize(energy, jnp.zeros(n)).x.mean()]
        )

    assert_allclose(jax.jit(jax.jacrev(total))(2.0), [1 / 4, 1 / 4], rtol=1e-6)


@pytest.mark.parametrize("loss", losses.LOSSES)
def test_reweighted_residuals_keep_the_gradient_of_the_loss(loss):
    residual, scale = jnp.array([0.0, 0.3, -2.0, 40.0]), jnp.asarray(0.5)
    weighted, weight = losses.reweigh(loss, scale, residual)
    assert_allclose(weight * weighted, jax.grad(losses.cost, 2)(loss, scale, residual), atol=1e-15)
    assert_allclose(losses.cost(loss, scale, 1e-4 * residual[:2]), 0.5 * 3e-5**2, rtol=1e-6)


def test_printing_is_short_and_says_what_to_try():
    solve = lambda x0: nl.minimize(valley, x0, max_steps=5)
    assert "MAX_STEPS after 5 steps" in str(solve(START)) and "raise max_steps" in str(solve(START))
    text = str(jax.vmap(solve)(jnp.array([START, [1, 1], [1, 1], [np.nan, 0]])))
    counts = dict(line.split()[:2] for line in text.splitlines()[1:-1])
    assert counts == {"SUCCESS": "2", "MAX_STEPS": "1", "NOT_FINITE": "1"}
    assert all(status.advice.endswith(".") for status in nl.Status)


@dataclasses.dataclass(frozen=True)
class HeavyBall(nl.Solver):
    rate: float = 0.1
    momentum: float = 0.5

    def validate(self):
        self.require(0 <= self.momentum < 1, "momentum", "in [0, 1)")

    def init(self, problem, start):
        return start.x, jnp.zeros_like(start.x)

    def tick(self, problem, state):
        x, velocity = state
        point = problem.evaluate(x)
        velocity = self.momentum * velocity - self.rate * point.gradient
        return (x + velocity, velocity), nl.Report(point)


def test_a_solver_from_outside_batches_and_differentiates():
    def logarithm(p):
        return nl.minimize(lambda x: jnp.exp(x) - p * x, 0.0, solver=HeavyBall()).x

    p = np.linspace(1, 4, 50)
    assert_allclose(jax.vmap(jax.value_and_grad(logarithm))(p), [np.log(p), 1 / p], atol=1e-7)
    with pytest.raises(ValueError, match="HeavyBall: momentum must be in"):
        HeavyBall(momentum=1.0)


@dataclasses.dataclass(frozen=True)
class Stubborn(nl.Solver):
    claim: nl.Status

    def init(self, problem, start):
        return start.x

    def tick(self, problem, x):
        return x, nl.Report(problem.evaluate(x), False, nl.stop_if((True, self.claim)))


@pytest.mark.parametrize(
    ("claim", "status"),
    [(nl.Status.SUCCESS, nl.Status.STALLED), (nl.Status.RUNNING, nl.Status.MAX_STEPS)],
)
def test_a_solver_can_neither_claim_success_nor_loop_forever(claim, status):
    assert nl.minimize(valley, START, solver=Stubborn(claim), max_steps=5).status == status
