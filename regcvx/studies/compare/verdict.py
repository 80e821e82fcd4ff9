"""The four tests of `compare`, and the one verdict that they give together."""

from typing import Any

import numpy as np

from regcvx.inputs.arrays import Array, Grid
from regcvx.results.comparison import Comparison, Finding
from regcvx.studies.compare import chains
from regcvx.studies.compare.layouts import arrange
from regcvx.studies.compare.outliers import extreme_draws, impossible_draw
from regcvx.studies.compare.permutation import RankTest
from regcvx.studies.compare.reference import MOST_RANKED, Reference
from regcvx.studies.compare.statistics import families

# Each test has this share of alpha. The ranks see the most, and the others see only gross faults.
_RANKS, _EXTREMES, _IMPOSSIBLE, _CHAINS = 0.8, 0.1, 0.05, 0.05
_POWER = 1.28  # standard errors past the critical value, at which 9 tests in 10 reject
# Of ranks: for a shift, at the least for any distribution (Hodges and Lehmann, 1956); and for a
# Gaussian's log spread.
_SHIFT_EFFICIENCY, _SPREAD_EFFICIENCY = 0.929, 1.1


def judge(given: Array, reference: Reference, alpha: float, rng: Any) -> Comparison:
    """Return the verdict on draws with the axes (chains, draws, entries)."""
    everything = given.reshape(-1, given.shape[2])
    features = reference.features(everything)
    ranks = chains.watched(features, reference.feature_pilot)
    places, notes = arrange(ranks, len(given))
    ranks = ranks[places]

    def named(k: int) -> str:
        return f"draw {k}" if len(given) == 1 else f"draw {divmod(k, given.shape[1])}"

    spacing = chains.thinning(chains.within_chains(ranks)) if len(ranks) > 1 else 1
    gross = [
        impossible_draw(everything, reference, named).sharing(_IMPOSSIBLE),
        chains.disagreement(ranks, spacing).sharing(_CHAINS),
    ]
    if gross[1].p_value > alpha:  # the chains agree, so what still parts them is slow mixing
        spacing = chains.thinning(ranks)
    kept = places[chains.thinned(len(places), places.shape[1], spacing)]
    ranked = kept[:: -(-len(kept) // MOST_RANKED)]
    test, findings = RankTest(len(ranked), len(reference.x), alpha * _RANKS, rng), []
    if len(kept) >= chains.FEWEST_LEFT or spacing == 1:
        gross.append(extreme_draws(features[kept], reference).sharing(_EXTREMES))
        findings = _rank_findings(test, everything[ranked], reference)
    p_value = min(each.p_value for each in gross + findings)
    if p_value > alpha:
        _refuse_short_chain(places.shape, len(kept), spacing)
    findings = [each for each in gross if each.p_value <= alpha] + findings
    return Comparison(
        consistent=p_value > alpha,
        p_value=p_value,
        alpha=alpha,
        tolerance=float(np.median(reference.pilot.tolerance)),
        findings=tuple(sorted(findings, key=lambda each: each.p_value > alpha)),
        count=len(everything),
        thinning=spacing,
        exact=reference.samples,
        shared_only=reference.shared_only,
        _tested=(len(ranked), len(reference.x)),
        _critical=test.critical(),
        _default_tolerance=reference.default_tolerance,
        _with_model=reference.objective is not None,
        _notes=tuple(notes),
        **_departures(everything, reference),
        **_what_could_be_missed(test, reference),
    )


def _rank_findings(test: RankTest, x: Array, reference: Reference) -> list[Finding]:
    """Return each kind of statistic's largest difference in mean rank, the largest first."""
    found: dict[str, Finding] = {}
    for family in families(np.vstack([x, reference.x]), reference):
        scores = test.add(family)
        worst = int(np.argmax(scores))
        if family.name not in found or scores[worst] > found[family.name].score:
            shown = (family.value if family.shown is None else family.shown)[worst]
            means = float(shown[: len(x)].mean()), float(shown[len(x) :].mean())
            label = family.label(worst)
            found[family.name] = Finding(family.name, float(scores[worst]), 1.0, label, *means)
    return [
        each._replace(p_value=min(test.p_value(each.score) / _RANKS, 1.0))
        for each in sorted(found.values(), key=lambda each: -each.score)
    ]


def _refuse_short_chain(shape: tuple[int, ...], left: int, spacing: int) -> None:
    """Raise if too few draws are left for a pass.

    The slower a chain is, the less sure is its estimated spacing, so the more draws it must leave.
    """
    if spacing > 1 and left < np.clip(spacing / 2, chains.FEWEST_LEFT, chains.ENOUGH_LEFT):
        steps = -(-2 * chains.ENOUGH_LEFT // shape[0]) * min(spacing, 10 * shape[1])
        raise ValueError(
            f"draws come from a Markov chain that mixes so slowly that its {np.prod(shape):,} are "
            f"too few: they are worth about {left} independent ones, and a pass would mean little. "
            f"Run {'each chain' if shape[0] > 1 else 'it'} longer, for at least {steps:,} steps "
            "after its warm-up, and leave the warm-up out"
        )


def _departures(x: Array, reference: Reference) -> dict[str, Any]:
    exact, grid = reference.x, Grid(reference.samples.shape, reference.samples.order)
    spread = np.where(exact.std(axis=0) > 0, exact.std(axis=0), np.nan)
    return {
        "mean_shift": grid.unflatten((x.mean(axis=0) - exact.mean(axis=0)) / spread),
        "spread_ratio": grid.unflatten(x.std(axis=0) / spread),
    }


def _what_could_be_missed(test: RankTest, reference: Reference) -> dict[str, Any]:
    """Return the shift and the change of spread that are caught in even the worst entry.

    A value within twice the tolerance of an atom is put on it, so such an entry hides three times
    its tolerance. That can be many standard deviations, if it seldom leaves the atom.
    """
    pilot, exact = reference.feature_pilot, reference.features(reference.x)
    missed = (test.critical() + _POWER) * np.sqrt(1 / test.count + 1 / len(exact))
    hidden = pilot.tolerance * np.where(np.isnan(pilot.atoms).all(axis=0), 1, 3)
    moves = np.ptp(exact, axis=0) > 0
    shares = np.divide(hidden, exact.std(axis=0), out=np.zeros(len(moves)), where=moves)
    typical = float(np.median(shares[moves])) if moves.any() else 0.0
    return {
        "detectable_shift": float(missed / _SHIFT_EFFICIENCY + shares.max()),
        "detectable_spread": float(missed / _SPREAD_EFFICIENCY + shares.max()),
        "_typical_shift": float(missed / _SHIFT_EFFICIENCY + typical),
        "_worst_entry": reference.label(int(np.argmax(shares))),
        "_constant": (int(np.sum(~moves)), float(hidden.max(where=~moves, initial=0.0))),
    }
