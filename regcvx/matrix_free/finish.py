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
from regcvx.solvers.finish.iterate import Iterate

_GAIN = 1e-5  # what one round leaves of its residual: digits beyond that are lost at the next pivot
_STEPS = 2000  # of conjugate residuals in one round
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
        return residual and residual / (
            self.conditions.operator_error + 4 * rounding + EPS * residual
        )

    @property
    def is_converged(self) -> bool:
        return self.excess <= 1 and not np.any(self.signs * self.t < 0)

    @cached_property
    def inset(self) -> Array:
        widths, lengths = (
            self.objective.slopes.upper - self.objective.slopes.lower,
            self.units.lengths,
        )
        largest = np.abs(self.u * lengths).max(initial=0.0)
        return np.asarray(np.minimum(_INSET * largest / lengths, widths / 4))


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

    def step(self, at: Any) -> Any:
        self.gain = float(np.clip(0.1 / (at.excess or 1.0), _GAIN, 0.01))
        return super().step(at)

    def _solve(self, right: Array) -> tuple[Array, Array, Array | None]:
        values, left, flat = conjugate_residuals(self.multiply, right, self.gain)
        return values, left, left if flat and krylov.stuck(left, right) else None


def verdict_on(at: Iterate, calibration: Calibration) -> tuple[Verdict, bool]:
    """Return the proof's verdict on a converged iterate, and whether its face seems singular."""
    objective, table, on = at.objective, at.objective.table, at.signs == 0
    statement, weights = Statement.of(objective), objective.design.weights
    regions, curvature, singular = Hull.of_simple_rows(table, on), calibration.lowest, False
    if not regions.count:
        curvature = np.inf
    elif curvature < AMPLE:
        unit = (max(weights) * regions.reduce(statement.scale**2)) ** -0.5
        multiply, rng = hessian_on(objective, regions, unit), probes.generator(at.data)
        # Summing over a region rounds each of its terms.
        error = (
            calibration.product_error
            + EPS * statement.highest * np.bincount(regions.labels)[: regions.count].max()
        )
        found = probes.least_eigenvalue(multiply, regions.count, error, rng)
        singular = not curvature and found.estimate <= max(_SINGULAR, error)
        # `prove` multiplies it by the least weight.
        curvature = max(curvature, found.value * max(weights) / min(weights) / UP)
    _, parts = components(table.size, table.edges.head, table.edges.tail, on & ~table.edges.unary)
    masses = np.bincount(parts, statement.scale**2)[
        parts[np.minimum(table.edges.head, table.edges.tail)]
    ]
    one, sound = np.ones(1), calibration.highest_is_shown and fixed_values(table, on) is not None
    face = Faces(
        labels=regions.regions[None],
        free_regions=np.array([regions.count]),
        curvature=curvature * one,
        many=0 * one,
        rank=np.zeros(1, dtype=int),
        independence=one * (np.inf if sound else 0.0),
        truncated=0 * one,
        constraints=np.inf * one,
        general=np.zeros((1, len(on)), dtype=bool),
        lengths=statement.lengths,
        reach=np.sqrt(masses) / statement.scale_norm * UP,
    )
    arguments = at.data[None], at.signs[None], at.z[None], at.witness, at.conditions, face
    return prove(objective, *arguments), singular
