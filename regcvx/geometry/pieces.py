"""The pieces that every term reduces to. Solvers know these and no term.

Each is a function of t = matrix @ x − offset. A piece states its value and
its proximal map. `prox` works on a batch, a column for each problem, and `signs` reads the face
from the result, whose kinks are exact.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from regcvx.inputs.arrays import Array, Matrix
from regcvx.inputs.matrices import identity
from regcvx.inputs.noise import Whitener, form_whitener, whitener

_ON_SPHERE = 1e-14  # a projection onto a ball misses its boundary by a few roundings
_ON_DIAMOND = 1e-13  # the same after a long sum


def group_norms(t: Array, starts: Array, p: Any) -> Array:
    """Return the p-norm of each run of the last axis. `p` is one number, or one for each run."""
    sizes = np.diff(starts, append=t.shape[-1])
    peak = np.maximum.reduceat(np.abs(t), starts, axis=-1)
    unit = np.abs(t) / np.repeat(np.where(peak > 0, peak, 1.0), sizes, axis=-1)
    power = p if np.ndim(p) == 0 else np.repeat(p, sizes)
    return peak * np.add.reduceat(unit**power, starts, axis=-1) ** (1 / p)


@dataclass(frozen=True, eq=False)
class Piece:
    """A convex function of t = matrix @ x − offset."""

    matrix: Matrix
    offset: Array

    @property
    def operator(self) -> Matrix:
        """Return the matrix, or an operator with its products if it is too large to form."""
        return self.matrix

    def formed(self) -> Self:
        """Return the piece with its matrix as a plain field."""
        return self

    @property
    def hard(self) -> bool:
        """Return whether it is a constraint."""
        return False

    def scaled(self, weight: float) -> Self:
        """Return the piece times a number ≥ 0. A constraint stays as it is, even at 0."""
        return self

    def penalty(self, t: Array) -> Array:
        """Return its value for each t along the last axis. A constraint counts as 0."""
        return np.zeros(t.shape[:-1])

    def violation(self, t: Array) -> Array:
        """Return the largest violation of a constraint, for each t along the last axis."""
        return np.zeros(t.shape[:-1])

    def prox(self, t: Array, step: float) -> Array:
        """Return the minimizer of ½ ‖v − t‖² + step × piece(v), for each column t."""
        raise NotImplementedError

    def signs(self, t: Array) -> Array:
        """Return a sign for each row of a vector that `prox` returned. 0 marks a kink."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Kinks(Piece):
    """Each row has slope `lower` ≤ 0 where t < 0 and `upper` ≥ 0 where t > 0.

    So (−w, w) is w|t|, (−∞, 0) is t ≥ 0, and (−∞, ∞) is t = 0. At t = 0 the subdifferential is
    the interval between the two. `slots` places the rows in the term's part of a face.
    """

    lower: Array
    upper: Array
    slots: Array | None = None

    @classmethod
    def absolute(cls, matrix: Matrix, offset: Any = 0.0, weights: Any = 1.0) -> Self:
        ones = np.ones(matrix.shape[0])
        return cls(matrix, offset * ones, -weights * ones, weights * ones)

    @classmethod
    def at_least(cls, matrix: Matrix, offset: Any = 0.0) -> Self:
        ones = np.ones(matrix.shape[0])
        return cls(matrix, offset * ones, -np.inf * ones, 0 * ones)

    @classmethod
    def equal(cls, matrix: Matrix, offset: Any) -> Self:
        return cls.absolute(matrix, offset, np.inf)

    @property
    def hard(self) -> bool:
        """Return whether the rows are constraints. A piece never mixes them with penalties."""
        return bool(np.isinf(self.lower).any())

    @property
    def symmetric(self) -> bool:
        return np.array_equal(self.lower, -self.upper)

    def scaled(self, weight: float) -> Self:
        if self.hard:
            return self
        return replace(self, lower=weight * self.lower, upper=weight * self.upper)

    def penalty(self, t: Array) -> Array:
        if self.hard or self.symmetric:
            return super().penalty(t) if self.hard else np.abs(t) @ self.upper
        return np.maximum(t, 0) @ self.upper + np.minimum(t, 0) @ self.lower

    def violation(self, t: Array) -> Array:
        outside = np.where(t < 0, np.isinf(self.lower), np.isinf(self.upper))
        return np.max(np.abs(t) * outside, axis=-1, initial=0.0)

    def prox(self, t: Array, step: float) -> Array:
        lower, upper = ((step * side).astype(t.dtype)[:, None] for side in (self.lower, self.upper))
        return t - np.minimum(np.maximum(t, lower), upper)

    def signs(self, t: Array) -> Array:
        return np.sign(t)


