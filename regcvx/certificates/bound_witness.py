"""The witness of a bound with no face: a feasible point, and the stiffness that each term lends."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from gmpy2 import mpq
from scipy.optimize import linprog

from regcvx.certificates.digits import Point
from regcvx.certificates.encoding import Arrays, from_rows, integers, matrix_arrays, numbers
from regcvx.certificates.face_witness import curvature_witness, exact_hull, stiffness_weights
from regcvx.certificates.flats import FlatDirections
from regcvx.certificates.stated import Stated
from regcvx.checker import Matrix, Refused, exact, root_above
from regcvx.inputs.arrays import Array
from regcvx.inputs.matrices import unit_rows

_BITS = 480  # to which a factor is rounded down: finer than the witness, coarser than a root
_STIFFEST = 30.0  # times the weight that suits the data: more would only add to the rounding
_UNUSED = 0.9  # of what a term can lend, so that rounding in doubles never asks for more


def bound_witness(stated: Stated, point: Point, trial: float, stiff: bool, flat: bool) -> Arrays:
    """Return the arrays that `check_bound` reads.

    With `stiff`, the terms lend their curvature, which is needed unless the data alone have enough.
    `flat` says whether to look for flat directions.
    """
    point = replace(point, z=_feasible(stated, point), u=_within_dual_balls(stated, point.u))
    t, m, width = stated.K @ point.z - stated.k, stated.scalar, stated.rows.shape[0]
    rows = _lent_rows(stated, t, point.u, trial) if stiff else []
    identity, found = Matrix.diagonal(np.ones(stated.n)), dict[str, Array]()
    if flat:
        flats = FlatDirections(
            stated, np.r_[point.signs[:m] == 0, np.ones(len(t) - m, bool)], identity
        )
        held = len(t) + flats.held
        rows += [{k: w} for k, w in zip(held, exact(stiffness_weights(stated, held)), strict=True)]
        found |= matrix_arrays("flat", flats.witness())
    curvature, N = curvature_witness(stated, from_rows(rows, width), identity, needed=True)
    found |= curvature | {"column_scale": numbers(N.value), "trial": numbers(trial)}
    return found | point.arrays() | {"dimension": integers(-1)}


def _terms(stated: Stated) -> list[slice]:
    """Return the rows of each 2-norm, and then of each ball."""
    ends = stated.scalar + np.cumsum(stated.sizes)
    return [slice(end - size, end) for size, end in zip(stated.sizes, ends, strict=True)]


def _within_dual_balls(stated: Stated, u: Array) -> Array:
    """Shorten each group's multiplier that rounding has left longer than its weight."""
    u = u.copy()
    for own, weight in zip(
        _terms(stated)[: len(stated.table.groups)], stated.constants, strict=False
    ):
        if (square := sum(u[own] * u[own])) > weight * weight:
            u[own] *= mpq(int(weight / root_above(square) * 2**_BITS), 2**_BITS)
    return u


def _feasible(stated: Stated, point: Point) -> Array:
    """Return a point very near the witness that meets every constraint exactly.

    The simple rows and the equations are met by elimination. A short step inwards then meets the
    other inequalities and the balls. Where no step can, those inequalities are eliminated too.
    """
    table, m = stated.table, stated.scalar
    active, simple = point.signs[: table.rows] == 0, table.edges.simple
    met = active & (simple | table.equality[: table.rows])
    for rows in (met, met | (active & table.hard[: table.rows])):
        hull = exact_hull(stated, np.flatnonzero(rows), point.z)
        balls = list(zip(_terms(stated), stated.constants, strict=True))[len(table.groups) :]

        def margins(z: Array, balls: list[tuple[slice, Any]] = balls) -> Array:
            t = stated.K @ z - stated.k
            inside = [(square - sum(t[own] * t[own])) / 2 for own, square in balls]
            return np.concatenate([np.where(table.hard[:m], t[:m], 0), inside])

        if np.all((before := margins(hull.z)) >= 0):
            return hull.z
        K, t = stated.K.rounded(), (stated.K @ hull.z - stated.k).astype(float)
        normals = sp.vstack([K[:m], *(sp.csr_array(-t[None, own]) @ K[own] for own, _ in balls)])
        tight = np.r_[table.hard[:m] & ~rows[:m], np.ones(len(balls), bool)]
        tight &= (np.r_[point.signs[:m], point.signs[table.rows :]] == 0) | (before < 0)
        normals = sp.csr_array(normals)[tight] @ hull.N.rounded()
        if (step := _inwards(normals)) is not None:
            rates = exact(normals @ step)
            length = 2 * max(-before[tight] / np.where(rates > 0, rates, mpq(1)))
            length = mpq(int(length * 2 ** (2 * _BITS)) + 1, 2 ** (2 * _BITS))
            if np.all(margins(z := hull.z + length * (hull.N @ exact(step))) >= 0):
                return np.asarray(z)
    raise Refused("no point was found that meets the constraints exactly")


def _inwards(normals: sp.csr_array) -> Array | None:
    """Return a direction that raises each of these rows, unless it is 0."""
    rows = unit_rows(normals[abs(normals).sum(axis=1) > 0])
    if not rows.shape[0]:
        return None
    size, limits = rows.shape[1], sp.hstack([-rows, np.ones((rows.shape[0], 1))])
    best = linprog(-np.eye(1, size + 1, size)[0], limits, np.zeros(rows.shape[0]), bounds=(-1, 1))
    return best.x[:-1] if best.status == 0 and np.all(rows @ best.x[:-1] > 0) else None


def _lent_rows(stated: Stated, t: Array, u: Array, trial: float) -> list[dict[int, object]]:
    """Return the rows of Y, each as stiff as its term allows within the trial radius."""
    m, K = stated.scalar, stated.K.rounded()
    extent = np.abs(t.astype(float)) + abs(K).sum(axis=1) * trial
    most = _STIFFEST * stiffness_weights(stated, np.arange(len(t)))
    slack = np.minimum(u[:m] - stated.lower, stated.upper - u[:m]).astype(float)
    weights = np.fmin(_UNUSED * np.sqrt(slack / extent[:m]), most[:m])
    rows: list[dict[int, object]] = [
        {k: mpq(weights[k])} for k in np.flatnonzero(slack > 0).tolist()
    ]
    for place, (own, constant) in enumerate(zip(_terms(stated), stated.constants, strict=True)):
        index, size = range(own.start, own.stop), root_above(sum(u[own] * u[own]))
        cap, reach = most[own].min(), len(index) * extent[own].sum()
        if place >= len(stated.table.groups):
            square = float(size / root_above(constant)) / (2 * len(index))
        else:
            square = max(float(constant - size), 0.0) / reach
            if (
                square < min(cap**2, across := float(constant) / (4 * reach))
                and 2 * size > constant
            ):
                pivot = max(index, key=lambda k: abs(u[k]))
                weight = mpq(_UNUSED * min(across**0.5, cap) / float(size))
                pairs = ({k: weight * u[pivot], pivot: -weight * u[k]} for k in index if k != pivot)
                rows += pairs
                continue
        rows += [{k: mpq(_UNUSED * min(square**0.5, cap))} for k in index if square > 0]
    return rows
