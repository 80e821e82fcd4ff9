"""TV on an image or a volume, by exact 1-D TV along each axis in turn. Nothing is factorized.

Denoising is accelerated block ascent on the dual. Any other M takes accelerated proximal gradient
steps, with a few warm sweeps as their proximal map, and so needs only products with M.
"""

import itertools
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from regcvx.accelerators.base import Start, back_projection
from regcvx.accelerators.proximal import entrywise_prox, has_entrywise_prox
from regcvx.geometry.points import signs_at
from regcvx.inputs.arrays import Array
from regcvx.inputs.jit import jit
from regcvx.inputs.matrices import neighbours, single_entries
from regcvx.objective import Objective
from regcvx.objective.design import Design
from regcvx.proof.proposal import Proposal
from regcvx.solvers.admm.linear import WOODBURY_ROWS
from regcvx.solvers.admm.tv_kernel import sweep

_CHECK = 25  # steps between two looks at the face
# A round of the finish costs as much as tens of sweeps, or hundreds of gradient steps under a
# blur. So go on until no more than this share of the edges changes from one look to the next.
_SETTLED_SWEEPS, _SETTLED_STEPS = 1e-3, 1e-4
_MOST_SWEEPS, _MOST_STEPS = 1000, 3000
_WARM_SWEEPS = 2
_POWER_STEPS, _POWER_MARGIN = 20, 1.05  # the power method comes within that of the top eigenvalue
_LOCAL = 1.5  # where a datum sees more than a line of the image, times this, see `SplittingStart`


@jit()
def _along_axis(v: Array, weight: float, x: Array) -> None:
    """Solve 1-D TV along the middle axis. Lines are copied eight at a time, to fill cache lines."""
    length = v.shape[1]
    lines, found, work = np.empty((8, length)), np.empty((8, length)), np.empty((4, 2 * length))
    mass, weights = np.ones(length), np.full(length, weight)
    for outer in range(v.shape[0]):
        for first in range(0, v.shape[2], 8):
            width = min(8, v.shape[2] - first)
            for k in range(length):
                for j in range(width):
                    lines[j, k] = v[outer, k, first + j]
            for j in range(width):
                sweep(lines[j], mass, weights, found[j], work)
            for k in range(length):
                for j in range(width):
                    x[outer, k, first + j] = found[j, k]


class _Dual:
    """The dual of ½‖x − v‖² + weight · TV(x), as one field for each axis."""

    def __init__(self, sides: tuple[int, ...], weight: float) -> None:
        self.views = [
            (int(np.prod(sides[:k])), side, -1) for k, side in enumerate(sides) if side > 1
        ]
        self.weight, count = weight, int(np.prod(sides))
        self.fields = np.zeros((len(self.views), count))
        self.fits = np.zeros((len(self.views), count))

    def sweep(self, v: Array) -> Array:
        """Maximize over each axis's field in turn, and return the last fit."""
        x = v - self.fields.sum(axis=0)
        for view, field, fit in zip(self.views, self.fields, self.fits, strict=True):
            field += x
            _along_axis(field.reshape(view), self.weight, fit.reshape(view))
            field -= fit
            x = fit
        return x

    def differences(self) -> Array:
        """Return the differences along each axis, from the fit that is exactly flat along it."""
        pairs = zip(self.views, self.fits, strict=True)
        return np.concatenate([np.diff(fit.reshape(view), axis=1).ravel() for view, fit in pairs])

    def multipliers(self) -> Array:
        """Return the differences' multipliers, which are running sums of the fields."""
        pairs = zip(self.views, self.fields, strict=True)
        return -np.concatenate(
            [np.cumsum(f.reshape(view), axis=1)[:, :-1].ravel() for view, f in pairs]
        )


