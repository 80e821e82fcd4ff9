"""The pivoting start's linear algebra: MᵀM on regions, kept up to date as they change.

A region is known by its first entry. A pivot changes one or two regions, so only their sums, and
the rows of the Cholesky factor from theirs on, are computed again.
"""

from typing import NamedTuple

import numpy as np

from regcvx.inputs.arrays import Array
from regcvx.inputs.jit import jit

compiled = jit()
# Sums may be regrouped to vectorize; their order is still the same in every call.
vectorized = jit(fastmath={"reassoc", "contract"})

_LEAST_PIVOT = 1e-11  # of its region's trace: below this, MᵀM has lost the digits to tell it from 0
_SOUND = 100  # times that: a pivot with two digits to spare
_EMPTY_PIVOT = 1e-200  # keeps an empty column's pivot positive


class Workspace(NamedTuple):
    """What `refactor` keeps. Of the square arrays, only the rows in use are ever touched."""

    sums: Array  # the sum of each region's rows of MᵀM, at its first entry
    reduced: Array  # MᵀM on the regions, indexed likewise
    factor: Array  # its Cholesky factor, by region number
    owner: Array  # each entry's region, as its first entry; −1 if it is pinned
    firsts: Array
    traces: Array


def workspace(n: int) -> Workspace:
    sums, reduced, factor = np.empty((n, n)), np.empty((n, n)), np.empty((n, n + 1))
    return Workspace(sums, reduced, factor, np.full(n, -1), np.zeros(n, np.int64), np.zeros(n))


@vectorized
def dot(row: Array, x: Array) -> float:
    total = 0.0
    for j in range(len(row)):
        total += row[j] * x[j]
    return total


@vectorized
def gradients(matrix: Array, x: Array, y: Array, gradient: Array, summands: Array) -> None:
    """Write Mᵀ(M x − y), more accurately than through MᵀM, and the sizes of what it sums."""
    n = matrix.shape[1]
    for j in range(n):
        gradient[j] = summands[j] = 0.0
    for i in range(matrix.shape[0]):
        misfit, size = -y[i], abs(y[i])
        for j in range(n):
            misfit += matrix[i, j] * x[j]
            size += abs(matrix[i, j] * x[j])
        for j in range(n):
            gradient[j] += matrix[i, j] * misfit
            summands[j] += abs(matrix[i, j]) * size


@vectorized
def refactor(gram: Array, labels: Array, count: int, work: Workspace) -> bool:
    """Update the Cholesky factor of MᵀM on the regions; return False if a pivot was too small."""
    sums, reduced, factor = work.sums, work.reduced, work.factor
    owner, firsts, traces = work.owner, work.firsts, work.traces
    n, unchanged = gram.shape[0], count
    changed, total = np.zeros(n + 1, np.bool_), np.zeros(count + 1)
    seen = 0
    for i in range(n):
        if labels[i] == seen:
            firsts[seen] = i
            seen += 1
        first = firsts[labels[i]] if labels[i] >= 0 else -1
        if first != owner[i]:
            changed[first] = changed[owner[i]] = True
            owner[i] = first
    seen = 0
    for i in range(n):
        if changed[i]:
            unchanged = min(unchanged, seen)
        seen += owner[i] == i
        if owner[i] >= 0 and changed[owner[i]]:
            source, row = gram[i], sums[owner[i]]
            if owner[i] == i:
                row[:], traces[i] = 0.0, 0.0
            for j in range(n):
                row[j] += source[j]
            traces[owner[i]] += gram[i, i]
    for a in range(count):
        if changed[firsts[a]]:
            total[:] = 0.0
            for j in range(n):
                total[labels[j]] += sums[firsts[a], j]
            for b in range(count):
                reduced[firsts[a], firsts[b]] = reduced[firsts[b], firsts[a]] = total[b]
    sound = True
    for a in range(count):
        row, least = factor[a], _LEAST_PIVOT * traces[firsts[a]] + _EMPTY_PIVOT
        for b in range(a + 1 if a >= unchanged else 0):
            value, other = reduced[firsts[a], firsts[b]], factor[b]
            for k in range(b):
                value -= row[k] * other[k]
            row[b] = value / other[b] if b < a else np.sqrt(max(value, least))
        sound = sound and row[a] ** 2 > _SOUND * least
    return sound


@vectorized
def quick_gradient(gram: Array, x: Array, linear: Array, work: Workspace, gradient: Array) -> None:
    """Write MᵀM x + linear, for an x that is flat on the regions."""
    sums, owner = work.sums, work.owner
    for j in range(len(linear)):
        gradient[j] = linear[j]
    for i in range(len(linear)):
        if x[i] != 0 and (owner[i] == i or owner[i] < 0):
            row, value = (sums[i] if owner[i] == i else gram[i]), x[i]
            for j in range(len(linear)):
                gradient[j] += value * row[j]


@vectorized
def newton(
    factor: Array, labels: Array, count: int, gradient: Array, w: Array, step: Array
) -> None:
    """Write Newton's step on the regions into `step`, with `w` as scratch space."""
    n = len(step) - 1
    for a in range(count):
        w[a] = 0.0
    for j in range(n):
        if labels[j] >= 0:
            w[labels[j]] -= gradient[j]
    for a in range(count):
        value = w[a]
        for k in range(a):
            value -= factor[a, k] * w[k]
        w[a] = value / factor[a, a]
    for a in range(count - 1, -1, -1):
        w[a] /= factor[a, a]
        for k in range(a):
            w[k] -= factor[a, k] * w[a]
    for j in range(n):
        step[j] = w[labels[j]] if labels[j] >= 0 else 0.0
