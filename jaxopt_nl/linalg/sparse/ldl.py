"""The factorization LDL' of a sparse symmetric matrix, with pivots in an order fixed beforehand.

It exists for any order if the matrix is quasi-definite (Vanderbei), and the signs of D give the
inertia. A CPU and an accelerator each get the order, and the form, that suits them.
"""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp
from jax import Array, lax

from jaxopt_nl.linalg.control import vary, varying_axes
from jaxopt_nl.linalg.sparse.ordering import dissected, minimum_degree
from jaxopt_nl.linalg.sparse.panels import Panels
from jaxopt_nl.linalg.sparse.scalar import Scalar, count_updates
from jaxopt_nl.linalg.sparse.supernodes import schedule
from jaxopt_nl.linalg.sparse.symbolic import Fill, eliminate

FACTOR_LIMIT = 2**26
"""The most entries that a sparse factor may have: 512 MiB in float64."""

_MOST_UPDATES = 2**24  # Of the scalar form, which needs an index for each.
_STEP_ON_CPU, _STEP_ON_ACCELERATOR = 2**12, 2**17  # What a step costs, in updated entries.

Factor = tuple[Any, Any]
"""The factor in a CPU's form and in an accelerator's. XLA drops the one that is not used."""


@dataclasses.dataclass(frozen=True, eq=False)
class Analysis:
    """All that is known of a factorization before its values are.

    Attributes:
        rows: The row of each value that will be given, in either triangle but not both.
        columns: Its column.
        first: The indices to eliminate before all others. They must not be adjacent.
        last: The indices to eliminate after all others.
        fill: The fill under minimum degree.
    """

    rows: np.ndarray
    columns: np.ndarray
    first: np.ndarray
    last: np.ndarray
    fill: Fill

    @classmethod
    def of(
        cls, n: int, rows: np.ndarray, columns: np.ndarray, first: np.ndarray, last: np.ndarray
    ) -> "Analysis | None":
        """The analysis, or None if the factor would exceed `FACTOR_LIMIT`."""
        graph = _graph(n, rows, columns)
        pairs = np.sum(np.diff(graph.indptr)[first] ** 2.0)
        if pairs > 64 * FACTOR_LIMIT or min(pairs, (n - first.size) ** 2) > 4 * FACTOR_LIMIT:
            return None
        rest, condensed = _condensed(graph, first, last)
        order = np.r_[first, rest[minimum_degree(condensed)], last]
        fill = eliminate(graph, order, FACTOR_LIMIT)
        return None if fill is None else cls(rows, columns, first, last, fill)

    @functools.cached_property
    def on_cpu(self) -> Scalar | Panels:
        """The form for a CPU."""
        if count_updates(self.fill) <= _MOST_UPDATES:
            return Scalar.of(self.fill, self.rows, self.columns)
        return self._panels(_STEP_ON_CPU)

    @functools.cached_property
    def on_accelerator(self) -> Panels:
        """The form for other platforms."""
        return self._panels(_STEP_ON_ACCELERATOR)

    def _panels(self, overhead: int) -> Panels:
        plan = schedule(self._shallow, self.rows, self.columns, overhead)
        return Panels(self.fill.order.size, plan)

    @functools.cached_property
    def _shallow(self) -> Fill:
        """The fill of an order with few levels: by dissection, if that halves a tall tree."""
        fill, n = self.fill, self.fill.order.size
        if fill.height > 8 * max(fill.counts.max(), 8):
            graph = _graph(n, self.rows, self.columns)
            rest, condensed = _condensed(graph, self.first, self.last)
            order = np.searchsorted(rest, fill.order[self.first.size : n - self.last.size])
            order = np.r_[self.first, rest[dissected(condensed, order)], self.last]
            other = eliminate(graph, order, min(5 * fill.entries, FACTOR_LIMIT))
            fill = other if other and 2 * other.height < fill.height else fill
        return fill


@functools.partial(jax.jit, static_argnums=0)
def factor(analysis: Analysis, values: Array) -> tuple[Factor, Array]:
    """The factor of the matrix with these values, and the pivot of each index."""
    forms = analysis.on_cpu, analysis.on_accelerator

    def using(chosen: int, values: Array) -> tuple[Any, Array]:
        found, pivots = forms[chosen].factor(values)
        both = (found if k == chosen else form.blank(values) for k, form in enumerate(forms))
        return vary((tuple(both), pivots), varying_axes(values))

    cpu, default = (functools.partial(using, k) for k in (0, 1))
    return lax.platform_dependent(lax.stop_gradient(values), cpu=cpu, default=default)


@functools.partial(jax.jit, static_argnums=0)
def solve(analysis: Analysis, factor: Factor, side: Array) -> Array:
    """The solution for one right side."""
    form: Any = analysis.on_cpu
    return lax.platform_dependent(
        cpu=lambda: form.solve(factor[0], side),
        default=lambda: analysis.on_accelerator.solve(factor[1], side),
    )


def _graph(n: int, rows: np.ndarray, columns: np.ndarray) -> sp.csr_array:
    i, j = rows[rows != columns].astype(np.int32), columns[rows != columns].astype(np.int32)
    return sp.csr_array((np.ones(2 * i.size, bool), (np.r_[i, j], np.r_[j, i])), (n, n))


def _condensed(
    graph: sp.csr_array, first: np.ndarray, last: np.ndarray
) -> tuple[np.ndarray, sp.csr_array]:
    """The other indices, and their graph once the first have been eliminated."""
    rest = np.setdiff1d(np.arange(graph.shape[0]), np.r_[first, last])
    links = graph[first][:, rest]
    return rest, sp.csr_array(graph[rest][:, rest] + links.T @ links)
