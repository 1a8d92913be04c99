"""A fitted curve with its band and residuals, and the profiles of its parameters."""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_nl.api import checks, intervals, observations, quantiles
from jaxopt_nl.api.fit_solution import Estimator, FitSolution, details_of
from jaxopt_nl.api.names import labels
from jaxopt_nl.api.propagation import propagate
from jaxopt_nl.api.report import flat
from jaxopt_nl.diagnostics.plot import canvas
from jaxopt_nl.engine.layout import is_numeric
from jaxopt_nl.engine.status import Status

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 400
_LEVELS = 12  # On each side of a profile, up to the level that is asked for.
_BEYOND = 3
_COLUMNS = 3


def fit(
    model: Callable[..., Any],
    x: Any,
    y: Any,
    solution: FitSolution,
    args: Any = (),
    *,
    sigma: Any = None,
    level: float = 0.95,
    axes: "Sequence[Axes] | None" = None,
) -> "tuple[Axes, Axes]":
    """Draw the data, the fitted curve and its confidence band, and below them the residuals.

    The band holds the true curve with probability `level` at each x alone. The residuals are the
    data less the model, over σ or, for counts, over the root of the model.

    Args:
        model: As given to `curve_fit`.
        x: Likewise. It must be one vector.
        y: Likewise.
        solution: What `curve_fit` returned.
        args: Further arguments of `model`.
        sigma: The standard deviations of y, or its covariance matrix, for error bars.
        level: The confidence level of the band.
        axes: Two matplotlib axes to draw on. None makes a new figure.

    Returns:
        The axes of the curve and of the residuals.

    Examples:
        >>> line, x, y = lambda x, p: p * x, jnp.arange(4.0), jnp.array([0.1, 0.9, 2.2, 2.9])
        >>> curve, residuals = nl.plot.fit(line, x, y, nl.curve_fit(line, x, y, 1.0))
        >>> [text.get_text() for text in curve.get_legend().get_texts()]
        ['fit', '95% band', 'data']
    """
    checks.probability("level", level)
    single = isinstance(canvas.checked(solution), FitSolution) and np.ndim(solution.status) == 0
    if not single or solution.residual is None:
        raise TypeError(
            "solution must be one result of curve_fit; take a member of a batch with "
            "jax.tree.map(lambda leaf: leaf[i], fits)."
        )
    x, y, sigma = observations.check(x, y, sigma, "omit", lambda _: None)
    if not is_numeric(x) or not x.shape == y.shape == (np.size(solution.residual),):
        raise ValueError("x and y must be the vectors that were fitted; draw images with imshow.")
    if np.iscomplexobj(x) or np.iscomplexobj(y):
        raise TypeError("x and y must be real: draw one part of complex data with matplotlib.")
    args, estimator = args if type(args) is tuple else (args,), details_of(solution).estimator
    x, y, residual = (np.asarray(v, float) for v in (x, y, solution.residual))
    residual = np.where(np.isnan(x + y), np.nan, -residual)
    if estimator == int(Estimator.POISSON):
        residual /= np.sqrt(np.maximum(y - residual, np.finfo(float).tiny))
    grid, curve, error = _band(model, x, solution, args)
    half = error * _multiple(solution, level)

    if axes is None:
        options = dict(sharex=True, height_ratios=(3, 1), figsize=(6.4, 4.8), layout="constrained")
        axes = canvas.pyplot().subplots(2, **options)[1]
    top, bottom = axes
    dots: Any = dict(
        marker="o", linestyle="", color="0.25", markersize=3.5 if x.size < 200 else 1.5
    )
    bars = np.diagonal(sigma) ** 0.5 if np.ndim(sigma) == 2 else sigma
    name = "fit" if solution.success else f"no fit: {Status(int(solution.status)).name}"
    top.plot(grid, curve, color="C0", label=name, zorder=3)
    if np.isfinite(half).any():
        band: Any = dict(color="C0", alpha=0.25, linewidth=0)
        top.fill_between(grid, curve - half, curve + half, label=f"{100 * level:g}% band", **band)
    top.errorbar(
        x,
        y,
        None if bars is None else np.broadcast_to(bars, y.shape),
        elinewidth=0.7,
        label="data",
        **dots,
    )
    bottom.axhline(0, color="C0", linewidth=1)
    bottom.plot(x, residual, **dots)
    scaled = sigma is not None or estimator == int(Estimator.POISSON)
    top.set(ylabel="y")
    bottom.set(xlabel="x", ylabel="residual / σ" if scaled else "residual")
    canvas.legend(top)
    for ax in (top, bottom):
        canvas.tidy(ax)
    return top, bottom


