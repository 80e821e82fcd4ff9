"""The finish on merged regions, with products in place of a factorization; and its verdict."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from regcvx.accelerators.merged import MergedCorrector
from regcvx.geometry.hulls import Hull
from regcvx.geometry.hulls.graph import components
from regcvx.inputs.arrays import EPS, Array
from regcvx.matrix_free import probes
from regcvx.matrix_free.calibration import Calibration
from regcvx.objective import Objective
from regcvx.proof.enclosure import Enclosure, norm
from regcvx.proof.face import Faces
from regcvx.proof.regions import fixed_values
from regcvx.proof.spectrum import AMPLE
from regcvx.proof.statement import UP, Statement
from regcvx.proof.verdict import Verdict, prove
from regcvx.solvers.finish import krylov
from regcvx.solvers.finish.iterate import Iterate, Step

_GAIN = 1e-5  # what one round leaves of its residual: digits beyond that are lost at the next pivot
_STEPS = 2000  # of conjugate residuals in one round
_DAMPING = 0.1  # times the residual: near the end, no step is then over ten times the noise
_FLAT = 1e-12  # on a unit diagonal: less curvature than this, along a residual, is taken for none
_SINGULAR = 1e-7  # an eigenvalue so small that the probes can't tell it from 0
_INSET = 1e-5  # of the largest multiplier: the slack that a flow leaves, if it can


class OperatorStatement(Statement):
    """The problem's rows as they were given, with its least squares known through products."""

    def __init__(self, objective: Objective, calibration: Calibration) -> None:
        self.calibration = calibration
        super().__init__(objective)

    def _bound_hessian(self, objective: Objective) -> None:
        self.scale, self.highest = self.calibration.scale, max(self.calibration.highest, 1.0)
        self.matrix, self.least, self.deficit = sp.csr_array((0, objective.n)), np.zeros(0), 0.0

    @property
    def eigenvalue_bound(self) -> float:  # type: ignore[override]
        return self.calibration.lowest

    def convex(self, weights: tuple[float, ...]) -> bool:
        return self.calibration.convex

    def misfit_gradient(
        self, objective: Objective, data: Array, z: Enclosure, depth: int
    ) -> tuple[list[Any], float]:
        gradient, error = self.calibration.gradient(objective, data[0], z.middle[0])
        rounded = max(objective.design.weights) * self.highest * norm(z.radius * self.scale)[0]
        return [(1.0, gradient)], float(error + rounded)


class OperatorIterate(Iterate):
    """An iterate whose residuals can't fall below the error in the operator's products."""

    @property
    def rounding(self) -> float:
        """Return 0, which keeps z and u in one double each: more would gain nothing."""
        return 0.0

    @cached_property
    def excess(self) -> float:
        """Return the norm of the residual, over the least that can be told from 0."""
        statement = Statement.of(self.objective)
        sizes = np.abs(self.residual), EPS * (statement.absolute_adjoint @ np.abs(self.u))
        residual, rounding = (float(norm(each, statement.scale)) for each in sizes)
        least = self.conditions.operator_error + 4 * rounding
        return residual / max(least, EPS * residual) if residual else 0.0

    @property
    def is_converged(self) -> bool:
        """Return whether the residual is lost in that error, and inactive rows have their signs."""
        return self.excess <= 1 and bool(np.all((self.signs * self.t > 0) | (self.signs == 0)))

    @cached_property
    def inset(self) -> Array:
        slopes, lengths = self.objective.slopes, self.units.lengths
        largest = np.abs(self.u * lengths).max(initial=0.0)
        return np.asarray(np.minimum(_INSET * largest / lengths, (slopes.upper - slopes.lower) / 4))


def hessian_on(objective: Objective, regions: Hull, unit: Array) -> Callable[[Array], Array]:
    """Return the product with MᵀM in the regions' values, each in its own unit."""
    design = objective.design
    return lambda w: (
        unit * regions.reduce(design.adjoint @ (design.matrix @ regions.expand(unit * w)))
    )


