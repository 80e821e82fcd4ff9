"""A certificate for one draw, and the verdict on one."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from fractions import Fraction
from functools import cache, partial
from typing import Any

import numpy as np

import regcvx.checker as checker
from regcvx.certificates.altered import require_unaltered
from regcvx.certificates.bound_witness import bound_witness
from regcvx.certificates.digits import Point, refined, solved_exactly
from regcvx.certificates.encoding import Arrays, integers, numbers
from regcvx.certificates.face_witness import face_witness
from regcvx.certificates.stated import Stated
from regcvx.checker import Checked, Refused, own_arithmetic
from regcvx.choice import exact_solver
from regcvx.errors import FileFormatError, SolverError, TooLargeError, UnsupportedError
from regcvx.geometry.points import signs_at
from regcvx.inputs.archives import write_npz
from regcvx.inputs.arrays import Array, as_path
from regcvx.inputs.resources import one_thread, within_memory
from regcvx.objective import Objective, extended_data
from regcvx.proof.claim import Claim
from regcvx.proof.evidence.integers import as_integers
from regcvx.proof.proposal import Proposal
from regcvx.proof.reasons import Assumption
from regcvx.proof.statement import Statement, is_strictly_convex
from regcvx.proof.verdict import error_bound
from regcvx.solvers.auxiliary.completion import complete
from regcvx.solvers.solve import ExactSolver

_TRIALS = (1e-25, 1e-10, 1e-6, 1e-3)  # radii, as shares of max |z|, within which a bound is sought
# The checker's radius rests on products in doubles, which another BLAS rounds differently. A claim
# that is made from that radius has this share of it to spare, so that it is accepted there too.
_SPARE = Fraction(1, 8)


@dataclass(frozen=True, eq=False, repr=False)
class Certificate:
    """A problem, a claim about its minimizer, and a witness for `rc.check` to hold them against.

    Attributes
    ----------
    arrays : mapping
        The arrays of its file, which docs/checker.md lists.
    """

    arrays: Mapping[str, Array]

    def save(self, path: Any) -> None:
        """Write the arrays to an .npz file at exactly `path`, atomically."""
        write_npz(as_path("path", path), dict(self.arrays))

    def __repr__(self) -> str:
        dimension, shape = self.arrays["dimension"][0], tuple(self.arrays["shape"].tolist())
        face = f"a face of dimension {dimension}" if dimension >= 0 else "no face"
        try:
            bound = checker.rounded_up(checker.File(self.arrays).vector("error_bound", 1)[0])
        except (ValueError, Refused):
            bound = "a damaged bound"
        return f"Certificate(x of shape {shape} within {bound}, {face})"


def check(certificate: Any) -> Checked:
    """Return the checker's verdict on a `Certificate`, or on the file at a path.

    The checker shares no code with the solvers or with their proof. A damaged file raises
    `FileFormatError`.

    Examples
    --------
    >>> import regcvx as rc
    >>> model = rc.Posterior([[3]], [2], noise_precision=1, regularizer=rc.L1())
    >>> checked = rc.check(model.certificate())
    >>> checked.accepted, checked.dimension, checked.x[0].limit_denominator()
    (True, 1, Fraction(5, 9))
    >>> checked.distance < 1e-15, checked.objective([1])
    (True, Fraction(3, 2))
    """
    if not isinstance(certificate, Certificate | str | os.PathLike):
        raise TypeError(f"certificate must be a Certificate or a path, got {certificate!r:.60}")
    try:
        if isinstance(certificate, Certificate):
            return checker.check(certificate.arrays)
        return checker.check(checker.load(as_path("certificate", certificate)))
    except checker.Damaged as error:
        raise FileFormatError(f"{certificate} is damaged, or is no certificate: {error}") from None


def require_checkable(objective: Objective) -> None:
    """Raise, by name, for a term that the checker doesn't take."""
    function = objective.extended.function
    if function.opaque:
        raise UnsupportedError(f"the checker needs every term's rows, but {function.obstacles}")
    named = zip(function.names, function.pieces, strict=True)
    if others := [
        f"{name} has p = {p:g}" for name, own in named if (p := getattr(own, "p", 2)) != 2
    ]:
        raise UnsupportedError(f"the checker takes group norms of p = 1, 2 and ∞, but {others[0]}")


def make_certificate(objective: Objective, data: Array, x: Array, bound: float) -> Certificate:
    """Return the certificate of the claim that a minimizer for these data is within `bound` of x.

    Witnesses are tried, cheapest first, until the checker accepts one. If it accepts none, the
    certificate that it would refuse is returned, so that `check` can say why.

    An x that is further than `bound` from the minimizer raises `ValueError`. A finite `bound` is
    widened only by rounding and by the witness's own radius, and never to reach x.
    """
    require_checkable(objective)
    if not np.isfinite(x).all():
        raise ValueError("this draw was altered, or never solved: x has entries that aren't finite")
    with one_thread(), own_arithmetic(), _needing_matrices():
        return _first_accepted(objective, data, x, bound)


