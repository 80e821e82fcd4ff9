"""This module defines total variation, on a grid and on a graph."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from regcvx.geometry.pieces import Kinks, Piece
from regcvx.inputs.arrays import (
    MOST_AXES,
    Array,
    Grid,
    as_array,
    as_count,
    as_flag,
    as_vector,
    broadcast,
    sparse_doubles,
)
from regcvx.inputs.labels import axes_of, check_order
from regcvx.inputs.matrices import identity, scale_rows
from regcvx.terms.base import Term, channels_of
from regcvx.terms.penalties import norm_pieces


@dataclass(frozen=True, eq=False, repr=False)
class TV(Term):
    """This penalty is total variation on the model's shape, in any number of dimensions.

    Parameters
    ----------
    isotropic : bool
        False: Σ |xᵢ − xⱼ| over all neighbours. True: the sum over entries of the 2-norm of their
        forward differences.
    periodic : bool, or one for each axis
        Whether the last entry along an axis has the first as its next neighbour. Otherwise nothing
        is charged across the border.
    mask : array of bool, optional
        True inside the domain. Only differences between two entries inside it are charged. It has
        the model's shape, with or without the channels' axis.
    channel_axis : int, optional
        No difference is taken along it. If `isotropic`, one norm holds the differences of all of
        a pixel's channels, so that they share their edges.
    spacing : number, or one for each axis, optional
        It divides the differences. Here and in `periodic`, the channels' axis may be left out.

    Examples
    --------
    >>> import regcvx as rc
    >>> rc.RegularizedGaussian([4, 0, 0], 1, regularizer=rc.TV(periodic=True)).solve().x
    array([2., 1., 1.])
    """

    isotropic: bool = False
    _: KW_ONLY
    periodic: Any = False
    mask: Any = None
    channel_axis: int | None = None
    spacing: Any = None

    _shaped = True

    def __post_init__(self) -> None:
        if not isinstance(self.isotropic, bool | np.bool_):
            raise TypeError(
                f"isotropic must be True or False, got {self.isotropic!r}; "
                "a strength multiplies the term, as in 20 * TV()"
            )
        flags = [as_flag("TV's periodic", each) for each in np.ravel(self.periodic)]
        object.__setattr__(self, "periodic", tuple(flags) if len(flags) != 1 else flags[0])
        if self.channel_axis is not None:
            self._store(channel_axis=as_count("TV's channel_axis", self.channel_axis, -MOST_AXES))
        if self.spacing is not None:
            spacing = as_vector("TV's spacing", self.spacing)
            if spacing.min() <= 0:
                raise ValueError(f"TV's spacing must be positive, got {spacing.min():g}")
            object.__setattr__(self, "spacing", spacing)
        if self.mask is not None:
            mask = as_array("TV's mask", self.mask)
            if len(others := mask[(mask != 0) & (mask != 1)]):
                raise ValueError(f"TV's mask must hold True and False, got {others[0]:g}")
            self._store(mask=mask != 0)

    def _by_axis(self, name: str, value: Any, grid: Grid) -> dict[int, Any]:
        """Return a setting's value for each axis along which differences are taken, by axis.

        The user may give one value, one for each such axis, or one for every axis of x, in which
        case the channels' value is ignored.
        """
        axes = [axis for axis in range(len(grid.shape)) if axis != channels_of(self, grid)]
        values = np.ravel(value)
        if len(values) == len(grid.shape):
            values = values[axes]
        if len(values) not in (1, len(axes)):
            raise ValueError(
                f"TV's {name} must be one value or {len(axes)}, one for each axis, "
                f"got {len(values)} for shape {grid.shape}"
            )
        return dict(zip(axes, np.broadcast_to(values, len(axes)).tolist(), strict=True))

    def _inside(self, grid: Grid) -> Array:
        """Return the mask as a flat vector of booleans, repeated over the channels if need be."""
        mask, channels = True if self.mask is None else self.mask, channels_of(self, grid)
        if channels is not None and np.shape(mask) == tuple(np.delete(grid.shape, channels)):
            mask = np.broadcast_to(np.expand_dims(mask, channels), grid.shape)
        return np.asarray(grid.flatten("TV's mask", mask, fill=self.mask is None) != 0)

    def _pairs(self, grid: Grid) -> tuple[Array, Array, Array]:
        """Return the pairs of neighbours whose differences are charged, axis by axis.

        The three vectors hold each entry's flat index, that of its next neighbour, and the spacing
        between the two.
        """
        index, inside = grid.unflatten(np.arange(grid.size)), self._inside(grid)
        spacings = self._by_axis("spacing", 1.0 if self.spacing is None else self.spacing, grid)
        pairs, steps = [np.zeros((2, 0), dtype=int)], [np.zeros(0)]
        for axis, wraps in self._by_axis("periodic", self.periodic, grid).items():
            ends = index, np.roll(index, -1, axis)
            last: Any = [] if wraps and grid.shape[axis] > 1 else -1
            own = np.array([np.delete(each, last, axis).ravel(grid.order) for each in ends])
            pairs.append(own[:, inside[own].all(axis=0)])
            steps.append(np.full(pairs[-1].shape[1], spacings[axis]))
        first, second = np.hstack(pairs)
        return first, second, np.concatenate(steps)

    def _pieces(self, grid: Grid) -> list[Piece]:
        """Return the absolute differences; or if `isotropic`, the 2-norm of each pixel's."""
        (first, second, spacing), eye = self._pairs(grid), identity(grid.size)
        matrix = eye[second] - eye[first]
        matrix = matrix if self.spacing is None else scale_rows(1 / spacing, matrix)
        if not self.isotropic:
            return [Kinks.absolute(matrix)]
        index, channels = grid.unflatten(np.arange(grid.size)), channels_of(self, grid)
        if channels is not None:  # a pixel is known by its first channel
            index = np.broadcast_to(index.take([0], channels), grid.shape)
        owner = index.ravel(grid.order)[first]
        sizes = np.unique(owner, return_counts=True)[1]
        return norm_pieces(matrix[np.argsort(owner, kind="stable")], 0.0 * owner, sizes, 2.0)

    def _notes(self, grid: Grid) -> dict[str, Any]:
        wraps = self._by_axis("periodic", self.periodic, grid)
        return {
            "periodic": [axis for axis in wraps if wraps[axis] and grid.shape[axis] > 1],
            "channel_axis": channels_of(self, grid),
            "masked": self.mask is not None,
        }


