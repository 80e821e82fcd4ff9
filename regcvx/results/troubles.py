"""The judge's reasons in a run, counted, and the warnings that give them with their remedies."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

from regcvx.errors import (
    ConvergenceWarning,
    NonUniqueWarning,
    UncertifiedWarning,
    ViolationWarning,
    warn,
)
from regcvx.geometry.pieces import Kinks, Lifted, Opaque
from regcvx.geometry.points import ROUNDING
from regcvx.inputs.arrays import Array
from regcvx.inputs.matrices import apply
from regcvx.objective import Objective
from regcvx.proof.claim import Claim
from regcvx.proof.magnitudes import RANGE
from regcvx.proof.reasons import Reason
from regcvx.results.real_fit import warn_if_complex_fits_better
from regcvx.solvers import giving_up

_NEGLIGIBLE = 1e-8  # of the size of x: a violation within the accuracy of a converged solver
_CHUNK = 1_000_000  # entries of x that are checked at once, so that no copy of all draws is made

_CONDITIONING = (
    "Try centring the data and centring or scaling A's columns, more regularization, or a "
    "GaussianPrior"
)
# For each reason that an exact solver can have, what happened and what to do about it.
_REMEDIES = {
    Reason.NOT_CONVERGED: (
        "no start could be refined to a minimizer within the caps on work, as when the problem is "
        f"degenerate or badly scaled. {_CONDITIONING}"
    ),
    Reason.DEPENDENT_ROWS: (
        "the active rows or constraints are dependent to rounding, or only touch, so it is open "
        "whether they can all hold at once. Remove redundant constraints, or move them apart"
    ),
    Reason.SINGULAR_FACE: (
        "the data leave too little curvature along the face to bound the error, in the precision "
        f"that the caps on work allow. {_CONDITIONING}"
    ),
    Reason.SMALL_MARGIN: (
        "a row is too near its kink, or a multiplier too near its bound, for the precision that "
        f"was reached. Matrices reach more digits than products alone do. {_CONDITIONING}"
    ),
    Reason.SMALL_GROUPS: (
        "some groups are too near zero to tell whether they vanish. Rely on error_bound, or use a "
        "polyhedral term, such as anisotropic TV, if you need the face"
    ),
    Reason.OUT_OF_RANGE: (
        f"the proof holds only for magnitudes from {RANGE[0]:g} to {RANGE[1]:g}, and the data, the "
        "noise precision, A's columns or a strength are outside that. Change their units"
    ),
    Reason.CONVEXITY_UNPROVED: (
        "a precision or a quadratic form isn't proved to be semidefinite. Add a little to its "
        "diagonal, or write it as a sum of squares"
    ),
    Reason.AUXILIARY_VARIABLES: (
        "the face of x couldn't be told from that of a term's auxiliary variables. Rely on "
        "error_bound, or use a built-in term"
    ),
    Reason.UNREAD_TERM: (
        "{obstacles}, so the face is unknown. Write the term with piecewise linear-quadratic atoms "
        "and norms, if you need the face"
    ),
    Reason.STOPPED_EARLY: (
        "{obstacles}, and CVXPY's solver stopped early or gave an inaccurate solution, so x "
        "may be far off. Rescale the data or the term"
    ),
    Reason.INACCURATE_OPERATOR: (
        "A's products are less accurate than double precision, or the matrix that was found by "
        "probing A doesn't repeat A's product at x. Pass A as a sparse matrix, or compute it in "
        "double precision"
    ),
    Reason.APPROXIMATE_METHOD: (
        "from products alone, these terms get only ADMM, which is not exact. A face is proved "
        "under L1 on entries, groups that don't overlap, bounds, or one orthogonal Wavelet; and "
        "for a real x, under anisotropic TV and GraphTV. Use those, or solver='auto', which solves "
        "on matrices if they fit in memory"
    ),
    Reason.TOO_MANY_PRODUCTS: (
        "the matrix-free solver didn't converge within its cap. Add a GaussianPrior, or use "
        "solver='auto', which tries such a draw again on matrices if they fit in memory"
    ),
    Reason.NOT_RECORDED: "they come from an older checkpoint. Draw them again to learn the reason",
}


@dataclass(frozen=True)
class Troubles:
    """Counts of results, which add up over the parts of a run.

    Attributes
    ----------
    reasons
        How many results have each reason, the certified ones included.
    bounded
        How many have an error bound though they aren't certified.
    violations
        For each term whose constraint some uncertified result breaks, the most that one does so by.
    serious
        Those of the terms for which that is more than a converged solver would leave.
    """

    reasons: Counter[int] = field(default_factory=Counter)
    bounded: int = 0
    non_unique: int = 0
    seems_non_unique: int = 0
    violations: Counter[str] = field(default_factory=Counter)
    serious: frozenset[str] = frozenset()

    @classmethod
    def of(cls, objective: Objective, claim: Claim) -> "Troubles":
        """Count the claim's reasons, and measure how far its unproved points break constraints."""
        unproved = ~claim.certified
        measurable = np.flatnonzero(unproved & np.isfinite(claim.x).all(axis=1))
        violations, serious = _violations(objective, claim.x, measurable)
        return cls(
            reasons=Counter(claim.reason.tolist()),
            bounded=int(np.sum(unproved & np.isfinite(claim.error_bound))),
            non_unique=int(np.sum(claim.unique == 0)),
            seems_non_unique=int(claim.seems_non_unique.sum()),
            violations=violations,
            serious=serious,
        )

    def __add__(self, other: "Troubles") -> "Troubles":
        return Troubles(
            self.reasons + other.reasons,
            self.bounded + other.bounded,
            self.non_unique + other.non_unique,
            self.seems_non_unique + other.seems_non_unique,
            self.violations | other.violations,  # the larger of each
            self.serious | other.serious,
        )

    @property
    def certified_share(self) -> float:
        return self.reasons[Reason.NONE] / self.reasons.total()

    @property
    def settings(self) -> dict[str, object]:
        """Return what a result keeps of the broken constraints, so that its summary can say it."""
        if not self.violations:
            return {}
        return {"violation": max(self.violations.values()), "violated": sorted(self.violations)}

    def warn(self, objective: Objective) -> None:
        """Give one warning for each kind of trouble, with a count."""
        warn_if_complex_fits_better(objective)
        total, amounts = self.reasons.total(), self.violations.most_common()
        count, lines = explained(objective, self.reasons)
        if count:
            kept = f", and {self.bounded} have a proved error_bound" * bool(self.bounded)
            slight = [
                f"{name} by up to {by:.1e}" for name, by in amounts if name not in self.serious
            ]
            broken = f" Some break {' and '.join(slight)}." * bool(slight)
            warn(
                f"{count} of {total} results could not be certified. They are kept, with "
                f"certified=False{kept}.{broken} The reasons are:{lines}",
                UncertifiedWarning,
            )
        if count := self.reasons[Reason.ITERATION_LIMIT]:
            warn(
                f"ADMM reached its iteration limit before its tolerance in {count} of {total} "
                "results; raise iterations, or change rho",
                ConvergenceWarning,
            )
        if count := self.reasons[Reason.TOO_MANY_PRODUCTS]:
            warn(
                f"the matrix-free solver reached its cap, of at most {giving_up.MOST_PRODUCTS:,} "
                f"products, before converging in {count} of {total} results, so x may be far off. "
                "A GaussianPrior or a stronger regularizer makes the problem better conditioned",
                ConvergenceWarning,
            )
        shown, unsure = self.non_unique, self.seems_non_unique
        claims = [f"is not unique in {shown} of {total} results"] * bool(shown)
        claims += [
            f"may not be unique in {unsure} of {total} results (regcvx couldn't decide)"
        ] * bool(unsure)
        if claims:
            warn(
                f"the minimizer {', and '.join(claims)}: x can move in a direction that neither A, "
                "the prior nor the regularizer sees (repeated or empty columns, gaps, or too few "
                "data). Which minimizer you get depends on the solver; a GaussianPrior or a "
                "Tikhonov term makes it unique",
                NonUniqueWarning,
            )
        if serious := [name for name, _ in amounts if name in self.serious]:
            most = self.violations[serious[0]]
            broken = f"x violates a constraint by up to {most:.1e}, in {' and '.join(serious)}"
            if self.reasons[Reason.INEXACT_SOLVER] or self.reasons[Reason.ITERATION_LIMIT]:
                message = (
                    f"ADMM's {broken}, as Algorithm A.1 allows. Pass rc.ADMM(..., feasible=True) "
                    "for feasible draws, or iterate longer"
                )
            else:
                message = (
                    f"an uncertified {broken}. No solver found a better point; the constraints "
                    "may conflict, or be badly scaled"
                )
            warn(message, ViolationWarning)


