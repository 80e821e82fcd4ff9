"""What the active set and the matrix-free solver would make of a model, found without solving.

Both get near a minimizer by some hundreds of steps, each of which multiplies by M and by the rows
of f. So their costs differ as the work of one step does. On matrices that is their nonzeros. The
matrix-free solver applies an operator or a wavelet in a few passes over x, however dense its matrix
is, but pays more for each entry of x. And where f has general rows, as a wavelet does, the active
set must also factorize a Hessian that soon fills in.

Work is counted in nonzeros of a sparse matrix. docs/solvers.md has the times behind the constants.
"""

import copy
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import LinearOperator

from regcvx.errors import RegcvxWarning, TooLargeError, UnsupportedError, quietly
from regcvx.geometry.transform import OnTransform
from regcvx.inputs.arrays import Matrix
from regcvx.inputs.matrices import single_entries
from regcvx.inputs.operators import DOUBLE, require_adjoint, require_linear
from regcvx.inputs.probing import estimated_nonzeros, require_room_to_probe
from regcvx.inputs.resources import require_memory
from regcvx.objective import Objective
from regcvx.objective.products import OnProducts
from regcvx.solvers.admm.iteration import split_pieces
from regcvx.solvers.starts.conic.cost import conic_cost

_DENSE_COPIES = 8  # of a dense A, the user's among them, that the start and the proof keep alive
_WAVELET_BYTES = 190  # for each nonzero of its matrix, as measured in denoising at 128²

_SMALL = 1500  # entries of x, up to which a batch shares so much work that matrices mostly win
_SECONDS = 7e-7  # of a draw, for each unit of work in a step: within a factor of 3 for MRI and blur
_DENSE_SHARE = 0.25  # what a dense entry costs, beside a sparse one
_PROBED = 2.0  # for a large operator's matrix, which must be found, and is checked at each draw
_STEP, _ENTRY = 1e5, 150  # the matrix-free solver's work for a step, and for each entry of x in it
_OPERATOR_ENTRY = 30  # the work of an operator for each entry of x, as of an FFT or a few filters
_FACTORIZATIONS = 4e-10  # seconds of a draw for each n³, where the Hessian is dense
_FILLS = 0.05  # of n²: with so many nonzeros in M and f's rows, the Hessian's factor is dense
_USUAL_PRODUCTS = 500  # of a matrix-free draw that takes as long as is estimated
_FEWEST_PRODUCTS = 2000  # that it is allowed: most draws that it can prove take fewer
_DENOISING = 0.02  # of the usual steps: orthogonal denoising takes a few, and no factorization

SINGLE_PRECISION = "A is a large operator in single precision, whose products no matrix repeats"
INEXACT_ADJOINT = "A and its adjoint don't agree to double precision"


def may_need_products(objective: Objective) -> bool:
    """Return whether A is an operator or f has a wavelet, whose matrices may not fit in memory."""
    wavelet = bool(objective.function.terms_with(OnTransform))
    return wavelet or any(block.rows.probed for block in objective.likelihoods)


def require_room_for_wavelets(objective: Objective) -> None:
    """Raise `TooLargeError` if a solver can't hold the matrices of the model's wavelets."""
    size = _WAVELET_BYTES * sum(each.transform.nonzeros for each in objective.table.unformed)
    require_memory(size, "solving with the wavelet's matrix", "solver='matrix-free' forms none")


def require_room_for_dense(objective: Objective) -> None:
    """Raise `TooLargeError` if the active set can't hold its copies of a dense A."""
    if isinstance(matrix := objective.design.matrix, np.ndarray):
        what, advice = "solving with a dense A", "pass it as a sparse matrix or as an operator"
        require_memory(_DENSE_COPIES * float(matrix.nbytes), what, advice)


