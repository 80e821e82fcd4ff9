"""Sums of products with no hidden rounding. Compiled.

A sum is kept as several doubles, its *limbs*, and a radius. Knuth's two-sum and the fused
multiply-add give the error of a sum and of a product exactly. Each error goes into the next limb,
and what falls off the last goes into the radius. So an exact calculation has radius 0.

Arrays have axes (problem, part, entry). The first `limbs` parts of an operand are its limbs, and a
part after those is its radius. An axis of length 1 is repeated.
"""

import numpy as np

from regcvx.inputs.arrays import EPS, Array
from regcvx.inputs.jit import fma, jit

_BLOCK = 256  # entries that are summed side by side, within the fastest cache
_SMALL = 2.0**-960  # from this size on, a product's error is a double
_UNDERFLOW = 2.0**-1000  # more than any smaller product can lose
_LEAST_NORM = 1e-250  # a nonzero norm is raised to this, so that no later bound underflows
# A radius is itself summed in floating point, from fewer than 2³² nonnegative terms.
INFLATION = 1 + 2.0**-20


@jit(inline="always")
def two_sum(a: float, b: float) -> tuple[float, float]:
    """Return the rounded sum, and the exact error of that rounding."""
    total = a + b
    share = total - a
    return total, (a - (total - share)) + (b - share)


@jit(inline="always")
def _underflow(a: float, x: float) -> float:
    """Return at least what the product a x can lose to underflow."""
    return _UNDERFLOW if (abs(a * x) < _SMALL) & (a != 0) & (x != 0) else 0.0


@jit(inner=True)
def _absorb(sums: Array, width: int, a: Array, x: Array, level: int) -> None:
    """Add a x to the sums, from the limb `level` on. Past the last limb, it goes to the radius."""
    last = len(sums) - 1
    if level >= last:
        for i in range(width):
            sums[last, i] += abs(a[0, i] * x[0, i]) + _underflow(a[0, i], x[0, i])
        return
    for i in range(width):  # x's other two rows carry the errors from limb to limb
        left, right = a[0, i], x[0, i]
        product = left * right
        x[2, i] = fma(left, right, -product)
        sums[last, i] += _underflow(left, right)
        sums[level, i], x[1, i] = two_sum(sums[level, i], product)
    for k in range(level + 1, last):
        for i in range(width):
            total, x[1, i] = two_sum(sums[k, i], x[1, i])
            sums[k, i], x[2, i] = two_sum(total, x[2, i])
    for i in range(width):
        sums[last, i] += abs(x[1, i]) + abs(x[2, i])


@jit(inner=True)
def _fetch(buffer: Array, source: Array, problem: int, part: int, start: int, width: int) -> bool:
    """Copy a block of one part into the buffer, and return whether any of it is nonzero."""
    row, nonzero = source[problem % len(source), part], 0
    if len(row) == 1:
        buffer[0, :width] = row[0]
        return bool(row[0] != 0)
    row = row[start : start + width]
    for i in range(width):
        buffer[0, i] = row[i]
        nonzero += row[i] != 0
    return nonzero > 0


@jit(inner=True)
def _exchange(sums: Array, total: Array, start: int, width: int, back: bool) -> None:
    """Copy a block of the total into the sums, or with `back` the other way."""
    for k in range(len(sums)):
        source, target = total[k, start : start + width], sums[k, :width]
        if back:
            source, target = target, source
        for i in range(width):
            target[i] = source[i]


@jit(inner=True)
def _buffers(total: Array) -> tuple[Array, Array, Array]:
    return np.empty((total.shape[1], _BLOCK)), np.empty((1, _BLOCK)), np.empty((3, _BLOCK))


@jit()
def add_entrywise(total: Array, a: Array, a_limbs: int, x: Array, limbs: int) -> None:
    """Add the product of a and x, entry by entry, to the total."""
    sums, left, right = _buffers(total)
    for problem in range(len(total)):
        for start in range(0, total.shape[2], _BLOCK):
            width = min(_BLOCK, total.shape[2] - start)
            _exchange(sums, total[problem], start, width, False)
            for j in range(a.shape[1]):
                if _fetch(left, a, problem, j, start, width):
                    for k in range(x.shape[1]):
                        if _fetch(right, x, problem, k, start, width):
                            level = j + k if j < a_limbs and k < limbs else len(sums)
                            _absorb(sums, width, left, right, level)
            _exchange(sums, total[problem], start, width, True)


