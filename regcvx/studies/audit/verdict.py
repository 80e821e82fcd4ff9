"""An audit's verdict, and the causes that it can show."""

from typing import Any

import numpy as np

from regcvx.errors import quietly
from regcvx.inputs.arrays import Array
from regcvx.results.report import Outcome, Statistic
from regcvx.studies.audit.altered import in_single
from regcvx.studies.audit.answers import Bench, SolverAnswers
from regcvx.studies.audit.diagnosis import Attempted, Diagnosis
from regcvx.studies.audit.distance import departures
from regcvx.studies.compare.pilot import SHARE

_EXACT = 1e-10  # of an entry's size: a right solver's rounding, on a problem that isn't well posed
_HARMLESS = 1e-4  # of an entry's spread: the most that such rounding may be, far from the origin
_ROUNDINGS = 64  # of a double, which any solver may be off by
_SINGLE = 4 * 2.0**-23  # of the size of x: a few roundings to single precision
_MAGNIFIED = 200  # times that, in a solver that is accurate all the same
_DISTINCT = 8  # values, which don't all fit single precision by chance
_MOVES = 0.5  # of its error: a solver that later moves this far has not converged


class _Error:
    """The sizes of some `departures`: in x, in spreads, and whether they are mere rounding."""

    def __init__(self, bench: Bench, scaled: Array) -> None:
        exact, units = bench.exact, np.append(bench.units, bench.units.min())
        self.each = np.linalg.norm(scaled, axis=1)
        self.largest, self.spreads = np.abs(scaled * units).max(), np.abs(scaled).max()
        sizes = np.append(np.abs(exact._flat).max(axis=0), 0.0) + units
        bound = np.max(exact.error_bound, initial=0.0, where=np.isfinite(exact.error_bound))
        allowed = np.minimum(_EXACT * sizes, _HARMLESS * units) + _ROUNDINGS * np.spacing(sizes)
        self.is_rounding = bool(np.all(np.abs(scaled * units) <= allowed + bound))


def conclusion(
    bench: Bench, answers: SolverAnswers, faces: dict[Any, dict[str, Statistic]]
) -> dict[str, Any]:
    """Return the report's `verdict`, its `findings`, and its outcome.

    `faces` has the statistics of the faces at each threshold, or under None the solver's own.
    """
    x, truth = answers.x, bench.exact._flat
    error = _Error(bench, departures(bench.objective, x, truth, bench.many, bench.units))
    accurate = error.spreads <= SHARE

    def concluded(outcome: Outcome, verdict: str, *findings: str) -> dict[str, Any]:
        return {"verdict": verdict, "findings": findings, "_outcome": outcome}

    if error.is_rounding:
        rounding = f" to {error.largest:.2g}" if error.largest else ""
        return concluded("right", f"Its answers are exact{rounding}{_faces(faces)}.")
    off = f"up to {error.largest:.2g}, or {error.spreads:.2g} standard deviations"
    unfinished = _unfinished(answers, error, bench)
    if bench.diagnose and not unfinished:
        with quietly(), np.errstate(all="ignore"):  # the altered models are not the user's
            diagnosis = Diagnosis(bench, x, error.each)
            found = diagnosis.explanation()
            causes = diagnosis.in_words(found) if found else []
        if found and causes and not (unfinished := _leaving(answers, diagnosis, found)):
            return concluded("another answer", *_explained(diagnosis, found, causes, error))
    if unfinished and not accurate:
        verdict = f"It has not converged: its answers are off by {off}."
        return concluded("unconverged", verdict, f"It has not converged. {unfinished}")
    single = _is_single(x) and not _is_single(truth)
    most = _SINGLE * (_MAGNIFIED if accurate else 1) * np.abs(truth).max()
    verdict = f"It is accurate to {error.largest:.2g}{_faces(faces)}."
    if single and error.largest <= most:
        verdict = verdict if accurate else f"That rounding puts its answers off by {off}."
        return concluded(
            "right" if accurate else "unexplained",
            f"It works in single precision. {verdict}",
            "It works in single precision: every value that it returned fits that exactly.",
        )
    if accurate:
        return concluded("right", verdict)
    cause = "No cause was found" if bench.diagnose else "No cause was looked for"
    also = ", and they all fit single precision" if single else ""
    also = also if np.ptp(x, axis=0).any() else ", and they are the same for every draw"
    return concluded(
        "unexplained",
        f"Its answers are off by {off}{also}. {cause}; it may not have converged, which its "
        "iterates would show in rc.accuracy.",
    )


