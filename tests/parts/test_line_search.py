"""Line searches on scalar functions, and the driver that joins them to directions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_nl as nl
from jaxopt_nl.parts.line_search.base import Sample
from jaxopt_nl.parts.line_search.interpolation import cubic_fraction, quadratic_fraction
from jaxopt_nl.parts.metric import dual_norm, guess_units, inverse_metric, precondition

SEARCHES = [
    nl.Armijo(),
    nl.Armijo(interpolate=True),
    nl.Goldstein(),
    nl.Wolfe(),
    nl.StrongWolfe(curvature=0.1),
]


@jax.jit
def advance(searcher, search, change, slope, limit):
    trial = Sample(search.step, change, slope)
    long, short = searcher.classify(search.slope, trial, limit)
    return *searcher.narrow(search, trial, short, limit), ~long & ~short


def trials(searcher, phi, slope, first, limit=np.inf):
    """Every step that the search tries, and whether it accepts the last."""
    search, steps = searcher.begin(jnp.float64(slope(0.0)), jnp.float64(first)), []
    while True:
        steps.append(step := float(search.step))
        values = np.float64([phi(step) - phi(0.0), slope(step), limit])
        search, failed, accepted = advance(searcher, search, *values)
        if accepted or failed:
            return steps, bool(accepted)


def parabola(least):
    return lambda a: (a - least) ** 2, lambda a: 2 * (a - least)


WAVY = (lambda a: (a - 3) ** 2 + np.sin(9 * a) / 2, lambda a: 2 * (a - 3) + 4.5 * np.cos(9 * a))
QUARTIC = (lambda a: a**4 - a, lambda a: 4 * a**3 - 1)


@pytest.mark.parametrize("searcher", SEARCHES, ids=repr)
@pytest.mark.parametrize("line", [WAVY, QUARTIC, parabola(40.0)])
@pytest.mark.parametrize("first", [1e-6, 1.0, 1e6])
def test_the_accepted_step_meets_the_conditions(searcher, line, first):
    phi, slope = line
    (*_, step), accepted = trials(searcher, phi, slope, first)
    quotient = (phi(step) - phi(0)) / (step * slope(0))
    assert accepted and quotient >= searcher.decrease
    if isinstance(searcher, nl.Goldstein):
        assert quotient <= 1 - searcher.decrease
    if isinstance(searcher, nl.Wolfe):
        assert slope(step) >= searcher.curvature * slope(0)
    if isinstance(searcher, nl.StrongWolfe):
        assert slope(step) <= -searcher.curvature * slope(0)


@pytest.mark.parametrize("searcher", SEARCHES, ids=repr)
def test_searches_ignore_the_units_of_f_and_of_the_step(searcher):
    phi, slope = QUARTIC
    plain, _ = trials(searcher, phi, slope, 50.0)
    scaled, _ = trials(
        searcher, lambda a: 1e100 * phi(a * 1e9), lambda a: 1e109 * slope(a * 1e9), 50e-9
    )
    np.testing.assert_allclose(np.array(scaled) * 1e9, plain, rtol=1e-9)


@pytest.mark.parametrize("searcher", [*SEARCHES, nl.FullStep()], ids=repr)
def test_nan_shortens_the_step(searcher):
    phi, slope = parabola(0.5)
    steps, accepted = trials(searcher, lambda a: phi(a) if a < 1 else np.nan, slope, 100.0)
    assert accepted and steps[-1] < 1


def test_armijo_halves_or_interpolates():
    assert trials(nl.Armijo(), *parabola(0.1), 1.0)[0] == [1, 0.5, 0.25, 0.125]
    steps, _ = trials(nl.Armijo(interpolate=True), *parabola(0.03), 1.0)
    np.testing.assert_allclose(steps, [1, 0.1, 0.03])


def test_goldstein_accepts_half_to_three_halves_of_the_minimizer():
    at_once = [
        len(trials(nl.Goldstein(), *parabola(1.0), a)[0]) == 1 for a in (0.49, 0.51, 1.49, 1.51)
    ]
    assert at_once == [False, True, True, False]


def test_wolfe_runs_down_a_ray_but_stops_at_a_limit():
    ray = (lambda a: -a, lambda a: -1.0)
    steps, accepted = trials(nl.Wolfe(), *ray, 1.0)
    assert not accepted and steps[12] > 1e20
    steps, accepted = trials(nl.Wolfe(), *ray, 1.0, limit=50.0)
    assert accepted and max(steps) == steps[-1] == 50


@pytest.mark.parametrize("first", [1e-12, 1e12])
def test_wolfe_recovers_from_twelve_orders_of_magnitude(first):
    steps, accepted = trials(nl.Wolfe(), *QUARTIC, first)
    assert accepted and len(steps) <= 15


def test_interpolation_is_exact_for_its_degree():
    def samples(phi, slope):
        return (Sample(*jnp.array([a, phi(a), slope(a)])) for a in (0.5, 2.5))

    assert quadratic_fraction(*samples(*parabola(1.0))) == pytest.approx(0.25)
    cubic = samples(lambda a: a**3 - 12 * a, lambda a: 3 * a**2 - 12)
    assert cubic_fraction(*cubic) == pytest.approx(0.75)


@pytest.mark.parametrize(
    ("rule", "memory", "reference"),
    [("max", 3, 7.0), ("max", 1, 2.0), ("average", 2, 8 / 1.875), ("average", 1, 2.0)],
)
def test_nonmonotone_reference(rule, memory, reference):
    searcher = nl.Nonmonotone(rule=rule, memory=memory)
    past = searcher.remember(jnp.float64(10))
    for value in (7.0, 6.0, 2.0):
        past = searcher.record(past, jnp.float64(value))
    assert 2 + searcher.allowance(past, jnp.float64(2)) == pytest.approx(reference)


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: nl.Wolfe(decrease=0.5, curvature=0.4), "curvature"),
        (lambda: nl.Goldstein(0.5), "decrease"),
        (lambda: nl.Armijo(shrink=1.0), "shrink"),
        (lambda: nl.Nonmonotone(memory=0), "memory"),
        (lambda: nl.BFGS(line_search="wolfe"), "line_search"),
        (lambda: nl.GradientDescent("exact"), "step"),
        (lambda: nl.GradientDescent(-1.0), "step"),
        (lambda: nl.NonlinearCG("fr"), "beta"),
        (lambda: nl.StochasticGradient(8), "key"),
        (lambda: precondition(jnp.ones(3), jnp.ones(2)), "preconditioner"),
    ],
)
def test_bad_options_are_named(make, name):
    with pytest.raises(ValueError, match=name):
        make()


def test_every_form_of_preconditioner_means_the_same():
    diagonal, v = np.array([4.0, 9.0]), jnp.array([1.0, 1.0])
    for form in (diagonal, np.diag(diagonal), lambda v: diagonal * v):
        np.testing.assert_array_equal(inverse_metric(form, v), np.diag(diagonal))
        assert dual_norm(form, v) == pytest.approx(13**0.5)


def test_units_need_the_evidence_of_both_x_and_the_gradient():
    odd, spread = jnp.array([1e-9, 1.0, 1.0]), jnp.asarray(1e2)
    units = guess_units(odd, 1 / odd, spread)
    np.testing.assert_allclose(units / units[1], odd)
    np.testing.assert_array_equal(guess_units(odd, jnp.ones(3), spread), 1.0)
    np.testing.assert_array_equal(guess_units(jnp.zeros(3), 1 / odd, spread), 1.0)
    np.testing.assert_array_equal(guess_units(odd, 1 / odd, jnp.asarray(1e10)), 1.0)


def test_a_wrong_gradient_stalls():
    @jax.custom_jvp
    def f(x):
        return (x - 3) ** 2

    f.defjvp(lambda primals, tangents: (f(*primals), -2 * (primals[0] - 3) * tangents[0]))
    solution = nl.minimize(f, 1.0)
    assert solution.status == nl.Status.STALLED and solution.fun <= 4 + 1e-6
