"""Group norms and balls: their gradients, their slack and their curvature.

A ball is the row t = κ (r² − ‖x − c‖²) / 2, with κ the double nearest to 1 / r.
"""

import copy
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from regcvx.geometry.pieces import group_norms
from regcvx.inputs.arrays import EPS, Array, Matrix
from regcvx.inputs.matrices import apply, scale_rows
from regcvx.objective import Objective
from regcvx.proof.accumulate import INFLATION
from regcvx.proof.enclosure import Enclosure, Linear, inverse_root, joined, norm, total
from regcvx.proof.statement import UP, Statement

# A group's curvature is used only where no entry moves by more than _NEAR / p of the largest.
# Then each entry above _LARGE of that keeps |t|^(p − 2), and the group its norm, to a factor of 2.
_NEAR, _LARGE = 1e-4, 1e-3


class Runs:
    """A choice among the groups of one problem or of a batch, with the sums over each group.

    The chosen groups lie end to end, as if they all belonged to one problem. Each of their rows has
    its place in the table in `rows`, and its problem in `problems`.
    """

    def __init__(self, objective: Objective, chosen: Array) -> None:
        groups, chosen = objective.table.groups, np.atleast_2d(chosen)
        (self.problems, rows), own = np.nonzero(groups.spread(chosen)), np.nonzero(chosen)[1]
        self.rows = groups.rows.start + rows
        self.sizes, self.p = groups.sizes[own], groups.p[own]
        self.weights = objective.slopes.group_weights[own]
        self.starts = np.cumsum(self.sizes) - self.sizes
        self.owner = np.repeat(np.arange(len(self.sizes)), self.sizes)
        count = len(self.owner)
        self.members = sp.csr_array(
            (np.ones(count), np.arange(count), np.append(self.starts, count)),
            (len(self.sizes), count),
        )
        self.sum, self.euclidean = Linear(self.members), bool(np.all(self.p == 2))

    def taken(self, values: Enclosure) -> Enclosure:
        """Return the chosen rows' entries, from a vector for each problem or one for them all."""
        parts = values.parts[self.problems % len(values.parts), :, self.rows]
        return Enclosure(np.ascontiguousarray(parts.T)[None], values.limbs)

    def power(self, x: Enclosure, exponent: Any, depth: int, each_row: bool) -> Enclosure:
        """Return sign(x) |x|^exponent(p), for an x with an entry for each row or for each group."""
        if self.euclidean:
            return x if exponent(Fraction(2)) == 1 else inverse_root(depth, x, 2)
        from regcvx.proof.precise import power

        p = self.p[self.owner] if each_row else self.p
        return power(x, [exponent(Fraction(each)) for each in p], depth)


