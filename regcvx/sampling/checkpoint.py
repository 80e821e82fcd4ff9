"""Checkpoints: one file that only grows, so that saving costs the same at any point of a run.

After a first line, it is a series of frames: a length, a CRC-32, and that many bytes. The first
frame is JSON that says which run this is, and each other is an .npz archive with some results.
Whatever follows the last whole frame is the remains of an interrupted write, and is cut off.
"""

import io
import json
import os
import struct
import time
import zlib
from collections.abc import Iterator
from typing import IO, Any, Self

import numpy as np

from regcvx.errors import CheckpointError, FileFormatError
from regcvx.inputs.arrays import Array, as_path
from regcvx.results.files import atomic
from regcvx.sampling.streams import as_seed

Record = dict[str, Array]

VERSION = 2
_FIRST_LINE = b"regcvx checkpoint\n"
_FRAME = struct.Struct("<QI")
_SYNC_SECONDS = 5.0


class Checkpoint:
    """With `path` None it only settles the seed, and keeps nothing."""

    def __init__(self, path: Any, seed: Any, run: dict[str, Any]) -> None:
        self.path = None if path is None else as_path("checkpoint", path)
        self.seed = as_seed(seed)
        self._file: IO[bytes] | None = None
        self._synced = time.monotonic()
        if self.path is None:
            return
        if self.path.exists() and self.path.stat().st_size:
            found = self._header()
            self.seed = found["seed"] if seed is None else self.seed
            for name, value in (run | {"seed": self.seed}).items():
                if found.get(name) != value:
                    detail = "" if name == "model" else f" ({found.get(name)}, not {value})"
                    raise CheckpointError(
                        f"checkpoint {self.path} is from a run with another {name}{detail}. It was "
                        "left untouched; repeat that run's call, or choose another path"
                    )
        else:
            header = json.dumps(run | {"seed": self.seed, "version": VERSION})
            with atomic(self.path) as file:
                file.write(_FIRST_LINE + _frame(header.encode()))

    def _header(self) -> dict[str, Any]:
        assert self.path is not None
        with self.path.open("rb") as file:
            if file.read(len(_FIRST_LINE)) != _FIRST_LINE:
                raise CheckpointError(
                    f"{self.path} is not a regcvx checkpoint; it was left untouched"
                )
            payload = _read_frame(file)
        if payload is None:
            raise FileFormatError(f"checkpoint {self.path} is damaged at its start")
        header: dict[str, Any] = json.loads(payload)
        if header["version"] > VERSION:
            raise FileFormatError(f"checkpoint {self.path} is from a newer regcvx; upgrade")
        return header

    def records(self) -> Iterator[Record]:
        """What was saved. Read all of it before the first `append`."""
        if self.path is None:
            return
        with self.path.open("rb") as file:
            file.seek(len(_FIRST_LINE))
            _read_frame(file)
            self._end = file.tell()
            while (payload := _read_frame(file)) is not None:
                self._end = file.tell()
                with np.load(io.BytesIO(payload), allow_pickle=False) as archive:
                    yield dict(archive)

    def append(self, record: dict[str, Any]) -> None:
        if self.path is None:
            return
        buffer = io.BytesIO()
        np.savez(buffer, **record)
        try:
            if self._file is None:
                self._file = self.path.open("ab", buffering=0)
                self._file.truncate(self._end)
            rest = memoryview(_frame(buffer.getvalue()))
            while len(rest):
                rest = rest[self._file.write(rest) :]
            if time.monotonic() - self._synced > _SYNC_SECONDS:
                os.fsync(self._file.fileno())
                self._synced = time.monotonic()
        except OSError as error:
            message = f"{error.strerror}: can't extend the checkpoint; the same call will resume it"
            raise OSError(error.errno, message, str(self.path)) from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        if self._file is not None:
            self._file.close()


def _frame(payload: bytes) -> bytes:
    return _FRAME.pack(len(payload), zlib.crc32(payload)) + payload


def _read_frame(file: IO[bytes]) -> bytes | None:
    start = file.read(_FRAME.size)
    if len(start) < _FRAME.size:
        return None
    length, checksum = _FRAME.unpack(start)
    if not 0 < length <= os.fstat(file.fileno()).st_size - file.tell():
        return None
    payload = file.read(length)
    return payload if zlib.crc32(payload) == checksum else None
