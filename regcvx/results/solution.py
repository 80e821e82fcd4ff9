"""The answer to one problem, as users hold it."""

from dataclasses import dataclass, field

import numpy as np
from scipy.sparse.linalg import LinearOperator

from regcvx.errors import UnsupportedError
from regcvx.geometry.face import Face
from regcvx.geometry.multipliers import by_term
from regcvx.inputs.arrays import Array
from regcvx.inputs.resources import one_thread
from regcvx.matrix_free import derivatives
from regcvx.objective import Objective, Source
from regcvx.proof.claim import Claim
from regcvx.proof.reasons import Assumption, Reason
from regcvx.results.misfit import data_counts, squared_residuals
from regcvx.results.provenance import USED, solvers_of
from regcvx.solvers.jacobian import jacobian

_ROOT_TWO = 1.4142135623731  # a little over √2, so that a product with it is never rounded below


def bound_on_entries(objective: Objective, claim: Claim) -> Array:
    """Return each result's error bound. The judge's is for each real or imaginary part alone."""
    return claim.error_bound * _ROOT_TWO if objective.grid.is_complex else claim.error_bound


@dataclass(frozen=True, eq=False)
class Solution:
    """The answer to one problem.

    Attributes
    ----------
    x : ndarray
        Of the model's shape.
    objective : float
        Its value at x, with the constraints left out.
    face : Face
        `Face.UNKNOWN` where it couldn't be established.
    certified : bool
        Whether it is proved that a minimizer lies on `face`, within `error_bound` of x.
    reason : str
        Empty if it is certified; else why not, as a phrase that docs/certification.md explains.
    assumes : str
        Empty for a plain proof; else what the face or the bound rests on, such as a rule for ties
        or an operator's tests.
    solver : str
        The exact solver that found it, as `solver="auto"` chose it. It is empty for ADMM.
    kkt_residual : float
        Relative; infinite for an infeasible x, and NaN where it isn't computed. It proves nothing.
    error_bound : float
        No entry of x is further than this from that minimizer; infinite where nothing is proved.
    misfit : float
        χ² over the number of data: (b − A x)ᵀ P (b − A x) / m, for the observed b and its precision
        P, whatever `b_hat` was solved for. The parts of a complex datum count as two. It is about
        1 if the model and its noise are right, or less by the share of the data that x can absorb.
    unique : int
        1 if the minimizer is proved to be unique, 0 if it is proved not to be, and else −1.
    multipliers : dict or None
        For each term, a multiplier for each of its signs in ``face.signs``; a group of a norm has
        one for each of its rows. A penalized row has its subgradient, such as a number in [−w, w]
        for w |t|. A constraint has CVXPY's dual value, which is at least 0 for an inequality, and
        a maximum has a weight for each affine function. Where active rows are dependent, these
        are one choice of many. It is None for ADMM and for a CVXPY term that can't be read.
    """

    x: Array = field(repr=False)
    objective: float
    face: Face
    certified: bool
    kkt_residual: float
    error_bound: float = np.inf
    unique: int = -1
    multipliers: dict[str, Array] | None = field(default=None, repr=False)
    _source: Source = field(default=Source(), repr=False)
    _data: Array | None = field(default=None, repr=False)
    _from_products: bool = field(default=False, repr=False)
    reason: str = ""
    assumes: str = ""
    solver: str = ""
    misfit: float = np.nan

    @classmethod
    def _from_claim(
        cls, objective: Objective, claim: Claim, data: Array, asked: object
    ) -> "Solution":
        """Return the first row of the claim, which is about these data, from the solver `asked`."""
        value = objective.value(claim.x[:1], objective.targets.whiten(data), claim.penalty)
        u = None if claim.multipliers is None else claim.multipliers[0]
        return cls(
            x=objective.grid.unflatten(claim.x[0]),
            objective=float(value[0]),
            face=Face._from_pattern(objective.layout, claim.pattern[0], claim.dimension[0]),
            certified=bool(claim.certified[0]),
            kkt_residual=float(claim.kkt_residual[0]),
            error_bound=float(bound_on_entries(objective, claim)[0]),
            unique=int(claim.unique[0]),
            multipliers=None if u is None else by_term(objective.extended.table, u),
            reason=Reason(claim.reason[0]).phrase,
            assumes=Assumption(int(claim.assumes[0])).phrase,
            solver=USED[solvers_of(objective, str(asked), claim)[0]],
            misfit=float(
                squared_residuals(objective, claim.x[:1]).sum() / data_counts(objective).sum()
            ),
            _source=Source(objective),
            _data=data,
            _from_products=bool(claim.from_products[0]),
        )

    def jacobian(self) -> LinearOperator:
        """Return dx / db_hat on this face, as a SciPy `LinearOperator` with its transpose.

        Its rows are the entries of x, flattened in the model's order; a complex entry has a row
        for its real part and then one for its imaginary part. Its columns are the data
        that the model keeps; complex data have their real parts and then their imaginary parts.
        It is the derivative of the minimizer wherever a small change keeps the face, which is
        almost everywhere. A product that can't be computed accurately raises `SolverError`.
        """
        objective = self._source.objective
        if objective is None or self._data is None:
            raise UnsupportedError("jacobian needs the model, which a pickle drops; solve again")
        if not self.certified:
            raise UnsupportedError("jacobian needs a certified solution, since it needs the face")
        if self.unique == 0:
            raise UnsupportedError("the minimizer is not unique, so x has no derivative")
        pattern = np.frombuffer(self.face._pattern, dtype=np.int8)
        signs = objective.extended.table.patterns.signs_of(pattern)
        with one_thread():
            x = objective.grid.flatten_all(self.x[None])[0]
            method = derivatives.jacobian if self._from_products else jacobian
            return method(objective, self._data, x, signs)
