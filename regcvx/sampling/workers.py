"""Running tasks here or through joblib, with one prepared solver for each worker."""

import numbers
import pickle
import threading
import uuid
from collections.abc import Callable, Generator, Iterable
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from regcvx.inputs.arrays import Array
from regcvx.inputs.resources import one_thread
from regcvx.objective import Objective
from regcvx.solvers.admm.settings import ADMM
from regcvx.solvers.choice import prepare
from regcvx.solvers.solution import Solver

Task = Callable[..., Any]  # takes the objective, a prepared solver, and its own arguments

_PREPARED: dict[int, tuple[str, Objective, Solver]] = {}  # a worker thread's latest job


def progress_bar(total: int, done: int, show: bool, unit: str) -> Any:
    """It appears only once a run has lasted two seconds."""
    return tqdm(total=total, initial=done, disable=not show, unit=unit, delay=2, smoothing=0.1)


class Workers:
    """Tasks for one objective and solver. Results come in the order of the tasks."""

    def __init__(
        self, objective: Objective, choice: str | ADMM, local: Solver, n_jobs: Any
    ) -> None:
        from joblib.parallel import get_active_backend

        if n_jobs is not None:
            if isinstance(n_jobs, bool) or not isinstance(n_jobs, numbers.Integral):
                raise TypeError(f"n_jobs must be an integer, got {n_jobs!r}")
            if n_jobs == 0:
                raise ValueError("n_jobs must be positive, or -1 for every core, got 0")
        backend, default = get_active_backend()
        self.objective, self.local = objective, local
        self.n_jobs = (default or 1) if n_jobs is None else int(n_jobs)
        self.count = max(1, backend.effective_n_jobs(self.n_jobs))
        # A cluster gets the work even if it has just one worker.
        self.remote = self.count > 1 or hasattr(backend, "client")
        self._streams = backend.supports_return_generator
        if self.remote:
            import cloudpickle

            # As an array, a large model is shared through a file, or scattered once on a cluster.
            self._payload = np.frombuffer(cloudpickle.dumps((objective, choice)), dtype=np.uint8)
            self._token = uuid.uuid4().hex

    def map(self, task: Task, arguments: Iterable[tuple[Any, ...]]) -> Generator[Any, None, None]:
        with one_thread():
            if not self.remote:
                yield from (task(self.objective, self.local, *each) for each in arguments)
                return
            from joblib import Parallel, delayed

            jobs = -1 if self.n_jobs == 1 else self.n_jobs
            form = "generator" if self._streams else "list"
            calls = (delayed(_run)(self._token, self._payload, task, each) for each in arguments)
            yield from Parallel(jobs, return_as=form, batch_size=1)(calls)


def _run(token: str, payload: Array, task: Task, arguments: tuple[Any, ...]) -> Any:
    thread = threading.get_ident()
    with one_thread():
        if thread not in _PREPARED or _PREPARED[thread][0] != token:
            for gone in set(_PREPARED) - {other.ident for other in threading.enumerate()}:
                _PREPARED.pop(gone, None)
            objective, choice = pickle.loads(payload.tobytes())
            _PREPARED[thread] = (token, objective, prepare(objective, choice))
        return task(*_PREPARED[thread][1:], *arguments)
