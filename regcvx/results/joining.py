"""Joining the draws of several runs."""

from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from regcvx.digest import same_digest, same_model
from regcvx.inputs.columns import HYPERPARAMETERS
from regcvx.results.draws import Draws
from regcvx.results.samples import Chains, Samples

# Exact solvers agree to rounding, and distinct draws differ by their spread. This share of a draw's
# size lies far from both.
_SAME_DRAW = 1e-7


def concatenate(parts: Any) -> Any:
    """Join `Samples`, `Chains` or `Draws` end to end; `Chains` along their axis of draws.

    The parts must come from one model and one sampler, with the same names, and no draw may appear
    in two of them. A draw is known by its seed and its number; in a Markov chain, by its seed, its
    chain and its step, whatever the warm-up and the thinning. Different exact solvers may be mixed,
    since they give the same draws.

    Examples
    --------
    >>> import regcvx as rc
    >>> model = rc.RegularizedGaussian([0, 1], 1, regularizer=rc.NonNegative())
    >>> rc.concatenate([model.sample(3, seed=0), model.sample(2, seed=0, first=3)]).index
    array([0, 1, 2, 3, 4])
    """
    given = list(parts) if np.iterable(parts) and not isinstance(parts, Draws) else []
    if not (given and isinstance(given[0], Draws) and len(set(map(type, given))) == 1):
        raise TypeError(
            f"parts must be a list of Samples, of Chains or of Draws, got {parts!r:.80}"
        )
    first, axis = given[0], len(given[0]._lead) - 1
    for k, part in enumerate(given[1:], 1):
        if cause := _difference(first, part):
            raise ValueError(f"parts[0] and parts[{k}] can't be joined: they have {cause}")
    _refuse_other_names(given)
    if not isinstance(first, Samples | Chains):
        like = next((part for part in given if part._chained), first)  # for the Monte Carlo errors
        found = like._like(np.concatenate([part.x for part in given], axis))
        found._rivals = _all_rivals(given)
        found._in_doubt = any(part._unsearched for part in given)
        return found
    _refuse_repeats(given)
    runs = list(dict.fromkeys(run for part in given for run in part._runs))
    each = [
        part._per_draw() | {"_run": np.array([runs.index(run) for run in part._runs])[part._run]}
        for part in given
    ]
    counts = max((part._data_counts for part in given), key=np.sum)
    for own in each:  # an older file has one NaN for the misfits of all likelihoods
        own["_squares"] = own["_squares"] * np.ones(len(counts))
    arrays = {name: np.concatenate([own[name] for own in each], axis) for name in each[0]}
    found = first._with_draws(arrays, runs, _joined_settings(given))
    # With its model, the result can search its own draws for other minimizers.
    rivals = None if found._source.objective else _all_rivals(given)
    return replace(found, _rivals=rivals, _data_counts=counts)


def _all_rivals(parts: list[Any]) -> Any:
    """Return the pairs of minimizers that any of the parts has, or None."""
    pairs = [own for part in parts if (own := part._rival_pairs) is not None]
    return np.concatenate(pairs) if pairs else None


def _difference(first: Any, other: Any) -> str | None:
    """Return what keeps two results from being joined, if anything does."""
    faced = isinstance(first, Samples | Chains)
    if faced and not _same_model(first, other):
        return "different models (the data, the noise, the prior or the regularizer differ)"
    if first.shape != other.shape or first._counts[:-1] != other._counts[:-1]:
        return f"different shapes, {first.x.shape} and {other.x.shape}"
    if first._is_complex != other._is_complex:
        return f"different types, {first.x.dtype} and {other.x.dtype}"
    if not faced:
        differs = first.order != other.order and len(first.shape) > 1
        return f"different orders, {first.order} and {other.order}" if differs else None
    exact = all(each._exact and not each._approximate for each in (first, other))
    for name in ("sampler", *["solver"] * (not exact), *HYPERPARAMETERS):
        if (own := first.settings.get(name)) != (theirs := other.settings.get(name)):
            return f"different settings of {name}, {own} and {theirs}"
    if first._approximate != other._approximate and "used" in first.settings | other.settings:
        return "different solvers, of which only one is exact"
    return None


def _same_model(first: Any, other: Any) -> bool:
    for one, two in ((first, other), (other, first)):
        if one._source.objective is not None:  # it can be held against a digest of any version
            return same_model(one._source.objective, two.settings)
    return same_digest(first.settings, other.settings)


def _refuse_other_names(parts: list[Any]) -> None:
    """Raise if two parts name an entry differently.

    A model's draws may lack names, as those of the oldest files do, since the digest says that
    their entries are the same. Nothing says so of other `Draws`.
    """
    faced = isinstance(parts[0], Samples | Chains)
    named = [(k, part.names) for k, part in enumerate(parts) if part.names or not faced]
    for k, names in named[1:]:
        first, theirs = named[0]
        if names != theirs:
            pairs = zip(theirs, names, strict=True) if names and theirs else [(theirs, names)]
            one, other = next(pair for pair in pairs if pair[0] != pair[1])
            raise ValueError(
                f"parts[{first}] and parts[{k}] can't be joined: they have different names, such "
                f"as {one!r:.40} and {other!r:.40}"
            )


def _refuse_repeats(parts: list[Any]) -> None:
    """Raise if two parts hold the same draw."""
    alike: dict[tuple[int | str, int], list[tuple[int, int]]] = {}
    for k, part in enumerate(parts):
        keys = zip(part._run.ravel().tolist(), part._steps.ravel().tolist(), strict=True)
        for place, (run, step) in enumerate(keys):
            alike.setdefault((part._runs[run], step), []).append((k, place))
    for (origin, step), found in alike.items():
        if found[0][0] == found[-1][0]:  # all in one part, which may be a resample
            continue
        for (k, one), (j, other) in combinations(found, 2):
            if k != j and _same_chain(parts[k], one, parts[j], other):
                source = f"seed {origin}" if isinstance(origin, int) else "the same perturbations"
                which, advice = f"draw {step}", "Continue a run with first="
                if parts[k]._chained:
                    which = f"step {step}, counting the warm-up, in a chain"
                    advice = "Ask one run for more draws"
                raise ValueError(
                    f"parts[{k}] and parts[{j}] hold the same draws twice, such as {which} of "
                    f"{source}. {advice}, or use another seed"
                )


def _same_chain(first: Any, one: int, second: Any, other: int) -> bool:
    """Return whether two draws of one seed and one step, by their pooled places, share a chain.

    A file of version 4 doesn't say which chains it holds, so there the values themselves decide.
    """
    if not isinstance(first, Chains):
        return True
    chains = first._chain.flat[one], second._chain.flat[other]
    if min(chains) >= 0:
        return bool(chains[0] == chains[1])
    places = np.unravel_index(one, first._counts), np.unravel_index(other, second._counts)
    pairs = (
        (getattr(first, name)[places[0]], getattr(second, name)[places[1]])
        for name in ("x", *first.settings["sampled"])
    )
    return all(np.abs(a - b).max() <= _SAME_DRAW * np.abs(a).max() for a, b in pairs)


def _joined_settings(parts: list[Any]) -> dict[str, Any]:
    settings = {name: value for part in parts[::-1] for name, value in part.settings.items()}
    solvers = (name for part in parts for name in part.settings["solver"].split(" and "))
    settings["solver"] = " and ".join(dict.fromkeys(solvers))
    if terms := {name for part in parts for name in part.settings.get("violated", [])}:
        settings["violated"] = sorted(terms)
    if "violation" in settings:
        settings["violation"] = max(part.settings.get("violation", 0.0) for part in parts)
    return settings
