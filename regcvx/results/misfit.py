"""How well a result fits the observed data, as a number and in words."""

import numpy as np
from scipy.special import chdtr, chdtrc

from regcvx.inputs.arrays import Array
from regcvx.inputs.matrices import apply
from regcvx.objective import Objective

# A misfit is far from 1 if noise of the stated size gives one so far off this rarely, and if it is
# off by this factor too. Shrinkage alone raises a well-tuned model's misfit by up to about a half.
_RARE, _FACTOR = 1e-4, 2.0
_AT_FLOOR = 10.0  # times the floor of counts: a variance so small belongs to a fitted mean of 0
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
    """Return how many real data each likelihood has apart from padding."""
    return np.array([max(np.sum(~block.silent), 1) for block in objective.likelihoods])


def small_count_settings(objective: Objective) -> dict[str, list[float]]:
    """Return what a result keeps of any Poisson means under 1, at which χ²'s law doesn't hold.

    A squared residual then has the variance 2 + 1 / mean, and not 2. The setting has each
    likelihood's mean of that over 2, or 0 if it has no such means. Means at the floor are left out,
    since the noise that they stand for is 0.
    """
    factors = []
    for block in objective.likelihoods:
        factors.append(0.0)
        if (own := block.rows.counted) and (means := block.noise.given / own.dispersion).min() < 1:
            factors[-1] = float(np.mean(1 + (means > _AT_FLOOR * own.floor) / (2 * means)))
    return {"small_counts": factors} if any(factors) else {}


def described(squares: Array, counts: Array, small_counts: list[float] | None) -> str:
    """Return the mean misfit as text, with a sentence for each likelihood that is far from 1.

    `squares` has each likelihood's mean sum of squared residuals, and `counts` its data.
    `small_counts` is that setting, if there is one.
    """
    text = f"χ² of {squares.sum() / counts.sum():.3g} for each datum, where 1 is expected"
    if several := len(counts) > 1:
        text += f" ({', '.join(f'{share:.3g}' for share in squares / counts)} by likelihood)"
    if small_counts:
        text += "\nCounts with means under 1 make it erratic, and usually lower"
    spreads = small_counts or [0.0] * len(counts)
    for k, (total, count, spread) in enumerate(zip(squares, counts, spreads, strict=True)):
        subject, wider = f"That of likelihood {k}" if several else "That", spread or 1.0
        if total > _FACTOR * count and chdtrc(count / wider, total / wider) < _RARE:
            text += (
                f"\n{subject} is far above what the stated noise allows. The noise is larger than "
                "stated,\nthe regularizer too strong, or the model wrong; see plot_residuals()"
            )
        elif total < count / _FACTOR and chdtr(count, total) < _RARE and not spread:
            text += (
                f"\n{subject} is far below what the stated noise allows. The noise is smaller than "
                "stated,\nso the bands are too wide; rc.tune can estimate it"
            )
    return text
