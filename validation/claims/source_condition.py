"""Lemma 3.1 and Corollary 3.2, on a lasso with unit columns at 0°, 60° and 120°.

Its dual set is a hexagon, whose sides are x = ±eᵢ in turn. So the support is 13 of the 27 faces:
the origin, the six sides, and the six corners between them.
"""

import itertools
from typing import Any

import numpy as np

import regcvx as rc
from validation.claims.statistics import all_occur, equal
from validation.claims.suite import Outcome, Suite

_ANGLES = np.radians([0, 60, 120])
_A = np.array([np.cos(_ANGLES), np.sin(_ANGLES)])
_SIDES = np.vstack([np.eye(3), -np.eye(3)])
_SUPPORT = {(0, 0, 0), *map(tuple, _SIDES), *map(tuple, _SIDES + np.roll(_SIDES, 1, axis=0))}
_SIGNS = list(itertools.product((-1, 0, 1), repeat=3))


def check(suite: Suite) -> None:
    data: dict[str, Any] = {"noise_precision": 1, "regularizer": 0.5 * rc.L1()}
    lasso = rc.Posterior(_A, [0.4, 0.6], **data)
    with_prior = rc.Posterior(_A, [0.4, 0.6], prior=rc.GaussianPrior(1), **data)

    def disagreements(model: rc.Posterior) -> Outcome:
        return equal(sum(rc.in_support(model, s) != (s in _SUPPORT) for s in _SIGNS), 0)

    suite.claim(
        "Lemma 3.1: faces on which the source condition differs from the hexagon's geometry",
        disagreements(lasso),
        {"a Gaussian prior added": disagreements(with_prior)},
    )
    size = suite.size(20_000, 250_000)
    x, full = suite.sample(lasso, size).x, suite.sample(with_prior, 20_000).x
    suite.claim(
        "Lemma 3.1: draws that fail the source condition",
        equal(_outside(x), 0),
        {"a Gaussian prior added": equal(_outside(full), 0)},
    )
    suite.claim(
        "Lemma 3.1: every face that meets the source condition is drawn",
        _reaches(x),
        {
            "only the larger entry kept": _reaches(
                x * (np.abs(x) == np.abs(x).max(1, keepdims=True))
            )
        },
    )
    scales = 10 ** suite.rng.uniform(-3, 3, (4, 3))
    mixed = sum(len({rc.in_support(lasso, scale * s) for scale in scales}) > 1 for s in _SIGNS)
    suite.claim("Corollary 3.2, first part: faces only partly in the support", equal(mixed, 0))
    found = (int(x.any(axis=0).sum()), int(x.all(axis=1).sum()), rc.in_support(lasso, x.mean(0)))
    suite.claim(
        "Corollary 3.2, second part, fails: (entries used, draws using all, mean in the support)",
        equal(found, (3, 0, False)),
    )


def _outside(x: Any) -> int:
    return sum(tuple(signs) not in _SUPPORT for signs in np.sign(x))


def _reaches(x: Any) -> Outcome:
    return all_occur([np.all(np.sign(x) == signs, axis=1).sum() for signs in _SUPPORT], len(x))
