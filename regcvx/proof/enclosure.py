"""Vectors known to any number of doubles, each with a bound on its error.

Everything is a batch, with a row for each problem. `depth` is the number of doubles that a result
keeps: 2 at first, and more for a refined proposal.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from regcvx.inputs.arrays import Array, Matrix
from regcvx.proof.accumulate import (
    INFLATION,
    add_dense,
    add_entrywise,
    add_sparse,
    collapse,
    row_norms,
)

_SPARSE = 0.25  # the share of nonzeros below which gathering them beats a dense sweep


@dataclass(frozen=True, eq=False)
class Enclosure:
    """A batch of vectors, each a sum of `limbs` doubles that is known to within a radius.

    `parts` has the axes (problem, part, entry). A part after the limbs is the radius.
    """

    parts: Array
    limbs: int

    @classmethod
    def of(cls, value: Any) -> "Enclosure":
        """Return a number, a vector or a batch of doubles as an enclosure of radius 0."""
        if isinstance(value, Enclosure):
            return value
        parts = np.ascontiguousarray(value, dtype=float)
        return cls(parts[:, None] if parts.ndim == 2 else parts[None, None], 1)

    @cached_property
    def _collapsed(self) -> tuple[Array, Array]:
        return collapse(self.parts, self.limbs)  # type: ignore[no-any-return]

    @property
    def middle(self) -> Array:
        """Return the value, rounded to one double."""
        return self._collapsed[0]

    @property
    def radius(self) -> Array:
        """Return at least the distance from `middle` to the true value."""
        return self._collapsed[1]

    @property
    def magnitude(self) -> Array:
        """Return at least the absolute value."""
        return (np.abs(self.middle) + self.radius) * INFLATION

    def least(self, sign: Any = 1.0) -> Array:
        """Return a bound below sign × the value. It is valid wherever it is positive."""
        return (sign * self.middle - self.radius) / INFLATION

    def __getitem__(self, entries: Any) -> "Enclosure":
        return Enclosure(np.ascontiguousarray(self.parts[..., entries]), self.limbs)

    def problem(self, k: int | Array) -> "Enclosure":
        """Return the k-th vector of the batch as a batch of one, or those at an array of places."""
        return Enclosure(self.parts[np.atleast_1d(k)], self.limbs)

    def centre(self) -> "Enclosure":
        """Return the sum of the limbs, without the radius, as an exact value."""
        return Enclosure(np.ascontiguousarray(self.parts[:, : self.limbs]), self.limbs)

    def rounded(self) -> "Enclosure":
        """Return an enclosure of the same value that has one limb and a radius."""
        return Enclosure(np.stack([self.middle, self.radius], axis=1), 1)

    def padded(self, limbs: int) -> Array:
        """Return the parts, filled out with zeros to this many limbs and a radius."""
        if self.parts.shape[1] == limbs + 1 == self.limbs + 1:
            return self.parts
        parts = np.zeros((len(self.parts), limbs + 1, self.parts.shape[2]))
        parts[:, : self.limbs] = self.parts[:, : self.limbs]
        if self.parts.shape[1] > self.limbs:
            parts[:, -1] = self.parts[:, -1]
        return parts

    def widened(self, radius: Array) -> "Enclosure":
        """Return the enclosure with this much added to its radius."""
        parts = self.padded(self.limbs).copy()
        parts[:, -1] += radius
        return Enclosure(parts, self.limbs)


class Linear:
    """A matrix of doubles, laid out for exact products."""

    def __init__(self, matrix: Matrix) -> None:
        self.rows = matrix.shape[0]
        if sp.issparse(matrix) or np.count_nonzero(matrix) < _SPARSE * matrix.size:
            matrix = sp.csr_array(matrix)
            # All three are copies, since SciPy may later sort the matrix's own arrays in place.
            index = (np.array(part, dtype=np.int64) for part in (matrix.indptr, matrix.indices))
            self._add, self._arrays = add_sparse, (*index, matrix.data.astype(float))
        else:
            smallest = float(np.min(np.abs(matrix), where=matrix != 0, initial=np.inf))
            self._add, self._arrays = add_dense, (np.ascontiguousarray(matrix.T), smallest)

    def add(self, parts: Array, x: Enclosure) -> None:
        """Add the matrix's product with x to the sum that `parts` holds."""
        self._add(parts, *self._arrays, x.parts, x.limbs)


