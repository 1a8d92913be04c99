"""Trying a Newton correction on the problem itself."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine import first_order
from jaxopt_nl.engine.first_order import FirstOrder
from jaxopt_nl.engine.problem import Duals, Kind
from jaxopt_nl.linalg.control import while_loop
from jaxopt_nl.linalg.dense import divide, norm
from jaxopt_nl.optimality.conditions import is_fit
from jaxopt_nl.optimality.criteria import relative_length
from jaxopt_nl.optimality.frame import is_dense
from jaxopt_nl.optimality.model import FRAMED, ROUNDINGS, LocalModel
from jaxopt_nl.optimality.newton import Correction

_TRIALS = 20


class _Trial(NamedTuple):
    number: Array
    share: Array  # Of the correction.
    helps: Array
    at: FirstOrder


class Stationarity(NamedTuple):
    """What the verdict has found of the point that a search leaves.

    Attributes:
        within: Whether its errors are within `tol` once rounding is forgiven.
        good: Whether it is a solution unless the step helps.
        contracting: Whether the step is clearly smaller than the last from such a point.
    """

    within: Array
    good: Array
    contracting: Array


def decrement(model: LocalModel, step: Correction) -> Array:
    """The rate at which the merit falls along a correction: twice the gain that it promises."""
    at = model.expansion.at
    if model.problem.kind is Kind.ROOT:
        return -at.rows @ model.expansion.jacobian.push(step.x)
    return jnp.abs(_penalty(model, jnp.concatenate(at.duals) + step.y, at) - at.gradient @ step.x)


def search(
    model: LocalModel, step: Correction, slope: Array, wanted: Array, stationarity: Stationarity
) -> tuple[Array, FirstOrder]:
    """Whether part of a step lowers the merit or halves the errors, and the point where it does."""
    problem, centre, (within, good, sure) = model.problem, model.expansion.at, stationarity
    # Slopes have twice the digits of f, so their steps are believed unless f refutes them. Without
    # the whole frame of J to show the rank, one that is all rounding may be long, and is not. In a
    # curved valley, only the next step can refute that of a root.
    if problem.kind is not Kind.ROOT and not (is_fit(problem) and is_dense(model, FRAMED)):
        sure &= slope > model.spread(centre.x) ** 2
    noise, y = model.noise, jnp.concatenate(centre.duals)
    # Curved rows are left for a moment. A QP or a short step has no such excuse.
    straight = (relative_length(model, step) <= jnp.sqrt(problem.tol)) | (problem.kind is Kind.QP)
    allowed = jnp.where(good & straight, problem.tol, jnp.sqrt(problem.tol))
    error: Any = 0.0
    if problem.kind is Kind.ROOT:  # An equation whose terms all vanish holds only at exact zeros.
        error = divide(ROUNDINGS * problem.eps * norm(model.gains * step.x), model.gains)

    def trial(last: _Trial) -> _Trial:
        # A long step along a free direction can spoil the rest, so the last trial leaves that out.
        final = last.number == _TRIALS
        share = jnp.where(final, 1.0, last.share)
        x = _moved(centre.x, jnp.where(final, step.damped, share * step.x), problem.eps, error)
        x = problem.project(x)
        eq, ineq = jnp.split(_moved(y, share * step.y, problem.eps, 0.0), [problem.m_eq])
        at = first_order.evaluate(problem, x, Duals(eq, jnp.maximum(ineq, 0.0)))
        weights = jnp.concatenate(at.duals)
        merit = centre.value + _penalty(model, weights, centre)
        fall, promise = merit - at.value - _penalty(model, weights, at), share * slope
        trial_noise = model.noise_at(x, jnp.minimum(jnp.abs(at.value), jnp.abs(centre.value)))
        finite = jnp.isfinite(fall + jnp.sum(at.force))
        falls = finite & (fall > jnp.maximum(jnp.maximum(noise, trial_noise / 2), 0.1 * promise))
        halves = model.is_halved(at)
        if problem.constrained:
            # Rows without multipliers are absent from the merit, and must not be given up.
            # A tiny multiplier on a distant row is an error that no residual shows.
            left = first_order.measure(problem, at, model.floors.force, model.floors.rows).overall
            halves = jnp.where(within, halves & (left <= allowed), halves | (left <= problem.tol))
            falls &= ~(good & straight) | (left <= allowed)
        else:
            halves &= ~(good & within) & (-fall <= noise + jnp.sqrt(problem.tol) * jnp.abs(merit))
            borne_out = (jnp.abs(fall - slope / 2) <= 4 * noise) | (
                good & (problem.kind is Kind.ROOT)
            )
            halves |= sure & (last.number == 0) & borne_out
        # Far along a free direction f is noise, and may fall by chance.
        helps = (falls & (fall > ROUNDINGS * trial_noise)) | (
            finite & halves & (trial_noise < ROUNDINGS * noise)
        )
        # The minimum of the parabola through the merit and its slope here and the trial.
        least = jnp.maximum(0.25 * share / step.longest, 1e-3)
        shorter = jnp.fmin(jnp.fmax(0.5 * promise / (promise - fall), least), 0.5)
        share *= shorter
        # The model of a QP is exact, so no shorter step does better unless the merit is falling.
        promising = (share * slope > noise) & (falls | (problem.kind is not Kind.QP))
        number = jnp.where(promising, last.number + 1, _TRIALS)
        number = jnp.where(helps | final, _TRIALS + 1, number)
        return _Trial(number, share, helps, at)

    number, no = jnp.where(wanted, jnp.int32(0), _TRIALS + 1), jnp.asarray(False)
    first = _Trial(number, step.longest, no, centre)
    return while_loop(lambda last: last.number <= _TRIALS, trial, first)[2:]


def _penalty(model: LocalModel, y: Array, at: FirstOrder) -> Array | float:
    """What makes f an exact penalty function near a solution with the multipliers y."""
    if not model.problem.constrained:
        return 0.0
    return 2 * jnp.abs(y) @ first_order.shortfall(model.problem, at.rows)


def _moved(x: Array, step: Array, eps: float, error: Any) -> Array:
    """x + step, and zero where the two cancel to within the accuracy of the step."""
    return jnp.where(jnp.abs(x + step) <= eps**0.5 * jnp.abs(step) + error, 0.0, x + step)
