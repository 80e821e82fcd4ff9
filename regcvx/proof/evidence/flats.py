"""Flat directions: those along which the objective is exactly constant near a point.

Counting eigenvalues shows that there are at most d, and bounds the Hessian across them. That there
are d is shown exactly: the data, the rows that must stay as they are and the slope all vanish on
them. A direction that is flat only to rounding proves nothing, since the minimizer may lie
anywhere along it.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from regcvx.inputs.arrays import Array, Matrix
from regcvx.inputs.matrices import identity, stack
from regcvx.objective import Objective
from regcvx.proof.enclosure import Enclosure, Linear, total
from regcvx.proof.evidence.integers import as_integers, exceeds, integer_ranks, residues
from regcvx.proof.evidence.rank import pattern_rank
from regcvx.proof.evidence.spectrum import Spectrum
from regcvx.proof.regions import indicators, masses
from regcvx.proof.statement import UP, Statement

_DEPTH = 12  # doubles, which hold sums of products of three exactly, or else nothing is proved
_BENT = 1e-11  # a computed null vector that the rows miss by more is not worth an exact argument
_WORK = 5e5  # word operations: flat directions have short or few numbers, and take far less
_SUPPORT = 1e-9  # of its largest entry: where a computed null vector is more than its own error


def linear_part(objective: Objective, signs: Array, depth: int = _DEPTH) -> Enclosure:
    """Return the gradient of the linear term and the inactive scalar rows, without the strength."""
    table, statement = objective.table, Statement.of(objective)
    slopes = np.where(signs > 0, table.given.upper, table.given.lower)
    slopes = np.where((signs == 0) | table.hard | ~table.scalar, 0.0, slopes)
    each = total(depth, (slopes, statement.factors))
    return total(depth, (statement.backward, each), (1.0, statement.cost(depth)))


@dataclass(eq=False)
class Flats:
    """`count` independent flat directions, which lie within the regions that `labels` numbers.

    Attributes
    ----------
    bound
        On the Hessian's eigenvalues across them.
    rows, slope
        What vanishes on them; the slope is on the regions already.
    """

    count: int
    bound: float
    labels: Array
    rows: Matrix
    slope: Enclosure

    def within(self, kept: Array) -> "Flats":
        """Return the same claim, with the directions sought among the kept regions alone."""
        numbers = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)
        return Flats(self.count, self.bound, numbers[self.labels], self.rows, self.slope[kept])

    @property
    def width(self) -> int:
        return int(self.labels.max()) + 1

    def _pattern_rank(self, rows: Matrix) -> int:
        """Return at least the rank of these rows and the slope, from their nonzeros."""
        sloped = sp.csr_array(1.0 * (self.slope.magnitude != 0))
        reduced = abs(rows) @ indicators(self.labels)
        return pattern_rank(stack([reduced, sloped if sp.issparse(reduced) else sloped.toarray()]))

    def shown_by_pattern(self) -> bool:
        """Return whether the places of the nonzeros alone leave `count` null vectors."""
        return self.width - self._pattern_rank(self.rows) >= self.count

    def shown_by_integers(self) -> bool:
        """Return whether there are `count` null vectors, by eliminating the rows of small integers.

        The whole rank is at most their exact rank plus the pattern rank of the other rows.
        """
        integers, whole = as_integers(rows := sp.csr_array(self.rows))
        reduced = sp.csr_array(integers[whole] @ indicators(self.labels, np.int64))
        reduced.eliminate_zeros()
        most = self.width - self.count - self._pattern_rank(rows[~whole])
        return any(rank <= most for rank in integer_ranks(reduced))

    def shown_in_parts(self, data: int) -> bool:
        """Return whether there are `count` null vectors, by eliminating all but the first rows.

        The whole rank is at most the pattern rank of the first `data` rows plus the others' exact
        rank.
        """
        seen = pattern_rank(abs(self.rows[:data]) @ indicators(self.labels))
        return self._echelon(self.rows[data:], self.width - seen - self.count) is not None

    def _echelon(self, rows: Matrix, most: int) -> dict[int, Any] | None:
        """Return an exact echelon form of the rows and the slope; None past the rank `most`."""
        from regcvx.proof import rational

        *limbs, lost = self.slope.padded(self.slope.limbs)[0]
        reduced = residues(rows) @ indicators(self.labels, np.int64)
        sloped = sp.csr_array(residues(np.array(limbs)).sum(axis=0)[None])
        if lost.any() or exceeds(sp.vstack([reduced, sloped], format="csr"), most):
            return None
        sums = (sum(map(rational.exact, own[own != 0])) for own in np.transpose(limbs))
        slope = {k: value for k, value in enumerate(sums) if value != 0}
        rows = sp.csr_array(rows[:, self.labels >= 0])
        exact = rational.rows_of(rows[np.diff(rows.indptr) > 0], self.labels[self.labels >= 0])
        exact = [*filter(None, [*exact, slope])]
        pivots = rational.echelon(exact, self.width, _WORK)
        return pivots if pivots is not None and len(pivots) <= most else None

    @cached_property
    def basis(self) -> list[dict[int, Any]] | None:
        """Return each region's entries in an exact basis of the directions; None if too few."""
        from regcvx.proof import rational

        pivots = self._echelon(self.rows, self.width - self.count)
        return None if pivots is None else rational.null_basis(pivots, self.width)

    def radius(self, rows: Matrix, violations: Array, scale: Array) -> float:
        """Return a length within which a flat direction meets these inequalities, if any does.

        The point 0 breaks them by `violations`.

        In k coordinates, and with the inequalities in integers, it needs entries of no more than
        k Δ times the largest violation, where Δ bounds their minors (Cook, Gerards, Schrijver and
        Tardos, 1986). Hadamard's inequality gives Δ.
        """
        from regcvx.proof import rational

        touched = abs(rows) @ (self.labels >= 0) > 0
        if not violations[touched].any():
            return 0.0
        if self.basis is None:
            return np.inf
        logs, worst = [], -np.inf
        for row, violation in zip(
            rational.rows_of(rows[touched], self.labels), violations[touched], strict=True
        ):
            if values := rational.combination(row, self.basis).values():
                unit = math.lcm(*(int(value.q) for value in values))
                whole = [int((value * unit).p) for value in values]
                common = math.gcd(*whole)
                logs.append(math.log(sum((value // common) ** 2 for value in whole)) / 2)
                worst = max(worst, np.log(violation) + math.log(unit) - math.log(common))
        sizes = [float(sum(abs(value) for value in own.values())) for own in self.basis]
        length = np.sqrt(masses(self.labels, scale) @ np.square(sizes))
        return float(self.count * length * np.exp(sum(sorted(logs)[-self.count :]) + worst) * UP**2)


def flats_of(
    objective: Objective, signs: Array, labels: Array, constant: Array, spectrum: Spectrum
) -> Flats | None:
    """Return the flat directions of a Hessian with this `spectrum`, or None if none is proved.

    The rows in the mask `constant` must not change along them.
    """
    statement, table = Statement.of(objective), objective.table
    counts = list(spectrum.counts())
    found = max(counts, key=lambda each: each.count, default=None)
    if found is None or found.count == spectrum.size:
        return None
    rows = [statement.seen, statement.rows[constant[: table.rows]]]
    if constant[table.rows :].any():  # a sphere holds no segment
        rows.append(identity(table.size)[: table.entries])
    slope = total(_DEPTH, (Linear(indicators(labels).T), linear_part(objective, signs)))
    exact = stack([each for each in rows if each.shape[0]])
    flats = Flats(spectrum.size - found.count, found.bound, labels, exact, slope)
    vectors = spectrum.null_vectors(min(flats.count, 2), found.bound)
    if not np.isfinite(sizes := np.abs(vectors).max(axis=1)).all():
        return None
    near = flats.within(sizes > _SUPPORT * sizes.max())
    if near.shown_by_pattern():
        return near
    if flats.shown_by_pattern():
        return flats
    if np.linalg.norm(spectrum.rows @ vectors) > _BENT * np.linalg.norm(vectors):
        return None
    shown = near.shown_by_integers() or near.shown_in_parts(statement.seen.shape[0])
    return near if shown or near.basis is not None else None