def total(depth: int, *terms: tuple[Any, Any]) -> Enclosure:
    """Enclose Σ a x over the pairs (a, x), in `depth` doubles.

    A product is entry by entry, unless a is a `Linear`, which acts as a matrix.
    """
    pairs, problems, sizes = [], 1, {1}
    for first, second in terms:
        a, x = first if isinstance(first, Linear) else Enclosure.of(first), Enclosure.of(second)
        if isinstance(a, Linear):
            sizes.add(a.rows)
        else:
            sizes.update((a.parts.shape[2], x.parts.shape[2]))
            problems = max(problems, len(a.parts))
        problems = max(problems, len(x.parts))
        pairs.append((a, x))
    sizes.remove(1)
    parts = np.zeros((problems, depth + 1, sizes.pop() if sizes else 1))
    assert not sizes, "the terms differ in length"
    for a, x in pairs:
        if isinstance(a, Linear):
            a.add(parts, x)
        else:
            add_entrywise(parts, a.parts, a.limbs, x.parts, x.limbs)
    return Enclosure(parts, depth)


def select(mask: Array, one: Enclosure, other: Enclosure) -> Enclosure:
    """Return the entries of `one` where the mask holds, and of `other` elsewhere."""
    limbs = max(one.limbs, other.limbs)
    parts = np.where(mask[..., None, :], one.padded(limbs), other.padded(limbs))
    return Enclosure(np.ascontiguousarray(parts), limbs)


def joined(*runs: Enclosure) -> Enclosure:
    """Return the vectors end to end."""
    limbs = max(run.limbs for run in runs)
    return Enclosure(np.concatenate([run.padded(limbs) for run in runs], axis=2), limbs)


def inverse_root(depth: int, x: Enclosure, order: int) -> Enclosure:
    """Enclose 1 / x for order n = 1, or 1 / √x for n = 2, by Newton's method.

    If a guess c has |1 − cⁿx| ≤ d < ½, then the true value is within 2 d |c| of c.
    """
    c = Enclosure.of(1 / (x.middle if order == 1 else np.sqrt(x.middle)))
    for step in range(depth):  # each of Newton's steps adds a double
        power = c if order == 1 else total(depth, (c, c))
        defect = total(depth, (1.0, 1.0), (total(depth, (-1.0, power)), x))
        if step < depth - 1:
            c = total(depth, (1.0, c), (c.middle / order, defect.middle)).centre()
    return c.widened(np.where(defect.magnitude < 0.5, 2 * defect.magnitude * c.magnitude, np.inf))


def quotient(depth: int, top: Array, bottom: Array) -> Enclosure:
    """Enclose top / bottom. The radius is 0 if every quotient is a double."""
    first = top / bottom
    rest = total(2, (1.0, top), (-first, bottom))
    if not rest.magnitude.any():
        return Enclosure.of(first)
    return total(depth, (1.0, first), (rest, inverse_root(depth, Enclosure.of(bottom), 1)))


def norm(sizes: Array, scale: Any = 1.0) -> Array:
    """Return at least the 2-norm of each row of sizes / scale, for sizes ≥ 0."""
    values = np.ascontiguousarray(sizes / scale, dtype=float)
    if sizes.ndim == 1:
        return row_norms(values[None], np.ascontiguousarray(sizes)[None] != 0)[0]  # type: ignore[no-any-return]
    return row_norms(values, np.ascontiguousarray(sizes) != 0)  # type: ignore[no-any-return]
