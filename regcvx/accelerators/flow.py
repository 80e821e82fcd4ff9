"""Multipliers on a graph, as a maximum flow. Compiled.

Row r joins nodes head[r] and tail[r], and node n is the ground. Its multiplier u[r] adds to the
residual at its head and subtracts from that at its tail. The ground absorbs anything.
"""

from typing import Any

import numpy as np

from regcvx.inputs.arrays import Array
from regcvx.inputs.jit import jit


@jit()
def adjacency(n: int, head: Array, tail: Array) -> tuple[Array, Array, Array, Array]:
    """Return each node's arcs: where they start, and their rows, other ends and orientations."""
    first = np.zeros(n + 2, np.int64)
    for r in range(len(head)):
        first[head[r] + 1] += 1
        first[tail[r] + 1] += 1
    for node in range(n + 1):
        first[node + 1] += first[node]
    fill = first.copy()
    row = np.zeros(2 * len(head), np.int64)
    other = np.zeros(2 * len(head), np.int64)
    way = np.zeros(2 * len(head))
    for r in range(len(head)):
        a, b = fill[head[r]], fill[tail[r]]
        row[a], other[a], way[a] = r, tail[r], -1.0
        row[b], other[b], way[b] = r, head[r], 1.0
        fill[head[r]] += 1
        fill[tail[r]] += 1
    return first, row, other, way


@jit(inline="always")
def _capacity(way: float, u: float, lower: float, upper: float) -> float:
    """Return how far the multiplier can still move in this direction."""
    return upper - u if way > 0 else u - lower


@jit(inner=True)
def _along_trees(graph: Any, lower: Array, upper: Array, u: Array, residual: Array) -> None:
    """Sweep residuals from leaves to roots over unsaturated rows. On a tree, that is all."""
    first, row, other, way = graph
    n = len(residual) - 1
    order = np.zeros(n + 1, np.int64)
    arc = np.zeros(n + 1, np.int64)
    parent = np.zeros(n + 1, np.int64)  # 0 unseen, −1 a root, else the parent's index + 1
    size = done = 0
    for root in range(n, -1, -1):
        if parent[root] == 0:
            parent[root], order[size] = -1, root
            size += 1
        while done < size:
            node = order[done]
            done += 1
            for a in range(first[node], first[node + 1]):
                r, child = row[a], other[a]
                if parent[child] == 0 and lower[r] < u[r] < upper[r]:
                    parent[child], arc[child], order[size] = node + 1, a, child
                    size += 1
    for k in range(n, -1, -1):
        node = order[k]
        if parent[node] > 0:
            r, towards = row[arc[node]], -way[arc[node]]
            new = min(max(u[r] + towards * residual[node], lower[r]), upper[r])
            moved = towards * (new - u[r])
            u[r] = new
            residual[node] -= moved
            residual[parent[node] - 1] += moved


@jit(inner=True)
def _search(
    graph: Any, lower: Array, upper: Array, u: Array, sense: float, level: Array, queue: Array
) -> int:
    """Give each node the number of arcs to one of level 0, along which `sense` can be pushed.

    Returns how many nodes were reached; `queue` lists them, nearest first.
    """
    first, row, other, way = graph
    far = len(level) + 1
    size = done = 0
    for node in range(len(level)):
        if level[node] == 0:
            queue[size] = node
            size += 1
    while done < size:
        node = queue[done]
        done += 1
        for a in range(first[node], first[node + 1]):
            r = row[a]
            if level[other[a]] == far and _capacity(-sense * way[a], u[r], lower[r], upper[r]) > 0:
                level[other[a]] = level[node] + 1
                queue[size] = other[a]
                size += 1
    return size


@jit(inner=True)
def _drain(
    graph: Any,
    lower: Array,
    upper: Array,
    u: Array,
    residual: Array,
    tolerance: Array,
    sense: float,
) -> None:
    """Push residuals of sign `sense` to the ground or to those of the other sign (push-relabel)."""
    first, row, other, way = graph
    n = len(residual) - 1
    far = n + 2
    level = np.zeros(n + 1, np.int64)
    queue = np.zeros(n + 1, np.int64)
    order = np.zeros(n + 1, np.int64)
    waiting = np.zeros(n + 1, np.int8)
    for _ in range(100 + 10 * n):
        for node in range(n):
            level[node] = 0 if sense * residual[node] < -0.25 * tolerance[node] else far
        reached = _search(graph, lower, upper, u, sense, level, order)
        # The farthest go first, so that one pass gathers all that lies along a path.
        waiting[:], pending = 0, False
        start = size = 0
        for k in range(reached - 1, -1, -1):
            node = order[k]
            if level[node] > 0:
                pending = pending or sense * residual[node] > 0.25 * tolerance[node]
                waiting[node], queue[size] = 1, node
                size += 1
        if not pending:
            return
        relabels = 0
        while size > 0 and relabels < 10 + n // 2:
            node = queue[start]
            start, size = (start + 1) % (n + 1), size - 1
            waiting[node] = 0
            if sense * residual[node] <= 0.25 * tolerance[node]:
                continue
            lowest = far
            for a in range(first[node], first[node + 1]):
                r, to, towards = row[a], other[a], sense * way[a]
                capacity = _capacity(towards, u[r], lower[r], upper[r])
                if capacity <= 0:
                    continue
                if level[to] >= level[node]:
                    lowest = min(lowest, level[to] + 1)
                    continue
                moved = min(capacity, sense * residual[node])
                limit = upper[r] if towards > 0 else lower[r]
                u[r] = limit if moved == capacity else u[r] + towards * moved
                residual[node] -= sense * moved
                residual[to] += sense * moved
                if to < n and not waiting[to] and sense * residual[to] > 0.25 * tolerance[to]:
                    waiting[to], queue[(start + size) % (n + 1)] = 1, to
                    size += 1
                if moved < capacity:
                    break
            if sense * residual[node] > 0.25 * tolerance[node]:
                level[node] = lowest
                relabels += 1
                if lowest < far:
                    waiting[node], queue[(start + size) % (n + 1)] = 1, node
                    size += 1


@jit()
def route(
    graph: Any,
    lower: Array,
    upper: Array,
    u: Array,
    residual: Array,
    tolerance: Array,
    direction: Array,
) -> bool:
    """Change u within its bounds to bring the residual within `tolerance`; return if that worked.

    If not, `direction` becomes the steepest descent direction with entries in {−1, 0, 1}: the two
    sides of a minimum cut. A row that takes no part has lower = upper = u = 0.
    """
    n = len(tolerance)
    _along_trees(graph, lower, upper, u, residual)
    balanced = True
    for node in range(n):
        direction[node] = 0.0
        balanced = balanced and abs(residual[node]) <= tolerance[node]
    if balanced:
        return True
    balanced = True
    level = np.zeros(n + 1, np.int64)
    queue = np.zeros(n + 1, np.int64)
    for sense in (1.0, -1.0):
        _drain(graph, lower, upper, u, residual, tolerance, sense)
    for sense in (1.0, -1.0):
        level[n] = n + 2
        for node in range(n):
            level[node] = 0 if sense * residual[node] > tolerance[node] else n + 2
        _search(graph, lower, upper, u, -sense, level, queue)
        for node in range(n):
            if level[node] < n + 2:
                direction[node] -= sense
                balanced = False
    return balanced
