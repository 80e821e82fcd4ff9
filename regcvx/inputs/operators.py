"""Tests that an operator is linear, that its adjoint is its transpose, and that it hasn't changed.

They use a few random vectors. So they find a fault that shows on most inputs, and prove nothing.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from regcvx.errors import InputWarning, UnsupportedError, quietly, warn

SINGLE = 1e-4  # of a product's size: more than single precision leaves in a long sum
DOUBLE = 1e-11  # the same for double precision
_SLIGHT = 0.1  # an adjoint that is off by less may be a GPU's unmatched back-projector
_SIZES = (1.0, 2.0**-30, 2.0**30)  # of the trial vectors, to find a threshold or a saturation
_PAIRS = 6  # of random vectors, which give the adjoint's mismatch to about a third of itself
RESCALED = 0.7310585786300049  # any factor with all its digits: rounding doesn't scale with it
# Times the rounding that one product shows: more than another processor or thread count changes it.
_ROUNDINGS = 16


class Fingerprint:
    """An operator's product with a fixed vector, by which a later change to it is noticed.

    An operator is the caller's code and data, so it can't be copied as an array can. The vector has
    no small entries, so a change to any entry of the matrix shows, unless it is lost in the
    rounding of the largest products.
    """

    def __init__(self, operator: Any) -> None:
        self.operator, x = operator, _fixed_vector(operator.shape[1])
        self.product = operator @ x
        seen = np.abs(operator @ (RESCALED * x) / RESCALED - self.product).max()
        least = np.finfo(float).eps * len(x) ** 0.5 * np.abs(self.product).max()
        self.allowed = _ROUNDINGS * max(seen, least)

    def change(self) -> float:
        """Return how far the product has moved, relative to its size; 0 if only by rounding."""
        now = self.operator @ _fixed_vector(self.operator.shape[1])
        moved = np.abs(now - self.product).max()
        return float(moved / np.abs([now, self.product]).max()) if moved > self.allowed else 0.0

    def holds(self) -> bool:
        """Return whether the operator still works, and has the product that it had."""
        with suppress(Exception):  # the user's functions can fail in any way
            return not self.change()
        return False

    def require_unchanged(self) -> None:
        """Raise `UnsupportedError` if the operator no longer has the product that it had."""
        if change := self.change():
            raise UnsupportedError(
                f"the operator A has changed since it was given (a product differs by {change:.1e} "
                "of its size), and its matrix was not kept: it is too large, or no solver had "
                "needed it. Undo the change, or use replace(A=...) to read it afresh"
            )


def _fixed_vector(size: int) -> Any:
    values = np.random.default_rng(0).uniform(-1, 1, size)
    return values + np.sign(values)


def require_linear(name: str, forward: Callable[[Any], Any], columns: int) -> float:
    """Raise unless f(a x + b y) = a f(x) + b f(y) to rounding; return the relative error seen."""
    if np.any(at_zero := forward(np.zeros(columns))):
        raise UnsupportedError(
            f"{name} must be linear, but it is affine or nonlinear: it maps 0 to entries as large "
            f"as {np.abs(at_zero).max():.3g}. Subtract that constant from the operator and from "
            "the data"
        )
    x, y = np.random.default_rng(0).standard_normal((2, columns))
    first, second, worst = forward(x), forward(y), 0.0
    sizes = np.abs(first) + np.abs(second)
    for size in _SIZES:
        errors = np.abs(forward(size * (0.7 * x - 1.3 * y)) / size - (0.7 * first - 1.3 * second))
        error = float(errors.max() / (sizes.max() or 1.0))
        # In double precision, a row in small units is judged by itself.
        alone = error <= DOUBLE and np.any(errors > _SLIGHT * sizes + DOUBLE**1.25 * sizes.max())
        if error > SINGLE or alone:
            raise UnsupportedError(
                f"{name} must be linear, but it is nonlinear: for random x and y of size "
                f"{size:.0e}, its product with a x + b y is not a and b times its products with x "
                f"and y (the largest error is {error:.1e} of the largest product)"
            )
        worst = max(worst, error)
    return worst


def takes_complex(operator: Any) -> bool | None:
    """Return whether A(i x) is i A(x) for a real x; or None, if it is something else.

    It is False for code that was written for real vectors, which fails or drops the imaginary part.
    A real PyLops operator may drop only some of it, and says with `clinear` whether that is meant.
    """
    x = _fixed_vector(int(operator.shape[1]))
    due = 1j * np.ravel(operator.matvec(x.copy()))
    try:
        with quietly():
            turned = np.ravel(operator.matvec(1j * x))
    except Exception:  # the user's functions can fail in any way
        return False
    keeps, drops, conjugates = (
        np.abs(turned - factor * due).max() <= SINGLE * np.abs(due).max() for factor in (1, 0, -1)
    )
    if keeps:
        return True
    real = drops or (hasattr(operator, "clinear") and not (conjugates or due.real.any()))
    return False if real and getattr(operator, "clinear", True) else None


def require_adjoint(name: str, operator: Any) -> float:
    """Hold yᵀ(A x) against (Aᵀy)ᵀx, and return their relative mismatch.

    It raises at a large mismatch, and warns of one that is past single precision.
    """
    rng, (rows, columns) = np.random.default_rng(0), operator.shape
    pairs, along = np.zeros((2, _PAIRS)), np.zeros(2)
    for k in range(_PAIRS):
        x, y = rng.standard_normal(columns), rng.standard_normal(rows)
        product = operator @ x
        pairs[:, k] = y @ product, (operator.T @ y) @ x
        if k < 2:  # with y = A x nothing cancels, so a wrong factor shows to all its digits
            along += product @ product, (operator.T @ product) @ x
    if not along[0]:
        return 0.0
    factor, size = along[1] / along[0], np.sqrt(along[0] / 2 * _PAIRS)
    mismatch = max(float(np.linalg.norm(pairs[1] - pairs[0]) / size), abs(factor - 1))
    rest = np.linalg.norm(pairs[1] - factor * pairs[0]) / size
    cause = f"differs from its transpose by about {mismatch:.2g} of its size"
    if rest <= SINGLE * abs(factor):
        cause = f"is {factor:.6g} times its transpose (divide rmatvec by that factor)"
    if mismatch > _SLIGHT:
        raise UnsupportedError(f"the adjoint of {name} is wrong: it {cause}")
    if mismatch > SINGLE:
        warn(
            f"the adjoint of {name} {cause}, as in an unmatched back-projector. The draws can be "
            "off by that share, times the problem's condition number",
            InputWarning,
        )
    return mismatch
