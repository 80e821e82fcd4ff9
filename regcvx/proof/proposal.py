"""What solvers hand to the finish and to the judge."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from regcvx.geometry.points import signs_at
from regcvx.inputs.arrays import Array
from regcvx.objective import Objective
from regcvx.proof.enclosure import Enclosure
from regcvx.proof.reasons import Reason


class Splits(NamedTuple):
    """ADMM's split variables, from which the judge finds a subgradient of each piece of f.

    Attributes
    ----------
    arguments, rho
        For each piece, by its place in f, where its proximal map was last taken, and its penalty.
    projection
        If x was projected onto the constraints: the point that was projected, and the proposal
        that solves that problem.
    """

    arguments: dict[int, Array]
    rho: dict[int, float]
    projection: "tuple[Array, Proposal] | None" = None


@dataclass(frozen=True, eq=False)
class Proposal:
    """A batch of points z, each with a multiplier u and a sign for every row of the table.

    The judge trusts none of it. The fields after `signs` are the solver's record of what it tried,
    which can save work or withhold a proof, and never gain one.

    Attributes
    ----------
    z, u
        Each is a sum of one or more doubles. `of` takes plain arrays too.
    signs
        The face that is proposed, or None if the start doesn't know one.
    final
        Whether the point is as near as its method can come before rounding stops it.
    gave_up
        Why the solver doesn't expect a proof of the face, if it doesn't. None is then tried.
    gap
        The solver's estimate of the duality gap, which predicts the bound at no cost.
    """

    z: Enclosure
    u: Enclosure
    signs: Any = None
    final: bool = False
    gave_up: Reason = Reason.NONE
    gap: float = 0.0
    splits: Splits | None = None

    @classmethod
    def of(cls, z: Any, u: Any, signs: Array | None = None, **record: Any) -> "Proposal":
        """Return the proposal of one point or of a batch, from vectors, matrices or enclosures."""
        face = None if signs is None else np.atleast_2d(signs)
        return cls(Enclosure.of(z), Enclosure.of(u), face, **record)

    @property
    def depth(self) -> int:
        """Return the number of doubles in which its residuals are evaluated."""
        return max(self.z.limbs, 2)

    @property
    def point(self) -> Array:
        """Return the first z, rounded to doubles."""
        return np.asarray(self.z.middle[0])

    @property
    def finite(self) -> bool:
        """Return whether z and u are finite. A start that gives up leaves NaN."""
        return all(np.isfinite(each.middle).all() for each in (self.z, self.u))

    def on(self, signs: Array) -> "Proposal":
        """Return the same point and multipliers, on another face."""
        return replace(self, signs=np.atleast_2d(signs))

    def __getitem__(self, k: int | Array) -> "Proposal":
        """Return the k-th proposal of a batch; or for an array of places, those proposals."""
        signs = None if self.signs is None else np.atleast_2d(self.signs[k])
        return replace(self, z=self.z.problem(k), u=self.u.problem(k), signs=signs)


def as_it_shows(objective: Objective, z: Array) -> Proposal:
    """Return z as a start on the face that it shows, with multipliers of 0 to begin from."""
    table = objective.table
    return Proposal.of(z, np.zeros(len(table.lower)), signs_at(table, z))
