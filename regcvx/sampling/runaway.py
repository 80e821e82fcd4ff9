"""The two ways in which a Gibbs chain runs away: to the flattest fit, and to no fit at all."""

import numpy as np

from regcvx.errors import CollapseWarning, InterpolationWarning, warn
from regcvx.inputs.arrays import Array
from regcvx.objective import Objective
from regcvx.proof.claim import Claim
from regcvx.sampling.conditionals import Gamma
from regcvx.sampling.hierarchy import Hierarchy, at, penalty_rows
from regcvx.solvers.auxiliary.faces import dimension_of
from regcvx.solvers.sensitivity import dimension_is_freedom, freedom

_STUCK = 0.9  # of a chain's late draws on the flattest face
# Of the data, in degrees of freedom, which have no unit. A chain that has run away uses over 0.9,
# and the paper's deblurring 0.2.
_INTERPOLATES = 0.85
_FEWEST_DATA = 8  # with fewer, an honest fit may use that share
_LOOKS = 3  # late draws whose freedom is computed, where it isn't the dimension


def warn_of_collapse(objective: Objective, hierarchy: Hierarchy, late: list[Claim]) -> None:
    """`late` has the second half of each chain."""
    extended = objective.extended
    if not (hierarchy.scales_prior and extended.table.rows):
        return
    rows = penalty_rows(objective)
    floor = dimension_of(extended, rows if rows.any() else ~rows, np.zeros(extended.table.size))
    shares = [np.mean((own.dimension >= 0) & (own.dimension <= floor)) for own in late]
    if stuck := sum(share > _STUCK for share in shares):
        name = hierarchy.sampled[-1]
        warn(
            f"{stuck} of {len(late)} chains collapsed onto the constant or zero face "
            f"(dimension ≤ {floor}), where {name} grows and holds them. Pass a start= that "
            f"fits the data, give {name} a hyperprior with a smaller mean (a larger rate), or "
            "fix noise_precision",
            CollapseWarning,
        )


def warn_of_interpolation(
    objective: Objective, hierarchy: Hierarchy, late: list[Claim], values: Array
) -> int:
    """The number of chains that interpolate the data of a likelihood whose λ is sampled."""
    counts = np.array([max(block.evidence, 1) for block in objective.likelihoods])
    watched = np.array([isinstance(each, Gamma) for each in hierarchy.noise_precision])
    watched, shares = watched & (counts >= _FEWEST_DATA), []
    for chain, own in enumerate(late):
        unknown = (own.dimension < 0) & objective.function.curved
        # No fit has more freedom than its face has dimensions.
        most = np.median(np.where(unknown, objective.n, own.dimension)) / counts
        if len(counts) > 1 or not dimension_is_freedom(objective) or np.any(own.unique == 0):
            no_matrix = objective.design.matrix_free or own.from_products.any()
            if no_matrix or not np.any(watched & (most >= _INTERPOLATES)):
                continue
            looks = np.unique(np.linspace(0, len(own.x) - 1, _LOOKS).astype(int))
            each = [
                freedom(
                    at(objective, values[:, chain, k]),
                    own.x[k],
                    objective.extended.table.patterns.signs_of(own.pattern[k])
                    if own.dimension[k] >= 0
                    else None,
                )
                for k in looks
            ]
            most = np.median(each, axis=0) / counts
        shares.append(np.max(most * watched))
    if found := sum(int(share >= _INTERPOLATES) for share in shares):
        warn(
            f"{found} of {len(late)} chains interpolate their data: their fits have up to "
            f"{min(max(shares), 1):.0%} as many degrees of freedom as there are data, so the "
            "noise is taken for signal, whatever R-hat says. Choose the strength and the noise "
            "level with rc.tune(posterior, estimate_noise=True), or fix noise_precision",
            InterpolationWarning,
        )
    return found
