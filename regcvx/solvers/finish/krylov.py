"""Solving the unregularized equations with a factorization of the regularized ones."""

from collections.abc import Callable

import numpy as np

from regcvx.inputs.arrays import EPS, Array

_STEPS = 30  # each removes about one direction that the regularization hides; most solves take two
_SOLVED = 1e-12  # of the right side: about what rounding leaves on a face of ordinary condition
_STUCK = 0.1  # of the right side: a residual that refinement would take too long to remove
_FLAT = 1e-14  # a direction that the matrix shrinks by more is in its null space, to rounding


def solve(
    multiply: Callable[[Array], Array], precondition: Callable[[Array], Array], right: Array
) -> tuple[Array, Array]:
    """Return the solution of the unregularized equations, and its residual.

    One plain step is followed by generalized conjugate residuals. Every step is a combination of
    regularized solutions, each the smallest of its kind. So where the matrix is singular, the
    solution stays small.
    """
    size = np.abs(right).max(initial=0.0)
    if not 0 < size < np.inf:
        return 0 * right, 0 * right
    x = precondition(right := right / size)
    left, basis = right - multiply(x), list[tuple[Array, Array]]()
    for _ in range(_STEPS):
        if not np.abs(left).max() > _SOLVED + 4 * EPS * np.abs(x).max():
            break
        image = multiply(step := precondition(left))
        for earlier, its_image in basis:
            share = its_image @ image
            step, image = step - share * earlier, image - share * its_image
        if not (length := np.linalg.norm(image)) > _FLAT * np.linalg.norm(step):
            break
        basis.append((step / length, image / length))
        share = basis[-1][1] @ left
        x, left = x + share * basis[-1][0], left - share * basis[-1][1]
    return size * x, size * left


def share(left: Array, right: Array) -> float:
    """Return the share of a solution that may be wrong, judged by the residual that is `left`."""
    return float(
        np.clip(
            10 * np.abs(left).max(initial=0.0) / (np.abs(right).max(initial=0.0) or 1.0),
            10 * _SOLVED,
            _STUCK,
        )
    )


def stuck(left: Array, right: Array) -> bool:
    """Return whether much of the right side is outside the matrix's range."""
    return bool(np.abs(left).max(initial=0.0) > _STUCK * np.abs(right).max(initial=0.0))
