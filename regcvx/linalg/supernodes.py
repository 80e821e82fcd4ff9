"""The sparse factorization L S Lᵀ, with S a diagonal of signs, by supernodes. Compiled.

A *supernode* is a run of columns that are stored as one dense panel, so that most of the work is
done by matrix products. Matrices come as the pattern of their lower triangle, column by column.
"""

from typing import NamedTuple

import numpy as np

from regcvx.inputs.arrays import Array
from regcvx.inputs.jit import jit

WIDEST = 64  # columns: wider panels make faster products, but are themselves slower to factorize
_PADDING, _SMALL = 0.15, 24  # the share of a panel, or the count, that may be zeros
_BLAS_FROM = 500  # multiplications, below which a loop beats the call
_BLAS_MANY = 1000  # the same for a product with several columns, whose loops are faster
_TALL, _STRIP = 16, 8  # rows below a panel that are worth transposing; and columns taken at once
_SCATTERED = 16  # multiplications of a matrix product, in the time that it takes to scatter one sum

vectorized = jit(fastmath={"reassoc", "contract"})  # the error bounds hold in any order of summing
within = jit(inner=True, fastmath={"reassoc", "contract"})


class Supernodes(NamedTuple):
    """Supernode s has the columns from `columns[s]`, and `rows` from `starts[s]`, its own first."""

    columns: Array
    starts: Array
    rows: Array
    offsets: Array  # where its panel begins among the values, row after row


@jit()
def postorder(ends: Array, index: Array, given: Array, place: Array) -> Array:
    """Return a postorder of the elimination tree for the `given` order, whose inverse is `place`.

    It brings columns that are alike together.
    """
    n = len(ends) - 1
    parent, ancestor = np.full(n, n), np.full(n, n)
    for j in range(n):
        for p in range(ends[given[j]], ends[given[j] + 1]):
            i = place[index[p]]
            while i < j:
                following, ancestor[i] = ancestor[i], j
                if following == n:
                    parent[i] = j
                i = following
    sizes, stop = np.full(n + 1, 1), np.full(n + 1, n)
    for j in range(n):
        sizes[parent[j]] += sizes[j]
    order = np.full(n, 0)
    for j in range(n - 1, -1, -1):  # a node comes last in its subtree's run
        stop[j] = stop[parent[j]] - 1
        order[stop[j]] = j
        stop[parent[j]] -= sizes[j]
    return order


@jit()
def partition(ends: Array, index: Array) -> tuple[Array, Array, Array]:
    """Return the supernodes' `columns`, `starts` and `rows`.

    A column joins the run before it if few zeros have to be stored for that.
    """
    n = len(ends) - 1
    columns, starts, rows = np.full(n + 1, 0), np.full(n + 1, 0), np.full(2 * n + 2, 0)
    child, sibling = np.full(n, -1), np.full(n, -1)
    in_run, seen, run, own = np.full(n + 1, -1), np.full(n, -1), np.full(n, 0), np.full(n, 0)
    count = length = below = zeros = 0
    for j in range(n + 1):
        size = new = 0
        s, source, first, stop = child[j % n], index, ends[j], ends[min(j + 1, n)]
        while j < n:  # the column's own entries, and then those of the supernodes below it
            for p in range(first, stop):
                i = source[p]
                if i > j and seen[i] != j:
                    seen[i], own[size] = j, i
                    size, new = size + 1, new + (in_run[i] != count)
            if s < 0:
                break
            s, source, first, stop = sibling[s], rows, starts[s], starts[s + 1]
        width, linked = j - columns[count], in_run[j] == count
        below -= linked
        zeros += (new + (not linked)) * width
        # A sibling may join only with the very same rows: any other would cause fill further up.
        alike = linked or (new == 0 and size == below > 0)
        allowed = _PADDING * (width + 1) * (below + new + width / 2 + 1) + _SMALL
        if j == n or width == WIDEST or (width > 0 and not (alike and zeros <= allowed)):
            at = starts[count]
            if at + width + length > len(rows):
                rows = np.concatenate((rows, np.full(len(rows) + n, 0)))
            for i in range(width):
                rows[at + i] = columns[count] + i
            at, kept = at + width, 0
            for i in np.sort(run[:length]):
                if i >= j:
                    rows[at], at = i, at + 1
                if i > j and linked:  # j is its parent, so the next run inherits these
                    run[kept], in_run[i], kept = i, count + 1, kept + 1
            if at > starts[count] + width and not linked:
                parent = rows[starts[count] + width]
                child[parent], sibling[count] = count, child[parent]
            count, length, below, zeros = count + 1, kept, kept, 0
            columns[count], starts[count] = j, at
        for p in range(size):
            if in_run[own[p]] != count:
                in_run[own[p]], run[length] = count, own[p]
                length, below = length + 1, below + 1
    return columns[: count + 1], starts[: count + 1], rows[: starts[count]]


