"""Newton's step on any face, from one regularized factorization of the `System`."""

import numpy as np

from regcvx.inputs.arrays import EPS, Array
from regcvx.proof.statement import Statement
from regcvx.solvers.finish import krylov
from regcvx.solvers.finish.iterate import Iterate, Step
from regcvx.solvers.system import System

# Dependent rows share a correction in inverse proportion to their δ. Each row's is so large that
# the rounding of t moves its multiplier by only this share of its slack.
_DISTURBANCE = 1e-3
_SOFTEST = 1e-4  # the δ of a row with no slack, which still takes what no other row can
# For p < 2, an entry under the first share of its group may be held at 0 by active rows. Its
# curvature would take their share of a correction, so it gets the second as its δ.
_HELD, _YIELDING = 1e-12, 1e-6
_LEAST_ENTRY = 1e-30  # of its group: stands for 0 under a negative power
_SMALL_GROUP = 1e-4  # of the largest group: below this, the δ of entries shrinks with the smallest
_DOUBTED = 1e-6  # of a step: the largest overrun that is put down to its error, however poor it is


class GeneralCorrector:
    """Solves the linearized optimality conditions of one face for the changes dz and du.

        H dz + Jᵀdu = −(the gradient of the Lagrangian)

        P (e + J dz) = Θ du

    J has the active rows, the groups' rows and the active balls' normals, and e is their residual.
    An active row has Θ = 0 and P = 1. A nonzero group has its inverse curvature as Θ, and P removes
    the part along its t, in which direction a norm has no curvature. The factorization has Θ + δ in
    place of Θ, so that it exists even for dependent rows, and `krylov` takes δ out again.
    """

    def __init__(self, system: System, at: Iterate) -> None:
        objective = at.objective
        table = at.objective.table
        groups = at.objective.table.groups
        units = at.units
        self.system, self.first, self.statement = system, at, Statement.of(objective)
        self.used = (at.signs == 0) | ~table.scalar
        self.moving = at.signs[groups.rows][groups.starts] != 0
        slack = np.minimum(
            at.conditions.slack[0] * units.lengths, np.abs(at.u * units.lengths).max(initial=0.0)
        )
        delta = np.fmin(EPS * np.abs(at.z * units.scale).max() / (_DISTURBANCE * slack), _SOFTEST)
        if self.moving.any():
            moving = groups.spread(self.moving)
            held = groups.spread(groups.p < 2) & (np.abs(groups.directions(at.t)[1]) < _HELD)
            delta[groups.rows][moving] = _YIELDING * held[moving]
        self.delta = np.maximum(delta, 1 / system.largest_weights) * units.lengths**2
        if self.moving.any():
            norms = groups.directions(at.t)[0][self.moving]
            share = norms.min(where=norms > 0, initial=np.inf) / (_SMALL_GROUP * norms.max())
            self.delta[system.on_entries] *= np.fmin(share, 1.0)
        self.normals = np.array(
            [(ball.offset - at.z[: table.entries]) / ball.radius for ball in table.balls]
        ).reshape(-1, table.entries)
        self.pressures = np.maximum(-at.u[table.rows :], 0.0) / [
            ball.radius for ball in table.balls
        ]
        self._factorize(np.zeros(len(groups.unit), dtype=bool))

    def suits(self, at: Iterate) -> bool:
        """Return whether the face is the same. A curved face's system changes at every step."""
        curved = self.moving.any() or len(self.pressures)
        return not curved and np.array_equal(at.signs, self.first.signs)

    def _factorize(self, cautious: Array) -> None:
        """Factorize the regularized system. The rows in the mask `cautious` get more curvature."""
        at, system = self.first, self.system
        table, groups = at.objective.table, at.objective.table.groups
        self.theta, self.along = np.zeros(len(at.signs)), np.zeros(len(groups.unit))
        if self.moving.any():
            self._curve(cautious)
        weights = self.used / (self.theta + self.delta)
        self.across = weights[groups.rows] * self.along
        sums = np.add.reduceat(self.across * self.along, groups.starts) if groups else np.zeros(0)
        self.radial = np.divide(1.0, sums, out=0 * sums, where=sums > 0)
        rows = np.append(weights[: table.rows], np.repeat(self.pressures, table.entries))
        direction = np.append(self.across, self.normals)
        radial = np.append(-self.radial, weights[table.rows :])
        self.solve = system.solver(at.objective, at.units, rows, direction, radial)

    def _curve(self, cautious: Array) -> None:
        """Set Θ for the nonzero groups, and the direction `along` which each has no curvature.

        Across t, a p-norm's Hessian has the diagonal (p − 1) w |tᵢ|^(p − 2) / ‖t‖^(p − 1).
        """
        at, groups = self.first, self.first.objective.table.groups
        (norms, unit), p = groups.directions(at.t), groups.spread(groups.p)
        weights = at.objective.slopes.group_weights
        misaligned = np.logical_or.reduceat(at.misalignment[groups.rows] != 0, groups.starts)
        unit = np.where(
            (p == 2) | groups.spread((norms == 0) | misaligned), _direction_of_multiplier(at), unit
        )
        reach = (
            np.maximum(np.add.reduceat(at.u[groups.rows] * at.t[groups.rows], groups.starts), 0.0)
            / weights**2
        )
        bend = np.where(cautious, 1.0, p - 1) * np.maximum(np.abs(unit), _LEAST_ENTRY) ** (p - 2)
        moving = groups.spread(self.moving)
        self.theta[groups.rows] = np.where(
            moving, groups.spread(reach) / np.maximum(bend, EPS) / groups.unit**2, 0.0
        )
        self.along = np.where(moving, unit / groups.unit, 0.0)

    def _projected(self, values: Array) -> Array:
        """Return P times the values, with 0 for the rows that aren't in J."""
        groups, values = self.first.objective.table.groups, values * self.used
        if self.moving.any():
            shares = self.radial * np.add.reduceat(self.across * values[groups.rows], groups.starts)
            values[groups.rows] -= self.along * groups.spread(shares)
        return values

    def rates(self, dz: Array) -> Array:
        """Return how fast each row's t changes along dz."""
        return np.append(self.statement.rows @ dz, self.normals @ dz[: self.normals.shape[1]])

    def _multiply(self, both: Array) -> Array:
        """Return the left side of the unregularized equations at (dz, du), all in `Units`."""
        objective, units, table = self.first.objective, self.first.units, self.first.objective.table
        dz, du = both[: table.size] / units.scale, both[table.size :] / units.lengths
        gradient = self.statement.adjoint @ du[: table.rows]
        gradient[: table.n] += objective.design.adjoint @ (objective.design.lifted @ dz)
        gradient[: table.entries] += (
            du[table.rows :] @ self.normals + self.pressures.sum() * dz[: table.entries]
        )
        return np.append(
            gradient / units.scale,
            (self._projected(self.rates(dz)) - self.theta * du) / units.lengths,
        )

    def _precondition(self, right: Array) -> Array:
        """Return the solution of the regularized equations, all in `Units`."""
        units, table, system = self.first.units, self.first.objective.table, self.system
        groups, residual = table.groups, -right[table.size :] * units.lengths
        rows = np.append(residual[: table.rows], np.zeros(self.normals.size))
        radial = np.append(
            system.sums(np.append(self.across, 0 * self.normals) * rows[system.conic])[
                : len(groups)
            ],
            residual[table.rows :],
        )
        dz, du, radial_du = self.solve(-right[: table.size] * units.scale, rows, radial)
        du[groups.rows] += self.across * groups.spread(radial_du[: len(groups)])
        return np.concatenate(
            [
                dz * units.scale,
                np.append(du[: table.rows], radial_du[len(groups) :]) * units.lengths,
            ]
        )

    def step(self, at: Iterate) -> Step:
        """Return Newton's step.

        For p < 2 that step can overshoot the zero of |t|ᵖ. An entry whose sign it would flip gets
        the curvature of a parabola that lies above |t|ᵖ, and the step is taken again.
        """
        step, groups = self._step(at), at.objective.table.groups
        steep = groups.spread(self.moving & (groups.p < 2)) & (at.misalignment[groups.rows] == 0)
        cautious = np.zeros_like(steep)
        while np.any(
            flips := steep & ~cautious & (at.t * (at.t + self.rates(step.dz)) < 0)[groups.rows]
        ):
            self._factorize(cautious := cautious | flips)
            step = self._step(at)
        return step

    def _step(self, at: Iterate) -> Step:
        units, table, groups = at.units, at.objective.table, at.objective.table.groups
        residual = at.t * (at.signs == 0)
        if at.misalignment.any():  # t should point where its multiplier does
            norms, unit = groups.directions(at.t)
            misalignment = at.misalignment[groups.rows] / groups.unit
            share = at.misalignment[groups.rows] / (at.u - at.misalignment)[groups.rows]
            near = unit * np.expm1(np.log1p(share) / groups.spread(groups.p - 1))  # to all digits
            apart = np.where(
                groups.spread(groups.p == 2),
                misalignment / groups.spread(at.objective.slopes.group_weights),
                np.where(np.abs(share) < 0.5, near, _direction_of_multiplier(at) - unit)
                * (misalignment != 0),
            )
            residual[groups.rows] -= groups.spread(norms) * apart / groups.unit
        right = -np.append(at.residual / units.scale, self._projected(residual) / units.lengths)
        both, left = krylov.solve(self._multiply, self._precondition, right)
        ray = (
            self._precondition(left)[: table.size] / units.scale
            if krylov.stuck(left[: table.size], right)
            else None
        )
        return Step(
            both[: table.size] / units.scale,
            both[table.size :] / units.lengths,
            krylov.share(left, right),
            ray,
        )

    def multipliers(self, at: Iterate, step: Step) -> tuple[Array, Array]:
        """Return the change in the multipliers, and how far each passes its interval.

        An overrun within the step's own error counts as none. A tie has one in half of its steps,
        and would be released and activated in turn. A real one is all of the next step.
        """
        objective, groups, lengths = at.objective, at.objective.table.groups, at.units.lengths
        down, up = at.slacks()
        overrun = np.maximum(step.du - up, 0.0) + np.minimum(step.du - down, 0.0)
        if groups:
            excess = np.maximum(objective.slopes.dual_norms(at.u + step.du) - 1 - 8 * EPS, 0.0)
            overrun[groups.rows] = (
                groups.spread(excess * objective.slopes.group_weights) * groups.unit
            )
        size = np.abs(np.append(step.dz * at.units.scale, step.du * lengths)).max()
        real = np.abs(overrun * lengths) > min(step.share, _DOUBTED) * size
        return step.du, np.where((at.signs == 0) & real, overrun * lengths, 0.0)


def _direction_of_multiplier(at: Iterate) -> Array:
    """Return, for each group, the unit vector at which the norm's gradient is its multiplier."""
    groups = at.objective.table.groups
    u = at.u[groups.rows] / groups.unit / groups.spread(at.objective.slopes.group_weights)
    return np.asarray(np.sign(u) * np.abs(u) ** groups.spread(1 / (groups.p - 1)))