@dataclass(frozen=True, eq=False, repr=False)
class GraphTV(Term):
    """This penalty is Σ wᵢⱼ |xⱼ − xᵢ| over the edges (i, j) of a graph, such as a mesh or a map.

    Parameters
    ----------
    edges : array of shape (count, 2), sparse matrix or NetworkX graph
        Pairs of indices into the flattened x. An adjacency matrix is symmetric or has each edge
        once; its entries are weights, and its edges i < j are taken row by row. A graph has the
        indices as its nodes, and may have a "weight" on each edge.
    weights : number or vector, optional
        w ≥ 0 for each edge. They multiply an adjacency matrix's own.

    Attributes
    ----------
    edges, weights : ndarray
        As pairs and a vector, in the order of the face's signs and of `jump_probability`.

    Examples
    --------
    >>> import regcvx as rc
    >>> star = rc.GraphTV([(0, 1), (0, 2)], weights=[1, 5])
    >>> rc.RegularizedGaussian([0, 4, 1], 1, regularizer=star).solve().x
    array([1., 3., 1.])
    """

    edges: Any
    weights: Any = None

    _nodes = 0  # of an adjacency matrix

    def __post_init__(self) -> None:
        if hasattr(self.edges, "nodes") and hasattr(self.edges, "adjacency"):
            object.__setattr__(self, "_nodes", len(self.edges.nodes))
            edges, own = _from_networkx(self.edges)
        elif sp.issparse(self.edges):
            object.__setattr__(self, "_nodes", self.edges.shape[0])
            edges, own = _from_adjacency(self.edges)
        else:
            edges, own = _checked_pairs(self.edges), np.ones(1)
            labels = {"edges": axes_of(self.edges)[:1], "weights": axes_of(self.weights)}
            check_order({f"GraphTV's {name}": axes for name, axes in labels.items()})
        given = 1.0 if self.weights is None else self.weights
        weights = own * broadcast("GraphTV's weights", given, len(edges))
        if np.any(weights < 0):
            raise ValueError(f"GraphTV's weights must not be negative, got {weights.min():g}")
        object.__setattr__(self, "edges", edges)
        object.__setattr__(self, "weights", weights)

    def _pieces(self, grid: Grid) -> list[Piece]:
        if self._nodes not in (0, grid.size):
            raise ValueError(
                f"GraphTV's edges join {self._nodes} nodes, but x has {grid.size} entries"
            )
        if (last := self.edges.max(initial=0)) >= grid.size:
            raise ValueError(
                f"GraphTV's edges have index {last}, but x has {grid.size} entries, counted from 0"
            )
        eye, (first, second) = identity(grid.size), self.edges.T
        return [Kinks.absolute(eye[second] - eye[first], 0.0, self.weights)]

    def _notes(self, grid: Grid) -> dict[str, Any]:
        return {"edges": self.edges.tolist()}


