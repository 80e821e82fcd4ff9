"""Proposition 2.3: the support is the closure of the domain of f."""

from typing import Any

import numpy as np

import regcvx as rc
from validation.claims.models import COV, MEAN
from validation.claims.statistics import all_occur, equal
from validation.claims.suite import Outcome, Suite


def check(suite: Suite) -> None:
    f, size = 0.2 * rc.TV() + rc.Box(0, 1), suite.size(40_000, 250_000)
    x = suite.sample(rc.RegularizedGaussian(MEAN[:2], COV[:2, :2], regularizer=f), size).x
    starved = rc.Posterior([[1, 2]], [1], noise_precision=1, regularizer=f)
    suite.claim("Proposition 2.3: draws outside the domain", equal(np.sum((x < 0) | (x > 1)), 0))
    suite.claim(
        "Proposition 2.3: draws reach every cell, edge segment and corner of a square domain",
        _covers(x),
        {"one datum for two unknowns": _covers(suite.sample(starved, size).x)},
    )


def _covers(x: Any) -> Outcome:
    """Each axis is cut into {0}, three intervals and {1}."""
    cell = np.where(x == 1, 4, np.ceil(3 * x)).astype(int)
    return all_occur(np.bincount(5 * cell[:, 0] + cell[:, 1], minlength=25), len(x))
