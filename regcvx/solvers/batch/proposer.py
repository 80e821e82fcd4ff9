"""Proposals for a batch of draws: ADMM, the finish, and the path for the draws that are left.

Each draw's proposal depends on the model, on its own data and on its place in the batch alone.
"""

import copy
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from regcvx.inputs.arrays import Array
from regcvx.linalg.normal import DenseNormal, SparseNormal, supernodal_equations
from regcvx.objective import Objective
from regcvx.proof.enclosure import Enclosure, total
from regcvx.proof.proposal import Proposal
from regcvx.proof.verdict import Grounds
from regcvx.solvers.batch.finish import HELD, FacePoint, correction, meet_simple_rows, settle
from regcvx.solvers.batch.layout import Layout
from regcvx.solvers.batch.path import Limits, PathPoint, follow_path
from regcvx.solvers.batch.start import BatchStart
from regcvx.solvers.finish.iterate import face_of
from regcvx.solvers.system import EPSILON, System
from regcvx.solvers.units import Units

_USES = 200  # factorizations, over which to spread the cost of an analysis
# The bytes that the two factors may take, at so many for each of their entries and for each nonzero
# of the matrix.
_MEMORY, _PER_ENTRY, _PER_NONZERO = 3e8, 16, 40
_LARGEST_FULL = 2200  # entries of z, past which a dense matrix is given up before it is analysed
# The gap of the central point. The objective is a log-density, so draws differ by about 1 in it.
# Anything from a tenth of this to ten times it serves about as well.
_CENTRE = 1e-2
_BELOW_FIRST = 1e-2  # of the first gap: a weak penalty needs a lower centre than that
_PATH_STEPS = 40  # for the centre, or for one draw; either takes about 10
# The finish is first tried at this share of the centre's gap, and then at each further share.
_DUE, _AGAIN, _TRIES = 1e-4, 1e-3, 3
# The rest are in `Units`. ADMM's ρ is the central point's weight, in a range that leaves digits.
_RHO = (1e-6, 1e10)
# The finish's σ is so many times ρ, so that a step of refinement gains about four digits. Beside
# the least σ, rounding changes the Hessian by about as much as the finish's shift does.
_STIFFER, _SIGMA, _SHIFT = 1e4, (1e7, 1e12), 1e-9


