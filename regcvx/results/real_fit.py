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
_FAR_BETTER = 0.5  # a complex x must leave less than this share of what a real one does


def warn_if_complex_fits_better(objective: Objective) -> None:
    """Warn if no real x fits some complex data, and a complex x would."""
    if not objective.grid.is_complex and (shares := objective.shared(_unexplained)):
        warn(
            f"the data are complex and x is real, but the best real x leaves {shares[0]:.0%} of "
            f"their squared norm unexplained, where a complex x leaves {shares[1]:.0%}. If x has a "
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
        past_noise = real > max(_OF_NOISE * len(y) + _MARGIN, _OF_DATA * whole)
        if not (past_noise or real > _NEARLY_ALL * whole):
            continue
        if (better := _left(_on_complex_x(block.matrix), y)) < _FAR_BETTER * real:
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
