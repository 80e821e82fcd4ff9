"""Multipliers as far inside their intervals as the face allows.

A linear program ends on a vertex, where many are on a bound for no reason. The proof would have to
treat each as a tie. One more program finds a change that balances itself and frees all that it can.
"""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from regcvx.inputs.arrays import Array
from regcvx.solvers.crossover.balance import Balance

_ON_BOUND = 1e-9  # of the largest multiplier: a linear program's accuracy


def centred(balance: Balance, u: Array) -> Array:
    table = balance.objective.table
    on = np.flatnonzero(balance.active & table.scalar)
    rooms = np.array([u[on] - balance.lower[on], balance.upper[on] - u[on]])
    held = rooms <= _ON_BOUND * np.abs(u).max(initial=0.0)
    side, row = np.nonzero(held)
    if not len(row):
        return u
    rows, count = sp.csr_array(balance.jacobian)[on], len(row)
    picks = sp.csr_array((2.0 * side - 1, (np.arange(count), row)), (count, len(on)))
    best = linprog(
        np.append(np.zeros(len(on)), -np.ones(count)),
        A_ub=sp.hstack([picks, sp.eye_array(count)]),
        b_ub=np.zeros(count),
        A_eq=sp.hstack([rows.T, sp.csr_array((table.size, count))]),
        b_eq=np.zeros(table.size),
        bounds=np.repeat([[-np.inf, np.inf], [0, 1]], [len(on), count], axis=0),
    )
    if best.status != 0 or best.fun > -0.5:
        return u
    change = best.x[: len(on)]
    rates = np.where(held, 0.0, [-change, change])
    longest = np.min(
        rooms[rates > 0] / rates[rates > 0], initial=np.abs(u).max() / np.abs(change).max()
    )
    u = u.copy()
    u[on] += longest / 2 * change
    return u
