"""Writing .npz archives, and reading damaged ones without believing the sizes that they claim."""

import math
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np

from regcvx.inputs.arrays import Array
from regcvx.inputs.atomic import atomic
from regcvx.inputs.resources import require_memory

_MOST_COMPRESSION = 1100  # deflate can't do better than 1032 to 1


class PickledError(ValueError):
    """A member holds Python objects."""


class Archive:
    """Any failure is some `Exception` of zipfile, zlib or NumPy, for the caller to name."""

    def __init__(self, file: IO[bytes]) -> None:
        file.seek(0)
        if file.read(2) != b"PK":
            raise ValueError("it is not an .npz archive")
        self._size, self._zip = file.seek(0, 2), zipfile.ZipFile(file)
        self.names = [name.removesuffix(".npy") for name in self._zip.namelist()]

    def __getitem__(self, name: str) -> Array:
        member = self._zip.getinfo(f"{name}.npy")
        stored = member.compress_type == zipfile.ZIP_STORED
        if member.file_size > self._size * (1 if stored else _MOST_COMPRESSION):
            raise ValueError(f"{name} claims to be larger than the file can hold")
        with self._zip.open(member) as stream:
            major, _ = np.lib.format.read_magic(stream)
            read = (
                np.lib.format.read_array_header_1_0
                if major == 1
                else np.lib.format.read_array_header_2_0
            )
            shape, _, dtype = read(stream)
            size = math.prod(shape) * dtype.itemsize
            if dtype.hasobject:
                raise PickledError(f"{name} is a pickled Python object, which regcvx never loads")
            if not dtype.itemsize or stream.tell() + size != member.file_size:
                raise ValueError(
                    f"{name} doesn't hold the plain array of shape {shape} that it claims"
                )
            require_memory(size, f"the array {name}", "the file may be damaged")
            stream.seek(0)
            return np.lib.format.read_array(stream, allow_pickle=False)


def check_array(name: str, array: Array, kinds: str, shape: tuple[int, ...]) -> None:
    """`kinds` are NumPy's letters for the types that will do."""
    if array.dtype.kind not in kinds or array.shape != shape:
        raise ValueError(f"{name} is {array.dtype} of shape {array.shape}, where {shape} is due")


def write_npz(path: Path, arrays: dict[str, Any]) -> None:
    with atomic(path) as file:
        np.savez(file, **arrays)
