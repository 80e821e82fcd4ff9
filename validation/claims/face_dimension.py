"""Proposition 4.2: the dimension of a face is a count, and that count is a rank."""

from typing import Any

import numpy as np
from scipy.ndimage import label

import regcvx as rc
from validation.claims.statistics import equal
from validation.claims.suite import Suite

_EYE = np.eye(12)
_STEPS = np.diff(_EYE, axis=0)
_GRID = np.vstack([np.diff(_EYE.reshape(3, 4, 12), axis=k).reshape(-1, 12) for k in (0, 1)])


def _regions(x: Any, zero: bool) -> int:
    return sum(label(x == value)[1] for value in np.unique(x) if zero or value != 0)


def check(suite: Suite) -> None:
    D, tv, positive = suite.rng.normal(size=(8, 12)), 0.5 * rc.TV(), rc.NonNegative()
    cases: dict[str, tuple[Any, Any, Any, Any]] = {
        "x ≥ 0": (positive, 12, _EYE, np.count_nonzero),
        "the 1-norm": (0.5 * rc.L1(), 12, _EYE, np.count_nonzero),
        "‖D x‖₁": (0.2 * rc.L1(D), 12, D, lambda x: np.sum(np.abs(D @ x) > 1e-12) + 12 - 8),
        "1-D TV": (tv, 12, _STEPS, lambda x: _regions(x, True)),
        "2-D TV": (tv, (3, 4), _GRID, lambda x: _regions(x, True)),
        "2-D TV with x ≥ 0": (tv + positive, (3, 4), [*_GRID, *_EYE], lambda x: _regions(x, False)),
    }
    for name, (f, shape, rows, count) in cases.items():
        model = rc.RegularizedGaussian(np.full(shape, 0.2), 1, regularizer=f)
        samples, rows = suite.sample(model, 300), np.array(rows)
        active = [rows[np.abs(rows @ x.ravel()) <= 1e-12] for x in samples.x]
        direct = 12 - np.array([np.linalg.matrix_rank(part) if len(part) else 0 for part in active])
        wrong = (samples.face_dimension != direct) | (direct != [count(x) for x in samples.x])
        naive = equal(np.sum(direct != [12 - len(part) for part in active]), 0)
        suite.claim(
            f"Proposition 4.2, {name}: draws whose dimension, count and direct rank differ",
            equal(wrong.sum(), 0),
            {"active rows counted as independent": naive} if "2-D" in name else None,
        )