class ImageStart(Start):
    small_up_to = 600
    early: tuple[float, ...] = ()  # larger shares of changing edges, at which it also gives a start

    @classmethod
    def suits(cls, objective: Objective) -> bool:
        table = objective.table
        if not table.edges.only or (found := _links(objective)) is None:
            return False
        links = found[0]
        flat = sum(side > 1 for side in objective.grid.shape) < 2 or objective.grid.is_complex
        return not (
            flat
            or table.hard[links].any()
            or np.ptp(np.append(table.upper[links], -table.lower[links])) > 0
            or sees_lines(objective)
            or not has_entrywise_prox(table)
        )

    def prepare(self, objective: Objective) -> None:
        grid, found = objective.grid, _links(objective)
        assert found is not None
        self.links, self.ways = found
        self.sides = grid.shape if grid.order == "C" else grid.shape[::-1]
        counts = [grid.size - grid.size // side for side in grid.shape]
        parts = np.split(self.links, np.cumsum(counts)[:-1])
        self.rows = np.concatenate(parts if grid.order == "C" else parts[::-1])
        self.diagonal = single_entries(objective.design.matrix)
        self.bounded = bool(objective.table.edges.unary.any())

    @cached_property
    def _curvatures(self) -> list[float]:
        """Return about the largest eigenvalue of each block's Gram matrix, by the power method."""
        found = []
        for _, block in self.base.design.blocks:
            probe = 1 + np.cos(np.arange(self.base.n) ** 2.0)
            for _ in range(_POWER_STEPS):
                probe = (block.matrix @ (probe / (np.linalg.norm(probe) or 1.0))) @ block.matrix
            found.append(_POWER_MARGIN * float(np.linalg.norm(probe)))
        return found

    def largest_curvature(self, objective: Objective) -> float:
        """Return about the largest eigenvalue of MᵀM."""
        if self.diagonal:
            return float(objective.design.diagonal.max())
        return float(np.dot(objective.design.weights, self._curvatures))

    def one(self, objective: Objective, data: Array, near: Array | None) -> Proposal:
        return next(self.proposals(objective, data, near))

    def proposals(
        self, objective: Objective, data: Array, near: Array | None
    ) -> Iterator[Proposal]:
        """Return starts: the first once the face has settled, and others after more steps."""
        direct = self.diagonal and np.ptp(objective.design.diagonal) == 0
        mass = self.largest_curvature(objective) or 1.0
        dual = _Dual(self.sides, objective.slopes.upper[self.links[0]] / mass)
        masses = np.full(objective.n, mass)

        def prox(x: Array) -> Array:
            return entrywise_prox(objective, x, masses) if self.bounded else x.copy()

        linear = back_projection(objective, data) / mass
        if direct:
            points = iter([prox(_ascend(dual, linear))])
        else:
            points = _descend(dual, objective.design, mass, linear, prox, near, self.early)
        return (self._proposal(objective, x, dual, mass) for x in points)

    def _proposal(self, objective: Objective, x: Array, dual: _Dual, mass: float) -> Proposal:
        """Return x with the signs and the multipliers that the dual shows."""
        table = objective.table
        signs, u = signs_at(table, x), np.zeros(table.rows)
        pinned = np.zeros(objective.n + 1, dtype=bool)
        entries = np.minimum(table.edges.head, table.edges.tail)
        pinned[entries[table.edges.unary & (signs == 0)]] = True
        clipped = (signs == 0) & pinned[table.edges.head]
        signs[self.rows] = np.sign(dual.differences()) * ~clipped[self.rows]
        u[self.rows] = mass * dual.multipliers()
        signs[self.links] *= self.ways
        u[self.links] *= self.ways
        return Proposal.of(x, u, signs)


def _links(objective: Objective) -> tuple[Array, Array] | None:
    """Return the row and the direction of each pair of `neighbours`; None for another graph."""
    edges, n = objective.table.edges, objective.n
    (first, second), rows = neighbours(objective.grid), np.flatnonzero(~edges.unary)
    if len(rows) != len(first):
        return None
    head, tail = edges.head[rows], edges.tail[rows]
    own, wanted = np.minimum(head, tail) * n + np.maximum(head, tail), first * n + second
    place = np.empty(len(rows), dtype=int)
    place[np.argsort(wanted, kind="stable")] = np.argsort(own, kind="stable")
    ways = np.sign(head - tail).astype(np.int8)
    return (rows[place], ways[place]) if np.array_equal(own[place], wanted) else None


def sees_lines(objective: Objective) -> bool:
    """Return whether there are few data that each see much of the image, as in sparse CT."""
    matrix, longest = objective.design.matrix, max(objective.grid.shape)
    few = matrix.shape[0] <= min(objective.n / 2, WOODBURY_ROWS)
    return bool(few and sp.issparse(matrix) and matrix.nnz * _LOCAL > matrix.shape[0] * longest)


class _Watch:
    """Decides when the face has stopped changing."""

    def __init__(self, dual: _Dual) -> None:
        self.dual, self.last = dual, np.zeros(1)

    def settled(self, step: int, share: float) -> bool:
        if step % _CHECK:
            return False
        last, self.last = self.last, np.sign(self.dual.differences())
        return len(last) > 1 and np.mean(last != self.last) <= share


def _ascend(dual: _Dual, v: Array) -> Array:
    """Return the denoised v, by accelerated sweeps on the dual."""
    watch, previous = _Watch(dual), dual.fields[1:].copy()
    for step in range(1, _MOST_SWEEPS + 1):
        x = dual.sweep(v)
        if step == _MOST_SWEEPS or watch.settled(step, _SETTLED_SWEEPS):
            break
        # The first axis is solved exactly for the others, so they alone take the momentum.
        current = dual.fields[1:].copy()
        dual.fields[1:] += (step - 1) / (step + 3) * (current - previous)
        previous = current
    return x


def _descend(
    dual: _Dual,
    design: Design,
    mass: float,
    linear: Array,
    prox: Callable[[Array], Array],
    near: Array | None,
    early: tuple[float, ...],
) -> Iterator[Array]:
    """Yield approximate minimizers, by accelerated proximal gradient steps of size 1 / mass.

    One comes when the face has settled to each `early` share, and one when it has settled fully.
    Each other comes after twice as many steps.
    """
    x = ahead = linear if near is None else near
    watch, shares, age, due = _Watch(dual), [*early, _SETTLED_STEPS], 0, _MOST_STEPS
    for step in itertools.count(1):
        v = ahead + linear - design.adjoint @ (design.matrix @ ahead) / mass
        for _ in range(_WARM_SWEEPS):
            fit = dual.sweep(v)
        last, x = x, prox(fit)
        if step == due or (shares and watch.settled(step, shares[0])):
            yield x
            shares = [] if step == due else shares[1:]
            due = due if shares else 2 * step
        age = 0 if (ahead - x) @ (x - last) > 0 else age + 1  # restart when momentum leads uphill
        ahead = x + age / (age + 3) * (x - last)
