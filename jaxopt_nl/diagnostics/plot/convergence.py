"""Errors against work."""

from typing import TYPE_CHECKING, Literal

import numpy as np

from jaxopt_nl.diagnostics.plot import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_QUANTITIES = {"optimality": "first-order error", "fun": "objective", "violation": "violation"}
_WORK = {"steps": "steps", "evals": "evaluations"}


def convergence(
    solutions: canvas.Solutions,
    quantity: Literal["optimality", "fun", "violation"] = "optimality",
    *,
    against: Literal["steps", "evals"] = "steps",
    optimum: float | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the history of one or more solves. A dot ends a success and a cross a failure.

    The scale is logarithmic, with exact zeros a decade below the least other value, unless the
    objective takes negative values. A batch gets one line a member, for up to 200 members.

    Args:
        solutions: A `Solution` found with `history=True`, or a dictionary of them by name.
        quantity: The field of the history to draw.
        against: The measure of work.
        optimum: The least objective f*, to draw |f - f*| for the quantity "fun".
        ax: The matplotlib axes to draw on. None makes a new figure.

    Returns:
        The axes.

    Examples:
        >>> solution = nl.minimize(lambda x: jnp.cosh(x - 1), 4.0, history=True)
        >>> nl.plot.convergence({"default": solution}).get_yscale()
        'log'
    """
    canvas.check_choice("quantity", quantity, _QUANTITIES)
    canvas.check_choice("against", against, _WORK)
    if optimum is not None and quantity != "fun":
        raise ValueError(f"optimum applies to the quantity 'fun', not {quantity!r}.")
    curves = {}
    for name, solution in canvas.by_name(solutions).items():
        if (history := solution.history) is None:
            raise ValueError(f"{name or 'The solution'} has no history: solve with history=True.")
        work = canvas.members(solution, history.step if against == "steps" else history.evals)
        values = canvas.members(solution, getattr(history, quantity)).astype(float)
        if optimum is not None:
            values = np.abs(values - float(optimum))
        curves[name] = work, values, canvas.members(solution, solution.success)

    seen = np.concatenate([values[np.isfinite(values)] for _, values, _ in curves.values()])
    logarithmic = np.any(seen > 0) and not np.any(seen < 0)
    floor = seen[seen > 0].min() / 10 if logarithmic else -np.inf
    ax = canvas.axes_or_new(ax)
    for index, (name, (work, values, success)) in enumerate(curves.items()):
        for member, (x, y) in enumerate(zip(work, np.maximum(values, floor), strict=True)):
            ax.plot(
                x[x >= 0],
                y[x >= 0],
                label=name if member == 0 else "",
                marker="o" if success[member] else "x",
                markevery=[-1],
                markersize=(5 if len(work) == 1 else 3) if success[member] else 7,
                markeredgewidth=1.5,
                linewidth=1.6 if len(work) == 1 else 0.8,
                alpha=canvas.opacity(len(work)),
                **canvas.pen(index),
            )
    ax.set(
        xlabel=_WORK[against],
        ylabel=_QUANTITIES[quantity] if optimum is None else "|objective - optimum|",
        yscale="log" if logarithmic else "linear",
    )
    _scale_work(ax, [work.max() for work, _, _ in curves.values()])
    canvas.tidy(ax)
    canvas.legend(ax)
    return ax


def _scale_work(ax: "Axes", totals: list[int]) -> None:
    """Keep quick solves visible beside slow ones."""
    if max(totals) > 20 * max(min(totals), 5):
        ax.set_xscale("symlog", linthresh=1, linscale=0.3)
        ax.set_xlim(0, 1.3 * max(totals))
    else:
        ax.locator_params(axis="x", integer=True)
