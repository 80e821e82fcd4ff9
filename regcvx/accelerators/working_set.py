"""Sparse regression: solve on a working set of columns, and only check the rest.

It suits penalties and constraints whose kinks are all at xᵢ = 0, and disjoint 2-norm groups of
entries. On the working set, coordinate descent finds the support and Newton's method finishes it.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from regcvx.accelerators.base import Start, separable_slopes
from regcvx.inputs.arrays import Array, dense
from regcvx.inputs.jit import jit
from regcvx.objective import Objective
from regcvx.proof.proposal import Proposal

_FIRST = 30  # entries that the working set may gain in a round, or half of what it has
_LARGEST = 4000  # entries, past which its dense Gram matrix is no shortcut
_FEWEST = 500  # entries that it may always have, since they take milliseconds
_ROUNDS, _STEPS = 50, 40  # of growth, and of Newton's method on one working set
_EPOCHS = 8  # of coordinate descent before each Newton step, which cost about as much
_SOLVED = 1e-13  # of x: a Newton step that is all rounding
_QUADRATIC = 1e-8  # of x: after a step this small, the error is its square
_DAMPING = 1e-10  # of the diagonal, for a support with more entries than there are data
_VIOLATION = 1e-12  # of the largest gradient: more than its rounding


class _Blocks(NamedTuple):
    """Runs of entries. A single entry has these slopes; a longer run costs `upper` × its norm."""

    ends: Array
    lower: Array
    upper: Array


@jit(fastmath={"reassoc", "contract"})
def _descend(
    gram: Array, gradient: Array, x: Array, blocks: _Blocks, steps: Array, epochs: int
) -> None:
    """Do so many epochs of block coordinate descent, and keep `gradient` up to date."""
    new = np.empty(len(x))
    for _ in range(epochs):
        for b in range(len(steps)):
            first, stop, squares = blocks.ends[b], blocks.ends[b + 1], 0.0
            for j in range(first, stop):
                new[j] = x[j] - steps[b] * gradient[j]
                squares += new[j] ** 2
            for j in range(first, stop):
                if stop - first == 1:
                    new[j] -= min(
                        max(new[j], steps[b] * blocks.lower[b]), steps[b] * blocks.upper[b]
                    )
                else:
                    reach = steps[b] * blocks.upper[b]
                    new[j] = new[j] * (1 - reach / np.sqrt(squares)) if squares > reach**2 else 0.0
                if new[j] != x[j]:
                    change, row, x[j] = new[j] - x[j], gram[j], new[j]
                    for k in range(len(x)):
                        gradient[k] += change * row[k]


def _norms(values: Array, blocks: _Blocks) -> Array:
    return np.sqrt(np.add.reduceat(values**2, blocks.ends[:-1]))


def _weights(x: Array, blocks: _Blocks) -> Array:
    """Return what each block's norm costs, on the side of 0 where it is."""
    return np.where(
        (np.diff(blocks.ends) == 1) & (x[blocks.ends[:-1]] < 0), -blocks.lower, blocks.upper
    )


def _solve(gram: Array, linear: Array, x: Array, blocks: _Blocks) -> bool:
    """Minimize ½ xᵀ gram x − linearᵀx + f in place, and return whether that converged."""
    sizes = np.diff(blocks.ends)
    owner = np.repeat(np.arange(len(sizes)), sizes)
    same = owner[:, None] == owner if sizes.max() > 1 else None
    spread = gram.diagonal() if same is None else (np.abs(gram) * same).sum(axis=1)
    steps = 1 / np.maximum(np.maximum.reduceat(spread, blocks.ends[:-1]), np.finfo(float).tiny)
    for _ in range(_STEPS):
        gradient = gram @ x - linear
        _descend(gram, gradient, x, blocks, steps, _EPOCHS)
        norms = _norms(x, blocks)
        if not len(on := np.flatnonzero(norms[owner])):
            return True
        weights, radii, own = _weights(x, blocks)[owner[on]], norms[owner[on]], x[on]
        unit, hessian = own / radii, gram[on][:, on]
        if same is not None:
            hessian -= same[on][:, on] * np.outer(unit * weights / radii, unit)
            hessian[np.diag_indices(len(on))] += weights / radii
        factor, failed = la.lapack.dpotrf(hessian, lower=True)
        if failed or np.min(factor.diagonal() ** 2 / hessian.diagonal()) < _DAMPING:
            factor, failed = la.lapack.dpotrf(
                hessian + np.diag(_DAMPING * hessian.diagonal()), lower=True
            )
        if failed:
            return False
        step = np.zeros(len(x))
        step[on] = -la.lapack.dpotrs(factor, gradient[on] + weights * unit, lower=True)[0]
        size = np.abs(step).max() / np.abs(x).max()
        _advance(gram, gradient, x, step, blocks, owner, tested=size > _QUADRATIC)
        if size <= (_SOLVED if same is None else _QUADRATIC):
            return True
    return False


def _advance(
    gram: Array, gradient: Array, x: Array, step: Array, blocks: _Blocks, owner: Array, tested: bool
) -> None:
    """Take as much of the step as lowers the objective, zeroing each block that it turns over."""
    norms, rates = _norms(x, blocks), np.add.reduceat(x * step, blocks.ends[:-1])
    costs = np.where(norms > 0, _weights(x, blocks), 0.0)
    times = np.where(
        (rates < 0) & (blocks.lower < blocks.upper),
        norms**2 / -np.minimum(rates, -np.finfo(float).tiny),
        np.inf,
    )
    first = min(times.min(), 1.0)
    for length in [1.0, *[first**0.3, first**0.6, first] * int(first < 1), first / 4, first / 16]:
        moved = np.where(times[owner] <= length, 0.0, x + length * step)
        change = moved - x
        if (
            not tested
            or change @ (gradient + gram @ change / 2) + costs @ (_norms(moved, blocks) - norms) < 0
        ):
            x[:] = moved
            return


