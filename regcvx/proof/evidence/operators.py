"""The evidence for a face, from an operator's products alone. docs/operators.md gives the argument.

The verdict is the usual one. Two of its inputs come another way: the gradient's error from tests of
the operator, and the bound on the Hessian's eigenvalues from random probes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from regcvx.geometry.hulls import Hull
from regcvx.geometry.hulls.graph import components
from regcvx.geometry.separate import SeparateGroups
from regcvx.inputs.arrays import EPS, Array
from regcvx.objective import Objective
from regcvx.objective.products import OnProducts
from regcvx.proof.conditions import Conditions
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
_COUNTED = 0.01  # of the median group: smaller ones are few, so their curvature isn't missed
_TINY = 1e-140  # a norm below which squares may have lost digits by underflow
_SAFE = 1e5  # times the residual: a slack that is far above √(L / μ) for any μ that probes can show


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


def faces_from_products(
    objective: OnProducts, data: Array, signs: Array, values: Enclosure
) -> Faces:
    """Return the dimension and μ of one face, whose rows are all simple and have these values."""
    table, on, calibration = objective.table, signs == 0, Calibration.of(objective)
    statement, regions = Statement.of(objective), Hull.of_simple_rows(table, on)
    bending = _Bending.of(objective, signs, values)
    curvature, seems_singular, radius = _curvature_on(objective, data, regions, bending)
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
        reach=_reaches(objective, on) / statement.scale_norm * UP,
        radius=radius,
        accurate=calibration.highest_is_shown and (curvature > 0 or not rough),
    )


def _reaches(objective: OnProducts, on: Array) -> Array:
    """Return, for each row, the norm of D over the region that the rows `on` put it in."""
    table, edges, scale = objective.table, objective.table.edges, Statement.of(objective).scale
    parts = components(table.size, edges.head, edges.tail, on & ~edges.unary)[1]
    return np.sqrt(np.bincount(parts, scale**2)[parts[np.minimum(edges.head, edges.tail)]])


class _Bending(NamedTuple):
    """Curvature `factors` × (I − p pᵀ) that the nonzero groups have at least, near the proposal.

    If z moves by θ × `length` with θ ≤ 1/8, none of those that count doubles its norm, or turns its
    direction p by more than θ. The smallest groups don't count, since they turn too easily. No
    factor is more than the data's diagonal, so in that scale the turn costs at most θ.
    """

    apart: SeparateGroups
    directions: Array
    factors: Array
    length: float

    @classmethod
    def of(cls, objective: OnProducts, signs: Array, values: Enclosure) -> "_Bending | None":
        """Return that of the groups at these values of the rows, or None if all have vanished."""
        if not (apart := objective.table.separate):
            return None
        groups, scale = apart.groups, Statement.of(objective).scale
        scale = np.minimum.reduceat(scale[apart.entries], groups.starts)
        norms, directions = apart.polar(apart.of_rows(values.middle[0]))
        errors = apart.polar(apart.of_rows(values.radius[0]))[0]
        sure = (signs[groups.rows][groups.starts] != 0) & (errors < EPS * norms)
        if not (sure := sure & (norms > _TINY)).any():
            return None
        length = _COUNTED * float(np.median((norms * scale)[sure]))
        most = max(objective.design.weights) * scale**2
        factors = np.minimum(apart.weights(objective.strength) / np.maximum(2 * norms, _TINY), most)
        factors = np.where(sure & (norms * scale >= length), factors, 0.0)
        return cls(apart, directions, factors, length / UP)

    def on(self, regions: Hull) -> Callable[[Array], Array]:
        """Return its product with a change in the regions' values."""
        places = regions.labels[self.apart.entries]
        return lambda w: self.apart.across(self.directions, self.factors, w, places)


def _curvature_on(
    objective: OnProducts, data: Array, regions: Hull, bending: _Bending | None = None
) -> tuple[float, bool, float]:
    """Return μ on these regions as the verdict takes it, and whether the Hessian seems singular.

    The third number is the distance from the proposal within which that μ holds.
    """
    calibration, weights = Calibration.of(objective), objective.design.weights
    if not regions.count or calibration.lowest >= AMPLE:
        return calibration.lowest if regions.count else np.inf, False, np.inf
    unit = (max(weights) * regions.reduce(calibration.scale**2)) ** -0.5
    terms = regions.reduce(np.ones(objective.n)).max()  # of a region's sum, each of which rounds
    error = calibration.product_error + terms * EPS * calibration.highest
    smooth, rng = objective.hessian_on(regions, unit), probes.generator(data)
    bent = bending and bending.on(regions)

    def multiply(w: Array) -> Array:
        return smooth(w) + unit * bent(unit * w) if bent else smooth(w)

    if bending:  # for the rounding of the directions, and of the products with them
        error += 8 * EPS * (bending.apart.groups.sizes.max() + 4 + calibration.highest)
    found = probes.least_eigenvalue(multiply, regions.count, error, rng)
    turn = min(found.value, 1.0) / 8 if bending else 0.0
    least = min(*weights, 1.0 if objective.table.groups else np.inf)  # which the verdict takes
    bound = (found.value - turn) * max(weights) / least / UP
    singular = not calibration.lowest and found.estimate <= _SINGULAR
    radius = turn * bending.length if bending and bound > calibration.lowest else np.inf
    return max(bound, calibration.lowest), singular, radius


def distance_off_face(objective: OnProducts, data: Array, found: Conditions, signs: Array) -> float:
    """Return at least ‖D (z − z*)‖ for every minimizer z*, though the face of z isn't proved.

    The multipliers must be a subgradient at z, with the residual ρ. Let S be the hull of the active
    rows whose slack is at least s times their reach, and let the Hessian be at least μ on S and at
    most L. If the error is a in S and b off it, monotonicity gives eᵀH e + s b ≤ ρ (a + b). So for
    s' = s − ρ (1 + √(L / μ)) > 0, b ≤ ρ² / (4 μ s') and a ≤ ρ / μ + b √(L / μ).

    H may hold the groups' curvature, which acts within S. That holds only within a radius, and by
    convexity a bound that is less than the radius holds everywhere.
    """
    table, statement, weights = objective.table, Statement.of(objective), objective.design.weights
    t, active = found.values, signs == 0
    shown = table.groups.join(np.sign(t.middle[0]) * (t.least(np.sign(t.middle))[0] > 0))
    if not (np.array_equal(shown, signs) and np.all(t.magnitude[0][active] == 0)):
        return np.inf
    rho = float(norm(found.residual.magnitude, statement.scale)[0] + found.operator_error) * UP
    slack = found.slack[0] / _reaches(objective, active) / UP
    safe = ~table.groups.join(1 * ~(active & (slack >= _SAFE * rho))).astype(bool)
    regions, own = Hull.of_simple_rows(table, safe), _Bending.of(objective, signs, t)
    highest, least = max(weights) * statement.highest, slack[safe].min(initial=np.inf) / UP
    for bending in [own, None] if own else [None]:
        bound, _, radius = _curvature_on(objective, data, regions, bending)
        mu = statement.convexity(bound, (*weights, 1.0) if table.groups else weights)
        ratio = np.sqrt(highest / mu) * UP if mu > 0 else np.inf
        if (spare := least - rho * (1 + ratio) * UP) > 0:
            off = rho**2 / (4 * min(mu, highest) * spare)
            if (distance := float((rho / mu + (1 + ratio) * off) * UP)) < radius:
                return distance
    return np.inf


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
