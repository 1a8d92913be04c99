"""Fits of counted photons, and their intervals.

rates     Spots of 7 by 7 pixels, in fits for each CPU second, beside iminuit.
coverage  How often the 95% intervals of those spots hold the truth.
peers     Errors and intervals beside those of iminuit and lmfit.
nist      Standard errors beside NIST's certified ones. It needs --data.
"""

import functools
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_nl as nl
from benchmarks import common
from benchmarks.sets import nist as nist_set

GRID = np.indices((7, 7)).astype(float)
LIGHT = [(50, 0.05), (150, 0.5), (1000, 10)]  # Photons in the spot, and background in each pixel.
Row = dict[str, Any]


def spot(at: Any, p: Any, xp: Any = jnp) -> Any:
    """The mean counts for p = (photons, row, column, width, background)."""
    square = (at[0] - p[1]) ** 2 + (at[1] - p[2]) ** 2
    return p[0] / (2 * np.pi * p[3] ** 2) * xp.exp(-square / (2 * p[3] ** 2)) + p[4]


def spots(count: int, photons: float, background: float) -> tuple[np.ndarray, ...]:
    """The images, a start and the truth."""
    truth = np.array([photons, 3.2, 2.9, 1.1, background])
    images = np.random.default_rng(0).poisson(spot(GRID, truth, np), (count, 7, 7))
    return images.astype(float), np.array([0.7 * photons, 3, 3, 1.3, 1]), truth


def fitted(loss: Any, image: Any, start: Any) -> tuple[Any, ...]:
    fit = nl.curve_fit(spot, GRID, image, start, loss=loss, bounds=(0, None))
    return fit.success, fit.x, fit.std_error


def profiled(image: Any, start: Any) -> tuple[Any, ...]:
    options = dict(loss="poisson", bounds=(0, None))
    found = nl.profile_interval(nl.curve_fit, spot, GRID, image, start, **options)
    return found.success, found.lower, found.upper, found.fit.x, found.fit.std_error


def by_minuit(image: np.ndarray, start: np.ndarray, profile: bool = False) -> Any:
    """Migrad and Hesse on Cash's statistic, written in NumPy; and Minos for a `profile`."""
    from iminuit import Minuit

    def cash(p: np.ndarray) -> float:
        mean = spot(GRID, p, np) + 1e-300
        return 2 * np.sum(mean - image * np.log(mean))

    minuit = Minuit(cash, start)
    minuit.limits = (0, None)
    minuit.migrad().hesse()
    return minuit.minos(cl=0.95) if profile and minuit.valid else minuit


def _seconds(run: Callable[[], Any]) -> tuple[float, Any]:
    began = time.process_time()
    result = jax.block_until_ready(run())
    return time.process_time() - began, result