class WorkingSetStart(Start):
    small_up_to = 600

    @classmethod
    def suits(cls, objective: Objective) -> bool:
        table, groups = objective.table, objective.table.groups
        if table.balls or table.size > table.n or not (table.rows and table.edges.unary.all()):
            return False
        matrix = objective.design.matrix
        if groups and sp.issparse(matrix) and matrix.shape[0] >= table.n:
            return False  # most groups may move, and their dense steps then dwarf a sparse factor
        counts = np.bincount(np.minimum(table.edges.head, table.edges.tail), minlength=table.n)
        grouped = table.edges.head[groups.rows]
        plain = np.all(groups.p == 2) and np.all(groups.unit == 1) and np.all(grouped < table.n)
        return bool(plain and not table.offset.any() and np.all(counts[grouped] == 1))

    def prepare(self, objective: Objective) -> None:
        """Reorder the entries so that each block is a run."""
        table = objective.table
        self.scalar = np.arange(table.groups.rows.start)
        self.grouped = table.edges.head[table.groups.rows]
        self.singles = np.setdiff1d(np.arange(table.n), self.grouped)
        self.order = np.append(self.singles, self.grouped)
        self.sizes = np.append(np.ones(len(self.singles), dtype=int), table.groups.sizes)
        self.owner = np.repeat(np.arange(len(self.sizes)), self.sizes)
        # Past this, each Newton step costs more than a step of the general start on few data.
        own = objective.design.matrix
        lengths = np.diff(own.indptr) if sp.issparse(own) else np.count_nonzero(own, axis=1)
        self.largest = np.clip(np.cbrt(2.0 * np.sum(lengths > 1) ** 2 * table.n), _FEWEST, _LARGEST)
        self._kept: tuple[Objective, _Blocks, Array] | None = None

    def _prepared(self, objective: Objective) -> tuple[_Blocks, Array]:
        """Return the blocks, and the columns of M as rows."""
        if self._kept is None or self._kept[0] is not objective:
            edges, rows = objective.table.edges, self.scalar
            rising = edges.head[rows] < edges.tail[rows]
            entry = np.minimum(edges.head, edges.tail)[rows]
            lower = objective.slopes.lower[rows]
            upper = objective.slopes.upper[rows]
            weights = objective.slopes.group_weights
            sides = (np.where(rising, lower, -upper), np.where(rising, upper, -lower))
            lower, upper = (np.bincount(entry, side, objective.n)[self.singles] for side in sides)
            blocks = _Blocks(
                np.append(0, np.cumsum(self.sizes)),
                np.append(lower, -weights),
                np.append(upper, weights),
            )
            columns = objective.design.matrix.T
            self._kept = (
                objective,
                blocks,
                sp.csr_array(columns) if sp.issparse(columns) else np.ascontiguousarray(columns),
            )
        return self._kept[1:]

    @cached_property
    def _map(self) -> Array | None:
        """Return the MAP estimate; or None if even that fails, and then no draw is tried."""
        x, gradient = self._minimize(self.base, self.base.targets.y, np.zeros(self.base.n))
        return None if gradient is None else x

    def _minimize(self, objective: Objective, y: Array, near: Array) -> tuple[Array, Array | None]:
        """Return x, with its gradient if it converged and else None."""
        (blocks, columns), order = self._prepared(objective), self.order
        x, single = near.copy(), self.sizes == 1
        lengths = (
            np.sqrt(np.add.reduceat(objective.design.diagonal[order], blocks.ends[:-1]))
            + np.finfo(float).tiny
        )
        chosen, solved = _norms(x[order], blocks) > 0, False
        for _ in range(_ROUNDS):
            support = np.flatnonzero(x)
            gradient = columns @ (x[support] @ columns[support] - y)
            first = -gradient[order[blocks.ends[:-1]]]
            excess = np.where(
                single,
                np.maximum(first - blocks.upper, blocks.lower - first),
                _norms(gradient[order], blocks) - blocks.upper,
            )
            used = _norms(x[order], blocks) > 0
            wanted = np.flatnonzero(~used & (excess > _VIOLATION * np.abs(gradient).max()))
            if solved and not len(wanted):
                return x, gradient
            # Until the first solve, the gradient is not yet that of these data's minimizer.
            pool = wanted if solved else np.flatnonzero(~used & (excess > -np.inf))
            pool = pool[np.argsort(-(excess / lengths)[pool])]
            most_new = max(_FIRST, len(support) // 2)
            chosen = used | (chosen & (len(wanted) < most_new // 4))
            chosen[pool[np.cumsum(self.sizes[pool]) - self.sizes[pool] < most_new]] = True
            entries = order[chosen[self.owner]]
            if not 0 < len(entries) <= self.largest:
                break
            part, own = columns[entries], x[entries]
            some = _Blocks(
                np.append(0, np.cumsum(self.sizes[chosen])),
                blocks.lower[chosen],
                blocks.upper[chosen],
            )
            solved = _solve(dense(part @ part.T), part @ y, own, some)
            x[entries] = own
            if not solved:
                break
        return x, None

    def one(self, objective: Objective, data: Array, near: Array | None) -> Proposal | None:
        if (near := self._map if near is None else near) is None:
            return None
        x, gradient = self._minimize(objective, objective.targets.whiten(data), near)
        if gradient is None:
            return None
        signs, u = separable_slopes(objective, self.scalar, x, -gradient)
        signs = objective.table.groups.join(np.append(signs, x[self.grouped] != 0).astype(np.int8))
        return Proposal.of(x + 0.0, np.append(u, -gradient[self.grouped]), signs)
