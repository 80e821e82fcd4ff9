"""What a solve through CVXPY will cost, estimated before any of it is allocated.

Clarabel aborts the whole process if an allocation fails, so that can't be left to chance. The
constants were measured on dense lassos and on wavelet denoising, and are good to a factor of three.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from regcvx.inputs.arrays import Matrix
from regcvx.inputs.matrices import as_sparse
from regcvx.inputs.resources import memory_limit
from regcvx.linalg.normal import factor_size
from regcvx.objective import Objective
from regcvx.solvers.starts.conic.program import suits_gram

SLOW_SECONDS = 90.0  # for one draw: from here on, "minutes" is fair warning
_BYTES_PER_NONZERO, _SECONDS_PER_NONZERO = 250, 3e-6  # in CVXPY's and Clarabel's copies
_BYTES_PER_FACTOR_ENTRY = 100  # a kink has two rows there, and the order is worse than ours
_SECONDS_PER_OPERATION = 3e-9  # of one factorization, over about 25 steps


class Cost(NamedTuple):
    memory: float
    seconds: float


def conic_cost(objective: Objective) -> Cost:
    """Return the cost of one solve. The factor is analysed only if a dense one would matter."""
    return objective.setup(Cost, lambda: _cost(objective))


def _cost(objective: Objective) -> Cost:
    data, rows, n = objective.design.lifted, objective.table.matrix, objective.table.size
    if suits_gram(objective) or not sp.issparse(data) and len(data) > 10 * n:
        data = data[:n]  # tall data are reduced to a square first
    nonzeros = _nonzeros(data) + 2 * _nonzeros(rows)

    def with_factor(entries: float, operations: float) -> Cost:
        return Cost(
            _BYTES_PER_NONZERO * nonzeros + _BYTES_PER_FACTOR_ENTRY * entries,
            _SECONDS_PER_NONZERO * nonzeros + _SECONDS_PER_OPERATION * operations,
        )

    if (least := with_factor(0, 0)).memory > memory_limit():
        return least
    most = with_factor(n**2 / 2, n**3 / 3)
    if most.memory < memory_limit() / 2 and most.seconds < SLOW_SECONDS * 2:
        return Cost(most.memory, least.seconds)
    if not sp.issparse(data) and _nonzeros(rows) < _nonzeros(data):
        return with_factor(*factor_size(data))
    return with_factor(*factor_size(sp.vstack([as_sparse(data), as_sparse(rows)], format="csr")))


def _nonzeros(matrix: Matrix) -> float:
    return float(matrix.nnz if sp.issparse(matrix) else np.count_nonzero(matrix))
