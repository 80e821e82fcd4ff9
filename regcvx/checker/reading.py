"""Opening a certificate's file, and reading its arrays as exact numbers and matrices."""

import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np
from gmpy2 import mpq, mpz

from .arithmetic import MOST_STEPS, Damaged, Matrix, exact, require

VERSION = 1
_ADVICE = "samples.certificate(i).save(path) writes the certificate of one draw"


def load(path: Any) -> dict[str, Any]:
    """Return an .npz file's arrays. Nothing is unpickled, or unpacked to many times its size."""
    with open(path, "rb") as file:
        if (start := file.read(32)).startswith(b"regcvx checkpoint\n"):
            raise Damaged(f"it is a checkpoint. Run its call again to get the samples; {_ADVICE}")
        require(start.startswith(b"PK"), "it is not an .npz archive", Damaged)
        try:
            if "format_version.npy" in (archive := zipfile.ZipFile(file)).namelist():
                raise Damaged(f"it holds saved draws, which rc.load opens; {_ADVICE}")
            most = min(2 * MOST_STEPS + 16 * file.seek(0, 2), 2**32)
            unpacked = sum(each.file_size for each in archive.infolist())
            require(unpacked <= most, "it is too large to unpack", Damaged)
            file.seek(0)
            arrays = dict(np.load(file, allow_pickle=False))
            require([each.itemsize > 0 for each in arrays.values()], "an array is void", Damaged)
        except Damaged:
            raise
        except Exception as error:  # a damaged archive can fail in zipfile, zlib, ast or NumPy
            raise Damaged(f"it is not an archive of plain arrays: {error!s:.200}") from None
    return arrays


class File:
    """The arrays of a certificate. Each is checked for its type and its size as it is read."""

    def __init__(self, arrays: Mapping[str, Any]) -> None:
        self.arrays, self.cost = arrays, 1.0
        self.entries = sum(each.size for each in arrays.values() if each.dtype != np.uint8)
        self.budget = MOST_STEPS + sum(each.nbytes for each in arrays.values())

    def array(self, name: str, kinds: tuple[Any, ...], size: int | None = None) -> Any:
        """Return a vector that has one of these types, and this size if one is given."""
        found = self.arrays.get(name, np.zeros(()))
        sound = found.dtype in kinds and found.ndim == 1
        require(sound and size in (None, len(found)), f"{name} is missing or misshapen", Damaged)
        return found

    def integers(self, name: str, low: int, stop: int, size: int | None = None) -> Any:
        """Return a vector of integers, each at least `low` and below `stop`."""
        found = self.array(name, (np.int8, np.int32, np.int64), size).astype(np.int64)
        require((low <= found) & (found < stop), f"{name} is out of range", Damaged)
        return found

    def numbers(self, name: str, size: int | None = None) -> Any:
        """Return doubles; or rationals, from text with a denominator and then the numerators."""
        found = self.array(name, (np.float64, np.uint8))
        if found.dtype == np.uint8:
            words = found.tobytes().decode("ascii").split()
            self.entries += len(words)
            self.cost = max(self.cost, (1 + max(map(len, words), default=0) / 250) ** 1.5)
            require(self.entries * self.cost <= self.budget, "the numbers are too long to check")
            require(words and (below := mpz(words[0], 16)) > 0, f"{name} is no number", Damaged)
            found = np.array([mpq(mpz(word, 16), below) for word in words[1:]], dtype=object)
        finite = found.dtype == object or np.isfinite(found).all()
        require(finite and size in (None, len(found)), f"{name} is misshapen or infinite", Damaged)
        return found

    def vector(self, name: str, size: int | None = None) -> Any:
        """Return a vector of rationals."""
        return exact(self.numbers(name, size))

    def matrix(self, name: str, rows: int | None, columns: int | None) -> Matrix:
        """Return a matrix. A side that is None is as long as its indices need."""
        count = len(value := self.numbers(f"{name}_value"))
        row = self.integers(f"{name}_row", 0, count if rows is None else rows, count)
        column = self.integers(f"{name}_column", 0, count if columns is None else columns, count)
        height = int(row.max(initial=-1)) + 1 if rows is None else rows
        width = int(column.max(initial=-1)) + 1 if columns is None else columns
        in_order = np.all(np.diff(row * width + column) > 0) and np.all(value != 0)
        require(in_order, f"{name} must list its nonzeros once each, row by row", Damaged)
        return Matrix(row, column, value, (height, width))

    def factor(self, name: str, size: int) -> tuple[Matrix, Any]:
        """Return the factor R and the shift s that `least_eigenvalue` takes as its witness."""
        return self.matrix(f"{name}_factor", size, size), self.vector(f"{name}_shift", 1)[0]
