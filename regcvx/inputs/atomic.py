"""Writing a file so that it is either whole or untouched."""

import errno
import os
import shutil
import stat
import tempfile
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

_READER_SECONDS = 2.0  # that a named pipe's reader may take to appear, rather than wait for ever


@contextmanager
def atomic(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once it is whole and on disk.

    It is never more readable than the file that it replaces. A pipe or a device is written to, once
    the content is whole, and stays what it is.
    """
    target = path.stat() if path.exists() else None
    if target is not None and not stat.S_ISREG(target.st_mode):
        with _opened_stream(path) as stream, tempfile.TemporaryFile() as whole:
            yield whole
            whole.seek(0)
            shutil.copyfileobj(whole, stream)
        return
    path = path.resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"can't write {path}: its folder doesn't exist")
    temporary = path.with_name(f".regcvx-{uuid.uuid4().hex}.part")
    first = 0o666 if target is None else target.st_mode & 0o600
    try:
        with open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, first)) as file:
            if target is not None:
                _inherit(temporary, target)
            yield file
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def _inherit(path: Path, target: os.stat_result) -> None:
    """The target's owner, group and mode; without its group, none of the group's rights."""
    for owner in (target.st_uid, -1):
        with suppress(OSError, AttributeError):
            os.chown(path, owner, target.st_gid)
            break
    foreign = path.stat().st_gid != target.st_gid
    path.chmod(stat.S_IMODE(target.st_mode) & ~(stat.S_IRWXG * foreign))


def _opened_stream(path: Path) -> IO[bytes]:
    deadline = time.monotonic() + _READER_SECONDS
    while True:
        try:
            handle = os.open(path, os.O_WRONLY | getattr(os, "O_NONBLOCK", 0))
            break
        except OSError as error:
            if error.errno != errno.ENXIO:
                raise
            if time.monotonic() > deadline:
                message = (
                    "it is not a regular file, nothing reads from it, and it was left as it is"
                )
                raise OSError(errno.ENXIO, message, str(path)) from None
            time.sleep(_READER_SECONDS / 100)
    os.set_blocking(handle, True)
    return os.fdopen(handle, "wb")
