"""The crossover for group norms and balls: within a face, Newton's method replaces one solve."""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from regcvx.arrays import Array, Matrix, dense
from regcvx.objective import Objective
from regcvx.operators import scale_rows, stack
from regcvx.regularizers.hull import Hull
from regcvx.resources import require_memory
from regcvx.solvers.certificate import Balance
from regcvx.solvers.crossover import Crossover
from regcvx.solvers.newton import FaceSystem
from regcvx.solvers.point import Point, settle


class CurvedCrossover(Crossover):
    def __init__(self, objective: Objective, y: Array) -> None:
        super().__init__(objective, y)
        self.rounds = min(self.rounds, 40 if self.structure.rows < 300 else 6)

    def minimize(self, point: Point) -> tuple[Point, FaceSystem]:
        last = np.inf
        for _ in range(100):
            balance = self.balance(point)
            system, step, longest = self._newton(point, balance)
            times, bend = self.crossing_times(point, step), self._bend(point, step)
            if longest == 1 and bend < 1e-3 and times.min(initial=np.inf) > 1:
                # So short a step needs no line search, whose test would drown in rounding.
                moved = settle(self.structure, point.z + step, point.signs)
                if moved is not None and np.array_equal(moved.signs, point.signs):
                    point, size = (
                        moved,
                        max(bend, np.abs(step).max() / (np.abs(moved.z).max() or 1)),
                    )
                    if size < 1e-13 or size > 0.9 * last:
                        break
                    last = size
                    continue
            moved = self._search(point, step, times, longest)
            if moved is None:
                break
            point, last = moved, np.inf
        return point, system

    def _newton(self, point: Point, balance: Balance) -> tuple[FaceSystem, Array, float]:
        """The system, a step, and how many times that step may be taken."""
        structure = self.structure
        spheres = self._sphere_rows(point, balance)
        cautious = np.zeros(structure.rows - structure.kinks, dtype=bool)
        for _ in range(4):
            rows = [self.objective.lifted, *self._group_rows(point, cautious), *spheres]
            system = FaceSystem(stack(rows), point.hull)
            if (ray := self.ray(system, balance)) is not None:
                return system, ray / np.abs(ray).max() * max(self.size, np.abs(point.z).max()), 1e3
            step = system.step(balance.gradient)
            # Newton's method overshoots the zero of |t|ᵖ for p < 2; give such rows the curvature
            # of a parabola that lies above it.
            t, rate = structure.values(point.z), balance.jacobian @ step
            flips = (t * (t + rate) < 0)[structure.grouped] & structure.spread(
                structure.group_p < 2
            )
            if not np.any(flips & ~cautious):
                break
            cautious |= flips
        return system, step, 1.0

    def _group_rows(self, point: Point, cautious: Array) -> list[Matrix]:
        """R with RᵀR the Hessian of the groups that don't vanish."""
        structure = self.structure
        moving = point.signs[structure.grouped] != 0
        if not moving.any():
            return []
        entries = 12.0 * np.sum(structure.group_sizes.astype(float) ** 2)
        require_memory(4 * entries, "the Hessian of the group norms", "use solver=rc.ADMM(...)")
        norms, unit = structure.group_directions(structure.values(point.z))
        p = structure.spread(structure.group_p)
        weights = self.objective.strength * structure.group_weights / np.where(norms > 0, norms, 1)
        diagonal = structure.spread(weights) * np.where(cautious, 1.0, p - 1)
        diagonal *= np.clip(np.maximum(np.abs(unit), 1e-30) ** (p - 2), 1e-14, 1e20)
        rows = scale_rows(structure.unit[structure.grouped], structure.matrix[structure.grouped])
        group = structure.spread(np.arange(len(norms)))
        members = sp.csr_array((np.ones(len(group)), group, np.arange(len(group) + 1)))
        members = members if sp.issparse(rows) else members.toarray()
        radial = members.T @ scale_rows(np.sign(unit) * np.abs(unit) ** (p - 1), rows)
        return [scale_rows(np.sqrt(diagonal), rows - scale_rows(unit, members @ radial))[moving]]

    def _sphere_rows(self, point: Point, balance: Balance) -> list[Matrix]:
        """The same for the active balls, with multipliers estimated by least squares."""
        structure = self.structure
        on = np.flatnonzero(balance.active[structure.rows :])
        if not len(on):
            return []
        flat = Hull(structure, balance.active & (np.arange(len(point.signs)) < structure.rows))
        vectors = [*dense(balance.jacobian[structure.rows + on]), balance.gradient]
        *normals, gradient = (flat.tangent_part(vector) for vector in vectors)
        pressure = la.lstsq(np.transpose(normals), gradient)[0] if len(gradient) else 0 * on
        radii = np.array([structure.balls[k].radius for k in on])
        rows = np.sqrt(np.sum(np.maximum(pressure, 0) / radii)) * sp.eye_array(
            structure.n, structure.size
        )
        return [sp.csr_array(rows) if structure.size > 200 else rows.toarray()]

    def _bend(self, point: Point, step: Array) -> float:
        """The step's length beside the smallest radius of curvature that it meets."""
        structure = self.structure
        shares = [np.linalg.norm(step[: structure.n]) / ball.radius for ball in structure.balls]
        if structure.norms:
            norms = structure.group_directions(structure.values(point.z))[0]
            moves = structure.group_directions(structure.matrix @ step)[0]
            moving = point.signs[structure.kinks + structure.group_starts] != 0
            shares += list(moves[moving] / norms[moving])
        return float(max(shares, default=0.0))

    def _collapse_times(self, point: Point, step: Array) -> Array:
        """When the tangent of each group's norm reaches zero along the step."""
        structure = self.structure
        times = np.full(len(point.signs), np.inf)
        if structure.norms:
            rows, slopes = structure.grouped, structure.slopes(point.z, point.signs)
            size, rate = (
                np.add.reduceat(slopes[rows] * v[rows], structure.group_starts)
                for v in (structure.values(point.z), structure.matrix @ step)
            )
            each = np.divide(size, -rate, out=np.full(len(size), np.inf), where=rate < 0)
            times[rows] = structure.spread(each)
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
                negligible = length == first and first * np.abs(step).max() < 1e-9 * self.size
                if moved is not None and (negligible or self.change(point, moved) < 0):
                    return moved
        return None

    def leave(self, point: Point, step: Array, length: float) -> Point | None:
        length = min(length, max(self.size, np.abs(point.z).max()))
        for _ in range(25):
            moved = settle(self.structure, point.z + length * step, point.signs)
            tiny = length < 1e-7 * np.abs(point.z).max()
            if moved is not None and (tiny or self.change(point, moved) < 0):
                return moved
            length *= 0.3
        return None
