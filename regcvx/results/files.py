"""The versioned .npz format, export to MATLAB, and atomic writes."""

import json
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import IO, Any

import numpy as np

from regcvx.errors import FileFormatError, TooLargeError
from regcvx.inputs.arrays import as_path
from regcvx.results.draws import Draws

FORMAT_VERSION = 2
_IN_HEADER = ("order", "seed", "settings", "versions", "_layout")


@cache
def library_versions() -> dict[str, str]:
    versions = {}
    for name in ("regcvx", "cvxpy", "clarabel", "osqp", "numpy", "scipy", "numba"):
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            versions[name] = "unknown"
    return versions


@contextmanager
def atomic(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once it is whole and on disk."""
    path = path.resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"can't write {path}: its folder doesn't exist")
    temporary = path.with_name(f".regcvx-{uuid.uuid4().hex}.part")
    try:
        with temporary.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            temporary.chmod(path.stat().st_mode)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def write_npz(path: Path, arrays: dict[str, Any]) -> None:
    with atomic(path) as file:
        np.savez(file, **arrays)


def write_mat(path: Path, variables: dict[str, Any]) -> None:
    from scipy.io import savemat

    for name, value in variables.items():
        if getattr(value, "nbytes", 0) >= 2**31:
            raise TooLargeError(f"{name} is past the 2 GB that a .mat variable holds; use .npz")
    with atomic(path) as file:
        savemat(file, variables, oned_as="column")


def save(result: Draws, path: Any) -> None:
    path = as_path("path", path)
    if path.suffix.lower() == ".mat":
        raise ValueError(f"save writes .npz, got path {str(path)!r}; use save_mat for MATLAB")
    values = {item.name: getattr(result, item.name) for item in fields(result)}
    header = {name.lstrip("_"): values.pop(name) for name in _IN_HEADER}
    arrays = {name.lstrip("_"): value for name, value in values.items() if value is not None}
    header |= {"kind": type(result).__name__, "arrays": sorted(arrays)}
    write_npz(path, {"format_version": FORMAT_VERSION, "header": json.dumps(header), **arrays})


def save_mat(result: Draws, path: Any) -> None:
    values = {item.name: getattr(result, item.name) for item in fields(result)}
    public = {k: v for k, v in values.items() if not k.startswith("_") and v is not None}
    lower, upper = result.credible_interval()
    public |= {"seed": str(result.seed), "settings": json.dumps(result.settings)}
    public |= {"x_mean": result.mean(), "x_median": result.median()}
    write_mat(as_path("path", path), public | {"x_lower": lower, "x_upper": upper})


def read(path: Any, kinds: dict[str, type[Draws]]) -> Any:
    path = as_path("path", path)
    with path.open("rb") as file:
        start = file.read(17)
        if start == b"regcvx checkpoint":
            raise FileFormatError(
                f"{path} is a checkpoint: pass it as checkpoint= to the same call"
            )
        try:
            if not start.startswith(b"PK"):
                raise ValueError("it is not an .npz archive")
            file.seek(0)
            with np.load(file, allow_pickle=False) as archive:
                return _from_archive(path, archive, kinds)
        except (FileFormatError, MemoryError):
            raise
        except Exception as error:  # a damaged archive can fail in zipfile, zlib, json or NumPy
            raise FileFormatError(
                f"{path} is damaged, or wasn't saved by regcvx: {error}"
            ) from None


def _from_archive(path: Path, archive: Any, kinds: dict[str, type[Draws]]) -> Draws:
    version = int(archive["format_version"])
    if version > FORMAT_VERSION:
        raise FileFormatError(
            f"{path} has format version {version}, which is newer than this regcvx reads "
            f"({FORMAT_VERSION}); upgrade regcvx"
        )
    header = json.loads(str(archive["header"]))
    header["layout"] = tuple((name, size) for name, size in header["layout"])
    stored = header | {name: archive[name] for name in header["arrays"]}
    if version == 1:  # it holds no bounds
        stored["error_bound"] = np.full(stored["certified"].shape, np.nan)
    kind = kinds[header["kind"]]
    names = (item.name for item in fields(kind))
    result = kind(
        **{name: stored[name.lstrip("_")] for name in names if name.lstrip("_") in stored}
    )
    lead = result.x.shape[: len(kind._LEAD)]
    shapes = {name: lead for name in header["arrays"] if name not in ("x", "links")}
    shapes["pattern"] = (*lead, sum(size for _, size in header["layout"]))
    for name, shape in shapes.items():
        if stored[name].shape != shape:
            raise ValueError(f"{name} has shape {stored[name].shape}, not {shape}")
    return result
