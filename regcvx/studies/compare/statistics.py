"""The statistics of a draw at which samplers go wrong.

Each comes with the least and the most that it could be, had the draw been off by the tolerance.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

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
from regcvx.results.comparison import Finding
from regcvx.results.faces import DrawsOnFaces
from regcvx.studies.compare.chunks import by_draws, chunks
from regcvx.studies.compare.pilot import SHARE, Pilot
from regcvx.studies.compare.recorded import Recorded, described
from regcvx.studies.compare.reference import Reference
from regcvx.studies.compare.sums import (
    WAYS,
    largest_change,
    least_squares,
    penalties,
    sparse_rows,
    width_of,
)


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


def worst_of_each_kind(
    score: Callable[[Family], Array], draws: Recorded, others: Recorded, reference: Reference
) -> list[Finding]:
    """Return each kind's statistic that differs most between the two sets, the largest first.

    `score` gets each family with the draws' values first. The findings have no p-value yet.
    """
    found: dict[str, Finding] = {}
    for family in families(draws.followed_by(others), reference):
        scores = score(family)
        worst = int(np.argmax(scores))
        if family.name not in found or scores[worst] > found[family.name].score:
            shown = (family.value if family.shown is None else family.shown)[worst]
            means = float(shown[: len(draws)].mean()), float(shown[len(draws) :].mean())
            label = family.label(worst)
            found[family.name] = Finding(family.name, float(scores[worst]), 1.0, label, *means)
    return sorted(found.values(), key=lambda each: -each.score)


def families(draws: Recorded, reference: Reference) -> Iterator[Family]:
    """Yield the statistics of each draw. Without the model, only simple rows are known."""
    features = reference.features(draws.x)
    for name, values in draws.values.items():
        location = _single(name, described(name), values.T)
        yield location
        label = f"the distance of {described(name)} from its median"
        yield _spread(name, lambda _, text=label: text, location, np.median(location.value, axis=1))
    yield from _entries(features, reference.feature_pilot, reference.label)
    yield from _directions(features, reference.feature_pilot)
    yield from sums_over_entries(draws.x, reference)


def sums_over_entries(x: Array, reference: Reference) -> Iterator[Family]:
    """Yield the statistics that have no sign: the overall spread, the kinks and the objective."""
    objective, tolerance = reference.objective, reference.pilot.tolerance
    yield _overall(reference.features(x), reference.feature_pilot)
    terms = list(_terms(objective) if objective else _simple_terms(reference.samples))
    penalty = np.zeros((3, len(x)))
    for name, piece in terms:
        for family in _kinks(name, piece, x, tolerance, penalty):
            if not reference.shared_only or family.name == "constraints":
                yield family
    if objective is None:
        return
    in_parts = partial(by_draws, x=x, width=width_of(objective))
    misfit, quadratic = in_parts(partial(least_squares, objective, tolerance=tolerance))
    penalty += quadratic
    if reference.shared_only:  # leaving out the rows near their kinks would favour some minimizers
        read = in_parts(partial(penalties, objective, tolerance=tolerance))
        penalty = quadratic + read + _unread(objective, x)
    yield _single("misfit", "the misfit", misfit)
    if penalty.any():
        yield _single("penalty", "the penalty", penalty)
        yield _single("objective", "the objective", misfit + penalty)


def _unread(objective: Objective, x: Array) -> Array:
    """Return the penalties that only CVXPY can evaluate, with the default share as their slack."""
    pieces = (each for each in objective.function.pieces if isinstance(each, Opaque | Reading))
    values = sum((piece.penalty(x) for piece in pieces), np.zeros(len(x)))
    values = np.nan_to_num(values, nan=1e300, posinf=1e300)  # outside a term's domain
    return values + WAYS * SHARE * np.ptp(np.quantile(values, [0.16, 0.84]))


def _single(name: str, label: str, values: Any, shown: Array | None = None) -> Family:
    """From the rows (value, low, high)."""
    value, low, high = np.asarray(values)[:, None]
    return Family(name, lambda _: label, value, low, high, None if shown is None else shown[None])


def _spread(name: str, label: Any, location: Family, centre: Array) -> Family:
    """Of the distance from the centre."""
    value, low, high = (
        each - centre[:, None] for each in (location.value, location.low, location.high)
    )
    nearest = np.maximum(np.maximum(low, -high), 0.0)
    return Family(name, label, np.abs(value), nearest, np.maximum(-low, high))


def _entries(x: Array, pilot: Pilot, named: Callable[[int], str]) -> Iterator[Family]:
    for own in chunks(x.shape[1], len(x)):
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


def _overall(x: Array, pilot: Pilot) -> Family:
    """Return the mean distance of a draw's entries from their medians."""

    def means(part: Array) -> Array:
        sizes, slack = np.abs(part - pilot.centre) / pilot.spread, pilot.tolerance / pilot.spread
        return np.array([np.maximum(sizes - k * slack, 0.0).mean(axis=1) for k in (2, 3, 1, 0)])

    *ends, shown = by_draws(means, x)
    return _single("overall spread", "the mean distance from the median, in spreads", ends, shown)


