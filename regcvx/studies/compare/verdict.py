"""The tests of `compare`, and the one verdict that they give together."""

from typing import Any

import numpy as np

from regcvx.inputs.arrays import Array, Grid, unpaired
from regcvx.results.comparison import Comparison, Finding
from regcvx.studies.compare import chains
from regcvx.studies.compare.chunks import chunks
from regcvx.studies.compare.dependence import dependence
from regcvx.studies.compare.outliers import extreme_draws, impossible_draw
from regcvx.studies.compare.permutation import POWER, RankTest
from regcvx.studies.compare.recorded import Mixing, Recorded
from regcvx.studies.compare.reference import Reference, at_most_ranked
from regcvx.studies.compare.statistics import worst_of_each_kind
from regcvx.studies.compare.steps import ExactSteps, Steps, another_hierarchy, check_steps

# Each test has this share of alpha. The ranks see the most, and the others see only gross faults.
_RANKS, _EXTREMES, _IMPOSSIBLE, _CHAINS = 0.8, 0.1, 0.05, 0.05
# Against exact chains, the dependence has a share too, and so do the hyperparameters' updates and
# that of x. The four above divide what is left.
_DEPENDENCE, _EACH_UPDATE = 0.1, 0.25
# Of ranks: for a shift, at the least for any distribution (Hodges and Lehmann, 1956); and for a
# Gaussian's log spread.
_SHIFT_EFFICIENCY, _SPREAD_EFFICIENCY = 0.929, 1.1


def judge(
    given: Recorded, reference: Reference, alpha: float, run: ExactSteps, known: list[Finding]
) -> Comparison:
    """Return the verdict on the draws. `known` has any faults that reading them already showed."""
    stepped = reference.hierarchy is not None and reference.objective is not None
    rest = 1 - _DEPENDENCE * (reference.hierarchy is not None) - 2 * _EACH_UPDATE * stepped
    features = reference.features(given.x)
    mixing = Mixing.of(given, features, reference.feature_pilot, alpha * rest * _CHAINS)

    def named(k: int) -> str:
        return f"draw {k}" if given.chains == 1 else f"draw {divmod(k, len(given) // given.chains)}"

    gross = [
        *known,
        impossible_draw(given.x, reference, named).sharing(rest * _IMPOSSIBLE),
        mixing.disagreement.sharing(rest * _CHAINS),
    ]
    kept, steps = mixing.kept, Steps()
    ranked = at_most_ranked(kept)
    test = RankTest(len(ranked), len(reference.tested), alpha * rest * _RANKS, run.rng)
    findings: list[Finding] = []
    if len(kept) >= chains.FEWEST_LEFT or mixing.spacing == 1:
        gross.append(extreme_draws(features, kept, reference).sharing(rest * _EXTREMES))
        own = given if len(ranked) == len(given) else given.take(ranked)
        for each in worst_of_each_kind(test.add, own, reference.tested, reference):
            findings.append(each._replace(p_value=test.p_value(each.score)).sharing(rest * _RANKS))
    if reference.hierarchy is not None:
        in_order = given.take(mixing.places)
        if unfixed := [each.kind for each in known if each.kind != "impossible draw"]:
            steps = another_hierarchy(unfixed)
        elif stepped:
            steps = check_steps(in_order, reference, alpha, _EACH_UPDATE, run)
        if len(kept) >= chains.FEWEST_LEFT and (linked := dependence(in_order, reference)):
            findings.append(linked.sharing(_DEPENDENCE))
    findings = steps.findings + [each for each in gross if each.p_value <= alpha] + findings
    p_value = min(each.p_value for each in gross + findings)
    slow = _too_short(mixing)
    if slow and p_value > alpha:
        raise ValueError(f"draws come from a Markov chain that {slow}")
    return Comparison(
        consistent=p_value > alpha,
        p_value=p_value,
        alpha=alpha,
        tolerance=float(np.median(reference.pilot.tolerance)),
        findings=tuple(sorted(findings, key=lambda each: each.p_value > alpha)),
        count=len(given),
        thinning=mixing.spacing,
        exact=reference.samples,
        shared_only=reference.shared_only,
        at_fault=tuple(steps.at_fault),
        _tested=(len(ranked), len(reference.tested)),
        _critical=test.critical(),
        _default_tolerance=reference.default_tolerance,
        _with_model=reference.objective is not None,
        _notes=(*reference.notes, *mixing.notes, *([f"The chain also {slow}."] if slow else [])),
        _on_updates=tuple(steps.lines),
        **_departures(given.x, reference),
        **_what_could_be_missed(test, reference),
    )


def _too_short(mixing: Mixing) -> str:
    """Return what to say of a chain that leaves too few draws for a pass; or nothing."""
    shape, left = mixing.places.shape, len(mixing.kept)
    if not (steps := chains.steps_needed(shape, left, mixing.spacing, chains.FEWEST_LEFT)):
        return ""
    return (
        f"mixes so slowly that its {np.prod(shape):,} are too few: they are worth about {left} "
        f"independent ones, and a pass would mean little. Run "
        f"{'each chain' if shape[0] > 1 else 'it'} longer, for at least {steps:,} steps after its "
        "warm-up, and leave the warm-up out"
    )


def _deviations(x: Array) -> Array:
    """Return each column's standard deviation, from a few columns at a time."""
    return np.concatenate([x[:, part].std(axis=0) for part in chunks(x.shape[1], len(x))])


def _departures(x: Array, reference: Reference) -> dict[str, Any]:
    """Return how each entry's mean and spread differ from the reference's.

    For a complex x, they are those of the magnitude.
    """
    exact, grid = reference.tested.x, Grid(reference.samples.shape, reference.samples.order)
    if reference.samples._is_complex:
        x, exact = np.abs(unpaired(x)), np.abs(unpaired(exact))
    spread = np.where((spread := _deviations(exact)) > 0, spread, np.nan)
    return {
        "mean_shift": grid.unflatten((x.mean(axis=0) - exact.mean(axis=0)) / spread),
        "spread_ratio": grid.unflatten(_deviations(x) / spread),
    }


def _what_could_be_missed(test: RankTest, reference: Reference) -> dict[str, Any]:
    """Return the shift and the change of spread that are caught in even the worst entry.

    A value within twice the tolerance of an atom is put on it, so such an entry hides three times
    its tolerance. That can be many standard deviations, if it seldom leaves the atom.
    """
    pilot, exact = reference.feature_pilot, reference.features(reference.tested.x)
    missed = (test.critical() + POWER) * np.sqrt(1 / test.count + 1 / len(exact))
    hidden = pilot.tolerance * np.where(np.isnan(pilot.atoms).all(axis=0), 1, 3)
    moves = np.ptp(exact, axis=0) > 0
    shares = np.divide(hidden, _deviations(exact), out=np.zeros(len(moves)), where=moves)
    typical = float(np.median(shares[moves])) if moves.any() else 0.0
    return {
        "detectable_shift": float(missed / _SHIFT_EFFICIENCY + shares.max()),
        "detectable_spread": float(missed / _SPREAD_EFFICIENCY + shares.max()),
        "_typical_shift": float(missed / _SHIFT_EFFICIENCY + typical),
        "_worst_entry": reference.label(int(np.argmax(shares))),
        "_constant": (int(np.sum(~moves)), float(hidden.max(where=~moves, initial=0.0))),
    }