@jit(inline="always")
def _panel(nodes: Supernodes, values: Array, s: int) -> Array:
    height, width = nodes.starts[s + 1] - nodes.starts[s], nodes.columns[s + 1] - nodes.columns[s]
    return values[nodes.offsets[s] : nodes.offsets[s + 1]].reshape(height, width)


@jit()
def places(nodes: Supernodes, ends: Array, index: Array) -> Array:
    """Return where each entry of the pattern lies among the panels' values."""
    found, local = np.full(len(index), 0), np.full(len(ends), 0)
    for s in range(len(nodes.columns) - 1):
        first, width = nodes.columns[s], nodes.columns[s + 1] - nodes.columns[s]
        for p in range(nodes.starts[s], nodes.starts[s + 1]):
            local[nodes.rows[p]] = nodes.offsets[s] + (p - nodes.starts[s]) * width - first
        for j in range(first, first + width):
            for p in range(ends[j], ends[j + 1]):
                found[p] = local[index[p]] + j
    return found


@jit(inline="always")
def _dot(left: Array, i: int, right: Array, j: int, count: int) -> float:
    total, a, b = 0.0, np.uint64(i), np.uint64(j)
    for k in range(np.uint64(count)):
        total += left[a + k] * right[b + k]
    return total


@within
def _subtract_gathered(panel: Array, gathered: Array, signs: Array, used: int, work: Array) -> None:
    """Subtract G S Gᵀ from the panel, and clear `gathered`, which has G's columns end to end."""
    height, width = panel.shape
    signed = work[0, : used * width].reshape(used, width)
    product = work[1, : height * width].reshape(height, width)
    columns = gathered[: used * height].reshape(used, height)
    for k in range(used):
        for j in range(width):
            signed[k, j] = columns[k, j] * signs[k]
    np.dot(columns.T, signed, product)
    target = panel.reshape(-1)
    for p in range(len(target)):
        target[p] -= work[1, p]
    gathered[: used * height] = 0.0


@within
def _divide_below(panel: Array, signs: Array, work: Array) -> None:
    """Finish the rows below a panel's own, which are factorized already, by substitution.

    They are transposed first, so that the loops are long, and taken a few columns at a time, so
    that most of the work is a matrix product.
    """
    width, tall = panel.shape[1], len(panel) - panel.shape[1]
    columns, count = work[0, : width * tall].reshape(width, tall), np.uint64(tall)
    for i in range(tall):
        for j in range(width):
            columns[j, i] = panel[width + i, j]
    for first in range(0, width, _STRIP):
        wide = min(_STRIP, width - first)
        product = work[1, : wide * tall].reshape(wide, tall)
        if first:
            factors = np.empty((wide, first))
            for j in range(wide):
                for k in range(first):
                    factors[j, k] = panel[first + j, k]
            np.dot(factors, columns[:first], product)
        for j in range(first, first + wide):
            own, inverse = np.uint64(j), 1 / panel[j, j]
            for i in range(count if first else np.uint64(0)):
                columns[own, i] -= product[np.uint64(j - first), i]
            for k in range(np.uint64(first), own):
                factor = panel[own, k]
                for i in range(count):
                    columns[own, i] -= factor * columns[k, i]
            for i in range(count):
                columns[own, i] *= inverse
    for i in range(tall):
        for j in range(width):
            panel[width + i, j] = columns[j, i] * signs[j]


