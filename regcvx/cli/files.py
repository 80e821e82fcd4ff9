"""The command line's files: problems in, pictures out, and paths checked before the work."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from regcvx.cli import matlab
from regcvx.errors import FileFormatError
from regcvx.inputs.archives import Archive, PickledError
from regcvx.inputs.atomic import atomic

PICTURES = (".png", ".pdf", ".svg")
_TEXT = frozenset(range(32, 256)) | frozenset(b"\t\n\r")  # a binary .mat file has zeros by byte 128
_SPARSE_MATRIX = {"format", "shape", "data"}  # what SciPy writes for each of its formats
_KEEP_SPARSE = "Save the problem with scipy.io.savemat('problem.mat', {'A': A, 'b': b})"


class Variables:
    """The arrays in a .mat or .npz file, by name."""

    def __init__(self, path: Path) -> None:
        self.path, self.matlab = path, path.suffix.lower() == ".mat"
        if not path.is_file():
            raise FileNotFoundError(f"{path}: no such file")
        if not self.matlab and path.suffix.lower() != ".npz":
            raise ValueError(f"{path}: the problem must be a .mat or an .npz file")
        with path.open("rb") as file:
            start = file.read(520)
        if self.matlab and (
            start.startswith(b"MATLAB 7.3") or b"\x89HDF" in (start[:4], start[512:516])
        ):
            raise FileFormatError(
                f"{path} is a MATLAB v7.3 (HDF5) file, which regcvx doesn't read; "
                "save it again with save(..., '-v7'). In Julia, MAT.jl writes that format by "
                'default: use matwrite(path, variables; version="v4"), or NPZ.jl for an .npz file'
            )
        if self.matlab and start and _TEXT.issuperset(start):
            raise FileFormatError(
                f"{path} is a text file, as Octave writes by default and MATLAB with -ascii; "
                "save it again with save('-v7', ...)"
            )
        self.names = self._read(None)
        if not self.matlab and set(self.names) >= _SPARSE_MATRIX and len(self.names) <= 6:
            raise FileFormatError(
                f"{path} comes from scipy.sparse.save_npz, so it holds a matrix alone, and no "
                f"data. {_KEEP_SPARSE}"
            )

    def _read(self, name: str | None, text: bool = False) -> Any:
        """One variable, or with None the names of all."""
        try:
            if self.matlab and name is None:
                return matlab.names(self.path)
            if self.matlab and name is not None:
                return matlab.read(self.path, name, text)
            with self.path.open("rb") as file:
                archive = Archive(file)
                return archive.names if name is None else archive[name]
        except PickledError as error:
            raise FileFormatError(
                f"can't read {self.path}: {error}. np.savez stores a sparse matrix that way. "
                f"{_KEEP_SPARSE}, or pass A.toarray() to np.savez"
            ) from None
        except Exception as error:  # a damaged file can fail anywhere in SciPy, zlib or zipfile
            what = self.path if name is None else f"{name} in {self.path}"
            raise FileFormatError(f"can't read {what}: {error}") from None

    def text(self, name: str) -> str | None:
        """Return a variable that holds one string, or None if there is no such variable."""
        if name not in self.names:
            return None
        value = self._read(name, text=True)
        return (
            str(value.item())
            if np.size(value) == 1 and np.asarray(value).dtype.kind == "U"
            else None
        )

    def get(self, name: str, flag: str) -> Any:
        if name not in self.names:
            raise ValueError(
                f"{self.path} has no variable {name!r}; it has {', '.join(self.names) or 'none'}. "
                f"Name another with {flag}"
            )
        value = self._read(name)
        if value is None or value.dtype.kind not in "biufc":
            raise TypeError(f"{name} in {self.path} must be a numeric array, not text or a struct")
        return value


def read_npy(path: Path) -> Any:
    """Mapped first, so that a damaged header can't ask for more memory than the file holds."""
    if not path.is_file():
        raise FileNotFoundError(f"{path}: no such file")
    try:
        return np.array(np.lib.format.open_memmap(path, mode="r"))
    except Exception as error:  # a damaged header can fail in NumPy, ast or tokenize
        raise FileFormatError(f"can't read {path} as an array of numbers: {error}") from None


def check_output(flag: str, path: Path, suffixes: tuple[str, ...], overwrite: bool) -> None:
    if suffixes and path.suffix.lower() not in suffixes:
        raise ValueError(f"{flag} must end in {' or '.join(suffixes)}, got {path}")
    if path.is_dir():
        raise IsADirectoryError(f"{flag} {path} is a folder")
    if path.exists() and not overwrite:
        raise FileExistsError(f"{flag} {path} exists; pass --overwrite to replace it")
    folder = path.resolve().parent
    if not folder.is_dir():
        raise FileNotFoundError(f"{flag} {path}: its folder doesn't exist")
    if not os.access(folder, os.W_OK | os.X_OK):
        raise PermissionError(f"{flag} {path}: its folder isn't writable")


def new_figure(width: float, height: float) -> Any:
    """A figure that needs no display."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def save_figure(figure: Any, path: Path) -> None:
    with atomic(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=110)
