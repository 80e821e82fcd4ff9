"""How well a result fits the observed data, as a number and in words."""

import numpy as np
from scipy.special import chdtr, chdtrc

from regcvx.inputs.arrays import Array
from regcvx.inputs.matrices import apply
from regcvx.objective import Objective

# A misfit is far from 1 if noise of the stated size gives one so far off this rarely, and if it is
# off by this factor too. Shrinkage alone raises a well-tuned model's misfit by up to about a half.
_RARE, _FACTOR = 1e-4, 2.0
_CHUNK = 1_000_000  # residuals that are held at once


def residuals(objective: Objective, x: Array) -> list[Array]:
    """Return each likelihood's whitened residuals W (b − A x), at the model's own precisions."""
    return [block.target - apply(block.matrix, x) for block in objective.likelihoods]


def squared_residuals(objective: Objective, x: Array) -> Array:
    """Return the squared norm of the `residuals`, for each row of x and each likelihood."""
    step = max(_CHUNK // objective.targets.data_rows, 1)
    with np.errstate(all="ignore"):  # an uncertified x may be huge
        sums = [
            np.transpose([np.sum(own**2, axis=1) for own in residuals(objective, x[k : k + step])])
            for k in range(0, len(x), step)
        ]
    return np.concatenate(sums)


def data_counts(objective: Objective) -> Array:
    """Return how many real data each likelihood has that say something about its noise."""
    return np.array([max(block.evidence, 1) for block in objective.likelihoods])


def described(squares: Array, counts: Array) -> str:
    """Return the mean misfit as text, with a sentence for each likelihood that is far from 1.

    `squares` has each likelihood's mean sum of squared residuals, and `counts` its data.
    """
    text = f"χ² of {squares.sum() / counts.sum():.3g} for each datum, where 1 is expected"
    if several := len(counts) > 1:
        text += f" ({', '.join(f'{share:.3g}' for share in squares / counts)} by likelihood)"
    for k, (total, count) in enumerate(zip(squares, counts, strict=True)):
        subject = f"That of likelihood {k}" if several else "That"
        if total > _FACTOR * count and chdtrc(count, total) < _RARE:
            text += (
                f"\n{subject} is far above what the stated noise allows. The noise is larger than "
                "stated,\nthe regularizer too strong, or the model wrong; see plot_residuals()"
            )
        elif total < count / _FACTOR and chdtr(count, total) < _RARE:
            text += (
                f"\n{subject} is far below what the stated noise allows. The noise is smaller than "
                "stated,\nso the bands are too wide; rc.tune can estimate it"
            )
    return text
