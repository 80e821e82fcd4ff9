"""A witness of about 90 digits: the finish goes on refining the face that it has found."""

from dataclasses import dataclass, replace

import numpy as np
from gmpy2 import mpq

from regcvx.certificates.elimination import Elimination
from regcvx.certificates.encoding import Arrays, numbers, to_rows
from regcvx.certificates.stated import Stated
from regcvx.checker import Matrix, exact
from regcvx.inputs.arrays import Array
from regcvx.proof.enclosure import Enclosure, total
from regcvx.proof.statement import Statement
from regcvx.proof.verdict import Grounds
from regcvx.solvers.finish.iterate import Iterate
from regcvx.solvers.solve import ExactSolver

_RESIDUAL = 1e-95  # of its summands: its square root, and crude constants, still leave 30 digits
_TIE = 1e-60  # of its interval, or of the largest multiplier: a smaller slack is taken to be 0


@dataclass(frozen=True, eq=False)
class Point:
    """z, the multipliers of the rows of K, and the weighted misfit of data with a covariance."""

    z: Array
    u: Array
    weighted: Array
    signs: Array

    def arrays(self) -> Arrays:
        return {name: numbers(getattr(self, name)) for name in ("z", "u", "weighted")}


def refined(stated: Stated, solver: ExactSolver, found: Grounds) -> Point:
    """Return the best point on the judged face, with each multiplier in its interval."""
    objective, table = stated.objective, stated.table
    best = first = Iterate.first(objective, found.data[0], found.proposal)
    for at in solver.refinements(first):
        same_face = np.array_equal(at.signs, first.signs) or not found.proved[0]
        best = at if same_face and at.largest_residual < best.largest_residual else best
        if best.largest_residual <= _RESIDUAL * best.summands:
            break
    z, u = _rationals(best.proposal.z), _rationals(best.conditions.u)
    pressures = [
        -u[table.rows + k] * mpq(1 / ball.radius) * (z[: table.entries] - exact(ball.offset))
        for k, ball in enumerate(table.balls)
    ]
    u = np.concatenate([u[: table.rows] / exact(table.unit), *pressures])
    u[: stated.scalar] = _within_intervals(stated, u[: stated.scalar], best.signs[: stated.scalar])
    weighted, gaps, depth = [np.zeros(0, object)], [], best.proposal.depth + 1
    parts = objective.targets.split(found.data[0])
    for misfit, b in zip(Statement.of(objective).misfits, parts, strict=True):
        if misfit.noise.covariance or misfit.noise.whole is not None:
            residual = total(depth, (misfit.forward, best.proposal.z), (-1.0, b))
            if misfit.noise.covariance:
                weighted.append(_rationals(misfit.weighted(depth, residual)))
            else:
                gaps.append(_rationals(misfit.of_missing(depth, residual)))
    return Point(np.concatenate([z, *gaps]), u, np.concatenate(weighted), best.signs)


def _rationals(enclosure: Enclosure) -> Array:
    return np.asarray(exact(np.nan_to_num(enclosure.parts[0, : enclosure.limbs])).sum(axis=0))


def _within_intervals(stated: Stated, u: Array, signs: Array) -> Array:
    """Give inactive rows their slopes exactly, and put a multiplier that ties on its bound."""
    lower, upper = stated.lower, stated.upper
    scale = np.minimum(upper - lower, abs(u).max(initial=mpq(0)))
    at_lower = (signs < 0) | ((signs == 0) & (u - lower <= mpq(_TIE) * scale))
    at_upper = (signs > 0) | ((signs == 0) & (upper - u <= mpq(_TIE) * scale))
    return np.where(at_upper, upper, np.where(at_lower, lower, u))


def solved_exactly(stated: Stated, point: Point) -> Point:
    """Return a point that meets the optimality conditions exactly, for a polyhedral f.

    A tie between numbers that happen to be equal leaves no slack and no flat direction, so nothing
    less will do. The unknowns are z, the weighted misfits, and the multipliers that have slack.
    """
    n, (precise, covariant) = stated.n, stated.data.values()
    free = (point.u > stated.lower) & (point.u < stated.upper)
    first_w = n + len(precise.b)
    first_u = first_w + len(covariant.b)
    system = Elimination(width := first_u + stated.scalar)

    def add(constants: Array, *blocks: tuple[Matrix, int], kept: Array | None = None) -> None:
        for r, parts in enumerate(zip(*(to_rows(matrix) for matrix, _ in blocks), strict=True)):
            row = {
                first + k: value
                for part, (_, first) in zip(parts, blocks, strict=True)
                for k, value in part.items()
            }
            if kept is None or kept[r]:
                system.add(row | ({width: constants[r]} if constants[r] else {}))

    def negative(matrix: Matrix) -> Matrix:
        return Matrix(matrix.row, matrix.column, -matrix.value, matrix.shape)

    b, minus_one = exact(precise.b), Matrix.diagonal(-np.ones(len(precise.b)))
    add(-stated.k, (stated.K, 0), kept=point.signs == 0)
    add(-(precise.M @ b), (precise.M.times(precise.A), 0), (minus_one, n))
    add(-exact(covariant.b), (covariant.A, 0), (negative(covariant.M), first_w))
    slope = stated.cost + stated.K.only(~free).T @ point.u
    add(slope, (stated.A.T, n), (stated.K.only(free).T, first_u))
    weighted = precise.M @ (precise.A @ point.z - b)
    found = system.solution(np.concatenate([point.z, weighted, point.weighted, point.u]))
    return replace(point, z=found[:n], weighted=found[first_w:first_u], u=found[first_u:])
