"""Products, residuals and Newton's equations for one draw. Compiled."""

import numpy as np

from regcvx.inputs.arrays import Array
from regcvx.inputs.jit import fma, jit
from regcvx.linalg.weighted import factorize_weighted, solve_weighted
from regcvx.proof.accumulate import two_sum
from regcvx.solvers.batch.layout import Compressed, Newton, Sets, Smooth


@jit(inner=True)
def multiply(matrix: Compressed, x: Array, found: Array) -> None:
    """Write the matrix's product with x into the first entries of `found`."""
    ends, columns, data = matrix
    for r in range(len(ends) - 1):
        total = 0.0
        for p in range(np.uint64(ends[r]), np.uint64(ends[r + 1])):
            total += data[p] * x[np.uint64(columns[p])]
        found[r] = total


@jit(inner=True)
def _add_adjoint(matrix: Compressed, u: Array, found: Array) -> None:
    """Add the transposed matrix's product with the first entries of u to `found`."""
    ends, columns, data = matrix
    for r in range(len(ends) - 1):
        own = u[r]
        if own != 0:
            for p in range(np.uint64(ends[r]), np.uint64(ends[r + 1])):
                found[np.uint64(columns[p])] += own * data[p]


@jit()
def evaluate_rows(sets: Sets, z: Array, t: Array) -> None:
    """Write the rows' values at z into t. z is the sum of its two rows, and no digit cancels."""
    ends, columns, data = sets.rows
    for r in range(len(sets.offset)):
        high, low = -sets.offset[r], 0.0
        for p in range(np.uint64(ends[r]), np.uint64(ends[r + 1])):
            j = np.uint64(columns[p])
            product = data[p] * z[0, j]
            high, lost = two_sum(high, product)
            low += lost + fma(data[p], z[1, j], fma(data[p], z[0, j], -product))
        t[r] = high + low
    for cone in range(sets.groups, len(sets.radii)):
        squares = 0.0
        for r in range(sets.firsts[cone], sets.firsts[cone + 1]):
            squares += t[r] ** 2
        t[len(sets.offset) + cone] = (sets.radii[cone] - squares / sets.radii[cone]) / 2


@jit(inner=True)
def move(z: Array, length: float, step: Array) -> None:
    """Add a multiple of the step to z, whose second row keeps what the first rounds away."""
    for j in range(z.shape[1]):
        z[0, j], z[1, j] = two_sum(z[0, j], length * step[j] + z[1, j])


@jit(fastmath={"reassoc", "contract"})
def gradient_at(sets: Sets, smooth: Smooth, y: Array, z: Array, t: Array, u: Array) -> Array:
    """Return the gradient of the Lagrangian. The rows of each ball are given their part of u."""
    found, misfit, dense = smooth.cost.copy(), np.zeros(len(y)), smooth.dense
    for i in range(len(dense)):
        own = -y[i]
        for j in range(len(found)):
            own += dense[i, j] * z[j]
        for j in range(len(found)):
            found[j] += own * dense[i, j]
    multiply(smooth.sparse, z, misfit)
    for i in range(len(y)):
        misfit[i] -= y[i]
    _add_adjoint(smooth.sparse, misfit, found)
    for cone in range(sets.groups, len(sets.radii)):
        for r in range(sets.firsts[cone], sets.firsts[cone + 1]):
            u[r] = -u[len(sets.offset) + cone] * t[r] / sets.radii[cone]
    _add_adjoint(sets.rows, u, found)
    return found


def factorize(sets: Sets, newton: Newton, t: Array, u: Array, shift: Array) -> None:
    """Factorize with the weights and directions in `newton`, and with the balls' curvature."""
    if len(sets.radii):
        _complete_cones(sets, newton, t, u)
    factorize_weighted(newton.plan, newton.factor, newton.data, newton.weights, shift)


@jit()
def _complete_cones(sets: Sets, newton: Newton, t: Array, u: Array) -> None:
    """Give each ball its curvature and its normal, and each cone its row of rank one."""
    for cone in range(sets.groups, len(sets.radii)):
        pressure = max(-u[len(sets.offset) + cone], 0.0) / sets.radii[cone]
        for r in range(sets.firsts[cone], sets.firsts[cone + 1]):
            newton.weights[r] = pressure
            newton.direction[r - sets.firsts[0]] = -t[r] / sets.radii[cone]
    multiply(newton.spread, newton.direction, newton.data[len(sets.rows.data) :])


@jit()
def newton_step(sets: Sets, newton: Newton, gradient: Array, missed: Array) -> tuple[Array, Array]:
    """Return Newton's step for the point, dz, and for the multipliers, du.

    They solve H dz + Kᵀdu = −gradient and du = W (missed + K dz), with the Hessian H, the rows K
    and their weights W. `missed` is how far each row is from the value that it should have.
    """
    count, first, direction = len(sets.offset), sets.firsts[0], newton.direction
    for cone in range(sets.groups):
        missed[count + cone] = 0.0
        for r in range(sets.firsts[cone], sets.firsts[cone + 1]):
            missed[count + cone] += direction[r - first] * missed[r]
    dz, du = solve_weighted(
        newton.plan, newton.factor, newton.data, newton.weights, gradient, missed
    )
    for cone in range(sets.groups):
        for r in range(sets.firsts[cone], sets.firsts[cone + 1]):
            du[r] += direction[r - first] * du[count + cone]
        du[count + cone] = 0.0
    return dz, du
