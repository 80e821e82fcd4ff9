"""An active-set method on a small graph, compiled, from the MAP estimate.

It alternates two moves on a dense MᵀM, and each lowers the objective. It minimizes over the current
face, activating the rows that it runs into. Then it looks for multipliers, as a flow; if a cut
blocks that, it releases the cut. It gives up on ties, on singular faces and on anything that might
not be unique.
"""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from regcvx.accelerators.base import Start
from regcvx.accelerators.flow import adjacency, route
from regcvx.accelerators.image import ImageStart
from regcvx.accelerators.pivoting_algebra import (
    Workspace,
    compiled,
    dot,
    gradients,
    newton,
    quick_gradient,
    refactor,
    workspace,
)
from regcvx.accelerators.working_set import WorkingSetStart
from regcvx.geometry.entries import bounds_of
from regcvx.geometry.points import signs_at
from regcvx.inputs.arrays import Array, dense
from regcvx.inputs.jit import jit
from regcvx.inputs.matrices import apply
from regcvx.objective import Objective
from regcvx.proof.proposal import Proposal
from regcvx.proof.statement import Statement

# MᵀM is kept dense. These are the entries of x up to which that is no burden, for any M and for a
# dense one that no other start suits, and the entries of M that may be held densely.
_SMALL, _DENSE, _ENTRIES = 200, 2000, 2e7
_BATCH, _BATCH_ENTRIES = 512, 8192  # problems, and entries of x in all: within the cache
_DOWNHILL = 1e-11  # of the gradient's size: a smaller slope may be rounding in MᵀM x
_INSET = (
    1e-8  # of the largest gradient: the slack that the proof needs on either side of a multiplier
)
_INSET_NOISE = 1e3  # and this many times the rounding of the gradient
_ROUGH, _FINE = 1e-12, 1e-14  # of its summands: the rounding of a gradient through MᵀM, through M
_FLOW_ROUNDING = 1e-15  # of the largest gradient: what moving it along a path leaves
_REFINED = 1e-10  # of x: after a step this small, the next would be rounding
_LEAST_CURVATURE = 1e-200  # keeps a division by zero curvature finite


@jit(inline="always")
def _root(parent: Array, node: int) -> int:
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node


@compiled
def _settle(rows: Any, x: Array, signs: Array, labels: Array, parent: Array) -> int:
    """Put x on the active rows and label its free regions.

    Return their number, or −1 if none can.
    """
    head, tail, offset, _, _ = rows
    n = len(x) - 1
    while True:
        for node in range(n + 1):
            parent[node], labels[node] = node, (-2 if node < n else -1)
        for r in range(len(head)):
            if signs[r] == 0 and head[r] < n and tail[r] < n:
                a, b = _root(parent, head[r]), _root(parent, tail[r])
                parent[max(a, b)] = min(a, b)
        for r in range(len(head)):
            if signs[r] == 0 and max(head[r], tail[r]) == n:
                a = _root(parent, min(head[r], tail[r]))
                x[a], labels[a] = (offset[r] if tail[r] == n else 0.0 - offset[r]), -1
        count = 0
        for node in range(n):
            a = _root(parent, node)
            if labels[a] == -2:
                labels[a] = count
                count += 1
            x[node], labels[node] = x[a], labels[a]
        again = False
        for r in range(len(head)):
            t = x[head[r]] - x[tail[r]] - offset[r]
            if signs[r] == 0:
                if t != 0:
                    return -1
            elif signs[r] * t <= 0:
                signs[r] = 0
                joins = labels[head[r]] != labels[tail[r]] or t != 0
                again = again or joins
        if not again:
            return count


@compiled
def _add_slopes(rows: Any, signs: Array, gradient: Array) -> None:
    """Add the inactive rows' slopes to the gradient."""
    head, tail, _, lower, upper = rows
    for r in range(len(head)):
        if signs[r] != 0:
            slope = upper[r] if signs[r] > 0 else lower[r]
            gradient[head[r]] += slope
            gradient[tail[r]] -= slope


@compiled
def _first_kink(rows: Any, x: Array, signs: Array, step: Array) -> tuple[float, int]:
    """Return the share of the step at which an inactive row first reaches its kink, and the row."""
    head, tail, offset, _, _ = rows
    time, first = np.inf, -1
    for r in range(len(head)):
        closing = -signs[r] * (step[head[r]] - step[tail[r]])
        if closing > 0:
            distance = signs[r] * (x[head[r]] - x[tail[r]] - offset[r])
            if distance < time * closing:
                time, first = distance / closing, r
    return time, first


