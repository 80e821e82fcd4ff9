"""An order of elimination that keeps a sparse factor small, and the factor's pattern in it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from regcvx.inputs.arrays import Array, Matrix
from regcvx.linalg import supernodes
from regcvx.linalg.supernodes import Supernodes

# Costs are in the time of one floating-point operation of a dense matrix product.
_PER_ENTRY = 250  # of a factor: what clearing, gathering and scattering it take
_METIS_PER_EDGE, _METIS_PER_NODE = 4e3, 1e5
_CROWDED = 10  # times √n: a node with more neighbours goes last, as in minimum-degree codes


@dataclass(frozen=True, eq=False)
class Analysis:
    """`order` lists the unknowns as they are eliminated."""

    order: Array
    nodes: Supernodes
    lower: (
        Matrix  # the lower triangle in that order, by columns; its values say where each came from
    )

    @classmethod
    def in_order(cls, numbered: Matrix, order: Array) -> "Analysis":
        permuted = numbered[order][:, order]
        order = order[supernodes.postorder(*_arrays(permuted))]
        place = np.argsort(order)
        entries = numbered.tocoo()
        row, column = place[entries.row], place[entries.col]
        below = row >= column
        lower = sp.csc_array((entries.data[below], (row[below], column[below])), numbered.shape)
        columns, starts, rows = supernodes.partition(*_arrays(lower))
        offsets = np.append(0, np.cumsum(np.diff(columns) * np.diff(starts)))
        return cls(order, Supernodes(columns, starts, rows, offsets), lower)

    @property
    def entries(self) -> int:
        return int(self.nodes.offsets[-1])

    @cached_property
    def cost(self) -> float:
        heights = np.diff(self.nodes.starts).astype(float)
        return float(np.diff(self.nodes.offsets) @ (1.5 * heights + _PER_ENTRY))

    @cached_property
    def places(self) -> Array:
        """Of `lower`'s entries among the factor's values."""
        return supernodes.places(self.nodes, *_arrays(self.lower))  # type: ignore[no-any-return]


def _arrays(matrix: Matrix) -> tuple[Array, Array]:
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64)


def dense_cost(size: int) -> float:
    """Of LAPACK's Cholesky factorization."""
    return size**2 * (size / 3 + _PER_ENTRY / 2)


def analyse(matrix: Matrix, uses: int = 1, stages: Array | None = None) -> Analysis:
    """The best order that is worth finding for so many factorizations of a symmetric CSR pattern.

    Unknowns of stage 1 are tried both last and anywhere, and those of stage 2 always go last.
    """
    numbered = sp.csr_array(
        (np.arange(1, matrix.nnz + 1), matrix.indices, matrix.indptr), matrix.shape
    )
    size = matrix.shape[0]
    stages = np.zeros(size, dtype=int) if stages is None else stages
    crowded = np.diff(matrix.indptr) > _CROWDED * size**0.5
    dissection = _METIS_PER_EDGE * matrix.nnz + _METIS_PER_NODE * size
    best = None
    for order in _orders(numbered, np.maximum(stages, crowded), np.maximum(stages, 2 * crowded)):
        found = Analysis.in_order(numbered, order)
        best = found if best is None or found.cost < best.cost else best
        if uses * best.cost < 2 * dissection:
            break
    assert best is not None
    return best


def _orders(graph: Matrix, early: Array, late: Array) -> Iterator[Array]:
    """A band, which is cheap to find; and then nested dissections."""
    tried = [(_band, early > 0), (_dissection, early > 0)]
    for method, last in tried + [(_dissection, late > 1)] * bool(np.any(late == 1)):
        first, rest = np.flatnonzero(~last), np.flatnonzero(last)
        own = graph[first][:, first] if len(rest) else graph
        ordered = first[method(own)] if own.nnz > len(first) else first
        yield np.append(ordered, rest[np.argsort(early[rest], kind="stable")])


def _band(graph: Matrix) -> Array:
    """The order given, unless Cuthill and McKee's has a smaller envelope."""
    orders = [np.arange(graph.shape[0]), reverse_cuthill_mckee(graph, symmetric_mode=True)]

    def envelope(order: Array) -> float:
        place = np.argsort(order)
        reach = place - np.minimum.reduceat(place[graph.indices], graph.indptr[:-1])
        return float(np.sum(reach.astype(float) ** 2))

    return min(orders, key=envelope)


def _dissection(graph: Matrix) -> Array:
    import pymetis

    owner = np.repeat(np.arange(graph.shape[0]), np.diff(graph.indptr))
    edges = graph.indices != owner
    ends = np.append(0, np.cumsum(np.bincount(owner[edges], minlength=graph.shape[0])))
    adjacency = pymetis.CSRAdjacency(ends, graph.indices[edges].astype(np.int64))
    return np.asarray(pymetis.nested_dissection(adjacency)[0], dtype=np.int64)
