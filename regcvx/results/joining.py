"""Joining the draws of several runs."""

from typing import Any

import numpy as np

from regcvx.digest import same_digest, same_model
from regcvx.results.draws import Draws
from regcvx.results.faces import HYPERPARAMETERS
from regcvx.results.samples import Chains, Samples


def concatenate(parts: Any) -> Any:
    """Join `Samples`, `Chains` or `Draws` end to end; `Chains` along their axis of draws.

    The parts must come from one model and one sampler, and no draw may appear twice. Different
    exact solvers may be mixed, since they give the same draws.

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
    if not isinstance(first, Samples | Chains):
        return first._derived(np.concatenate([p.x for p in given], axis), first.names, pooled=False)
    runs = list(dict.fromkeys(run for part in given for run in part._runs))
    each = [
        part._per_draw() | {"_run": np.array([runs.index(run) for run in part._runs])[part._run]}
        for part in given
    ]
    arrays = {name: np.concatenate([own[name] for own in each], axis) for name in each[0]}
    _refuse_repeats([(own["_run"], own["index"]) for own in each], runs)
    return first._with_draws(arrays, runs, _joined_settings(given))


def _difference(first: Any, other: Any) -> str | None:
    """Return what keeps two results from being joined, if anything does."""
    faced = isinstance(first, Samples | Chains)
    if faced and not _same_model(first, other):
        return "different models (the data, the noise, the prior or the regularizer differ)"
    if first.shape != other.shape or first._counts[:-1] != other._counts[:-1]:
        return f"different shapes, {first.x.shape} and {other.x.shape}"
    if not faced:
        return "different names" if first.names != other.names else None
    exact = first._exact and other._exact
    for name in ("sampler", *["solver"] * (not exact), *HYPERPARAMETERS):
        if (own := first.settings.get(name)) != (theirs := other.settings.get(name)):
            return f"different settings of {name}, {own} and {theirs}"
    return None


def _same_model(first: Any, other: Any) -> bool:
    for one, two in ((first, other), (other, first)):
        if one._source.objective is not None:  # it can be held against a digest of any version
            return same_model(one._source.objective, two.settings)
    return same_digest(first.settings, other.settings)


def _refuse_repeats(identities: list[tuple[Any, Any]], runs: list[Any]) -> None:
    seen: dict[tuple[int, int], int] = {}
    for k, (run, index) in enumerate(identities):
        for key in zip(run.ravel().tolist(), index.ravel().tolist(), strict=True):
            if seen.setdefault(key, k) != k:
                origin = runs[key[0]]
                source = f"seed {origin}" if isinstance(origin, int) else "the same perturbations"
                raise ValueError(
                    f"parts[{seen[key]}] and parts[{k}] hold the same draws twice, such as draw "
                    f"{key[1]} of {source}. Continue a run with first=, or use another seed"
                )


def _joined_settings(parts: list[Any]) -> dict[str, Any]:
    settings = {name: value for part in parts[::-1] for name, value in part.settings.items()}
    solvers = (name for part in parts for name in part.settings["solver"].split(" and "))
    settings["solver"] = " and ".join(dict.fromkeys(solvers))
    if "violation" in settings:
        settings["violation"] = max(part.settings.get("violation", 0.0) for part in parts)
    return settings