def conjugate_residuals(
    multiply: Callable[[Array], Array], right: Array, gain: float
) -> tuple[Array, Array, bool]:
    """Return a solution for a semidefinite matrix, its residual, and whether that is a null vector.

    This is the variant of conjugate gradients whose residual never grows. So where the right side
    has a part in the null space, the residual ends as that part, and shows the way downhill.
    """
    x, left, size = 0 * right, right.copy(), np.linalg.norm(right)
    direction, image, last = 0 * right, 0 * right, np.inf
    for _ in range(_STEPS):
        if not (squared := left @ left) > (gain * size) ** 2:
            break
        if not (curvature := float(left @ (own := multiply(left)))) > _FLAT * squared:
            return x, left, True
        direction, image = left + curvature / last * direction, own + curvature / last * image
        length, last = curvature / (image @ image), curvature
        x, left = x + length * direction, left - length * image
    return x, left, False


class OperatorCorrector(MergedCorrector):
    """Newton's step on the regions by conjugate residuals, and then the usual flow."""

    def _prepare(self, objective: Objective) -> None:
        self.multiply = hessian_on(objective, self.regions, self.unit)

    def step(self, at: Iterate) -> Step:
        """Return Newton's step, solved no further than the operator's error allows."""
        assert isinstance(at, OperatorIterate)
        self.gain = float(np.clip(0.1 / (at.excess or 1.0), _GAIN, 0.01))
        return super().step(at)

    def _solve(self, right: Array) -> tuple[Array, Array, Array | None]:
        """Solve with Levenberg and Marquardt's damping, which vanishes with the residual.

        Under a blur, neighbouring small regions leave almost no curvature. An undamped step then
        carries many rows across their kinks, and the pivots don't recover.
        """
        shift = _DAMPING * min(float(np.linalg.norm(right)), 1.0)
        values, left, flat = conjugate_residuals(
            lambda w: self.multiply(w) + shift * w, right, self.gain
        )
        return values, left, left if flat and krylov.stuck(left, right) else None


def _curvature_on(at: Iterate, regions: Hull, calibration: Calibration) -> tuple[float, bool]:
    """Return μ on these regions as `prove` takes it, and whether the Hessian seems singular."""
    if not regions.count or calibration.lowest >= AMPLE:
        return calibration.lowest if regions.count else np.inf, False
    weights = at.objective.design.weights
    unit = (max(weights) * regions.reduce(calibration.scale**2)) ** -0.5
    terms = regions.reduce(np.ones(len(at.z))).max()  # of a sum over a region, each of which rounds
    error = calibration.product_error + terms * EPS * calibration.highest
    multiply, rng = hessian_on(at.objective, regions, unit), probes.generator(at.data)
    found = probes.least_eigenvalue(multiply, regions.count, error, rng)
    bound = found.value * max(weights) / min(weights) / UP  # `prove` multiplies by the least weight
    singular = not calibration.lowest and found.estimate <= _SINGULAR
    return max(bound, calibration.lowest), singular


def verdict_on(at: Iterate, calibration: Calibration) -> tuple[Verdict, bool]:
    """Return the proof's verdict on a converged iterate, and whether its face seems singular."""
    objective, table, on = at.objective, at.objective.table, at.signs == 0
    statement, edges, regions = Statement.of(objective), table.edges, Hull.of_simple_rows(table, on)
    curvature, singular = _curvature_on(at, regions, calibration)
    parts = components(table.size, edges.head, edges.tail, on & ~edges.unary)[1]
    masses = np.bincount(parts, statement.scale**2)[parts[np.minimum(edges.head, edges.tail)]]
    sound = calibration.highest_is_shown and fixed_values(table, on) is not None
    face = Faces(
        labels=regions.regions[None],
        free_regions=np.array([regions.count]),
        curvature=np.array([curvature]),
        many=np.zeros(1),
        rank=np.zeros(1, dtype=int),
        independence=np.array([np.inf if sound else 0.0]),  # there are no general rows
        truncated=np.zeros(1),
        constraints=np.array([np.inf]),
        general=np.zeros((1, len(on)), dtype=bool),
        lengths=statement.lengths,
        reach=np.sqrt(masses) / statement.scale_norm * UP,
    )
    arguments = at.data[None], at.signs[None], at.z[None], at.witness, at.conditions, face
    return prove(objective, *arguments), singular
