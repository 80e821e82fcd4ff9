"""Independent draws: perturb, solve, and collect."""

import hashlib
from collections.abc import Iterator
from contextlib import closing
from typing import Any

import numpy as np

from regcvx.choice import prepare
from regcvx.inputs.archives import check_array
from regcvx.inputs.arrays import Array
from regcvx.inputs.progress import progress_bar, watching_compiler
from regcvx.inputs.resources import one_thread, require_memory
from regcvx.objective import Objective
from regcvx.proof.claim import Claim, room_for
from regcvx.proof.records import stored_claim
from regcvx.results.samples import Samples
from regcvx.results.troubles import Troubles
from regcvx.sampling.checkpoint import Checkpoint, Record
from regcvx.sampling.pace import watch_pace
from regcvx.sampling.workers import Task, Workers
from regcvx.solvers.admm.settings import ADMM
from regcvx.solvers.base import Solver
from regcvx.streams import noise

_FIRST_BATCH = 8  # draws: a product with fewer columns than this takes nearly as long
_SPAN_ENTRIES = 500_000  # of x, in one task's results: a few megabytes to send back


def require_room(objective: Objective, draws: int) -> None:
    each = 8 * objective.n + sum(size for _, size in objective.layout) + 48
    what = f"{draws:,} draws of {objective.n:,} entries"
    require_memory(float(draws) * each, what, "ask for fewer, in runs with different seeds")


class Run:
    """A prepared solver and its workers, for one call of `sample` or `solve_each`."""

    def __init__(
        self, objective: Objective, choice: str | ADMM, solver: Solver, n_jobs: Any, progress: bool
    ) -> None:
        self.objective, self.choice, self.solver = objective, choice, solver
        self.workers, self.progress = Workers(objective, choice, solver, n_jobs), progress

    def sample(self, numbers: range, seed: Any, checkpoint: Any) -> Samples:
        """Return the draws with these numbers, resuming from the checkpoint if there is one."""
        objective, first, draws = self.objective, numbers.start, len(numbers)
        settings: dict[str, Any] = {"sampler": "sample", "solver": str(self.choice)}
        claim, done = room_for(objective, draws), 0

        def take(record: Record) -> None:
            nonlocal done
            check_array("start", record["start"], "i", ())
            stored, start = stored_claim(objective, record), int(record["start"])
            if start != done < draws:
                raise ValueError(f"it has draw {start} where draw {done} is due")
            done = claim.fill(done, stored)

        with Checkpoint(checkpoint, seed, objective, settings | {"first": first or None}) as log:
            log.replay(take)
            spans = self._spans(first + done, numbers.stop)
            self._collect(_draw, ((log.seed, *span) for span in spans), claim, done, log)
        return self._samples(claim, log.seed, settings, first=first)

    def solve_each(self, data: Array) -> Samples:
        """Return the minimizer for each row of data."""
        claim = room_for(self.objective, len(data))
        tasks = ((data[start:stop], start) for start, stop in self._spans(0, len(data)))
        self._collect(_solve_rows, tasks, claim, 0, None)
        settings = {"sampler": "solve_each", "solver": str(self.choice)}
        own = np.ascontiguousarray(data[:, : self.objective.targets.random_rows])
        return self._samples(claim, hashlib.sha256(own.data).hexdigest()[:16], settings, _data=own)

    def _collect(
        self, task: Task, arguments: Any, claim: Claim, done: int, log: Checkpoint | None
    ) -> None:
        left = len(claim.x) - done
        pace = watch_pace(self.objective, self.choice, self.solver, left, self.workers.count)
        with (
            progress_bar(len(claim.x), done, self.progress, "draw") as bar,
            closing(self.workers.map(task, arguments, bar)) as parts,
        ):
            for part in parts:
                if log:
                    log.append({"start": done, **part.arrays()})
                done = claim.fill(done, part)
                bar.update(len(part.x))
                pace.update(len(part.x))

    def _samples(self, claim: Claim, origin: Any, settings: Any, **more: Any) -> Samples:
        troubles = Troubles.of(self.objective, claim)
        troubles.warn(self.objective)
        settings |= {"draws": len(claim.x)} | troubles.settings
        return Samples._from_claim(self.objective, claim, origin, settings, **more)

    def _spans(self, start: int, end: int) -> Iterator[tuple[int, int]]:
        """Yield ranges of draws that end on a whole batch. Workers get long ones at first."""
        workers, batch, longest = self.workers, self.solver.batch, 1
        if workers.remote:
            shares = (end - start) // (32 * workers.count)
            longest = min(shares, 64 * batch, _SPAN_ENTRIES // self.objective.n)
        while start < end:
            length = min(longest, (end - start) // (4 * workers.count))
            stop = min(end, _batch_around(start + max(length, 1) - 1, batch)[1])
            yield start, stop
            start = stop


def _batch_around(draw: int, most: int) -> tuple[int, int]:
    """Return the first draw of the batch that holds this one, and the first of the next batch.

    Draw 0 is alone, so that it pays for no batch's set-up. The next few share a batch, and from
    there on batches double in size up to `most`, so that a short run solves little in vain.
    """
    size = 1 << (min(max(draw, _FIRST_BATCH), most).bit_length() - 1)
    first = draw - draw % size
    return (max(first, 1), first + size) if draw else (0, 1)


def _draw(objective: Objective, solver: Solver, seed: int, start: int, stop: int) -> Claim:
    """A draw has the same place in the same batch in every run, so it even rounds the same."""
    first = end = _batch_around(start, solver.batch)[0]
    parts = []
    while end < stop:
        at, end = _batch_around(end, solver.batch)
        data = objective.targets.perturbed(noise(seed, at, end, objective.targets.random_rows))
        parts.append(solver.solve(objective, data, min(end, stop) - at))
    return Claim.joined(parts).rows(slice(start - first, None))


def _solve_rows(objective: Objective, solver: Solver, data: Array, start: int) -> Claim:
    """Solve in the batches that draws of the same numbers have, so that they round the same."""
    parts, at = [], start
    while len(rows := data[at - start : (end := _batch_around(at, solver.batch)[1]) - start]):
        batch = np.pad(rows, ((0, end - at - len(rows)), (0, 0)), mode="edge")
        parts.append(solver.solve(objective, batch, len(rows)))
        at = end
    return Claim.joined(parts).rows(slice(None))  # without its grounds, which hold the model


def exact_draws(
    objective: Objective, draws: int, seed: int, solver: str, n_jobs: Any, progress: bool
) -> Samples:
    """Return draws from the exact solver of this name."""
    require_room(objective, draws)
    with one_thread(), watching_compiler(progress):
        run = Run(objective, solver, prepare(objective, solver), n_jobs, progress)
    return run.sample(range(draws), seed, None)
