"""The crossover for group norms and balls: within a face, Newton's method replaces one solve."""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from regcvx.geometry.hulls import hull_of
from regcvx.geometry.table import Table
from regcvx.inputs.arrays import Array, Matrix, compact, dense
from regcvx.inputs.matrices import scale_rows, stack
from regcvx.inputs.resources import require_memory
from regcvx.objective import Objective
from regcvx.solvers.crossover.balance import Balance
from regcvx.solvers.crossover.descent import SETTLED, Crossover
from regcvx.solvers.crossover.newton import FaceSystem
from regcvx.solvers.crossover.point import Point, settle

_FEW_ROWS = 300  # past this a round costs a large cone program, so fewer are tried
_ROUNDS, _COSTLY_ROUNDS = 40, 6
_NEWTON_STEPS = 100  # on one face; it takes about ten once no group is collapsing
_STRAIGHT = 1e-3  # of the radius of curvature: over such a step, Newton's model is good to 1e-6
_RAY_LENGTHS = 1e3  # how many times the size of x a ray is followed
_CURVATURES = (1e-14, 1e20)  # |t|^(p − 2) is 0 or infinite at t = 0; keep it factorizable
_AT_KINK = 1e-9  # of the size of x: so short a move changes the objective by less than rounding
_UNTESTABLE = 1e-7  # leaving a kink by this share of z gains its square, which rounding hides
_TINY = 1e-30  # stands for 0 under a negative power


class CurvedCrossover(Crossover):
    def __init__(self, objective: Objective, y: Array, patience: float = np.inf) -> None:
        super().__init__(objective, y, patience)
        self.rounds = min(self.rounds, _ROUNDS if self.table.rows < _FEW_ROWS else _COSTLY_ROUNDS)

    def minimize(self, point: Point) -> Point:
        last = np.inf
        for _ in range(_NEWTON_STEPS):
            balance = self.balance(point)
            step, longest = self._newton(point, balance)
            times, bend = self.crossing_times(point, step), self._bend(point, step)
            if longest == 1 and bend < _STRAIGHT and times.min(initial=np.inf) > 1:
                # So short a step needs no line search, whose test would drown in rounding.
                moved = settle(self.table, point.z + step, point.signs)
                if moved is not None and np.array_equal(moved.signs, point.signs):
                    point = moved
                    size = max(bend, np.abs(step).max() / (np.abs(moved.z).max() or 1))
                    if size < SETTLED or size > 0.9 * last:
                        break
                    last = size
                    continue
            moved = self._search(point, step, times, longest)
            if moved is None:
                break
            point, last = moved, np.inf
        return point

    def _newton(self, point: Point, balance: Balance) -> tuple[Array, float]:
        """A step, and how many times that step may be taken."""
        table = self.table
        spheres = self._sphere_rows(point, balance)
        cautious = np.zeros(table.rows - table.groups.rows.start, dtype=bool)
        for _ in range(4):
            rows = [
                self.objective.lifted,
                *group_rows(self.objective, point.z, point.signs, cautious),
                *spheres,
            ]
            system = FaceSystem(stack(rows), point.hull)
            if (ray := self.ray(system, balance)) is not None:
                return (
                    ray / np.abs(ray).max() * max(self.size, np.abs(point.z).max()),
                    _RAY_LENGTHS,
                )
            step = system.step(balance.gradient)
            # Newton's method overshoots the zero of |t|ᵖ for p < 2; give such rows the curvature
            # of a parabola that lies above it.
            t, rate = table.values(point.z), balance.jacobian @ step
            flips = (t * (t + rate) < 0)[table.groups.rows] & table.groups.spread(
                table.groups.p < 2
            )
            if not np.any(flips & ~cautious):
                break
            cautious |= flips
        return step, 1.0

    def _sphere_rows(self, point: Point, balance: Balance) -> list[Matrix]:
        """`sphere_rows` for the active balls, with multipliers estimated by least squares."""
        table = self.table
        on = np.flatnonzero(balance.active[table.rows :])
        if not len(on):
            return []
        flat = hull_of(table, balance.active & (np.arange(len(point.signs)) < table.rows))
        vectors = [*dense(balance.jacobian[table.rows + on]), balance.gradient]
        *normals, gradient = (flat.tangent_part(vector) for vector in vectors)
        pressure = la.lstsq(np.transpose(normals), gradient)[0] if len(gradient) else 0 * on
        pressures = np.zeros(len(table.balls))
        pressures[on] = pressure
        return sphere_rows(table, pressures)

    def _bend(self, point: Point, step: Array) -> float:
        """The step's length beside the smallest radius of curvature that it meets."""
        table = self.table
        shares = [np.linalg.norm(step[: table.entries]) / ball.radius for ball in table.balls]
        if table.groups:
            norms = table.groups.directions(table.values(point.z))[0]
            moves = table.groups.directions(table.matrix @ step)[0]
            moving = point.signs[table.groups.rows.start + table.groups.starts] != 0
            shares += list(moves[moving] / norms[moving])
        return float(max(shares, default=0.0))

    def _collapse_times(self, point: Point, step: Array) -> Array:
        """When the tangent of each group's norm reaches zero along the step."""
        table = self.table
        times = np.full(len(point.signs), np.inf)
        if table.groups:
            rows, slopes = table.groups.rows, table.slopes(point.z, point.signs)
            size, rate = (
                np.add.reduceat(slopes[rows] * v[rows], table.groups.starts)
                for v in (table.values(point.z), table.matrix @ step)
            )
            each = np.divide(size, -rate, out=np.full(len(size), np.inf), where=rate < 0)
            times[rows] = table.groups.spread(each)
        return times

    def _search(self, point: Point, step: Array, times: Array, longest: float) -> Point | None:
        """Backtrack, trying at each length to zero the groups that the step would turn over."""
        collapse = self._collapse_times(point, step)
        first = min(times.min(initial=np.inf), collapse.min(initial=np.inf))
        lengths = longest * 0.4 ** np.arange(30)
        for length in sorted([*lengths, *([first] if first < longest else [])], reverse=True):
            kinks, groups = times <= length, collapse <= length
            for reached in [kinks | groups, kinks] if groups.any() else [kinks]:
                moved = self.move(point, length * step, reached)
                negligible = length == first and first * np.abs(step).max() < _AT_KINK * self.size
                if moved is not None and (negligible or self.change(point, moved) < 0):
                    return moved
        return None

    def leave(self, point: Point, step: Array, length: float) -> Point | None:
        length = min(length, max(self.size, np.abs(point.z).max()))
        for _ in range(25):
            moved = settle(self.table, point.z + length * step, point.signs)
            tiny = length < _UNTESTABLE * np.abs(point.z).max()
            if moved is not None and (tiny or self.change(point, moved) < 0):
                return moved
            length *= 0.3
        return None


