"""An audit's verdict, and the causes that it can show."""

from typing import Any

import numpy as np

from regcvx.errors import quietly
from regcvx.inputs.arrays import Array
from regcvx.results.report import Outcome, Statistic
from regcvx.studies.audit.altered import in_single
from regcvx.studies.audit.answers import Bench, SolverAnswers
from regcvx.studies.audit.diagnosis import Diagnosis
from regcvx.studies.audit.distance import departures
from regcvx.studies.compare.pilot import SHARE

_EXACT = 1e-10  # of an entry's size: a right solver's rounding, on a problem that isn't well posed
_SINGLE = 1e-4  # of the size of x: single precision's rounding, magnified a thousand times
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
        self.is_rounding = bool(np.all(np.abs(scaled * units) <= _EXACT * sizes + bound))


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
        rounding = f" to {error.largest:.2g}" * bool(error.largest)
        return concluded("right", f"Its answers are exact{rounding}{_faces(faces)}.")
    off = f"up to {error.largest:.2g}, or {error.spreads:.2g} standard deviations"
    if (unfinished := _unfinished(answers, error, bench)) and not accurate:
        verdict = f"It has not converged: its answers are off by {off}."
        return concluded("unconverged", verdict, f"It has not converged. {unfinished}")
    if bench.diagnose and not unfinished and (found := _explained(bench, x, error)):
        return concluded("another answer", *found)
    single = _is_single(x) and not _is_single(truth)
    if single and error.largest <= _SINGLE * np.abs(truth).max():
        return concluded(
            "right" if accurate else "unexplained",
            f"It works in single precision. It is accurate to {error.largest:.2g}{_faces(faces)}.",
            "It works in single precision: every value that it returned fits that exactly.",
        )
    if accurate:
        return concluded("right", f"It is accurate to {error.largest:.2g}{_faces(faces)}.")
    cause = "No cause was found" if bench.diagnose else "No cause was looked for"
    return concluded(
        "unexplained",
        f"Its answers are off by {off}. {cause}; it may not have converged, which its iterates "
        "would show in rc.accuracy.",
    )


def _explained(bench: Bench, x: Array, error: _Error) -> tuple[str, ...]:
    """Return a verdict and its findings, if an altered model reproduces the answers; or nothing."""
    with quietly(), np.errstate(all="ignore"):  # the altered models are not the user's
        diagnosis = Diagnosis(bench, x, error.each)
        found = diagnosis.explanation()
        causes = diagnosis.in_words(found) if found else []
    if not (found and causes):
        return ()
    left = _Error(bench, found.left)
    how = "exact" if left.is_rounding else f"accurate to {left.largest:.2g}"
    evidence = (
        f"On {len(found.left)} draws, solving the altered model takes the largest error from "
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
    largest = np.abs(answers.last.x - answers.x).max()
    return f"The answers of {answers.last.name} differ from these by up to {largest:.2g}."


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