def rates(count: int, dtype: str) -> Iterator[Row]:
    ways = {
        "least squares": functools.partial(fitted, "linear"),
        "poisson": functools.partial(fitted, "poisson"),
        "poisson, 10 ends": profiled,
    }
    batched = {name: jax.jit(jax.vmap(way, (0, None))) for name, way in ways.items()}
    sizes = {name: count // (10 if way is profiled else 1) for name, way in ways.items()}
    for light in LIGHT:
        images, start = (jnp.asarray(array, dtype) for array in spots(count, *light)[:2])
        calls = {k: functools.partial(f, images[: sizes[k]], start) for k, f in batched.items()}
        # The ways take turns, so that a busy machine slows them alike.
        rounds = [{name: _seconds(call) for name, call in calls.items()} for _ in range(9)]
        for name, (_, (success, *_)) in rounds[0].items():
            rate = sizes[name] / min(one[name][0] for one in rounds)
            yield dict(way=name, photons=light[0], rate=rate, solved=float(np.mean(success)))
    for name, size, profile in (("iminuit", 100, False), ("iminuit, 10 ends", 10, True)):
        for light in LIGHT:
            images, start, _ = spots(size, *light)
            runs = [_seconds(functools.partial(by_minuit, one, start, profile)) for one in images]
            rate, solved = size / sum(run[0] for run in runs), np.mean([r[1].valid for r in runs])
            yield dict(way=name, photons=light[0], rate=rate, solved=float(solved))


def coverage(count: int) -> Iterator[Row]:
    batched = jax.jit(jax.vmap(profiled, (0, None)))
    for light in LIGHT:
        images, start, truth = spots(count, *light)
        success, lower, upper, x, error = jax.device_get(batched(images, start))
        held = {"profile": (lower <= truth) & (truth <= upper)}
        held["standard error"] = np.abs(x - truth) <= 1.96 * error
        for name, inside in held.items():
            shares = inside.mean(axis=0).round(3).tolist()
            yield dict(way=name, photons=light[0], covered=shares, solved=float(success.mean()))


def peers() -> Iterator[Row]:
    """The largest difference between ends, as a share of the interval, and between errors."""
    import lmfit

    images, start, _ = spots(20, *LIGHT[1])
    _, lower, upper, *_ = jax.vmap(profiled, (0, None))(images, start)
    minuits = [by_minuit(image, start, True) for image in images]
    ends = [
        [m.values[k] + np.array([e.lower, e.upper]) for k, e in m.merrors.items()] for m in minuits
    ]
    gaps = (np.moveaxis(ends, -1, 0) - np.stack([lower, upper])) / (upper - lower)
    yield dict(peer="iminuit", ends=float(np.abs(gaps).max()))

    t = np.linspace(0, 5, 15)
    y = 3 * np.exp(-t / 1.5) + 0.5 + 0.1 * np.random.default_rng(0).normal(size=15)
    guess = {"floor": 0.0, "height": 2.0, "tau": 1.0}

    def decay(t: Any, p: Any, xp: Any = jnp) -> Any:
        return p["height"] * xp.exp(-t / p["tau"]) + p["floor"]

    found = nl.profile_interval(nl.curve_fit, decay, t, y, guess)
    minimizer = lmfit.Minimizer(lambda p: decay(t, p, np) - y, lmfit.create_params(**guess))
    result = minimizer.minimize()
    theirs = lmfit.conf_interval(minimizer, result, sigmas=[0.95])
    pairs = [(np.array([found.lower[k], found.upper[k]]), theirs[k][::2]) for k in guess]
    gap = max(np.max(np.abs(ours - [v for _, v in its]) / np.ptp(ours)) for ours, its in pairs)
    errors = max(abs(result.params[k].stderr / found.fit.std_error[k] - 1) for k in guess)
    yield dict(peer="lmfit", ends=float(gap), errors=float(errors))


def nist(folder: Path) -> Iterator[Row]:
    for path in sorted(folder.glob("*.dat")):
        residual, (_, start, _, certified) = nist_set._read(path)
        zeros = np.zeros(jax.eval_shape(residual, start).shape)
        fit = nl.curve_fit(lambda _, b, residual=residual: residual(b), None, zeros, start)
        digits = -np.log10(np.max(np.abs(fit.std_error / certified - 1)))
        yield dict(name=path.stem, digits=float(digits))


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("part", choices=["rates", "coverage", "peers", "nist"])
    parser.add_argument("--count", type=int, default=20_000, help="the number of spots")
    parser.add_argument("--dtype", choices=common.DTYPES, default="float32", help="of the spots")
    parser.add_argument("--data", type=Path, help="the folder of NIST's NAME.dat files")
    options = parser.parse_args()
    if options.part == "nist" and options.data is None:
        parser.error("nist needs --data")
    of_spots = options.part in ("rates", "coverage")
    jax.config.update("jax_enable_x64", options.dtype == "float64" or not of_spots)
    common.announce()
    parts = dict(
        rates=lambda: rates(options.count, options.dtype),
        coverage=lambda: coverage(options.count),
        peers=peers,
        nist=lambda: nist(options.data),
    )
    rows = []
    for row in parts[options.part]():
        rows.append(row)
        shown = (f"{k} {v:.6g}" if isinstance(v, float) else f"{k} {v}" for k, v in row.items())
        print(", ".join(shown), flush=True)
    common.save(options.json, rows)


if __name__ == "__main__":
    main()
