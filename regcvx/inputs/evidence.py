"""Which data say something about the noise level."""

import numpy as np
from scipy.sparse.linalg import LinearOperator

from regcvx.errors import InputWarning, warn
from regcvx.inputs.arrays import Array, Matrix

_ROUNDING = 1e-13  # of the largest value: what an FFT leaves where the exact one is 0
_SAME = 1e-9  # of a ratio of two products: its rounding, unless one of them nearly cancels
_REPEATED = 0.1  # of the data: so many twins bias the noise level, and don't come by chance
_FEWEST_TWINS = 8  # and among few data, this many


def _fingerprints(matrix: Matrix) -> Array:
    return np.asarray(matrix @ np.random.default_rng(0).standard_normal((matrix.shape[1], 2)))


def silent(matrix: Matrix, data: Array) -> Array:
    """The rows that x can't reach and whose data are 0, both to rounding, as padding is."""
    if not (zero := np.abs(data) <= _ROUNDING * np.abs(data).max()).any():
        return zero
    if isinstance(matrix, LinearOperator):
        reach = np.abs(_fingerprints(matrix)).max(axis=1)
    else:
        reach = abs(matrix).sum(axis=1)
    return zero & (reach <= _ROUNDING * reach.max())


def _pairs(*keys: Array) -> int:
    """How many rows have the same keys as exactly one other row."""
    order = np.argsort(keys[0])
    same = np.all([np.isclose(k[order][1:], k[order][:-1], rtol=_SAME, atol=0) for k in keys], 0)
    alone = np.concatenate([[True], ~same, [True]])
    return 2 * int(np.sum(same & alone[:-2] & alone[2:]))


def warn_of_repeats(matrix: Matrix, data: Array) -> None:
    """Warn if rows come in pairs that are multiples of each other, their data included."""
    first, second = _fingerprints(matrix).T
    kept = (np.abs(first) > _ROUNDING * np.abs(first).max()) & (data != 0)
    twins = _pairs(data[kept] / first[kept], second[kept] / first[kept])
    # Counts and other coarse data repeat by chance, but they then take few values.
    coarse = len(np.unique(np.abs(data[kept]))) < kept.sum() / 3
    if twins >= max(_REPEATED * len(data), _FEWEST_TWINS) and not coarse:
        warn(
            f"{twins:,} of {len(data):,} data come in pairs that repeat each other, noise and all, "
            "as in the Fourier transform of real data. The noise level is estimated as if they "
            "were independent, so it comes out too small. Keep one of each pair, as np.fft.rfft "
            "does",
            InputWarning,
        )
