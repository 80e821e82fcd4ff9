"""Whether draws from anyone's sampler are consistent with the exact distribution."""

from dataclasses import replace
from typing import Any

import numpy as np

from regcvx.choice import checked_name
from regcvx.errors import NonUniqueWarning, UncertifiedWarning, quietly
from regcvx.inputs.arrays import Array, Grid, as_number
from regcvx.inputs.resources import one_thread
from regcvx.objective import Objective
from regcvx.results.comparison import Comparison
from regcvx.results.samples import Samples
from regcvx.sampling.independent import exact_draws
from regcvx.streams import COMPARE, as_seed, stream
from regcvx.studies.compare.layouts import shares_noise
from regcvx.studies.compare.reading import FEWEST, other_order, read_draws, refuse_transposed
from regcvx.studies.compare.reference import PILOT, Reference
from regcvx.studies.compare.verdict import judge

_COUNTS = (200, 5000)  # of exact draws to test against: as many as were given, within these
_NEARER = (
    0.8  # in the other order, the medians must be off by less than this share of what they are
)


def compare(
    reference: Any,
    draws: Any,
    *,
    alpha: float = 0.01,
    tolerance: Any = None,
    seed: Any = 0,
    exact: str = "active-set",
    n_jobs: int | None = 1,
    progress: bool = True,
) -> Comparison:
    """Test draws from any sampler, with noise of its own, against the exact distribution.

    Parameters
    ----------
    reference : Posterior, RegularizedGaussian or Samples
        A model, which is drawn from; or an exact solver's draws, to use them for several tests.
    draws : array, Samples, Chains, ArviZ data or CUQIpy's Samples
        An array has shape (count, *shape) or (chains, count, *shape), and x may be flattened in
        the model's order. Markov chains are noticed and thinned, in any usual layout.
    alpha : float
        The most that the probability of a false alarm may be, over all statistics together.
    tolerance : number or array, optional
        The error in an entry that is accepted. By default, 1% of that entry's spread.
    seed : int or numpy.random.Generator
        For the permutations and the exact draws, which aren't those of `sample` with this seed.
    exact : str
        The solver for the exact draws, such as "auto".
    n_jobs, progress
        As in `Posterior.sample`.

    Raises
    ------
    ValueError
        If nothing is found wrong, but a Markov chain is too short for a pass to mean anything.

    Examples
    --------
    >>> import numpy as np, regcvx as rc
    >>> model = rc.RegularizedGaussian([0, 1], 1, regularizer=rc.NonNegative())
    >>> points = np.random.default_rng(0).normal([0, 1], size=(500, 2))
    >>> rc.compare(model, points.clip(0)).consistent, rc.compare(model, abs(points)).consistent
    (True, False)
    """
    if (alpha := as_number("alpha", alpha)) >= 1:
        raise ValueError(f"alpha must be between 0 and 1, got {alpha:g}")
    solver = checked_name(exact, "exact")
    rng, (objective, grid) = stream(as_seed(seed), COMPARE), _described(reference)
    accepted = None if tolerance is None else grid.flatten("tolerance", tolerance, fill=True)
    if accepted is not None and accepted.min() < 0:
        raise ValueError(f"tolerance must not be negative, got {accepted.min():g}")
    given = read_draws(draws, grid)

    def fresh_reference() -> Reference:
        assert objective is not None
        count = int(np.clip(given.shape[0] * given.shape[1], *_COUNTS)) + PILOT
        with quietly(UncertifiedWarning), quietly(NonUniqueWarning):  # the summary tells of both
            own = exact_draws(objective, count, as_seed(rng), solver, n_jobs, progress)
        return Reference(own, accepted)

    truth = Reference(reference, accepted) if isinstance(reference, Samples) else fresh_reference()
    refuse_transposed(given, truth.pilot)
    notes = []
    if shares_noise(given, truth):
        if objective is None:
            raise ValueError(
                "draws were made with the reference's own seed, so the two sets are not "
                "independent. Use another seed, or pass the model as the reference"
            )
        truth = fresh_reference()
        notes.append("The draws share the reference's seed, so new exact draws were made.")
    with one_thread():
        found = judge(given, truth, alpha, rng)
        if found.p_value <= alpha / 10:
            _refuse_other_order(given, truth, grid, alpha, rng)
    return replace(found, _notes=(*notes, *found._notes))


def _refuse_other_order(given: Array, exact: Reference, grid: Grid, alpha: float, rng: Any) -> None:
    """Raise if images that failed are right once their pixels are read in the other order."""
    if (order := other_order(grid)) is None:
        return
    pilot, median = exact.pilot, np.median(given, axis=(0, 1))
    own, other = (
        np.linalg.norm((m - pilot.centre) / pilot.spread) for m in (median, median[order])
    )
    if other < _NEARER * own and judge(given[..., order], exact, alpha, rng).consistent:
        theirs = "C" if grid.order == "F" else "F"
        raise ValueError(
            f"draws seem to be flattened in order {theirs!r}, and the model's order is "
            f"{grid.order!r}: they are consistent only with their pixels in the other order. "
            f"Pass each draw as an array of shape {grid.shape}, or flatten it in order "
            f"{grid.order!r}"
        )


def assert_consistent(reference: Any, draws: Any, *, alpha: float = 0.001, **more: Any) -> None:
    """`compare`, for a test suite: raise `AssertionError` with its summary if they differ.

    Any other argument, such as `exact` or `seed`, is passed on.
    """
    __tracebackhide__ = True  # pytest then points at the caller
    more.setdefault("progress", False)
    found = compare(reference, draws, alpha=alpha, **more)
    if not found.consistent:
        raise AssertionError(str(found.summary()))


def _described(reference: Any) -> tuple[Objective | None, Grid]:
    """The model, unless the draws came from a file; and its grid."""
    if isinstance(objective := getattr(reference, "_objective", None), Objective):
        return objective, objective.grid
    if not isinstance(reference, Samples):
        raise TypeError(f"reference must be a model or its exact Samples, got {reference!r:.60}")
    if not reference._exact:
        raise ValueError(
            f"reference must hold an exact solver's draws, got {reference.settings['solver']}"
        )
    if len(reference) < 2 * FEWEST:
        raise ValueError(
            f"reference has too few draws: {len(reference)}, and compare needs {2 * FEWEST}"
        )
    return reference._source.objective, Grid(reference.shape, reference.order, reference._labels)
