"""Iterates on the contours of the objective."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_nl.api.bounds import read_bounds
from jaxopt_nl.diagnostics.names import entry_name
from jaxopt_nl.diagnostics.plot import canvas
from jaxopt_nl.engine.layout import Layout, is_numeric
from jaxopt_nl.engine.solution import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Window = tuple[tuple[float, float], tuple[float, float]]

_GRID = 201
_LEVELS = 16
_INK = "0.15"


def paths(
    fun: Callable[..., Any],
    solutions: canvas.Solutions,
    args: Any = (),
    *,
    bounds: Any = None,
    eq: Callable[..., Any] | None = None,
    ineq: Callable[..., Any] | None = None,
    entries: tuple[int, int] = (0, 1),
    window: Window | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the iterates on the contours of the objective, with the constraints.

    Darker is lower. Equalities are dashed lines, and what the inequalities and bounds forbid is
    hatched. A path runs from a ring to a star, or to a cross if the solve failed. With more than
    two unknowns the contours are a slice through the lowest solution, and the paths projections.

    Args:
        fun: The function that was solved. For a residual r the contours are those of ½|r|².
        solutions: A `Solution` or a batch, or a dictionary of them by name. One that was found
            without `history=True` shows only its end.
        args: Further arguments of the functions.
        bounds: As in the solve. No function is evaluated outside them.
        eq: As in the solve.
        ineq: As in the solve.
        entries: The two unknowns to show, as indices into the flattened leaves of x.
        window: ((left, right), (bottom, top)). None fits the paths.
        ax: The matplotlib axes to draw on. None makes a new figure.

    Returns:
        The axes.

    Examples:
        >>> def disc(x):
        ...     return 1 - x @ x
        >>> solution = nl.minimize(jnp.sum, jnp.array([0.5, 0.0]), ineq=disc, history=True)
        >>> nl.plot.paths(jnp.sum, solution, ineq=disc).get_xlabel()
        'x[0]'
    """
    named = canvas.by_name(solutions)
    lowest, x = _lowest(list(named.values()))
    layout = Layout.of(x)
    shown = _check_entries(entries, layout.size)
    tracks = {name: _tracks(solution)[..., shown] for name, solution in named.items()}
    box = _box(bounds, x, layout)
    window = _fit_window(list(tracks.values()), box[:, shown]) if window is None else window
    grid = np.stack(np.meshgrid(*(np.linspace(*side, _GRID) for side in window)))
    args = args if type(args) is tuple else (args,)

    def objective(at: Any, *args: Any) -> Any:
        result = fun(at, *args) if lowest.aux is None else fun(at, *args)[0]
        if lowest.residual is None:
            return result
        return jnp.sum(Layout.of(result).flatten(result, layout.dtype) ** 2) / 2

    def on_grid(function: Callable[..., Any] | None) -> np.ndarray:
        """Each number that the function returns, as an image."""
        if function is None:
            return np.zeros((0, _GRID, _GRID))

        def at(pair: jax.Array) -> jax.Array:
            flat = layout.flatten(x, layout.dtype).at[shown].set(pair)
            result = function(layout.unflatten(jnp.clip(flat, *box)), *args)
            return Layout.of(result).flatten(result, layout.dtype)

        pairs = grid.reshape(2, -1).T.astype(layout.dtype)
        return np.asarray(jax.lax.map(at, pairs, batch_size=_GRID)).T.reshape(-1, _GRID, _GRID)

    lower, upper = box[:, shown, None, None]
    walls = np.concatenate([grid - lower, upper - grid])
    outside = np.any(walls < 0, axis=0)
    ax = canvas.axes_or_new(ax, (6.0, 5.0))
    _draw_objective(ax, grid, np.where(outside, np.nan, on_grid(objective)[0]))
    _draw_constraints(ax, grid, np.where(outside, np.nan, on_grid(eq)), on_grid(ineq), walls)
    for index, (name, solution) in enumerate(named.items()):
        _draw_tracks(ax, tracks[name], canvas.members(solution, solution.success), name, index)
    across, up = (entry_name("x", layout, index) for index in shown)
    ax.set(xlim=window[0], ylim=window[1], xlabel=across, ylabel=up)
    canvas.legend(ax)
    return ax


def _lowest(solutions: list[Solution]) -> tuple[Solution, Any]:
    """The solution that holds the lowest member, successes first, and that member's x."""

    def merit(solution: Solution) -> tuple[bool, float, int]:
        failed, value = ~np.ravel(solution.success), np.ravel(solution.fun)
        member = int(np.lexsort((value, failed))[0])
        return failed[member], np.nan_to_num(value[member], nan=np.inf), member

    solution = min(solutions, key=merit)
    at = np.unravel_index(merit(solution)[2], np.shape(solution.status))
    return solution, jax.tree.map(lambda v: np.asarray(v)[at] if is_numeric(v) else v, solution.x)


def _check_entries(entries: Any, n: int) -> np.ndarray:
    if n < 2:
        raise ValueError("paths needs two or more unknowns: draw one with convergence.")
    shown = np.asarray(entries)
    indices = shown.shape == (2,) and shown.dtype.kind == "i" and all((-n <= shown) & (shown < n))
    if not indices or shown[0] % n == shown[1] % n:
        raise ValueError(f"entries must be two different indices below {n}, not {entries!r}.")
    return shown % n


