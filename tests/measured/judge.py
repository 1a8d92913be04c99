"""Solve a seeded batch of one family, and count right answers, false successes and bad slopes."""

import collections
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np


class Family(NamedTuple):
    """`draw(rng, eps)` gives (start, data, a guess for `answer`); `data` is a tuple of arrays.

    `answer(data, guess)` is exact. `distance(data, best, x, eps)` is at most 1 for a right x,
    `fair` says whether the dtype can resolve it, and `metric(data, best)` weighs a change.
    """

    draw: Callable
    solve: Callable
    answer: Callable
    distance: Callable
    fair: Callable
    metric: Callable
    nudge: Callable


def explicit(draw, solve, answer, size=np.abs):
    """A family with a formula, which is right to 1% of the `size` of each entry."""

    def nudge(data):
        waves = (np.cos(3 * k + np.arange(a.size)).reshape(a.shape) for k, a in enumerate(data))
        return tuple(0.01 * a * wave for a, wave in zip(data, waves, strict=True))

    return Family(
        lambda rng, eps: (*draw(rng), None),
        solve,
        lambda data, guess: answer(*data),
        lambda data, best, x, eps: np.max(np.abs(x - best) / size(best)) / 0.01,
        lambda data, best, eps: True,
        lambda data, best: np.diag(1 / size(best)),
        nudge,
    )


def statistical(draw, solve, whiten, squared=False):
    """An estimate from (t, y, noise), which is right to a standard error, or to ten roundings.

    `whiten(p, *data)` gives the deviance, and the residual and its Jacobian in standard errors.
    A solver that sees only the deviance meets the `squared` condition number.
    """

    def answer(data, p):
        for _ in range(50):
            deviance, r, J = whiten(p, *data)
            norms = np.linalg.norm(J, axis=0)
            step = np.linalg.lstsq(J / norms, r, rcond=None)[0] / norms
            for share in 0.5 ** np.arange(20):
                if whiten(p - share * step, *data)[0] <= deviance + 1e-9 * abs(deviance):
                    p = p - share * step
                    break
            if np.linalg.norm(J @ step) < 1e-7:
                break
        return p

    def metric(data, best):
        return whiten(best, *data)[2]

    def blur(data, best, eps):
        return eps * np.linalg.norm(np.abs(metric(data, best)) @ np.abs(best))

    def distance(data, best, x, eps):
        excess = whiten(x, *data)[0] - whiten(best, *data)[0]
        return excess / (1 + 100 * blur(data, best, eps) ** 2)

    def fair(data, best, eps):
        J = metric(data, best)
        condition = np.linalg.cond(J / np.linalg.norm(J, axis=0)) ** (1 + squared)
        return blur(data, best, eps) < 0.1 and eps * condition < 0.01

    def nudge(data):
        t, y, noise = data
        return 0 * t, noise * np.sin(2.0 + np.arange(y.size) ** 2), 0 * noise

    return Family(draw, solve, answer, distance, fair, metric, nudge)


def score(family, dtype, members, seed=0):
    """The counts "fair", "right", "false" and "misleading"."""
    rng, eps = np.random.default_rng(seed), np.finfo(dtype).eps
    starts, data, guesses = zip(*(family.draw(rng, eps) for _ in range(members)), strict=True)
    data = [tuple(np.asarray(a, dtype).astype(float) for a in member) for member in data]
    nudges = list(map(family.nudge, data))

    def run(start, member, nudge):
        def solved(*member):
            solution = family.solve(start, *member)
            return solution.x, solution.success

        return jax.jvp(solved, member, nudge, has_aux=True)

    stacked = (
        tuple(np.array(a, dtype) for a in zip(*rows, strict=True)) for rows in (data, nudges)
    )
    with jax.enable_x64(dtype == "float64"):
        results = jax.jit(jax.vmap(run))(np.array(starts, dtype), *stacked)
    counts = collections.Counter()
    results = (np.asarray(result, float) for result in results)
    for member, nudge, guess, x, slope, success in zip(
        data, nudges, guesses, *results, strict=True
    ):
        with np.errstate(all="ignore"):
            best = family.answer(member, guess)
            moved = ([a + h * b for a, b in zip(member, nudge, strict=True)] for h in (0.1, -0.1))
            ahead, behind = (family.answer(tuple(other), best) for other in moved)
            fair, near = family.fair(member, best, eps), family.distance(member, best, x, eps) <= 1
            if success and not near:  # It may be another local minimum.
                counts["false"] += (
                    not family.distance(member, family.answer(member, x), x, eps) <= 1
                )
        metric, wanted = family.metric(member, best), (ahead - behind) / 0.2
        agrees = np.linalg.norm(metric @ (slope - wanted)) <= 0.1 * np.linalg.norm(metric @ wanted)
        good = bool(fair and success and near)
        counts.update(fair=int(fair), right=int(good and agrees))
        counts.update(misleading=int(good and np.isfinite(slope).all() and not agrees))
    return counts
