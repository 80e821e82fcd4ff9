"""From stored draws to their refits: the second perturbations, and the draws that are left out."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from regcvx.errors import UncertifiedWarning, UnsupportedError, warn
from regcvx.inference.on_faces.refit import Refitter
from regcvx.inputs.arrays import Array
from regcvx.inputs.resources import one_thread, within_memory
from regcvx.objective import Objective
from regcvx.results.draws import Draws
from regcvx.results.faces import DrawsOnFaces
from regcvx.results.provenance import USED
from regcvx.streams import REFIT, as_seed, stream

_BLOCK = 2048  # numbers that neighbouring draws take from one stream, which is costly to make


def refit(
    result: DrawsOnFaces, objective: Objective, steps: Iterator[Objective], seed: Any
) -> Draws:
    """Return the refits of the draws. `steps` yields the objective at which each was solved."""
    if result.settings["sampler"] == "continuous":
        raise UnsupportedError(
            "refit needs minimizers, and the draws of sample_continuous minimize nothing"
        )
    faced = result.face_dimension.ravel() >= 0
    if not faced.any():
        raise UnsupportedError(no_refit(objective))
    x, kept = result._flat.copy(), np.zeros_like(faced)
    noise = _second_noise(result, seed, objective.targets.random_rows)
    with one_thread(), within_memory():
        objective.require_unchanged()
        refitter = refitter_for(objective, result._solver)
        for k, (pattern, step, own) in enumerate(zip(result._patterns, steps, noise, strict=False)):
            data = step.targets.y[: len(own)] + own
            if faced[k] and (found := refitter.fit(step, data, x[k], pattern)) is not None:
                x[k], kept[k] = found, True
    if not kept.any():
        raise UnsupportedError(no_refit(objective))
    warn_of_left_out(int(np.sum(~kept)), len(kept))
    values = result._grid.unflatten(x[kept])
    return result._like(values.reshape(result.x.shape) if kept.all() else values)


def no_refit(objective: Objective) -> str:
    """Return the message for when nothing could be refitted."""
    cause = (
        objective.function.obstacles or "none was proved, or the fit on it is too ill-conditioned"
    )
    return f"a refit needs the minimizer's face, but {cause}"


def warn_of_left_out(count: int, total: int) -> None:
    """Warn if any of so many draws have no refit."""
    if count:
        warn(
            f"{count} of {total} draws are left out of the refit, since they have no face or, "
            "rarely, the least squares on it could not be solved. The rest may not be typical of "
            "them all. A draw's reason says why it has no face",
            UncertifiedWarning,
        )


def _second_noise(result: DrawsOnFaces, seed: Any, size: int) -> Iterator[Array]:
    """Yield each draw's second noise, which depends on `seed` and on that draw's identity alone.

    A draw is known by its run's seed, its chain and its number. Without a `seed`, its run's serves.
    """
    given = None if seed is None else as_seed(seed)
    runs = [run if isinstance(run, int) else int(run, 16) for run in result._runs]
    chains: Array = np.indices(result._counts)[0] * (len(result._counts) == 2)
    if (recorded := getattr(result, "_chain", None)) is not None:
        chains = np.where(recorded >= 0, recorded, chains)  # an older file doesn't say
    length = max(_BLOCK // size, 1)

    @lru_cache(1)
    def block(run: int, chain: int, number: int) -> Array:
        rng = stream(run if given is None else given, REFIT, chain, number, run)
        return rng.standard_normal((length, size))

    places = (own.ravel().tolist() for own in (result._run, chains, result._steps))
    for run, chain, step in zip(*places, strict=True):
        yield block(runs[run], chain, step // length)[step % length]


def refitter_for(objective: Objective, solvers: Array) -> Refitter:
    """Return a refitter that uses products if the draws' `solvers`, as places in `USED`, did."""
    used = {USED[number] for number in np.unique(solvers)}
    admm_on_operator = objective.design.matrix_free and used == {""}
    return Refitter(objective.reweighted(1.0, 1.0, 1.0), "matrix-free" in used or admm_on_operator)