class Proposer:
    """Proposes minimizers of one objective for batches of data, once its set-up is done."""

    def __init__(self, objective: Objective, system: System, normal: SparseNormal) -> None:
        self.objective, self.system, self.normal = objective, system, normal
        self.layout = layout = Layout.of(objective, system, normal)
        sets, squares, rows = layout.sets, layout.smooth.scale**2, len(system.offset)
        shift = np.maximum(EPSILON * squares, normal.least)
        self.limits, self.shift = Limits.of(sets, normal.largest_weights, shift), _SHIFT * squares
        # Begin where every row is pulled towards its kink as hard as the data pull.
        weights = sets.lengths**-2.0 * (np.arange(len(sets.lengths)) < rows)
        y, solve = (
            objective.targets.y,
            normal.weighted_inverse(weights, self.shift, system.all_rows[0]),
        )
        z = solve(y @ objective.design.lifted + system.adjoint @ (weights[:rows] * system.offset))
        self.centre = at = PathPoint.first(layout, self.limits, z)
        self.gap = min(_CENTRE, _BELOW_FIRST * np.min(at.primal * at.slack, initial=np.inf))
        follow_path(layout, self.limits, y, at, self.gap, 0.0, _PATH_STEPS)
        rho = np.clip(layout.newton.weights * sets.lengths**2, *_RHO)
        largest = np.minimum(_SIGMA[1], 10 * normal.largest_weights)
        self.rho, self.largest = rho / sets.lengths**2, largest / sets.lengths**2
        self.sigma = np.clip(_STIFFER * rho, _SIGMA[0], largest) / sets.lengths**2

    @cached_property
    def start(self) -> BatchStart:
        point = self.centre.z[0], self.centre.t, self.centre.u
        return BatchStart(self.objective, self.system, self.normal, self.layout, self.rho, point)

    def __call__(
        self, data: Array, rows: Array, starts: Sequence[Proposal | None]
    ) -> tuple[Proposal, Array]:
        """Return a proposal for these rows of the data, and a mask of the finished ones.

        A row begins from its entry in `starts`, or else from ADMM's. That runs on all of the data,
        since the rounding of a matrix product depends on its shape.
        """
        table, y = self.objective.table, np.ascontiguousarray(self.objective.targets.whiten(data))
        shared = [] if all(starts[k] for k in rows) else list(zip(*self.start(y), strict=True))
        found = [self._one(y[k], self._read(starts[k]) or shared[k]) for k in rows]
        z, u, signs, finished = (np.array(each) for each in zip(*found, strict=True))
        self._meet_simple_rows(z, (signs == 0) & finished[:, None])
        # The second double is for the general rows and the groups, which z can't meet exactly.
        points = Enclosure.of(z[:, 0]) if table.edges.only else Enclosure(z, 2)
        return Proposal.of(points, u, signs), finished

    def sharpened(self, grounds: Grounds, rows: Array) -> Proposal:
        """Return these of the judged proposals, corrected by the residuals that the judge found.

        The finish's own residuals are rounded, which can leave an ill-conditioned face or a small
        group without a proof. The judge's are exact, so one more step gains several digits.
        """
        assert grounds.conditions is not None
        conditions, judged, places = grounds.conditions, grounds.proposal[rows], self.layout.places
        z, u = judged.z.padded(2)[:, :2], conditions.u.problem(rows).centre()
        dz, du = np.zeros_like(z[:, 0]), np.zeros_like(u.middle)
        t = np.zeros((len(rows), len(self.sigma)))
        t[:, places] = conditions.values.middle[rows]
        for k, gradient in enumerate(conditions.residual.middle[rows]):
            at = self._on_face(z[k], u.middle[k], judged.signs[k])
            # A nonzero group's curvature is its own only where its σ is large.
            sigma = np.where(at.signs == 0, self.sigma, self.largest)
            dz[k], change = correction(self.layout, at, sigma, self.shift, gradient, t[k])
            du[k] = change[places]
        z = total(2, (1.0, judged.z), (1.0, dz)).centre().parts
        self._meet_simple_rows(z, judged.signs == 0)
        return Proposal(Enclosure(z, 2), total(2, (1.0, u), (1.0, du)).centre(), judged.signs)

    def _meet_simple_rows(self, z: Array, active: Array) -> None:
        table, edges = self.objective.table, self.objective.table.edges
        on = active[:, : table.rows] & edges.simple
        meet_simple_rows(z, edges.head, edges.tail, table.offset, on)

    def _on_face(self, z: Array, u: Array, signs: Array) -> FacePoint:
        """Return the finish's point for a z in one double or two, and the table's u and signs."""
        places, count, limbs = self.layout.places, len(self.sigma), np.atleast_2d(z)
        t, own = np.zeros((2, count))
        at = FacePoint(np.zeros((2, z.shape[-1])), t, own, np.ones(count, np.int8))
        at.z[: len(limbs)], at.u[places], at.signs[places] = limbs, u, signs
        return at

    def _read(self, start: Proposal | None) -> tuple[Array, Array, Array] | None:
        """Return another solver's start as z, u and the signs that they point to."""
        if start is None:
            return None
        signs = face_of(self.objective, Units.of(self.objective), start)
        return start.point, start.u.middle[0], signs

    def _one(self, y: Array, first: tuple[Array, Array, Array]) -> tuple[Array, Array, Array, bool]:
        """Return one draw's z, u and signs, and whether they are finished."""
        layout, limits = self.layout, self.limits
        if found := self._finished(y, *first, near=False):
            return *found, True
        at, due, left = PathPoint(*map(np.copy, self.centre)), _DUE * self.gap, _PATH_STEPS
        for _ in range(_TRIES):
            taken, gap = follow_path(layout, limits, y, at, 0.0, due, left)
            u, signs = at.u[layout.places], at.signs(layout, limits)
            if found := self._finished(y, at.z[0], u, signs, near=True):
                return *found, True
            due, left = _AGAIN * gap, left - taken
            if not (left and 0 < due < np.inf):
                break
        return at.z, u, signs, False

    def _finished(
        self, y: Array, z: Array, u: Array, signs: Array, near: bool
    ) -> tuple[Array, Array, Array] | None:
        """Return the z, u and signs at which the finish ends from these; None if it gives up."""
        at, places = self._on_face(z, u, signs), self.layout.places
        if not settle(self.layout, y, at, self.sigma, self.shift, near):
            return None
        return at.z, at.u[places], (at.signs * (at.signs != HELD))[places]


def analysed(objective: Objective, system: System) -> SparseNormal | None:
    """Return the system's matrix for the kernels; or None if it would take too much memory."""
    if isinstance(system.normal, SparseNormal):
        found = copy.copy(system.normal)  # it shares the analysis
        found.reweight(objective.design.lifted)
    elif objective.table.size <= _LARGEST_FULL or not isinstance(system.normal, DenseNormal):
        found = supernodal_equations(objective.design.lifted, system.all_rows[0], _USES)
    else:
        return None
    analysis = found.analysis
    size = _PER_ENTRY * analysis.entries + _PER_NONZERO * analysis.lower.nnz
    if isinstance(matrix := objective.design.lifted, np.ndarray):
        size += matrix.nbytes  # for the kernels' own copy
    return found if size <= _MEMORY else None
