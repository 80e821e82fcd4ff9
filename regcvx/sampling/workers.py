"""Running tasks here, through joblib or on a cluster, with one prepared solver for each worker."""

import numbers
import os
import pickle
import sys
import threading
import time
import uuid
from collections.abc import Callable, Generator, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from regcvx.choice import prepare
from regcvx.errors import InputWarning, RegcvxWarning, quietly, warn
from regcvx.inputs.arrays import Array
from regcvx.inputs.resources import one_thread
from regcvx.objective import Objective
from regcvx.proof.enclosure import total
from regcvx.sampling.cluster import Cluster
from regcvx.solvers.admm.settings import ADMM
from regcvx.solvers.base import Solver

Task = Callable[..., Any]  # takes the objective, a prepared solver, and its own arguments

_WATCH_SECONDS = 0.5  # between two looks at whether a worker's parent still lives
_PREPARED: dict[int, tuple[str, Objective, Solver]] = {}  # a worker thread's latest job


@dataclass(frozen=True, eq=False)
class _Call:
    token: str
    task: Task
    arguments: tuple[Any, ...]
    has_operators: bool  # which are the caller's code, and so may not travel whole


@dataclass(frozen=True, eq=False)
class _Declined:
    """What a worker returns if it doesn't have the parent's operator."""

    arguments: tuple[Any, ...]
    cause: str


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
        self._backend, default = get_active_backend()
        self.objective, self.local, self._has_warned = objective, local, False
        self.n_jobs = (default or 1) if n_jobs is None else int(n_jobs)
        self.count = max(1, self._backend.effective_n_jobs(self.n_jobs))
        # A cluster gets the work even if it has just one worker.
        self.remote = self.count > 1 or hasattr(self._backend, "client")
        if self.remote:
            import cloudpickle

            # As an array, a large model is shared with local workers through a file.
            self._payload = np.frombuffer(cloudpickle.dumps((objective, choice)), dtype=np.uint8)
            self._token = uuid.uuid4().hex

    @cached_property
    def _cluster(self) -> Cluster:
        return Cluster(self._backend, self._payload, self.count)

    def map(
        self, task: Task, arguments: Iterable[tuple[Any, ...]], bar: Any = None
    ) -> Generator[Any, None, None]:
        with one_thread():
            if not self.remote:
                yield from (task(self.objective, self.local, *each) for each in arguments)
                return
            if bar is not None and not bar.disable:
                total(2, (1.0, 1.0))  # if this must compile, so must the workers: the bar says so
            operators = any(block.rows.fingerprint for block in self.objective.likelihoods)
            calls = (_Call(self._token, task, each, operators) for each in arguments)
            for found in self._elsewhere(calls):
                yield self._here(task, found) if isinstance(found, _Declined) else found

    def _here(self, task: Task, declined: _Declined) -> Any:
        """Return the result of a task that a worker handed back."""
        if not self._has_warned:
            self._has_warned = True
            warn(
                "the workers don't have the operator A as it is here, so this process does their "
                "work. They import its module afresh, without later changes to its variables: "
                f"keep those in the operator itself. A worker said: {declined.cause:.90}",
                InputWarning,
            )
        return task(self.objective, self.local, *declined.arguments)

    def _elsewhere(self, calls: Iterable[_Call]) -> Iterable[Any]:
        """Run the calls on the cluster or on joblib's workers, and return their results."""
        if hasattr(self._backend, "client"):
            return self._cluster.map(_run, calls)
        from joblib import Parallel, delayed
        from joblib.parallel import LokyBackend

        form = "generator" if self._backend.supports_return_generator else "list"
        watched: dict[str, Any] = {}
        if isinstance(self._backend, LokyBackend):
            watched = {"initializer": _end_with_parent, "initargs": (os.getpid(),)}
        parallel = Parallel(self.n_jobs, return_as=form, batch_size=1, **watched)
        return parallel(delayed(_run)(self._payload, call) for call in calls)  # type: ignore[no-any-return]


def _end_with_parent(parent: int) -> None:
    """Make this worker exit when its parent is killed, which gives it no chance to say so."""

    def watch() -> None:
        if sys.platform == "win32":  # a process there keeps its dead parent's number
            import _winapi

            handle = _winapi.OpenProcess(_winapi.SYNCHRONIZE, False, parent)
            _winapi.WaitForSingleObject(handle, _winapi.INFINITE)
        else:
            while os.getppid() == parent:
                time.sleep(_WATCH_SECONDS)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _run(payload: Array, call: _Call) -> Any:
    thread = threading.get_ident()
    with one_thread():
        if thread not in _PREPARED or _PREPARED[thread][0] != call.token:
            for gone in set(_PREPARED) - {other.ident for other in threading.enumerate()}:
                _PREPARED.pop(gone, None)
            try:
                objective, choice = pickle.loads(payload.tobytes())
                objective.require_unchanged()
            except Exception as error:  # the user's operator can fail in any way
                if not call.has_operators:
                    raise
                return _Declined(call.arguments, str(error))
            with quietly(RegcvxWarning):  # the parent has prepared it too, and has warned
                _PREPARED[thread] = (call.token, objective, prepare(objective, choice))
        return call.task(*_PREPARED[thread][1:], *call.arguments)
