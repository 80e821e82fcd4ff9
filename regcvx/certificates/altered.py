"""Refusing a draw that isn't within its own error bound, so that no claim is made to fit it."""

from typing import Any

import numpy as np
from gmpy2 import mpq

from regcvx.certificates.stated import Stated
from regcvx.checker import EPS, exact, rounded_up
from regcvx.errors import UnsupportedError
from regcvx.inputs.arrays import Array

# A minimizer that is found again from a rounded x may be another one than the draw's own, a few
# roundings of max |x| away along a flat direction. Past this share, rounding doesn't explain it.
_DRIFT = 64 * EPS


def require_unaltered(
    stated: Stated, x: Array, bound: float, centre: Array, radius: Any, unique: bool
) -> None:
    """Raise unless x is within `bound` of `centre`, the minimizer as it was found, up to rounding.

    A true minimizer is within `radius` of `centre`, and all distances are those of the largest
    entry. A plain `ValueError` means that no minimizer is within the bound. An `UnsupportedError`
    means that one might be, since the radius is wide or there may be many, but that none was found.
    """
    if bound == np.inf:
        return
    moved, radius = exact(x) - exact(centre), mpq(radius) if radius < np.inf else np.inf
    if (apart := abs(moved).max()) <= bound:
        return
    found = f"x is {rounded_up(apart)} from the minimizer that was found"
    found += f", and its error bound is {rounded_up(mpq(bound))}"
    if (apart if unique else _change_of_fit(stated, moved)) - mpq(bound) > radius:
        raise ValueError(
            f"this draw was altered, or is not of this model and these data: {found}. "
            "No certificate is made for it"
        )
    # An x of 0 has no size of its own, and the centre may still miss it in its last digits.
    rounding = _DRIFT * np.abs(x).max() + float(min(radius, _DRIFT * _length_of(stated)))
    if apart - mpq(bound) > rounding:
        raise UnsupportedError(
            f"no certificate could be made: {found}. Either the draw was altered, or its own "
            f"minimizer{'' if unique else ', which may be one of many,'} could not be found again"
        )


def _length_of(stated: Stated) -> float:
    """Return a size for x that suits the data: max |b| over max |A|, with both whitened."""
    A, b = stated.A, np.concatenate([own.b for own in stated.data.values()])
    largest = float(abs(stated.whitening[A.row] * A.value).max(initial=0.0))
    return float(abs(stated.whitening * b).max(initial=0.0)) / (largest or 1.0)


def _change_of_fit(stated: Stated, moved: Array) -> Any:
    """Return at most the distance from a minimizer plus `moved` to every other minimizer.

    All minimizers have the same A z. So for a row a that acts on x alone, that distance is at least
    |aᵀ moved| / ‖a‖₁.
    """
    A = stated.A.only(stated.A.count(stated.A.column >= len(moved)) == 0)
    changes = abs(A @ np.r_[moved, exact(np.zeros(stated.n - len(moved)))])
    lengths = A.sums(abs(exact(A.value)))
    return max(changes[lengths > 0] / lengths[lengths > 0], default=0)
