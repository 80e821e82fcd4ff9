"""The proximal map of 1-D TV in linear time. Compiled.

Dynamic programming: the derivative of the best cost of x₁…xₖ, as a function of xₖ, is piecewise
linear and increasing. Passing one difference clips it to ±weight, which removes knots at the two
ends and adds one at each. Going back, each xₖ is xₖ₊₁ clipped to where the clipping began.
"""

import numpy as np

from regcvx.inputs.arrays import Array
from regcvx.inputs.jit import jit


@jit()
def denoise(y: Array, weight: float) -> Array:
    n = len(y)
    knots, slope_jump, level_jump = np.zeros(2 * n), np.zeros(2 * n), np.zeros(2 * n)
    floor, ceiling, x = np.zeros(n), np.zeros(n), np.zeros(n)
    left, right = n, n  # the knots in use are left to right − 1
    for k in range(n):
        outer = weight if k else 0.0
        bottom = -weight if k < n - 1 else 0.0
        slope, level = 1.0, -y[k] - outer
        while left < right and slope * knots[left] + level < bottom:
            slope, level = slope + slope_jump[left], level + level_jump[left]
            left += 1
        floor[k] = (bottom - level) / slope
        if k == n - 1:
            break
        top_slope, top_level = 1.0, -y[k] + outer
        while left < right and top_slope * knots[right - 1] + top_level > weight:
            right -= 1
            top_slope, top_level = top_slope - slope_jump[right], top_level - level_jump[right]
        ceiling[k] = (weight - top_level) / top_slope
        left -= 1
        knots[left], slope_jump[left], level_jump[left] = floor[k], slope, level + weight
        knots[right], slope_jump[right], level_jump[right] = (
            ceiling[k],
            -top_slope,
            weight - top_level,
        )
        right += 1
    x[n - 1] = floor[n - 1]
    for k in range(n - 2, -1, -1):
        x[k] = min(max(x[k + 1], floor[k]), ceiling[k])
    return x
