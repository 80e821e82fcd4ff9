"""Least squares on a face, solved to full accuracy or not at all.

A minimizer's derivative solves: minimize ½‖W (S z − d)‖² − gᵀz over the directions z of its face.
Those directions are constant on the face's regions, and have K z = 0 for its general rows K. With
the whitened residual r and multipliers u, the equations are

    r = W (d − S z),    Sᵀ Wᵀ r + g − Kᵀ u sums to 0 over each region,    K z = 0.

A factorization solves them roughly, and iterative refinement corrects that. The residuals are found
in double-doubles from S, W and K themselves. So neither the factorization's rounding nor its
regularization limits the accuracy, so long as each step shrinks the error. That is tested before a
factorization is used, since a direction that it has lost would leave no trace in the steps.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from regcvx.errors import ConvergenceWarning, SolverError, warn
from regcvx.geometry.hulls import Hull
from regcvx.inputs.arrays import EPS, Array, Matrix, dense
from regcvx.inputs.matrices import (
    as_sparse,
    column_norms,
    identity,
    scale_columns,
    scale_rows,
    stack,
)
from regcvx.linalg.doubled import DoubledNormal
from regcvx.linalg.normal import Solve, normal_equations
from regcvx.proof.enclosure import Linear, total
from regcvx.proof.evidence.spectrum import DOUBLED_WORK

SVD_WORK = 4e9  # multiplications: a few seconds
_LAST_RESORT = 10  # times that work, for an SVD where no cheaper factorization serves
_STEPS = 60  # of refinement: enough for a factorization that gains half a digit in each
_PATIENCE = 4  # steps that may pass without halving the error, since it moves between z, r and u
_SETTLED = 1e-12  # of the result: after a step this small, the next would change only its last bits
_ACCURATE = 1e-8  # of the result: the largest last step that is accepted, where rounding stalls it
# Of a random error: what refinement must leave of it. Rows that are 1e-15 from dependent leave more
# if they are mishandled, and the rounding of double-doubles leaves less.
_VANISHED = 1e-20
# A singular value below this, on columns of unit length, is taken for 0 in counting what the data
# see: it is what rounding leaves of a dependence among thousands of columns.
_UNSEEN = 1e-13
_ROUGHLY = 4  # a leverage needs three digits, which take this many times fewer steps than `_UNSEEN`
# Of the largest singular value. Auxiliary variables can leave directions that move neither x nor
# the fit, which the first share drops. The second keeps all that rounding hasn't destroyed.
_CUTOFFS = (1e-10, EPS / 4)
# On a unit diagonal, in doubles and in double-doubles: a little above the Gram matrix's rounding.
_SHIFT, _DOUBLED_SHIFT = 1e-14, 1e-28
# Weights of the general rows. A large one holds nearly dependent rows, and costs digits of SᵀWᵀW S.
_SPRINGS, _DOUBLED_SPRINGS = (1e6, 1e10), (1e14, 1e20, 1e26)

ILL_CONDITIONED = (
    "the derivative can't be computed accurately, since the Hessian on this face is singular, or "
    "too ill-conditioned for a problem of this size. A GaussianPrior or a Tikhonov term would "
    "make it better conditioned"
)


# From the residuals of the three equations to the changes in w, r and u, all in scaled units.
Rough = Callable[[Array, Array, Array], tuple[Array, Array, Array]]


@dataclass(frozen=True, eq=False)
class Linearized:
    """The equations on one face. The first `entries` entries of z are x, and only they matter.

    `source`, `root` and `held` are S, W and K. The rows of K are those of `hull.general`, before
    they were summed over the regions and rounded.
    """

    source: Matrix
    root: Matrix
    held: Matrix
    hull: Hull
    entries: int
    rough: Rough | None = None

    @cached_property
    def _scaled(self) -> tuple[Matrix, Array, Matrix, Array]:
        """Return W S on the regions with unit columns, their units, and the same for K's rows."""
        rows = self.root @ self.source
        # From absolute values, so that a column which cancels to rounding stays small.
        columns, sizes = self.hull.columns(rows), column_norms(self.hull.columns(abs(rows)))
        unit = 1 / np.where(sizes > 0, sizes, np.median(sizes[sizes > 0]) if sizes.any() else 1.0)
        held = scale_columns(as_sparse(self.hull.columns(self.held)), unit)
        row_unit = 1 / column_norms(held.T)
        return scale_columns(columns, unit), unit, scale_rows(row_unit, held), row_unit

    @cached_property
    def _exact(self) -> list[Linear]:
        """Return −S, W, −K, their transposes with the signs they need, and the regions' sums."""
        members = self.hull.columns(identity(len(self.hull.labels)))
        forward = -self.source, self.root, -self.held
        return [*map(Linear, (*forward, self.source.T, self.root.T, -self.held.T, members.T))]

    def _residuals(self, w: Array, r: Array, u: Array, d: Array, g: Array) -> list[Array]:
        source, root, held, source_t, root_t, held_t, sums = self._exact
        z = self.hull.expand(w)
        fit = total(2, (root, total(2, (1.0, d), (source, z))), (-1.0, r))
        high, low = total(2, (root_t, r)).parts[0, :2]
        pulls = [(source_t, high), (1.0, low @ self.source), (1.0, g)]
        balance = total(2, (sums, total(2, *pulls, *[(held_t, u)] * bool(len(u)))))
        return [fit.middle[0], balance.middle[0], total(2, (held, z)).middle[0] if len(u) else u]

    def _refined(
        self, w: Array, r: Array, u: Array, d: Array, g: Array
    ) -> Iterator[tuple[Array, Array]]:
        """Yield x and r after each step of refinement from the values w, r and u."""
        assert self.rough
        _, unit, _, row_unit = self._scaled
        for _ in range(_STEPS):
            fit, balance, gap = self._residuals(w, r, u, d, g)
            steps = self.rough(fit, unit * balance, row_unit * gap)
            w, r, u = w + unit * steps[0], r + steps[1], u + row_unit * steps[2]
            yield self.hull.expand(w)[: self.entries], r

    @cached_property
    def _entry_units(self) -> Array:
        units = self.hull.expand(self._scaled[1])[: self.entries]
        return np.where(units > 0, units, np.inf)  # a pinned entry has none

    def _size(self, x: Array, r: Array) -> float:
        return float(np.abs(np.append(x / self._entry_units, r)).max())

    def solve(self, d: Array, g: Array, result: Callable[[Array, Array], Array]) -> Array:
        """Return `result(x, r)`, a linear function of the solution, or raise `SolverError`.

        The result must settle in its own units, which may differ widely from entry to entry.
        """
        _, unit, held, _ = self._scaled
        x, r = np.zeros(self.entries), np.zeros(len(d))
        given = np.abs(np.append(self.root @ d, unit * self.hull.reduce(g))).max()
        # A result that should be 0 can be found only to the rounding of one of ordinary size.
        ordinary = result(self.hull.expand(unit)[: self.entries], 1 + r)
        floor = max(EPS * given * np.abs(ordinary).max(), np.finfo(float).tiny)
        changes: list[float] = []
        for new_x, new_r in self._refined(0 * unit, r, np.zeros(held.shape[0]), d, g):
            found, step = result(new_x, new_r), (new_x - x, new_r - r)
            own = np.abs(result(*step)).max() / (np.abs(found).max() + floor)
            scaled = self._size(*step) / ((self._size(new_x, new_r) + given) or 1.0)
            changes.append(max(own, scaled))
            if changes[-1] <= _SETTLED or _stalled(changes):
                break
            x, r = new_x, new_r
        if not changes[-1] <= _ACCURATE:
            raise SolverError(ILL_CONDITIONED)
        return found

    def _steps_to(self, share: float) -> int:
        """Return how many steps shrink a random error to this share of itself, or 0 if none do.

        The solution is 0 in this trial, so that its own rounding sets no floor.
        """
        (columns, unit, held, row_unit), rng = self._scaled, np.random.default_rng(0)
        w, r, u = (rng.standard_normal(n) for n in (len(unit), columns.shape[0], len(row_unit)))

        def steps_from(u: Array) -> int:
            sizes: list[float] = []
            for found in self._refined(unit * w, r, row_unit * u, 0 * r, 0.0 * self.hull.labels):
                sizes.append(self._size(*found))
                if sizes[-1] <= share or _stalled(sizes):
                    break
            return len(sizes) if sizes[-1] <= share else 0

        with np.errstate(all="ignore"):
            steps = steps_from(u)
            if not steps and self.hull.dimension != self.hull.count - len(u):
                # Dependent rows leave a part of u undetermined, which can't be asked to vanish.
                steps = steps_from(held @ rng.standard_normal(len(w)))
        return steps

    def _using(self, rough: Rough) -> "Linearized":
        found = replace(self, rough=rough)
        found.__dict__.update(_scaled=self._scaled, _exact=self._exact)
        return found

    def with_source(self, source: Matrix) -> "Linearized":
        """Return the equations for a slightly different S, with the same factorization."""
        found = replace(self, source=source)
        found.__dict__.update(_scaled=self._scaled)
        return found

    @property
    def _svd_work(self) -> float:
        size = float(self.hull.count)
        return max(self.source.shape[0], size) * size**2

    @property
    def is_small(self) -> bool:
        """Whether an SVD on this face takes seconds at most."""
        return not self.hull.sparse and self._svd_work <= SVD_WORK

    def _independent(self) -> "Linearized":
        """Return the equations with only as many general rows as the hull finds independent."""
        if (rank := self.hull.count - self.hull.dimension) == self.held.shape[0]:
            return self
        order = la.qr(dense(self.hull.general).T, mode="r", pivoting=True)[1]
        return replace(self, held=self.held[order[:rank]])

    def factorized(self) -> "Linearized":
        """Return the equations with the cheapest factorization that serves, or raise."""

        def candidates() -> Iterator[Linearized]:
            if not self.is_small:
                yield from map(self._using, _by_normal_equations(*self._scaled[::2]))
            if self._svd_work <= _LAST_RESORT * SVD_WORK and self.hull.dimension >= 0:
                own = self._independent()
                yield from map(own._using, _by_svd(*map(dense, own._scaled[::2])))

        for found in candidates():
            if found._steps_to(_VANISHED):
                return found
        raise SolverError(ILL_CONDITIONED)

    def leverages(self) -> Array:
        """Return the diagonal of the projection from W d to the fit W S z, on a small face."""
        columns, held = map(dense, self._independent()._scaled[::2])
        columns = columns @ _split(held)[1] if len(held) else columns
        left, values, _ = la.svd(columns, full_matrices=False)
        return np.asarray(np.sum(left[:, values > _UNSEEN] ** 2, axis=1))

    def fits(self, data: Array) -> Array:
        """Return W S z for each row d of the data, to about three digits; z need not be unique.

        It warns if no factorization that is affordable sees all the directions that the data see.
        """
        own = replace(self, entries=0)
        for rough in _by_normal_equations(*own._scaled[::2]):
            if steps := (found := own._using(rough))._steps_to(_UNSEEN):
                break
        else:
            found = own._using(next(_by_normal_equations(*own._scaled[::2])))
            warn(
                "the degrees of freedom may be too few, since the Hessian on a face is too "
                "ill-conditioned for a problem of this size",
                ConvergenceWarning,
            )
        w, r, u = map(np.zeros, (self.hull.count, data.shape[1], self.held.shape[0]))
        runs = (found._refined(w, r, u, d, 0.0 * self.hull.labels) for d in data)
        residuals = [next(islice(run, steps // _ROUGHLY, None))[1] for run in runs]
        return np.asarray(data @ self.root.T - residuals)


def _stalled(errors: list[float]) -> bool:
    """Return whether the last few steps have failed to halve the error, or it isn't a number."""
    late = len(errors) > _PATIENCE and errors[-1] > errors[-1 - _PATIENCE] / 2
    return late or not np.isfinite(errors[-1])


def _split(held: Array) -> tuple[Array, Array, Array, Array]:
    """Return bases of the directions that independent rows fix and leave free, with R and pivots.

    They come from a QR factorization of the transpose. With the largest columns first and with
    pivoting, it is accurate however the columns are scaled.
    """
    order = np.argsort(-column_norms(held), kind="stable")
    basis, upper, pivots = la.qr(held.T[order], pivoting=True)
    fixed, free = np.split(basis[np.argsort(order)], [len(held)], axis=1)
    return fixed, free, upper, pivots


def _by_svd(columns: Array, held: Array) -> Iterator[Rough]:
    """Yield solvers that don't square the condition number, for independent general rows."""
    rank, (fixed, free, upper, pivots) = len(held), _split(held)
    left, values, right = la.svd(columns @ free if rank else columns, full_matrices=False)
    directions = free @ right.T if rank else right.T
    if not np.all(np.diag(upper)):
        return
    for kept in dict.fromkeys(np.sum(values > cut * values.max(initial=1.0)) for cut in _CUTOFFS):
        seen, half = left[:, :kept], directions[:, :kept] / values[:kept]

        def rough(
            fit: Array, balance: Array, gap: Array, seen: Array = seen, half: Array = half
        ) -> tuple[Array, Array, Array]:
            w = fixed @ la.solve_triangular(upper[:rank], gap[pivots], "T", check_finite=False)
            fit = fit - columns @ w if rank else fit
            along, u = fit @ seen + balance @ half, np.zeros(rank)
            r = fit - seen @ along
            if rank:
                pull = (balance + r @ columns) @ fixed
                u[pivots] = la.solve_triangular(upper[:rank], pull, check_finite=False)
            return w + half @ along, r, u

        yield rough


def _by_normal_equations(columns: Matrix, held: Matrix) -> Iterator[Rough]:
    """Yield solvers from the Gram matrix, in doubles and then in double-doubles.

    Each general row is held by a stiff spring, and refinement takes up the slack.
    """
    (count, size), general = columns.shape, held.shape[0]
    normal, held = normal_equations(columns, held, uses=1), as_sparse(held)
    for spring in islice(_SPRINGS, None if general else 1):
        weights = np.minimum(normal.largest_weights, spring)
        solve = normal.solver(weights, np.full(size, _SHIFT), held)

        def rough(
            fit: Array, balance: Array, gap: Array, solve: Solve = solve
        ) -> tuple[Array, Array, Array]:
            w, u = solve(-(fit @ columns + balance), -gap)
            return w, fit - columns @ w, u

        yield rough
    # The data are rows of weight 1 here, so that their residuals too are summed in double-doubles.
    rows = as_sparse(stack([columns, held]))
    doubled = DoubledNormal(sp.csr_array((0, size)), rows)
    if doubled.cost > DOUBLED_WORK:
        return
    for shift in (_DOUBLED_SHIFT, _SHIFT):  # the second is for directions that move nothing
        for spring in islice(_DOUBLED_SPRINGS, None if general else 1):
            weights = np.repeat([1.0, spring], [count, general])
            solve = doubled.solver(weights, np.full(size, shift), rows)

            def longer(
                fit: Array, balance: Array, gap: Array, solve: Solve = solve
            ) -> tuple[Array, Array, Array]:
                w, multipliers = solve(-balance, -np.append(fit, gap))
                return w, -multipliers[:count], multipliers[count:]

            yield longer
