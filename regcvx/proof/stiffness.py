"""The two eigenvalue bounds of a face, and its exact dimension.

Active simple rows merge entries into regions and pin some, which needs no arithmetic. Of the
other active rows, the *general* ones, a basis is chosen; the rest follow from it.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from regcvx.geometry.hulls.graph import components
from regcvx.inputs.arrays import Array, Matrix, compact
from regcvx.inputs.jit import jit
from regcvx.inputs.matrices import identity, pivoted_rows, scale_columns, scale_rows, stack
from regcvx.objective import Objective
from regcvx.proof.accumulate import INFLATION
from regcvx.proof.conditions import Conditions, Witness
from regcvx.proof.enclosure import norm
from regcvx.proof.floors import floor, region_floors
from regcvx.proof.statement import Statement

PRECISE_FROM = 4  # a witness this deep has had its chance in double precision
_GOOD_FLOOR = 1e-3  # if the whole Hessian's floor is this high, a face's own is not worth finding
_SMALL_GRAM, _FEW_REGIONS = 2000, 120  # up to these, compiled loops beat LAPACK's overhead
_ON_BOUND = 1e-6  # how much less a row is wanted in the basis if its multiplier can't move


@jit()
def regions(nodes: int, head: Array, tail: Array, on: Array) -> tuple[Array, Array]:
    """For each row of `on`, how many free regions there are, and each entry's; −1 if pinned."""
    counts, labels = np.zeros(len(on), np.int64), np.zeros((len(on), nodes), np.int64)
    for problem in range(len(on)):
        count, own = components(nodes + 1, head, tail, on[problem])
        counts[problem], ground, row = count - 1, own[nodes], labels[problem]
        for node in range(nodes):
            row[node] = -1 if own[node] == ground else own[node] - (own[node] > ground)
    return counts, labels


@dataclass(eq=False)
class Stiffness:
    """A row for each problem.

    Attributes
    ----------
    labels, free_regions
        As `regions` gives them.
    curvature
        μ: at most the Hessian's smallest eigenvalue on the face, with its anchors held.
    independence
        τ: at most the smallest singular value of the basis, as unit rows on the regions.
    basis, lengths
        Which rows are in the basis, and the norms that make them unit rows.
    bend
        μ holds only while no group turns by more than this angle.
    """

    labels: Array
    free_regions: Array
    curvature: Array
    independence: Array
    basis: Array
    lengths: Array
    bend: float = np.inf


def stiffness(objective: Objective, signs: Array, witness: Witness, found: Conditions) -> Stiffness:
    statement, table = Statement.of(objective), objective.table
    precise, anchors = witness.depth >= PRECISE_FROM, witness.anchors
    key = None
    if witness.depth > 2 and found.curved is None:  # refinement comes back to the same face
        held = None if anchors is None else anchors.tobytes()
        key = (signs.tobytes(), held, precise, (found.slack[:, ~table.edges.exact] > 0).tobytes())
        if (memory := statement.memory)[0] == key:
            return memory[1]  # type: ignore[no-any-return]
    edges, active, count = table.edges, signs == 0, len(signs)
    on = np.ascontiguousarray(active[:, : table.rows] & edges.simple)
    free, labels = regions(table.size, edges.head, edges.tail, on)
    lengths = np.append(statement.lengths, np.ones(len(table.balls)))
    face = Stiffness(
        labels, free, np.zeros(count), np.full(count, np.inf), np.zeros_like(active), lengths
    )
    general = active & ~table.simple
    plain = ~general.any(axis=1) & (anchors is None)
    if anchors is None and statement.row_floor > 0:  # any of the rows are a basis
        face.basis, face.independence[:] = general, np.sqrt(statement.row_floor) / INFLATION
        plain |= statement.floor >= _GOOD_FLOOR
    if statement.floor >= _GOOD_FLOOR:
        face.curvature[:] = statement.floor
    elif table.size <= _SMALL_GRAM and (small := plain & (free <= _FEW_REGIONS)).any():
        face.curvature[:] = region_floors(
            statement.gram[0], statement.scale**2, statement.gram[1], labels, small
        )
    for k in np.flatnonzero(~plain | (face.curvature == 0)).tolist():
        _Face(statement, face, k, found, precise).bound(
            general[k], None if anchors is None else anchors[k]
        )
    face.curvature[free == face.basis.sum(axis=1)] = np.inf  # the face is a point
    if key is not None:
        statement.memory = (key, face)
    return face


