"""From the pieces of f to its `Table`."""

import numpy as np
import scipy.sparse as sp

from regcvx.geometry.edges import Edges
from regcvx.geometry.function import Function
from regcvx.geometry.groups import Groups
from regcvx.geometry.patterns import Patterns, PieceRows
from regcvx.geometry.pieces import Kinks, Maxima, Norms, Slope, Sphere
from regcvx.geometry.table import Given, Table, Unformed, level_unit
from regcvx.geometry.transform import OnTransform, is_unformed
from regcvx.inputs.arrays import Array, Matrix, compact
from regcvx.inputs.matrices import add_columns, stack

Cost = tuple[Matrix, Array, float]  # rows of the linear term, their weights, and one more factor


def table_of(function: Function, sensitivity: Array) -> Table:
    """Return the table of f. `sensitivity` has the column norms of the least-squares matrix."""
    n = len(sensitivity)
    size = n + sum(len(piece.starts) for piece in function.maxima)
    balls = [piece for piece in function.pieces if isinstance(piece, Sphere)]
    blocks, costs = _collect(function, n, size)

    def joined(name: str) -> Array:
        parts = [getattr(block.kinks, name)[block.live] for block in blocks]
        return np.concatenate([np.zeros(0), *parts])

    parts = [block.kinks.matrix[block.live] for block in blocks]
    matrix, offset = stack(parts or [sp.csr_array((0, size))]), joined("offset")
    unit, simple = _normalize(matrix, offset)
    lower = np.append(joined("lower") * unit, np.full(len(balls), -np.inf))
    upper = np.append(joined("upper") * unit, np.zeros(len(balls)))
    norms = [piece for piece in function.pieces if isinstance(piece, Norms)]
    first = len(offset) - sum(len(piece.offset) for piece in norms)
    groups = Groups.of(norms, slice(first, len(offset)), unit)
    scalar = np.ones(len(lower), dtype=bool)
    scalar[groups.rows] = False
    hard = scalar & np.isinf(lower)
    given = _given(function, blocks, costs, offset, np.array([lower, upper]))
    edges, unformed, start = Edges.of(matrix, simple, n, len(balls), function.curved), [], 0
    for block in blocks:
        rows = slice(start, start := start + int(block.live.sum()))
        if is_unformed(piece := function.pieces[block.piece]):
            live = piece.kept.copy()
            live[piece.kept] = block.live
            unformed.append(Unformed(piece.transform, rows, live))
            matrix.data[matrix.indptr[rows.start] : matrix.indptr[rows.stop]] = 0.0
    matrix.eliminate_zeros()
    return Table(
        function=function,
        n=n,
        entries=n - function.auxiliaries,
        size=size,
        rows=len(offset),
        explicit=compact(matrix),
        unformed=tuple(unformed),
        offset=offset / unit + 0.0,
        unit=unit,
        lower=lower,
        upper=upper,
        cost=np.multiply(*given.cost_factors) @ given.costs,
        scalar=scalar,
        hard=hard,
        equality=hard & np.isinf(upper),
        edges=edges,
        groups=groups,
        balls=balls,
        given=given,
        patterns=Patterns(function, blocks, groups),
        sensitivity=sensitivity,
    )


def _collect(function: Function, n: int, size: int) -> tuple[list[PieceRows], list[Cost]]:
    """Return each piece's rows, with those of groups last; and the parts of the linear term."""
    scalar, grouped, column = [], [], n
    costs: list[Cost] = [(sp.csr_array((0, size)), np.zeros(0), 1.0)]
    for index, piece in enumerate(function.pieces):
        if not isinstance(piece, Kinks | Maxima | Norms | Slope):
            continue
        matrix = add_columns(
            _stand_in(piece, n) if is_unformed(piece) else sp.csr_array(piece.matrix), size - n
        )
        live = np.ones(len(piece.offset), dtype=bool)
        if isinstance(given := function.given[index], Slope):
            costs.append((matrix, given.weights, function.weights[index]))
        elif isinstance(piece, Kinks):
            forbidden = np.isinf(np.where(piece.offset > 0, piece.lower, piece.upper))
            matters = (abs(matrix).sum(axis=1) > 0) | (forbidden & (piece.offset != 0))
            kinks = Kinks(matrix, piece.offset, piece.lower, piece.upper)
            scalar.append(PieceRows(index, kinks, matters & (piece.lower < piece.upper)))
        elif isinstance(piece, Maxima):
            unit = level_unit(piece)
            levels = column + np.arange(len(piece.starts))
            own = sp.eye_array(size, format="csr")[levels]
            lift = own[piece.spread(np.arange(len(levels)))]
            scalar.append(
                PieceRows(index, Kinks.at_least(unit * lift - matrix, -piece.offset), live)
            )
            costs.append((own, np.full(len(levels), piece.weight), unit))
            column += len(levels)
        else:
            grouped.append(PieceRows(index, Kinks.equal(matrix, piece.offset), live))
    return scalar + grouped, costs


def _stand_in(piece: OnTransform, n: int) -> Matrix:
    """Return general rows with a transform's largest entries, which give its rows their units."""
    peaks = piece.transform.peaks()[piece.kept]
    parts = np.repeat(peaks, 2), np.tile([0, 1], len(peaks)), 2 * np.arange(len(peaks) + 1)
    return sp.csr_array(parts, (len(peaks), n))


def _normalize(matrix: Matrix, offset: Array) -> tuple[Array, Array]:
    """Divide each row by its unit, in place. Return the units, and which rows are simple."""
    matrix.eliminate_zeros()
    matrix.sort_indices()
    counts = np.diff(matrix.indptr)
    owner, peak = np.repeat(np.arange(len(counts)), counts), np.zeros(len(counts))
    np.maximum.at(peak, owner, np.abs(matrix.data))
    sums = np.bincount(owner, matrix.data, len(counts))
    simple = (counts == 1) | ((counts == 2) & (sums == 0) & (offset == 0))
    # A power of two scales a general row without rounding it.
    unit = np.where(simple, peak, np.exp2(np.round(np.log2(np.where(peak > 0, peak, 1)))))
    lossy = matrix.data / unit[owner] * unit[owner] != matrix.data  # by underflow
    unit[owner[lossy]] = 1.0
    matrix.data /= unit[owner]
    return unit, simple


def _given(
    function: Function, blocks: list[PieceRows], costs: list[Cost], offset: Array, ends: Array
) -> Given:
    """Return the unrounded numbers. `ends` has the table's lower and upper slopes."""
    weights, shares, start = [np.zeros(0)], np.ones(len(offset)), 0
    for block in blocks:
        piece, count = function.given[block.piece], int(block.live.sum())
        weight = getattr(function.pieces[block.piece], "weight", 1.0)
        if isinstance(piece, Kinks) and not piece.hard:
            weight = function.weights[block.piece]
            ends[:, start : start + count] = piece.lower[block.live], piece.upper[block.live]
        if isinstance(piece, Norms) and piece.shares is not None:
            shares[start : start + count] = piece.spread(piece.shares)
        weights.append(np.full(count, weight))
        start += count
    factors = (
        np.concatenate([first for _, first, _ in costs]),
        np.concatenate([np.full(len(first), second) for _, first, second in costs]),
    )
    rows = stack([rows for rows, _, _ in costs])
    return Given(offset, ends[0], ends[1], np.concatenate(weights), shares, rows, factors)
