"""All the kinks of f as one table of rows, from which faces are read.

The rows act on z = (x, s), where s has an entry for each maximum in f: the maximum becomes a cost
on s and constraints s ≥ each affine function, so that its faces are those of the epigraph.

A *sign vector* has an entry for each row and then one for each ball. 0 marks an active one. The
rows of a curved group are 0 together or 1 together.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from regcvx.geometry.edges import Edges
from regcvx.geometry.face import BOUND, FLAT, ZERO
from regcvx.geometry.function import Function
from regcvx.geometry.groups import Groups
from regcvx.geometry.patterns import Patterns, Rows
from regcvx.geometry.pieces import Kinks, Maxima, Norms, Slope, Sphere
from regcvx.inputs.arrays import Array, Matrix, compact
from regcvx.inputs.matrices import add_columns, apply, stack

ROUNDING = 1e-13  # a general row vanishes if it is this small beside its own summands
_INHERITED = 0.01  # so that an entry may carry a few roundings of the largest one


@dataclass(frozen=True, eq=False)
class Given:
    """The table's numbers before any rounding, for the proof.

    A row's offset is `offset` / unit, and its slopes are `lower` and `upper` × `weights` × unit.
    The linear term sums the rows of `costs`, each times its entry in both `cost_factors`.
    """

    offset: Array
    lower: Array
    upper: Array
    weights: Array
    costs: Matrix
    cost_factors: tuple[Array, Array]


class Table:
    """The table. Rows are scaled so that their largest entry is about 1.

    Attributes
    ----------
    matrix, offset
        t = matrix @ z − offset. Scalar rows come first, and the rest form `groups`.
    lower, upper
        The slopes on either side of t = 0, for each entry of a sign vector.
    scalar, hard, equality
        Which of those entries are in no group; are constraints; are equations.
    cost
        The linear term in z; it is `tilted` if a `Slope` adds to that.
    entries
        How many of the n are the user's, and not auxiliary. A ball holds those.
    """

    def __init__(self, function: Function, sensitivity: Array) -> None:
        self.function = function
        self._sensitivity = sensitivity  # the column norms of the least-squares matrix
        self.n = len(sensitivity)
        self.entries = self.n - function.auxiliaries
        pieces = function.pieces
        self.balls = [piece for piece in pieces if isinstance(piece, Sphere)]
        self.size = self.n + sum(len(piece.starts) for piece in self.function.maxima)
        self._costs: list[tuple[Matrix, Array, float]] = []
        self.tilted = False
        self._level_units: list[float] = []
        self._blocks = self._collect()
        self._tabulate()
        self.patterns = Patterns(function, self._blocks)

    def _collect(self) -> list[Rows]:
        scalar, grouped, column = [], [], self.n
        for index, piece in enumerate(self.function.pieces):
            if not isinstance(piece, Kinks | Maxima | Norms | Slope):
                continue
            matrix = add_columns(sp.csr_array(piece.matrix), self.size - self.n)
            live = np.ones(len(piece.offset), dtype=bool)
            if isinstance(given := self.function.given[index], Slope):
                self._costs.append((matrix, given.weights, self.function.weights[index]))
                self.tilted |= bool(matrix.count_nonzero())
            elif isinstance(piece, Kinks):
                forbidden = np.isinf(np.where(piece.offset > 0, piece.lower, piece.upper))
                matters = (abs(matrix).sum(axis=1) > 0) | (forbidden & (piece.offset != 0))
                kinks = Kinks(matrix, piece.offset, piece.lower, piece.upper)
                scalar.append(Rows(index, kinks, matters & (piece.lower < piece.upper)))
            elif isinstance(piece, Maxima):
                unit = float(abs(matrix).max()) or 1.0
                levels = column + np.arange(len(piece.starts))
                own = sp.eye_array(self.size, format="csr")[levels]
                lift = own[piece.spread(np.arange(len(levels)))]
                scalar.append(
                    Rows(index, Kinks.at_least(unit * lift - matrix, -piece.offset), live)
                )
                self._costs.append((own, np.full(len(levels), piece.weight), unit))
                self._level_units.append(unit)
                column += len(levels)
            else:
                grouped.append(Rows(index, Kinks.equal(matrix, piece.offset), live))
        return scalar + grouped

    def _tabulate(self) -> None:
        def joined(name: str) -> Array:
            parts = [getattr(block.kinks, name)[block.live] for block in self._blocks]
            return np.concatenate([np.zeros(0), *parts])

        empty = sp.csr_array((0, self.size))
        matrix = stack([empty, *(block.kinks.matrix[block.live] for block in self._blocks)])
        matrix.eliminate_zeros()
        matrix.sort_indices()
        offset, self.rows = joined("offset"), matrix.shape[0]
        counts = np.diff(matrix.indptr)
        owner = np.repeat(np.arange(self.rows), counts)
        peak = np.zeros(self.rows)
        np.maximum.at(peak, owner, np.abs(matrix.data))
        simple = (counts == 1) | ((counts == 2) & (matrix.sum(axis=1) == 0) & (offset == 0))
        # A power of two scales a general row without rounding it.
        self.unit = np.where(simple, peak, np.exp2(np.round(np.log2(np.where(peak > 0, peak, 1)))))
        lossy = matrix.data / self.unit[owner] * self.unit[owner] != matrix.data  # by underflow
        self.unit[owner[lossy]] = 1.0
        matrix.data /= self.unit[owner]
        self.offset = offset / self.unit + 0.0
        self.lower = np.append(joined("lower") * self.unit, np.full(len(self.balls), -np.inf))
        self.upper = np.append(joined("upper") * self.unit, np.zeros(len(self.balls)))
        curved = self.function.curved
        self.edges = Edges.of(matrix, simple, self.n, len(self.balls), curved)
        norms = [piece for piece in self.function.pieces if isinstance(piece, Norms)]
        first = self.rows - sum(len(piece.offset) for piece in norms)
        self.groups = Groups.of(norms, slice(first, self.rows), self.unit)
        self.matrix: Matrix = compact(matrix)
        self.absolute: Matrix = abs(self.matrix)
        self.scalar = np.ones(len(self.lower), dtype=bool)
        self.scalar[self.groups.rows] = False
        self.hard = self.scalar & np.isinf(self.lower)
        self.equality = self.hard & np.isinf(self.upper)
        self.given = self._given(offset)
        self.cost = np.multiply(*self.given.cost_factors) @ self.given.costs

    def _given(self, offset: Array) -> Given:
        lower, upper, weights = self.lower.copy(), self.upper.copy(), [np.zeros(0)]
        start = 0
        for block in self._blocks:
            piece, count = self.function.given[block.piece], int(block.live.sum())
            weight = getattr(self.function.pieces[block.piece], "weight", 1.0)
            if isinstance(piece, Kinks) and not piece.hard:
                own, weight = slice(start, start + count), self.function.weights[block.piece]
                lower[own], upper[own] = piece.lower[block.live], piece.upper[block.live]
            weights.append(np.full(count, weight))
            start += count
        costs = [(sp.csr_array((0, self.size)), np.zeros(0), 1.0), *self._costs]
        factors = (
            np.concatenate([first for _, first, _ in costs]),
            np.concatenate([np.full(len(first), second) for _, first, second in costs]),
        )
        rows = stack([rows for rows, _, _ in costs])
        return Given(offset, lower, upper, np.concatenate(weights), rows, factors)

    @cached_property
    def simple(self) -> Array:
        """`edges.simple`, for each entry of a sign vector."""
        return np.append(self.edges.simple, np.zeros(len(self.balls), dtype=bool))

    def lift(self, x: Array) -> Array:
        """z for a vector x, or for each row of a batch."""
        levels = [
            np.maximum.reduceat(apply(piece.matrix, x) - piece.offset, piece.starts, axis=-1) / unit
            for piece, unit in zip(self.function.maxima, self._level_units, strict=True)
        ]
        return np.concatenate([x, *levels], axis=-1)

    def values(self, z: Array) -> Array:
        """t for each row, and for each ball the distance inside its boundary."""
        t = apply(self.matrix, z) - self.offset
        gaps = [
            ball.radius
            - np.linalg.norm(z[..., : self.entries] - ball.offset, axis=-1, keepdims=True)
            for ball in self.balls
        ]
        return np.concatenate([t, *gaps], axis=-1) if gaps else t

    def jacobian(self, z: Array) -> Matrix:
        """The derivative of `values` at one point."""
        if not self.balls:
            return self.matrix
        normals = np.zeros((len(self.balls), self.size))
        for normal, ball in zip(normals, self.balls, strict=True):
            normal[: self.entries] = ball.offset - z[: self.entries]
            normal /= np.linalg.norm(normal) or 1.0
        return stack([self.matrix, normals])

    def rounding(self, z: Array) -> Array:
        """How far from 0 rounding alone can leave each of the `values`."""
        x = np.abs(z[..., : self.n])
        # An entry can inherit rounding from the largest, unless it is small by its unit alone.
        seen = (x * self._sensitivity).max(axis=-1, keepdims=True)
        largest = x.max(axis=-1, keepdims=True)
        blind = self._sensitivity == 0
        inherited = np.where(blind, largest, seen / np.where(blind, 1.0, self._sensitivity))
        x = x + _INHERITED * np.minimum(largest, inherited)
        levels = [
            np.maximum.reduceat(apply(abs(piece.matrix), x), piece.starts, axis=-1) / unit
            for piece, unit in zip(self.function.maxima, self._level_units, strict=True)
        ]
        lifted = np.concatenate([x, *levels], axis=-1)
        lifted[..., self.n :] += np.abs(z[..., self.n :])
        size = apply(self.absolute, lifted) + np.abs(self.offset)
        reach = [ball.radius + np.linalg.norm(ball.offset) for ball in self.balls]
        reach_each = np.broadcast_to(reach, (*size.shape[:-1], len(reach)))
        return ROUNDING * np.concatenate([size, reach_each], axis=-1)

    def read(self, z: Array, threshold: float = 0.0) -> Array:
        """The sign vector of z. Simple rows are read exactly, and others to within rounding."""
        t = self.values(z)
        margin = np.asarray(threshold)
        if not self.edges.only:
            margin = np.maximum(margin, self.rounding(z) * ~self.edges.exact)
        return self.groups.join((np.sign(t) * (np.abs(t) > margin)).astype(np.int8))

    def forbidden(self, signs: Array) -> Array:
        """Which of the signs break a constraint."""
        return (self.hard & (signs < 0)) | (self.equality & (signs > 0))

    def slopes(self, z: Array, signs: Array) -> Array:
        """The derivative of f by each of the `values` that is off its kink; 0 for the others."""
        slopes = np.where(
            self.hard | (signs == 0), 0.0, np.where(signs > 0, self.upper, self.lower)
        )
        if self.groups:
            unit = self.groups.directions(self.values(z))[1]
            gradient = np.sign(unit) * np.abs(unit) ** self.groups.spread(self.groups.p - 1)
            scale = self.groups.spread(self.groups.weights) * self.unit[self.groups.rows]
            slopes[..., self.groups.rows] = gradient * scale * (signs[..., self.groups.rows] != 0)
        return slopes

    def from_pieces(self, values: dict[int, Array]) -> Array:
        """Values in the order of a sign vector, from each piece's values for its own rows."""
        parts = [values[block.piece][block.live] for block in self._blocks]
        pieces = enumerate(self.function.pieces)
        parts += [values[index] for index, piece in pieces if isinstance(piece, Sphere)]
        return np.concatenate([np.zeros(0), *parts])

    def signs_of(self, pattern: Array) -> Array:
        return self.groups.join(self.patterns.signs_of(pattern))

    def links(self) -> Array:
        """What a 0 in a pattern says of x: rows (place in the pattern, entry, other entry, kind).

        The kinds are `ZERO`, `BOUND` and `FLAT`; only the last has another entry.
        """
        place = self.patterns.places()
        place[self.groups.rows] = self.groups.spread(
            place[self.groups.rows.start + self.groups.starts]
        )
        on_x = abs(self.matrix[:, self.entries :]).sum(axis=1) == 0
        rows = np.flatnonzero(self.edges.exact[: self.rows] & on_x)
        ends = np.sort([self.edges.head[rows], self.edges.tail[rows]], axis=0)
        unary = self.edges.unary[rows]
        kinds = {
            ZERO: unary & (self.offset[rows] == 0),
            BOUND: unary & self.hard[rows],
            FLAT: ~unary,
        }
        table = np.column_stack([place[rows], ends[0], np.where(unary, -1, ends[1])])
        return np.vstack([np.insert(table[on], 3, kind, axis=1) for kind, on in kinds.items()])

    def bounds(self) -> tuple[Array, Array]:
        """The tightest lower and upper bound that a single-entry constraint puts on each xᵢ."""
        lower, upper = np.full(self.size + 1, -np.inf), np.full(self.size + 1, np.inf)
        rows = np.flatnonzero(self.hard[: self.rows] & self.edges.unary)
        rising = self.edges.head[rows] < self.size
        index = np.minimum(self.edges.head[rows], self.edges.tail[rows])
        value = np.where(rising, self.offset[rows], -self.offset[rows]) + 0.0
        below, above = rising | self.equality[rows], ~rising | self.equality[rows]
        np.maximum.at(lower, index[below], value[below])
        np.minimum.at(upper, index[above], value[above])
        return lower[: self.n], upper[: self.n]
