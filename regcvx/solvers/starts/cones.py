"""The two kinds of complementarity in the interior-point start, behind one interface.

Each kind keeps its primal and dual variables inside a cone, and the method drives their product to
0. It linearizes that condition as `right_side` + Θ du = t + K dz. Once du is known, it finds the
steps of its own variables.
"""

import numpy as np

from regcvx.inputs.arrays import EPS, Array
from regcvx.objective import Objective
from regcvx.solvers.system import System

_RESOLVED = 8 * EPS  # of its head: a vector nearer to a cone's surface may be rounded out of it
_INSIDE = 2 * EPS  # of its head: the least distance that a norm can show
_AT_LEAST = 4  # times `least`: a product that short steps and rounding keep from falling


class Pairs:
    """A primal and a dual variable for each finite end of a scalar row's interval of slopes.

    The primal one is the part of t on that side, and the dual one is the multiplier's slack there.
    """

    def __init__(self, objective: Objective, t: Array, multipliers: Array, mu: float) -> None:
        self.rows = objective.table.groups.rows.start
        ends = np.array([objective.slopes.upper[: self.rows], objective.slopes.lower[: self.rows]])
        side, self.row = np.nonzero(np.isfinite(ends))
        self.way, half = 1.0 - 2 * side, (ends[0] - ends[1])[self.row] / 2
        self.dual = np.where(np.isfinite(half), half, multipliers[self.row])
        self.primal = np.maximum(self.way * t[self.row], 0.0) + mu / self.dual
        self.u = np.zeros(self.rows)
        self.u[self.row] = ends[side, self.row] - self.way * self.dual
        self.count = len(self.row)
        self.steps: tuple[Array, Array]

    def product(self, length: float = 0.0) -> float:
        """Return the sum of primal times dual, at this length along the last step."""
        if not length:
            return float(self.primal @ self.dual)
        return float((self.primal + length * self.steps[0]) @ (self.dual + length * self.steps[1]))

    def newton_diagonal(self) -> Array:
        """Return the diagonal Θ: for each row, the sum of primal over dual for its finite ends."""
        self.ratio = self.primal / self.dual
        return np.bincount(self.row, self.ratio, self.rows)

    def right_side(self, target: float | None) -> Array:
        """Return the constant of the linearized condition, for products of 0 or of `target`.

        With a target it includes the last step's second-order term, which is Mehrotra's correction.
        """
        self.aim = 0.0 if target is None else (target - self.steps[0] * self.steps[1]) / self.dual
        return np.bincount(self.row, self.way * self.aim, self.rows)

    def complete_step(self, du: Array) -> float:
        """Find the pairs' steps from du, and return the largest rate at which one shrinks."""
        dual = -self.way * du[self.row]
        self.steps = self.aim - self.primal - self.ratio * dual, dual
        self.rates = self.steps[0] / self.primal, dual / self.dual
        return -float(np.minimum(*self.rates).min(initial=0.0))

    def tapia_indicator(self) -> Array:
        """Return, after a step towards 0, about 1 where t stays and −1 where the slack stays."""
        return np.asarray(self.rates[0] - self.rates[1])

    def advance(self, length: float) -> None:
        """Move this length along the last step."""
        self.primal = self.primal + length * self.steps[0]
        self.dual = self.dual + length * self.steps[1]


Vectors = tuple[Array, Array]  # one in each cone: their heads, and their tails end to end


