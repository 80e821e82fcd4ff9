"""Accept or refuse a certificate. This file stands alone: run it as `python THIS_FILE FILE`.

The problem is to minimize F(z) = ½ (A z − b)ᵀ P (A z − b) + costᵀz + Σ φⱼ(tⱼ), with t = K z − k.
Some data have P as a precision matrix, and the others have its inverse, a covariance. A term φⱼ is
a row with one slope for t < 0 and one for t > 0 (infinite in a constraint), a weighted 2-norm of
some rows, or a ball that holds some rows. The claim is that a minimizer is within a bound of x,
which is the start of z, and perhaps that it has given signs of t, on a face of a given dimension.

The witness is a point z, multipliers u, and the matrices that are hard to find. None of it is
trusted. It has so many digits that crude constants suffice, and all arithmetic on it is exact, but
for the bounds of `norm` and `least_eigenvalue`. The exit code is 0 if the certificate is accepted,
1 if it is refused, and 2 if the file is damaged. docs/checker.md lists the file's arrays.
"""

import math
import sys
import zipfile
from collections.abc import Mapping
from fractions import Fraction
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from gmpy2 import isqrt, mpq, mpz

VERSION = 1
# A sum of k products of doubles is off by less than k EPS of the sum of their sizes. While entries
# are below LARGEST, underflow adds less than TINY to any result here.
EPS, LARGEST, TINY = 2.0**-52, 2.0**256, 2.0**-400
# No file may ask for more operations than this in one step. A limit can refuse, but never accept.
MOST_STEPS = 2**25
exact: Any = np.frompyfunc(mpq, 1, 1)  # turns an array of doubles into one of rationals


class Damaged(ValueError):
    """The file doesn't hold a certificate."""


class Refused(Exception):
    """A condition of the argument doesn't hold."""


class Checked(NamedTuple):
    """The verdict. `reason` names the first condition that failed, or says what was checked.

    If it is `accepted`, no entry of `x`, an array of `Fraction`s, is further than `error_bound`
    from a minimizer. `dimension` is that of its face, or None if only the bound was checked.
    """

    accepted: bool
    reason: str
    x: Any = None
    error_bound: Any = None
    dimension: int | None = None

    def __bool__(self) -> bool:
        return self.accepted

    def __repr__(self) -> str:
        return f"{'accepted' if self.accepted else 'refused'}: {self.reason}"


def require(holds: Any, otherwise: str, error: type[Exception] = Refused) -> None:
    if not np.all(holds):
        raise error(otherwise)


def root_above(value: Any) -> Any:
    """Return a rational that is at least √value, and equal to it in the first 500 bits."""
    square = mpq(value).numerator * mpq(value).denominator << 1000
    return mpq(isqrt(square) + (isqrt(square) ** 2 < square), mpq(value).denominator << 500)


def length(vector: Any) -> Any:
    """Return at least the 2-norm of a vector of rationals."""
    return root_above(sum(vector * vector))


def step_cost(values: Any) -> float:
    """Return about the work of one operation on these numbers, where that on doubles is 1."""
    sizes = (max(v.numerator.bit_length(), v.denominator.bit_length()) for v in map(mpq, values))
    return float((1 + max(sizes, default=0) / 1000) ** 1.5) if values.dtype == object else 1.0


