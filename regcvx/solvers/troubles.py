"""What went wrong in a run, counted, and the warnings that say so."""

from dataclasses import astuple, dataclass

from regcvx.errors import (
    ConvergenceWarning,
    NonUniqueWarning,
    UncertifiedWarning,
    ViolationWarning,
    warn,
)
from regcvx.objective import Objective
from regcvx.proof.magnitudes import RANGE, within_range
from regcvx.solvers import giving_up

_NEGLIGIBLE = 1e-8  # of the size of x: a violation within the accuracy of a converged ADMM


@dataclass(frozen=True)
class Troubles:
    """Counts of results; ADMM's largest `violation` of a constraint and the `size` of its x."""

    total: int = 0
    certified: int = 0
    stalled: int = 0
    non_unique: int = 0
    undecided: int = 0
    bounded: int = 0  # stalled, and yet with an error bound
    inaccurate: int = 0
    from_products: int = 0
    violation: float = 0.0
    size: float = 0.0

    def __add__(self, other: "Troubles") -> "Troubles":
        pairs = list(zip(astuple(self), astuple(other), strict=True))
        return Troubles(*map(sum, pairs[:-2]), *map(max, pairs[-2:]))

    def _cause(self, objective: Objective) -> str:
        """Return the likeliest reason why some results were not certified."""
        if objective.function.opaque:
            short = (
                f". In {self.inaccurate} of them the solver stopped early or reported an "
                "inaccurate solution, so x may be far off; rescaling the data may help"
            )
            unknown = f"{objective.function.obstacles}, so their faces are unknown"
            return unknown + short * bool(self.inaccurate)
        if self.from_products:
            return (
                "from products alone, a face is proved only under L1 on entries, anisotropic TV, "
                "GraphTV and bounds, or one orthogonal Wavelet; and only if the Hessian on the "
                "face is far from singular, and A computes in double precision"
            )
        tabulated = objective.tabulated()
        if not within_range(tabulated, objective.targets.centre[None])[0]:
            return (
                f"the proof holds only for magnitudes from {RANGE[0]:g} to {RANGE[1]:g}, and the "
                "data, the noise precision, A's columns or a strength are outside that. Change "
                "their units"
            )
        if self.inaccurate:
            return (
                f"in {self.inaccurate} of them, the matrix that was found by probing A doesn't "
                "repeat A's product at x. Pass A as a sparse matrix"
            )
        if self.bounded == self.stalled and objective.extended.table.groups:
            return "some groups are too near zero to tell whether they vanish"
        return (
            "double precision left the proof open, and higher precision didn't settle it within "
            "its cap on work. A may be nearly singular, x far from 0 beside its variation, or the "
            "constraints may conflict or only touch. Try centring the data and centring or "
            "scaling A's columns, more regularization, or a GaussianPrior"
        )

    def warn(self, objective: Objective, exact: bool) -> None:
        """Give one warning for each kind of trouble, with a count."""
        total, stalled = self.total, self.stalled
        if stalled and exact:
            kept = f", and {self.bounded} have a proved error_bound" * bool(self.bounded)
            warn(
                f"{stalled} of {total} results could not be certified: {self._cause(objective)}. "
                f"They are kept, with certified=False{kept}",
                UncertifiedWarning,
            )
        elif stalled:
            warn(
                f"ADMM reached its iteration limit before its tolerance in {stalled} of {total} "
                "results; raise iterations, or change rho",
                ConvergenceWarning,
            )
        if self.from_products and self.inaccurate:
            warn(
                f"the matrix-free solver reached its cap of {giving_up.MOST_PRODUCTS:,} products "
                f"before converging in {self.inaccurate} of {total} results, so x may be far off. "
                "A GaussianPrior or a stronger regularizer makes the problem better conditioned",
                ConvergenceWarning,
            )
        shown, unsure = self.non_unique, self.undecided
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
        if self.violation > _NEGLIGIBLE * max(self.size, objective.design.curvature**-0.5):
            warn(
                f"ADMM's x violates a constraint by up to {self.violation:.1e}, as Algorithm A.1 "
                "allows. Pass rc.ADMM(..., feasible=True) for feasible draws, or iterate longer",
                ViolationWarning,
            )
