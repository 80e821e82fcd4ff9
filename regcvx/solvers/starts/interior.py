"""The general start: Mehrotra's interior-point method on the table, with no CVXPY in the loop.

It ends near the centre of the optimal multipliers, so they have slack wherever any have. It stops
as soon as its steps show the face (El-Bakry, Tapia and Zhang, 1994), and goes on if asked again.
"""

from collections.abc import Iterator

import numpy as np

from regcvx.inputs.arrays import Array
from regcvx.objective import Objective
from regcvx.proof.enclosure import Enclosure
from regcvx.proof.proposal import Proposal
from regcvx.solvers.starts.cones import Cones, Pairs
from regcvx.solvers.system import System
from regcvx.solvers.units import Units

_STEPS = 100  # it takes 8 to 30, and more for a long convex stretch or for tiny groups
_TO_BOUNDARY = 0.99  # of the way, as is usual
# A constraint's multiplier starts at this multiple of the others: it falls fast, but grows slowly.
_CONSTRAINT_FACTOR = 1e3
_DECIDED = 0.5  # a row is decided when its t and its slack shrink at rates this far apart
_APART = 1e-3  # of the smallest nonzero group: setting larger ones to 0 would turn it too far
_SMALL = 1e-7  # of the first gap: before this, every t shrinks, whatever its end
_LAST = 1e-24  # of the first gap: past this, rounding decides
_FINAL = 1e-12  # of the first gap: a path that ends before this was stopped by its δ, or is lost
_AGAIN = 1e-4  # of the gap at one proposal, below which another is worth making
_STIFFER = 300  # times, for the last steps, which leaves them two or three digits
_STALL = 10  # steps in which neither gap nor residual falls; twice as many before the gap is small


def suits(objective: Objective) -> bool:
    """Return whether every group has the 2-norm, for which the cones are built."""
    return bool(np.all(objective.table.groups.p == 2))


def proposals(objective: Objective, data: Array, system: System) -> Iterator[Proposal]:
    """Yield a proposal whenever the steps have decided every row, and a last one at the end."""
    path = _CentralPath(objective, objective.targets.whiten(data), system)
    gaps, residuals, due = list[float](), list[float](), _SMALL * path.first_gap
    for _ in range(_STEPS):
        if (gap := path.gap()) < _FINAL * path.first_gap:
            path.stiffen(gap / (_FINAL * path.first_gap))
        decided = path.predict()
        if not np.isfinite(path.reach):
            yield path.proposal(None, final=gap <= _FINAL * path.first_gap)
            return
        gaps.append(gap)
        residuals.append(float(np.abs(path.residual / path.units.scale).max()))
        patience = _STALL if gap < _SMALL * path.first_gap else 2 * _STALL
        stalled = not (_falls(gaps, patience) or _falls(residuals, patience))
        rounded = gap <= 2 * path.least_gap()
        spent = gap <= _LAST * path.first_gap and (gap == 0 or not path.has_tiny_groups())
        if stalled or rounded or spent:
            break
        if decided and gap < due and not path.has_tiny_groups():
            due = _AGAIN * gap
            yield path.proposal(path.face())
        path.correct()
    yield path.proposal(path.face(), final=gap <= _FINAL * path.first_gap)


def _falls(values: list[float], steps: int) -> bool:
    """Return whether the values have fallen tenfold within so many steps."""
    return len(values) <= steps or 10 * values[-1] < values[-1 - steps]


