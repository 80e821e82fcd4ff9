"""Whether the hyperparameters depend on x, and on each other, as they do in the exact chain.

A sampler may record a hyperparameter that it drew *after* x, given x; or the one *before*, at which
x was solved. The paper's conditionals don't come from one joint density, so the two differ, and
can even have correlations of opposite signs. The reference has both, and either may match.
"""

from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import rankdata

from regcvx.inputs.arrays import Array
from regcvx.results.comparison import Finding
from regcvx.results.samples import Chains
from regcvx.studies.compare.chains import standardized
from regcvx.studies.compare.hyperparameters import place_of
from regcvx.studies.compare.paired import error_and_freedom, normal_score
from regcvx.studies.compare.recorded import DIMENSION, Recorded, described
from regcvx.studies.compare.reference import Reference
from regcvx.studies.compare.statistics import sums_over_entries

_STRONGEST = 0.999  # correlation, beyond which Fisher's transformation is cut off


class _Correlation(NamedTuple):
    """A correlation of normal scores, and the error of its Fisher transformation, arctanh."""

    value: float
    error: float
    freedom: float

    @classmethod
    def of(cls, first: Array, second: Array, chains: int) -> "_Correlation":
        """Return the correlation, with an error from each draw's influence on it."""
        scores = ndtri(rankdata([first, second], axis=1) / (len(first) + 1))
        u, v = standardized(scores.T[None])[0].T
        value = float(np.clip(np.mean(u * v), -_STRONGEST, _STRONGEST))
        influence = u * v - value * (u**2 + v**2) / 2
        error, freedom = error_and_freedom(influence.reshape(chains, -1, 1) / (1 - value**2))
        return cls(value, max(error[0], len(u) ** -0.5), freedom[0])

    def against(self, exact: "_Correlation", weakest: float, label: str) -> Finding:
        """Return the finding, if errors in x may weaken the exact one to this share of itself."""
        nearest = np.median([self.value, weakest * exact.value, exact.value])
        size = np.abs(np.arctanh(self.value) - np.arctanh(nearest))
        freedom = np.array(min(self.freedom, exact.freedom))
        score = float(normal_score(size, np.hypot(self.error, exact.error), freedom))
        return Finding("dependence", score, 1.0, label, self.value, exact.value)


def dependence(draws: Recorded, reference: Reference) -> Finding | None:
    """Return the correlation that differs most, in the order of updates that fits best.

    It is None if no hyperparameter was given, or if an older file doesn't record both orders.
    """
    assert isinstance(reference.samples, Chains)
    exact, names = reference.every, [name for name in draws.values if name != DIMENSION]
    solved_at = reference.samples._solved_at.reshape(len(exact), -1)
    if not names or np.isnan(solved_at).mean() > 0.1:
        return None
    orders = {}
    for name in names:
        after, before = exact.values[name][:, 0], solved_at[:, place_of(name)]
        orders[name] = after, np.where(np.isnan(before), after, before)
    given, due = _summaries(draws, reference), _summaries(exact, reference)
    shared, found = [label for label in due if label in given], []

    def compared(name: str, label: str, own: Array, theirs: list[Array], weakest: float) -> Finding:
        correlation = _Correlation.of(draws.values[name][:, 0], own, draws.chains)
        words = f"the correlation of {name} with {label}"
        return correlation.against(
            _Correlation.of(theirs[0], theirs[1], exact.chains), weakest, words
        )

    for name in names:
        in_each_order = (
            [
                compared(
                    name, label, given[label][0], [values, due[label][0]], _weakest(due[label])
                )
                for label in shared
            ]
            for values in orders[name]
        )
        found.append(min((max(each, key=_score) for each in in_each_order), key=_score))
    for name, other in combinations(names, 2):
        own, cases = draws.values[other][:, 0], product(orders[name], orders[other])
        found.append(min((compared(name, other, own, list(c), 1.0) for c in cases), key=_score))
    worst, count = max(found, key=_score), len(names) * len(shared) + len(found) - len(names)
    return Finding.of("dependence", count * 2 * ndtr(-worst.score), *worst[3:])


def _score(finding: Finding) -> float:
    return finding.score


def _summaries(draws: Recorded, reference: Reference) -> dict[str, Array]:
    """Return the few sums over x that a hyperparameter depends on, as (value, lowest, highest)."""
    found = {
        family.label(0): np.vstack([family.value, family.low, family.high])
        for family in sums_over_entries(draws.x, reference)
        if family.value.dtype != bool and family.name != "objective"
    }
    if DIMENSION in draws.values:
        found[described(DIMENSION)] = draws.values[DIMENSION].T
    return found


def _weakest(summary: Array) -> float:
    """Return the share of a correlation that is left if the summary has all the error it may."""
    variance, error = summary[0].var(), np.mean((summary[2] - summary[1]) ** 2) / 4
    return float(np.sqrt(variance / (variance + error))) if variance > 0 else 0.0
