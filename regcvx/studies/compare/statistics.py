"""The statistics of a draw at which samplers go wrong.

Each comes with the least and the most that it could be, had the draw been off by the tolerance.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from regcvx.geometry.face import FLAT
from regcvx.geometry.pieces import Grouped, Kinks, Maxima, Norms, Piece, Slope, Sphere, group_norms
from regcvx.inputs.arrays import Array, Matrix
from regcvx.inputs.matrices import identity
from regcvx.objective import Objective
from regcvx.results.samples import Samples

SHARE = 0.01  # of an entry's spread: a shift that 100,000 draws could barely show
_ROUNDING = 1e-9  # of an entry's size: the tolerance where it has no spread to speak of
_DIRECTIONS = 3  # of greatest variance, and as many of least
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


class Pilot:
    """What some exact draws, which the test doesn't use, say of where to look.

    Attributes
    ----------
    spread
        The size of an entry's deviations from its `centre`, when it has any.
    directions
        Of greatest and then of least variance, in units of `spread`.
    """

    def __init__(self, x: Array, tolerance: Array | None) -> None:
        self.centre, sizes = np.median(x, axis=0), np.abs(x).max(axis=0)
        moves = np.abs(x - self.centre) > _ROUNDING * sizes
        spread = np.sqrt(np.sum((x - self.centre) ** 2 * moves, axis=0) / moves.sum(axis=0).clip(1))
        usual = np.median(spread[spread > 0]) if spread.any() else SHARE**2 * (sizes.max() or 1.0)
        self.spread = np.where(moves.mean(axis=0) < 0.1, np.maximum(spread, usual), spread)
        default = np.maximum(SHARE * self.spread, _ROUNDING * sizes)
        self.tolerance = default if tolerance is None else tolerance
        likely = np.array([x.min(axis=0), x.max(axis=0), self.centre, 0 * sizes])
        self.atoms = np.where([np.sum(x == each, axis=0) > 1 for each in likely], likely, np.nan)
        scaled = (x - x.mean(axis=0)) / self.spread
        axes = np.linalg.svd(scaled, full_matrices=False)[2][: len(x) - 1]
        self.each_end = min(_DIRECTIONS, len(axes) // 2)
        self.directions = np.vstack([axes[: self.each_end], axes[::-1][: self.each_end]])

    def snapped(self, x: Array, entries: slice = slice(None)) -> Array:
        """Values near an atom go onto it, so that a zero which is only small ranks as a zero."""
        for atoms in self.atoms[:, entries]:
            if not np.isnan(atoms).all():
                x = np.where(np.abs(x - atoms) <= 2 * self.tolerance[entries], atoms, x)
        return x


def families(
    x: Array, pilot: Pilot, objective: Objective | None, exact: Samples
) -> Iterator[Family]:
    """x has a row for each draw. Without the model, only the simple rows of its faces are known."""
    yield from _entries(x, pilot, exact)
    yield from _overall(x, pilot)
    terms = list(_terms(objective) if objective else _simple_terms(exact))
    columns, penalty = np.ascontiguousarray(x.T), np.zeros((3, len(x)))
    for name, piece in terms:
        yield from _kinks(name, piece, columns, pilot.tolerance, penalty)
    if objective is None:
        return
    misfit, rows = np.zeros((3, len(x))), objective.targets.random_rows
    matrix, target = objective.tabulated().design.matrix, objective.targets.y
    for total, own in ((misfit, slice(rows)), (penalty, slice(rows, None))):
        if len(target[own]):
            total += _squares(matrix[own], target[own], columns, pilot.tolerance)
    yield _single("misfit", "the misfit", misfit)
    if penalty.any():
        yield _single("penalty", "the penalty", penalty)
        yield _single("objective", "the objective", misfit + penalty)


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


def _entries(x: Array, pilot: Pilot, exact: Samples) -> Iterator[Family]:
    def named(k: int) -> str:
        index = np.unravel_index(k, exact.shape, order=exact.order)
        return str(exact.names[k]) if exact.names else f"x[{', '.join(map(str, index))}]"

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
    matrix = sp.csr_array(piece.matrix)
    slack, counts, broken = abs(matrix) @ tolerance, np.zeros(penalty.shape), 0 * penalty
    whole = not isinstance(piece, Kinks)
    for own in [slice(0, None)] if whole else _chunks(len(slack), x.shape[1]):
        t = matrix[own] @ x - piece.offset[own, None]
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


def _squares(matrix: Matrix, target: Array, x: Array, tolerance: Array) -> Array:
    """½ ‖matrix x − target‖², as the rows (value, low, high)."""
    residual = matrix @ x - target[:, None]
    value, linear = np.sum(residual**2, axis=0) / 2, tolerance @ np.abs(matrix.T @ residual)
    quadratic = np.sum((abs(matrix) @ tolerance) ** 2) / 2
    return np.array([value, value - linear, value + linear + quadratic])
