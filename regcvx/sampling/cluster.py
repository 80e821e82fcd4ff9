"""Tasks on a Dask cluster, of which any worker may die at any time.

joblib's backend scatters large arguments, and scattered data die with their worker. Here the model
is part of the task graph, which the scheduler can always compute again.
"""

import itertools
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from typing import Any

import numpy as np

from regcvx.inputs.arrays import Array

_CHUNK = 4_000_000  # bytes of the model in one task; Dask warns of a graph past 10 MB
_AHEAD = 3  # tasks in flight for each worker
_TRIES = 5  # Dask gives a task up after three deaths; after this many times that, it is the cause


def _part(content: bytes) -> bytes:
    return content


def _joined(*parts: bytes) -> Array:
    return np.frombuffer(b"".join(parts), dtype=np.uint8)


class Cluster:
    def __init__(self, backend: Any, payload: Array, workers: int) -> None:
        self.client = backend.client
        self.options = getattr(backend, "submit_kwargs", {}) | {"pure": False}
        self.payload, self.workers = payload, workers
        self._model = self._send()

    def _send(self) -> Any:
        chunks = (
            self.payload[k : k + _CHUNK].tobytes() for k in range(0, len(self.payload), _CHUNK)
        )
        parts = [self.client.submit(_part, chunk, **self.options) for chunk in chunks]
        return self.client.submit(_joined, *parts, **self.options)

    def map(self, run: Callable[..., Any], calls: Iterable[Any]) -> Iterator[Any]:
        """`run(payload, call)` for each call, in order."""
        from distributed import KilledWorker

        def submit(call: Any) -> tuple[Any, Any]:
            return call, self.client.submit(run, self._model, call, **self.options)

        calls = iter(calls)
        flying = deque(map(submit, itertools.islice(calls, _AHEAD * self.workers)))
        while flying:
            for tries in range(_TRIES, 0, -1):
                try:
                    result = flying[0][1].result()
                    break
                except (KilledWorker, CancelledError):
                    if tries == 1:
                        raise
                    self._model = self._send()
                    flying = deque(submit(call) for call, _ in flying)
            flying.popleft()
            flying.extend(map(submit, itertools.islice(calls, 1)))
            yield result
