"""All the kinks of f as one table of rows, from which faces are read.

The rows act on z = (x, s), where s has an entry for each maximum in f: the maximum becomes a cost
on s and constraints s ≥ each affine function, so that its faces are those of the epigraph.

A *sign vector* has an entry for each row and then one for each ball. 0 marks an active one. The
rows of a curved group are 0 together or 1 together.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from regcvx.arrays import Array, Matrix, compact
from regcvx.operators import add_columns, apply, stack
from regcvx.regularizers.custom import Opaque
from regcvx.regularizers.face import BOUND, FLAT, UNUSED, ZERO, Face, Layout
from regcvx.regularizers.function import Function
from regcvx.regularizers.pieces import Kinks, Maxima, Norms, Sphere, group_norms

ROUNDING = 1e-13  # a general row vanishes if it is this small beside its own summands


@dataclass(frozen=True, eq=False)
class _Rows:
    """The rows that one piece adds to the table."""

    piece: int
    kinks: Kinks
    live: Array  # those that are kept: a constant row or one of weight zero has no kink


class Structure:
    """The table. Rows are scaled so that their largest entry is about 1.

    Attributes
    ----------
    matrix, offset
        t = matrix @ z − offset. The first `kinks` rows are scalar; the rest form curved groups.
    lower, upper
        The slopes on either side of t = 0, for each entry of a sign vector.
    head, tail
        For a *simple* row, t = z[head] − z[tail] − offset, where index `size` is a ground node at
        0. It is a bound, or an edge of offset 0. Both are −1 for a general row.
    """

    def __init__(self, function: Function, sensitivity: Array) -> None:
        self.function = function
        self.sensitivity = sensitivity  # the column norms of the least-squares matrix
        self.n = len(sensitivity)
        pieces = function.pieces
        self.opaque = any(isinstance(piece, Opaque) for piece in pieces)
        self.balls = [piece for piece in pieces if isinstance(piece, Sphere)]
        self.norms = [piece for piece in pieces if isinstance(piece, Norms)]
        self.maxima = [piece for piece in pieces if isinstance(piece, Maxima)]
        self.size = self.n + sum(len(piece.starts) for piece in self.maxima)
        self.curved = bool(self.balls or self.norms)
        self.cost = np.zeros(self.size)
        self._level_units: list[float] = []
        self._blocks = self._collect()
        self._tabulate()
        self._index_groups()
        self._index_pattern()

    def _collect(self) -> list[_Rows]:
        scalar, grouped, column = [], [], self.n
        for index, piece in enumerate(self.function.pieces):
            if not isinstance(piece, Kinks | Maxima | Norms):
                continue
            matrix = add_columns(sp.csr_array(piece.matrix), self.size - self.n)
            live = np.ones(len(piece.offset), dtype=bool)
            if isinstance(piece, Kinks):
                forbidden = np.isinf(np.where(piece.offset > 0, piece.lower, piece.upper))
                matters = (abs(matrix).sum(axis=1) > 0) | (forbidden & (piece.offset != 0))
                kinks = Kinks(matrix, piece.offset, piece.lower, piece.upper)
                scalar.append(_Rows(index, kinks, matters & (piece.lower < piece.upper)))
            elif isinstance(piece, Maxima):
                unit = float(abs(matrix).max()) or 1.0
                levels = column + np.arange(len(piece.starts))
                lift = sp.eye_array(self.size, format="csr")[piece.spread(levels)]
                scalar.append(
                    _Rows(index, Kinks.at_least(unit * lift - matrix, -piece.offset), live)
                )
                self.cost[levels] = piece.weight * unit
                self._level_units.append(unit)
                column += len(levels)
            else:
                grouped.append(_Rows(index, Kinks.equal(matrix, piece.offset), live))
        self.kinks = sum(int(block.live.sum()) for block in scalar)
        return scalar + grouped

    def _tabulate(self) -> None:
        def joined(name: str) -> Array:
            parts = [getattr(block.kinks, name)[block.live] for block in self._blocks]
            return np.concatenate([np.zeros(0), *parts])

        empty = sp.csr_array((0, self.size))
        matrix = stack([empty, *(block.kinks.matrix[block.live] for block in self._blocks)])
        matrix.eliminate_zeros()
        offset, self.rows = joined("offset"), matrix.shape[0]
        counts = np.diff(matrix.indptr)
        owner = np.repeat(np.arange(self.rows), counts)
        peak = np.zeros(self.rows)
        np.maximum.at(peak, owner, np.abs(matrix.data))
        simple = (counts == 1) | ((counts == 2) & (matrix.sum(axis=1) == 0) & (offset == 0))
        # A power of two scales a general row without rounding it.
        self.unit = np.where(simple, peak, np.exp2(np.round(np.log2(np.where(peak > 0, peak, 1)))))
        matrix.data /= self.unit[owner]
        self.offset = offset / self.unit + 0.0
        self.lower = np.append(joined("lower") * self.unit, np.full(len(self.balls), -np.inf))
        self.upper = np.append(joined("upper") * self.unit, np.zeros(len(self.balls)))
        self.head = np.where(simple, self.size, -1)
        self.tail = self.head.copy()
        for end, side in ((self.head, matrix.data > 0), (self.tail, matrix.data < 0)):
            end[owner[side & simple[owner]]] = matrix.indices[side & simple[owner]]
        self.simple, self.unary = simple, counts == 1
        on_x = abs(matrix[:, self.n :]).sum(axis=1) == 0
        self.exact = np.append(simple & on_x, np.zeros(len(self.balls), dtype=bool))
        self.graph = bool(self.exact.all()) and not self.curved and self.size == self.n
        self.matrix: Matrix = compact(matrix)
        self.absolute: Matrix = abs(self.matrix)
        self.scalar = np.ones(len(self.lower), dtype=bool)
        self.scalar[self.kinks : self.rows] = False
        self.hard = self.scalar & np.isinf(self.lower)
        self.equality = self.hard & np.isinf(self.upper)

    def _index_groups(self) -> None:
        self.grouped = slice(self.kinks, self.rows)
        counts = [len(piece.starts) for piece in self.norms]
        self.group_sizes = np.concatenate([np.zeros(0, int), *(p.sizes for p in self.norms)])
        self.group_starts = np.cumsum(self.group_sizes) - self.group_sizes
        self.group_weights = np.repeat([piece.weight for piece in self.norms], counts)
        self.group_p = np.repeat([piece.p for piece in self.norms], counts)

    def _index_pattern(self) -> None:
        """Where each sign goes in a face's pattern, which lists the terms in the user's order."""
        pieces, names = self.function.pieces, self.function.names
        first, row = {}, 0
        for block in self._blocks:
            first[block.piece], row = (row, block), row + int(block.live.sum())
        template: list[Array] = []
        slots, picks, sizes = [np.zeros(0, int)], [np.zeros(0, int)], dict[str, int]()
        total = 0
        for index, (name, piece) in enumerate(zip(names, pieces, strict=True)):
            if isinstance(piece, Sphere):
                fixed, live, source = np.zeros(1), np.ones(1, bool), np.array([row])
                row += 1
            elif isinstance(piece, Norms):
                source = first[index][0] + piece.starts
                fixed, live = np.zeros(len(source)), np.ones(len(source), bool)
            elif index in first:
                start, block = first[index]
                live, source = block.live, start + np.arange(block.live.sum())
                weighted = block.kinks.lower < block.kinks.upper
                fixed = np.where(weighted, np.sign(-block.kinks.offset), UNUSED)
            else:
                continue
            own = getattr(piece, "slots", None)
            places = (
                total + np.arange(len(live)) if own is None else total - sizes.get(name, 0) + own
            )
            template.append(np.stack([places, fixed]).astype(int))
            slots.append(places[live])
            picks.append(source)
            sizes[name] = sizes.get(name, 0) + len(live)
            total += len(live)
        self.layout: Layout = tuple(sizes.items())
        self._template = np.zeros(total, dtype=np.int8)
        for places, fixed in template:
            self._template[places] = fixed
        self._slots, self._picks = np.concatenate(slots), np.concatenate(picks)

    def lift(self, x: Array) -> Array:
        """z for a vector x, or for each row of a batch."""
        levels = [
            np.maximum.reduceat(apply(piece.matrix, x) - piece.offset, piece.starts, axis=-1) / unit
            for piece, unit in zip(self.maxima, self._level_units, strict=True)
        ]
        return np.concatenate([x, *levels], axis=-1)

    def values(self, z: Array) -> Array:
        """t for each row, and for each ball the distance inside its boundary."""
        t = apply(self.matrix, z) - self.offset
        gaps = [
            ball.radius - np.linalg.norm(z[..., : self.n] - ball.offset, axis=-1, keepdims=True)
            for ball in self.balls
        ]
        return np.concatenate([t, *gaps], axis=-1) if gaps else t

    def jacobian(self, z: Array) -> Matrix:
        """The derivative of `values` at one point."""
        if not self.balls:
            return self.matrix
        normals = np.zeros((len(self.balls), self.size))
        for normal, ball in zip(normals, self.balls, strict=True):
            normal[: self.n] = ball.offset - z[: self.n]
            normal /= np.linalg.norm(normal) or 1.0
        return stack([self.matrix, normals])

    def rounding(self, z: Array) -> Array:
        """How far from 0 rounding alone can leave each of the `values`."""
        x = np.abs(z[..., : self.n])
        # An entry can inherit rounding from the largest, unless it is small by its unit alone.
        seen = (x * self.sensitivity).max(axis=-1, keepdims=True)
        largest = x.max(axis=-1, keepdims=True)
        blind = self.sensitivity == 0
        inherited = np.where(blind, largest, seen / np.where(blind, 1.0, self.sensitivity))
        x = x + 0.01 * np.minimum(largest, inherited)
        levels = [
            np.maximum.reduceat(apply(abs(piece.matrix), x), piece.starts, axis=-1) / unit
            for piece, unit in zip(self.maxima, self._level_units, strict=True)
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
        if not self.graph:
            margin = np.maximum(margin, self.rounding(z) * ~self.exact)
        return self.join_groups((np.sign(t) * (np.abs(t) > margin)).astype(np.int8))

    def join_groups(self, signs: Array) -> Array:
        """Make a group's rows 1 if any of them is nonzero, in place."""
        if self.norms:
            moving = np.logical_or.reduceat(signs[..., self.grouped] != 0, self.group_starts, -1)
            signs[..., self.grouped] = self.spread(moving)
        return signs

    def spread(self, values: Array) -> Array:
        """A value for each row of a curved group, from one for each group."""
        return np.repeat(values, self.group_sizes, axis=-1)

    def forbidden(self, signs: Array) -> Array:
        """Which of the signs break a constraint."""
        return (self.hard & (signs < 0)) | (self.equality & (signs > 0))

    def group_directions(self, t: Array) -> tuple[Array, Array]:
        """Each group's norm, and its rows divided by that norm (0 where it vanishes)."""
        v = t[..., self.grouped] * self.unit[self.grouped]
        norms = group_norms(v, self.group_starts, self.group_p)
        return norms, v / self.spread(np.where(norms > 0, norms, 1.0))

    def slopes(self, z: Array, signs: Array) -> Array:
        """The derivative of f by each of the `values` that is off its kink; 0 for the others."""
        slopes = np.where(
            self.hard | (signs == 0), 0.0, np.where(signs > 0, self.upper, self.lower)
        )
        if self.norms:
            unit = self.group_directions(self.values(z))[1]
            gradient = np.sign(unit) * np.abs(unit) ** self.spread(self.group_p - 1)
            scale = self.spread(self.group_weights) * self.unit[self.grouped]
            slopes[..., self.grouped] = gradient * scale * (signs[..., self.grouped] != 0)
        return slopes

    def from_pieces(self, values: dict[int, Array]) -> Array:
        """Values in the order of a sign vector, from each piece's values for its own rows."""
        parts = [values[block.piece][block.live] for block in self._blocks]
        pieces = enumerate(self.function.pieces)
        parts += [values[index] for index, piece in pieces if isinstance(piece, Sphere)]
        return np.concatenate([np.zeros(0), *parts])

    def pattern(self, signs: Array) -> Array:
        """The signs as a `Face` lists them."""
        pattern = np.tile(self._template, (*signs.shape[:-1], 1))
        pattern[..., self._slots] = signs[..., self._picks]
        return pattern

    def face(self, signs: Array, dimension: int) -> Face:
        return Face._from_pattern(self.layout, self.pattern(signs), dimension)

    def signs_of(self, face: Face) -> Array:
        """The inverse of `face`, for a polyhedral f."""
        signs = np.zeros(len(self.lower), dtype=np.int8)
        signs[self._picks] = np.frombuffer(face._pattern, dtype=np.int8)[self._slots]
        return signs

    def links(self) -> Array:
        """What a 0 in a pattern says of x: rows (place in the pattern, entry, other entry, kind).

        The kinds are `ZERO`, `BOUND` and `FLAT`; only the last has another entry.
        """
        place = np.full(len(self.lower), -1)
        place[self._picks] = self._slots
        place[self.grouped] = self.spread(place[self.kinks + self.group_starts])
        rows = np.flatnonzero(self.exact)
        ends = np.sort([self.head[rows], self.tail[rows]], axis=0)
        unary = self.unary[rows]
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
        rows = np.flatnonzero(self.hard[: self.rows] & self.unary)
        rising = self.head[rows] < self.size
        index = np.minimum(self.head[rows], self.tail[rows])
        value = np.where(rising, self.offset[rows], -self.offset[rows]) + 0.0
        below, above = rising | self.equality[rows], ~rising | self.equality[rows]
        np.maximum.at(lower, index[below], value[below])
        np.minimum.at(upper, index[above], value[above])
        return lower[: self.n], upper[: self.n]
