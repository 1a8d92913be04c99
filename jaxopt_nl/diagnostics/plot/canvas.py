"""What the pictures share: the lazy import of matplotlib, and reading solutions on the host."""

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxopt_nl.engine.solution import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Solutions = Solution | Mapping[str, Solution]
"""One solution or batch, or several by the names that the legend shows."""

MOST_MEMBERS = 200
"""How many members of a batch get a line."""

_DASHES = ("-", "--", ":", "-.")


def pyplot() -> Any:
    """`matplotlib.pyplot`, imported on first use."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError('nl.plot needs matplotlib: pip install "jaxopt_nl[plot]".') from error
    return plt


def axes_or_new(ax: "Axes | None", size: tuple[float, float] = (6.4, 4.2)) -> "Axes":
    """The given axes, or those of a new figure."""
    return pyplot().subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def tidy(ax: "Axes") -> None:
    """Give a chart a faint grid and an open frame."""
    ax.grid(alpha=0.25, linewidth=0.6)
    ax.set_axisbelow(True)
    ax.spines[["top", "right"]].set_visible(False)


def legend(ax: "Axes", **options: Any) -> None:
    """Add a legend if anything has a label."""
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small", framealpha=0.9, edgecolor="none", **options)


def pen(index: int) -> dict[str, Any]:
    """The colour and dash of a series: the dash changes when the colours run out."""
    return {"color": f"C{index % 10}", "linestyle": _DASHES[index // 10 % len(_DASHES)]}


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    """Refuse a value that is not among the choices."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def by_name(solutions: Solutions) -> dict[str, Solution]:
    """The solutions as a dictionary. A lone one has the empty name, which no legend shows."""
    named = solutions if isinstance(solutions, Mapping) else {"": solutions}
    if not named:
        raise ValueError("There is nothing to plot: the dictionary of solutions is empty.")
    return {str(name): checked(solution) for name, solution in named.items()}


def checked(solution: Any) -> Solution:
    """A solution with at least one member, whose numbers are known."""
    if not isinstance(solution, Solution):
        raise TypeError(
            f"Expected a Solution, not a {type(solution).__name__}; to compare several, pass a "
            "dictionary from names to solutions."
        )
    if isinstance(solution.status, jax.core.Tracer):
        raise TypeError("A traced solution cannot be drawn: return it from jit or vmap first.")
    if np.size(solution.status) == 0:
        raise ValueError("There is nothing to plot: the batch is empty.")
    return solution


def members(solution: Solution, field: Any) -> np.ndarray:
    """A field with one leading axis, over at most `MOST_MEMBERS` evenly spaced members."""
    count, rank = np.size(solution.status), np.ndim(solution.status)
    rows = np.asarray(field).reshape(count, *np.shape(field)[rank:])
    return rows[np.linspace(0, count - 1, min(count, MOST_MEMBERS)).round().astype(int)]


def opacity(count: int) -> float:
    """An opacity at which this many lines can be told apart."""
    return float(np.clip(2.5 / np.sqrt(count), 0.2, 1.0))
