"""The statistics of a draw at which samplers go wrong.

Each comes with the least and the most that it could be, had the draw been off by the tolerance.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from regcvx.geometry.face import FLAT
from regcvx.geometry.pieces import (
    Grouped,
    Kinks,
    Maxima,
    Norms,
    Opaque,
    Piece,
    Reading,
    Slope,
    Sphere,
    group_norms,
)
from regcvx.inputs.arrays import Array
from regcvx.inputs.matrices import identity
from regcvx.objective import Objective
from regcvx.results.samples import Samples
from regcvx.studies.compare.reference import SHARE, Pilot, Reference
from regcvx.studies.compare.sums import largest_change, least_squares, penalties, sparse_rows

_CHUNK = 2_000_000  # values of statistics that are held at once


@dataclass(frozen=True, eq=False)
class Family:
    """Statistics of one kind, with a row for each and a column for each draw.

    A report gives the mean of `shown`, or else of `value`.
    """

    name: str
    label: Callable[[int], str]
    value: Array
    low: Array
    high: Array
    shown: Array | None = None


def families(x: Array, reference: Reference) -> Iterator[Family]:
    """Yield the statistics of each row of x. Without the model, only simple rows are known."""
    objective, tolerance = reference.objective, reference.pilot.tolerance
    features = reference.features(x)
    yield from _entries(features, reference.feature_pilot, reference.label)
    yield from _overall(features, reference.feature_pilot)
    terms = list(_terms(objective) if objective else _simple_terms(reference.samples))
    columns, penalty = np.ascontiguousarray(x.T), np.zeros((3, len(x)))
    for name, piece in terms:
        for family in _kinks(name, piece, columns, tolerance, penalty):
            if not reference.shared_only or family.name == "constraints":
                yield family
    if objective is None:
        return
    misfit, quadratic = least_squares(objective, x, tolerance)
    penalty += quadratic
    if reference.shared_only:  # leaving out the rows near their kinks would favour some minimizers
        penalty = quadratic + penalties(objective, x, tolerance) + _unread(objective, x)
    yield _single("misfit", "the misfit", misfit)
    if penalty.any():
        yield _single("penalty", "the penalty", penalty)
        yield _single("objective", "the objective", misfit + penalty)


def _unread(objective: Objective, x: Array) -> Array:
    """Return the penalties that only CVXPY can evaluate, with the default share as their slack."""
    pieces = (each for each in objective.function.pieces if isinstance(each, Opaque | Reading))
    values = sum((piece.penalty(x) for piece in pieces), np.zeros(len(x)))
    values = np.nan_to_num(values, nan=1e300, posinf=1e300)  # outside a term's domain
    return values + np.array([[0], [-1], [1]]) * SHARE * np.ptp(np.quantile(values, [0.16, 0.84]))


def _single(name: str, label: str, values: Any, shown: Array | None = None) -> Family:
    """From the rows (value, low, high)."""
    value, low, high = np.asarray(values)[:, None]
    return Family(name, lambda _: label, value, low, high, None if shown is None else shown[None])


def _chunks(count: int, draws: int) -> Iterator[slice]:
    step = max(_CHUNK // draws, 1)
    return (slice(first, first + step) for first in range(0, count, step))


def _spread(name: str, label: Any, location: Family, centre: Array) -> Family:
    """Of the distance from the centre."""
    value, low, high = (
        each - centre[:, None] for each in (location.value, location.low, location.high)
    )
    nearest = np.maximum(np.maximum(low, -high), 0.0)
    return Family(name, label, np.abs(value), nearest, np.maximum(-low, high))


def _entries(x: Array, pilot: Pilot, named: Callable[[int], str]) -> Iterator[Family]:
    for own in _chunks(x.shape[1], len(x)):
        part, tolerance, first = x[:, own], pilot.tolerance[own], own.start
        ends = (pilot.snapped(part + way * tolerance, own).T for way in (0, -1, 1))
        value, low, high = map(np.ascontiguousarray, ends)
        location = Family("location", lambda k, a=first: named(a + k), value, low, high, part.T)  # type: ignore[misc]
        yield location
        yield _spread(
            "spread",
            lambda k, a=first: f"the distance of {named(a + k)} from its median",
            location,
            pilot.centre[own],
        )


def _overall(x: Array, pilot: Pilot) -> Iterator[Family]:
    scaled, slack = (x - pilot.centre) / pilot.spread, pilot.tolerance / pilot.spread
    ends = [np.maximum(np.abs(scaled) - k * slack, 0.0).mean(axis=1) for k in (2, 3, 1)]
    label = "the mean distance from the median, in spreads"
    yield _single("overall spread", label, ends, np.abs(scaled).mean(axis=1))
    if not pilot.each_end:
        return

    def named(k: int) -> str:
        kind = "least" if k >= pilot.each_end else "greatest"
        return f"direction {k % pilot.each_end + 1} of {kind} variance"

    along, reach = pilot.directions @ scaled.T, (np.abs(pilot.directions) @ slack)[:, None]
    location = Family("directions", named, along, along - reach, along + reach)
    yield location
    centre = np.median(along, axis=1)
    yield _spread("directions", lambda k: f"the spread along {named(k)}", location, centre)


def _terms(objective: Objective) -> Iterator[tuple[str, Piece]]:
    function = objective.function
    for name, piece in zip(function.names, function.pieces, strict=True):
        if isinstance(piece, Kinks | Grouped | Sphere | Slope):
            yield name, piece


def _simple_terms(exact: Samples) -> Iterator[tuple[str, Piece]]:
    """Each term's zeros and differences, from a result's links."""
    links, eye, start = exact._links, identity(int(np.prod(exact.shape))), 0
    for name, size in exact._layout:
        own, start = links[(links[:, 0] >= start) & (links[:, 0] < start + size)], start + size
        if len(pairs := own[own[:, 3] == FLAT]):
            yield name, Kinks.absolute(eye[pairs[:, 2]] - eye[pairs[:, 1]])
        if len(alone := own[own[:, 3] != FLAT]):
            yield name, Kinks.absolute(eye[alone[:, 1]])


def _kinks(name: str, piece: Piece, x: Array, tolerance: Array, penalty: Array) -> Iterator[Family]:
    """How often each kink is active, and how many are. It adds the piece to the `penalty`.

    A row counts as active within twice its slack, so one that is off by the slack still does.
    """
    matrix, counts, broken = sparse_rows(piece.operator), np.zeros(penalty.shape), 0 * penalty
    slack, whole = (
        largest_change(matrix, tolerance),
        not (isinstance(piece, Kinks) and sp.issparse(matrix)),
    )
    for own in [slice(0, None)] if whole else _chunks(len(slack), x.shape[1]):
        t = (matrix if whole else matrix[own]) @ x - piece.offset[own, None]
        if isinstance(piece, Slope):
            reach = np.abs(piece.weights) @ slack
            penalty += piece.weights @ t + np.array([[0], [-reach], [reach]])
            return
        distance, reach, slopes = _from_kinks(piece, own, t, slack[own, None])
        if isinstance(piece, Maxima):
            most = piece.penalty(slack)
            penalty += piece.penalty(t.T) + np.array([[0], [-most], [most]])
        for k, times in enumerate((2, 3, 1)):
            excess = np.maximum(np.abs(distance) - times * reach, 0.0)
            if piece.hard:
                broken[k] += np.any(np.isinf(slopes) & (excess > 0), axis=0)
            else:
                penalty[k] += np.sum(slopes * excess, axis=0)
        active, sure, maybe = (np.abs(distance) <= times * reach for times in (2, 1, 3))
        counts += [each.sum(axis=0) for each in (active, sure, maybe)]
        yield Family(
            "active kinks",
            lambda k, a=own.start: f"how often kink {a + k} of {name} is active",  # type: ignore[misc]
            active,
            sure,
            maybe,
        )
    yield _single("active kinks", f"the number of active kinks of {name}", counts)
    if piece.hard:
        yield _single("constraints", f"how often {name} is violated", broken > 0)


def _from_kinks(piece: Piece, own: slice, t: Array, slack: Array) -> tuple[Array, Array, Any]:
    """How far each draw is from each kink, by how much that may be off, and the slope there."""
    if isinstance(piece, Kinks):
        return t, slack, np.where(t > 0, piece.upper[own, None], -piece.lower[own, None])
    if isinstance(piece, Norms):
        sizes = (group_norms(v.T, piece.starts, piece.p).T for v in (t, slack))
        return next(sizes), next(sizes), np.float64(piece.weight)
    if isinstance(piece, Maxima):
        tops = (piece.spread(np.maximum.reduceat(v, piece.starts)) for v in (t, slack))
        return next(tops) - t, next(tops) + slack, np.float64(0)
    assert isinstance(piece, Sphere)
    inside = piece.radius - np.linalg.norm(t, axis=0, keepdims=True)
    return inside, np.linalg.norm(slack, axis=0, keepdims=True), np.where(inside < 0, np.inf, 0.0)
