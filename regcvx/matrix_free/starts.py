"""First-order methods that get near the face, where every row of f is simple."""

from collections.abc import Iterator

import numpy as np

from regcvx.accelerators.base import separable_slopes
from regcvx.accelerators.image import ImageStart
from regcvx.accelerators.proximal import entrywise_prox, has_entrywise_prox
from regcvx.geometry.hulls import Hull
from regcvx.inputs.arrays import Array
from regcvx.inputs.matrices import probe, single_entries
from regcvx.matrix_free.finish import conjugate_residuals
from regcvx.matrix_free.splitting import OperatorSplitting
from regcvx.objective import Objective
from regcvx.objective.products import OnProducts
from regcvx.proof.evidence.calibration import Calibration
from regcvx.proof.proposal import Proposal

_STEPS = 3000  # of FISTA, after which the finish is tried all the same
_SETTLED = 1e-7  # of max |z|: after a step this small, few signs still change
_STEADY = 0.01  # of the signs: while ADMM changes more between two states, a finish would fail
_QUICK = (1e-2, 20)  # this gain within so many steps shows a condition number under about 60
_STEP_MARGIN = 1.05  # the estimate of the largest eigenvalue is low by a few hundredths


class Starts:
    def __init__(self, objective: OnProducts, calibration: Calibration) -> None:
        table, self.calibration = objective.table, calibration
        self.separable = bool(table.edges.unary.all()) and has_entrywise_prox(table)
        self.image = None
        if not self.separable and ImageStart.suits(objective):
            self.image = _ImageStart(objective, calibration)

    def proposals(self, objective: Objective, data: Array, near: Array) -> Iterator[Proposal]:
        """Yield starts without end, each nearer to the minimizer than the one before."""
        while self.separable:
            yield (found := self._fista(objective, data, near))
            near = found.point
        if self.image:
            starts = self.image.proposals(objective, data, near)
            if self._finish_is_cheap(objective, early := next(starts)):
                yield early
            yield from starts
        last = np.full(objective.table.rows, 2)
        for state in OperatorSplitting(objective, self.calibration).states(data, near):
            found = state.proposal(objective.table)
            if np.mean(found.signs != last) <= _STEADY:
                yield found
            last = np.asarray(found.signs)

    def _finish_is_cheap(self, objective: Objective, start: Proposal) -> bool:
        """Return whether the Hessian on the start's face is well conditioned, as it is in MRI.

        Pivots then settle the face several times sooner than further gradient steps would. Under a
        blur each pivot takes hundreds of products, and an early finish fails.
        """
        assert isinstance(objective, OnProducts)
        regions = Hull.of_simple_rows(objective.table, start.signs[0] == 0)
        unit = (max(objective.design.weights) * regions.reduce(self.calibration.scale**2)) ** -0.5
        right = probe(regions.count)
        left = conjugate_residuals(objective.hessian_on(regions, unit), right, *_QUICK)[1]
        return bool(np.linalg.norm(left) <= _QUICK[0] * np.linalg.norm(right))

    def _fista(self, objective: Objective, data: Array, near: Array) -> Proposal:
        """Return the end of accelerated proximal gradient steps, in the calibration's scale.

        The momentum restarts whenever it leads uphill (O'Donoghue and Candès, 2015).
        """
        design, scale, y = objective.design, self.calibration.scale, objective.targets.whiten(data)
        largest = max(design.weights) * self.calibration.largest
        mass, z, ahead, age = (_STEP_MARGIN * largest or 1.0) * scale**2, near, near, 0
        if exact := objective.shared(_is_white):  # one step from anywhere is then exact
            mass = np.full(objective.n, design.curvature)
        table, apart = objective.table, objective.table.separate
        mass = apart.evened(mass, np.maximum) if apart else mass
        for _ in range(_STEPS):
            v = ahead - design.adjoint @ (design.matrix @ ahead - y) / mass
            last, z = z, entrywise_prox(objective, v, mass)
            if exact or np.abs(z - ahead).max() <= _SETTLED * np.abs(z).max():
                break
            age = 0 if (mass * (ahead - z)) @ (z - last) > 0 else age + 1
            ahead = z + age / (age + 3) * (z - last)
        pull = mass * (v - z)
        signs, u = separable_slopes(objective, np.arange(table.groups.rows.start), z, pull)
        if apart:
            moving = apart.ways * z[apart.entries] != table.offset[table.groups.rows]
            signs, u = np.append(signs, moving), np.append(u, apart.ways * pull[apart.entries])
        return Proposal.of(z, u, table.groups.join(signs))


def _is_white(objective: Objective) -> bool:
    """Return whether MᵀM is a multiple of the identity, at any weights."""
    blocks = (block for _, block in objective.design.blocks)
    return all(single_entries(b.matrix) and np.ptp(b.diagonal) == 0 < b.diagonal[0] for b in blocks)


class _ImageStart(ImageStart):
    """The start for TV on images, with its step length from the calibration."""

    early = (1e-2,)  # the finish then takes a few rounds; from 3e-2 it can fail on a volume

    def __init__(self, objective: Objective, calibration: Calibration) -> None:
        self.base, self.calibration = objective, calibration
        self.prepare(objective)

    def largest_curvature(self, objective: Objective) -> float:
        largest = self.calibration.largest * self.calibration.scale.max() ** 2
        return float(_STEP_MARGIN * max(objective.design.weights) * largest)