class _Face:
    """Fills in one problem's `Stiffness`."""

    def __init__(
        self, statement: Statement, face: Stiffness, k: int, found: Conditions, precise: bool
    ) -> None:
        self.statement, self.face, self.k = statement, face, k
        self.found, self.precise, self.labels = found, precise, face.labels[k]

    def _members(self, labels: Array) -> tuple[Matrix, Array]:
        """The regions' indicators, as columns, and their squared norms."""
        free = labels >= 0
        numbers, column = np.unique(labels[free], return_inverse=True)
        members = sp.csr_array(
            (np.ones(len(column)), column, np.append(0, np.cumsum(free))),
            (len(labels), len(numbers)),
        )
        return compact(members), np.bincount(column, self.statement.scale[free] ** 2, len(numbers))

    def bound(self, general: Array, anchors: Array | None) -> None:
        statement, face, curved = self.statement, self.face, self.found.curved
        table, rows = statement.table, statement.rows
        held = self.labels
        if anchors is not None:
            held = np.where(np.isin(held, held[anchors]), -1, held)
        members, metric = self._members(held)
        blur = 0.0
        if curved and table.balls:
            normals = np.vstack([normal.middle for normal in curved.normals])
            rows, face.lengths[table.rows :] = stack([rows, normals]), statement.lengths_of(normals)
            errors = norm(np.vstack([normal.radius for normal in curved.normals]), statement.scale)
            blur = float(np.sum((errors / face.lengths[table.rows :])[general[table.rows :]]))
        chosen = np.flatnonzero(general)
        chosen = chosen[abs(rows[chosen]) @ (self.labels >= 0) > 0] if len(chosen) else chosen
        if len(chosen):
            chosen, square = self._basis(rows, chosen, members, metric)
            face.basis[self.k, chosen] = True
            face.independence[self.k] = max(np.sqrt(square) / INFLATION - blur, 0.0)
        if face.curvature[self.k] == 0 and len(chosen) < face.free_regions[self.k]:
            self._curvature(chosen[chosen < table.rows], members, metric)

    def _basis(
        self, rows: Matrix, chosen: Array, members: Matrix, metric: Array
    ) -> tuple[Array, float]:
        """A maximal independent set of the chosen rows, and its τ²."""
        statement, lengths, free = self.statement, self.face.lengths, self.face.free_regions[self.k]

        def square(some: Array, precise: bool) -> float:
            own = compact(rows[some].T)
            return floor(members.T, own, 1 / (metric * INFLATION), lengths[some] ** 2, precise)

        if len(metric) == statement.table.size and statement.row_floor > 0:
            return chosen, statement.row_floor
        if len(chosen) <= free and (value := square(chosen, False)) > 0:
            return chosen, value
        # The order is a heuristic. Independent rows, as many as the regions, are maximal.
        wanted = np.where(self.found.slack[self.k, chosen] > 0, 1.0, _ON_BOUND) / lengths[chosen]
        chosen = chosen[
            pivoted_rows(scale_columns(scale_rows(wanted, rows[chosen] @ members), metric**-0.5))[0]
        ]
        if len(chosen) > free and (value := square(chosen[:free], False)) > 0:
            return chosen[:free], value
        from regcvx.proof import rational

        kept = rational.independent(rational.rows_of(rows[chosen], self.labels), int(free))
        return (chosen, 0.0) if kept is None else (chosen[kept], square(chosen[kept], self.precise))

    def _curvature(self, basis: Array, members: Matrix, metric: Array) -> None:
        """On the face the basis rows vanish, so their squares may be added to the Hessian."""
        statement, face, curved = self.statement, self.face, self.found.curved
        table, parts = statement.table, [(statement.matrix, statement.least)]
        if len(basis):
            parts.append((statement.rows[basis], face.lengths[basis] ** -2.0))
        if curved and (pressure := curved.kappa @ self.found.u[table.rows :].least(-1.0)[0]) > 0:
            weights = np.minimum(pressure / INFLATION, statement.scale[: table.entries] ** 2)
            parts.append((identity(table.size)[: table.entries], weights))

        def square(precise: bool) -> float:
            matrices, weights = zip(*parts, strict=True)
            left, right = matrices[0], members
            if len(parts) > 1:  # a wide matrix is costly to stack whole
                free = self.labels >= 0
                left, right = compact(stack([each[:, free] for each in matrices])), members[free]
            return floor(left, right, np.concatenate(weights), metric, precise)

        bends = bool(curved and len(curved.moving.rows))
        value = max(square(self.precise and not bends), statement.floor)
        if value == 0 and curved and bends:
            rows, size = curved.curvature()
            parts.append((rows, np.ones(rows.shape[0])))
            value = square(False) / 4  # while √μ loses at most half to the groups' turning
            face.bend = np.sqrt(value) / size
            if value == 0 and self.precise:
                parts.pop()
                value, face.bend = square(True), np.inf
        face.curvature[self.k] = value
