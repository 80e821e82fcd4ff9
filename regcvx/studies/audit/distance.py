"""How far answers are from the minimizers of their problems, which may not be unique."""

import numpy as np

from regcvx.inputs.arrays import Array
from regcvx.inputs.matrices import apply
from regcvx.objective import Objective
from regcvx.studies.compare.sums import penalties


def shared_part(objective: Objective, x: Array, truth: Array, many: Array) -> Array:
    """Return x; but where minimizers aren't unique, with only the error that the data can see.

    All minimizers have the same gradient of the least squares. Each entry's error in that, over its
    curvature, has the unit of x. In inpainting, it is the error in each pixel that was observed.
    """
    if not many.any():
        return x
    design, x = objective.design, x.copy()
    gradients = apply(design.adjoint, apply(design.matrix, (x - truth)[many]))
    x[many] = truth[many] + gradients / np.where(design.diagonal > 0, design.diagonal, np.inf)
    return x


def departures(objective: Objective, x: Array, truth: Array, many: Array, units: Array) -> Array:
    """Return each entry's error in these `units`, and in a last column what that leaves unseen.

    Where a draw has `many` minimizers, the right fit isn't enough: x must also have their penalty
    and keep the constraints. The last column has about the least error that could cause its excess.
    """
    unseen = np.zeros(len(x))
    if many.any():
        value, _, highest = penalties(objective, x[many], units)
        excess = objective.function.penalty(x[many]) - objective.function.penalty(truth[many])
        reach = np.where(highest > value, highest - value, np.inf)
        broken = objective.function.violation(x[many]) / units.max()
        unseen[many] = np.maximum(np.abs(np.nan_to_num(excess)) / reach, broken)
    return np.column_stack([(shared_part(objective, x, truth, many) - truth) / units, unseen])
