"""Iterative refinement with pivots: exact residuals from the proof, and corrections in doubles.

Each round gains about a double of accuracy. A row that a correction runs into is activated, and one
whose multiplier can't take its correction is released. There is no line search, so this suits a
face that is right, or wrong only by near-ties.
"""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from regcvx.geometry.hulls import Hull
from regcvx.inputs.arrays import Array, Matrix
from regcvx.objective import Objective
from regcvx.proof.accumulate import INFLATION
from regcvx.proof.enclosure import total
from regcvx.proof.statement import Statement
from regcvx.proof.stiffness import PRECISE_FROM
from regcvx.solvers.crossover.flow import adjacency, route
from regcvx.solvers.repair.candidate import Candidate
from regcvx.solvers.repair.correction import Corrector, Reduction, hessian_rows

TIGHT = 1e-8  # of max |x|: a bound past this is refined, which is cheap
_EXACT = 1e-22  # far enough below the spacing of doubles that equal entries round alike
ROUNDS = 40  # a tie takes about five, and each pivot one or two more
DEPTH = (
    12  # doubles, or 190 digits: a tie's 50, and room for a condition number of 1e40 thrice over
)
_DIGITS = 15  # that one double adds
_NOISE = 1e-11  # of a correction: what the solve that gave it may have left
_THOROUGH = 1e-4  # of that noise: what a flow may leave at one entry
_STALLED = 0.1  # a residual that falls by less than this is not converging on this face
_ROOM = 1e3  # times the imbalance: the slack that will surely take a correction
_VISITS = 2  # to one face at one depth, after which the pivots are cycling


def goal(objective: Objective) -> float:
    """The bound to refine to. Entries that are equal only through other variables need more."""
    return _EXACT if objective.table.size > objective.table.entries else TIGHT


def refine(objective: Objective, data: Array, first: Candidate) -> Candidate:
    """A tight, proved candidate; failing that, the best one found."""
    best = first
    if first.witness.z.limbs == 1:  # its residuals were rounded, which would waste a round
        first = Candidate.judged(
            objective, data, first.signs, total(3, (1.0, first.witness.z)), first.witness.u
        )
    with np.errstate(all="ignore"):
        for anchored in (True, False):
            run = _Refinement(objective, data, anchored)
            found = run.from_(first)
            best = found if found.proved else best
            if best.within(goal(objective)) or not run.used_anchors:
                break
    return best


