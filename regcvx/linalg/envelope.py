"""Gram matrices that are stored within their envelope, and bounds on their eigenvalues. Compiled.

Row a of the lower triangle is kept from its first nonzero, in the column `first[a]`, up to its
diagonal. A factorization fills in nothing outside that. It needs no analysis, which suits the many
small matrices of a batch, each of which has a pattern of its own.
"""

import numpy as np

from regcvx.inputs.arrays import EPS, Array
from regcvx.inputs.jit import jit
from regcvx.linalg.cholesky import SPARE_ROUNDINGS

MOST_WORK = 1.5e7  # multiplications, past which an ordered or blocked factorization is faster
_BLOCKED = 5  # multiplications that LAPACK does in the time of one here
_BLOCKED_FROM = 40  # rows, below which a call to LAPACK costs more than it saves
_BLOCKED_UP_TO = 2000  # rows, at which LAPACK's two square arrays take 64 MB
# The first shift, on a unit diagonal, and what divides one that has failed.
_SHIFTS = (1 / 8, 16.0)
_COSTLY = 3e4  # multiplications, from which a tight bound costs more than it gives
_COSTLY_SHIFTS = (1 / 512, 64.0)

Rows = tuple[Array, Array, Array]  # a matrix in CSR form: its rows' ends, its columns, its values


@jit(inner=True)
def transposed(rows: Rows, width: int) -> Rows:
    """Return the transpose of a matrix with so many columns. Each of its rows is sorted."""
    ends, columns, values = rows
    own_ends = np.zeros(width + 2, np.int64)
    for p in range(ends[-1]):
        own_ends[columns[p] + 2] += 1
    for j in range(width):
        own_ends[j + 2] += own_ends[j + 1]
    own_columns, own_values = np.empty(ends[-1], np.int64), np.empty(ends[-1], values.dtype)
    for r in range(len(ends) - 1):
        for p in range(ends[r], ends[r + 1]):
            place = own_ends[columns[p] + 1]
            own_columns[place], own_values[place] = r, values[p]
            own_ends[columns[p] + 1] += 1
    return own_ends[: width + 1], own_columns, own_values


@jit()
def widen(first: Array, rows: Rows, longest: int) -> None:
    """Widen the envelope to hold the Gram matrix of the rows with at most `longest` entries."""
    ends, columns, _ = rows
    for r in range(len(ends) - 1):
        least, stop = len(first), ends[r + 1] if ends[r + 1] - ends[r] <= longest else ends[r]
        for p in range(ends[r], stop):
            least = min(least, columns[p])
        for p in range(ends[r], stop):
            first[columns[p]] = min(first[columns[p]], least)


@jit()
def laid_out(first: Array) -> tuple[Array, int, float]:
    """Return where each row's column 0 would be, the number of entries, and the work to factor."""
    origins, size, work = np.empty(len(first), np.int64), 0, 0.0
    for a in range(len(first)):
        origins[a] = size - first[a]
        size, work = size + a + 1 - first[a], work + (a - first[a]) ** 2 / 2
    return origins, size, work


@jit(inner=True)
def filled_if_faster(first: Array) -> float:
    """Widen the envelope to the whole triangle if LAPACK is faster on that; return the work."""
    own, blocked = laid_out(first)[2], len(first) ** 3 / 6 / _BLOCKED
    if not _BLOCKED_FROM <= len(first) <= _BLOCKED_UP_TO or own <= blocked:
        return own
    for a in range(len(first)):
        first[a] = 0
    return blocked


@jit(inner=True)
def goes_to_lapack(first: Array, count: int) -> bool:
    """Return whether `bound_below` uses LAPACK: for the least eigenvalue of a whole triangle."""
    whole = _BLOCKED_FROM <= len(first) <= _BLOCKED_UP_TO and count == len(first)
    for column in first:
        whole = whole and column == 0
    return whole