@dataclass(frozen=True, eq=False)
class Slope(Piece):
    """The linear function `weights` · t."""

    weights: Array

    def scaled(self, weight: float) -> Self:
        return replace(self, weights=weight * self.weights)

    def penalty(self, t: Array) -> Array:
        return t @ self.weights

    def prox(self, t: Array, step: float) -> Array:
        return t - (step * self.weights).astype(t.dtype)[:, None]

    def signs(self, t: Array) -> Array:
        return t[:0]


@dataclass(frozen=True, eq=False)
class Grouped(Piece):
    """A sum over runs of rows, which begin at `starts`, times `weight`."""

    starts: Array
    weight: float = 1.0

    @property
    def sizes(self) -> Array:
        return np.diff(self.starts, append=len(self.offset))

    def spread(self, values: Array) -> Array:
        """Return a value for each row, by repeating each group's value."""
        return np.repeat(values, self.sizes, axis=0)

    def scaled(self, weight: float) -> Self:
        return replace(self, weight=weight * self.weight)


@dataclass(frozen=True, eq=False)
class Maxima(Grouped):
    """The largest t of each group."""

    def penalty(self, t: Array) -> Array:
        return self.weight * np.maximum.reduceat(t, self.starts, axis=-1).sum(axis=-1)

    def prox(self, t: Array, step: float) -> Array:
        # Cut each group off at the level that removes step × weight in all. Lower bounds on that
        # level, from the entries still above the last one, reach it in finitely many passes.
        above = np.ones(t.shape, dtype=bool)
        while True:
            total = np.add.reduceat(t * above, self.starts) - step * self.weight
            count = np.add.reduceat(above.astype(t.dtype), self.starts)
            level = self.spread(np.minimum(total / count, np.maximum.reduceat(t, self.starts)))
            still = above & (t >= level)
            if np.array_equal(still, above):
                return np.minimum(t, level)
            above = still

    def signs(self, t: Array) -> Array:
        return np.sign(self.spread(np.maximum.reduceat(t, self.starts)) - t)


@dataclass(frozen=True, eq=False)
class Norms(Grouped):
    """The p-norm of each group, for 1 < p < ∞. `slots` is as in `Kinks`, for the groups.

    Each group's weight is further multiplied by its entry of `shares`, if there are any.
    """

    p: float = 2.0
    slots: Array | None = None
    shares: Array | None = None

    @property
    def weights(self) -> Array:
        """Return each group's weight."""
        return self.weight * (np.ones(len(self.starts)) if self.shares is None else self.shares)

    def penalty(self, t: Array) -> Array:
        norms = group_norms(t, self.starts, self.p)
        return self.weight * (norms.sum(axis=-1) if self.shares is None else norms @ self.shares)

    def prox(self, t: Array, step: float) -> Array:
        """Return the proximal map, which is known for p = 2 only."""
        radius = (step * self.weights).astype(t.dtype)[:, None]
        norms = np.sqrt(np.add.reduceat(t * t, self.starts))
        return t * self.spread(1 - radius / np.maximum(norms, radius))

    def signs(self, t: Array) -> Array:
        return self.spread(np.logical_or.reduceat(t != 0, self.starts))


@dataclass(frozen=True, eq=False)
class Sphere(Piece):
    """The constraint ‖t‖ ≤ radius, with the identity as its matrix.

    Where the user gave the radius `squared`, that is what the proof reads.
    """

    radius: float
    squared: float | None = None

    @property
    def hard(self) -> bool:
        return True

    def violation(self, t: Array) -> Array:
        return np.maximum(np.linalg.norm(t, axis=-1) - self.radius, 0.0)

    def prox(self, t: Array, step: float) -> Array:
        return t * (self.radius / np.maximum(np.linalg.norm(t, axis=0), self.radius))

    def signs(self, t: Array) -> Array:
        """Return a single sign, which is 0 on the boundary."""
        return np.array([np.linalg.norm(t) < self.radius * (1 - _ON_SPHERE)])


