"""The witness of a face: a basis of its active rows, their null space, and two Cholesky factors."""

from dataclasses import dataclass, replace

import numpy as np
from gmpy2 import mpq

from regcvx.certificates.digits import Point
from regcvx.certificates.elimination import Elimination
from regcvx.certificates.encoding import (
    Arrays,
    columns_of,
    integers,
    matrix_arrays,
    power_of_two,
    to_rows,
)
from regcvx.certificates.factors import eigenvalue_witness
from regcvx.certificates.flats import FlatDirections
from regcvx.certificates.stated import Stated
from regcvx.checker import Matrix, Refused, beside, product
from regcvx.inputs.arrays import Array
from regcvx.inputs.matrices import column_norms, scale_rows


@dataclass(frozen=True, eq=False)
class ExactHull:
    """Where some rows vanish: the point z on it, a basis of those rows, and their null space N."""

    z: Array
    basis: Array
    N: Matrix


def exact_hull(stated: Stated, rows: Array, z: Array) -> ExactHull:
    """Return the hull of these rows. The earlier a row is listed, the sooner it joins the basis.

    Zeros, bounds and differences go first, since they only merge entries into regions.
    """
    simple, K = stated.table.edges.simple[rows], stated.K
    basis, regions, z = _regions(stated, rows[simple], z)
    others = np.isin(np.arange(K.shape[0]), rows[~simple])
    if not others.any():
        return ExactHull(z, basis, regions)
    reduced, misses = to_rows(K.only(others).times(regions)), K.only(others) @ z - stated.k
    system = Elimination(width := regions.shape[1])
    for r in rows[~simple].tolist():
        if system.add(reduced[r] | ({width: misses[r]} if misses[r] else {})):
            basis = np.append(basis, r)
    z = z + regions @ system.solution(np.full(width, mpq(0)))
    return ExactHull(z, basis, regions.times(system.null_basis()))


def _regions(stated: Stated, rows: Array, z: Array) -> tuple[Array, Matrix, Array]:
    """Return a spanning forest of simple rows, a column for each free region, and z on them."""
    edges, ground, n = stated.table.edges, stated.table.size, stated.n
    head, tail = (np.where(end[rows] == ground, n, end[rows]) for end in (edges.head, edges.tail))
    parent, forest, values = list(range(n + 1)), [], z.copy()
    fixed: dict[int, object] = {}  # by a region's root

    def root(node: int) -> int:
        while parent[node] != node:
            parent[node] = node = parent[parent[node]]
        return node

    for r, first, second in zip(rows.tolist(), head.tolist(), tail.tolist(), strict=True):
        low, high = sorted((root(first), root(second)))
        if high == n and low not in fixed:
            fixed[low] = stated.k[r] / mpq(stated.table.unit[r]) * (1 if second == n else -1)
        elif high < n and low != high and not (low in fixed and high in fixed):
            parent[high] = low
            fixed.update({low: fixed[high]} if high in fixed else {})
        else:
            continue
        forest.append(r)
    roots = np.array([root(node) for node in range(n)])
    values[list(fixed)] = list(fixed.values())
    free = np.flatnonzero(~np.isin(roots, list(fixed)))
    distinct, columns = np.unique(roots[free], return_inverse=True)
    regions = Matrix(free, columns, np.ones(len(free)), (n, len(distinct)))
    return np.array(forest, dtype=int), regions, values[roots]


def face_witness(stated: Stated, point: Point, eliminated: Array, flat: bool) -> Arrays:
    """Return the arrays that `check_face` reads.

    The active rows in the mask `eliminated` are met exactly. The others are the general rows, which
    must be independent. `flat` says whether to look for flat directions.
    """
    m, active = stated.scalar, point.signs == 0
    slack = np.minimum(point.u - stated.lower, stated.upper - point.u).astype(float)
    by_slack = np.argsort(-slack * stated.table.unit, kind="stable")
    exactly = by_slack[(active & eliminated)[by_slack]]
    hull = exact_hull(stated, exactly, point.z)
    general = active & ~eliminated
    if general.any():  # a general row that the others already hold at 0 is as good as eliminated
        general &= product(abs(stated.K.only(general).rounded()), abs(hull.N.rounded())).sum(1) > 0
    found, held = dict[str, Array](), np.zeros(0, dtype=int)
    if flat:
        flats = FlatDirections(stated, general, hull.N)
        held, roomy = flats.held, slack > 0
        if not roomy[hull.basis].all() or not roomy[general].all():  # ties open further directions
            wider = exact_hull(stated, exactly[roomy[exactly]], point.z)
            flats = FlatDirections(stated, general & roomy, wider.N)
        found |= matrix_arrays("flat", flats.witness())
    else:
        found |= matrix_arrays("flat", columns_of(hull.N, held))
    loose = np.append(np.flatnonzero(general), m + held)
    if len(loose) > hull.N.shape[1]:
        raise Refused("the general rows are dependent")
    basis = np.append(hull.basis, loose)
    scale = power_of_two(1 / column_norms(stated.rows.rounded()[basis].T))
    picks = Matrix(basis, np.arange(len(basis)), scale, (m + stated.n, len(basis)))
    found |= eigenvalue_witness("basis", [stated.rows.T, picks])
    found |= {"basis": integers(basis), "basis_scale": scale, "spanning": integers(len(hull.basis))}
    weights = stiffness_weights(stated, loose)
    Y = Matrix(np.arange(len(loose)), loose, weights, (len(loose), m + stated.n))
    dimension = hull.N.shape[1] - int(general.sum())
    curvature, N = curvature_witness(stated, Y, hull.N, needed=dimension > 0)
    found |= curvature | matrix_arrays("null", N) | replace(point, z=hull.z).arrays()
    return found | {
        "signs": point.signs.astype(np.int8),
        "dimension": integers(dimension - stated.gaps),
    }


def stiffness_weights(stated: Stated, rows: Array) -> Array:
    """Return weights that make these rows about as stiff as the data on the entries they touch."""
    sizes = column_norms(scale_rows(stated.whitening, stated.A.rounded()))
    sizes = np.where(sizes > 0, sizes, np.median(sizes[sizes > 0]) if sizes.any() else 1.0)
    own = stated.rows.rounded()[rows]
    return power_of_two(((own * own) @ sizes**-2.0) ** -0.5)


def curvature_witness(stated: Stated, Y: Matrix, N: Matrix, needed: bool) -> tuple[Arrays, Matrix]:
    """Return the arrays that `Lagrangian.curvature` reads, and N with columns scaled to suit."""
    factors = [beside(Matrix.diagonal(stated.whitening), Y), stated.A.above(stated.rows), N]
    X = product(product(factors[0].rounded(), factors[1].rounded()), N.rounded())
    factors[2] = N.times(Matrix.diagonal(power_of_two(1 / column_norms(X))))
    found = eigenvalue_witness("hessian", factors) if needed else {}
    return found | matrix_arrays("stiffness", Y), factors[2]