def profile_interval(
    front: Callable[..., Any],
    /,
    *arguments: Any,
    level: float = 0.95,
    parameters: Any = None,
    axes: "Sequence[Axes] | None" = None,
    **keywords: Any,
) -> "list[Axes]":
    """Draw the profile of each parameter, with its interval and the parabola of its standard error.

    The height is twice the rise in the objective, over s² where the noise is estimated. A curve
    stops where the profile meets a bound or levels off.

    Args:
        front: As for `nl.profile_interval`.
        *arguments: Likewise.
        level: Likewise.
        parameters: Likewise.
        axes: Matplotlib axes to draw on, one for each parameter that is not fixed. None makes a new
            figure.
        **keywords: Likewise.

    Returns:
        The axes.

    Examples:
        >>> (ax,) = nl.plot.profile_interval(nl.minimize, lambda p: jnp.cosh(p["a"]), {"a": 1.0})
        >>> ax.get_xlabel()
        'a'
    """
    top = float(quantiles.normal(jnp.asarray(checks.probability("level", level), float)))
    levels = [math.erf(top * k / _LEVELS / 2**0.5) for k in range(1, _LEVELS + _BEYOND + 1)]

    def at(level: Any) -> Any:
        options = dict(level=level, parameters=parameters)
        return intervals.profile_interval(front, *arguments, **options, **keywords)

    found = jax.device_get(jax.vmap(at)(jnp.asarray(levels)))
    rows = [jax.tree.map(lambda leaf, k=k: leaf[k], found) for k in range(len(levels))]
    main = rows[_LEVELS - 1]
    if main.improved or not main.fit.success:
        raise ValueError(f"There is no profile to draw. {main!r}")
    lower, upper = (np.stack([flat(getattr(r, side)) for r in rows]) for side in ("lower", "upper"))
    heights = np.array([_multiple(main.fit, one) ** 2 for one in levels])
    shown = np.flatnonzero(~np.isnan(lower).all(0) & ~details_of(main.fit).fixed)
    axes = _panels(len(shown)) if axes is None else list(np.ravel(axes))  # type: ignore[arg-type]
    if len(axes) != len(shown):
        raise ValueError(f"axes must hold {len(shown)} axes, one for each parameter.")
    names, best, errors = list(labels(main.fit.x)), flat(main.fit.x), flat(main.fit.std_error)
    for ax, j in zip(axes, shown, strict=True):
        _draw_profile(ax, best[j], errors[j], np.stack([lower[:, j], upper[:, j]]), heights, level)
        ax.set(xlabel=names[j], ylabel="Δχ²", ylim=(0, heights[-1]))
        ax.locator_params(axis="x", nbins=5)
        canvas.tidy(ax)
    canvas.legend(axes[0], loc="upper center")
    return axes


def _band(model: Any, x: np.ndarray, solution: FitSolution, args: Any) -> list[np.ndarray]:
    """Sorted inputs, with the curve and its error. They are the samples, and more if it may be.

    A model that is tied to its samples, as a convolution is, fails or changes on a finer grid.
    """

    def along(grid: np.ndarray) -> list[np.ndarray]:
        at = jnp.asarray(grid)
        found = propagate(lambda p: jnp.broadcast_to(model(at, p, *args), at.shape), solution)
        return [grid, *map(np.asarray, found)]

    drawn = along(np.where(np.isnan(x), np.nanmax(x), x))
    try:
        finer = along(np.r_[drawn[0], np.linspace(np.nanmin(x), np.nanmax(x), _POINTS)])
    except (TypeError, ValueError, IndexError):
        finer = drawn
    if np.allclose(finer[1][: x.size], drawn[1], rtol=1e-5, atol=1e-6 * np.ptp(drawn[1])):
        drawn = finer
    return [values[np.argsort(drawn[0])] for values in drawn]


def _multiple(solution: FitSolution, level: float) -> float:
    """How many standard errors a two-sided interval has on each side."""
    share = jnp.asarray(level, float)
    if details_of(solution).estimator != int(Estimator.ESTIMATED_NOISE):
        return float(quantiles.normal(share))
    return float(quantiles.student(share, jnp.asarray(max(int(solution.dof), 1), float)))


def _panels(count: int) -> "list[Axes]":
    columns = 2 if count == 4 else min(count, _COLUMNS)
    rows = -(-count // columns)
    figure = canvas.pyplot().figure(figsize=(3.4 * columns, 2.9 * rows), layout="constrained")
    return [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def _draw_profile(
    ax: "Axes", best: float, error: float, ends: np.ndarray, heights: np.ndarray, level: float
) -> None:
    """`ends` has the lower and the upper end at each height."""
    # An end that stays where it is as the level changes is a bound, and no point of the profile.
    still = ends[:, 1:] == ends[:, :-1]
    on_bound = np.pad(still, ((0, 0), (0, 1))) | np.pad(still, ((0, 0), (1, 0)))
    points = np.where(on_bound | np.isinf(ends), np.nan, ends)
    path = np.r_[points[0, ::-1], best, points[1]], np.r_[heights[::-1], 0, heights]
    ax.plot(*path, color="C0", label="profile")
    if np.isfinite(error):
        limits = np.where(on_bound[:, -1], ends[:, -1], [-np.inf, np.inf])
        reach = np.clip(best + error * heights[-1] ** 0.5 * np.linspace(-1, 1, 61), *limits)
        ax.plot(
            reach, ((reach - best) / error) ** 2, "--", color="0.5", linewidth=1, label="parabola"
        )
    ax.axhline(heights[_LEVELS - 1], color="C1", linewidth=1)
    view, interval = ax.get_xlim(), ends[:, _LEVELS - 1]
    if 0 < error < np.inf:  # Near an asymptote the ends run far out, and would dwarf the rest.
        widths = np.abs(interval - best)
        most = max([3 * error * heights[-1] ** 0.5, *(2 * widths[np.isfinite(widths)])])
        view = ax.set_xlim(*np.clip(view, best - most, best + most))
    span = np.where(np.isinf(interval), view, interval)
    if not np.isnan(span).any():
        ax.axvspan(*span, color="C1", alpha=0.12, linewidth=0, label=f"{100 * level:g}% interval")
        ax.set_xlim(min(view[0], span[0]), max(view[1], span[1]))
