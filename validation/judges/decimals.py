"""The minimizer with group norms and a ball, to 30 digits, by Newton's method in decimals.

Each |t| becomes √(t² + ε²) and the ball a logarithmic barrier, and ε is brought down by steps.
"""

from decimal import Decimal, localcontext
from typing import Any

import numpy as np

_DIGITS, _LAST = 120, 45  # the working precision, and the final ε as a negative power of ten


def decimals(values: Any) -> Any:
    return np.vectorize(Decimal, otypes=[object])(np.asarray(values, dtype=float))


def _solve(matrix: Any, right: Any) -> Any:
    rows = np.column_stack([matrix, right])
    for k in range(len(rows)):  # it is positive definite, so there is no need to pivot
        rows[k] = rows[k] / rows[k, k]
        others = np.arange(len(rows)) != k
        rows[others] -= np.outer(rows[others, k], rows[k])
    return rows[:, -1]


def minimizer(A: Any, b: Any, groups: list[Any], weight: float, p: float, ball: Any) -> Any:
    """Of ½‖A x − b‖² + weight Σ ‖D x‖ₚ over each D in `groups`; `ball` is (c, r) or None."""
    with localcontext(prec=_DIGITS):
        A, b, groups = decimals(A), decimals(b), [decimals(D) for D in groups]
        w, power, eye = Decimal(weight), Decimal(p), decimals(np.eye(A.shape[1]))
        x = centre = decimals(np.zeros(len(eye)) if ball is None else ball[0])

        def model(x: Any, epsilon: Decimal) -> tuple[Any, Any, Any]:
            misfit = A @ x - b
            value, gradient, hessian = misfit @ misfit / 2, A.T @ misfit, A.T @ A
            for D in groups:
                t = D @ x
                squares = t * t + epsilon**2
                powers = squares ** (power / 2)
                size = powers.sum() ** (1 / power)
                weights = powers / squares * size / powers.sum()
                slope = weights * t
                inner = np.diag(weights * (1 + (power - 2) * t * t / squares))
                inner = inner - (power - 1) * np.outer(slope, slope) / size
                value, gradient = value + w * size, gradient + w * (D.T @ slope)
                hessian = hessian + w * (D.T @ inner @ D)
            if ball is not None:
                if (room := Decimal(ball[1]) ** 2 - (x - centre) @ (x - centre)) <= 0:
                    return Decimal("Infinity"), None, None
                push = 2 * (x - centre) / room
                value, gradient = value - epsilon * room.ln(), gradient + epsilon * push
                hessian = hessian + epsilon * (np.outer(push, push) + 2 * eye / room)
            return value, gradient, hessian

        for digits in range(_LAST + 1):
            epsilon = Decimal(10) ** -digits
            value, gradient, hessian = model(x, epsilon)
            enough = epsilon / 1000 if digits < _LAST else epsilon**2
            while -(gradient @ (step := -_solve(hessian, gradient))) > enough:
                while (trial := model(x + step, epsilon))[0] > value + gradient @ step / 4:
                    step = step / 3
                x, (value, gradient, hessian) = x + step, trial
        return x
