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

_WORTH_ANALYSIS = 180.0  # seconds that a dense factor would take, from which the true one is found
_BYTES_PER_NONZERO, _SECONDS_PER_NONZERO = 250, 3e-6  # in CVXPY's and Clarabel's copies
_BYTES_PER_FACTOR_ENTRY = 100  # a kink has two rows there, and the order is worse than ours
_SECONDS_PER_OPERATION = 3e-9  # of one factorization, over about 25 steps


class Cost(NamedTuple):
    memory: float
    seconds: float


def conic_cost(objective: Objective) -> Cost:
    """Return the cost of one solve. The factor is analysed only if a dense one would matter."""
    return objective.setup(Cost, lambda: _cost(objective))


def least_conic_cost(objective: Objective) -> Cost:
    """Return the cost of one solve without its factor, for which no matrix need be formed."""
    table = objective.table
    rows = _nonzeros(table.explicit) + sum(each.transform.nonzeros for each in table.unformed)
    nonzeros = _nonzeros(_data_rows(objective)) + 2 * rows
    return Cost(_BYTES_PER_NONZERO * nonzeros, _SECONDS_PER_NONZERO * nonzeros)


def _data_rows(objective: Objective) -> Matrix:
    """Return as many rows of M as the program has. Tall data are reduced to a square first."""
    data, n = objective.design.lifted, objective.table.size
    tall = suits_gram(objective) or not sp.issparse(data) and len(data) > 10 * n
    return data[:n] if tall else data


def _cost(objective: Objective) -> Cost:
    if (least := least_conic_cost(objective)).memory > memory_limit():
        return least
    data, rows, n = _data_rows(objective), objective.table.matrix, objective.table.size

    def with_factor(entries: float, operations: float) -> Cost:
        return Cost(
            least.memory + _BYTES_PER_FACTOR_ENTRY * entries,
            least.seconds + _SECONDS_PER_OPERATION * operations,
        )

    most = with_factor(n**2 / 2, n**3 / 3)
    if most.memory < memory_limit() / 2 and most.seconds < _WORTH_ANALYSIS:
        return Cost(most.memory, least.seconds)
    if not sp.issparse(data) and _nonzeros(rows) < _nonzeros(data):
        return with_factor(*factor_size(data))
    return with_factor(*factor_size(sp.vstack([as_sparse(data), as_sparse(rows)], format="csr")))


def _nonzeros(matrix: Matrix) -> float:
    return float(matrix.nnz if sp.issparse(matrix) else np.count_nonzero(matrix))
