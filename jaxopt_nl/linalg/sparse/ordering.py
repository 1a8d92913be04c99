"""Orders of elimination: one for little fill, and one for few sequential steps."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph
from scipy.sparse.linalg import spilu


def minimum_degree(graph: sp.csr_array) -> np.ndarray:
    """The vertices of a symmetric graph by SuperLU's multiple minimum degree, dense rows last."""
    n, degree = graph.shape[0], np.diff(graph.indptr)
    hub = degree > 10 * n**0.5
    rest = np.flatnonzero(~hub)
    if rest.size > 1:
        # The ordering is offered only with a factorization, so ask for one that keeps nothing.
        matrix = graph[rest][:, rest].astype(float) + sp.eye_array(rest.size) * (2.0 * n)
        options = dict(permc_spec="MMD_AT_PLUS_A", options=dict(SymmetricMode=True))
        factor = spilu(sp.csc_matrix(matrix), 0.5, 1, "basic", diag_pivot_thresh=0, **options)
        rest = rest[np.argsort(factor.perm_c)]
    return np.r_[rest, np.flatnonzero(hub)]


def dissected(graph: sp.csr_array, order: np.ndarray) -> np.ndarray:
    """Nested dissection by level sets (George and Liu). Ties keep their place in `order`.

    Each round cuts every connected piece at its median distance from a far vertex. On a chain of
    stages that is cyclic reduction. Hubs would make everything near, so they go last.
    """
    n, degree = graph.shape[0], np.diff(graph.indptr)
    cut_in = np.where(degree > max(4 * n**0.5, 4 * np.median(degree)), 0, n)
    left = np.flatnonzero(cut_in)
    for depth in range(1, 2 * n.bit_length()):
        if not left.size:
            break
        part = graph[left][:, left]
        piece = csgraph.connected_components(part, directed=False)[1]
        sizes = np.bincount(piece)
        ends, distance = np.cumsum(sizes), np.zeros(left.size)
        for _ in range(2):
            far = np.lexsort((distance, piece))[ends - 1]
            distance = csgraph.dijkstra(part, indices=far, unweighted=True, min_only=True)
        ranked = distance[np.lexsort((distance, piece))]
        longest = ranked[ends - 1]
        middle = np.clip(ranked[ends - 1 - sizes // 2], 1, np.maximum(longest - 1, 1))[piece]
        divisible, beyond = longest[piece] > 1, distance > middle
        cut = divisible & (distance == middle) & (part @ beyond)
        cut_in[left[cut]] = depth
        left = left[divisible & ~cut]
    return order[np.argsort(-cut_in[order], kind="stable")]