class Matrix:
    """A sparse matrix of exact numbers, doubles or rationals, with no place listed twice."""

    def __init__(self, row: Any, column: Any, value: Any, shape: tuple[int, int]) -> None:
        self.row, self.column, self.value, self.shape = row, column, value, shape

    @classmethod
    def diagonal(cls, values: Any) -> "Matrix":
        return cls(np.arange(len(values)), np.arange(len(values)), values, (len(values),) * 2)

    @property
    def T(self) -> "Matrix":
        return Matrix(self.column, self.row, self.value, self.shape[::-1])

    def only(self, rows: Any) -> "Matrix":
        """Return the matrix with zeros in all but the rows of this mask."""
        kept = rows[self.row]
        return Matrix(self.row[kept], self.column[kept], self.value[kept], self.shape)

    def above(self, other: "Matrix") -> "Matrix":
        rows, columns = np.r_[self.row, self.shape[0] + other.row], np.r_[self.column, other.column]
        shape = self.shape[0] + other.shape[0], self.shape[1]
        return Matrix(rows, columns, np.concatenate([self.value, other.value]), shape)

    def sums(self, values: Any) -> Any:
        """Return the sum over each row of these values, which stand in the places of its own."""
        np.add.at(total := exact(np.zeros(self.shape[0])), self.row, values)
        return total

    def __matmul__(self, vector: Any) -> Any:
        total, used = exact(np.zeros(self.shape[0])), np.flatnonzero((vector != 0)[self.column])
        for at in np.array_split(used, 1 + len(used) // 2**16):  # a few at a time, to save memory
            np.add.at(total, self.row[at], exact(self.value[at]) * vector[self.column[at]])
        return total

    def times(self, other: "Matrix") -> "Matrix":
        """Return the exact product, with only its nonzero entries."""
        order, counts = np.argsort(other.row), np.bincount(other.row, minlength=other.shape[0])
        each = counts[self.column]
        work = each.sum() * (step_cost(self.value) + step_cost(other.value))
        require(work <= MOST_STEPS, "an exact product would take too long")
        own = np.repeat(np.arange(len(each)), each)
        firsts = (np.cumsum(counts) - counts)[self.column] - (np.cumsum(each) - each)
        theirs = order[firsts[own] + np.arange(len(own))]
        places = self.row[own] * other.shape[1] + other.column[theirs]
        places, where = np.unique(places, return_inverse=True)
        sums = exact(np.zeros(len(places)))
        np.add.at(sums, where, exact(self.value[own]) * exact(other.value[theirs]))
        row, column = np.divmod(places[sums != 0], max(other.shape[1], 1))
        return Matrix(row, column, sums[sums != 0], (self.shape[0], other.shape[1]))

    def rounded(self) -> Any:
        """Return the matrix in doubles, each within EPS of its size, but for underflow."""
        require(abs(self.value) < LARGEST, "a matrix has an entry that is too large for doubles")
        return sp.csr_array((self.value.astype(float), (self.row, self.column)), self.shape)

    def norm(self) -> Any:
        """Return at least the 2-norm, whose square is at most the 1-norm times the ∞-norm."""
        sums = (mpq(abs(self.rounded()).sum(axis).max(initial=0.0) + TINY) for axis in (0, 1))
        return root_above(math.prod(sums)) * mpq(1 + 2 * (sum(self.shape) + 2) * EPS)

    def has_independent_columns(self) -> bool:
        """Return whether each column has a row in which no other column has an entry."""
        alone = np.bincount(self.row, minlength=self.shape[0])[self.row] == 1
        return len(np.unique(self.column[alone])) == self.shape[1]


def product(left: Any, right: Any) -> Any:
    """Return the product of two sparse matrices of doubles, by BLAS if it is nearly full."""
    (rows, inner), columns = left.shape, right.shape[1]
    work = np.bincount(left.tocsr().indices, minlength=inner) @ np.diff(right.tocsr().indptr)
    full = 100.0 * work > rows * inner * columns
    size = rows * inner + inner * columns + rows * columns if full else min(work, rows * columns)
    require(size <= 4 * MOST_STEPS and (full or work <= 100 * MOST_STEPS), "a product is too large")
    return sp.csr_array(left.toarray() @ right.toarray() if full else left @ right)


def least_eigenvalue(factors: list[Matrix], M: Matrix, witness: tuple[Matrix, Any]) -> Any:
    """Return at most the least eigenvalue of S = XᵀM X, where X is the product of the factors.

    For any R and s at all, S ≥ s − ‖S − s I − RᵀR‖, and that norm is at most the largest absolute
    row sum. The sums are exact if R holds rationals. Otherwise they are taken in doubles, with a
    bound on the rounding that is a multiple of the same products of absolute values.
    """
    (R, shift), size = witness, factors[-1].shape[1]
    require(R.shape[1] == size, "a Cholesky factor has the wrong size")
    if R.value.dtype == object:
        X = reduce(Matrix.times, factors).above(R).above(Matrix.diagonal(np.ones(size)))
        negative = Matrix.diagonal(np.r_[exact(-np.ones(R.shape[0])), np.full(size, -shift)])
        rest = X.T.times(beside(M, negative).times(X))
        return shift - rest.sums(abs(rest.value)).max(initial=mpq(0))
    *parts, middle, root = (each.rounded() for each in (*factors, M, R))
    X, s = reduce(product, parts), float(shift)
    rest = product(X.T, product(middle, X)) - product(root.T, root) - s * sp.eye_array(size)
    chain = [*(each.T for each in parts[::-1]), middle, *parts]
    sizes = reduce(lambda total, each: abs(each) @ total, chain[::-1], np.ones(size))
    sizes += abs(root.T) @ (abs(root) @ np.ones(size)) + abs(s)
    # Each rounding of an entry, and each term of a dot product, adds EPS. Doubling the whole bound
    # allows for the second-order terms, and for the rounding of the bound itself.
    widest = [np.diff(each.tocsr().indptr).max(initial=0) for each in (*parts, X.T, middle, root.T)]
    errors = abs(rest).sum(axis=1) + 2 * (sum(widest) + len(widest)) * EPS * sizes
    require(np.isfinite(errors), "a product overflows")
    return mpq(s) - 2 * mpq(errors.max(initial=0.0) + TINY)


def beside(first: Matrix, second: Matrix) -> Matrix:
    """Return the block diagonal matrix of the two."""
    width = first.shape[1] + second.shape[1]
    moved = Matrix(second.row, first.shape[1] + second.column, second.value, second.shape)
    return Matrix(first.row, first.column, first.value, (first.shape[0], width)).above(moved)


class File:
    """The arrays of a certificate. Each is checked for its type and its size as it is read."""

    def __init__(self, arrays: Mapping[str, Any]) -> None:
        self.arrays, self.cost = arrays, 1.0
        self.entries = sum(each.size for each in arrays.values() if each.dtype != np.uint8)
        self.budget = MOST_STEPS + sum(each.nbytes for each in arrays.values())

    def array(self, name: str, kinds: tuple[Any, ...], size: int | None = None) -> Any:
        found = self.arrays.get(name, np.zeros(()))
        sound = found.dtype in kinds and found.ndim == 1
        require(sound and size in (None, len(found)), f"{name} is missing or misshapen", Damaged)
        return found

    def integers(self, name: str, low: int, stop: int, size: int | None = None) -> Any:
        found = self.array(name, (np.int8, np.int32, np.int64), size).astype(np.int64)
        require((low <= found) & (found < stop), f"{name} is out of range", Damaged)
        return found

    def numbers(self, name: str, size: int | None = None) -> Any:
        """Return doubles; or rationals, from text with a denominator and then the numerators."""
        found = self.array(name, (np.float64, np.uint8))
        if found.dtype == np.uint8:
            words = found.tobytes().decode("ascii").split()
            self.entries += len(words)
            self.cost = max(self.cost, (1 + max(map(len, words), default=0) / 250) ** 1.5)
            require(self.entries * self.cost <= self.budget, "the numbers are too long to check")
            require(words and (below := mpz(words[0], 16)) > 0, f"{name} is no number", Damaged)
            found = np.array([mpq(mpz(word, 16), below) for word in words[1:]], dtype=object)
        finite = found.dtype == object or np.isfinite(found).all()
        require(finite and size in (None, len(found)), f"{name} is misshapen or infinite", Damaged)
        return found

    def vector(self, name: str, size: int | None = None) -> Any:
        return exact(self.numbers(name, size))

    def matrix(self, name: str, rows: int | None, columns: int | None) -> Matrix:
        """A side that is None is as long as the indices need, and no longer than the entries."""
        count = len(value := self.numbers(f"{name}_value"))
        row = self.integers(f"{name}_row", 0, count if rows is None else rows, count)
        column = self.integers(f"{name}_column", 0, count if columns is None else columns, count)
        height = int(row.max(initial=-1)) + 1 if rows is None else rows
        width = int(column.max(initial=-1)) + 1 if columns is None else columns
        in_order = np.all(np.diff(row * width + column) > 0) and np.all(value != 0)
        require(in_order, f"{name} must list its nonzeros once each, row by row", Damaged)
        return Matrix(row, column, value, (height, width))

    def factor(self, name: str, size: int) -> tuple[Matrix, Any]:
        return self.matrix(f"{name}_factor", size, size), self.vector(f"{name}_shift", 1)[0]


class Problem:
    """The problem, the witness's z and u, and what follows from them whatever the claim.

    With H the Hessian of the least squares, `convexity` (W A)ᵀ(W A) ≤ H ≤ `highest`, for the
    diagonal W of `whitening`. `residual` is at least the length of the Lagrangian's gradient.
    """

    def __init__(self, file: File) -> None:
        self.file, self.z, offset = file, file.vector("z"), file.vector("k")
        self.n, self.K = len(self.z), file.matrix("K", len(offset), len(self.z))
        self.t, self.u = self.K @ self.z - offset, file.vector("u", len(offset))
        self.scalar = len(strength := file.vector("strength"))  # these rows come first
        self.sizes = file.integers("group_sizes", 1, len(offset) + 1)
        require(self.scalar + self.sizes.sum() == len(offset), "the terms miss some rows", Damaged)
        ends = (file.array(name, (np.float64,), self.scalar) for name in ("lower", "upper"))
        self.lower, self.upper = (
            np.where(np.isinf(end), end, strength * exact(np.nan_to_num(end))) for end in ends
        )
        sound = all(not np.isnan(file.arrays[name]).any() for name in ("lower", "upper"))
        require(sound and np.all(strength > 0), "a slope or a strength is not valid", Damaged)
        self.own_u, self.own_t = self.u[: self.scalar], self.t[: self.scalar]
        inside = (self.lower <= self.own_u) & (self.own_u <= self.upper)
        require(inside, "a multiplier is outside its row's interval of slopes")
        self.slack = np.minimum(self.own_u - self.lower, self.upper - self.own_u)
        self.slope = np.where(self.own_t > 0, self.upper, self.lower)  # wherever t isn't 0
        self.cost = file.vector("cost", self.n)
        self.A, self.whitening = Matrix.diagonal(np.zeros(0)), np.zeros(0)
        self.A.shape, self.gradient = (0, self.n), self.cost + self.K.T @ self.u
        self.convexity, self.highest, self.residual = mpq(1), mpq(0), mpq(0)
        for kind in ("precision", "covariance"):
            if len(b := file.vector(f"{kind}_b")):
                self._add_data(kind, b)
        self.residual += length(self.gradient)
        # A witness may hold entries of z fixed, so the rows of the identity are put below K.
        self.rows = self.K.above(Matrix.diagonal(np.ones(self.n)))
        self.row_lengths = self.K.sums(exact(abs(self.K.value)))  # 1-norms, so at least 2-norms

    def _add_data(self, kind: str, b: Any) -> None:
        """Add one kind of data. For a diagonal Q, its matrix M has low ≤ Q M Q ≤ high."""
        file, m = self.file, len(b)
        A, M = file.matrix(f"{kind}_A", m, self.n), file.matrix(kind, m, m)
        flipped = np.lexsort([M.row, M.column])
        same = (M.row == M.column[flipped]) & (M.column == M.row[flipped])
        require(same & (M.value == M.value[flipped]), f"the {kind} matrix is not symmetric")
        require((scale := file.vector(f"{kind}_scale", m)) > 0, "a scale is not positive")
        low = least_eigenvalue([Matrix.diagonal(scale)], M, file.factor(kind, m))
        require(low > 0, f"the {kind} matrix is not shown to be positive definite")
        misfit = A @ self.z - b
        if kind == "precision":
            weighted, largest, least, whitening = M @ misfit, M.norm(), low, 1 / scale
        else:  # the witness has about M⁻¹ misfit, and what it misses is added to the residual
            weighted, largest, whitening = file.vector("weighted", m), scale.max() ** 2 / low, scale
            scaled = exact(M.value) * scale[M.row] * scale[M.column]
            least = 1 / M.sums(abs(scaled)).max()
            self.residual += A.norm() * largest * length(misfit - M @ weighted)
        self.gradient = self.gradient + A.T @ weighted
        self.A, self.whitening = self.A.above(A), np.concatenate([self.whitening, whitening])
        self.convexity = min(self.convexity, least)
        self.highest += A.norm() ** 2 * largest

    def curvature(self, Y: Matrix, N: Matrix) -> Any:
        """Return μ > 0, such that eᵀH e + ‖Y rows e‖² ≥ μ ‖e‖² for every e in the range of N."""
        weights = beside(Matrix.diagonal(self.whitening), Y)
        factors, unit = [weights, self.A.above(self.rows), N], np.ones(weights.shape[0])
        low = least_eigenvalue(
            factors, Matrix.diagonal(unit), self.file.factor("hessian", N.shape[1])
        )
        require(low > 0, "the Hessian is not shown to be positive definite")
        return self.convexity * low / N.norm() ** 2

    def require_flat(self, constant: Any, count: int) -> None:
        """Require `count` independent directions along which F can't change.

        Along them A, the `constant` rows of K, and the slope of all else must vanish. Those are
        sought in the range of W, where each row that isn't 0 costs at most one dimension.
        """
        if count:
            W, slope = self.file.matrix("flat", self.n, None), self.K.only(~constant).T @ self.u
            rows = sum(len(np.unique(M.times(W).row)) for M in (self.A, self.K.only(constant)))
            rows += bool(np.any(W.T @ (self.cost + slope) != 0))
            enough = W.has_independent_columns() and W.shape[1] - rows >= count
            require(
                enough, "a multiplier has no slack, or an entry is held, with no flat direction"
            )

    def keeps_sign(self, radius: Any) -> Any:
        """Return which scalar rows have their slope as their multiplier, throughout a radius."""
        clear = abs(self.own_t) > self.row_lengths[: self.scalar] * radius
        return clear & (self.own_u == self.slope)


def check_face(problem: Problem) -> tuple[Any, int]:
    """Return, for each entry of z, its distance from a minimizer with the claimed signs; and the
    dimension of that face.

    The active rows vanish at z and on N, exactly, but for some general rows G. The witness's basis
    C has rows B that span the first kind, the rows G, and rows V that hold some entries. If its
    singular values are at least τ, a step of ‖G z − k‖ / τ meets G. Strong convexity then bounds
    the distance r to the minimizer on that hull. The gradient there is a combination of the rows C,
    so their multipliers change by at most its length over τ. Those with too little slack for that,
    and those of V, which must be 0, don't change at all if there is a flat direction for each: the
    gradient is 0 along these, and the curvature shows that C tells them apart.
    """
    file, n, m = problem.file, problem.n, problem.scalar
    require(not len(problem.sizes), "a face can't be checked beside a 2-norm or a ball")
    signs, basis = file.integers("signs", -1, 2, m), file.integers("basis", 0, m + n)
    N, spanning = (
        file.matrix("null", n, None),
        int(file.integers("spanning", 0, len(basis) + 1, 1)[0]),
    )
    in_basis, general = (np.isin(np.arange(m), rows) for rows in (basis, basis[spanning:]))
    require(np.all(basis[:spanning] < m) and not signs[in_basis].any(), "the basis isn't active")
    vanishing = (signs == 0) & ~general
    require(problem.t[vanishing] == 0, "an active row is not 0 at the witness")
    require(not len(problem.K.only(vanishing).times(N).value), "an active row is not 0 on N")
    require(N.has_independent_columns() and spanning + N.shape[1] == n, "N isn't all of the face")
    scale = file.vector("basis_scale", len(basis))
    picks, unit = Matrix(basis, np.arange(len(basis)), scale, (m + n, len(basis))), np.ones(n)
    low = least_eigenvalue(
        [problem.rows.T, picks], Matrix.diagonal(unit), file.factor("basis", len(basis))
    )
    require(low > 0, "the rows of the basis are not shown to be independent")
    over_tau = root_above(max(scale * scale, default=0) / low)
    radius = step = length(problem.t[general]) * over_tau
    dimension = N.shape[1] - int(general.sum())
    if dimension and (gradient := problem.residual + problem.highest * step):
        Y = file.matrix("stiffness", None, m + n)
        require(np.isin(Y.column, basis), "the stiffness has a row that may not stay 0")
        radius = step + gradient / problem.curvature(Y, N)
    right_side = problem.keeps_sign(radius) & (signs * problem.t > 0)
    require(right_side | (signs == 0), "an inactive row may not keep its sign and its slope")
    if change := (problem.residual + problem.highest * radius) * over_tau:
        movable = in_basis & (problem.slack > change)
        problem.require_flat(movable, len(basis) - int(movable.sum()))
    return np.where(np.isin(np.arange(n), N.row), radius, mpq(0)), dimension


def check_bound(problem: Problem) -> Any:
    """Return the distance from z to a minimizer, by the duality gap, with no face.

    Each gⱼ(t) = φⱼ(t) − uⱼᵀt, less its least value, is at least 0, and their sum at z is the gap.
    Within a trial radius, ‖tⱼ‖ ≤ T, and gⱼ grows about its minimizer at least as fast as

    - a scalar row or a 2-norm of weight w: its multiplier's slack, over T, times ‖t‖²;
    - a 2-norm: w / 2T times the square of the part of t across u;
    - a ball of radius r: ‖u‖ / 2r times the squared distance.

    The witness's rows Y must stay within that. So F(z + e) − F(z) ≥ μ ‖e‖² / 2 − ρ ‖e‖ − 2 gap, for
    the residual ρ, and a convex F has a minimizer wherever that is still negative. Entries may be
    held, as in `check_face`, if there is a flat direction for each.
    """
    file, n, m, t, u = problem.file, problem.n, problem.scalar, problem.t, problem.u
    term = np.r_[np.arange(m), m + np.repeat(np.arange(len(problem.sizes)), problem.sizes)]
    members = Matrix(term, np.arange(len(t)), np.ones(len(t)), (m + len(problem.sizes), len(t)))
    squared_t, squared_u, along = (members.sums(v)[m:] for v in (t * t, u * u, t * u))
    ball = file.integers("is_ball", 0, 2, len(problem.sizes)) == 1
    size, trial = file.vector("group_constant", len(ball)), file.vector("trial", 1)[0]
    require(size > 0, "a weight or a radius is not positive", Damaged)
    off, roots = problem.own_t != 0, np.frompyfunc(root_above, 1, 1)
    require(abs(problem.slope[off]) < np.inf, "the witness breaks a constraint")
    require(~ball | (squared_t <= size), "the witness is outside a ball")  # size is its r²
    require(ball | (squared_u <= size * size), "a group's multiplier is longer than its weight")
    gap = sum((problem.slope - problem.own_u)[off] * problem.own_t[off])
    gap += sum(roots(np.where(ball, size * squared_u, size * size * squared_t)) - along)
    Y = file.matrix("stiffness", None, len(t) + n)
    owner, held = np.r_[term, np.full(n, -1)][Y.column], np.unique(Y.column[Y.column >= len(t)])
    require((np.diff(owner) == 0) | (np.diff(Y.row) > 0), "a row of the stiffness joins two terms")
    asked = members.sums(Y.T.sums(exact(Y.value) ** 2)[: len(t)])
    within = asked * members.sums(abs(t) + problem.row_lengths * trial)
    across = ~np.isin(m + np.arange(len(ball)), owner[(Y @ np.r_[u, problem.z])[Y.row] != 0])
    of_norm = (within[m:] <= size - roots(squared_u)) | (across & (2 * within[m:] <= size))
    allowed = np.where(ball, 4 * asked[m:] ** 2 * size <= squared_u, of_norm | (asked[m:] == 0))
    require(np.r_[within[:m] <= problem.slack, allowed], "the stiffness is more than a term has")
    mu = problem.curvature(Y, Matrix.diagonal(file.vector("column_scale", n)))
    radius = 2 * problem.residual / mu + 2 * root_above(gap / mu)
    require(radius < trial, "the radius is not within the trial radius")
    problem.require_flat(np.r_[~problem.keeps_sign(trial), np.ones(len(t) - m, bool)], len(held))
    return radius


def check_claim(file: File) -> Checked:
    """Return the verdict on a certificate whose conditions all hold, and raise otherwise."""
    version = file.integers("certificate_version", 1, 2**31, 1)[0]
    require(version == VERSION, f"version {version} is newer than this checker", Damaged)
    x, bound, problem = file.vector("x"), file.vector("error_bound", 1)[0], Problem(file)
    shape, by_columns = (
        file.integers("shape", 1, problem.n + 1),
        file.integers("by_columns", 0, 2, 1),
    )
    sound = 0 < len(shape) <= 64 and math.prod(shape.tolist()) == len(x) <= problem.n
    require(sound, "x doesn't have its shape", Damaged)
    claimed, dimension = int(file.integers("dimension", -1, problem.n + 1, 1)[0]), None
    if claimed < 0:
        radii, checked = np.full(problem.n, check_bound(problem)), "; the face was not checked"
    else:  # the last unknowns may stand for missing data, and no face has their dimensions
        gaps = int(file.integers("gaps", 0, problem.n - len(x) + 1, 1)[0])
        require(problem.K.column < problem.n - gaps, "a term acts on a missing datum", Damaged)
        radii, dimension = check_face(problem)
        require((dimension := dimension - gaps) == claimed, "the face has another dimension")
        checked = f", on the claimed face of dimension {dimension}"
    z, radii = problem.z[: len(x)], radii[: len(x)]
    require(abs(x - z) + radii <= bound, "x is not shown to be within its error bound")
    fraction = np.frompyfunc(lambda v: Fraction(int(v.numerator), int(v.denominator)), 1, 1)
    exact_x = np.reshape(fraction(z), shape, order="F" if by_columns[0] else "C")
    reason = f"a minimizer is within {float(min(bound, LARGEST)):.1e} of the claimed x{checked}"
    return Checked(True, reason, exact_x, fraction(mpq(radii.max())), dimension)


def check(arrays: Mapping[str, Any]) -> Checked:
    """Return the verdict on a certificate's arrays. Raises `Damaged` if they aren't one."""
    try:
        with np.errstate(all="ignore"):  # an overflow gives ∞ or NaN, which pass no condition
            return check_claim(File(arrays))
    except (Refused, MemoryError, OverflowError) as refusal:
        return Checked(False, str(refusal) or "it needs more memory than there is")
    except ValueError as error:  # such as text that is no number
        raise Damaged(str(error)) from None


def load(path: Any) -> dict[str, Any]:
    """Return an .npz file's arrays. Nothing is unpickled, or unpacked to many times its size."""
    with open(path, "rb") as file:
        try:
            members = zipfile.ZipFile(file).infolist()
            most = min(2 * MOST_STEPS + 16 * file.seek(0, 2), 2**32)
            require(sum(each.file_size for each in members) <= most, "it is too large", Damaged)
            file.seek(0)
            arrays = dict(np.load(file, allow_pickle=False))
            require([each.itemsize > 0 for each in arrays.values()], "an array is void", Damaged)
        except Exception as error:  # a damaged archive can fail in zipfile, zlib, ast or NumPy
            raise Damaged(f"it is not an archive of plain arrays: {error!s:.200}") from None
    return arrays


if __name__ == "__main__":
    try:
        require(len(sys.argv) == 2, "give the path of one certificate", Damaged)
        print(verdict := check(load(sys.argv[1])))
    except (Damaged, OSError) as damage:
        print(f"damaged: {damage}", file=sys.stderr)
        sys.exit(2)
    sys.exit(0 if verdict.accepted else 1)
