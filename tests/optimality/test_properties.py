"""What must hold on any problem, tried on random problems with planted answers.

Shapes are fixed, so each family compiles three times: as a float64 batch with its gradient, as a
float32 batch, and alone. `python -m tests.long_run` runs the same generators at length.
"""

import functools
import itertools

import jax
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from jaxopt_nl import Status
from tests.planted import cases
from tests.planted.cases import BOUNDED, CONSTRAINED, FAMILIES, Traits
from tests.planted.judge import faults, tolerance, value
from tests.planted.solve import MAX_STEPS, front, solve_one

MEMBERS = 12
DTYPES = ("float64", "float32")

each_family = pytest.mark.parametrize("family", FAMILIES)
each_dtype = pytest.mark.parametrize("dtype", DTYPES)
# Hypothesis mixes large constants from the source into its integers, so small seeds are stabler.
generators = st.integers(0, 99).map(np.random.default_rng)

SHORTFALLS = {
    ("program", "unbounded"): "InteriorPoint often stalls on a ray that is not an axis.",
    ("program", "variable", "float32"): "InteriorPoint may stall on a variable in such units.",
}
"""Where a default solver is known to give up. Its status must be true even there."""


def expecting_shortfalls(rows):
    """Parameters for a test, marked as expected failures where `SHORTFALLS` says so."""

    def marks(row):
        reason = SHORTFALLS.get(row) or SHORTFALLS.get(row[:2])
        return [pytest.mark.xfail(reason=reason, raises=GaveUp)] if reason else []

    return [pytest.param(*row, marks=marks(row)) for row in rows]


class GaveUp(AssertionError):
    """A status that is true, but less than a solver should reach."""


def assert_all(solution, name):
    if set(names(solution)) != {name}:
        raise GaveUp(f"Expected {name}, but got {names(solution)}.")


def examples(count):
    phases = [Phase.generate]
    return settings(max_examples=count, derandomize=True, deadline=None, phases=phases)


def traits(**chosen):
    """Any traits, but for those that are chosen, as values or strategies."""
    fields = {
        "nullity": st.sampled_from([0, 1, 3]),
        "condition": st.integers(0, 8),
        "active": st.integers(0, cases.N_INEQ - 1),
        "at_bounds": st.integers(0, 4),
        "degenerate": st.booleans(),
        "convex": st.booleans(),
        "start": st.sampled_from(cases.STARTS),
        "fate": st.just("solvable"),
    }
    fixed = {k: v if isinstance(v, st.SearchStrategy) else st.just(v) for k, v in chosen.items()}
    return st.builds(Traits, **fields | fixed)


def well_posed(family):
    """Traits that give one answer, with independent active rows and no zero multiplier."""
    # With two equalities, five more active constraints make a vertex.
    few = st.integers(0, 2)
    active = {"active": 3, "at_bounds": 2} if family == "lp" else {"active": few, "at_bounds": few}
    return traits(nullity=0, condition=few, degenerate=False, convex=True, **active)


@functools.partial(jax.jit, static_argnums=0)
def _solve_batch(family, case, tol):
    def total(case):
        solve = functools.partial(solve_one, family, tol=tol, max_steps=MAX_STEPS)
        solution = jax.vmap(solve)(case)
        return probe(solution).sum(), solution

    if case.q.dtype == "float32":
        return None, total(case)[1]
    return jax.grad(total, has_aux=True)(case)


@functools.partial(jax.jit, static_argnums=0)
def _solve_alone(family, member):
    return solve_one(family, member, max_steps=MAX_STEPS)


def probe(solution):
    """One number for each member, which depends on x, the value and the multipliers."""
    multipliers = sum(rows.sum(axis=1) for rows in jax.tree.leaves(solution.multipliers))
    weights = np.cos(range(cases.N_UNKNOWNS), dtype=solution.x.dtype)
    return solution.x @ weights + solution.fun + 0.1 * multipliers


def differentiate(family, case, tol=None):
    """The gradient of `probe` in all the data, and the solution."""
    dtype = case.q.dtype
    with jax.enable_x64(dtype == "float64"):
        return jax.device_get(_solve_batch(front(family), case, tol or tolerance(family, dtype)))


def solve(family, case, tol=None):
    return differentiate(family, case, tol)[1]


def names(solution):
    return [Status(code).name for code in solution.status]


def assert_true_statuses(family, chosen, case):
    solution = solve(family, case)
    assert set(faults(family, chosen, case, solution)) == {""}
    assert solution.steps.max() <= MAX_STEPS
    return solution


def assert_planted_answer(family, chosen, case):
    solution = assert_true_statuses(family, chosen, case)
    assert_all(solution, "SUCCESS")
    # An error of √tol is the most that a choice of units can hide.
    within = 10 * np.sqrt(tolerance(family, case.q.dtype))
    found, case = solution.x / case.unit, case.astype(float)
    if family != "lp":  # The vertex of an LP may be ill-conditioned, but not its value.
        np.testing.assert_allclose(found, case.answer, rtol=0, atol=within)
    planted = value(family, case, case.answer)
    np.testing.assert_allclose(value(family, case, found), planted, rtol=within, atol=within)


@each_family
@each_dtype
@examples(25)
@given(st.data(), generators)
def test_every_status_is_true(family, dtype, data, rng):
    """SUCCESS passes the KKT check; INFEASIBLE and UNBOUNDED are never said wrongly."""
    chosen = data.draw(traits(fate=st.sampled_from(("solvable", *cases.fates(family)))))
    case = cases.draw(family, chosen, rng, MEMBERS)
    if what := data.draw(st.sampled_from((None, None, *cases.SCALINGS))):
        case = cases.scaled(family, case, what, data.draw(st.sampled_from([-40, 40])), rng)
    assert_true_statuses(family, chosen, case.astype(dtype))