class Cones:
    """The second-order cones of groups and balls, in Nesterov and Todd's scaling.

    A group has (τ, t) and (w, −u), with its weight w fixed. A ball has (r, x − c) and (ν, −u), with
    its radius r fixed.
    """

    def __init__(
        self, objective: Objective, system: System, t: Array, lengths: Array, mu: float
    ) -> None:
        table, self.sums, self.owner = objective.table, system.sums, system.owner
        self.count, groups = len(system.sizes), len(table.groups)
        self.ball = np.arange(self.count) >= groups
        radii = np.array([ball.radius for ball in table.balls])
        weights = objective.slopes.group_weights
        heads = np.append(np.sqrt(self.sums(t * t)[:groups]) + mu / weights, radii)
        on_entries = system.on_entries[table.groups.rows][table.groups.starts]
        # Groups of entries share no rounding with the others, nor does a ball beside them.
        self.alone = np.append(on_entries, np.full(len(radii), on_entries.any()))
        self.spent = np.zeros(self.count, dtype=bool)  # alone, and at its least product
        self.primal = heads, t * ~self.ball[self.owner]
        self.dual = (
            np.append(weights, np.maximum(mu / radii, mu**0.5 / lengths[groups:])),
            np.zeros(len(t)),
        )

    def _dot(self, a: Vectors, b: Vectors, sign: float = 1.0) -> Array:
        return np.asarray(a[0] * b[0] + sign * self.sums(a[1] * b[1]))

    def _determinant(self, a: Vectors) -> Array:
        size = np.sqrt(self.sums(a[1] ** 2))
        return np.asarray((a[0] - size) * (a[0] + size))

    def _moved(self, length: float) -> list[Vectors]:
        both = zip((self.primal, self.dual), self.steps, strict=True)
        return [(at[0] + length * step[0], at[1] + length * step[1]) for at, step in both]

    def product(self, length: float = 0.0) -> float:
        """Return the sum of primal times dual, without the cones that are `spent`."""
        primal, dual = self._moved(length) if length else (self.primal, self.dual)
        return float(self._dot(primal, dual) @ ~self.spent)

    def least(self) -> Array:
        """Return each cone's least product that rounding can tell from 0.

        A group of differences inherits the rounding of the others, so it can't go far below them.
        """
        own = _RESOLVED * self.primal[0] * self.dual[0]
        return np.where(self.alone, own, np.maximum(own, own.mean()))

    def _scaled(self, a: Vectors, power: int) -> Vectors:
        """Return W a for the power 1, or W⁻¹ a for −1, where W is the scaling matrix."""
        (head, tail), eta = self.point, self.eta**power
        along = power * self.sums(tail * a[1])
        share = power * (a[0] + along / (1 + head))
        return eta * (head * a[0] + along), eta[self.owner] * (a[1] + share[self.owner] * tail)

    def newton_diagonal(self) -> tuple[Array, Array, Array]:
        """Return each cone's Θ across a unit direction, its Θ along it, and that direction."""
        self.determinants = self._determinant(self.primal), self._determinant(self.dual)
        primal, dual = np.sqrt(self.determinants)
        twice = np.sqrt(2 * (1 + self._dot(self.primal, self.dual) / (primal * dual)))
        tail = (
            self.primal[1] / (primal * twice)[self.owner]
            - self.dual[1] / (dual * twice)[self.owner]
        )
        squares, self.eta = self.sums(tail**2), np.sqrt(primal / dual)
        self.point, self.spread = (np.sqrt(1 + squares), tail), 1 + 2 * squares
        along = self.eta**2 * np.where(self.ball, 1 / self.spread, self.spread)
        return self.eta**2, along, tail / np.sqrt(np.where(squares > 0, squares, 1.0))[self.owner]

    def right_side(self, target: float | None) -> Array:
        """Return the constant of the linearized condition, as `Pairs.right_side` does."""
        (head, tail), owner = self.point, self.owner
        self.aim = 0 * head, 0 * tail
        if target is not None:
            a = self._scaled(self.steps[0], -1)
            b = self._scaled(self.steps[1], 1)
            middle = self._scaled(self.dual, 1)
            targets = np.maximum(target, self.least())
            right = targets - self._dot(a, b), -(a[0][owner] * b[1] + b[0][owner] * a[1])
            first = self._dot(middle, right, -1.0) / np.sqrt(np.multiply(*self.determinants))
            self.aim = self._scaled(
                (first, (right[1] - first[owner] * middle[1]) / middle[0][owner]), 1
            )
        return np.asarray(
            self.aim[1]
            - (2 * self.ball * head * (self.aim[0] - self.primal[0]) / self.spread)[owner] * tail
        )

    def complete_step(self, du: Array, t: Array) -> float:
        """Find the cones' steps, and return the largest rate at which one nears its surface.

        `t` is the value that the step gives the rows.
        """
        head, tail = self.point
        rest = self.aim[0] - self.primal[0] + 2 * self.eta**2 * head * self.sums(tail * du)
        # A group's head follows from its t. From du, rounding would grow by the factor `spread`.
        turn = 2 * head * self.sums(tail * (t - self.aim[1])) / self.spread
        self.steps = (
            ((self.aim[0] - self.primal[0] + turn) * ~self.ball, t - self.primal[1]),
            (rest * self.ball / (self.eta**2 * self.spread), -du),
        )
        self.rates, fastest = [], 0.0
        for at, step, determinant in zip(
            (self.primal, self.dual), self.steps, self.determinants, strict=True
        ):
            first = self._dot(at, step, -1.0) / determinant
            second = self._dot(step, step, -1.0) / determinant
            fastest = max(
                fastest, np.max(np.sqrt(np.maximum(first**2 - second, 0.0)) - first, initial=0.0)
            )
            self.rates.append(
                np.where(self.ball == (at is self.primal), 2 * first, step[0] / at[0])
            )
        return fastest

    def tapia_indicator(self) -> Array:
        """Return about 1 for a nonzero group or an inactive ball, and about −1 otherwise.

        A spent cone's slack is all rounding, so a group is then taken as nonzero, and a ball as
        active.
        """
        return np.where(self.spent, 1.0 - 2 * self.ball, self.rates[0] - self.rates[1])

    def advance(self, length: float) -> None:
        """Move along the last step, and put back inside any group that rounds onto its surface."""
        (heads, t), (weights, u) = self._moved(length)
        least = np.sqrt(self.sums(t * t)) * (1 + _INSIDE) * ~self.ball
        excess = np.sqrt(self.sums(u * u)) * (1 + _INSIDE) * ~self.ball / weights
        self.primal = np.maximum(heads, least), t
        self.dual = weights, u / np.maximum(excess, 1.0)[self.owner]
        self.spent = self.alone & (self._dot(self.primal, self.dual) <= _AT_LEAST * self.least())
