"""Fits, likelihoods, equilibria and programs, each drawn over many decades of units and offsets."""

import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq

import jaxopt_nl as nl
from tests.measured.judge import explicit, statistical


def decades(rng, low, high, size=None):
    return 10 ** rng.uniform(low, high, size)


def fit(model, draw, front="least_squares", **options):
    """`draw` gives (t, the true parameters, the noise, the start)."""

    def sample(rng, eps):
        t, truth, noise, start = draw(rng, eps)
        return start, (t, model(t, truth, np) + noise * rng.normal(size=t.size), noise), truth

    def whiten(p, t, y, noise):
        columns = [model(t, p + 1e-80j * way, np).imag * 1e80 for way in np.eye(p.size)]
        r = (model(t, p, np) - y) / noise
        return r @ r, r, np.transpose(columns) / noise

    def solve(start, t, y, noise):
        if front == "minimize":
            return nl.minimize(lambda p: jnp.sum((model(t, p, jnp) - y) ** 2), start, **options)
        return nl.least_squares(lambda p: model(t, p, jnp) - y, start, **options)

    return statistical(sample, solve, whiten, squared=front == "minimize")


def line(t, p, xp):
    return p[0] + p[1] * t


def draw_trend(rng, eps):
    span, unit = decades(rng, -2, 5), decades(rng, -12, 8)
    offset = span * decades(rng, 0, min(8, -0.7 * np.log10(eps)))
    truth = unit * np.array([1 - 3 * offset / span, 3 / span])
    return offset + span * rng.uniform(size=24), truth, 0.05 * unit, np.ones(2) * rng.integers(2)


def draw_parabola(rng, eps):
    span, unit = decades(rng, -1, 2), decades(rng, -12, 6)
    offset = span * decades(rng, 0, -0.35 * np.log10(eps))
    truth = unit / span**2 * np.array([offset**2 + span**2, -2 * offset, 1])
    return offset + span * np.linspace(-1, 1, 25), truth, 0.05 * unit, np.zeros(3)


def draw_saturation(rng, eps):
    level, rate = decades(rng, -12, 2), decades(rng, -15, 5)
    truth = np.array([rate, level])
    return level * np.logspace(-1, 1.3, 16), truth, 0.01 * rate, truth * decades(rng, -0.5, 0.5, 2)


def draw_arrhenius(rng, eps):
    t, barrier = np.linspace(290, 340, 20), rng.uniform(2e3, 8e3)
    truth = np.array([decades(rng, 2, 13), barrier])
    return t, truth, 0.01 * truth[0] * np.exp(-barrier / 340), truth * [2, 1.05]


def draw_resonance(rng, eps):
    width, unit = decades(rng, -9, 7), decades(rng, -15, 6)
    truth = np.array([unit, width * decades(rng, 0, 4.5), width])
    start = truth * [1.3, 1, 0.8] + [0, 0.3 * width, 0]
    return truth[1] + width * np.linspace(-5, 5, 40), truth, 0.01 * unit, start


def counts(width):
    """Poisson regression on raw columns, of which the first may have a large offset."""

    def draw(rng, eps):
        spread, u = decades(rng, -3, 5, width), rng.normal(size=(200, width))
        offset = spread * np.r_[decades(rng, 0, -0.55 * np.log10(eps)), np.ones(width - 1)]
        weights = np.r_[0.4, 0.05 * rng.normal(size=width - 1)]
        truth = np.r_[1 - weights @ (offset / spread), weights / spread]
        data = offset + spread * u, rng.poisson(np.exp(1 + u @ weights)), 0.3
        return np.zeros(width + 1), data, truth

    def whiten(b, t, y, _):
        z = b[0] + t @ b[1:]
        root = np.exp(z / 2)
        return 2 * np.sum(root**2 - y * z), root - y / root, np.c_[root, root[:, None] * t]

    def solve(start, t, y, _):
        def loss(b):
            z = b[0] + t @ b[1:]
            return jnp.sum(jnp.exp(z) - y * z)

        return nl.minimize(loss, start)

    return statistical(draw, solve, whiten, squared=True)


def location():
    """The mean and the deviation of a normal sample, by its likelihood."""

    def draw(rng, eps):
        spread = decades(rng, -10, 8)
        mean = spread * decades(rng, 0, 4)
        y = mean + spread * rng.normal(size=50)
        return np.array([mean + spread, 2 * spread]), (0 * y, y, 0.3 * spread), np.r_[mean, spread]

    def whiten(p, _, y, noise):
        z, root = (y - p[0]) / p[1], np.sqrt([y.size, 2 * y.size])
        score = np.array([-z.sum(), y.size - z @ z]) / root
        return z @ z + 2 * y.size * np.log(p[1]), score, np.diag(root / p[1])

    def solve(start, _, y, noise):
        def loss(p):
            return jnp.sum(0.5 * ((y - p[0]) / p[1]) ** 2 + jnp.log(p[1]))

        return nl.minimize(loss, start, bounds=(jnp.array([-jnp.inf, 0.0], start.dtype), None))

    return statistical(draw, solve, whiten, squared=True)


