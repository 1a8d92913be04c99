"""The criteria of `SUCCESS`, one function each. `docs/statuses.md` states them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_nl.engine import first_order
from jaxopt_nl.engine.first_order import FirstOrder
from jaxopt_nl.engine.problem import Kind, Problem
from jaxopt_nl.linalg.control import rarely, select
from jaxopt_nl.linalg.dense import max_abs
from jaxopt_nl.linalg.generic import generic_vector
from jaxopt_nl.optimality.expansion import restored
from jaxopt_nl.optimality.model import ROUNDINGS, LocalModel
from jaxopt_nl.optimality.newton import RESOLUTION, Correction, negligible_length


class Series(NamedTuple):
    """The Newton steps from one candidate.

    Attributes:
        number: How many have been taken.
        size: That of the last one which rounding might explain: by what it gains or, for a root,
            whose merit is arbitrary, by its length.
        length: That of the last one, over the sizes that the unknowns had before the first.
        streak: How many in a row were shorter than the one before.
        flats: The fewest flat directions that such a step has left out.
    """

    number: Array
    size: Array
    length: Array
    streak: Array
    flats: Array

    def after(
        self, model: LocalModel, step: Correction, decrement: Array, strides: Array, noisy: Array
    ) -> tuple["Series", Array]:
        """With one more step in view; and whether that is progress, rather than more of the noise.

        It is if it is clearly smaller than the `size`, or covers directions that those left out.
        """
        units, length = model.expansion.units, max_abs(strides)
        if model.problem.kind is Kind.ROOT:
            size = relative_length(model, step)
        else:
            size = jnp.sqrt(decrement) * (1.0 if units is None else units.residual)
        streak = jnp.where(length <= 0.97 * self.length, self.streak + 1, 0)
        flats = jnp.minimum(jnp.sum(step.shape.flat, dtype=jnp.int32), self.flats)
        progress = (size < self.size * 0.5**0.5) | (flats < self.flats)
        size, flats = select(noisy, (size, flats), (self.size, self.flats))
        return Series(self.number, size, length, streak, flats), progress


def is_within_tolerance(problem: Problem, model: LocalModel, at: FirstOrder) -> Array:
    """Whether each error, in the user's units and less the rounding of its terms, is within tol."""
    floors = restored(problem, model.expansion.units, model.floors)
    return first_order.measure(problem, at, floors.force, floors.rows).overall <= problem.tol


def is_balanced(model: LocalModel, decrease: Array, series: Series) -> Array:
    """Whether each error is within √tol of its own terms, so that no choice of units hides it.

    Multipliers that should be zero leave forces that are all error, however often corrected. After
    a few corrections, such a force may instead be worth tol of the `decrease` in f so far.
    """
    if not model.problem.constrained:
        return model.is_balanced()
    return model.is_balanced(jnp.where(series.number >= 4, decrease, 0.0))


def has_moderate_multipliers(model: LocalModel) -> Array:
    """Multipliers so large that their rounding hides ∇f are no proof of anything."""
    expansion, eps = model.expansion, model.problem.eps
    at, allowance = expansion.at, ROUNDINGS * eps
    if not model.problem.constrained:
        return jnp.asarray(True)
    # An unknown that a huge cost keeps on its bound says nothing about the others.
    reach = jnp.where(model.face.free | ~jnp.any(model.face.free), model.reach, jnp.abs(at.x))
    work = max_abs((model.terms - expansion.terms) * reach)
    slope = max_abs((jnp.abs(at.gradient) + allowance * expansion.terms) * reach)
    return (allowance * work <= eps**0.25 * slope) | jnp.all(at.gradient == 0)


def step_is_short(model: LocalModel, step: Correction, decrement: Array) -> Array:
    """Whether the Newton step is negligible beside x; or short, and worth less than tol·|f|."""
    problem, length = model.problem, relative_length(model, step)
    small = decrement <= 2 * problem.tol * jnp.abs(model.expansion.at.value)
    return (length <= negligible_length(model)) | (small & (length <= problem.tol**0.75))


def step_is_confirmed(
    model: LocalModel, step: Correction, decrement: Array, end: FirstOrder
) -> Array:
    """Whether a step of √tol leaves so little at its `end` that a second frame adds nothing."""
    shape, share = step.shape, model.problem.tol**0.25
    plain = ~jnp.any(shape.flat | shape.negative) & (relative_length(model, step) <= share**2)
    plain &= first_order.measure(model.problem, end).overall <= model.problem.tol
    reduced = jnp.all(model.residuals(end) <= share * model.backward_error * model.all_terms)
    return (
        plain & reduced & (jnp.abs(end.force @ (end.x - model.expansion.at.x)) <= share * decrement)
    )


def steps_contract(model: LocalModel, series: Series) -> Array:
    """Near xᵖ each step is 1 - 1/p of the one before. On the way to infinity they do not shrink."""
    return (series.streak >= 8) | (series.length <= model.problem.eps**0.5)


