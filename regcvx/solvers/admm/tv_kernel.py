"""The proximal map of 1-D TV in linear time. Compiled.

Dynamic programming: the derivative of the best cost of x₁…xₖ, as a function of xₖ, is piecewise
linear and increasing. Passing one difference clips it to ±weight, which removes knots at the two
ends and adds one at each. Going back, each xₖ is xₖ₊₁ clipped to where the clipping began.
"""

import numpy as np

from regcvx.inputs.arrays import Array
from regcvx.inputs.jit import jit


@jit()
def sweep(y: Array, mass: Array, weights: Array, x: Array, work: Array) -> None:
    """Minimize ½ Σ massₖ (xₖ − yₖ)² + Σ weightsₖ |xₖ₊₁ − xₖ|; `work` is 4 × 2n.

    Rounding is relative to the larger of y and the weights.
    """
    n = len(y)
    knots, slope_jump, level_jump, ceiling = work[0], work[1], work[2], work[3]
    left, right, outer = np.uint64(n), np.uint64(n), 0.0  # the knots in use are left to right − 1
    one = np.uint64(1)
    for k in range(n):
        weight = weights[k] if k < n - 1 else 0.0
        slope, level = mass[k], -mass[k] * y[k] - outer
        while left < right and slope * knots[left] + level < -weight:
            slope, level = slope + slope_jump[left], level + level_jump[left]
            left += one
        x[k] = (-weight - level) / slope
        if k == n - 1:
            break
        top_slope, top_level = mass[k], -mass[k] * y[k] + outer
        while left < right and top_slope * knots[right - one] + top_level > weight:
            right -= one
            top_slope, top_level = top_slope - slope_jump[right], top_level - level_jump[right]
        ceiling[k] = (weight - top_level) / top_slope
        left -= one
        knots[left], slope_jump[left], level_jump[left] = x[k], slope, level + weight
        knots[right], slope_jump[right] = ceiling[k], -top_slope
        level_jump[right], outer = weight - top_level, weight
        right += one
    for k in range(n - 2, -1, -1):
        x[k] = min(max(x[k + 1], x[k]), ceiling[k])


@jit()
def level_runs(y: Array, mass: Array, lower: Array, upper: Array, x: Array, u: Array) -> None:
    """Solve again on each flat run of x, about its first datum, and give the multipliers in u.

    A jump has the slope `upper` if it rises and `lower` if it falls.
    """
    n, start, inflow = len(y), 0, 0.0
    while start < n:
        stop = start + 1
        while stop < n and x[stop] == x[start]:
            stop += 1
        outflow = 0.0
        if stop < n:
            outflow = upper[stop - 1] if x[stop] > x[start] else lower[stop - 1]
        value = y[start]
        for _ in range(2):  # the second pass sums only what the first one's rounding left
            total, weight = 0.0, 0.0
            for k in range(start, stop):
                total, weight = total + mass[k] * (y[k] - value), weight + mass[k]
            value += (total + (outflow - inflow)) / weight
        left = inflow - outflow  # rounding the value leaves this, which all the run's entries share
        for k in range(start, stop):
            left += mass[k] * (value - y[k])
        for k in range(start, stop):
            x[k], inflow = value, inflow + mass[k] * (value - y[k] - left / weight)
            u[k] = inflow
        u[stop - 1] = inflow = outflow
        start = stop


@jit()
def denoise(y: Array, mass: Array, weights: Array) -> tuple[Array, Array]:
    """Return what `sweep` does, right to rounding at any offset and weight; and the multipliers."""
    n = len(y)
    centred = y - y[0]
    centred -= np.sum(mass * centred) / np.sum(mass)
    # x stays within the range of y, so no multiplier passes this, and a larger weight is the same.
    most = np.sum(mass) * (centred.max() - centred.min()) + np.finfo(np.float64).tiny
    weights = np.minimum(weights, most)
    x, u = np.empty(n), np.empty(n)
    sweep(centred, mass, weights, x, np.empty((4, 2 * n)))
    level_runs(y, mass, -weights, weights, x, u)
    return x, u[:-1]
