"""The evidence for a face, from an operator's products alone. docs/operators.md gives the argument.

The verdict is the usual one. Two of its inputs come another way: the gradient's error from tests of
the operator, and the bound on the Hessian's eigenvalues from random probes.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from regcvx.geometry.hulls import Hull
from regcvx.geometry.hulls.graph import components
from regcvx.inputs.arrays import EPS, Array
from regcvx.objective import Objective
from regcvx.objective.products import OnProducts
from regcvx.proof.enclosure import Enclosure, norm
from regcvx.proof.evidence import probes
from regcvx.proof.evidence.calibration import MARGIN, Calibration
from regcvx.proof.evidence.face import Faces
from regcvx.proof.evidence.spectrum import AMPLE
from regcvx.proof.regions import fixed_values
from regcvx.proof.statement import UP, Statement

_SINGULAR = 1e-7  # an eigenvalue so small that the probes can't tell it from 0
# Of the Hessian's norm: a product's error is under this in double precision, and over it in single.
# It only tells why no μ was found.
_ROUGH = 1e-8


def on_products(objective: Objective) -> OnProducts:
    """Return the objective in terms of products, with its operator tested for the judge."""
    working = OnProducts.of(objective)
    Calibration.of(working)
    if working.has_faces:
        OperatorStatement(working).serve(working)
    return working


class OperatorStatement(Statement):
    """The problem's rows as they were given, with its least squares known through products."""

    def __init__(self, objective: OnProducts) -> None:
        self.calibration = Calibration.of(objective)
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


def faces_from_products(objective: OnProducts, data: Array, signs: Array) -> Faces:
    """Return the dimension and μ of one face, all of whose rows are simple."""
    table, on, calibration = objective.table, signs == 0, Calibration.of(objective)
    statement, edges, regions = Statement.of(objective), table.edges, Hull.of_simple_rows(table, on)
    curvature, seems_singular = _curvature_on(objective, data, regions)
    parts = components(table.size, edges.head, edges.tail, on & ~edges.unary)[1]
    masses = np.bincount(parts, statement.scale**2)[parts[np.minimum(edges.head, edges.tail)]]
    rough = calibration.product_error > _ROUGH * calibration.highest
    return Faces(
        labels=regions.regions[None],
        free_regions=np.array([regions.count]),
        curvature=np.array([curvature]),
        many=np.array([-1 if seems_singular else 0]),
        rank=np.zeros(1, dtype=int),
        # There are no general rows, so all that can fail is that two active bounds conflict.
        independence=np.array([0.0 if fixed_values(table, on) is None else np.inf]),
        truncated=np.zeros(1),
        constraints=np.array([np.inf]),
        general=np.zeros((1, len(on)), dtype=bool),
        lengths=statement.lengths[None],
        bend=np.array([np.inf]),
        reach=np.sqrt(masses) / statement.scale_norm * UP,
        accurate=calibration.highest_is_shown and (curvature > 0 or not rough),
    )


def _curvature_on(objective: OnProducts, data: Array, regions: Hull) -> tuple[float, bool]:
    """Return μ on these regions as the verdict takes it, and whether the Hessian seems singular."""
    calibration, weights = Calibration.of(objective), objective.design.weights
    if not regions.count or calibration.lowest >= AMPLE:
        return calibration.lowest if regions.count else np.inf, False
    unit = (max(weights) * regions.reduce(calibration.scale**2)) ** -0.5
    terms = regions.reduce(np.ones(objective.n)).max()  # of a region's sum, each of which rounds
    error = calibration.product_error + terms * EPS * calibration.highest
    multiply, rng = objective.hessian_on(regions, unit), probes.generator(data)
    found = probes.least_eigenvalue(multiply, regions.count, error, rng)
    bound = found.value * max(weights) / min(weights) / UP  # the verdict takes the least weight
    singular = not calibration.lowest and found.estimate <= _SINGULAR
    return max(bound, calibration.lowest), singular


def distance_in_x(objective: OnProducts, z: Array, distance: Array, missed: Array) -> float:
    """Return at least the largest entry of the error in x, where x is computed from z.

    `distance` bounds the error in each entry of z. For the entries that the face leaves free, its
    largest value bounds their 2-norm too, which an orthogonal transform keeps. The others are off
    by what their active rows have `missed`.
    """
    if (basis := objective.products.basis) is None:
        return float(distance.max() * UP)
    rounding = MARGIN * (basis.defect + EPS) * np.linalg.norm(z)
    return float((distance.max() + missed.sum() + rounding) * UP**2)
