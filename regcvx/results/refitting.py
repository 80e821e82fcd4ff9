"""From stored draws to their refits: the second perturbations, and the draws that are left out."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from regcvx.errors import ConvergenceWarning, UncertifiedWarning, UnsupportedError, warn
from regcvx.inference.on_faces.refit import Refitter
from regcvx.inputs.arrays import Array
from regcvx.inputs.resources import one_thread, within_memory
from regcvx.objective import Objective
from regcvx.results.draws import Draws
from regcvx.results.faces import DrawsOnFaces
from regcvx.results.provenance import USED
from regcvx.streams import REFIT, as_seed, stream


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
        cause = objective.function.obstacles or "no draw has one"
        raise UnsupportedError(f"refit needs each draw's face, but {cause}")
    x, kept = result._flat.copy(), faced.copy()
    each = zip(steps, _streams(result, seed), result._patterns, strict=False)
    with one_thread(), within_memory():
        objective.require_unchanged()
        refitter = Refitter(objective, _by_products(result, objective))
        for k, (step, rng, pattern) in enumerate(each):
            if faced[k]:
                found = refitter.fit(
                    step, rng.standard_normal(step.targets.random_rows), x[k], pattern
                )
                x[k], kept[k] = x[k] if found is None else found, found is not None
    warn_of_left_out(int(np.sum(~faced)), int(np.sum(faced & ~kept)), len(x))
    if not kept.any():
        raise UnsupportedError("refit found no draw's fit, since the faces are too ill-conditioned")
    values = result._grid.unflatten(x[kept])
    return result._like(values.reshape(result.x.shape) if kept.all() else values)


def warn_of_left_out(faceless: int, unsolved: int, total: int) -> None:
    """Warn of the draws, among so many, that have no face or whose refit wasn't found."""
    if faceless:
        warn(
            f"{faceless} of {total} draws have no face, and are left out of the refit. The rest may "
            "not be typical of them all; the draws' reason says why there is none",
            UncertifiedWarning,
        )
    if unsolved:
        warn(
            f"{unsolved} of {total} draws are left out of the refit, since the least squares on "
            "their faces are too ill-conditioned. A GaussianPrior or a Tikhonov term would help",
            ConvergenceWarning,
        )


def _streams(result: DrawsOnFaces, seed: Any) -> Iterator[np.random.Generator]:
    """Yield each draw's random stream, which depends on `seed` and on that draw's identity alone.

    A draw is known by its run's seed, its chain and its number. Without a `seed`, its run's serves.
    """
    given = None if seed is None else as_seed(seed)
    runs = [run if isinstance(run, int) else int(run, 16) for run in result._runs]
    chains: Array = np.indices(result._counts)[0] * (len(result._counts) == 2)
    if (recorded := getattr(result, "_chain", None)) is not None:
        chains = np.where(recorded >= 0, recorded, chains)  # an older file doesn't say
    places = (own.ravel().tolist() for own in (result._run, chains, result._steps))
    for run, chain, step in zip(*places, strict=True):
        yield stream(runs[run] if given is None else given, REFIT, chain, step, runs[run])


def _by_products(result: DrawsOnFaces, objective: Objective) -> bool:
    """Return whether the draws were made without a matrix for A, so that their refits should be."""
    used = {USED[number] for number in np.unique(result._solver)}
    return "matrix-free" in used or (objective.design.matrix_free and used == {""})
