"""Corrections where every row is simple: on merged regions, with the multipliers as a flow.

The system is far smaller, and a flow needs no central multipliers to start from.
"""

from collections.abc import Callable

import numpy as np

from regcvx.accelerators.flow import adjacency, route
from regcvx.geometry.hulls import Hull
from regcvx.inputs.arrays import Array
from regcvx.inputs.matrices import scale_columns, single_entries
from regcvx.linalg.normal import normal_equations
from regcvx.objective import Objective
from regcvx.proof.statement import Statement
from regcvx.solvers.finish import krylov
from regcvx.solvers.finish.iterate import Iterate, Step
from regcvx.solvers.system import EPSILON

_THOROUGH = 1e-4  # of a step's error: what a flow may leave at one entry


def merged_corrector(at: Iterate) -> "MergedCorrector | None":
    """Return the corrector on regions, if every row is simple and the active ones are met."""
    met = (at.signs != 0) | (np.abs(at.t) <= at.rounding * at.units.lengths)
    return MergedCorrector(at) if at.objective.table.edges.only and met.all() else None


class MergedCorrector:
    """Newton's step in the regions' values, followed by a flow for the active rows' multipliers."""

    def __init__(self, at: Iterate) -> None:
        objective, self.signs = at.objective, at.signs
        self.rows = Statement.of(objective).rows
        self.regions = Hull.of_simple_rows(objective.table, at.signs == 0)
        self.unit = self.regions.reduce(at.units.scale**2) ** -0.5
        self._prepare(objective)

    def _prepare(self, objective: Objective) -> None:
        """Factorize the Hessian on the regions."""
        if objective.shared(_is_diagonal):
            diagonal = self.regions.reduce(objective.design.diagonal) * self.unit**2
            self.multiply: Callable[[Array], Array] = lambda w: diagonal * w
            self.inverse: Callable[[Array], Array] = lambda w: w / (diagonal + EPSILON)
        elif self.regions.count:
            columns = scale_columns(self.regions.columns(objective.design.matrix), self.unit)
            self.multiply = lambda w: (columns @ w) @ columns
            self.inverse = normal_equations(columns, uses=1).inverse(EPSILON)
        else:
            self.multiply = self.inverse = np.asarray

    def _solve(self, right: Array) -> tuple[Array, Array, Array | None]:
        """Return the solution on the regions, its residual, and any flat direction that slopes."""
        values, left = krylov.solve(self.multiply, self.inverse, right)
        return values, left, self.inverse(left) if krylov.stuck(left, right) else None

    def suits(self, at: Iterate) -> bool:
        return np.array_equal(at.signs, self.signs)

    def rates(self, dz: Array) -> Array:
        return np.asarray(self.rows @ dz)

    def _gradient(self, at: Iterate) -> Array:
        """Return the gradient that the step should remove."""
        return at.residual

    def step(self, at: Iterate) -> Step:
        right = -self.unit * self.regions.reduce(self._gradient(at))
        values, left, ray = self._solve(right)
        ray = None if ray is None else self.regions.expand(self.unit * ray)
        dz = self.regions.expand(self.unit * values)
        return Step(dz, np.zeros(len(at.signs)), krylov.share(left, right), ray)

    def multipliers(self, at: Iterate, step: Step) -> tuple[Array, Array]:
        """Return the multipliers' change; and if a cut blocks the flow, the way each row opens."""
        design = at.objective.design
        return self._balance(at, step, at.residual + design.adjoint @ (design.matrix @ step.dz))

    def _balance(self, at: Iterate, step: Step, left: Array) -> tuple[Array, Array]:
        """Return the same, given the gradient that is `left` after the step."""
        objective, edges, scale = at.objective, at.objective.table.edges, at.units.scale
        on = np.flatnonzero((at.signs == 0) & objective.table.scalar)
        change = np.zeros(len(at.signs))
        sizes = (np.abs(at.residual) + np.abs(left)) / scale + Statement.of(
            objective
        ).highest * scale * np.abs(step.dz)
        allowed = step.share * sizes.max() * scale
        # No flow changes a free region's total, so share that out.
        total = self.regions.reduce(left) / np.maximum(
            self.regions.reduce(allowed), np.finfo(float).tiny
        )
        left = left - allowed * self.regions.expand(total)
        (down, up), inset = (margin[on] for margin in at.slacks()), at.inset[on]
        change[on] = flows = np.clip(0.0, down + inset, up - inset)
        left, cut = (
            np.append(left + Statement.of(objective).adjoint @ change, 0.0),
            np.zeros(len(left)),
        )
        graph = adjacency(len(cut), edges.head[on], edges.tail[on])
        # Leave the proof its slack if that can be done. A thorough flow comes first, since many
        # deficits, each too small to count, would strand a surplus.
        for margin, tolerance in (
            (inset, _THOROUGH * allowed),
            (0.0, _THOROUGH * allowed),
            (0.0, allowed),
        ):
            if done := route(graph, down + margin, up - margin, flows, left, tolerance, cut):
                break
        change[on] = flows
        return change, np.sign(self.rows @ cut) * (at.signs == 0) * (not done)


def _is_diagonal(objective: Objective) -> bool:
    return single_entries(objective.design.matrix)
