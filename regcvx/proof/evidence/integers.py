"""Ranks by sparse elimination, in small integers or modulo a prime. Compiled."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from regcvx.inputs.arrays import Array, Matrix
from regcvx.inputs.jit import jit
from regcvx.proof.enclosure import total

_SMALL = 2**20  # so that a row's sum over any region is constant far from overflow
_LARGEST = 2**31 - 1  # an entry that can be squared
_PRIME = 2**31 - 19  # not 2³¹ − 1, modulo which the powers of two soon repeat
_WORK = 3e8  # entries merged: about a second


def as_integers(rows: Matrix) -> tuple[Matrix, Array]:
    """Return the rows as small integers, and a mask of the rows for which that is exact.

    Each is divided by its smallest entry, or else by a power of two.
    """
    filled = np.diff(rows.indptr) > 0
    owner = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
    values, whole = np.ones(rows.nnz, dtype=np.int64), ~filled
    if not rows.nnz:
        return sp.csr_array(rows.shape, dtype=np.int64), whole
    sizes, units = np.abs(rows.data), np.ones((2, rows.shape[0]))
    units[0, filled] = np.minimum.reduceat(sizes, rows.indptr[:-1][filled])
    units[1, filled] = np.ldexp(
        1 / _SMALL, np.frexp(np.maximum.reduceat(sizes, rows.indptr[:-1][filled]))[1]
    )
    for unit in units[:, owner]:
        counts = np.clip(np.nan_to_num(np.round(rows.data / unit)), -_SMALL, _SMALL)
        wrong = total(2, (counts, unit), (-1.0, rows.data)).magnitude[0] != 0
        found = ~whole & (np.bincount(owner, wrong, len(whole)) == 0)
        values[found[owner]], whole = counts[found[owner]], whole | found
    return sp.csr_array((values, rows.indices, rows.indptr), rows.shape), whole


def residues(rows: Matrix) -> Matrix:
    """Return a matrix of doubles modulo a prime, where 2 has an inverse and so each has a value."""
    rows = sp.csr_array(rows)
    mantissas, exponents = np.frexp(rows.data)
    exponents, places = np.unique(exponents - 53, return_inverse=True)
    powers = np.array([pow(2, each, _PRIME) for each in exponents.tolist()], dtype=np.int64)
    values = np.ldexp(mantissas, 53).astype(np.int64) % _PRIME * powers[places] % _PRIME
    return sp.csr_array((values, rows.indices, rows.indptr), rows.shape)


def exceeds(sums: Matrix, rank: int) -> bool:
    """Return whether sums of `residues` show a rank above this one.

    A minor that isn't 0 modulo the prime isn't 0. So it tells, far sooner than rationals would,
    that a search for a dependence must fail. No claim rests on it.
    """
    rows = sp.csr_array((sums.data % _PRIME, sums.indices, sums.indptr), sums.shape, copy=True)
    rows.eliminate_zeros()
    (ends, index, data), width = _filled(rows), rows.shape[1]
    order = np.argsort(np.diff(ends), kind="stable")
    lengths = eliminate(order, ends, index, data, width, True, rank)[2]
    return bool(np.count_nonzero(lengths[:width]) > rank)


def _filled(rows: Matrix) -> tuple[Array, Array, Array]:
    """Return the pointers, the sorted columns and the values of the rows that aren't empty."""
    rows = rows[np.diff(rows.indptr) > 0].sorted_indices()
    return rows.indptr.astype(np.int64), rows.indices.astype(np.int64), rows.data


def integer_ranks(rows: Matrix) -> Iterator[int]:
    """Yield upper bounds on the rank, of which the last is exact unless the work grows large.

    Rows whose numbers outgrow a machine word are set aside. How many do depends on the order of the
    rows, so a few are tried, and the fewest are then eliminated in rationals.
    """
    ends, index, data = _filled(rows)
    by_first, by_last = (np.argsort(index[at], kind="stable") for at in (ends[:-1], ends[1:] - 1))
    width, tried = rows.shape[1], []
    for order in (by_first, by_last, by_first[::-1].copy()):
        pool, firsts, lengths = eliminate(order, ends, index, data, width, False, width)
        yield int(np.count_nonzero(lengths))
        if not lengths[width:].any():
            return
        tried.append((pool, firsts, lengths))
    from regcvx.proof import rational

    pool, firsts, lengths = min(tried, key=lambda each: np.count_nonzero(each[2][width:]))
    found = [pool[first : first + length] for first, length in zip(firsts, lengths, strict=True)]
    pivots, aside = ([row for row in own if len(row)] for own in (found[:width], found[width:]))
    if (more := rational.rank_beyond(pivots, aside)) is not None:
        yield len(pivots) + more


@jit(inner=True)
def _reduce(row: Array, length: int) -> bool:
    """Divide a row's values by their gcd, and return whether they can be multiplied safely."""
    peak = common = 0
    for k in range(length):
        peak = max(peak, abs(row[k, 1]))
        common = 1 if common == 1 else np.gcd(common, row[k, 1])
    for k in range(length if common > 1 else 0):
        row[k, 1] //= common
    return peak // common <= _LARGEST


@jit(inner=True)
def _cancel(row: Array, pivot: Array, found: Array, modular: bool) -> int:
    """Write the combination of two rows that has no leading entry, and return its length."""
    common = np.gcd(row[0, 1], pivot[0, 1])
    own, other, i, j, length = pivot[0, 1] // common, row[0, 1] // common, 1, 1, 0
    while i < len(row) or j < len(pivot):
        left = row[i, 0] if i < len(row) else len(found)
        right = pivot[j, 0] if j < len(pivot) else len(found)
        value = 0
        if left <= right:
            value, i = own * row[i, 1], i + 1
        if right <= left:
            value, j = value - other * pivot[j, 1], j + 1
        value = value % _PRIME if modular else value
        if value != 0:
            found[length, 0], found[length, 1], length = min(left, right), value, length + 1
    return length


@jit()
def eliminate(
    order: Array, ends: Array, index: Array, data: Array, width: int, modular: bool, most: int
) -> Any:
    """Return rows with the same span: a pool of (column, value), and each row's start and length.

    The first `width` are the pivots, by their leading columns, and the others were set aside. Most
    may be empty. Of two rows with the same lead, the shorter is the pivot.

    With `modular`, the values are residues. It stops once there are more than `most` pivots.
    """
    pool, used = np.zeros((2 * len(data) + width, 2), np.int64), 0
    firsts, lengths = np.zeros(width + len(order), np.int64), np.zeros(width + len(order), np.int64)
    row, spare = np.zeros((width, 2), np.int64), np.zeros((width, 2), np.int64)
    rank = work = 0
    for r in order:
        if rank > most:
            break
        length = ends[r + 1] - ends[r]
        for k in range(length):
            row[k, 0], row[k, 1] = index[ends[r] + k], data[ends[r] + k]
        while length:
            lead, rest = row[0, 0] if work <= _WORK and _reduce(row, length) else width + r, 0
            if lengths[lead]:
                rest = _cancel(
                    row[:length], pool[firsts[lead] : firsts[lead] + lengths[lead]], spare, modular
                )
            else:
                rank, firsts[lead], used = rank + (lead < width), used, used + length
                if used > len(pool):
                    pool = np.concatenate((pool, np.zeros_like(pool)))
            if length < lengths[lead] or not lengths[lead]:
                lengths[lead] = length
                for k in range(length):
                    pool[firsts[lead] + k, 0], pool[firsts[lead] + k, 1] = row[k, 0], row[k, 1]
            row, spare, length, work = spare, row, rest, work + length + rest
    return pool, firsts, lengths