def _tracks(solution: Solution) -> np.ndarray:
    """Flat points by member and step. The last step is the solution; unused ones are NaN."""

    def flat(tree: Any, steps: int) -> np.ndarray:
        pieces = []
        for leaf in filter(is_numeric, jax.tree.leaves(tree)):
            rows = canvas.members(solution, leaf)
            rows = rows.reshape(len(rows), steps, -1)
            pieces += [rows.real, rows.imag] if np.iscomplexobj(rows) else [rows]
        return np.concatenate(pieces, axis=2)

    if solution.history is None:
        return flat(solution.x, 1)
    visited = flat(solution.history.x, solution.history.step.shape[-1])
    return np.concatenate([visited, flat(solution.x, 1)], axis=1)


def _box(bounds: Any, x: Any, layout: Layout) -> np.ndarray:
    """The lower and the upper bounds, as two flat rows."""
    sides = read_bounds(bounds, x) or read_bounds((-np.inf, np.inf), x)
    assert sides is not None
    columns = [
        [np.resize(np.broadcast_to(side, slot.shape), Layout.of(slot).size) for side in pair]
        for *pair, slot in zip(*sides, layout.numeric, strict=True)
    ]
    return np.concatenate(columns, axis=1).astype(layout.dtype)


def _fit_window(tracks: list[np.ndarray], box: np.ndarray) -> Window:
    """A window around the paths and the bounds that are near them."""
    points = np.concatenate([track.reshape(-1, 2) for track in tracks]).astype(float)
    points = points[np.isfinite(points).all(axis=1)]
    if not len(points):
        raise ValueError("No iterate is finite, so there is nothing to fit to: pass window.")
    low, high = points.min(axis=0), points.max(axis=0)
    size = np.maximum(np.abs(low), np.abs(high))
    span = np.where(high - low > 1e-3 * size, high - low, 4 * np.where(size > 1e-6, size, 1.0))
    # Unknowns that move by similar amounts get similar room.
    span = np.where(span > 0.02 * span.max(), np.maximum(span, 0.6 * span.max()), span)
    low, high = (low + high) / 2 - 0.7 * span, (low + high) / 2 + 0.7 * span
    low, high = np.maximum(low, box[0] - 0.07 * span), np.minimum(high, box[1] + 0.07 * span)
    return (low[0], high[0]), (low[1], high[1])


def _draw_objective(ax: "Axes", grid: np.ndarray, values: np.ndarray) -> None:
    """Levels at quantiles, crowded towards the bottom, show a valley on any scale."""
    known = values[np.isfinite(values)]
    levels = np.unique(np.quantile(known, np.linspace(0, 1, _LEVELS) ** 2)) if known.size else known
    if levels.size < 3:
        return
    shades = canvas.pyplot().get_cmap("bone")(np.linspace(0.66, 1.0, levels.size - 1))
    ax.contourf(*grid, values, levels, colors=shades)
    ax.contour(*grid, values, levels[1:-1], colors="0.5", linewidths=0.4, linestyles="solid")


def _draw_constraints(
    ax: "Axes", grid: np.ndarray, eq: np.ndarray, ineq: np.ndarray, walls: np.ndarray
) -> None:
    def crosses_zero(values: np.ndarray) -> bool:
        return bool(np.any(values < 0) and np.any(values > 0))

    for row in filter(crosses_zero, eq):
        ax.contour(*grid, row, [0.0], colors=_INK, linewidths=1.5, linestyles="dashed")
    slack = np.fmin.reduce(np.concatenate([ineq, walls]), axis=0)
    if np.any(slack < 0):
        slack = np.nan_to_num(slack)
        style: dict[str, Any] = {"colors": [(1.0, 1.0, 1.0, 0.55)], "hatches": ["///"]}
        forbidden = ax.contourf(*grid, slack, [slack.min(), 0.0], **style)
        forbidden.set(edgecolor=(0.6, 0.3, 0.3, 0.45), linewidth=0)
    # Each edge is traced from its own row, which keeps the corners between rows sharp.
    rows = np.concatenate([ineq, walls])
    for index, row in enumerate(rows):
        others = np.fmin.reduce(np.delete(rows, index, axis=0), axis=0) >= 0
        for axis in (0, 1):
            padded = np.insert(others, [0, _GRID], False, axis=axis)
            others = np.lib.stride_tricks.sliding_window_view(padded, 3, axis=axis).any(axis=-1)
        if crosses_zero(edge := np.where(others, row, np.nan)):
            ax.contour(*grid, edge, [0.0], colors=_INK, linewidths=1.2)


def _draw_tracks(
    ax: "Axes", tracks: np.ndarray, success: np.ndarray, name: str, index: int
) -> None:
    pen, alone = canvas.pen(index), len(tracks) == 1
    for member, track in enumerate(tracks):
        ax.plot(
            *track[np.isfinite(track).all(axis=1)].T,
            label=name if member == 0 else "",
            marker=".",
            markersize=5 if alone else 2,
            linewidth=1.4 if alone else 0.7,
            alpha=canvas.opacity(len(tracks)),
            **pen,
        )
    colour, ends = pen["color"], tracks[:, -1]
    if tracks.shape[1] > 1:
        east, north = tracks[:, 0].T
        ax.scatter(east, north, s=40 if alone else 12, c="white", edgecolors=colour, zorder=3)
    marks = {"c": colour, "edgecolors": _INK, "linewidths": 0.6, "zorder": 4}
    ax.scatter(ends[~success, 0], ends[~success, 1], s=70, marker="X", **marks)
    ax.scatter(ends[success, 0], ends[success, 1], s=170 if alone else 110, marker="*", **marks)
