"""The problem in multiprecision numbers. Import it only when it is needed."""

from dataclasses import dataclass

import numpy as np

from regcvx.inputs.arrays import Array, Matrix, dense
from regcvx.linalg.doubled import DoubledNormal
from regcvx.objective import Objective
from regcvx.proof import precise
from regcvx.proof.precise import Budget, Entries, OverBudget, numbers
from regcvx.proof.statement import Statement, precisions


@dataclass(frozen=True, eq=False)
class Exact:
    """The problem as ½ zᵀ hessian z − linearᵀz plus the table's rows, with no rounding to speak of.

    In units of `scale` for z and of `lengths` for t, the Hessian and the rows are about 1.
    """

    hessian: Entries
    linear: Array
    rows: Entries
    offset: Array
    lower: Array
    upper: Array
    scale: Array
    lengths: Array

    @classmethod
    def of(cls, objective: Objective, data: Array, cap: float) -> "Exact":
        """Return the problem for these data. Its matrices are formed once, within their own cap."""
        blocks = Statement.of(objective).remembered(
            "normal equations", cap, lambda: _normal_equations(objective, cap)
        )
        if blocks is None:
            raise OverBudget
        table, statement, given = objective.table, Statement.of(objective), objective.table.given
        each = np.multiply(*map(numbers, given.cost_factors)) * objective.strength
        linear, hessians = -precise.entries(given.costs, Budget(cap)).T.apply(each), []
        parts = zip(
            precisions(objective),
            objective.targets.split(data),
            statement.misfits,
            blocks,
            strict=True,
        )
        for (factor, alone), own, misfit, (adjoint, gram) in parts:
            weight = numbers(factor) * misfit.noise.factor
            if alone:  # it stands in place of the one number that was given
                weight *= numbers(misfit.given[0]) ** (1 if misfit.noise.covariance else -1)
            linear = linear + adjoint.apply(numbers(own)) * weight
            hessians.append(gram.scaled(np.full(table.size, weight, dtype=object)))
        unit, count, root = numbers(table.unit), table.rows, max(objective.design.weights) ** 0.5
        factors = numbers(given.weights) * numbers(given.shares) * unit * objective.strength
        lower, upper = (
            np.where(table.hard[:count], numbers(side[:count]), numbers(side[:count]) * factors)
            for side in (given.lower, given.upper)
        )
        return cls(
            hessian=sum(hessians[1:], hessians[0]),
            linear=linear,
            rows=precise.entries(statement.rows, Budget(cap)),
            offset=numbers(given.offset) / unit,
            lower=lower,
            upper=upper,
            scale=numbers(statement.scale * root),
            lengths=numbers(statement.lengths / root),
        )


def _normal_equations(objective: Objective, cap: float) -> list[tuple[Entries, Entries]] | None:
    """Return AᵀP and AᵀP A for each block; None if they, or a factorization, would pass the cap."""
    budget, blocks = Budget(cap), []
    if DoubledNormal(objective.design.lifted, Statement.of(objective).rows).cost > cap:
        return None
    try:
        for misfit in Statement.of(objective).misfits:
            matrix, given = precise.entries(misfit.matrix, budget), misfit.given
            if given.ndim == 1:
                values = numbers(np.broadcast_to(given, matrix.shape[0]))
                weighted = matrix.scaled(1 / values if misfit.noise.covariance else values)
            elif misfit.noise.covariance:
                weighted = Entries.of(precise.inverse(dense(given), budget)).times(matrix, budget)
            else:
                weighted = _marginal(given, matrix.shape[0], budget).times(matrix, budget)
            blocks.append((adjoint := weighted.T, adjoint.times(matrix, budget)))
    except OverBudget:
        return None
    return blocks


def _marginal(whole: Matrix, count: int, budget: Budget) -> Entries:
    """Return the precision of the first `count` data alone, which is a Schur complement."""
    kept = precise.entries(whole[:count][:, :count], budget)
    if count == whole.shape[0]:
        return kept
    coupling = whole[count:][:, :count]
    gone = precise.inverse(dense(whole[count:][:, count:]), budget)
    half = Entries.of(gone).times(precise.entries(coupling, budget), budget)
    return kept + precise.entries(-coupling.T, budget).times(half, budget)