@compiled
def _release(rows: Any, gram: Array, x: Array, signs: Array, gradient: Array, step: Array) -> bool:
    """Take a first step along a cut and return True, unless it isn't clearly downhill."""
    head, tail, _, lower, upper = rows
    n = len(x) - 1
    slope = size = curvature = 0.0
    for i in range(n):
        if step[i] != 0:
            slope += gradient[i] * step[i]
            size += abs(gradient[i])
            curvature += step[i] * dot(gram[i], step)
    cut = False
    for r in range(len(head)):
        rate = step[head[r]] - step[tail[r]]
        if signs[r] == 0 and rate != 0:
            slope, cut = slope + rate * (upper[r] if rate > 0 else lower[r]), True
    if not (cut and slope < -_DOWNHILL * size):
        return False
    length = min(
        -slope / max(curvature, _LEAST_CURVATURE), 0.5 * _first_kink(rows, x, signs, step)[0]
    )
    for r in range(len(head)):
        if signs[r] == 0:
            signs[r] = int(np.sign(step[head[r]] - step[tail[r]]))
    for j in range(n):
        x[j] += length * step[j]
    return True


@compiled
def _balance(
    rows: Any,
    graph: Any,
    signs: Array,
    gradient: Array,
    tolerance: Array,
    u: Array,
    step: Array,
    singly: bool,
) -> bool:
    """Return whether `route` finds multipliers, within bounds drawn in to leave them some slack."""
    head, tail, _, lower, upper = rows
    residual, low, high = gradient.copy(), np.zeros(len(u)), np.zeros(len(u))
    largest = noise = 0.0
    for j in range(len(tolerance)):
        largest, noise = max(largest, abs(gradient[j])), max(noise, tolerance[j])
    if largest + noise == 0:  # zero data give no scale to draw the bounds in by
        step[:] = 0.0
        return False
    for j in range(len(tolerance)):
        tolerance[j] += _ROUGH * abs(gradient[j]) + _FLOW_ROUNDING * largest
    for r in range(len(u)):
        u[r] = 0.0
        if signs[r] == 0:
            inset = min(_INSET * largest + _INSET_NOISE * noise, 0.25 * (upper[r] - lower[r]))
            low[r], high[r] = lower[r] + inset, upper[r] - inset
            u[r] = min(max(0.0, low[r] + inset), high[r] - inset)
            residual[head[r]] += u[r]
            residual[tail[r]] -= u[r]
    balanced = route(graph, low, high, u, residual, tolerance, step)
    if singly and not balanced:
        worst = 0
        for j in range(len(tolerance)):
            if abs(step[j] * residual[j]) > abs(step[worst] * residual[worst]):
                worst = j
        step[:worst] = step[worst + 1 :] = 0.0
    return balanced


@compiled
def _has_ties(rows: Any, gram: Array, linear: Array, x: Array, signs: Array) -> bool:
    """Return whether an inactive row vanishes to within rounding."""
    head, tail, offset, _, _ = rows
    size = strongest = curvature = 0.0
    for j in range(len(linear)):
        size, strongest = max(size, abs(x[j])), max(strongest, abs(linear[j]))
        curvature = max(curvature, gram[j, j])
    margin = _ROUGH * size + _FINE * strongest / (curvature + _LEAST_CURVATURE)
    for r in range(len(head)):
        if signs[r] != 0 and abs(x[head[r]] - x[tail[r]] - offset[r]) <= margin:
            return True
    return False


