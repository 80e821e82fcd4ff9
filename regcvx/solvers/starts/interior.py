"""The general start: Mehrotra's interior-point method on the table, with no CVXPY in the loop.

It ends near the centre of the optimal multipliers, so they have room wherever any have. It stops as
soon as its steps show the face (El-Bakry, Tapia and Zhang, 1994), and goes on if it is asked again.
"""

from collections.abc import Iterator

import numpy as np

from regcvx.inputs.arrays import Array
from regcvx.objective import Objective
from regcvx.proof.enclosure import Enclosure
from regcvx.solvers.proposal import Proposal, Units
from regcvx.solvers.starts.cones import Cones, Pairs
from regcvx.solvers.system import System

_STEPS = 100  # it takes 8 to 30, and more for a long convex stretch or for tiny groups
_TO_BOUNDARY = 0.99  # of the way, as is usual
_PRESSED = 1e3  # times other forces: a constraint's multiplier falls fast, but grows only slowly
_DECIDED = 0.5  # a row is decided when its t and its room shrink at rates this far apart
_APART = 1e-3  # of the smallest nonzero group: setting larger ones to 0 would turn it too far
_SMALL = 1e-7  # of the first gap: before this, every t shrinks, whatever its end
_LAST = 1e-24  # of the first gap: past this, rounding decides
_FINAL = 1e-12  # of the first gap: a path that ends before this was stopped by its δ, or is lost
_AGAIN = 1e-4  # of the gap at one proposal, below which another is worth making
_SETTLING = 3  # steps at the least gap, which remove what δ has left in the rows
_STIFFER = 300  # times, for those last steps, which leaves them two or three digits
_STALL = 10  # steps in which neither gap nor residual falls; twice as many before the gap is small


def suits(objective: Objective) -> bool:
    return bool(np.all(objective.table.groups.p == 2))


def proposals(objective: Objective, data: Array, system: System) -> Iterator[Proposal]:
    """Some while every row is decided, and one at the end."""
    path = _Path(objective, objective.targets.whiten(data), system)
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
        rounded = len(gaps) > _SETTLING and gaps[-1 - _SETTLING] <= 2 * path.least_gap()
        spent = gap <= _LAST * path.first_gap and (gap == 0 or not path.has_tiny_groups())
        if stalled or rounded or spent:
            break
        if decided and gap < due and not path.has_tiny_groups():
            due = _AGAIN * gap
            yield path.proposal(path.face())
        path.correct()
    yield path.proposal(path.face(), final=gap <= _FINAL * path.first_gap)


def _falls(values: list[float], steps: int) -> bool:
    """Tenfold, within so many steps."""
    return len(values) <= steps or 10 * values[-1] < values[-1 - steps]


class _Path:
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
        forces = np.append(slopes * lengths[: table.rows], np.abs(self.cost) / self.units.scale)
        force = float(np.mean(forces[forces > 0])) if forces.any() else spread
        force = _PRESSED * max(force, spread) if table.hard.any() else force
        self.first_gap = spread * force
        force = max(force, system.largest_pressure * max(objective.design.weights) ** 0.5)
        mu = spread * force
        self.pairs = Pairs(objective, t, force / lengths, mu)
        self.cones = (
            Cones(objective, system, t[system.conic] * system.stretch, cones, mu)
            if len(cones)
            else None
        )
        self.kinds: list[Pairs | Cones] = [self.pairs, self.cones] if self.cones else [self.pairs]
        self.u = np.append(self.pairs.u, 0 * system.stretch)

    def gap(self, length: float = 0.0) -> float:
        """The mean product of a primal and a dual variable."""
        return sum(kind.product(length) for kind in self.kinds) / max(
            sum(kind.count for kind in self.kinds), 1
        )

    def least_gap(self) -> float:
        """Only a cone has one, since a pair keeps its room as a number of its own."""
        if not self.cones:
            return 0.0
        total = self.cones.least() @ ~self.cones.alone
        return float(total / (self.pairs.count + self.cones.count))

    def has_tiny_groups(self) -> bool:
        """Whether some group of entries is open, or is too near those that vanish for a finish."""
        if not (self.cones and (own := self.cones.alone & ~self.cones.ball).any()):
            return False
        lead, costs = self.cones.lead()[own], (self.cones.primal[0] * self.cones.dual[0])[own]
        least = costs.min(where=lead > -_DECIDED, initial=np.inf)
        return bool(costs.max(where=lead < _DECIDED, initial=0.0) > _APART * least)

    def stiffen(self, share: float) -> None:
        """What δ leaves in the cones' rows limits the gap, and the last steps need few digits.

        On entries, δ shrinks with the gap, to this `share` of what it was.
        """
        if self.cones:
            rows = np.where(self.system.on_entries[: self.count], share, 1.0)
            cones = np.where(self.cones.alone & ~self.cones.ball, share, 1.0) / _STIFFER
            self.delta = self.usual[0] * rows, self.usual[1] * cones

    def predict(self) -> bool:
        """Factorize, and find the step towards a gap of 0; say whether it decides every row."""
        system, matrix = self.system, self.objective.design.lifted
        self.t = system.rows @ self.z - system.offset + system.rows @ self.low
        self.residual = self.cost + system.adjoint @ self.u
        self.residual[: self.objective.n] += self.objective.design.adjoint @ (
            matrix @ self.z - self.y
        )
        weights = 1 / (self.pairs.compliance() + self.delta[0])
        self.direction = system.stretch
        radial = np.zeros(0)
        if self.cones:
            across, along, direction = self.cones.compliance()
            across, along = 1 / (across + self.delta[1]), 1 / (along + self.delta[1])
            weights = np.append(weights, across[system.owner] * system.stretch**2)
            self.direction, radial = direction * system.stretch, along - across
        self.solve = system.solver(self.objective, self.units, weights, self.direction, radial)
        self._step(None)
        return all(np.all(np.abs(kind.lead()) > _DECIDED) for kind in self.kinds)

    def _step(self, target: float | None) -> None:
        system, miss = self.system, self.t.copy()
        miss[: self.count] -= self.pairs.wanted(target)
        if self.cones:
            miss[system.conic] -= self.cones.wanted(target) / system.stretch
        self.dz, self.du, radial = self.solve(
            self.residual, miss, system.sums(self.direction * miss[system.conic])
        )
        fastest = self.pairs.recover(self.du[: self.count])
        if self.cones:
            self.du[system.conic] += self.direction * radial[system.owner]
            du = self.du[system.conic] / system.stretch
            t = (self.t + system.rows @ self.dz)[system.conic]
            fastest = np.maximum(
                fastest,
                self.cones.recover(du, t * system.stretch - self.delta[1][system.owner] * du),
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
        return Proposal(z, u, signs, final)

    def face(self) -> Array:
        """The one that the last prediction points to. A row that it leaves open is a tie."""
        pairs, table = self.pairs, self.objective.table
        signs = np.sign(
            np.bincount(
                pairs.row, pairs.way * pairs.primal * (pairs.lead() > _DECIDED / 2), self.count
            )
        )
        if self.cones:
            moving = self.cones.lead() > 0
            signs = np.concatenate(
                [signs, table.groups.spread(moving[: len(table.groups)]), moving[self.cones.ball]]
            )
        return signs.astype(np.int8)
