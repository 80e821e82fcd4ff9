"""Holding a certificate's claim against what its witness shows, and saying the result."""

import math
from collections.abc import Mapping
from fractions import Fraction
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from gmpy2 import mpq

from .arithmetic import Damaged, Refused, own_arithmetic, require
from .face import check_face
from .gap import check_bound
from .lagrangian import Lagrangian
from .objective import objective_at
from .problem import FileProblem
from .reading import VERSION, File

fractions: Any = np.frompyfunc(lambda v: Fraction(int(v.numerator), int(v.denominator)), 1, 1)


class CheckedFields(NamedTuple):
    """The five fields that a `Checked` unpacks to."""

    accepted: bool
    reason: str
    x: Any = None
    error_bound: Any = None
    dimension: int | None = None


class Checked(CheckedFields):
    """The verdict. `reason` names the first condition that failed, or says what was checked.

    If it is `accepted`, no entry of the certificate's draw is further than `distance` from a
    minimizer. `x` is the witness, an array of `Fraction`s with far more digits than the draw, and
    is within `error_bound` of that minimizer. `dimension` is that of its face, or None if only the
    bound was checked. If there are `auxiliaries`, that face is a reformulation's, not the draw's.
    """

    distance: Any = None
    auxiliaries: int | None = None
    _problem: FileProblem | None = None

    def __bool__(self) -> bool:
        return self.accepted

    def __repr__(self) -> str:
        return f"{'accepted' if self.accepted else 'refused'}: {self.reason}"

    def objective(self, x: Any, *, constraints: bool = True) -> Any:
        """Return the objective that the file states at x, as a `Fraction`, or ∞ if x is infeasible.

        x holds floats or rationals, in the model's shape or flat. With `constraints=False` they are
        left out, as in `Solution.objective`. The value is exact, but that each irrational 2-norm is
        rounded up by under 1 in 2⁵⁰⁰. It is minimized over any auxiliary variables, or raises
        `ValueError` if they are tied to each other so that this would take a solver.
        """
        if (problem := self._problem) is None:
            raise ValueError(f"the file's problem could not be read: {self.reason}")
        if np.iscomplexobj(x):  # the file's fastest axis holds each entry's two parts
            x = np.ascontiguousarray(np.ravel(x, problem.order), dtype=complex).view(float)
        if (x := np.asarray(x, dtype=object)).shape not in (problem.shape, (problem.entries,)):
            raise ValueError(f"x must have the shape {problem.shape} or be flat, got {x.shape}")
        with own_arithmetic():
            point = np.array([_rational(each) for each in x.ravel(problem.order)], dtype=object)
            value = objective_at(problem, point, constraints)
            return value if value == math.inf else fractions(value)


def _rational(value: Any) -> Any:
    """Return one entry of the caller's x as a rational, with no rounding."""
    try:
        ratio: Any = (value, 1) if isinstance(value, Integral) else value.as_integer_ratio()
        return mpq(*map(int, ratio))
    except (AttributeError, OverflowError, ValueError):
        raise ValueError(f"x must hold finite real numbers, got {value!r:.60}") from None


def rounded_up(bound: Any) -> str:
    """Return the least number of two digits that is at least a rational, in the form 1.1e-01."""
    bits = bound.numerator.bit_length() - bound.denominator.bit_length()
    exponent = math.floor((bits - 2) * math.log10(2)) if bound else 0  # at most the true one
    while abs(tenths := -(-bound // mpq(10) ** (exponent - 1))) >= 100:
        exponent += 1
    return f"{int(tenths) / 10:.1f}e{exponent:+03d}"


def check_claim(problem: FileProblem, file: File) -> Checked:
    """Return the verdict on a certificate whose conditions all hold, and raise otherwise."""
    x, bound = file.vector("x", problem.entries), file.vector("error_bound", 1)[0]
    claimed = int(file.integers("dimension", -1, problem.n + 1, 1)[0])
    at = Lagrangian(problem, file)
    if claimed < 0:
        radii, dimension = np.full(problem.n, check_bound(at)), None
        face = "; the face was not checked"
    else:
        radii, dimension = check_face(at)
        dimension -= problem.gaps  # P1
        require(dimension == claimed, "the face has another dimension")
        face = f", on the claimed face of dimension {dimension}"
    z, radii = at.z[: len(x)], radii[: len(x)]
    distance = max(abs(x - z) + radii)  # V1
    require(distance <= bound, "x is not shown to be within its error bound")  # V2
    reason = f"a minimizer is within {rounded_up(bound)} of the claimed x{face}"
    if count := problem.auxiliaries:
        reason += f". The problem is a reformulation with {count} auxiliary variable"
        reason += "s" * (count > 1) + ", and that dimension isn't the draw's" * (claimed >= 0)
    witness = fractions(z).reshape(problem.shape, order=problem.order)
    checked = Checked(True, reason, witness, fractions(max(radii)), dimension)
    checked.distance, checked.auxiliaries = fractions(distance), count
    return checked


def check(arrays: Mapping[str, Any]) -> Checked:
    """Return the verdict on a certificate's arrays. Raises `Damaged` if they aren't one."""
    file, problem = File(arrays), None
    try:
        with own_arithmetic():
            version = file.integers("certificate_version", 1, 2**31, 1)[0]
            require(version == VERSION, f"version {version} is newer than this checker", Damaged)
            checked = check_claim(problem := FileProblem(file), file)
    except (Refused, MemoryError, OverflowError) as refusal:
        checked = Checked(False, str(refusal) or "it needs more memory than there is")
    except ValueError as error:  # such as text that is no number
        raise Damaged(str(error)) from None
    checked._problem = problem
    return checked