@vectorized
def factorize(nodes: Supernodes, values: Array, least: Array) -> Array:
    """Overwrite the panels with L, and return S.

    A pivot takes the sign of its entry of `least`, and at least that size. Where that is 0, it
    stays as it is found. Thin panels that reach most of a later one are gathered into one product.
    """
    columns, starts, rows, offsets = nodes
    count, signs, tallest = len(columns) - 1, np.full(len(least), 1.0), WIDEST
    owner, local = np.full(len(least), 0), np.full(len(least), 0)
    for s in range(count):
        tallest = max(tallest, starts[s + 1] - starts[s])
        for j in range(columns[s], columns[s + 1]):
            owner[j] = s
    waiting, following, reached = np.full(count, -1), np.full(count, -1), np.full(count, 0)
    work, gathered = np.empty((2, tallest * WIDEST)), np.zeros(tallest * WIDEST)
    signed, product = work[0], work[1]
    their_signs, across = np.empty(WIDEST), np.zeros(WIDEST, np.uint64)
    for s in range(count):
        first, width, height = columns[s], columns[s + 1] - columns[s], starts[s + 1] - starts[s]
        size, used = width * height, 0
        for i in range(height):
            local[rows[starts[s] + i]] = i
        while waiting[s] >= 0:  # each earlier supernode with rows among these columns
            d = waiting[s]
            waiting[s], depth = following[d], columns[d + 1] - columns[d]
            top, tall, wide = reached[d], starts[d + 1] - reached[d], 0
            at = offsets[d] + (top - starts[d]) * depth
            while wide < tall and rows[top + wide] < first + width:
                across[wide], wide = rows[top + wide] - first, wide + 1
            if wide < tall:
                reached[d], later = top + wide, owner[rows[top + wide]]
                waiting[later], following[d] = d, waiting[later]
            if depth < _SCATTERED and _BLAS_FROM < size < tall * wide * (1 + _SCATTERED / depth):
                if used + depth > WIDEST:
                    _subtract_gathered(_panel(nodes, values, s), gathered, their_signs, used, work)
                    used = 0
                for k in range(depth):
                    for i in range(tall):
                        gathered[used * height + local[rows[top + i]]] = values[at + i * depth + k]
                    their_signs[used], used = signs[columns[d] + k], used + 1
                continue
            for j in range(wide):
                for k in range(depth):
                    signed[j * depth + k] = values[at + j * depth + k] * signs[columns[d] + k]
            if tall * wide * depth < _BLAS_FROM:
                for i in range(tall):
                    for j in range(wide):
                        total = _dot(values, at + i * depth, signed, j * depth, depth)
                        product[i * wide + j] = total
            else:
                np.dot(
                    values[at : at + tall * depth].reshape(tall, depth),
                    signed[: wide * depth].reshape(wide, depth).T,
                    product[: tall * wide].reshape(tall, wide),
                )
            for i in range(tall):
                target = np.uint64(offsets[s] + local[rows[top + i]] * width)
                source = np.uint64(i * wide)
                for j in range(np.uint64(wide)):
                    values[target + across[j]] -= product[source + j]
        if used:
            _subtract_gathered(_panel(nodes, values, s), gathered, their_signs, used, work)
        looped = width if width > 2 and height - width >= _TALL else height
        for j in range(width):
            at = offsets[s] + j * width
            for k in range(j):
                signed[k] = values[at + k] * signs[first + k]
            pivot = values[at + j] - _dot(values, at, signed, 0, j)
            sign = -1.0 if (least[first + j] if least[first + j] != 0 else pivot) < 0 else 1.0
            signs[first + j], values[at + j] = sign, np.sqrt(max(abs(pivot), abs(least[first + j])))
            inverse = sign / values[at + j]
            for k in range(j + 1, width):
                values[at + k] = 0.0
            for row in range(at + width, offsets[s] + looped * width, width):
                values[row + j] = (values[row + j] - _dot(values, row, signed, 0, j)) * inverse
        if looped < height:
            _divide_below(_panel(nodes, values, s), signs[first : first + width], work)
        if height > width:
            reached[s], later = starts[s] + width, owner[rows[starts[s] + width]]
            waiting[later], following[s] = s, waiting[later]
    return signs