def leaving_unknowns(model: LocalModel, series: Series, strides: Array) -> Array:
    """Those that steps which do not contract carry outwards."""
    outwards = 64 * strides * jnp.sign(model.expansion.at.x) > series.length
    return outwards & ~steps_contract(model, series)


def series_is_summed(
    model: LocalModel, step: Correction, decrement: Array, decrease: Array, start: Array
) -> Array:
    """Whether linear convergence has left nothing, by the one scale it has: that of the `start`.

    The step is worth tol of the fall in f; or each unknown of a root has settled or vanished, and
    the step would solve the equations.
    """
    problem, x = model.problem, model.expansion.at.x
    if problem.kind is not Kind.ROOT:
        return decrement <= 2 * problem.tol * decrease
    size, move = jnp.abs(x), jnp.abs(step.x)
    vanished = size + move <= jnp.sqrt(problem.tol) * jnp.abs(start)
    settled = jnp.all(vanished | (move <= problem.tol**0.75 * size + problem.eps * max_abs(x)))
    return settled & ((decrement > model.expansion.at.value) | model.is_balanced())


def step_is_noise(model: LocalModel, step: Correction, decrement: Array) -> Array:
    """Whether rounding, in x or inside the function, accounts for a step that does not help."""
    problem, at = model.problem, model.expansion.at
    if problem.constrained:
        return jnp.asarray(False)
    error = jnp.maximum(relative_length(model, step), model.backward_error)
    if problem.kind is Kind.ROOT:
        return (error <= jnp.sqrt(problem.tol)) & (decrement > at.value)
    return error <= jnp.sqrt(problem.tol)


def gain_is_negligible(model: LocalModel, decrement: Array, decrease: Array) -> Array:
    """Whether what the step promises is only rounding, or too little for `tol` to ask for."""
    problem, size = model.problem, jnp.abs(model.expansion.at.value)
    if problem.kind is Kind.ROOT:
        return model.is_balanced()
    if not problem.constrained:
        # The rounding of x's terms is in f to the first order, but in a decrement to the second.
        square = model.spread(model.expansion.at.x) ** 2
        blur = ROUNDINGS * (problem.eps * (size + model.expansion.work) + square)
        return decrement <= 2 * jnp.maximum(jnp.minimum(4 * model.noise, blur), problem.tol * size)
    # Multipliers cancel, and their rounding is in the promise. Only f's own size can refute it.
    allowed = jnp.maximum(4 * model.noise, jnp.sqrt(problem.tol) * size)
    allowed += 0.0 if problem.has_residual else problem.tol * decrease
    small = (decrement <= 2 * allowed) | jnp.all(model.expansion.at.gradient == 0)
    return model.is_balanced(decrease) & (small | (problem.kind is Kind.QP))


def is_at_pole(model: LocalModel, step: Correction, decrement: Array, decrease: Array) -> Array:
    """Whether f is concave, and a negligible step is still worth a good part of its fall.

    Beside the pole of log|x| the nearest float is lower than its neighbours, but is no minimum.
    """
    if model.problem.constrained or model.problem.kind is not Kind.MINIMIZE:
        return jnp.asarray(False)
    steep = decrement > jnp.sqrt(model.problem.tol) * decrease
    return (
        steep
        & (relative_length(model, step) <= negligible_length(model))
        & jnp.any(step.shape.negative)
    )


def rounding_shows_data(
    model: LocalModel, step: Correction, decrement: Array, excused: Array, wanted: Array
) -> Array:
    """Far along a direction beyond the dtype, the terms of x cancel and their rounding hides f.

    An exact fit may lie there, by a redundant parameter. If its errors must be `excused` as
    rounding, that must leave half the digits of the data: of what remains of f as x vanishes.
    Where terms cancel, rounding x also bends the residuals, which must not be all that holds it.
    """
    problem, at = model.problem, model.expansion.at
    if problem.kind is Kind.QP:
        return jnp.asarray(True)
    if problem.kind is Kind.ROOT:  # Large terms must not hide equations that contradict each other.
        return ~model.terms_cancel | (model.backward_error <= problem.tol) | (decrement > at.value)
    value, noise = jnp.abs(at.value), model.noise
    doubtful, exact = step.shape.cancels & (RESOLUTION * noise > value), noise >= value

    def keeps_data(_: Array) -> Array:
        tiny = problem.eps**2 * jnp.stack([at.x, at.x * generic_vector(at.x) ** 2])
        data, again = jnp.abs(lax.map(lambda x: problem.objective(problem.project(x)), tiny))
        return ~(jnp.abs(data - again) < problem.eps**0.5 * data) | (noise <= problem.eps * data)

    shown = rarely(wanted & doubtful & exact & excused, keeps_data, ~doubtful | exact)
    return shown & ~(excused & model.terms_cancel & step.shape.stiffened)


def relative_length(model: LocalModel, step: Correction) -> Array:
    """The largest entry of a step over the reach of its unknown."""
    return max_abs(jnp.where(step.x == 0, 0.0, step.x / model.reach))