def dimer():
    """2A ⇌ A₂, from a start with no dimer."""

    def draw(rng):
        total = decades(rng, -12, 2)
        return np.array([total, 0]), (total * np.array([decades(rng, -2, 2), 1]),)

    def solve(start, d):
        return nl.root(
            lambda c: jnp.stack([c[0] ** 2 - d[0] * c[1], c[0] + 2 * c[1] - d[1]]), start
        )

    def answer(d):
        single = 2 * d[1] / (1 + np.sqrt(1 + 8 * d[1] / d[0]))
        return np.array([single, single**2 / d[0]])

    return explicit(draw, solve, answer)


def buffer():
    """H⁺, OH⁻, A⁻ and HA of a weak acid with some base, in mol/L."""

    def draw(rng):
        total = decades(rng, -4, -1)
        data = np.array([decades(rng, -10, -4), total, total * rng.uniform(0.1, 0.8)])
        return np.array([1e-7, 1e-7, 0, total]), (data,)

    def solve(start, d):
        def equations(c):
            H, OH, A, HA = c
            return jnp.stack([H * OH - 1e-14, H * A - d[0] * HA, A + HA - d[1], H + d[2] - OH - A])

        return nl.root(equations, start, bounds=(0.0, None))

    def answer(d):
        charge = lambda H: H + d[2] - 1e-14 / H - d[1] * d[0] / (d[0] + H)
        H = 10 ** brentq(lambda power: charge(10**power), -15, 0, xtol=1e-14)
        return np.array([H, 1e-14 / H, d[1] * d[0] / (d[0] + H), d[1] * H / (d[0] + H)])

    return explicit(draw, solve, answer)


def shares():
    """The cheapest split of a demand, of which one share is capped."""

    def draw(rng):
        cost, demand = decades(rng, -10, 10) * rng.uniform(1, 3, 4), decades(rng, -6, 7)
        return np.zeros(4), (cost, np.array([demand, 0.05 * demand]))

    def solve(_, cost, d):
        caps, ones = jnp.full(4, jnp.inf, d.dtype).at[0].set(d[1]), jnp.ones((1, 4), d.dtype)
        return nl.solve_qp(jnp.diag(cost), 0 * cost, A=ones, b=d[:1], lb=0, ub=caps)

    def answer(cost, d):
        return np.r_[d[1], (d[0] - d[1]) / cost[1:] / np.sum(1 / cost[1:])]

    return explicit(draw, solve, answer)


def priorities():
    """Tracking with weights up to 10⁸ apart, under one limit that binds."""

    def draw(rng):
        weights = decades(rng, -4, 4) * rng.permutation([1, 2, decades(rng, 0, 8)])
        return np.zeros(3), (weights, rng.uniform(0.5, 1, 3), rng.uniform(0.7, 1.5, 3))

    def solve(_, weights, wish, row):
        side = jnp.full(1, 0.3, row.dtype)
        return nl.solve_qp(jnp.diag(weights), -weights * wish, row[None], side, lb=-9, ub=9)

    def answer(weights, wish, row):
        return wish - row / weights * (row @ wish - 0.3) / (row @ (row / weights))

    return explicit(draw, solve, answer, size=np.ones_like)


def can():
    """The radius and height of the cheapest can of a given volume, from droplets to tanks."""

    def draw(rng):
        length = decades(rng, -6, 2)
        return length * rng.uniform(0.5, 2, 2), (np.array([6 * length**3, decades(rng, -6, 6)]),)

    def solve(start, d):
        cost = lambda x: d[1] * 2 * np.pi * x[0] * (x[0] + x[1])
        volume = lambda x: np.pi * x[0] ** 2 * x[1] - d[0]
        return nl.minimize(cost, start, ineq=volume, bounds=(0.0, None))

    return explicit(draw, solve, lambda d: np.cbrt(d[0] / (2 * np.pi)) * np.array([1, 2]))


FAMILIES = {
    "trend": fit(line, draw_trend),
    "trend by minimize": fit(line, draw_trend, "minimize"),
    "parabola": fit(lambda t, p, xp: p[0] + t * (p[1] + t * p[2]), draw_parabola),
    "saturation": fit(lambda t, p, xp: p[0] * t / (p[1] + t), draw_saturation, bounds=(0.0, None)),
    "arrhenius": fit(lambda t, p, xp: p[0] * xp.exp(-p[1] / t), draw_arrhenius),
    "resonance": fit(lambda t, p, xp: p[0] / (1 + ((t - p[1]) / p[2]) ** 2), draw_resonance),
    "counts": counts(1),
    "wide counts": counts(29),
    **{make.__name__: make() for make in (location, dimer, buffer, shares, priorities, can)},
}