@dataclass
class _Refinement:
    """With `anchored`, directions that are flat in double precision are taken to be so exactly."""

    objective: Objective
    data: Array
    anchored: bool
    used_anchors: bool = False
    _prepared: tuple[bytes, Corrector, Matrix, Matrix] | None = None

    def from_(self, current: Candidate) -> Candidate:
        objective, scale = self.objective, Statement.of(self.objective).scale
        summands = np.abs(current.z * scale).max() + np.abs(objective.whiten(self.data)).max()
        summands += np.max(
            np.abs(current.witness.u.middle[0, : objective.table.rows])
            @ objective.table.absolute
            / scale
        )
        anchors = current.anchors if self.anchored else None
        if anchors is None:
            anchors = self._anchors(current.z, current.signs, current.witness.u.middle[0])
        best, last, depth, visits = current, np.inf, 3, Counter[tuple[bytes, int]]()
        for _ in range(ROUNDS):
            size = self._residual(current)
            self.used_anchors = self.used_anchors or anchors is not None
            if not np.isfinite(size):
                break
            wanted = 2 + np.log10(summands / size) / _DIGITS if size > 0 else depth + 1
            depth = int(np.clip(np.nan_to_num(wanted), depth, DEPTH + 1))
            step, change, signs, cramped = self._correct(current, anchors)
            moved = not np.array_equal(signs, current.signs)
            if not moved and size > _STALLED * last:
                signs, moved = np.where(cramped != 0, cramped, signs), True
                if not cramped.any():
                    break
            visits[signs.tobytes(), depth] += moved
            if (
                depth > DEPTH
                or visits[signs.tobytes(), depth] > _VISITS
                or not np.isfinite(step.sum() + change.sum())
            ):
                break
            z = total(depth, (1.0, current.witness.z), (1.0, step))
            u = total(depth, (1.0, current.verdict.conditions.u.centre()), (1.0, change))
            if moved:
                anchors = self._anchors(z.middle[0], signs, u.middle[0])
            current = Candidate.judged(objective, self.data, signs, z, u, anchors)
            last = np.inf if moved else size
            best = current if current.proved else best
            hopeless = depth >= PRECISE_FROM and not (moved or current.verdict.stiff[0])
            if current.within(goal(objective)) or hopeless:
                break
        return best

    def _residual(self, current: Candidate) -> float:
        statement, found = Statement.of(self.objective), current.verdict.conditions
        lengths = np.append(
            statement.lengths, np.full(len(self.objective.table.balls), 1 / statement.scale.max())
        )
        missed = np.abs(found.values.middle[0]) * (current.signs == 0) / lengths
        return float(np.max(np.append(missed, np.abs(found.imbalance.middle[0]) / statement.scale)))

    def _regions(self, merged: Array, anchors: Array | None) -> Hull:
        regions = Hull.of_simple_rows(self.objective.table, merged[: self.objective.table.rows])
        return (
            regions
            if anchors is None
            else regions.pinned(np.where(regions.reduce(anchors) > 0, 0.0, np.nan))
        )

    def _anchors(self, z: Array, signs: Array, u: Array) -> Array | None:
        if not self.anchored or Statement.of(self.objective).floor > 0:
            return None
        return flat_entries(
            self.objective, z, signs == 0, hessian_rows(self.objective, z, signs, u)
        )

    def _correct(
        self, current: Candidate, anchors: Array | None
    ) -> tuple[Array, Array, Array, Array]:
        """Changes in z and u; the next signs; and the side to which each multiplier overran."""
        objective, table = self.objective, self.objective.table
        statement, found, signs = Statement.of(objective), current.verdict.conditions, current.signs
        imbalance, values, u = found.imbalance.middle[0], found.values.middle[0], found.u.middle[0]
        active, slack = signs == 0, found.slack[0] * INFLATION  # as it is, and not its lower bound
        roomy = active & (slack > _ROOM * np.abs(imbalance).sum())
        # On a graph a flow finds the multipliers. Elsewhere, rows without room count as general.
        merged = (active if table.edges.only else roomy) & table.simple
        key = (
            signs.tobytes()
            + merged.tobytes()
            + (b"" if table.edges.only or table.banded else roomy.tobytes())
        )
        if (
            self._prepared is None
            or self._prepared[0] != key
            or (table.function.curved and current.witness.depth <= 3)
        ):
            rows, jacobian = hessian_rows(objective, current.z, signs, u), table.jacobian(current.z)
            regions = self._regions(merged, anchors)
            self._prepared = (
                key,
                Corrector(objective, rows, jacobian, regions, active & ~merged, roomy),
                rows,
                jacobian,
            )
        _, corrector, rows, jacobian = self._prepared
        change = np.zeros(len(signs))
        step, change[active & ~merged], unsure = corrector(imbalance, values)
        share, rate = max(_NOISE, 10 * unsure), jacobian @ step
        noise = abs(jacobian) @ (share * np.abs(step * statement.scale).max() / statement.scale)
        crossed = table.scalar & ~active & (signs * (values + rate) <= noise)
        if crossed.any():
            return step, 0 * change, np.where(crossed, 0, signs).astype(np.int8), 0 * signs
        near = table.scalar & (slack < (objective.upper - objective.lower) / 8)
        rising = u > objective.halfway
        down = np.where(near & ~rising, -slack, objective.lower - u)
        up = np.where(near & rising, slack, objective.upper - u)
        left = imbalance + (rows @ step) @ rows + change @ jacobian
        sizes = (
            np.abs(imbalance)
            + np.abs(left)
            + statement.highest * corrector.weight * statement.scale**2 * np.abs(step)
        )
        allowed = share * np.max(sizes / statement.scale) * statement.scale
        direction = _route(objective, merged, corrector.regions, down, up, change, left, allowed)
        if direction is not None and table.edges.only:
            leaving = np.sign(jacobian @ direction).astype(np.int8)
            signs = np.where(active & ~table.forbidden(leaving), leaving, signs)
        overrun = np.maximum(change - up, down - change) * (active & table.scalar)
        worst = overrun > 0.5 * overrun.max(initial=0.0)
        return step, change, signs, (np.sign(change) * worst).astype(np.int8)


def flat_entries(objective: Objective, z: Array, active: Array, rows: Matrix) -> Array | None:
    """Anchors for the hull of the `active` rows, under the Hessian with these `rows`."""
    table = objective.table
    regions = Hull.of_simple_rows(table, active[: table.rows])
    return Reduction(
        objective, rows, table.jacobian(z), regions, active & ~table.simple
    ).flat_entries()


def _route(
    objective: Objective,
    on: Array,
    regions: Hull,
    down: Array,
    up: Array,
    change: Array,
    left: Array,
    allowed: Array,
) -> Array | None:
    """Balance what is `left` through the simple rows that are `on`; or give a blocking cut."""
    if not on.any():
        return None
    edges, size = objective.table.edges, objective.table.size
    rows = np.flatnonzero(on)
    # No flow changes a free region's total, so share that out.
    left = left - allowed * regions.expand(
        regions.reduce(left) / np.maximum(regions.reduce(allowed), np.finfo(float).tiny)
    )
    flows, direction = np.zeros(len(rows)), np.zeros(size)
    graph = adjacency(size, edges.head[rows], edges.tail[rows])
    left = np.append(left, 0.0)
    for slack in (
        _THOROUGH * allowed,
        allowed,
    ):  # or many deficits, each too small, would strand a surplus
        done = route(graph, down[rows], up[rows], flows, left, slack, direction)
    change[rows] = flows
    return None if done else direction
