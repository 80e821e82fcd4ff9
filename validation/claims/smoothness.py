"""Proposition 2.4: a smooth f gives a density, so no lower-dimensional set has mass."""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy import stats

import regcvx as rc
from validation.claims.models import MEAN
from validation.claims.statistics import frequencies, uniform
from validation.claims.suite import Outcome, Suite

_KNEE, _STRIP = 0.2, 1e-3


def check(suite: Suite) -> None:
    """Huber's function is the 1-norm with its kinks rounded, and the 1-norm is the control."""
    huber = rc.Custom(lambda x: cp.sum(cp.huber(x, _KNEE)) / (2 * _KNEE))
    size = suite.size(2000, 20_000)
    model = rc.RegularizedGaussian(MEAN[:2], 1, regularizer=huber)
    smooth = suite.sample(model, size, slow=True).x
    kinked = suite.sample(rc.RegularizedGaussian(MEAN[:2], 1, regularizer=rc.L1()), size).x
    suite.claim(
        "Proposition 2.4: with a smooth f, the strips around the axes hold only a density's mass",
        _near_axes(smooth),
        {"the kinks left in": _near_axes(kinked)},
    )
    suite.claim(
        "Proposition 2.4: the draws follow the density that the change of variables gives",
        uniform(_cdf(smooth).T),
        {"the kinks left in": uniform(_cdf(kinked).T)},
    )


def _cdf(x: Any) -> Any:
    """The proximal map's inverse is x + f′(x)."""
    return stats.norm.cdf(x + np.clip(x / _KNEE, -1, 1) - MEAN[:2])


def _near_axes(x: Any) -> Outcome:
    return frequencies(np.sum(np.abs(x) < _STRIP, axis=0), len(x), _cdf(_STRIP) - _cdf(-_STRIP))