def _checked_pairs(edges: Any) -> Array:
    """Return a list of edges as an integer array of shape (count, 2)."""
    pairs = as_array("GraphTV's edges", sorted(edges) if isinstance(edges, set) else edges)
    pairs = pairs if pairs.size else np.zeros((0, 2))
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError(
            "GraphTV's edges must have shape (count, 2), or be a sparse adjacency matrix such as "
            f"scipy.sparse.csr_array(edges), got a dense array of shape {pairs.shape}"
        )
    if len(wrong := pairs[(pairs < 0) | (pairs % 1 != 0)]):
        raise ValueError(f"GraphTV's edges must hold whole indices from 0, got {wrong[0]:g}")
    return pairs.astype(int)


def _from_networkx(graph: Any) -> tuple[Array, Array]:
    """Return the edges of a NetworkX graph, and their weights, which are 1 by default."""
    if set(graph.nodes) != set(range(len(graph.nodes))):
        raise ValueError(
            "GraphTV's edges, as a NetworkX graph, must have the indices of x as its nodes, got "
            f"nodes such as {list(graph.nodes)[:2]}. Number them first, as in "
            "networkx.convert_node_labels_to_integers(graph, ordering='sorted')"
        )
    listed = list(graph.edges(data="weight", default=1.0))
    weights = as_array("the weights of GraphTV's graph", [edge[2] for edge in listed])
    return _checked_pairs([edge[:2] for edge in listed]), weights


def _from_adjacency(matrix: Any) -> tuple[Array, Array]:
    """Return the edges i < j of a sparse adjacency matrix, row by row, and their weights.

    An edge may be stored on either side of the diagonal, or on both with the same weight. A sparse
    matrix with two columns that isn't square is taken for a list of edges.
    """
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        if matrix.shape[1:] == (2,):
            return _checked_pairs(matrix), np.ones(1)
        raise ValueError(f"GraphTV's edges must be a square matrix, got shape {matrix.shape}")
    matrix = sp.csr_array(sparse_doubles(matrix), dtype=float)
    matrix.sum_duplicates()
    above, below = (sp.triu(each, 1, "csr") for each in (matrix, matrix.T))
    if np.any(as_array("GraphTV's edges", np.append(above.data, below.data)) < 0):
        raise ValueError(
            "GraphTV's edges must have no negative weight; pass an adjacency matrix, "
            "not a Laplacian"
        )
    both = sp.csr_array(above.maximum(below))
    both.eliminate_zeros()
    both.sort_indices()
    if (abs(above - below).multiply((above != 0).multiply(below != 0)) > 1e-12 * both).nnz:
        raise ValueError("GraphTV's edges must have one weight for both directions of an edge")
    found = both.tocoo()
    return np.column_stack([found.row, found.col]).astype(int), found.data
