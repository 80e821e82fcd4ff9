"""Many draws of one model by each of our solvers, with their set-up."""

import pickle
import subprocess
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import regcvx as rc
from validation.breadth.models import Recipe
from validation.breadth.peer import ONE_SUFFICES
from validation.clock import OutOfTime, limit, peak_bytes, stopwatch, warm

AUTO, DEFAULT = "auto", "clarabel"
MOST_TIMED = 32  # draws, from which a solver other than "auto" is scaled: enough to fill a batch
_FIRST_BATCH = 8
_SECONDS = 1.0  # that those draws may take, though a second part is always made
WHOLE_UP_TO = 40  # seconds of the peer's, past which "auto" is scaled too, from a fifth of that
# The matrix-free solver certifies no model that has another term.
_FROM_PRODUCTS = {"L1", "TV", "isotropic TV", "TV on a domain", "GraphTV", "mesh differences"}
_FROM_PRODUCTS |= {"Wavelet", "Tikhonov", "NonNegative", "Box", "Monotone", "hinge"}


@dataclass(frozen=True)
class Run:
    """The seconds for all draws, and the shares that are certified and that have no bound."""

    seconds: float
    certified: float
    unbounded: float
    from_products: bool

    @classmethod
    def of(cls, seconds: float, parts: list[Any]) -> "Run":
        """Return the run that these samples make up."""
        certified = np.concatenate([each.certified for each in parts])
        bounds = np.concatenate([each.error_bound for each in parts])
        products = "matrix-free" in getattr(parts[0], "solver", ())  # older versions lack it
        return cls(seconds, certified.mean(), np.isinf(bounds).mean(), products)


def _whole(arguments: dict[str, Any], solver: str, count: int) -> Run:
    elapsed = stopwatch()
    samples = rc.Posterior(**arguments).sample(count, seed=0, solver=solver, progress=False)
    return Run.of(elapsed(), [samples])


def _scaled(
    arguments: dict[str, Any],
    solver: str,
    count: int,
    most: int = MOST_TIMED,
    seconds: float = _SECONDS,
) -> Run:
    """Double the number of draws while that is quick, and scale the last half to the rest."""
    elapsed = stopwatch()
    sample = partial(rc.Posterior(**arguments).sample, seed=0, solver=solver, progress=False)
    parts, done, each = [sample(1)], 1, 0.0
    while done < min(count, most) and done * each < seconds / 2:
        # Draws 1 to 7 are one batch, unless CVXPY's solves are slow. Parts of it would repeat work.
        before = elapsed()
        together = done == 1 and (solver != DEFAULT or before < seconds / 2)
        more = min(_FIRST_BATCH - 1 if together else done, count - done)
        parts.append(sample(more, first=done))
        each, done = (elapsed() - before) / more, done + more
    return Run.of(elapsed() + (count - done) * each, parts)


def _rival(arguments: dict[str, Any], solver: str, count: int, seconds: float) -> Run | None:
    """Return a solver's run; or None if it refuses the model, or needs more than these seconds."""
    with suppress(OutOfTime, rc.UnsupportedError), limit(seconds):
        return _scaled(arguments, solver, count)
    return None


@dataclass(frozen=True, eq=False)
class Result:
    """`best` is the time of our fastest solver among those that certify as much as "auto"."""

    recipe: Recipe
    count: int
    isotropic: bool
    peer: float
    auto: Run
    default: Run
    best: float

    @property
    def ratios(self) -> tuple[float, float]:
        """Return the times of "auto" and of the default solver, over the peer's."""
        return self.auto.seconds / self.peer, self.default.seconds / self.peer


def measure(recipe: Recipe, count: int, timed_peer: Callable[[Recipe, int], float]) -> Result:
    """Time that many draws by the peer, by "auto", and by each solver that may be faster."""
    arguments, peer = recipe.arguments(), timed_peer(recipe, count)
    if peer <= WHOLE_UP_TO:
        auto = warm(lambda: _whole(arguments, AUTO, count))
    else:
        auto = warm(lambda: _scaled(arguments, AUTO, count, count, WHOLE_UP_TO / 5))
    if peer <= ONE_SUFFICES * count:
        default = warm(lambda: _scaled(arguments, DEFAULT, count))
    else:
        one = warm(lambda: _whole(arguments, DEFAULT, 1))
        default = replace(one, seconds=count * one.seconds)
    rivals: list[Run | None] = [default]
    if auto.from_products or _FROM_PRODUCTS.issuperset(recipe.terms):
        other = "active-set" if auto.from_products else "matrix-free"
        rivals.append(warm(lambda: _rival(arguments, other, count, auto.seconds)))
    best = min(run.seconds for run in (auto, *rivals) if run and run.certified >= auto.certified)
    isotropic = len(recipe.shape) > 1 and "isotropic=True" in repr(arguments["regularizer"])
    return Result(recipe, count, isotropic, peer, auto, default, best)


def added_bytes(recipe: Recipe, counts: tuple[int, ...]) -> list[float]:
    """Return how far each count of draws raises the peak past that of one, apart from their x."""
    model = rc.Posterior(**recipe.arguments())

    def peak(count: int) -> float:
        with warnings.catch_warnings(action="ignore"):
            x = model.sample(count, seed=0, solver=AUTO, progress=False).x
        return peak_bytes() - x.nbytes

    one = peak(1)
    return [max(peak(count) - one, 0.0) for count in counts]


def release_seconds(folder: Path, work: list[tuple[Recipe, int]]) -> list[float]:
    """Return the times of the active set in another version of regcvx, which this folder holds."""
    script = (
        "import sys; sys.path.insert(0, sys.argv[1]); import regcvx; sys.path[0] = sys.argv[2]; "
        f"from {__name__} import _serve; _serve()"
    )
    command = [sys.executable, "-c", script, str(folder), str(Path(__file__).parents[2])]
    answer = subprocess.run(command, input=pickle.dumps(work), stdout=subprocess.PIPE, check=True)
    return list(map(float, answer.stdout.split()))


def _serve() -> None:
    if not Path(rc.__file__).resolve().is_relative_to(Path(sys.argv[1]).resolve()):
        raise SystemExit(f"{sys.argv[1]} holds no regcvx")
    for recipe, count in pickle.load(sys.stdin.buffer):
        print(warm(partial(_scaled, recipe.arguments(), "active-set", count)).seconds)