@contextmanager
def _needing_matrices() -> Iterator[None]:
    """Replace a `TooLargeError`'s advice, which is to change the solver, by what helps here."""
    try:
        with within_memory():
            yield
    except TooLargeError as cause:
        raise TooLargeError(
            "this model is too large for a certificate, which must hold A and the regularizer's "
            f"rows as matrices, whichever solver made the draw: {str(cause).split(';')[0]}. The "
            "draw's own error_bound stands; for the checker, use a smaller model or more memory"
        ) from None


def _first_accepted(objective: Objective, data: Array, x: Array, bound: float) -> Certificate:
    """Return the certificate that `make_certificate` describes."""
    objective = objective.tabulated()
    extended, data = objective.extended, extended_data(objective, data)
    claim = {"certificate_version": integers(checker.VERSION), "x": numbers(x)}
    claim |= {
        "shape": integers(objective.grid.parts.shape),
        "by_columns": integers(objective.grid.order == "F"),
    }
    solver = exact_solver(extended, "active-set")
    found = _claim_at(objective, solver, data, x, bound)
    try:
        stated = Stated(extended, data)
        claim |= stated.arrays()
    except Refused as refusal:
        raise UnsupportedError(f"no certificate could be made: {refusal}") from None
    grounds, unique = found.grounds, bool(found.unique[0] == 1)
    near = (point := refined(stated, solver, grounds)).z[: len(x)].astype(float)
    radius = error_bound(near[None], grounds.proposal.z, grounds.distance)[0]
    require_unaltered(stated, x, bound, near, float(radius), unique)
    refused, causes = list[Arrays](), []
    for witness in _witnesses(stated, point, found):
        try:
            arrays = claim | witness() | {"error_bound": numbers(np.finfo(float).max)}
        except Refused as refusal:
            causes.append(str(refusal))
            continue
        if verdict := checker.check(arrays):
            near = verdict.x.ravel(objective.grid.order)
            require_unaltered(stated, x, bound, near, verdict.error_bound, unique)
            if not verdict.distance <= bound < np.inf:
                wider = verdict.distance + _SPARE * verdict.error_bound
                bound = float(np.nextafter(float(wider), np.inf))
            return Certificate(arrays | {"error_bound": numbers(bound)})
        refused.append(arrays)
    if not refused:
        raise UnsupportedError(f"no certificate could be made: {causes[-1]}")
    return Certificate(refused[0] | {"error_bound": numbers(min(bound, np.finfo(float).max))})


def _claim_at(
    objective: Objective, solver: ExactSolver, data: Array, x: Array, bound: float
) -> Claim:
    """Return the face and the witness of the minimizer at x, since there may be others."""
    extended = objective.extended
    first = solver.first_proposals(extended, data[None], 1)[0]
    found = solver.best_claim(extended, data, first).with_gap_bound()
    the_only_one = found.unique[0] == 1 and found.grounds.proved[0]
    if the_only_one or np.abs(found.x[0] - x).max() <= bound < np.inf:
        return found
    with suppress(SolverError):  # an x that was altered may have no auxiliary values
        z = complete(objective, x)
        start = Proposal.of(z, found.grounds.proposal.u, signs_at(extended.table, z))
        own = solver.claim_from(extended, data, start)
        found = own if own.grounds.proved[0] else found
    return found


def _witnesses(stated: Stated, point: Point, found: Claim) -> Iterator[Callable[[], Arrays]]:
    """Yield ways to make a witness: for the face if it is polyhedral, and then for a bound."""
    table, grounds = stated.table, found.grounds
    simple_case = grounds.strict[0] and grounds.unique[0] and table.size == table.entries
    flats = [False] if simple_case else [True, False]
    nearby = grounds.assumes[0] & Assumption.DEPENDENT_ROWS_RULE.value
    if grounds.proved[0] and not (table.function.curved or nearby):
        active = point.signs == 0
        small_integers = as_integers(Statement.of(stated.objective).rows)[1]
        choices = [table.simple, table.simple | small_integers, np.ones(table.rows, dtype=bool)]
        choices = list({(active & each).tobytes(): each for each in choices}.values())
        for eliminated in choices:
            yield from (partial(face_witness, stated, point, eliminated, flat) for flat in flats)
        exact_point = cache(partial(solved_exactly, stated, point))
        for eliminated in choices:
            yield lambda rows=eliminated: face_witness(stated, exact_point(), rows, flats[0])  # type: ignore[misc]
    size = float(abs(point.z).max()) or 1.0
    if is_strictly_convex(stated.objective) and table.size == table.entries:
        yield partial(bound_witness, stated, point, size, stiff=False, flat=False)
    for trial in _TRIALS:
        for flat in flats[::-1]:
            yield partial(bound_witness, stated, point, trial * size, stiff=True, flat=flat)
