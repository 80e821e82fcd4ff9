"""The crossover in multiprecision, for curved terms. Import it only when it is needed.

Every kink, constraint, group and ball is smoothed over a width η, and Newton's method follows the
minimizer as η falls. That takes hundreds of dense steps, so it suits only small problems. But it
needs no face to start from, and ends with multipliers as far inside their sets as they can be.
"""

from typing import Any

import numpy as np
from flint import arb, arb_mat

from regcvx.inputs.arrays import Array, dense
from regcvx.objective import Objective
from regcvx.proof import precise
from regcvx.proof.precise import Budget, OverBudget
from regcvx.solvers.repair.candidate import Candidate
from regcvx.solvers.repair.correction import hessian_rows
from regcvx.solvers.repair.exact import Exact
from regcvx.solvers.repair.refinement import DEPTH, flat_entries

# At a tie, a row vanishes only like √η. So η ends at 1e-170, and a row below 1e-70 is then 0.
_LAST, _ZERO = 170, 1e-70
_BITS = 14  # for each digit of η: the Hessian's condition number is η⁻², and a step must resolve η²
_CENTRED = 0.1  # of η: a Newton decrement that leaves the point near enough to the path
_EASY = 2  # Newton steps: if no more were needed, η may fall faster
_FEWEST_STEPS = 200  # that the budget must allow, for a start to be worth making
_POWER_COST = 300  # of a fractional power, in multiplications

_balls, _middles = np.frompyfunc(arb, 1, 1), np.frompyfunc(arb.mid, 1, 1)


def repair(objective: Objective, data: Array, first: Candidate) -> Candidate | None:
    """None if the work passes its cap."""
    table = objective.table
    powers = table.groups.sizes[table.groups.p != 2].sum()
    cost = (
        (table.size + table.rows) * table.size * (10 + table.size / 4) + _POWER_COST * powers + 2000
    )
    if cost * _FEWEST_STEPS > precise.WORK:
        return None
    try:
        with precise.precision():
            path = _Path(objective, Exact.of(objective, data), first.z, cost)
        signs, z, u = path.follow()
    except (OverBudget, ZeroDivisionError):
        return None
    found = Candidate.judged(objective, data, signs, z, u)
    if not found.proved:
        rows = hessian_rows(objective, found.z, signs, u.middle[0])
        found = Candidate.judged(
            objective, data, signs, z, u, flat_entries(objective, found.z, signs == 0, rows)
        )
    return found


def _matrix(values: Array) -> Any:
    return arb_mat(*values.shape, values.ravel().tolist())


def _column(values: Array) -> Any:
    return arb_mat(len(values), 1, values.tolist())


def _vector(matrix: Any) -> Any:
    return np.array(matrix.mid().entries(), dtype=object)


