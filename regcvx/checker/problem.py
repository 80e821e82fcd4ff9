"""The problem that a certificate states. Nothing here depends on the claim or on the witness."""

import math
from typing import Any

import numpy as np

from .arithmetic import Damaged, Matrix, exact, require
from .reading import File


class FileProblem:
    """Minimize F(z) = ½ (A z − b)ᵀ P (A z − b) + costᵀz + constant + Σ φⱼ(tⱼ), with t = K z − k.

    Each of K's first `scalar` rows is a term φⱼ with the slope `lower` where t < 0 and `upper`
    where t > 0, which is infinite in a constraint. The other rows form groups: a 2-norm whose
    weight is its `size`, or a `ball` whose squared radius is. `data` has A, b and a matrix M for
    the rows whose "precision" P is M, and for those whose "covariance" P⁻¹ is.

    z has `n` entries. The first `entries` are x, and the last `gaps` stand for missing data. Each
    of the others stands for a maximum, or is one of the `auxiliaries` of a reformulation.
    `at_least` marks the rows that are the constraint t ≥ 0 and nothing else.
    """

    def __init__(self, file: File) -> None:
        self.cost, self.k = file.vector("cost"), file.vector("k")
        self.constant = file.vector("constant", 1)[0] if "constant" in file.arrays else 0
        self.n, self.K = len(self.cost), file.matrix("K", len(self.k), len(self.cost))
        self.shape = tuple(file.integers("shape", 1, self.n + 1).tolist())
        require(0 < len(self.shape) <= 64, "the shape has no axes, or too many", Damaged)
        self.entries = math.prod(self.shape)
        self.order: Any = "CF"[file.integers("by_columns", 0, 2, 1)[0]]
        self._read_terms(file)
        self.A = Matrix(np.zeros(0, int), np.zeros(0, int), np.zeros(0), (0, self.n))
        self.data: dict[str, tuple[Matrix, Any, Matrix]] = {}
        for kind in ("precision", "covariance"):
            if len(b := file.vector(f"{kind}_b")):
                self._read_data(file, kind, b)
        self.gaps = int(file.integers("gaps", 0, self.n + 1, 1)[0])
        require(self.entries + self.gaps <= self.n, "x has too many entries", Damaged)
        self._require_gaps()
        self.auxiliaries = self.n - self.entries - self.gaps - self._count_maxima()

    def _read_terms(self, file: File) -> None:
        """Read the terms. `term` numbers each row's term, and `members` sums over a term's rows."""
        self.scalar = m = len(strength := file.vector("strength"))
        require(strength > 0, "a strength is not positive", Damaged)
        ends = [file.array(name, (np.float64,), m) for name in ("lower", "upper")]
        require(~np.isnan(ends), "a slope is not a number", Damaged)
        self.lower, self.upper = (
            np.where(np.isinf(end), end, strength * exact(np.nan_to_num(end))) for end in ends
        )
        convex = (self.lower <= self.upper) & (ends[0] < np.inf) & (ends[1] > -np.inf)
        require(convex, "a row's interval of slopes is empty")
        counts = file.integers("group_sizes", 1, (rows := len(self.k)) + 1)
        require(m + counts.sum() == rows, "the terms miss some rows", Damaged)
        self.ball = file.integers("is_ball", 0, 2, len(counts)) == 1
        self.size = file.vector("group_constant", len(counts))
        require(self.size > 0, "a weight or a radius is not positive", Damaged)
        self.term = np.r_[np.arange(m), m + np.repeat(np.arange(len(counts)), counts)]
        self.members = Matrix(self.term, np.arange(rows), np.ones(rows), (m + len(counts), rows))
        self.at_least = np.r_[(ends[0] == -np.inf) & (ends[1] == 0), np.zeros(rows - m, bool)]

    def _read_data(self, file: File, kind: str, b: Any) -> None:
        """Read one kind of data, and put its rows below those of `A`."""
        A, M = file.matrix(f"{kind}_A", len(b), self.n), file.matrix(kind, len(b), len(b))
        flipped = np.lexsort([M.row, M.column])  # the order in which Mᵀ would list these entries
        for own, mirrored in ((M.row, M.column), (M.column, M.row), (M.value, M.value)):
            require(own == mirrored[flipped], f"the {kind} matrix is not symmetric")
        self.data[kind], self.A = (A, b, M), self.A.above(A)

    def _require_gaps(self) -> None:
        """Require each gap to be the free residual of one datum, and to do nothing else (P1)."""
        A, first = self.A, self.n - self.gaps
        require(self.K.column < first, "a term acts on a missing datum", Damaged)
        require(self.cost[first:] == 0, "a missing datum has a cost", Damaged)
        require(A.T.count()[first:] == 1, "a gap is not in exactly one datum's row", Damaged)
        rows = A.row[A.column >= first]
        require(A.count()[rows] == 1, "the row of a missing datum has other entries", Damaged)
        precise = len(self.data["precision"][1]) if "precision" in self.data else 0
        require(rows < precise, "a missing datum has no precision", Damaged)

    def _count_maxima(self) -> int:
        """Return how many entries s of z have a cost, and are only in rows s ≥ affine(x) (P2)."""
        K = self.K
        alone = K.count(K.column >= self.entries) == 1
        bounds_below = (self.at_least & alone)[K.row] & (K.value > 0)
        elsewhere = K.T.count(~bounds_below) + self.A.T.count()
        return int(np.sum(((self.cost > 0) & (elsewhere == 0))[self.entries :]))
