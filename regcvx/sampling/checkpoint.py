"""Checkpoints: one file that only grows, so that saving costs the same at any point of a run.

After a first line, it is a series of frames: a length, a CRC-32, and that many bytes. The first
frame is JSON that says which run this is, and each other is an .npz archive with some results.
Whatever follows the last whole frame is the remains of an interrupted write, and is cut off.

The file itself is locked before it is read, until the run ends. The system drops the lock with the
process, so a killed job leaves none.
"""

import io
import json
import os
import struct
import time
import weakref
import zlib
from collections.abc import Callable
from contextlib import suppress
from typing import IO, Any, Self

import numpy as np

from regcvx.digest import Digest, same_model
from regcvx.errors import CheckpointError, FileFormatError, LockWarning, warn
from regcvx.inputs.archives import Archive
from regcvx.inputs.arrays import Array, as_path
from regcvx.objective import Objective
from regcvx.streams import as_seed, same_numbers, sample_numbers

Record = dict[str, Array]

VERSION = 4
_FIRST_LINE = b"regcvx checkpoint\n"
_FRAME = struct.Struct("<QI")
_SYNC_SECONDS = 5.0  # at most this much work is lost with the power
_OPEN: weakref.WeakSet[IO[bytes]] = weakref.WeakSet()


def _forget_in_child() -> None:
    """A forked worker would share the lock, and keep it after its parent was killed."""
    for file in list(_OPEN):
        file.close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_in_child)


class Checkpoint:
    """With `path` None it only settles the seed, and keeps nothing."""

    def __init__(self, path: Any, seed: Any, objective: Objective, run: dict[str, Any]) -> None:
        self.path = None if path is None else as_path("checkpoint", path)
        self.seed, self._synced = as_seed(seed), time.monotonic()
        self._file: IO[bytes] | None = None
        self._end: int | None = None  # of the last whole frame, until the rest has been cut off
        if self.path is None:
            return
        file = self._file = self._open()
        try:
            self._lock(file)
            if os.fstat(file.fileno()).st_size:
                self._check(self._header(file), seed is None, objective, run)
            else:
                header = (
                    run | Digest.of(objective).settings | {"seed": self.seed, "version": VERSION}
                )
                self._start(file, header | {"stream": sample_numbers(self.seed)})
        except BaseException:
            file.close()
            raise

    def _open(self) -> IO[bytes]:
        assert self.path is not None
        if self.path.exists() and not self.path.is_file():
            raise CheckpointError(f"checkpoint {self.path} is not a regular file")
        if not self.path.resolve().parent.is_dir():
            raise FileNotFoundError(f"can't write {self.path}: its folder doesn't exist")
        finished = self.path.exists() and not os.access(self.path, os.W_OK)
        file = self.path.open("rb" if finished else "a+b", buffering=0)
        _OPEN.add(file)
        return file

    def _lock(self, file: IO[bytes]) -> None:
        import portalocker

        kind = portalocker.LOCK_EX if file.writable() else portalocker.LOCK_SH
        try:
            portalocker.lock(file, kind | portalocker.LOCK_NB)
        except portalocker.AlreadyLocked:
            raise CheckpointError(
                f"checkpoint {self.path} is in use by another run. It was left untouched; give "
                "each job a path of its own"
            ) from None
        except portalocker.LockException as error:
            warn(
                f"checkpoint {self.path} can't be locked ({error}), so nothing stops a second job "
                "from writing to it too; give each job a path of its own",
                LockWarning,
            )

    def _start(self, file: IO[bytes], header: dict[str, Any]) -> None:
        try:
            self._write(file, _FIRST_LINE + _frame(json.dumps(header).encode()))
            os.fsync(file.fileno())
        except OSError:
            with suppress(OSError):  # half a header would be refused as damage
                file.truncate(0)
            raise

    def _header(self, file: IO[bytes]) -> dict[str, Any]:
        file.seek(0)
        if file.read(len(_FIRST_LINE)) != _FIRST_LINE:
            raise CheckpointError(f"{self.path} is not a regcvx checkpoint; it was left untouched")
        try:
            header: dict[str, Any] = json.loads(_read_frame(file) or b"")
            newer, whole = header["version"] > VERSION, header["version"] >= 1
            whole = newer or (whole and header["seed"] is not None and as_seed(header["seed"]) >= 0)
        except (ValueError, TypeError, KeyError, RecursionError):
            newer = whole = False
        if newer:
            raise FileFormatError(f"checkpoint {self.path} is from a newer regcvx; upgrade")
        if not whole:
            raise FileFormatError(f"checkpoint {self.path} is damaged at its start")
        return header

    def _check(
        self, found: dict[str, Any], any_seed: bool, objective: Objective, run: dict[str, Any]
    ) -> None:
        self.seed = found["seed"] if any_seed else self.seed
        wanted = (run | {"seed": self.seed}).items()
        others = [
            f"{name} ({found.get(name)!s:.80}, not {value})"
            for name, value in wanted
            if found.get(name) != value
        ]
        if others := others or ["model"] * (not same_model(objective, found)):
            raise CheckpointError(
                f"checkpoint {self.path} is from a run with another {others[0]}. It was left "
                "untouched; repeat that run's call, or choose another path"
            )
        if found["version"] > 1 and not same_numbers(self.seed, found.get("stream")):
            raise CheckpointError(
                f"checkpoint {self.path} was made with another random stream: NumPy "
                f"{np.__version__} gives other numbers for its seed. It was left untouched; resume "
                "with the NumPy that made it, or choose another path"
            )

    def replay(self, take: Callable[[Record], None]) -> None:
        """Hand over each saved record, before the first `append`. `take` raises at a bad one."""
        if (file := self._file) is None:
            return
        self._end = file.tell()
        while (payload := _read_frame(file)) is not None:
            self._end = file.tell()
            try:
                archive = Archive(io.BytesIO(payload))
                take({name: archive[name] for name in archive.names})
            except Exception as error:  # it can fail anywhere in zipfile, zlib or NumPy
                raise FileFormatError(
                    f"checkpoint {self.path} is damaged, and was left untouched: {error!s:.200}"
                ) from None

    def append(self, record: dict[str, Any]) -> None:
        if (file := self._file) is None:
            return
        buffer = io.BytesIO()
        np.savez(buffer, **record)
        try:
            if not file.writable():
                raise PermissionError(13, "Permission denied")
            if self._end is not None:
                file.truncate(self._end)
                self._end = None
            self._write(file, _frame(buffer.getvalue()))
            if time.monotonic() - self._synced > _SYNC_SECONDS:
                os.fsync(file.fileno())
                self._synced = time.monotonic()
        except OSError as error:
            message = f"{error.strerror}: can't extend the checkpoint; the same call will resume it"
            raise OSError(error.errno, message, str(self.path)) from None

    @staticmethod
    def _write(file: IO[bytes], content: bytes) -> None:
        rest = memoryview(content)
        while len(rest):
            rest = rest[file.write(rest) :]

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
    while len(payload) < length and (more := file.read(length - len(payload))):
        payload += more
    return payload if zlib.crc32(payload) == checksum else None
