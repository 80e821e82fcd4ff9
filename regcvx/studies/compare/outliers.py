"""Draws that are too far out. Ranks can't see them, since a few wild draws hardly move a mean rank.

Let F be the objective for the unperturbed data, and x* its minimizer. A draw x with white noise ξ
minimizes F(x) − ξᵀM x, and F rises from x* at least as its quadratic part does. So

    ½ ‖M (x − x*)‖² ≤ F(x) − F(x*) ≤ ½ ‖ξ‖²,

where only the part of ξ in the range of M counts. That is chi-squared. A union bound then tests
every draw at once, however the draws depend on each other.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy import stats

from regcvx.choice import prepare
from regcvx.geometry.pieces import Opaque, Reading
from regcvx.inputs.arrays import Array
from regcvx.inputs.matrices import apply
from regcvx.objective import Objective
from regcvx.results.comparison import Finding
from regcvx.studies.compare.chunks import by_draws, chunks
from regcvx.studies.compare.reference import Reference
from regcvx.studies.compare.sums import (
    largest_change,
    least_squares,
    penalties,
    violations,
    width_of,
)

_UNPROVED = 1e-6  # of the objective: how far a minimizer with no certificate may be from its least


def impossible_draw(x: Array, reference: Reference, named: Callable[[int], str]) -> Finding:
    """Return the row of x that an exact sampler is least likely to give, and how likely that is."""
    objective, tolerance = reference.objective, reference.pilot.tolerance
    for term, excess in _violations(x, reference):
        if excess.any():
            worst, others = int(np.argmax(excess)), np.count_nonzero(excess) - 1
            label = f"{named(worst)} violates {term}" + f", as do {others:,} more" * bool(others)
            return Finding.of("impossible draw", 0.0, label, excess[worst], 0.0)
    if objective is None or reference.hierarchy:  # a chain's objective changes at every step
        return _wild_draw(x, reference, named)
    rise = _rise_from_minimizer(objective, tolerance)
    rises = by_draws(rise, x, width_of(objective))
    worst, freedom = int(np.argmax(rises)), min(objective.targets.random_rows, objective.n)
    p_value = len(x) * stats.chi2.sf(2 * rises[worst], freedom)
    label, usual = f"the objective of {named(worst)}, above its least", rise(reference.first).max()
    return Finding.of("impossible draw", p_value, label, rises[worst], usual)


def _wild_draw(x: Array, reference: Reference, named: Callable[[int], str]) -> Finding:
    """Return the draw that lies furthest out, where no objective bounds it, as after a divergence.

    This assumes that the tail of the distance falls at least as fast as its inverse square. A draw
    then lies r times as far as all of M others with a chance of at most 1 / (M r²). Entries that
    mostly rest on an atom have shown too little of their tails, and are left out.
    """
    pilot, exact = reference.feature_pilot, reference.features(reference.tested.x)
    moving = np.mean(reference.features(reference.first) != pilot.centre, axis=0) > 0.5

    def distances(part: Array) -> Array:
        beyond = np.maximum(np.abs(part - pilot.centre) - pilot.tolerance, 0.0) / pilot.spread
        return np.asarray(np.max(beyond, axis=1, where=moving, initial=0.0))

    own, usual = by_draws(distances, reference.features(x)), by_draws(distances, exact).max()
    usual, worst = max(usual, 1.0), int(np.argmax(own))
    p_value = len(x) / len(exact) * (usual / own[worst]) ** 2 if own[worst] > usual else 1.0
    label = f"the distance of {named(worst)} from the median, in spreads"
    return Finding.of("impossible draw", p_value, label, own[worst], usual)


def _violations(x: Array, reference: Reference) -> Iterator[tuple[str, Array]]:
    objective, tolerance = reference.objective, reference.pilot.tolerance
    if objective is not None:
        parts = [
            violations(objective, x[part], tolerance)
            for part in chunks(len(x), width_of(objective))
        ]
        yield from ((name, np.concatenate([part[name] for part in parts])) for name in parts[0])
    elif (limits := reference.samples._limits) is not None:

        def excess(part: Array) -> Array:
            outside = np.abs(part - np.clip(part, *limits))
            return np.asarray(np.max(outside * (outside > tolerance), axis=1))

        yield "a bound", by_draws(excess, x)


def _rise_from_minimizer(objective: Objective, tolerance: Array) -> Callable[[Array], Array]:
    """Return a function that gives at most F(x) − F(x*), for any x within tolerance of a row."""
    best = prepare(objective, "auto").solve(objective, objective.targets.centre[None], 1)
    bound, matrix = best.error_bound[0], objective.design.matrix
    error = np.full(objective.n, bound if np.isfinite(bound) else 0.0)
    slack = np.linalg.norm(largest_change(matrix, tolerance + error))

    def value(x: Array, tolerance: Array) -> Array:
        return least_squares(objective, x, tolerance).sum(0) + penalties(objective, x, tolerance)

    least = value(best.x, error)[2, 0]
    margin = _UNPROVED * abs(least) * (not np.isfinite(bound))
    known = not objective.function.terms_with(Opaque, Reading)

    def rise(x: Array) -> Array:
        distance = np.linalg.norm(apply(matrix, x - best.x), axis=1)
        found = np.maximum(distance - slack - np.sqrt(2 * margin), 0.0) ** 2 / 2
        return np.maximum(found, value(x, tolerance)[1] - least - margin) if known else found

    return rise


def extreme_draws(features: Array, kept: Array, reference: Reference) -> Finding:
    """Return how many draws lie further out than every exact one, as a rare false mode's do.

    If both sets of independent draws come from one distribution, every order of them is as likely
    as any other. That gives the chance that the k furthest all belong to one set.
    """
    pilot, found = reference.feature_pilot, []

    def distances(part: Array, slack: Array | float) -> Array:
        each = np.maximum(np.abs(part - pilot.centre) - slack, 0.0) / pilot.spread
        return np.array([each.max(axis=1), each.mean(axis=1)])

    given = by_draws(partial(distances, slack=pilot.tolerance), features)[:, kept]
    exact = by_draws(partial(distances, slack=0.0), reference.features(reference.tested.x))
    for name, own, theirs in zip(("largest", "mean"), given, exact, strict=True):
        count = int(np.sum(own > theirs.max()))
        chance = stats.hypergeom.pmf(count, len(own) + len(theirs), len(own), count)
        label = f"the share beyond all exact draws, by {name} distance from the median"
        share, due = count / len(own), 1 / (len(theirs) + 1)
        found.append(Finding.of("extreme draws", 2 * chance, label, share, due))
    return min(found, key=lambda each: each.p_value)