@vectorized
def solve(nodes: Supernodes, values: Array, signs: Array, x: Array) -> None:
    """Overwrite the vector x with the solution."""
    columns, starts, rows, offsets = nodes
    for s in range(len(columns) - 1):
        first, width = columns[s], columns[s + 1] - columns[s]
        for i in range(starts[s + 1] - starts[s]):
            at, row = offsets[s] + i * width, rows[starts[s] + i]
            x[row] -= _dot(values, at, x, first, min(i, width))
            if i < width:
                x[row] /= values[at + i]
    for j in range(len(x)):
        x[j] *= signs[j]
    for s in range(len(columns) - 2, -1, -1):
        first, width = np.uint64(columns[s]), columns[s + 1] - columns[s]
        for i in range(starts[s + 1] - starts[s] - 1, -1, -1):
            at, row = offsets[s] + i * width, rows[starts[s] + i]
            if i < width:
                x[row] /= values[at + i]
            value, start = x[row], np.uint64(at)
            for k in range(np.uint64(min(i, width))):
                x[first + k] -= value * values[start + k]


@jit(inline="always")
def _subtract_row(x: Array, target: int, factor: float, source: int) -> None:
    i, j = np.uint64(target), np.uint64(source)
    for k in range(np.uint64(x.shape[1])):
        x[i, k] -= factor * x[j, k]


@vectorized
def solve_many(nodes: Supernodes, values: Array, signs: Array, x: Array) -> None:
    """Overwrite each column of x with its solution.

    The rows below a wide panel's own go through one matrix product, and all others through loops.
    """
    columns, starts, rows, offsets = nodes
    count, many, work = len(columns) - 1, x.shape[1], np.empty(x.shape)
    for s in range(count):
        first, width, height = columns[s], columns[s + 1] - columns[s], starts[s + 1] - starts[s]
        looped = width if (height - width) * width * many > _BLAS_MANY else height
        for i in range(looped):
            at, row = offsets[s] + i * width, rows[starts[s] + i]
            for j in range(min(i, width)):
                if values[at + j] != 0:
                    _subtract_row(x, row, values[at + j], first + j)
            inverse = 1 / values[at + min(i, width - 1)]
            for k in range(many if i < width else 0):
                x[row, k] *= inverse
        if looped < height:
            np.dot(
                _panel(nodes, values, s)[width:], x[first : first + width], work[: height - width]
            )
            for i in range(height - width):
                row = rows[starts[s] + width + i]
                for k in range(many):
                    x[row, k] -= work[i, k]
    for j in range(len(x)):
        for k in range(many if signs[j] < 0 else 0):
            x[j, k] = -x[j, k]
    for s in range(count - 1, -1, -1):
        first, width, height = columns[s], columns[s + 1] - columns[s], starts[s + 1] - starts[s]
        looped = width if (height - width) * width * many > _BLAS_MANY else height
        if looped < height:
            below, change = work[: height - width], work[height - width : height]
            for i in range(height - width):
                row = rows[starts[s] + width + i]
                for k in range(many):
                    below[i, k] = x[row, k]
            np.dot(_panel(nodes, values, s)[width:].T, below, change)
            for j in range(width):
                for k in range(many):
                    x[first + j, k] -= change[j, k]
        for i in range(looped - 1, -1, -1):
            at, row = offsets[s] + i * width, rows[starts[s] + i]
            inverse = 1 / values[at + min(i, width - 1)]
            for k in range(many if i < width else 0):
                x[row, k] *= inverse
            for j in range(min(i, width)):
                if values[at + j] != 0:
                    _subtract_row(x, first + j, values[at + j], row)


@jit()
def growth(nodes: Supernodes, values: Array) -> Array:
    """Return the row sums of |L| |L|ᵀ, and below them the number of entries in each row of L."""
    found, sums = np.zeros((2, nodes.columns[-1])), np.full(WIDEST, 0.0)
    for s in range(len(nodes.columns) - 1):
        panel = _panel(nodes, values, s)
        for k in range(panel.shape[1]):
            sums[k] = 0.0
        for i in range(len(panel)):
            for k in range(panel.shape[1]):
                sums[k] += abs(panel[i, k])
        for i in range(len(panel)):
            row = nodes.rows[nodes.starts[s] + i]
            found[1, row] += panel.shape[1]
            for k in range(panel.shape[1]):
                found[0, row] += abs(panel[i, k]) * sums[k]
    return found