def explained(objective: Objective, reasons: Counter[int]) -> tuple[int, str]:
    """Return how many results an exact solver left open, and a line for each of their reasons."""
    counts = [(Reason(each), count) for each, count in reasons.most_common() if each in _REMEDIES]
    obstacles = objective.function.obstacles
    lines = (
        f"\n- {reason.phrase} ({count}): {_REMEDIES[reason].format(obstacles=obstacles)}."
        for reason, count in counts
    )
    return sum(count for _, count in counts), "".join(lines)


def _violations(objective: Objective, x: Array, rows: Array) -> tuple[Counter[str], frozenset[str]]:
    """Return by how much these rows of x break each term's constraint, and where that is serious.

    The amounts are in the units of the user's own rows. Whether one is more than rounding, or is
    serious, is judged in the units of x.
    """
    function, amounts, serious = objective.function, Counter[str](), set[str]()
    for name, piece in zip(function.names, function.pieces, strict=True):
        if not (len(rows) and (piece.hard or isinstance(piece, Opaque | Lifted))):
            continue
        units = np.ones(1)
        if isinstance(piece, Kinks):
            units = abs(sp.csr_array(piece.matrix)).max(axis=1).toarray().ravel()
            units = np.where(units > 0, units, 1.0)
        for part in np.array_split(rows, min(1 + len(rows) * x.shape[1] // _CHUNK, len(rows))):
            t = apply(piece.operator, x[part]) - piece.offset
            size = max(np.abs(x[part]).max(), objective.design.curvature**-0.5)
            if (share := piece.violation(t / units).max() / size) > ROUNDING:
                amounts[name] = max(amounts[name], float(piece.violation(t).max()))  # type: ignore[assignment]
            if share > _NEGLIGIBLE:
                serious.add(name)
    return amounts, frozenset(serious)
