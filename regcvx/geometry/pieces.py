"""The pieces that every term reduces to. Solvers know these and no term.

Each is a function of t = matrix @ x − offset. A piece states its value and
its proximal map. `prox` works on a batch, a column for each problem, and `signs` reads the face
from the result, whose kinks are exact.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from regcvx.inputs.arrays import Array, Matrix

_ON_SPHERE = 1e-14  # a projection onto a ball misses its boundary by a few roundings


def group_norms(t: Array, starts: Array, p: Any) -> Array:
    """The p-norm of each run of the last axis; `p` is one number, or one for each run."""
    sizes = np.diff(starts, append=t.shape[-1])
    peak = np.maximum.reduceat(np.abs(t), starts, axis=-1)
    unit = np.abs(t) / np.repeat(np.where(peak > 0, peak, 1.0), sizes, axis=-1)
    power = p if np.ndim(p) == 0 else np.repeat(p, sizes)
    return peak * np.add.reduceat(unit**power, starts, axis=-1) ** (1 / p)


@dataclass(frozen=True, eq=False)
class Piece:
    matrix: Matrix
    offset: Array

    @property
    def hard(self) -> bool:
        """Whether it is a constraint."""
        return False

    def scaled(self, weight: float) -> Self:
        """The piece times a number ≥ 0. Constraints stay as they are, even at 0."""
        return self

    def penalty(self, t: Array) -> Array:
        """The value along the last axis, constraints aside."""
        return np.zeros(t.shape[:-1])

    def violation(self, t: Array) -> Array:
        """The largest violation of a constraint, along the last axis."""
        return np.zeros(t.shape[:-1])

    def prox(self, t: Array, step: float) -> Array:
        raise NotImplementedError

    def signs(self, t: Array) -> Array:
        """One sign for each row of a vector that `prox` returned; 0 marks a kink."""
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
        """Whether the rows are constraints. A piece never mixes them with penalties."""
        return bool(np.isinf(self.lower).any())

    def scaled(self, weight: float) -> Self:
        if self.hard:
            return self
        return replace(self, lower=weight * self.lower, upper=weight * self.upper)

    def penalty(self, t: Array) -> Array:
        return super().penalty(t) if self.hard else np.abs(t) @ self.upper

    def violation(self, t: Array) -> Array:
        outside = np.where(t < 0, np.isinf(self.lower), np.isinf(self.upper))
        return np.max(np.abs(t) * outside, axis=-1, initial=0.0)

    def prox(self, t: Array, step: float) -> Array:
        lower, upper = ((step * side).astype(t.dtype)[:, None] for side in (self.lower, self.upper))
        return t - np.minimum(np.maximum(t, lower), upper)

    def signs(self, t: Array) -> Array:
        return np.sign(t)


@dataclass(frozen=True, eq=False)
class Grouped(Piece):
    """A sum over runs of rows, which begin at `starts`, times `weight`."""

    starts: Array
    weight: float = 1.0

    @property
    def sizes(self) -> Array:
        return np.diff(self.starts, append=len(self.offset))

    def spread(self, values: Array) -> Array:
        """A value for each row, from one for each group."""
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
    """The p-norm of each group, for 1 < p < ∞. `slots` is as in `Kinks`, for the groups."""

    p: float = 2.0
    slots: Array | None = None

    def penalty(self, t: Array) -> Array:
        return self.weight * group_norms(t, self.starts, self.p).sum(axis=-1)

    def prox(self, t: Array, step: float) -> Array:
        """For p = 2 only."""
        radius = step * self.weight
        norms = np.sqrt(np.add.reduceat(t * t, self.starts))
        return t * self.spread(1 - radius / np.maximum(norms, radius))

    def signs(self, t: Array) -> Array:
        return self.spread(np.logical_or.reduceat(t != 0, self.starts))


@dataclass(frozen=True, eq=False)
class Sphere(Piece):
    """The constraint ‖t‖ ≤ radius, with the identity as its matrix."""

    radius: float

    @property
    def hard(self) -> bool:
        return True

    def violation(self, t: Array) -> Array:
        return np.maximum(np.linalg.norm(t, axis=-1) - self.radius, 0.0)

    def prox(self, t: Array, step: float) -> Array:
        return t * (self.radius / np.maximum(np.linalg.norm(t, axis=0), self.radius))

    def signs(self, t: Array) -> Array:
        """One sign in all."""
        return np.array([np.linalg.norm(t) < self.radius * (1 - _ON_SPHERE)])


@dataclass(frozen=True, eq=False)
class Quadratic(Piece):
    """½‖t‖². It joins the least-squares rows of the objective, unperturbed."""

    def scaled(self, weight: float) -> Self:
        return replace(self, matrix=weight**0.5 * self.matrix, offset=weight**0.5 * self.offset)

    def penalty(self, t: Array) -> Array:
        return 0.5 * np.sum(t * t, axis=-1)


@dataclass(frozen=True, eq=False)
class Opaque(Piece):
    """A convex function of x that only CVXPY can work with."""

    def expression(self, t: Any, unit: float) -> tuple[Any, list[Any]]:
        """A CVXPY penalty and CVXPY constraints: the piece at `unit` × t."""
        raise NotImplementedError

    def description(self, first_version: bool = False) -> list[Any]:
        """What the piece computes, for the model's digest."""
        raise NotImplementedError
