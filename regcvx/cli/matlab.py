"""Reading .mat files that may be damaged.

SciPy believes the types and sizes in a file, and can crash on wrong ones. So it sees a mapping,
from which no read is longer than the file, and then one variable, whose parts have been checked.
"""

import io
import mmap
import struct
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp
from scipy.io.matlab import matfile_version, varmats_from_mat

from regcvx.inputs.resources import require_memory

_HEADER, _TAG = 128, 8  # bytes
_COMPRESSED = 15
_PLAIN = {
    1,
    2,
    3,
    4,
    5,
    6,
    7,
    9,
    12,
    13,
    16,
    17,
    18,
}  # the format's codes for numbers and for names
_CLASSES = range(4, 16)  # and for text, and sparse and full arrays of numbers
_NUMERIC = ("double", "single", "int", "uint", "logical", "sparse")
_BYTES = 500  # that solving keeps for each row or column, even an empty one


def _mapped(path: Path) -> mmap.mmap:
    with path.open("rb") as file:
        return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)


def names(path: Path) -> list[str]:
    with _mapped(path) as file:
        return [name for name, _, _ in scipy.io.whosmat(file)]


def read(path: Path, name: str, text: bool = False) -> Any:
    """Return an array of numbers, or with `text` of characters; None if it is anything else."""
    with _mapped(path) as file:
        source: Any = file
        if tagged := matfile_version(file)[0] > 0:
            source = dict(varmats_from_mat(file))[name]
        kind = next(kind for own, _, kind in scipy.io.whosmat(source) if own == name)
        if not kind.startswith("char" if text else _NUMERIC):
            return None
        source = _checked(source.getvalue()) if tagged else source
        value = scipy.io.loadmat(source, variable_names=[name], spmatrix=False)[name]
    if sp.issparse(value):
        require_memory(_BYTES * sum(value.shape), f"its shape, {value.shape},", "is that right?")
        if value.format == "csc":
            if np.any(value.indptr[1:] < value.indptr[:-1]):  # SciPy skips this if the last is 0
                raise ValueError("its columns overlap")
            value.check_format(full_check=True)
    return value


def _checked(content: bytes) -> io.BytesIO:
    """A file with one variable, uncompressed."""
    header, body = content[:_HEADER], content[_HEADER:]
    tag = struct.Struct("<II" if header.endswith(b"IM") else ">II")
    if tag.unpack_from(body)[0] == _COMPRESSED:
        body = zlib.decompress(body[_TAG:])
    at = 3 * _TAG  # past the variable's own tag, and its flags
    if tag.unpack_from(body, 2 * _TAG)[0] & 0xFF not in _CLASSES:
        raise ValueError("it is of no numeric class")
    while at < len(body):
        kind, size = tag.unpack_from(body, at)
        kind, size = (
            (kind & 0xFFFF, 0) if kind >> 16 else (kind, size)
        )  # a short part is in its tag
        if kind not in _PLAIN or at + _TAG + size > len(body):
            raise ValueError("it holds a part of no known type, or one longer than itself")
        at += _TAG + size + -size % _TAG
    return io.BytesIO(header + body)