@jit(inner=True)
def _usual_column(high: Array, low: Array, lost: Array, a: Array, x: float, radius: float) -> None:
    """Add the column a times the number x to a sum that is held as `high` + `low` ± `lost`.

    It is `_absorb` in one pass, for the usual sum of two limbs and x of one.
    The second limb's sums are simply rounded, and a bound on that goes into the radius.
    """
    for i in range(len(a)):
        product = a[i] * x
        high[i], carry = two_sum(high[i], product)
        carry += fma(a[i], x, -product)
        low[i] += carry
        lost[i] += fma(abs(a[i]), radius, EPS * (abs(carry) + abs(low[i])))


@jit()
def add_dense(total: Array, columns: Array, smallest: float, x: Array, limbs: int) -> None:
    """Add a dense matrix's product with x to the total.

    `columns` is the matrix transposed, and `smallest` is its smallest nonzero entry.
    """
    sums, left, right = _buffers(total)
    for problem in range(len(total)):
        own = x[problem % len(x)]
        if len(sums) == 3 and limbs == 1:
            high, low, lost = total[problem, 0], total[problem, 1], total[problem, 2]
            underflow = 0.0
            for j in range(len(columns)):
                radius = own[1, j] if len(own) > 1 else 0.0
                if own[0, j] != 0 or radius != 0:
                    _usual_column(high, low, lost, columns[j], own[0, j], radius)
                    underflow += _underflow(smallest, own[0, j]) + _underflow(smallest, radius)
            lost += underflow
            continue
        for start in range(0, total.shape[2], _BLOCK):
            width = min(_BLOCK, total.shape[2] - start)
            _exchange(sums, total[problem], start, width, False)
            for j in range(len(columns)):
                for k in range(len(own)):
                    if own[k, j] != 0:
                        column, right[0, :width] = columns[j, start : start + width], own[k, j]
                        for i in range(width):
                            left[0, i] = column[i]
                        _absorb(sums, width, left, right, k if k < limbs else len(sums))
            _exchange(sums, total[problem], start, width, True)


@jit()
def add_sparse(total: Array, ends: Array, index: Array, data: Array, x: Array, limbs: int) -> None:
    """Add a CSR matrix's product with x to the total.

    The rows of a block give their first entries together, then their second, and so on.
    """
    sums, left, right = _buffers(total)
    place = np.zeros(_BLOCK, np.uint64)
    for problem in range(len(total)):
        own = x[problem % len(x)]
        used = [k for k in range(len(own)) if own[k].any()]
        for start in range(0, total.shape[2], _BLOCK):
            width = min(_BLOCK, total.shape[2] - start)
            first, stop = ends[start : start + width], ends[start + 1 : start + width + 1]
            _exchange(sums, total[problem], start, width, False)
            longest = 0
            for i in range(width):
                longest = max(longest, stop[i] - first[i])
            for slot in range(longest):
                for i in range(width):
                    entry = np.uint64(first[i] + slot)
                    left[0, i] = 0.0
                    if first[i] + slot < stop[i]:
                        left[0, i], place[i] = data[entry], index[entry]
                for k in used:
                    for i in range(width):  # a row that has ended must not meet another's NaN
                        right[0, i] = own[k, place[i]] if first[i] + slot < stop[i] else 0.0
                    _absorb(sums, width, left, right, k if k < limbs else len(sums))
            _exchange(sums, total[problem], start, width, True)


@jit()
def collapse(parts: Array, limbs: int) -> tuple[Array, Array]:
    """Return one double for each entry, and a radius about it."""
    middle, radius = parts[:, 0].copy(), np.zeros((len(parts), parts.shape[2]))
    for problem in range(len(parts)):
        value, lost = middle[problem], radius[problem]
        for k in range(1, parts.shape[1]):
            part = parts[problem, k]
            for i in range(len(value)):
                error = part[i]
                if k < limbs:
                    value[i], error = two_sum(value[i], error)
                lost[i] += abs(error) * INFLATION
    return middle, radius


@jit()
def row_norms(values: Array, nonzero: Array) -> Array:
    """Return at least the 2-norm of each row of values ≥ 0, and 0 for one with nothing `nonzero`.

    A value may have underflowed to 0 where its entry of `nonzero` is set. NaN gives NaN.
    """
    found = np.zeros(len(values))
    for k in range(len(values)):
        peak, squares, anything = _LEAST_NORM, 0.0, False
        for i in range(values.shape[1]):
            peak, anything = max(peak, values[k, i]), anything | nonzero[k, i]
        for i in range(values.shape[1] if anything else 0):
            squares += (values[k, i] / peak) ** 2
        found[k] = peak * np.sqrt(1.0 if squares < 1 else squares) * INFLATION * anything
    return found
