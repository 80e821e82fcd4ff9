"""Changing the face: activate the rows that cross their kinks, and release those that overrun."""

from typing import Protocol

import numpy as np

from regcvx.inputs.arrays import Array
from regcvx.proof.statement import Statement
from regcvx.solvers.finish.iterate import Iterate, Move, Step

_FAR = 10  # times the size of z: the longest way that a ray is followed
_CHANCES = 3  # rounds without fewer violators, after which fewer of them are swapped at once


class Corrector(Protocol):
    """The linear algebra on one face."""

    def suits(self, at: Iterate) -> bool:
        """Return whether it still serves at this iterate."""

    def rates(self, dz: Array) -> Array:
        """Return how fast each row's t changes along dz."""

    def step(self, at: Iterate) -> Step:
        """Return Newton's step from this iterate."""

    def multipliers(self, at: Iterate, step: Step) -> tuple[Array, Array]:
        """Return the change in the multipliers, and the signed amount by which each overruns."""


class Pivots:
    """Chooses which rows change sides in each round.

    Swapping every violator at once is fast, but can cycle (Júdice and Pires, 1994). So when their
    number stops falling, fewer are swapped, down to the first one in the way.
    """

    def __init__(self) -> None:
        self.fewest, self.failures = np.inf, 0

    def _allowed(self, count: int) -> int:
        """Return how many of these violators may be swapped in this round."""
        self.failures = 0 if count < self.fewest else self.failures + 1
        self.fewest = min(self.fewest, count)
        return max(count >> 2 * max(self.failures - _CHANCES + 1, 0), 1)

    def take(self, corrector: Corrector, at: Iterate, step: Step) -> Move:
        """Return the move that takes as much of the step as the face allows, and the next face.

        If the step carries rows across their kinks, they become active. Otherwise the whole step is
        taken, and the rows whose multipliers overrun are released.
        """
        table, signs = at.objective.table, at.signs.copy()
        size = max(np.abs(at.z * at.units.scale).max(), 1.0)
        dz = step.dz if step.ray is None else step.dz + _along_ray(at, step.ray, size)
        # A wild step is followed only to the first kink that it really meets. Its error is as long
        # as the step itself, and allowing for that would activate almost every row at once.
        wild = step.ray is not None or np.abs(dz * at.units.scale).max() > size
        times = _crossing_times(corrector, at, dz, 0.0 if wild else step.share)
        if len(ahead := np.sort(times[times <= 1])):
            count = 1 if wild else self._allowed(len(ahead))
            length = 1.0 if count == len(ahead) and not wild else ahead[count - 1]
            signs[times <= length] = 0
            return Move(length * dz, length * step.du, signs)
        change, overrun = corrector.multipliers(at, step)
        sides = np.sign(overrun).astype(np.int8)
        sides[table.forbidden(sides)] = 0
        if len(sizes := np.sort(np.abs(overrun[sides != 0]))):
            leaving = (sides != 0) & (np.abs(overrun) >= sizes[-self._allowed(len(sizes))])
            signs[leaving] = sides[leaving]
        return Move(dz, change, table.groups.join(signs))


def _along_ray(at: Iterate, ray: Array, size: float) -> Array:
    """Return the move to the least value along a ray that the factorization sees as flat."""
    ray = ray * (size / np.abs(ray * at.units.scale).max())
    length = -(at.residual @ ray) / np.sum((at.objective.design.lifted @ ray) ** 2)
    return np.asarray(np.clip(np.nan_to_num(length), 0.0, _FAR) * ray)


def _crossing_times(corrector: Corrector, at: Iterate, dz: Array, share: float) -> Array:
    """Return the share of the step at which each inactive row reaches its kink; ∞ if it doesn't.

    A group counts as reaching 0 when its part along its multiplier does.
    """
    table, groups, scale = at.objective.table, at.objective.table.groups, at.units.scale
    noise = share * np.abs(dz * scale).max()
    noise = noise * np.append(
        Statement.of(at.objective).absolute @ (1 / scale), at.units.lengths[table.rows :]
    )
    if groups:  # beside groups, an entry can be tiny and yet have all its digits
        noise[: table.rows] *= ~table.edges.unary
    way = np.where(table.scalar, at.signs, at.u)
    parts = np.array([way * at.t, -way * corrector.rates(dz), np.abs(way) * noise])
    if groups:
        parts[:, groups.rows] = groups.spread(
            np.add.reduceat(parts[:, groups.rows], groups.starts, axis=1)
        )
    distance, closing, noise = parts
    times = np.clip(np.nan_to_num(np.where(closing > 0, distance / closing, 0.0)), 0.0, 1.0)
    return np.where((at.signs != 0) & (distance - closing <= noise), times, np.inf)