def group_rows(
    objective: Objective, z: Array, signs: Array, cautious: Array | bool = False
) -> list[Matrix]:
    """R with RᵀR the Hessian of the groups that don't vanish."""
    table = objective.table
    moving = signs[table.groups.rows] != 0
    if not moving.any():
        return []
    entries = 12.0 * np.sum(table.groups.sizes.astype(float) ** 2)
    require_memory(4 * entries, "the Hessian of the group norms", "use solver=rc.ADMM(...)")
    norms, unit = table.groups.directions(table.values(z))
    p = table.groups.spread(table.groups.p)
    weights = objective.strength * table.groups.weights / np.where(norms > 0, norms, 1)
    diagonal = table.groups.spread(weights) * np.where(cautious, 1.0, p - 1)
    diagonal *= np.clip(np.maximum(np.abs(unit), _TINY) ** (p - 2), *_CURVATURES)
    rows = scale_rows(table.unit[table.groups.rows], table.matrix[table.groups.rows])
    group = table.groups.spread(np.arange(len(norms)))
    members = sp.csr_array((np.ones(len(group)), group, np.arange(len(group) + 1)))
    members = members if sp.issparse(rows) else members.toarray()
    radial = members.T @ scale_rows(np.sign(unit) * np.abs(unit) ** (p - 1), rows)
    return [scale_rows(np.sqrt(diagonal), rows - scale_rows(unit, members @ radial))[moving]]


def sphere_rows(table: Table, pressures: Array) -> list[Matrix]:
    """The same for the balls, given the size of each one's multiplier."""
    curvature = np.sum(np.maximum(pressures, 0) / [ball.radius for ball in table.balls])
    if not curvature > 0:
        return []
    return [compact(sp.csr_array(curvature**0.5 * sp.eye_array(table.entries, table.size)))]
