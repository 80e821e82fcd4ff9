"""Theorem 2.5, for a polyhedral term that is written in CVXPY and needs auxiliary variables."""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy import stats

import regcvx as rc
from validation.claims.statistics import all_occur, equal, frequencies
from validation.claims.suite import Outcome, Suite

_LARGE, _SMALL = 0.6, 0.2  # the weights of the larger and of the smaller entry
_FACES = 17  # the origin, 4 half-axes, 4 half-diagonals, and the 8 sectors between them


def check(suite: Suite) -> None:
    """The sorted 1-norm in the plane. Without the sorting, the diagonals lose their mass."""
    f = rc.Custom(lambda x: cp.dotsort(cp.abs(x), [_LARGE, _SMALL]))
    size = suite.size(1200, 20_000)
    samples = suite.sample(rc.RegularizedGaussian([0, 0], 1, regularizer=f), size, slow=True)
    control = suite.sample(rc.RegularizedGaussian([0, 0], 1, regularizer=_SMALL * rc.L1()), size)
    suite.claim(
        f"Theorem 2.5: all {_FACES} faces of a sorted 1-norm written in CVXPY occur",
        all_occur(_counts(samples.x), size),
        {"the plain 1-norm": all_occur(_counts(control.x), size)},
    )
    suite.claim(
        "Theorem 2.5: its probability of x = 0 is that of the dual ball",
        _at_zero(samples.x),
        {"the plain 1-norm": _at_zero(control.x)},
    )
    stated = {(samples.face(k), tuple(code)) for k, code in enumerate(_codes(samples.x))}
    suite.claim(
        "Theorem 2.5: its stated faces, paired with the exact zeros and ties in x",
        equal(len(stated), len(samples.face_frequencies())),
    )


def _codes(x: Any) -> Any:
    return np.sign(np.column_stack([x, np.diff(np.abs(x))]))


def _counts(x: Any) -> Any:
    counts = np.unique(_codes(x), axis=0, return_counts=True)[1]
    return np.pad(counts, (0, _FACES - len(counts)))


def _at_zero(x: Any) -> Outcome:
    """The dual ball is the octagon |z₁|, |z₂| ≤ large, |z₁| + |z₂| ≤ large + small."""
    size = stats.halfnorm()
    share = size.expect(lambda z: size.cdf(min(_LARGE, _LARGE + _SMALL - z)), ub=_LARGE)
    return frequencies([np.sum(~x.any(axis=1))], len(x), [share])
