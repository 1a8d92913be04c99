"""Pictures of many solves: a summary of one batch, and a comparison of several."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from jaxopt_nl.diagnostics.plot import canvas
from jaxopt_nl.engine.solution import Solution
from jaxopt_nl.engine.status import Status

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BINS = 40
_COLOURS = ("C0", "C1", "C3", "C4", "C5", "0.2", "C6", "C8", "C9", "C7", "C2")  # By status.


def summary(solution: Solution, *, axes: "Sequence[Axes] | None" = None) -> "Sequence[Axes]":
    """Draw how a batch went: its statuses, and by status the steps and the final errors.

    The error is the larger of `optimality` and `violation`. Exact zeros count in the lowest bin.
    When a status is rare the counts are on a logarithmic scale, so that one failure shows.

    Args:
        solution: A batch of any shape.
        axes: Three matplotlib axes to draw on. None makes a new figure.

    Returns:
        The three axes.

    Examples:
        >>> roots = jax.vmap(lambda p: nl.root(lambda x: x**3 - p, 1.0))(jnp.arange(1.0, 9.0))
        >>> [ax.get_xlabel() for ax in nl.plot.summary(roots)]
        ['members', 'steps', 'final error']
    """
    status = np.ravel(canvas.checked(solution).status)
    steps = np.ravel(solution.steps)
    error = np.maximum(np.ravel(solution.optimality), np.ravel(solution.violation)).astype(float)
    if axes is None:
        axes = canvas.pyplot().subplots(1, 3, figsize=(11, 3.2), layout="constrained")[1]
    if np.shape(np.asarray(axes, object)) != (3,):
        raise ValueError("axes must be three matplotlib axes, as from plt.subplots(1, 3).")
    codes, counts = np.unique(status, return_counts=True)
    colours = [_COLOURS[code] for code in codes]

    bars = axes[0].barh([Status(code).name for code in codes], counts, 0.6, color=colours)
    axes[0].bar_label(bars, [f"{n:,} ({100 * n / status.size:.3g}%)" for n in counts], padding=4)
    axes[0].set(
        xlabel="members", xlim=(0, 1.6 * counts.max()), ylim=(max(len(codes), 3) - 0.5, -0.5)
    )
    axes[0].locator_params(axis="x", integer=True, nbins=4)

    def histogram(ax: "Axes", values: np.ndarray, edges: np.ndarray, label: str) -> None:
        groups = [values[(status == code) & np.isfinite(values)] for code in codes]
        rare = counts.min() < 0.02 * status.size and any(map(len, groups))
        # The rarest status goes at the foot of each bar, where a logarithmic scale has room.
        order = np.argsort(counts)
        stack, paint = [groups[i] for i in order], [colours[i] for i in order]
        ax.hist(stack, edges.tolist(), stacked=True, color=paint, log=rare, rwidth=0.9)
        ax.set(xlabel=label, ylabel="members")
        if rare:
            ax.set_ylim(bottom=0.5)

    width = (steps.max() - steps.min()) // _BINS + 1
    histogram(axes[1], steps, np.arange(steps.min(), steps.max() + width + 1, width) - 0.5, "steps")
    axes[1].locator_params(axis="x", integer=True, min_n_ticks=1)
    positive = error[np.isfinite(error) & (error > 0)]
    low, high = (positive.min(), positive.max()) if positive.size else (1e-16, 1e-16)
    edges = np.geomspace(low / 2, high * 2, _BINS + 1)
    histogram(axes[2], np.maximum(error, low), edges, "final error")
    axes[2].set_xscale("log")
    for ax in axes:
        canvas.tidy(ax)
    axes[0].grid(False)
    return axes


def profile(
    results: Mapping[str, Any],
    cost: Literal["evals", "steps"] = "evals",
    *,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the performance profile of Dolan and Moré for several solvers on the same problems.

    A solver's curve at τ is the share of problems that it solves at no more than τ times the
    least cost of any solver. Its left end is the share of wins, its right end the share solved.

    Args:
        results: By the name of each solver, a batched `Solution`, or an array of costs (times,
            say) with NaN or infinity for a failure. The problems come in the same order in all.
        cost: The field of a `Solution` to compare. It counts as at least one.
        ax: The matplotlib axes to draw on. None makes a new figure.

    Returns:
        The axes.

    Examples:
        >>> ax = nl.plot.profile({"quick": [1.0, 2.0, np.inf], "safe": [2.0, 2.0, 5.0]})
        >>> [text.get_text() for text in ax.get_legend().get_texts()]
        ['quick (2 of 3)', 'safe (3 of 3)']
    """
    canvas.check_choice("cost", cost, ("evals", "steps"))
    if not isinstance(results, Mapping) or not results:
        raise TypeError("results must be a dictionary from solver names to solutions or costs.")
    rows = [_costs(name, result, cost) for name, result in results.items()]
    sizes = {name: row.size for name, row in zip(results, rows, strict=True)}
    if len(set(sizes.values())) != 1 or not rows[0].size:
        raise ValueError(f"Every solver needs one cost for each problem, but there are {sizes}.")
    least = np.min(rows, axis=0)
    ratios = [np.sort(row[np.isfinite(row)] / least[np.isfinite(row)]) for row in rows]
    right = max(2.0, 1.3 * np.concatenate(ratios).max(initial=1.0))

    ax = canvas.axes_or_new(ax)
    for index, (name, ratio) in enumerate(zip(results, ratios, strict=True)):
        tau = np.unique(np.concatenate([[1.0], ratio, [right]]))
        share = np.searchsorted(ratio, tau, side="right") / least.size
        label = f"{name} ({ratio.size:,} of {least.size:,})"
        ax.step(tau, share, where="post", label=label, linewidth=1.8, **canvas.pen(index))
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}")
    counted = all(isinstance(result, Solution) for result in results.values())
    unit = {"evals": "evaluations", "steps": "steps"}[cost] if counted else "cost"
    ax.set(xlim=(1, right), ylim=(0, 1.02), ylabel="share of problems solved")
    ax.set_xlabel(f"{unit}, as a multiple of the best solver's")
    canvas.tidy(ax)
    canvas.legend(ax, loc="lower right")
    return ax


def _costs(name: str, result: Any, cost: str) -> np.ndarray:
    """The cost of each problem, infinite where it was not solved."""
    if isinstance(result, Solution):
        counts = np.maximum(np.ravel(getattr(canvas.checked(result), cost)), 1)
        return np.where(np.ravel(result.success), counts, np.inf)
    costs = np.ravel(np.asarray(result, float))
    if np.any(costs <= 0):
        raise ValueError(f"The costs of {name} must be positive, with NaN or infinity for failure.")
    return np.where(np.isnan(costs), np.inf, costs)