def _explained(
    diagnosis: Diagnosis, found: Attempted, causes: list[str], error: _Error
) -> tuple[str, ...]:
    """Return the verdict and the findings on answers that an altered model reproduces."""
    left = _Error(diagnosis.bench, found.left)
    how = "exact" if left.is_rounding else f"accurate to {left.largest:.2g}"
    altered = "the altered model" if len(causes) == 1 else "the model with all these alterations"
    evidence = (
        f"On {len(found.left)} draws, solving {altered} takes the largest error from "
        f"{error.largest:.2g} to {left.largest:.2g}."
    )
    findings = [f"It solves the problem for {cause}. {evidence}" for cause in causes]
    factors, weighted = found.alteration.factors, diagnosis.parts.weighted(found.alteration)
    values = set(factors.values())
    on_all_terms = len(values) == 1 and set(factors) == set(weighted[1:]) <= set(
        diagnosis.parts.terms
    )
    if on_all_terms and causes[-1].startswith("a strength"):
        findings[-1] += f" A factor of {1 / values.pop():.4g} on the misfit does the same."
    if diagnosis.is_weak(found.alteration) and not left.is_rounding:
        findings[-1] += " A right solver's first steps can be the same, as rc.accuracy would show."
    return f"Its answers are {how} for {' and '.join(causes)}.", *findings


def _unfinished(answers: SolverAnswers, error: _Error, bench: Bench) -> str:
    """Return the evidence, if there is any, that the solver would have gone on to other answers."""
    if answers.is_ours:
        return "This solver is given the right model, and was stopped too early."
    if answers.last is None:
        return ""
    moved = np.linalg.norm((answers.last.x - answers.x) / bench.units)
    if moved <= _MOVES * np.linalg.norm(error.each):
        return ""
    return _difference(answers, answers.last)


def _leaving(answers: SolverAnswers, diagnosis: Diagnosis, found: Attempted) -> str:
    """Return the evidence, if there is any, that the iterates leave the altered answers."""
    is_last = answers.last is None or answers.last.x is answers.x
    other, bench = answers.earlier if is_last else answers.last, diagnosis.bench
    if other is None or _Error(bench, found.left).is_rounding:
        return ""
    own = found.left[:, :-1]
    theirs = own + found.alteration.as_meant(other.x - answers.x)[diagnosis.worst] / bench.units
    before, after = (theirs, own) if is_last else (own, theirs)
    if np.linalg.norm(before) > _MOVES * np.linalg.norm(after):
        return ""
    return _difference(answers, other)


def _difference(answers: SolverAnswers, other: SolverAnswers) -> str:
    largest = np.abs(other.x - answers.x).max()
    return f"The answers of {other.name} differ from these by up to {largest:.2g}."


def _is_single(x: Array) -> bool:
    """Return whether many different values all fit single precision exactly."""
    return np.array_equal(in_single(x), x) and len(np.unique(x)) >= _DISTINCT


def _faces(faces: dict[Any, dict[str, Statistic]]) -> str:
    """Return a clause on the faces, at the least threshold that gives the fewest wrong ones."""
    shares = {cut: row["wrong_face"].value for cut, row in faces.items()}
    shares = {cut: share for cut, share in shares.items() if np.isfinite(share)}
    if not shares:
        return ""
    cut = min(shares, key=lambda each: (shares[each], each))
    where = f" at a threshold of {cut:g}" if cut else ""
    if not shares[cut]:
        return f", and it has the right faces{where}"
    best = f"{where}, which is the best of those tried" if len(shares) > 1 else where
    return f", but {shares[cut]:.0%} of its faces are wrong{best}"
