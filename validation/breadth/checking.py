"""The checker's verdict on one certified draw of a model."""

import time
import warnings
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

import regcvx as rc
from validation.breadth.models import Recipe
from validation.clock import OutOfTime, limit

PATIENCE = 10  # seconds for one certificate: the few that take longer would double the whole run


@dataclass(frozen=True)
class Verdict:
    """`outcome` is one of `OUTCOMES`."""

    outcome: str
    reason: str
    seconds: float


OUTCOMES: tuple[str, ...] = ("face and bound", "bound alone", "refused", "contradicts the proof")
OUTCOMES += ("out of time", "not certified")


def verdict_on(samples: rc.Samples, k: int) -> Verdict:
    """Return what the checker makes of a certified draw.

    A refusal contradicts the proof only if the checker has found the minimizer, and it is not where
    the proof says. Any other refusal means that no witness was found.
    """
    began = time.perf_counter()
    try:
        checked = rc.check(samples.certificate(k))
    except rc.UnsupportedError as refusal:
        return Verdict("refused", str(refusal), time.perf_counter() - began)
    except ValueError as refusal:  # it takes the draw for an altered one
        return Verdict("contradicts the proof", str(refusal), time.perf_counter() - began)
    outcome = "bound alone" if checked.dimension is None else "face and bound"
    if not checked.accepted:
        outcome = (
            "contradicts the proof" if "within its error bound" in checked.reason else "refused"
        )
    elif samples.unique[k] == 1:
        x = np.frompyfunc(Fraction, 1, 1)(samples.x[k])
        apart = np.abs(x - checked.x).max() - checked.error_bound > samples.error_bound[k]
        # With auxiliary variables, the checker's face is that of the lifted problem.
        agrees = checked.auxiliaries or checked.dimension in (None, samples.face_dimension[k])
        if apart or not agrees:
            outcome = "contradicts the proof"
    return Verdict(outcome, checked.reason, time.perf_counter() - began)


def check_first_draw(recipe: Recipe) -> Verdict:
    """Return the verdict on a model's first draw, if the checker has one in time."""
    with warnings.catch_warnings(action="ignore"):
        model = rc.Posterior(**recipe.arguments())
        samples = model.sample(1, seed=0, solver="active-set", progress=False)
        if not samples.certified[0]:
            return Verdict("not certified", "", 0.0)
        with suppress(OutOfTime), limit(PATIENCE):
            return verdict_on(samples, 0)
        return Verdict("out of time", "", PATIENCE)
