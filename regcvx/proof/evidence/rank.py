"""The rank of a face's general rows on its regions, and their least nonzero singular value.

Counting singular values bounds the rank from below. Exact arguments bound it from above, with the
rows' constant terms as one more column. Where the two meet, the rows can all vanish together.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import structural_rank

from regcvx.inputs.arrays import EPS, Array, Matrix, compact
from regcvx.inputs.matrices import identity
from regcvx.linalg.normal import Inertia
from regcvx.proof.accumulate import INFLATION
from regcvx.proof.evidence.integers import as_integers, exceeds, integer_ranks, residues
from regcvx.proof.evidence.spectrum import Spectrum
from regcvx.proof.regions import indicators, masses
from regcvx.proof.statement import UP, Statement

# The rule for rows of penalties: singular values under the first count as zero, if the next is
# over the second. Filters that were rounded to doubles leave 1e-16, and tabulated ones 1e-12.
NEGLIGIBLE, SEPARATE = 1e-10, 1e-6
SHARED = 1e-9  # a τ for every face: from here up, it costs at most a round of refinement
_NULL_ENTRIES = 1e8  # of a basis of null vectors: under a gigabyte


@dataclass(frozen=True)
class Rank:
    """A rank, and a bound τ = `least` below that many singular values.

    Under the rule for dependent rows, both belong to rows within `truncated` of the given ones.
    """

    value: int
    least: float
    truncated: float = 0.0


def pattern_rank(matrix: Matrix) -> int:
    """Return the highest rank that a matrix with nonzeros in these places can have."""
    if not sp.issparse(matrix):
        return int(min(matrix.any(axis=0).sum(), matrix.any(axis=1).sum()))
    return int(structural_rank(sp.csr_array(matrix))) if matrix.nnz else 0


class GeneralRows:
    """The `chosen` rows of the table, as they act on the regions that `labels` numbers.

    `fixed` has the values of the other entries. Without them, the constant terms are left out.
    """

    def __init__(
        self,
        statement: Statement,
        chosen: Array,
        labels: Array,
        fixed: tuple[Array, Array] | None = None,
    ) -> None:
        self.statement, self.chosen, self.labels, self.fixed = statement, chosen, labels, fixed
        self.count = int(labels.max()) + 1

    @cached_property
    def rows(self) -> Matrix:
        return self.statement.rows[self.chosen]

    def only(self, kept: Array) -> "GeneralRows":
        """Return the same with fewer rows."""
        return GeneralRows(self.statement, self.chosen[kept], self.labels, self.fixed)

    def at_any_bounds(self) -> "GeneralRows":
        """Return the same rows, with one more region for each nonzero value that bounds fix."""
        labels = self.labels.copy()
        if self.fixed is not None:
            known = np.flatnonzero(self.fixed[0])
            pairs = self.fixed[0][known] + 1j * self.fixed[1][known]
            labels[known] = self.count + np.unique(pairs, return_inverse=True)[1]
        return GeneralRows(self.statement, self.chosen, labels)

    def spectrum(self, by_rows: bool, more: Matrix = None, perturbation: float = 0.0) -> Spectrum:
        """Return the spectrum of the rows at unit length, with `more` below them.

        With `by_rows` it is that of the transpose, which has an eigenvalue for each row.
        """
        rows, lengths = self.rows, self.statement.lengths[self.chosen]
        if more is not None:
            rows = sp.vstack([rows, sp.csr_array(more)], format="csr")
            lengths = np.append(lengths, self.statement.lengths_of(more))
        members = compact(indicators(self.labels))
        metric = masses(self.labels, self.statement.scale)
        if by_rows:
            return Spectrum(
                members.T, compact(rows.T), 1 / (metric * INFLATION), lengths**2, perturbation
            )
        return Spectrum(compact(rows), members, lengths**-2.0 / INFLATION, metric, perturbation)

    @cached_property
    def _extended(self) -> tuple[Matrix, Array]:
        """Return the rows with their offsets as a last column, and where each column is summed.

        The constants come after the regions, each distinct one as an unknown of its own.
        """
        table, wide = self.statement.table, self.at_any_bounds()
        offset = table.given.offset[self.chosen, None]
        places = np.append(wide.labels, -1 if self.fixed is None else wide.count)
        own = sp.diags_array(table.unit[self.chosen]) @ self.rows  # powers of two
        return sp.hstack([own, sp.csr_array(-offset)], format="csr"), places

    @cached_property
    def integers(self) -> tuple[Matrix, Array]:
        """Return those rows as small integers, and a mask of the rows for which that is exact."""
        return as_integers(self._extended[0])

    def upper_bounds(self) -> Iterator[int]:
        """Yield upper bounds on the rank: from the nonzeros, then by integer elimination."""
        yield len(self.chosen)
        (integers, whole), places, free = self.integers, self._extended[1], self.count
        reduced = sp.csr_array(integers @ indicators(places, np.int64))  # other rows are all ones
        reduced.eliminate_zeros()
        merged = np.minimum(np.arange(reduced.shape[1]), free)
        pattern = abs(reduced) @ indicators(merged) if len(merged) else reduced
        yield (bound := pattern_rank(pattern))
        if whole.any():
            others = pattern_rank(pattern[~whole])
            for rank in integer_ranks(reduced[whole]):
                yield (bound := min(rank + others, bound))

    def independent(self) -> list[int] | None:
        """Return a basis among the rows, constant terms included, by exact elimination.

        The result is None if that passes its cap on work.
        """
        from regcvx.proof import rational

        (rows, places), values = self._extended, {}
        if self.fixed is not None:
            top, bottom = self.fixed
            values = {
                k: rational.exact(top[k]) / rational.exact(bottom[k])
                for k in np.flatnonzero(top).tolist()
            }
        return rational.independent(
            rational.rows_of(rows, np.minimum(places, self.count), values), self.count + 1
        )


def _as_rank(found: Inertia) -> Rank:
    return Rank(found.count, found.bound**0.5 / INFLATION)


def exact_rank(rows: GeneralRows) -> int | None:
    """Return the rank of rows that have no constant terms, or None if it is undecided."""
    if not (rows.count and len(rows.chosen)):
        return 0
    found = rank_of(rows, rule=False, precise=False)
    if found is None and (basis := rows.independent()) is not None:
        return len(basis)
    return None if found is None else found.value


def rank_of(rows: GeneralRows, rule: bool, precise: bool) -> Rank | None:
    """Return the rows' rank and τ; or None if they conflict, or if that is undecided.

    `rule` allows the rule for dependent rows, and `precise` allows multiprecision.
    """
    count = len(rows.chosen)
    if not count:
        return Rank(0, np.inf)
    statement, apart = rows.statement, rows.count == len(rows.labels)
    general = not statement.table.edges.simple[rows.chosen].any()
    if apart and general and statement.independence >= SHARED:
        return Rank(count, statement.independence)
    spectrum = rows.spectrum(by_rows=count <= rows.count) if rows.count else None
    if spectrum and count <= rows.count and (bound := spectrum.least()) > 0:
        return _as_rank(Inertia(count, bound))
    upper, later, best = count, rows.upper_bounds(), Inertia(0, np.inf)

    def meets(lower: int) -> bool:
        nonlocal upper
        while upper > lower and (bound := next(later, None)) is not None:
            upper = bound
        return upper == lower

    for doubled in (False, True):
        for found in chain([best], spectrum.counts(doubled) if spectrum else ()):
            best = found if found.count > best.count else best
            if meets(best.count):
                return _as_rank(best)
        # Small integers were never rounded, so for them the rule is the last resort.
        due = rule and doubled == np.all(rows.integers[1] | statement.table.hard[rows.chosen])
        if due and (near := _by_the_rule(rows, _as_rank(best), precise)):
            return near
    if not precise and exceeds(residues(rows.rows) @ indicators(rows.labels, np.int64), best.count):
        return None  # some singular values are too small to bound, and yet not 0
    if (basis := rows.independent()) is None or len(basis) > rows.count:
        return None
    if len(basis) > best.count and precise:
        best = Inertia(
            len(basis), rows.only(np.array(basis)).spectrum(True).least_in_multiprecision()
        )
    return _as_rank(best) if len(basis) == best.count and best.bound > 0 else None


def _by_the_rule(rows: GeneralRows, counted: Rank, precise: bool) -> Rank | None:
    """Return the counted rank, if a negligible change σ in the penalties' rows leaves no more.

    The constraints must add their own exact rank to that of the penalties' rows. So only those rows
    are searched for null vectors, and no dependence between them and a constraint is forgiven. Nor
    is one that needs particular values of the bounds, since each value counts as an unknown.

    If V has null vectors to within ε, and singular values of at least s, then σ = ε / s.
    """
    table, scale = rows.statement.table, rows.statement.scale
    hard, skew = table.hard[rows.chosen], scale.max() / scale.min()  # the rule is in plain norms
    if (
        hard.all()
        or table.given.offset[rows.chosen[~hard]].any()
        or counted.least <= skew * SEPARATE
    ):
        return None
    if (held := rank_of(rows.only(hard), rule=False, precise=precise)) is None:
        return None
    penalties, rank = rows.only(~hard).at_any_bounds(), counted.value - held.value
    left, right = len(penalties.chosen) - rank, penalties.count - rank
    sizes = left * len(penalties.chosen), right * penalties.count
    by_rows = sizes[0] <= sizes[1]
    if rank < 0 or min(sizes) > _NULL_ENTRIES:
        return None
    moved = 0.0
    if (count := left if by_rows else right) > 0:
        spectrum = penalties.spectrum(by_rows)
        vectors = spectrum.null_vectors(count, min(counted.least, 1.0) ** 2)
        least = Spectrum(vectors, identity(count), np.ones(len(vectors)), np.ones(count)).least()
        moved = _product_norm(spectrum, vectors) / least**0.5 * UP if least > 0 else np.inf
    if not skew * moved < NEGLIGIBLE:
        return None
    return Rank(counted.value, counted.least - moved, max(moved, np.finfo(float).tiny))


def _product_norm(spectrum: Spectrum, vectors: Array) -> float:
    """Return at least ‖B V‖ for the true B.

    A sum of k terms is off by k ε of their sizes at most.
    """
    rows = spectrum.rows
    terms = (
        np.diff(sp.csr_array(rows).indptr) if sp.issparse(rows) else np.count_nonzero(rows, axis=1)
    )
    rounding = (terms + 1) * EPS * (abs(rows) @ np.linalg.norm(vectors, axis=1))
    size = np.abs(vectors.T @ vectors).sum(axis=0).max() ** 0.5 + len(vectors) ** 2 * EPS
    return (
        float(np.linalg.norm(rows @ vectors) + np.linalg.norm(rounding) + spectrum.error * size)
        * UP
    )