@dataclass(frozen=True, eq=False)
class Quadratic(Piece):
    """`factor` × ½ tᵀP t, for a `precision` P: a number, a vector or a semidefinite matrix.

    It joins the least-squares rows of the objective, unperturbed. Scaling it makes P the identity.
    """

    precision: Any = 1.0
    factor: float = 1.0

    def noise(self, weight: float) -> Whitener:
        """Return the whitener of the precision weight × factor × P."""
        if np.ndim(self.precision) == 2:
            return form_whitener(self.precision, weight * self.factor)
        return whitener("a strength", weight * self.factor * self.precision, len(self.offset))

    def scaled(self, weight: float) -> Self:
        if np.ndim(self.precision):
            root = self.noise(1.0).root
            return type(self)(
                weight**0.5 * (root @ self.matrix), weight**0.5 * (root @ self.offset)
            )
        weight = weight * self.factor * self.precision
        return type(self)(weight**0.5 * self.matrix, weight**0.5 * self.offset)

    def penalty(self, t: Array) -> Array:
        """Return its value, for a piece that has been `scaled`, so that P is the identity."""
        return 0.5 * np.sum(t * t, axis=-1)


@dataclass(frozen=True, eq=False)
class Opaque(Piece):
    """A convex function of x that only CVXPY can work with, and the `reason` for that."""

    reason: str

    def expression(self, t: Any, unit: float) -> tuple[Any, list[Any]]:
        """Return the piece at `unit` × t, as a CVXPY penalty and CVXPY constraints."""
        raise NotImplementedError

    def description(self, first_version: bool = False) -> list[Any]:
        """Return what the piece computes, for the model's digest."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Lifted(Piece):
    """The least value of some `inner` pieces over auxiliary variables. Its matrix is the identity.

    The inner pieces act on x followed by those variables. They have the lifted piece's weight.
    """

    @property
    def inner(self) -> tuple[Piece, ...]:
        raise NotImplementedError

    @property
    def auxiliaries(self) -> int:
        return int(self.inner[0].matrix.shape[1]) - len(self.offset)


@dataclass(frozen=True, eq=False)
class Reading(Lifted):
    """The `parts` that were read from a CVXPY `source`, which is asked for its values."""

    parts: tuple[Piece, ...]
    source: Opaque

    @property
    def inner(self) -> tuple[Piece, ...]:
        return self.parts

    def scaled(self, weight: float) -> Self:
        return replace(self, source=self.source.scaled(weight))

    def penalty(self, t: Array) -> Array:
        return self.source.penalty(t)

    def violation(self, t: Array) -> Array:
        return self.source.violation(t)


@dataclass(frozen=True, eq=False)
class Diamond(Lifted):
    """The constraint ‖t‖₁ ≤ radius, as s ≥ t, s ≥ −t, s ≥ 0 and Σ s ≤ radius.

    The rows s ≥ 0 add no face, but let a vanished entry be pinned at exactly 0.
    """

    radius: float

    @property
    def hard(self) -> bool:
        return True

    @cached_property
    def inner(self) -> tuple[Piece, ...]:
        eye, total = identity(len(self.offset)), -np.ones((1, len(self.offset)))
        rows = sp.block_array([[-eye, eye], [eye, eye], [None, eye], [None, total]], format="csr")
        offset = np.concatenate([-self.offset, self.offset, 0 * self.offset, [-self.radius]])
        return (Kinks.at_least(rows, offset),)

    def violation(self, t: Array) -> Array:
        return np.maximum(np.abs(t).sum(axis=-1) - self.radius, 0.0)

    def prox(self, t: Array, step: float) -> Array:
        """Shrink all entries by the least amount that brings the norm down to the radius."""
        sizes = np.abs(t)
        sums = np.cumsum(-np.sort(-sizes, axis=0), axis=0)
        level = np.max((sums - self.radius) / np.arange(1, len(t) + 1)[:, None], axis=0)
        return np.sign(t) * np.maximum(sizes - np.maximum(level, 0).astype(t.dtype), 0)

    def signs(self, t: Array) -> Array:
        """Return the signs of the inner rows."""
        inside = self.radius - np.abs(t).sum() > self._rounding
        return np.concatenate([t < 0, t > 0, t != 0, [False]]) | inside

    @property
    def _rounding(self) -> float:
        return float(_ON_DIAMOND * (self.radius + np.abs(self.offset).sum()))

    def levels(self, t: Array) -> Array:
        """Return an s at which the inner rows have those signs.

        On the boundary, the rounding of the sum is given to the entries whose offsets caused it.
        """
        slack, shares = self.radius - np.abs(t).sum(), np.abs(self.offset) * (t != 0)
        if slack > self._rounding:
            return np.abs(t) + slack / (2 * len(t))
        return np.abs(t) + shares * (max(slack, -self._rounding) / (shares.sum() or 1.0))