class Outlook:
    """What each solver can do with one model, and which of them `solver="auto"` takes.

    Nothing here depends on a clock or on the data. Each answer is found when it is first needed,
    so a small model is settled at once.
    """

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self._large = [b.source for b in objective.likelihoods if _is_operator(b.source)]
        pieces = objective.function.given
        self._wavelets = [piece.transform for piece in pieces if isinstance(piece, OnTransform)]

    @cached_property
    def verdict(self) -> tuple[str, str]:
        """Return the name of the solver that "auto" tries first, and the reason in words."""
        objective = self.objective
        if objective.function.opaque:
            return "clarabel", "only a conic solver can read the terms"
        if self.matrix_refusal and not self.products_refusal:
            return "matrix-free", self.matrix_refusal
        if not may_need_products(objective):
            return "active-set", "A is a matrix, so products alone would save no work"
        if objective.n <= _SMALL and not any(block.rows.probed for block in objective.likelihoods):
            return "active-set", "the model is small, and A is a matrix"
        if self.products_refusal:
            return "active-set", "the matrix-free solver refuses the model"
        if self.products_obstacle:
            return "active-set", "the matrix-free solver can't certify the draws"
        if self.seconds("matrix-free") < self.seconds("active-set"):
            return "matrix-free", "it can certify, and products cost less than the matrices would"
        return "active-set", "its matrices cost less than products alone would"

    @cached_property
    def second(self) -> str | None:
        """Return the solver that gets a draw which the first can't prove, if there is one."""
        if self.verdict[0] == "matrix-free":
            return None if self.matrix_refusal else "active-set"
        return None if self.products_refusal or self.products_obstacle else "matrix-free"

    @property
    def products_worth(self) -> float:
        """Return how many products a matrix-free solve may take, if the active set is there too.

        They grow without bound as the problem gets ill-conditioned, while the cost of factorizing
        under a wavelet stays the same. So past that cost, the draw is better left to the active
        set. Without a wavelet both slow down alike, so a solver that comes first isn't stopped.
        """
        if not self.second or (self.second == "active-set" and not self._wavelets):
            return np.inf
        ratio = self.seconds("active-set") / self.seconds("matrix-free")
        return max(_USUAL_PRODUCTS * ratio, _FEWEST_PRODUCTS)

    @cached_property
    def matrix_refusal(self) -> str:
        """Return why the active set can't take the model, or "" if it can."""
        try:
            require_room_for_wavelets(self.objective)
            require_room_for_dense(self.objective)
            for operator, nonzeros in zip(self._large, self._large_nonzeros, strict=True):
                require_room_to_probe(operator, nonzeros)
                if require_linear("A", operator.matvec, self.objective.n) > DOUBLE:
                    return SINGLE_PRECISION
        except TooLargeError as error:
            return without_advice(error)
        return ""

    @cached_property
    def terms_refusal(self) -> str:
        """Return why ADMM, which the matrix-free solver builds on, can't take the terms, or ""."""
        try:
            split_pieces(self.objective.function, self.objective.grid)
        except UnsupportedError as error:
            return without_advice(error).split(" (group")[0].replace("ADMM", "it", 1)
        return ""

    @cached_property
    def products_refusal(self) -> str:
        """Return why the matrix-free solver can't take the model, or "" if it can."""
        try:
            _ = self.terms_refusal or self._operators
        except Exception as error:  # the adjoint is wrong, or is user's code that fails in any way
            return str(error) or repr(error)
        return self.terms_refusal

    @cached_property
    def products_obstacle(self) -> str:
        """Return why the matrix-free solver seldom or never proves a face of this model, or ""."""
        with quietly(RegcvxWarning):  # on a copy, so that a solver still gives these warnings
            if not OnProducts.of(copy.copy(self.objective)).has_faces:
                return "from products alone, these terms get only ADMM"
        if max(self._operators.values(), default=0.0) > DOUBLE:
            return INEXACT_ADJOINT
        return ""

    def seconds(self, solver: str) -> float:
        """Return roughly the time of one draw on one core, for a solver that takes the model."""
        objective, n = self.objective, self.objective.n
        if solver in ("clarabel", "osqp"):
            return conic_cost(objective.extended).seconds
        each = _SECONDS * (_DENOISING if self._is_denoising else 1.0)
        if solver == "matrix-free":
            fast = _OPERATOR_ENTRY * n
            parts = (min(w, fast) if k in self._operators else w for k, w in enumerate(self._work))
            return each * (_STEP + _ENTRY * n + sum(parts))
        # Tall data are reduced to a square.
        work = min(sum(self._work), n**2) + sum(w.nonzeros for w in self._wavelets)
        if self._is_denoising or (objective.table.edges.only and not self._wavelets):
            return each * work
        rows = 0 if self._wavelets else objective.table.explicit.size  # or they are in the work
        filled = min((work + rows) / (_FILLS * n**2), 1.0)
        return each * work + _FACTORIZATIONS * n**3 * filled**2

    @cached_property
    def _operators(self) -> dict[int, float]:
        """Return the relative error of each operator's adjoint, by its likelihood's place.

        A small operator that has no adjoint is left out, since its matrix serves in its place.
        """
        found: dict[int, float] = {}
        for k, block in enumerate(self.objective.likelihoods):
            own = block.source if _is_operator(block.source) else block.rows.original.operator
            try:
                with quietly(RegcvxWarning):
                    found |= {} if own is None else {k: require_adjoint("A", own)}
            except NotImplementedError:
                continue
        return found

    @cached_property
    def _large_nonzeros(self) -> list[float]:
        return [estimated_nonzeros(operator) for operator in self._large]

    @cached_property
    def _work(self) -> list[float]:
        """Return the work of a product with each block's matrix, the likelihoods' first."""
        large = iter(self._large_nonzeros)
        return [
            _PROBED * _work_of(block.source.shape, next(large))
            if _is_operator(block.source)
            else _work_of(block.matrix.shape, block.matrix.size)  # a sparse one's is its nonzeros
            for _, block in self.objective.design.blocks
        ]

    @cached_property
    def _is_denoising(self) -> bool:
        """Return whether f is one orthogonal wavelet, and MᵀM a multiple of the identity."""
        design, table = self.objective.design, self.objective.table
        if not (len(self._wavelets) == 1 and (wavelet := self._wavelets[0]).is_orthogonal):
            return False
        diagonal = all(single_entries(block.matrix) for _, block in design.blocks)
        return bool(diagonal and table.rows <= wavelet.sizes.sum() and not np.ptp(design.diagonal))


def prefers_products(objective: Objective) -> bool:
    """Return whether "auto" tries the matrix-free solver first."""
    return Outlook(objective).verdict[0] == "matrix-free"


def without_advice(error: Exception) -> str:
    """Return a refusal's cause, without the advice that follows its semicolon."""
    return str(error).split(";")[0]


def _is_operator(matrix: Matrix) -> bool:
    return isinstance(matrix, LinearOperator)


def _work_of(shape: tuple[int, int], nonzeros: float) -> float:
    """Return the work of a product with such a matrix, in its sparse or its dense form."""
    return min(nonzeros, _DENSE_SHARE * shape[0] * shape[1])