class Curved:
    """The groups and balls at each proposal. `gaps` has each ball's t, and `normals` its gradient.

    The `moving` groups are those that are nonzero on the face, and the others have `vanished`.
    """

    def __init__(
        self,
        objective: Objective,
        signs: Array,
        z: Enclosure,
        values: Enclosure,
        factors: Enclosure,
        depth: int,
    ) -> None:
        self.objective, self.signs = objective, signs
        self.statement, self.table = Statement.of(objective), objective.table
        table, self.depth, self.values = self.table, depth, values
        self.factors = total(depth + 1, (factors, np.ones(signs.shape[1])))
        self.kappa = np.array([1 / ball.radius for ball in table.balls])
        self.gaps, self.normals = [], []
        for ball, kappa in zip(table.balls, self.kappa, strict=True):
            inward = total(depth, (1.0, ball.offset), (-1.0, z[: table.entries]))
            squares = total(
                depth,
                (Linear(sp.csr_array(np.ones((1, table.entries)))), total(depth, (inward, inward))),
            )
            limit = (ball.radius, ball.radius) if ball.squared is None else (ball.squared, 1.0)
            gap = total(depth, limit, (-1.0, squares))
            self.gaps.append(total(depth, (kappa / 2, gap)))
            levels = Enclosure.of(np.zeros((len(signs), table.size - table.entries)))
            self.normals.append(joined(total(depth, (kappa, inward)), levels))

    @cached_property
    def moving(self) -> Runs:
        groups = self.table.groups
        return Runs(self.objective, self.signs[:, groups.rows.start + groups.starts] != 0)

    @cached_property
    def vanished(self) -> Runs:
        groups = self.table.groups
        return Runs(self.objective, self.signs[:, groups.rows.start + groups.starts] == 0)

    def problem(self, k: int) -> "Curved":
        """Return the same for the k-th proposal alone."""
        found = copy.copy(self)
        found.signs, found.values = self.signs[k : k + 1], self.values.problem(k)
        found.gaps = [each.problem(k) for each in self.gaps]
        found.normals = [each.problem(k) for each in self.normals]
        for name in ("moving", "vanished"):
            found.__dict__.pop(name, None)
        return found

    def pressures(self, u: Enclosure) -> list[tuple[Any, Any]]:
        """Return the balls' terms in the gradient of the Lagrangian, as pairs of factors."""
        return [(u[[self.table.rows + k]], normal) for k, normal in enumerate(self.normals)]

    def pressure(self, u: Enclosure) -> Array:
        """Return each c such that the balls add at least c I on x to the Lagrangian's Hessian."""
        least = np.maximum(u[self.table.rows :].least(-1.0), 0.0)
        return np.asarray(np.sum(self.kappa * least, axis=1) / INFLATION)

    def _slopes(self, change: Any) -> Enclosure:
        """Enclose the nonzero groups' gradients, for all values within `change` of the proposal."""
        runs, depth = self.moving, self.depth
        v = total(depth, (runs.taken(self.values).widened(change), self.table.unit[runs.rows]))
        peak = np.maximum.reduceat(np.abs(v.middle[0]), runs.starts)[runs.owner]
        v = total(depth, (v, 1 / peak))  # the gradient of a norm doesn't depend on the scale
        top = runs.power(v, lambda p: p - 1, depth, each_row=True)
        sums = total(depth, (runs.sum, total(depth, (top, v))))
        bottom = runs.power(sums, lambda p: (1 - p) / p, depth, each_row=False)
        slopes = total(depth, (total(depth, (top, bottom[runs.owner])), self.factors[runs.rows]))
        # A group that may be 0 has no gradient. That is said last, since 0 × ∞ would lose it.
        return slopes.widened(np.where(sums.least() > 0, 0.0, np.inf)[:, runs.owner])

    def admissible(self, u: Enclosure, slack: Array) -> tuple[Enclosure, Array]:
        """Return the multipliers and their slack, with those of the groups made admissible.

        A nonzero group gets its gradient, and a vanished one is put inside its dual ball.
        """
        depth, parts, slack = self.depth, u.padded(max(u.limbs, self.depth)).copy(), slack.copy()
        limbs = parts.shape[1] - 1
        if self.table.groups and len((runs := self.moving).rows):
            parts[runs.problems, :, runs.rows] = self._slopes(0.0).padded(limbs)[0].T
        if self.table.groups and len((runs := self.vanished).rows):
            own, rows = runs.taken(u), runs.rows
            share = total(depth, (own, runs.taken(inverse_root(depth, self.factors, 1))))
            powers = total(depth, (share, runs.power(share, lambda p: 1 / (p - 1), depth, True)))
            # With T the sum of the q-th powers, the dual norm T^(1/q) is at most 1 − (1 − T)/q.
            spare = total(depth, (1.0, 1.0), (-1.0, total(depth, (runs.sum, powers)))).least()[0]
            shares = (np.maximum(spare, 0) * (runs.p - 1) / runs.p / runs.sizes)[runs.owner]
            slack[runs.problems, rows] = shares * self.factors.least()[0, rows] / INFLATION**2
            # If it may be outside, the enclosure grows to hold a shorter one that isn't.
            outside = np.maximum(-spare, 0)[runs.owner]
            parts[runs.problems, -1, rows] += 2 * outside * own.magnitude[0]
        return Enclosure(parts, limbs), slack

    def variation(self, change: Array) -> Array:
        """Return how far each problem's groups' gradient can vary when its rows change so much.

        For the 2-norm, a change d in v moves entry i of v / ‖v‖ by at most
        (|dᵢ| + |vᵢ| ‖d‖ / ‖v‖) / (‖v‖ − ‖d‖).
        """
        each = np.zeros((len(change), self.table.rows))
        if self.table.groups and len((runs := self.moving).rows):
            own, unit = change[runs.problems, runs.rows], self.table.unit[runs.rows]
            if runs.euclidean:
                t = runs.taken(self.values)
                least = np.maximum(t.least(np.sign(t.middle))[0], 0.0) * unit
                length = group_norms(least, runs.starts, 2) / INFLATION
                moved = group_norms(own * unit, runs.starts, 2) * INFLATION
                along = t.magnitude[0] * (moved / length)[runs.owner]
                own = (own + along) * unit / np.maximum(length - moved, 0.0)[runs.owner]
                own = own * self.factors.magnitude[0, runs.rows] * UP
            else:
                own = 2 * self._slopes(own).padded(self.depth)[0, -1]
            each[runs.problems, runs.rows] = own
        return norm(apply(self.statement.absolute_adjoint, each), self.statement.scale)

    def curvature(self) -> tuple[Matrix, float]:
        """Return rows C with CᵀC at most one problem's groups' Hessian, and their unprojected norm.

        That Hessian is Kᵀ √a (I − n nᵀ) √a K, for the unit vector n along √a t, and
        aᵢ = (p − 1) w |tᵢ|^(p − 2) / ‖t‖^(p − 1). Lowering any aᵢ lowers it.
        """
        runs, owner = self.moving, self.moving.owner
        unit = self.table.unit[runs.rows]
        v = self.values[runs.rows].middle[0] * unit
        peak = np.maximum.reduceat(np.abs(v), runs.starts)
        lengths = np.maximum.reduceat(self.statement.lengths[runs.rows] * unit, runs.starts)
        # Curvature past that of the data would only magnify the error in n.
        base = np.minimum((runs.p - 1) * runs.weights / (4 * runs.sizes * peak), lengths**-2.0)
        share, p = np.abs(v) / peak[owner], runs.p[owner]
        root = np.sqrt(
            base[owner] * np.where(p > 2, share ** np.maximum(p - 2, 0) * (share > _LARGE), 1.0)
        )
        rows = scale_rows(root * unit, self.statement.rows[runs.rows])
        n = root * v / (np.sqrt(base) * peak)[owner]
        n /= np.sqrt(runs.members @ n**2)[owner]
        rows = rows - scale_rows(n, runs.members.T @ (runs.members @ scale_rows(n, rows)))
        return rows, float(np.sqrt(len(owner))) * INFLATION

    def largest_rotation(self, change: Array) -> float:
        """Return at least the angle by which any of those n can rotate, its rounding included.

        The result is ∞ if the rows change too much for the bound on the curvature to hold.
        """
        runs, unit = self.moving, self.table.unit[self.moving.rows]
        t = self.values[runs.rows]
        moved = runs.members @ ((change[runs.rows] + t.radius[0]) * unit)
        angles = moved / np.maximum.reduceat(np.abs(t.middle[0]) * unit, runs.starts)
        rounding = 8 * EPS * (runs.sizes + 4)
        return float(np.max(2 * angles + rounding)) if np.all(angles * runs.p <= _NEAR) else np.inf
