"""An order of elimination that keeps a sparse factor small, and the factor's pattern in it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import spilu

from regcvx.inputs.arrays import Array, Matrix
from regcvx.inputs.jit import jit
from regcvx.linalg import supernodes
from regcvx.linalg.supernodes import Supernodes

# Costs are in the time of one floating-point operation of a dense matrix product.
_PER_ENTRY = 250  # of a factor: what clearing, gathering and scattering it take
_METIS_PER_EDGE, _METIS_PER_NODE = 4e3, 1e5
_CROWDED = 10  # times √n: a node with more neighbours goes last, as in minimum-degree codes


@dataclass(frozen=True, eq=False)
class Analysis:
    """An `order` in which to eliminate the unknowns, and the supernodes of the factor in it.

    `lower` is the lower triangle in that order, by columns. Its values say where each came from.
    """

    order: Array
    nodes: Supernodes
    lower: Matrix

    @classmethod
    def in_order(cls, matrix: Matrix, order: Array) -> "Analysis":
        """Return the analysis for this order, rearranged so that supernodes are contiguous."""
        pattern, order = _arrays(matrix), order.astype(np.int64)
        order = order[supernodes.postorder(*pattern, order, np.argsort(order))]
        ends, index, source = _lower_triangle(*pattern, order, np.argsort(order))
        lower = sp.csc_array((source, index, ends), matrix.shape)
        columns, starts, rows = supernodes.partition(ends, index)
        offsets = np.append(0, np.cumsum(np.diff(columns) * np.diff(starts)))
        return cls(order, Supernodes(columns, starts, rows, offsets), lower)

    @property
    def entries(self) -> int:
        return int(self.nodes.offsets[-1])

    @cached_property
    def cost(self) -> float:
        """Return the cost of one factorization, in operations of a dense product."""
        heights = np.diff(self.nodes.starts).astype(float)
        return float(np.diff(self.nodes.offsets) @ (1.5 * heights + _PER_ENTRY))

    @cached_property
    def places(self) -> Array:
        """Return the places of `lower`'s entries among the factor's values."""
        return supernodes.places(self.nodes, *_arrays(self.lower))  # type: ignore[no-any-return]


def _arrays(matrix: Matrix) -> tuple[Array, Array]:
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64)


@jit()
def _lower_triangle(ends: Array, index: Array, order: Array, place: Array) -> Any:
    """Return a symmetric pattern's lower triangle in this order, and each entry's source."""
    own_ends = np.zeros(len(ends), np.int64)
    for row in range(len(order)):
        for p in range(ends[order[row]], ends[order[row] + 1]):
            if place[index[p]] <= row:
                own_ends[place[index[p]] + 1] += 1
    for column in range(len(order)):
        own_ends[column + 1] += own_ends[column]
    filled = own_ends.copy()
    rows, source = np.full(own_ends[-1], 0), np.full(own_ends[-1], 0)
    for row in range(len(order)):
        for p in range(ends[order[row]], ends[order[row] + 1]):
            column = place[index[p]]
            if column <= row:
                rows[filled[column]] = row
                source[filled[column]] = p + 1
                filled[column] += 1
    return own_ends, rows, source


def dense_cost(size: int) -> float:
    """Return the cost of LAPACK's Cholesky factorization."""
    return size**2 * (size / 3 + _PER_ENTRY / 2)


def analyse(matrix: Matrix, uses: int = 1, stages: Array | None = None) -> Analysis:
    """Return the best order that is worth finding for so many factorizations of a CSR pattern.

    Unknowns of stage 1 are tried both last and anywhere, and those of stage 2 always go last.
    """
    size = matrix.shape[0]
    stages = np.zeros(size, dtype=int) if stages is None else stages
    crowded = np.diff(matrix.indptr) > _CROWDED * size**0.5
    dissection = _METIS_PER_EDGE * matrix.nnz + _METIS_PER_NODE * size
    best = None
    for order in _orders(matrix, np.maximum(stages, crowded), np.maximum(stages, 2 * crowded)):
        found = Analysis.in_order(matrix, order)
        best = found if best is None or found.cost < best.cost else best
        if uses * best.cost < 2 * dissection:
            break
    assert best is not None
    return best


def _orders(graph: Matrix, early: Array, late: Array) -> Iterator[Array]:
    """Yield a band order, which is cheap to find, and then nested dissections."""
    tried = [(_band, early > 0), (_dissection, early > 0)]
    for method, last in tried + [(_dissection, late > 1)] * bool(np.any(late == 1)):
        first, rest = np.flatnonzero(~last), np.flatnonzero(last)
        own = graph[first][:, first] if len(rest) else graph
        ordered = first[method(own)] if own.nnz > len(first) else first
        yield np.append(ordered, rest[np.argsort(early[rest], kind="stable")])


def _band(graph: Matrix) -> Array:
    """Return the order as given, unless Cuthill and McKee's has a smaller envelope."""
    orders = [np.arange(graph.shape[0]), reverse_cuthill_mckee(graph, symmetric_mode=True)]

    def envelope(order: Array) -> float:
        place = np.argsort(order)
        reach = place - np.minimum.reduceat(place[graph.indices], graph.indptr[:-1])
        return float(np.sum(reach.astype(float) ** 2))

    return min(orders, key=envelope)


def _dissection(graph: Matrix) -> Array:
    """Return METIS's nested dissection; or, where it isn't installed, a minimum-degree order."""
    try:
        import pymetis
    except ImportError:  # it has no wheel for Windows
        return _minimum_degree(graph)
    owner = np.repeat(np.arange(graph.shape[0]), np.diff(graph.indptr))
    edges = graph.indices != owner
    ends = np.append(0, np.cumsum(np.bincount(owner[edges], minlength=graph.shape[0])))
    adjacency = pymetis.CSRAdjacency(ends, graph.indices[edges].astype(np.int64))
    return np.asarray(pymetis.nested_dissection(adjacency)[0], dtype=np.int64)


def _minimum_degree(graph: Matrix) -> Array:
    """Return SuperLU's order, from an incomplete factorization that keeps almost nothing."""
    pattern = sp.csc_array((np.ones(graph.nnz), graph.indices, graph.indptr), graph.shape)
    dominant = sp.csc_array(pattern + graph.shape[0] * sp.eye_array(graph.shape[0]))
    dominant.indices, dominant.indptr = (
        each.astype(np.int32) for each in (dominant.indices, dominant.indptr)
    )
    settings = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
    factor = spilu(dominant, drop_tol=1.0, fill_factor=1, permc_spec="MMD_AT_PLUS_A", **settings)
    return np.argsort(factor.perm_c)
