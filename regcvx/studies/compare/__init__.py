"""Whether draws from anyone's sampler are consistent with the exact distribution."""

from dataclasses import replace
from typing import Any

import numpy as np

from regcvx.choice import checked_name
from regcvx.errors import NonUniqueWarning, UncertifiedWarning, quietly
from regcvx.inputs.arrays import Grid, as_number
from regcvx.inputs.resources import one_thread
from regcvx.objective import Objective, is_model, objective_of
from regcvx.results.certifying import source_of
from regcvx.results.comparison import Comparison
from regcvx.results.draws import Draws
from regcvx.results.samples import Chains, Samples
from regcvx.sampling.independent import exact_draws
from regcvx.streams import COMPARE, as_seed, stream
from regcvx.studies.compare.hyperparameters import matched
from regcvx.studies.compare.reading import (
    FEWEST,
    Read,
    other_order,
    read_draws,
    read_reference,
    refuse_transposed,
)
from regcvx.studies.compare.reference import PILOT, Reference
from regcvx.studies.compare.steps import ExactSteps
from regcvx.studies.compare.verdict import judge

_COUNTS = (200, 5000)  # of exact draws to test against: as many as were given, within these
_NEARER = 0.8  # in the other order, the medians must be off by less than this share as much


def compare(
    reference: Any,
    draws: Any,
    *,
    alpha: float = 0.01,
    tolerance: Any = None,
    seed: Any = 0,
    exact: str = "active-set",
    variable: str | None = None,
    model: Any = None,
    n_jobs: int | None = 1,
    progress: bool = True,
) -> Comparison:
    """Test draws from any sampler, with noise of its own, against the exact distribution.

    Parameters
    ----------
    reference : Posterior, RegularizedGaussian, Samples, Chains, Draws or array
        A model, which is drawn from; or an exact solver's draws, to use them for several tests; or
        the `Chains` of `gibbs`, to test a hierarchical sampler; or any draws that you trust.
    draws : array, mapping, DataFrame, Samples, Chains, ArviZ data or CUQIpy's Samples
        An array has shape (count, *shape) or (chains, count, *shape), and x may be flattened in
        the model's order. Markov chains are noticed and thinned, in any usual layout. A mapping has
        "x" and any of "noise_precision", "prior_precision" and "strength", in either order of
        updates. A DataFrame's columns are read by their names, such as x[1], chain and strength.
    alpha : float
        The most that the probability of a false alarm may be, over all statistics together.
    tolerance : number or array, optional
        The error in an entry that is accepted. By default, 1% of that entry's spread.
    seed : int or numpy.random.Generator
        For the permutations and the exact draws, which aren't those of `sample` with this seed.
    exact : str
        The solver for the exact draws, such as "auto".
    variable : str, optional
        The name that x has in the draws, if it isn't x and can't be told by its size.
    model : optional
        The model behind a reference that doesn't keep it, as draws from a file don't.
    n_jobs, progress
        As in `Posterior.sample`.

    Raises
    ------
    ValueError
        If nothing is found wrong, but a Markov chain is too short for a pass to mean anything; or
        if the reference is too short or hasn't mixed.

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
    if not isinstance(variable, str | None):
        raise TypeError(f"variable must be a name, got {variable!r:.60}")
    run, notes = ExactSteps(solver, stream(as_seed(seed), COMPARE), progress), list[str]()
    if not (isinstance(reference, Draws) or is_model(reference)):
        reference, notes = read_reference(reference, variable)
    objective, grid = _described(reference, model, solver)
    accepted = None if tolerance is None else grid.listed("tolerance", tolerance, fill=True)
    accepted = None if accepted is None else np.repeat(accepted, 1 + grid.is_complex)
    if accepted is not None and accepted.min() < 0:
        raise ValueError(f"tolerance must not be negative, got {accepted.min():g}")
    names = objective.names if objective else reference.names
    read = read_draws(draws, grid, names, variable)
    x = read.x.reshape(-1, grid.size)

    def fresh_reference() -> Reference:
        assert objective is not None
        count = int(np.clip(len(x), *_COUNTS)) + PILOT
        with quietly(UncertifiedWarning), quietly(NonUniqueWarning):  # the summary tells of both
            own = exact_draws(objective, count, as_seed(run.rng), solver, n_jobs, progress)
        return Reference(own, objective, accepted)

    stored = isinstance(reference, Draws)
    truth = Reference(reference, objective, accepted) if stored else fresh_reference()
    refuse_transposed(read.x, truth.pilot)
    if truth.shares_noise(x):
        if objective is None or not isinstance(truth.samples, Samples | Chains):
            raise ValueError(
                "draws were made with the reference's own seed, so the two sets are not "
                "independent. Use another seed, or pass the model as the reference"
            )
        if truth.hierarchy is None:
            truth, what = fresh_reference(), "new exact draws were made"
        else:
            what = "only the tests of each update are independent evidence"
        notes.append(f"The draws share the reference's seed, so {what}.")
    with one_thread():
        found = _judged(read, truth, alpha, run)
        if found.p_value <= alpha / 10:
            _refuse_other_order(read, truth, grid, alpha, run)
    return replace(found, _notes=(*notes, *found._notes))


def _judged(read: Read, reference: Reference, alpha: float, run: ExactSteps) -> Comparison:
    """Return the verdict, with sentences on how the draws were read."""
    given, faults, notes = matched(read, reference)
    found = judge(given, reference, alpha, run, faults)
    return replace(found, _notes=(*read.notes, *notes, *found._notes))


def _refuse_other_order(
    read: Read, exact: Reference, grid: Grid, alpha: float, run: ExactSteps
) -> None:
    """Raise if images that failed are right once their pixels are read in the other order."""
    if (order := other_order(grid)) is None:
        return
    pilot, median = exact.pilot, np.median(read.x, axis=(0, 1))
    own, other = (
        np.linalg.norm((m - pilot.centre) / pilot.spread) for m in (median, median[order])
    )
    if other < _NEARER * own and _judged(read._replace(x=read.x[..., order]), exact, alpha, run):
        theirs = grid.in_other_order().order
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


def _described(reference: Any, model: Any, solver: str) -> tuple[Objective | None, Grid]:
    """Return the reference's model, if that is known, and its grid."""
    if not isinstance(reference, Draws):
        if model is not None:
            raise ValueError("model is for stored draws, but the reference is a model itself")
        objective = objective_of(reference, solver if solver == "matrix-free" else None)
        return objective, objective.grid
    if (count := len(reference._pooled)) < 2 * FEWEST:
        raise ValueError(f"reference has too few draws: {count}, and compare needs {2 * FEWEST}")
    grid = Grid(
        reference.shape or (1,),
        reference.order,
        reference._labels,
        is_complex=reference._is_complex,
    )
    if isinstance(reference, Samples | Chains):
        if not reference._exact:
            raise ValueError(
                f"reference must hold an exact solver's draws, got {reference.settings['solver']}. "
                "To trust them anyway, pass their x"
            )
        if model is None:
            return reference._source.objective, grid
        return source_of(reference, model, "compare"), grid
    if model is not None:
        raise ValueError("model is for Samples or Chains from a file, and bare draws have none")
    return None, grid