@compiled
def _solve(
    matrix: Array,
    gram: Array,
    rows: Any,
    graph: Any,
    y: Array,
    x: Array,
    u: Array,
    work: Workspace,
    singly: bool,
) -> int:
    """Take x to the minimizer and fill in u. Return the dimension, or −1 on giving up.

    `singly` releases one entry at a time, which suits rows that are all on single entries.
    """
    head, tail, offset, _, _ = rows
    n, p = gram.shape[0], len(head)
    step, gradient = np.zeros(n + 1), np.zeros(n + 1)
    linear, w, tolerance, sizes = np.zeros(n), np.zeros(n), np.zeros(n), np.zeros(n)
    signs = np.zeros(p, np.int64)
    labels = np.zeros(n + 1, np.int64)
    parent = np.zeros(n + 1, np.int64)
    gradients(matrix, step, y, linear, sizes)
    for r in range(p):
        signs[r] = int(np.sign(x[head[r]] - x[tail[r]] - offset[r]))
    count, sound = 0, True
    stale, stationary = True, False
    refinements = 0  # steps on this face with the accurate gradient, which come last
    for _ in range(200 + 20 * (n + p)):
        if stale:
            count = _settle(rows, x, signs, labels, parent)
            if count < 0:
                break
            sound = refactor(gram, labels, count, work)
            stale, stationary, refinements = False, False, 0
        if refinements:
            gradients(matrix, x, y, gradient, sizes)
        else:
            quick_gradient(gram, x, linear, work, gradient)
        _add_slopes(rows, signs, gradient)
        if stationary:
            for j in range(n):
                tolerance[j] = (_FINE if refinements else _ROUGH) * sizes[j]
            balanced = _balance(rows, graph, signs, gradient, tolerance, u, step, singly)
            stale = not balanced and _release(rows, gram, x, signs, gradient, step)
            if refinements and not stale:
                generic = balanced and sound and not _has_ties(rows, gram, linear, x, signs)
                return count if generic else -1
            stationary, refinements = False, 1
            continue
        newton(work.factor, labels, count, gradient, w, step)
        time, first = _first_kink(rows, x, signs, step)
        size = moved = 0.0
        for j in range(n):
            x[j] += min(time, 1.0) * step[j]
            size, moved = size + abs(x[j]), moved + abs(step[j])
        if not size < np.inf:
            break
        if time <= 1:
            signs[first], stale = 0, True
        elif 0 < refinements < 4 and moved > _REFINED * size:
            refinements += 1
        else:
            stationary = True
    return -1


@compiled
def _solve_each(
    matrix: Array, gram: Array, rows: Any, targets: Array, start: Array, work: Workspace
) -> tuple[Array, Array, Array]:
    """Return x, its multipliers and its dimension (−1 on giving up) for each row of `targets`.

    `rows` is (head, tail, offset, lower, upper), and `start` is feasible.
    """
    n, count = gram.shape[0], len(targets)
    graph = adjacency(n, rows[0], rows[1])
    x, u = np.zeros((count, n + 1)), np.zeros((count, len(rows[0])))
    dimensions = np.zeros(count, np.int64)
    separable = True
    for r in range(len(rows[0])):
        separable = separable and max(rows[0][r], rows[1][r]) == n
    for k in range(count):
        # Releasing many entries at once is faster, but under a blur it can meet a singular face.
        for attempt in range(2 if separable else 1):
            for j in range(n):
                x[k, j], work.owner[j] = start[j], -1  # no draw inherits another's rounding
            dimensions[k] = _solve(
                matrix, gram, rows, graph, targets[k], x[k], u[k], work, attempt == 1
            )
            if dimensions[k] >= 0:
                break
    return x[:, :n], u, dimensions


class PivotingStart(Start):
    @classmethod
    def suits(cls, objective: Objective) -> bool:
        if not objective.table.edges.only or np.prod(objective.design.matrix.shape) > _ENTRIES:
            return False
        return objective.n <= _SMALL or (
            objective.n <= _DENSE
            and not sp.issparse(objective.design.matrix)
            and not (WorkingSetStart.suits(objective) or ImageStart.suits(objective))
        )

    def prepare(self, objective: Objective) -> None:
        self.batch = min(_BATCH, _BATCH_ENTRIES // objective.n)

    @cached_property
    def _map(self) -> Array:
        """Return the MAP estimate.

        A small problem pivots there faster than a general start would.
        """
        base, table = self.base, self.base.table
        x = np.clip(0.0, *bounds_of(table))
        if base.n <= _SMALL and not table.forbidden(signs_at(table, x)).any():
            found = self(base, base.targets.centre[None], 1, x)
            if found.finite:
                return found.point
        return self.estimate()

    def __call__(
        self, objective: Objective, data: Array, count: int, near: Array | None
    ) -> Proposal:
        table, start = objective.table, np.ascontiguousarray(self._map if near is None else near)
        rows = (
            table.edges.head,
            table.edges.tail,
            table.offset,
            objective.slopes.lower,
            objective.slopes.upper,
        )
        y = np.ascontiguousarray(objective.targets.whiten(data)[:count])
        work = workspace(objective.n)
        z, u, dimension = _solve_each(
            dense(objective.design.matrix), objective.design.gram, rows, y, start, work
        )
        z[dimension < 0] = u[dimension < 0] = np.nan
        signs = np.sign(np.nan_to_num(apply(Statement.of(objective).rows, z) - table.offset))
        return Proposal.of(z, u, np.ascontiguousarray(signs, dtype=np.int8))