@jit()
def add_gram(matrix: Array, origins: Array, rows: Rows, longest: int) -> None:
    """Add the Gram matrix of the rows with at most `longest` entries, in distinct columns."""
    ends, columns, values = rows
    for r in range(len(ends) - 1):
        for p in range(ends[r], ends[r + 1] if ends[r + 1] - ends[r] <= longest else 0):
            for q in range(ends[r], p + 1):
                a, b = max(columns[p], columns[q]), min(columns[p], columns[q])
                matrix[np.uint64(origins[a] + b)] += values[p] * values[q]


# The bound on the error holds for any order of summation.
@jit(inner=True, fastmath={"reassoc", "contract"})
def _factorize(
    matrix: Array, first: Array, origins: Array, shift: float, negatives: int, lower: Array
) -> bool:
    """Write the L of matrix − shift I = L S Lᵀ; or return False if S has more negative signs."""
    signs, signed, inverses = np.empty(len(first)), np.empty(len(first)), np.empty(len(first))
    for a in range(len(first)):
        pivot = matrix[origins[a] + a] - shift
        for b in range(first[a], a):
            start, value = max(first[a], first[b]), matrix[origins[a] + b]
            own, other = np.uint64(start), np.uint64(origins[b] + start)
            for k in range(np.uint64(b - start)):
                value -= signed[own + k] * lower[other + k]
            signed[b] = value * inverses[b]
            lower[origins[a] + b] = signed[b] * signs[b]
            pivot -= signed[b] ** 2 * signs[b]
        signs[a], lower[origins[a] + a] = (1.0 if pivot > 0 else -1.0), np.sqrt(abs(pivot))
        inverses[a] = 1 / lower[origins[a] + a]
        negatives -= not pivot > 0
        if negatives < 0:
            return False
    return True


@jit(inner=True)
def _blocked_cholesky(matrix: Array, origins: Array, shift: float, lower: Array) -> bool:
    """Do `_factorize` for a whole triangle and no negative signs, by LAPACK."""
    square = np.zeros((len(origins), len(origins)))
    for a in range(len(origins)):
        for b in range(a + 1):
            square[a, b] = matrix[origins[a] + b]
        square[a, a] -= shift
    try:
        factor = np.linalg.cholesky(square)
    except Exception:  # a kernel can't name LinAlgError
        return False
    for a in range(len(origins)):
        for b in range(a + 1):
            lower[origins[a] + b] = factor[a, b]
    return True


@jit(inner=True, fastmath={"reassoc", "contract"})
def _backward_error(lower: Array, first: Array, origins: Array) -> float:
    """Return the largest row sum of the bound that `cholesky` gives on the factors' error."""
    sums, worst, terms = np.zeros(len(first)), 0.0, 0
    for a in range(len(first)):
        terms = max(terms, a + 1 - first[a])
        for b in range(np.uint64(first[a]), np.uint64(a + 1)):
            sums[b] += abs(lower[np.uint64(origins[a]) + b])
    for a in range(len(first)):
        total = 0.0
        for b in range(np.uint64(first[a]), np.uint64(a + 1)):
            total += abs(lower[np.uint64(origins[a]) + b]) * sums[b]
        worst = max(worst, total) if total < np.inf else np.inf
    return (terms + SPARE_ROUNDINGS) * EPS * worst


@jit()
def bound_below(
    matrix: Array, first: Array, origins: Array, work: float, count: int, error: float
) -> float:
    """Return at most the count-th largest eigenvalue of any matrix within `error` of this one.

    The result is 0 if no positive bound is found. If L S Lᵀ = matrix − s I + E, and S has so many
    positive signs, then so many eigenvalues are above s − ‖E‖.
    """
    lower, (shift, retreat) = np.empty(len(matrix)), _SHIFTS if work < _COSTLY else _COSTLY_SHIFTS
    size, blocked = len(first), goes_to_lapack(first, count)
    while shift > 2 * error and count <= size:
        if (
            _blocked_cholesky(matrix, origins, shift, lower)
            if blocked
            else _factorize(matrix, first, origins, shift, size - count, lower)
        ):
            bound = shift - error - _backward_error(lower, first, origins)
            if bound > shift / 4:
                return bound
        shift /= retreat
    return 0.0