class _Path:
    def __init__(self, objective: Objective, exact: Exact, start: Array, cost: float) -> None:
        self.table, self.budget, self.cost = objective.table, Budget(), cost
        table, self.start = self.table, _balls(start)
        self.hessian, self.pull = _matrix(_balls(exact.hessian.array())), _balls(exact.pull)
        self.rows, self.offset = dense(table.matrix), _balls(exact.offset)
        self.forward, self.unit = _matrix(self.rows), _balls(table.unit)
        self.weights, self.slopes = _balls(exact.factors), _balls([exact.lower, exact.upper])
        scale = exact.scale.astype(float)
        lengths = np.append(exact.lengths, [1 / max(exact.scale)] * len(table.balls)).astype(float)
        forces = (
            np.abs(exact.pull.astype(float)) / scale,
            np.abs(start) * scale,
            np.abs(table.offset) / lengths[: table.rows],
        )
        self.size = max(1.0, *(float(each.max(initial=0.0)) for each in forces))
        self.lengths, self.forces = _balls(self.size * lengths), _balls(self.size / lengths)
        self.inertia = _balls(scale**2)

    def follow(self) -> tuple[Array, Any, Any]:
        """Signs, z and u."""
        z, earlier, digits, stride = self.start, None, 0.0, 1.0
        while True:
            with precise.precision(int(200 + _BITS * digits)):
                eta = (arb(10) ** -digits).mid()
                z, steps = self._centre(z, eta, _CENTRED * eta if digits < _LAST else eta**3)
                if digits == _LAST:
                    return self._ending(z, eta)
                stride = min(
                    2 * stride if steps <= _EASY else max(stride / 2, 1.0),
                    max(digits / 2, 1.0),
                    _LAST - digits,
                )
                last, earlier, digits = earlier, (z, eta), digits + stride
                if last is not None:  # off a tie, the path is nearly straight in η
                    z = _middles(z + (z - last[0]) * ((arb(10) ** -digits - eta) / (eta - last[1])))

    def _ending(self, z: Array, eta: Any) -> tuple[Array, Any, Any]:
        _, t, u, _ = self._model(z, eta)
        shares = (t / self.lengths).astype(float)
        signs = self.table.groups.join((np.sign(shares) * (np.abs(shares) > _ZERO)).astype(np.int8))
        point, slopes = (precise.to_limbs(precise.midpoints(values), DEPTH) for values in (z, u))
        return signs, point, slopes

    def _centre(self, z: Array, eta: Any, enough: Any) -> tuple[Array, int]:
        gradient, _, _, hessian = self._model(z, eta)
        steps = 0
        while True:
            step = -_vector(hessian().solve(_column(gradient), algorithm="approx"))
            slope, steps = (gradient @ step).mid(), steps + 1
            if not slope < -enough * self.size**2:
                return z, steps
            while True:  # back off until the step hasn't gone far past the minimum along it
                gradient, _, _, hessian = self._model(moved := _middles(z + step), eta)
                if (gradient @ step).mid() <= -slope / 2:
                    break
                step, slope = step / 2, slope / 2
            z = moved

    def _model(self, z: Array, eta: Any) -> tuple[Any, Array, Array, Any]:
        """The gradient, each row's t and u, and a function that gives the Hessian."""
        self.budget.spend(self.cost)
        table, groups, n = self.table, self.table.groups, self.table.entries
        normals = [
            np.append((ball.offset - z[:n]) / ball.radius, _balls(np.zeros(len(z) - n)))
            for ball in table.balls
        ]
        gaps = [
            arb(ball.radius) * (1 - normal @ normal) / 2
            for ball, normal in zip(table.balls, normals, strict=True)
        ]
        t = _middles(np.append(_vector(self.forward * _column(z)) - self.offset, gaps))
        widths, u, bend = _middles(self.lengths * eta), t.copy(), t.copy()
        for r in np.flatnonzero(table.scalar):
            tau, force = t[r] / widths[r], self.forces[r]
            if table.equality[r]:
                u[r], bend[r] = force * tau, force / widths[r]
            elif table.hard[r]:
                root = (tau * tau + 4).sqrt()
                u[r] = force * (-2 / (tau + root) if tau > 0 else (tau - root) / 2)
                bend[r] = -u[r] / (root * widths[r])
            else:
                root, (lower, upper) = (tau * tau + 1).sqrt(), self.slopes[:, r]
                u[r] = (upper + lower + (upper - lower) * tau / root) / 2
                bend[r] = (upper - lower) / (2 * root**3 * widths[r])
        radial = []
        for first, size, p in zip(
            groups.rows.start + groups.starts, groups.sizes, groups.p, strict=True
        ):
            own, p = slice(first, first + size), arb(p)
            unit, weight = self.unit[own], self.weights[first] / self.unit[first]
            v, width = t[own] * unit, max(widths[own] * unit, key=float)
            squares = v * v + width * width
            powers = squares if p == 2 else squares ** (p / 2)
            norm = powers.sum().sqrt() if p == 2 else powers.sum() ** (1 / p)
            shares = powers / squares * (norm / powers.sum())
            u[own] = shares * v * unit * weight
            bend[own] = shares * (1 + v * v / squares * (p - 2)) * unit * unit * weight
            radial.append((own, (1 - p) / (weight * norm)))
        u = _middles(u)
        gradient = _vector(
            self.hessian * _column(z) + self.forward.transpose() * _column(u[: table.rows])
        )
        gradient = gradient - self.pull + self.inertia * (z - self.start) * eta
        gradient = _middles(
            sum(
                (normal * push for normal, push in zip(normals, u[table.rows :], strict=True)),
                gradient,
            )
        )

        def hessian() -> Any:
            rows = np.vstack([self.rows, *normals, *(u[own] @ self.rows[own] for own, _ in radial)])
            weights, diagonal = np.append(bend, [w for _, w in radial]), self.inertia * eta
            diagonal[:n] -= sum(
                push / ball.radius for ball, push in zip(table.balls, u[table.rows :], strict=True)
            )
            return (
                self.hessian
                + _matrix(rows.T) * _matrix(rows * weights[:, None])
                + _matrix(np.diag(diagonal))
            ).mid()

        return gradient, t, u, hessian