@pytest.mark.parametrize(
    ("family", "fate"),
    expecting_shortfalls((name, fate) for name in FAMILIES for fate in cases.fates(name)[1:]),
)
@examples(4)
@given(st.data(), generators)
def test_a_problem_without_an_answer_gets_the_status_that_says_why(family, fate, data, rng):
    chosen = data.draw(traits(fate=fate, condition=st.integers(0, 2)))
    solution = assert_true_statuses(family, chosen, cases.draw(family, chosen, rng, MEMBERS))
    assert_all(solution, "NO_ROOT" if family == "root" else fate.upper())


@each_family
@each_dtype
@examples(5)
@given(st.data(), generators)
def test_permuting_and_repeating_rows_leave_the_answer_alone(family, dtype, data, rng):
    chosen = data.draw(well_posed(family))
    case = cases.draw(family, chosen, rng, MEMBERS).astype(dtype)
    for same in (case, cases.permuted(case, rng), cases.permuted(cases.repeated(case), rng)):
        assert_planted_answer(family, chosen, same)


@pytest.mark.parametrize(
    ("family", "what", "dtype"),
    expecting_shortfalls(
        (family, what, dtype)
        for family, what, dtype in itertools.product(FAMILIES, cases.SCALINGS, DTYPES)
        if what != "row" or family in (*CONSTRAINED, "root")
    ),
)
@examples(3)
@given(st.data(), generators)
def test_scaling_by_1e12_leaves_the_answer_alone(family, what, dtype, data, rng):
    chosen = data.draw(well_posed(family))
    case = cases.draw(family, chosen, rng, MEMBERS)
    for power in (-40, 40):
        same = cases.scaled(family, case, what, power, rng)
        assert_planted_answer(family, chosen, same.astype(dtype))


@pytest.mark.thorough
@each_family
@examples(3)
@given(st.data(), generators)
def test_batched_equals_alone(family, data, rng):
    case = cases.draw(family, data.draw(well_posed(family)), rng, MEMBERS)
    batch = solve(family, case)
    for index in range(MEMBERS):
        alone = _solve_alone(front(family), case.map(lambda field, i=index: field[i]))
        assert alone.status == batch.status[index]
        np.testing.assert_allclose(alone.x, batch.x[index], rtol=0, atol=1e-6)


def smooth_data(family):
    """The fields in which the answer is differentiable."""
    fields = ["c", "y", "q", "weight"] + ["B"] * (family != "lp")
    fields += ["lower", "upper"] * (family in BOUNDED)
    return fields + ["A", "b", "G", "h", "N"] * (family in CONSTRAINED)


@each_family
@examples(4)
@given(st.data(), generators)
def test_derivatives_agree_with_finite_differences(family, data, rng):
    chosen = data.draw(well_posed(family))._replace(start="near")
    case, step, tol = cases.draw(family, chosen, rng, MEMBERS), 1e-6, 1e-12
    direction = {name: rng.normal(size=getattr(case, name).shape) for name in smooth_data(family)}

    def moved(length):
        fields = {name: getattr(case, name) + length * way for name, way in direction.items()}
        return solve(family, case._replace(**fields), tol)

    gradient, centre = differentiate(family, case, tol)
    ahead, behind = moved(step), moved(-step)
    assert set(names(centre) + names(ahead) + names(behind)) == {"SUCCESS"}
    products = (getattr(gradient, name) * way for name, way in direction.items())
    slope = sum(product.reshape(MEMBERS, -1).sum(axis=1) for product in products)
    difference = (probe(ahead) - probe(behind)) / (2 * step)
    np.testing.assert_allclose(slope, difference, rtol=1e-3, atol=1e-3)


@each_family
@examples(4)
@given(st.data(), generators)
def test_a_bad_member_changes_no_other_members_answer_or_gradient(family, data, rng):
    chosen = data.draw(well_posed(family))
    case = cases.draw(family, chosen, rng, MEMBERS)
    hopeless = cases.draw(family, chosen._replace(fate=cases.fates(family)[-1]), rng, MEMBERS)
    spoilt, order = case.map(np.copy), rng.permutation(MEMBERS)
    spoilt.B[order[0], 0, 0], spoilt.c[order[1], 0], spoilt.B[order[2]] = np.nan, np.inf, 1e300
    for field, other in zip(spoilt, hopeless, strict=True):
        field[order[3]] = other[order[3]]

    clean, dirty = differentiate(family, case), differentiate(family, spoilt)
    for before, after in zip(*map(jax.tree.leaves, (clean, dirty)), strict=True):
        np.testing.assert_array_equal(after[order[4:]], before[order[4:]])
    gradient, solution = dirty
    assert set(solution.status[order[:2]]) == {Status.NOT_FINITE}
    assert np.isnan(gradient.c[~solution.success]).all()


@each_family
def test_the_judge_refuses_a_point_beside_the_answer(family):
    chosen = Traits(active=3, at_bounds=2)
    case = cases.draw(family, chosen, np.random.default_rng(0), MEMBERS)
    solution = assert_true_statuses(family, chosen, case)
    solution = jax.tree.map(lambda leaf: leaf + 1e-5 if leaf is solution.x else leaf, solution)
    assert all(
        fault.startswith("false SUCCESS") for fault in faults(family, chosen, case, solution)
    )
