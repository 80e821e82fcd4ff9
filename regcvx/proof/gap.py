"""A bound on the error that needs no face, for a Hessian that is definite.

Let the witness z be feasible, and its multipliers u admissible, with imbalance ρ. With the gap
ε = f(z) − uᵀt ≥ 0, monotonicity of ∂f gives μ e² ≤ ρ e + ε for the distance e to the minimizer.
So e ≤ ρ/μ + √(ε/μ). A row or group that is off its kink has its exact slope, and adds nothing to ε.
"""

import numpy as np

from regcvx.geometry.pieces import group_norms
from regcvx.inputs.arrays import EPS, Array
from regcvx.objective import Objective
from regcvx.proof.accumulate import INFLATION
from regcvx.proof.conditions import Conditions, Witness
from regcvx.proof.enclosure import norm, total
from regcvx.proof.statement import Statement

_UP = INFLATION**4  # for the roundings in evaluating one bound
_NORM_ROUNDINGS = 32  # of a p-norm and its weight, beside one for each of its entries


def faceless_bound(
    objective: Objective, signs: Array, witness: Witness, found: Conditions, x: Array
) -> float:
    """How far x can be from the minimizer in any entry, for one problem; ∞ if that is open."""
    statement, table, groups = Statement.of(objective), objective.table, objective.table.groups
    with np.errstate(all="ignore"):
        mu, t, off = statement.floor * min(objective.block_weights) / _UP, found.values, signs != 0
        well_formed = ~table.forbidden(signs) & (signs == groups.join(np.sign(signs)))
        sure = ~(off & table.scalar & ~table.hard) | (t.least(signs)[0] > 0)
        inside = np.where(table.equality, t.reach[0] == 0, t.middle[0] >= t.radius[0])
        if not (mu > 0 and np.all(well_formed & sure & (inside | ~table.hard))):
            return np.inf
        gap, back = _kinks_gap(objective, ~off & table.scalar, found), total(2, (found.u, t))
        if groups:
            rows, still = groups.rows, ~off[groups.rows][groups.starts]
            sizes = np.abs(t.middle[0, rows]) + t.radius[0, rows]
            values = group_norms(sizes * groups.unit, groups.starts, groups.p)
            values *= objective.strength * groups.weights
            values *= 1 + 4 * (groups.sizes + _NORM_ROUNDINGS) * EPS
            returned = back.middle[0, rows] - back.radius[0, rows]
            lost = np.abs(returned) * 2 * (groups.spread(groups.sizes) + 1) * EPS
            gap += np.sum(np.abs(values - np.add.reduceat(returned - lost, groups.starts))[still])
        reach = norm(found.imbalance.reach, statement.scale)[0] / mu + np.sqrt(gap * _UP / mu)
        apart = total(witness.depth + 1, (1.0, x), (-1.0, witness.z.centre()[: len(x)])).reach[0]
        bound = float(np.max(apart + reach / statement.scale[: len(x)]) * _UP)
    return bound if np.isfinite(bound) else np.inf


def _kinks_gap(objective: Objective, rows: Array, found: Conditions) -> float:
    """Σ (slope − u) t, with the slope of each side that t may be on."""
    t, u, gap = found.values[rows], found.u[rows], 0.0
    for way, slope in ((1.0, objective.upper[rows]), (-1.0, objective.lower[rows])):
        far = way * t.middle[0] + t.radius[0]
        spare = way * (slope - u.middle[0]) + u.radius[0] + _NORM_ROUNDINGS * EPS * np.abs(slope)
        gap += np.sum(spare * far, where=~(far <= 0))
    return gap