class _CentralPath:
    """The iterate of the interior-point method, which follows the central path."""

    def __init__(self, objective: Objective, y: Array, system: System) -> None:
        table, self.objective, self.system, self.y = objective.table, objective, system, y
        self.units, self.count = Units.of(objective), system.conic.start
        self.cost = objective.slopes.cost
        lengths = np.append(
            self.units.lengths[: table.rows],
            np.tile(1 / self.units.scale[: table.entries], len(table.balls)),
        )
        cones = np.sqrt(system.sums((lengths[system.conic] * system.stretch) ** 2) / system.sizes)
        least = 1 / system.largest_weights
        each = np.append(least[table.groups.rows][table.groups.starts], least[table.rows :])
        self.delta = self.usual = (
            least[: self.count] * lengths[: self.count] ** 2,
            each * cones**2,
        )
        # Begin where every row is pulled towards its kink as hard as the data pull.
        solve = system.solver(objective, self.units, lengths**-2.0, 0 * system.stretch, 0 * cones)
        self.z = solve(-(y @ objective.design.lifted), -system.offset, 0 * cones)[0]
        self.low = 0 * self.z  # what rounding takes from z, so that differences can go on shrinking
        t = system.rows @ self.z - system.offset
        slopes = np.append(
            np.where(table.hard, 0.0, objective.slopes.upper - objective.slopes.lower)[: self.count]
            / 2,
            table.groups.spread(objective.slopes.group_weights) * table.groups.unit,
        )
        spread = max(float(np.sqrt(np.mean((t / lengths) ** 2))) if len(t) else 0.0, 1.0)
        pulls = np.append(slopes * lengths[: table.rows], np.abs(self.cost) / self.units.scale)
        multiplier = float(np.mean(pulls[pulls > 0])) if pulls.any() else spread
        multiplier = (
            _CONSTRAINT_FACTOR * max(multiplier, spread) if table.hard.any() else multiplier
        )
        self.first_gap = spread * multiplier
        multiplier = max(multiplier, system.largest_pressure * max(objective.design.weights) ** 0.5)
        mu = spread * multiplier
        self.pairs = Pairs(objective, t, multiplier / lengths, mu)
        self.cones = (
            Cones(objective, system, t[system.conic] * system.stretch, cones, mu)
            if len(cones)
            else None
        )
        self.kinds: list[Pairs | Cones] = [self.pairs, self.cones] if self.cones else [self.pairs]
        self.u = np.append(self.pairs.u, 0 * system.stretch)

    def gap(self, length: float = 0.0) -> float:
        """Return the mean product of a primal and a dual variable, this far along the step."""
        return sum(kind.product(length) for kind in self.kinds) / max(
            sum(kind.count for kind in self.kinds), 1
        )

    def least_gap(self) -> float:
        """Return the gap that rounding leaves. Only cones have one: a pair stores its own slack."""
        if not self.cones:
            return 0.0
        total = self.cones.least() @ ~self.cones.alone
        return float(total / (self.pairs.count + self.cones.count))

    def has_tiny_groups(self) -> bool:
        """Return whether a group of entries is undecided, or too near the vanishing ones."""
        if not (self.cones and (own := self.cones.alone & ~self.cones.ball).any()):
            return False
        lead, costs = (
            self.cones.tapia_indicator()[own],
            (self.cones.primal[0] * self.cones.dual[0])[own],
        )
        least = costs.min(where=lead > -_DECIDED, initial=np.inf)
        return bool(costs.max(where=lead < _DECIDED, initial=0.0) > _APART * least)

    def stiffen(self, share: float) -> None:
        """Lower the regularization δ of the cones' rows, for the last steps.

        What δ leaves in those rows limits the gap, and the last steps need few digits.

        On entries, δ shrinks with the gap, to this `share` of what it was.
        """
        if self.cones:
            rows = np.where(self.system.on_entries[: self.count], share, 1.0)
            cones = np.where(self.cones.alone & ~self.cones.ball, share, 1.0) / _STIFFER
            self.delta = self.usual[0] * rows, self.usual[1] * cones

    def predict(self) -> bool:
        """Factorize, find the step towards a gap of 0, and return whether it decides every row."""
        system, matrix = self.system, self.objective.design.lifted
        self.t = system.rows @ self.z - system.offset + system.rows @ self.low
        self.residual = self.cost + system.adjoint @ self.u
        self.residual[: self.objective.n] += self.objective.design.adjoint @ (
            matrix @ self.z - self.y
        )
        weights = 1 / (self.pairs.newton_diagonal() + self.delta[0])
        self.direction = system.stretch
        radial = np.zeros(0)
        if self.cones:
            across, along, direction = self.cones.newton_diagonal()
            across, along = 1 / (across + self.delta[1]), 1 / (along + self.delta[1])
            weights = np.append(weights, across[system.owner] * system.stretch**2)
            self.direction, radial = direction * system.stretch, along - across
        self.solve = system.solver(self.objective, self.units, weights, self.direction, radial)
        self._step(None)
        return all(np.all(np.abs(kind.tapia_indicator()) > _DECIDED) for kind in self.kinds)

    def _step(self, target: float | None) -> None:
        """Solve for the step towards this target, and set how far it can `reach`."""
        system, row_residual = self.system, self.t.copy()
        row_residual[: self.count] -= self.pairs.right_side(target)
        if self.cones:
            row_residual[system.conic] -= self.cones.right_side(target) / system.stretch
        self.dz, self.du, radial = self.solve(
            self.residual, row_residual, system.sums(self.direction * row_residual[system.conic])
        )
        fastest = self.pairs.complete_step(self.du[: self.count])
        if self.cones:
            self.du[system.conic] += self.direction * radial[system.owner]
            du = self.du[system.conic] / system.stretch
            t = (self.t + system.rows @ self.dz)[system.conic]
            fastest = np.maximum(
                fastest,
                self.cones.complete_step(du, t * system.stretch - self.delta[1][system.owner] * du),
            )
        self.reach = 1 / np.maximum(fastest, _TO_BOUNDARY) + 0 * self.dz.sum()

    def correct(self) -> None:
        """Take Mehrotra's step."""
        gap = self.gap()
        self._step(gap * np.divide(self.gap(min(self.reach, 1.0)), gap) ** 3)
        if not np.isfinite(length := _TO_BOUNDARY * self.reach):
            return
        step = length * self.dz + self.low
        z, self.u = self.z + step, self.u + length * self.du
        self.z, self.low = z, step - (z - self.z)
        for kind in self.kinds:
            kind.advance(length)

    def proposal(self, signs: Array | None, final: bool = False) -> Proposal:
        pressures = -self.cones.dual[0][self.cones.ball] if self.cones else np.zeros(0)
        u = np.append(self.u[: self.objective.table.rows], pressures)
        z = Enclosure(np.array([[self.z, self.low]]), 2) if final else self.z
        return Proposal.of(z, u, signs, final=final)

    def face(self) -> Array:
        """Return the signs that the last prediction points to.

        A row that it leaves open is a tie.
        """
        pairs, table = self.pairs, self.objective.table
        signs = np.sign(
            np.bincount(
                pairs.row,
                pairs.way * pairs.primal * (pairs.tapia_indicator() > _DECIDED / 2),
                self.count,
            )
        )
        if self.cones:
            moving = self.cones.tapia_indicator() > 0
            signs = np.concatenate(
                [signs, table.groups.spread(moving[: len(table.groups)]), moving[self.cones.ball]]
            )
        return signs.astype(np.int8)
