"""The lines with which the summaries of `Samples` and `Chains` begin."""

from collections import Counter
from collections.abc import Mapping
from fractions import Fraction

import numpy as np

from regcvx.checker import rounded_up
from regcvx.inputs.arrays import Array
from regcvx.results import misfit
from regcvx.results.faces import DrawsOnFaces
from regcvx.results.statistics import Statistics


def summary_lines(result: DrawsOnFaces) -> list[str]:
    """Return how the draws were made, what is proved of them, how they fit and how they spread."""
    settings, width = result.settings, np.diff(result._band(0.95), axis=0)
    rows = {
        "regularizer": settings["regularizer"],
        "solver": f"{settings['solver']}, {_origin(result)}",
        "used": _counted(result.solver) if "used" in settings else None,
        "noise precision": settings.get("noise"),
        "certified": _certified(result),
        "why not": _counted(result.reason),
        "assuming": _counted(result.assumes),
        "that is": settings.get("assumes") if result._assumes.any() else None,
        "error bound": _bounds(result),
        "violation": _violation(result),
        "minimizer": _uniqueness(result),
        **trust_rows(result, result),
        "face dimension": _faces(result),
        "95% intervals": f"mean width {width.mean():.3g}, largest {width.max():.3g}"
        + ", for the magnitude |x|" * result._is_complex,
    }
    return labelled(rows)


def trust_rows(result: DrawsOnFaces, values: Statistics) -> dict[str, str]:
    """Return the rows that say whether to trust the bands of these `values` of the draws."""
    entries = values._open_entries
    return {
        "not determined": values._listed(entries) if entries.any() else "",
        "misfit": _misfit(result),
    }


def labelled(rows: Mapping[str, str | None]) -> list[str]:
    """Return a line for each row that has any text, with its label in a column of its own."""
    indent = "\n" + " " * 16
    return [f"{label:16}" + text.replace("\n", indent) for label, text in rows.items() if text]


def _misfit(result: DrawsOnFaces) -> str:
    """Return the draws' mean misfit in words, or "" if none has one recorded."""
    squares = result._squares.reshape(result.certified.size, -1)
    known = squares[~np.isnan(squares).any(axis=1)]
    small = result.settings.get("small_counts")
    return misfit.described(known.mean(axis=0), result._data_counts, small) if len(known) else ""


def _origin(result: DrawsOnFaces) -> str:
    if result._data is not None:
        return "on the given perturbations"
    return f"seed{'s' * (len(result._runs) > 1)} {', '.join(map(str, result._runs)):.60}"


def _certified(result: DrawsOnFaces) -> str:
    text = f"{result.certified.sum()} of {result.certified.size}"
    if result.certified.any():
        text += f" (largest KKT residual {result.kkt_residual[result.certified].max():.1e})"
    return text


def upward(bound: float) -> str:
    """Return a bound in two digits, rounded up so that it still holds."""
    return rounded_up(Fraction(bound)) if np.isfinite(bound) else str(bound)


def _counted(phrases: Array) -> str:
    """Return the phrases that occur, commonest first, each with its number of draws."""
    counts = Counter(filter(None, phrases.ravel().tolist()))
    return "; ".join(f"{phrase} ({count} draws)" for phrase, count in counts.most_common())


def _violation(result: DrawsOnFaces) -> str:
    gap, terms = result.settings.get("violation"), result.settings.get("violated")
    where = f" of {' or '.join(terms)}" if terms else ""
    return f"up to {gap:.1e} outside a constraint{where}" if gap else ""


def _bounds(result: DrawsOnFaces) -> str:
    bound, parts = result.error_bound, []
    if (finite := np.isfinite(bound)).any():
        some = f" of {finite.sum()} draws" * (not finite.all())
        parts.append(f"at most {upward(bound[finite].max())} in any entry{some}")
    if older := np.sum(np.isnan(bound) & result.certified):
        parts.append(f"none for {older} draws, whose flags are the older, weaker check")
    return "; ".join(parts) or "none proved"


def _uniqueness(result: DrawsOnFaces) -> str:
    words = {1: "unique", 0: "not unique", -1: "uniqueness undecided"}
    counts = {word: np.sum(result.unique == value) for value, word in words.items()}
    return "; ".join(f"{word} in {count} draws" for word, count in counts.items() if count)


def _faces(result: DrawsOnFaces) -> str:
    known, parts = result.face_dimension[result.face_dimension >= 0], []
    if len(known):
        parts.append(
            f"mean {known.mean():.1f}, from {known.min()} to {known.max()} "
            f"(x has {result._grid.size} {'real dimensions' if result._is_complex else 'entries'})"
        )
    if unknown := result.certified.size - len(known):
        parts.append(f"unknown in {unknown} draws")
    if result._hides_kinks:
        parts.append("the probabilities of zeros, bounds and jumps can't be known")
    return "; ".join(parts)
