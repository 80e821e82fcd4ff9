"""The warning that complex data ask for a complex x, where the model's x is real."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from regcvx.errors import InputWarning, warn
from regcvx.inputs.arrays import Array, Matrix
from regcvx.objective import Objective

_STEPS = 30  # of LSQR, which by then has fitted all but the faintest directions
# What a real x leaves of the data's squared norm is too much if it is over this many times the
# stated noise, plus a margin for few data. It must also be over a share of the data themselves,
# since the stated noise may be a placeholder.
_OF_NOISE, _MARGIN, _OF_DATA = 2.0, 10.0, 0.05
_NEARLY_ALL = 0.99  # of the data's squared norm: to leave more is too much, whatever the noise
# A smaller share is too much if a complex x has so many data to spare that noise would show in its
# residual too, and it leaves under this part of what noise would. Noise does so once in 100,000.
_SPARE, _OF_ITS_DUE = 50, 0.25
_FAR_BETTER = 0.5  # a complex x must leave less than this share of what a real one does


def warn_if_complex_fits_better(objective: Objective) -> None:
    """Warn if no real x fits some complex data, and a complex x would."""
    if not objective.grid.is_complex and (shares := objective.shared(_unexplained)):
        warn(
            f"the data are complex and x is real, but the best real x leaves {shares[0]:.2%} of "
            f"their squared norm unexplained, where a complex x leaves {shares[1]:.2%}. If x has a "
            "phase, as an MRI image has, give the model dtype=complex",
            InputWarning,
        )


def _unexplained(objective: Objective) -> tuple[float, float] | None:
    """Return the shares of the data that a real and a complex x leave, if that is alarming."""
    for block in objective.likelihoods:
        y, layout = block.target, block.rows.layout
        if not (layout and layout.complex and 0 < (whole := float(y @ y)) < np.inf):
            continue
        real = _left(block.matrix, y)
        if real <= min(_OF_NOISE * len(y) + _MARGIN, _NEARLY_ALL * whole):
            continue
        spare, n = len(y) - 2 * block.matrix.shape[1], block.matrix.shape[1]
        slight = _OF_ITS_DUE * spare / (spare + n) if spare >= _SPARE else 0.0
        allowed = real * (_FAR_BETTER if real > _OF_DATA * whole else slight)
        if allowed and (better := _left(_on_complex_x(block.matrix), y)) < allowed:
            return real / whole, better / whole
    return None


def _left(matrix: Matrix, y: Array) -> float:
    """Return the squared residual of a least-squares fit."""
    with np.errstate(all="ignore"):
        return float(lsqr(matrix, y, atol=0, btol=0, conlim=0, iter_lim=_STEPS)[3] ** 2)


def _on_complex_x(matrix: Matrix) -> LinearOperator:
    """Return the same rows for x = u + i v, which is given as u followed by v."""

    def times_i(y: Array) -> Array:
        real, imaginary = np.split(y, 2)
        return np.concatenate([-imaginary, real])

    rows, n = matrix.shape
    return LinearOperator(
        (rows, 2 * n),
        lambda x: matrix @ x[:n] + times_i(matrix @ x[n:]),
        lambda y: np.concatenate([matrix.T @ y, -(matrix.T @ times_i(y))]),
        dtype=float,
    )