def _directions(x: Array, pilot: Pilot) -> Iterator[Family]:
    """Yield where each draw lies along the directions of greatest and of least variance."""
    if not pilot.each_end:
        return

    def named(k: int) -> str:
        kind = "least" if k >= pilot.each_end else "greatest"
        return f"direction {k % pilot.each_end + 1} of {kind} variance"

    along = by_draws(lambda part: pilot.directions @ ((part - pilot.centre) / pilot.spread).T, x)
    reach = (np.abs(pilot.directions) @ (pilot.tolerance / pilot.spread))[:, None]
    location = Family("directions", named, along, along - reach, along + reach)
    yield location
    centre = np.median(along, axis=1)
    yield _spread("directions", lambda k: f"the spread along {named(k)}", location, centre)


def _terms(objective: Objective) -> Iterator[tuple[str, Piece]]:
    function = objective.function
    for name, piece in zip(function.names, function.pieces, strict=True):
        if isinstance(piece, Kinks | Grouped | Sphere | Slope):
            yield name, piece


def _simple_terms(exact: Any) -> Iterator[tuple[str, Piece]]:
    """Yield each term's zeros and differences, from a result's links. Bare draws have none."""
    if not isinstance(exact, DrawsOnFaces):
        return
    links, eye, start = exact._links, identity(exact._grid.size), 0
    for name, size in exact._layout:
        own, start = links[(links[:, 0] >= start) & (links[:, 0] < start + size)], start + size
        if len(pairs := own[own[:, 3] == FLAT]):
            yield name, Kinks.absolute(eye[pairs[:, 2]] - eye[pairs[:, 1]])
        if len(alone := own[own[:, 3] != FLAT]):
            yield name, Kinks.absolute(eye[alone[:, 1]])


def _kinks(name: str, piece: Piece, x: Array, tolerance: Array, penalty: Array) -> Iterator[Family]:
    """Yield how often each kink is active, and how many are. It adds the piece to the `penalty`.

    A row counts as active within twice its slack, so one that is off by the slack still does. The
    least and the most that each statistic could be come from three times and once the slack.
    """
    matrix = sparse_rows(piece.operator)
    slack = largest_change(matrix, tolerance)
    if isinstance(piece, Slope):
        along = x @ (matrix.T @ piece.weights) - piece.weights @ piece.offset
        penalty += along + WAYS * (np.abs(piece.weights) @ slack)
        return
    near, broken = list[Array](), np.zeros(penalty.shape, dtype=bool)
    for own in chunks(len(x), len(slack) + x.shape[1]):
        t = matrix @ x[own].T - piece.offset[:, None]
        distance, reach, slopes = _from_kinks(piece, t, slack[:, None])
        if isinstance(piece, Maxima):
            penalty[:, own] += piece.penalty(t.T) + WAYS * piece.penalty(slack)
        for k, times in enumerate((2, 3, 1)):
            excess = np.maximum(np.abs(distance) - times * reach, 0.0)
            if piece.hard:
                broken[k, own] = np.any(np.isinf(slopes) & (excess > 0), axis=0)
            else:
                penalty[k, own] += np.sum(slopes * excess, axis=0)
        # In one byte for each kink of each draw: within how many of the three distances it lies.
        inside = np.array([np.abs(distance) <= times * reach for times in (1, 2, 3)])
        near.append(np.asarray(inside.sum(axis=0, dtype=np.int8)))
    counts = np.zeros(penalty.shape)
    for own in chunks(len(near[0]), len(x)):
        within = np.hstack([part[own] for part in near])
        active, sure, maybe = within >= 2, within >= 3, within >= 1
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
        yield _single("constraints", f"how often {name} is violated", broken)


def _from_kinks(piece: Piece, t: Array, slack: Array) -> tuple[Array, Array, Any]:
    """How far each draw is from each kink, by how much that may be off, and the slope there."""
    if isinstance(piece, Kinks):
        return t, slack, np.where(t > 0, piece.upper[:, None], -piece.lower[:, None])
    if isinstance(piece, Norms):
        sizes = (group_norms(v.T, piece.starts, piece.p).T for v in (t, slack))
        return next(sizes), next(sizes), piece.weights[:, None]
    if isinstance(piece, Maxima):
        tops = (piece.spread(np.maximum.reduceat(v, piece.starts)) for v in (t, slack))
        return next(tops) - t, next(tops) + slack, np.float64(0)
    assert isinstance(piece, Sphere)
    inside = piece.radius - np.linalg.norm(t, axis=0, keepdims=True)
    return inside, np.linalg.norm(slack, axis=0, keepdims=True), np.where(inside < 0, np.inf, 0.0)
