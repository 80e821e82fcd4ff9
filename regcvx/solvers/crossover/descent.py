"""From a point near the minimizer to the minimizer itself, for a polyhedral f.

The crossover alternates two moves, and each lowers the objective. It minimizes over the current
face, activating the rows that it runs into. Then it looks for multipliers; if there are none, the
search yields a descent direction, which releases some rows. No face is minimized over twice, so
this ends, however wrong the first face was.
"""

import numpy as np

from regcvx.geometry.table import ROUNDING
from regcvx.inputs.arrays import Array
from regcvx.objective import Objective
from regcvx.solvers.crossover.balance import Balance
from regcvx.solvers.crossover.multipliers import Multipliers, find_multipliers
from regcvx.solvers.crossover.newton import FaceSystem
from regcvx.solvers.crossover.point import Point, settle

SETTLED = 1e-13  # a step this small beside z only moves rounding about
_NEGLIGIBLE = 1e-15  # of the typical size of x: a few roundings
_ROUNDS = 100  # and four more for each row; a cold start releases each about once


class OutOfPatience(Exception):
    """The crossover met more rank-deficient faces than its start allows."""


class Crossover:
    def __init__(self, objective: Objective, y: Array, patience: float = np.inf) -> None:
        self.objective, self.table, self.y = objective, objective.table, y
        self.size = objective.typical_size(y)
        self.patience = patience
        self.rounds = _ROUNDS + 4 * len(self.table.lower)

    def run(self, point: Point, hint: Array | None = None) -> tuple[Point, Array]:
        """Where it ends, and the multipliers there."""
        visited: set[bytes] = set()
        snapped: set[bytes] = set()
        for _ in range(self.rounds):
            point = self.minimize(point)
            while (tied := self._snap(point, snapped)) is not None:
                point = self.minimize(tied)
            balance = self.balance(point)
            found = find_multipliers(balance, hint)
            outcome, hint = (point, found.u), found.u
            if point.signs.tobytes() in visited:
                break  # only rounding can lead back to a face
            visited.add(point.signs.tobytes())
            released = self._release(point, balance, found)
            if released is None:
                break
            point = released
        return outcome

    def balance(self, point: Point) -> Balance:
        return Balance(self.objective, self.y, point.z, point.signs)

    def minimize(self, point: Point) -> Point:
        """Descend until the point is the minimizer over its own face."""
        system, last = self._system(point), np.inf
        while True:
            balance = self.balance(point)
            ray = self.ray(system, balance)
            step = system.step(balance.gradient) if ray is None else ray
            times = self.crossing_times(point, step)
            if ray is None and times.min(initial=np.inf) > 1:
                point = Point(point.hull.project(point.z + step), point.signs, point.hull)
                size = np.abs(step).max()  # later steps refine the first
                if not SETTLED * np.abs(point.z).max() < size <= 0.5 * last:
                    return point
                last = size
                continue
            moved = self._advance(point, step, times, np.inf if ray is not None else 1.0)
            if moved is None:
                return point
            point, last = moved, np.inf
            system = self._system(point)

    def _system(self, point: Point) -> FaceSystem:
        system = FaceSystem(self.objective.lifted, point.hull)
        self.patience -= system.deficient
        if self.patience < 0:
            raise OutOfPatience
        return system

    def ray(self, system: FaceSystem, balance: Balance) -> Array | None:
        if not system.singular:
            return None
        noise = ROUNDING * (abs(balance.jacobian).T @ np.abs(balance.slopes))
        return system.ray(balance.penalty_gradient, noise)

    def crossing_times(self, point: Point, step: Array) -> Array:
        """When each inactive scalar row reaches its kink along the step; ∞ if it never does."""
        table = self.table
        closing = -point.signs * (table.jacobian(point.z) @ step) * table.scalar
        closing[table.rows :] = 0.0
        room = np.maximum(point.signs * table.values(point.z), 0.0)
        with np.errstate(over="ignore"):
            return np.divide(room, closing, out=np.full(len(room), np.inf), where=closing > 0)

    def _advance(self, point: Point, step: Array, times: Array, longest: float) -> Point | None:
        """Go to the first kink, or past many at once if that still lowers the objective."""
        ahead = np.sort(times[(times <= longest) & np.isfinite(times)])
        if not len(ahead):
            return None
        lengths = [longest] if np.isfinite(longest) and len(ahead) > 1 else []
        count = len(ahead) // 2
        while count >= 2:
            lengths.append(ahead[count])
            count //= 3
        for length in lengths:
            moved = self.move(point, length * step, times <= length)
            if moved is not None and self.change(point, moved) < 0:
                return moved
        return self.move(point, ahead[0] * step, times <= ahead[0])

    def move(self, point: Point, step: Array, reached: Array) -> Point | None:
        return settle(self.table, point.z + step, np.where(reached, 0, point.signs))

    def change(self, old: Point, new: Point) -> float:
        """The change in the objective, summed from differences so that a small one is accurate."""
        table, matrix, step = self.table, self.objective.lifted, new.z - old.z
        fitted = matrix @ step
        misfit = fitted @ (matrix @ old.z - self.y + 0.5 * fitted)
        before, after = (table.slopes(p.z, p.signs) * table.values(p.z) for p in (old, new))
        penalty = np.sum(after - before) + table.cost @ step
        return float(misfit + self.objective.strength * penalty)

    def _snap(self, point: Point, tried: set[bytes]) -> Point | None:
        """Activate rows that vanish to within rounding, as exact ties in the data make them."""
        table = self.table
        margin = np.maximum(table.rounding(point.z), _NEGLIGIBLE * self.size)
        apart = table.groups.join((np.abs(table.values(point.z)) > margin).astype(np.int8))
        signs = point.signs * apart
        if np.array_equal(signs, point.signs) or signs.tobytes() in tried:
            return None
        tried.add(signs.tobytes())
        return settle(table, point.z, signs)

    def _release(self, point: Point, balance: Balance, found: Multipliers) -> Point | None:
        """Take a first step along the direction that was found, off the rows that it moves."""
        if found.direction is None:
            return None
        table = self.table
        step = found.direction / (np.abs(found.direction).max() or 1.0)
        rate = balance.jacobian @ step
        leaving = (np.sign(rate) * (np.abs(rate) > found.noise)).astype(np.int8)
        leaving = table.groups.join(leaving) * ~table.forbidden(leaving)
        signs = np.where(balance.active, leaving, point.signs)
        if np.array_equal(signs, point.signs):
            return None
        # f is positively homogeneous in the released rows, so its slope there is its value.
        slopes = table.slopes(point.z + step, signs) * balance.active
        slope = balance.gradient @ step + self.objective.strength * (slopes @ rate)
        if slope >= 0:
            return None
        curvature = np.sum((self.objective.lifted @ step) ** 2)
        times = self.crossing_times(point, step)
        with np.errstate(over="ignore"):
            length = min(-slope / curvature if curvature > 0 else np.inf, 0.5 * times.min())
        return self.leave(Point(point.z, signs, point.hull), step, length)

    def leave(self, point: Point, step: Array, length: float) -> Point | None:
        """`point.signs` already shows the released rows."""
        if not np.isfinite(length):
            return None
        return settle(self.table, point.z + length * step, point.signs)
