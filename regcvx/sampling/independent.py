"""Independent draws: perturb, solve, and collect."""

from contextlib import closing
from typing import Any

from regcvx.inputs.archives import check_array
from regcvx.inputs.resources import require_memory
from regcvx.objective import Objective
from regcvx.results.samples import Samples
from regcvx.sampling.checkpoint import Checkpoint, Record
from regcvx.sampling.progress import progress_bar
from regcvx.sampling.streams import noise
from regcvx.sampling.workers import Workers
from regcvx.solvers.admm.settings import ADMM
from regcvx.solvers.solution import Answers, Solver

_SPAN_ENTRIES = 500_000  # of x, in one task's results: a few megabytes to send back


def require_room(objective: Objective, draws: int) -> None:
    each = 8 * objective.n + sum(size for _, size in objective.layout) + 48
    what = f"{draws:,} draws of {objective.n:,} entries"
    require_memory(float(draws) * each, what, "ask for fewer, in runs with different seeds")


def sample(
    objective: Objective,
    choice: str | ADMM,
    solver: Solver,
    draws: int,
    *,
    seed: Any,
    n_jobs: Any,
    progress: bool,
    checkpoint: Any,
) -> Samples:
    workers = Workers(objective, choice, solver, n_jobs)
    settings: dict[str, Any] = {"sampler": "sample", "solver": str(choice)}
    answers, done = Answers.blank(objective, draws), 0

    def take(record: Record) -> None:
        nonlocal done
        check_array("start", record["start"], "i", ())
        stored, start = Answers.stored(objective, record), int(record["start"])
        if start != done < draws:
            raise ValueError(f"it has draw {start} where draw {done} is due")
        done = answers.fill(done, stored)

    with Checkpoint(checkpoint, seed, objective, settings) as log:
        log.replay(take)
        spans = _spans(done, draws, solver.batch, workers, objective.n)
        tasks = ((log.seed, start, stop) for start, stop in spans)
        with (
            progress_bar(draws, done, progress, "draw") as bar,
            closing(workers.map(_draw, tasks, bar)) as parts,
        ):
            for part in parts:
                log.append({"start": done, **part.arrays()})
                done = answers.fill(done, part)
                bar.update(len(part.x))
    violation = answers.warn(objective, exact=not isinstance(choice, ADMM))
    settings |= {"draws": draws} | ({"violation": violation} if violation else {})
    return Samples._from_answers(objective, answers, log.seed, settings)


def _batch_around(draw: int, most: int) -> tuple[int, int]:
    """Batches double in size from 1 up to `most`, so that a short run solves little in vain."""
    size = 1 << (min(max(draw, 1), most).bit_length() - 1)
    return draw - draw % size, draw - draw % size + size


def _spans(start: int, draws: int, batch: int, workers: Workers, n: int) -> Any:
    """Ranges of draws that end on a whole batch. Workers get long ones, and shorter at the end."""
    longest = (
        min(draws // (32 * workers.count), 64 * batch, _SPAN_ENTRIES // n) if workers.remote else 1
    )
    while start < draws:
        length = min(longest, (draws - start) // (4 * workers.count))
        stop = min(draws, _batch_around(start + max(length, 1) - 1, batch)[1])
        yield start, stop
        start = stop


def _draw(objective: Objective, solver: Solver, seed: int, start: int, stop: int) -> Answers:
    """A draw has the same place in the same batch in every run, so it even rounds the same."""
    first = end = _batch_around(start, solver.batch)[0]
    parts = []
    while end < stop:
        at, end = _batch_around(end, solver.batch)
        data = objective.targets.perturbed(noise(seed, at, end, objective.targets.random_rows))
        parts.append(solver.solve(objective, data, min(end, stop) - at))
    return Answers.joined(parts).rows(slice(start - first, None))
