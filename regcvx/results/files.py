"""The versioned .npz format, export to MATLAB, and atomic writes."""

import json
import math
from dataclasses import fields
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from regcvx.errors import FileFormatError, TooLargeError
from regcvx.inputs.archives import Archive, check_array, write_npz
from regcvx.inputs.arrays import Array, as_count, as_flag, as_order, as_path
from regcvx.inputs.atomic import atomic
from regcvx.inputs.columns import HYPERPARAMETERS
from regcvx.proof.reasons import Reason
from regcvx.proof.records import check_claims, older_assumptions
from regcvx.results.draws import Draws
from regcvx.results.faces import DrawsOnFaces
from regcvx.results.provenance import USED, number_of
from regcvx.results.statistics import MAGNITUDES

FORMAT_VERSION = 5
_IN_HEADER = ("order", "seed", "settings", "versions", "names", "_layout", "_notes", "_runs")


@cache
def library_versions() -> dict[str, str]:
    versions = {}
    for name in ("regcvx", "cvxpy", "clarabel", "osqp", "numpy", "scipy", "numba"):
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            versions[name] = "unknown"
    return versions


def steps_of(index: Array, settings: dict[str, Any]) -> Array | None:
    """Return the steps, from 0, that a Markov chain keeps as these draws; None for other runs."""
    if "thin" not in settings:
        return None
    return (
        as_count("warmup", settings["warmup"], 0)
        - 1
        + as_count("thin", settings["thin"]) * (index + 1)
    )


def write_mat(path: Path, variables: dict[str, Any]) -> None:
    from scipy.io import savemat

    for name, value in variables.items():
        if getattr(value, "nbytes", 0) >= 2**31:
            raise TooLargeError(f"{name} is past the 2 GB that a .mat variable holds; use .npz")
    with atomic(path) as file:
        savemat(file, variables, oned_as="column")


def save(result: Draws, path: Any) -> None:
    """Write draws of any kind in the current version of the format."""
    path = as_path("path", path)
    if path.suffix.lower() == ".mat":
        raise ValueError(f"save writes .npz, got path {str(path)!r}; use save_mat for MATLAB")
    if isinstance(result, DrawsOnFaces):
        values = {item.name: getattr(result, item.name) for item in fields(result)}
        del values["_labels"], values["_source"]
        values["_rivals"] = result._rival_pairs
        header = {name.lstrip("_"): values.pop(name) for name in _IN_HEADER}
        arrays = {name.lstrip("_"): value for name, value in values.items() if value is not None}
        header["kind"] = type(result).__name__
    else:
        header = {"kind": "Draws", "names": result.names, "chains": len(result._lead) == 2}
        header |= {"correlated": result._chained, "order": result.order, "notes": result._notes}
        header["unsearched"] = result._unsearched
        values = {"x": result.x, "limits": result._limits, "rivals": result._rivals}
        arrays = {name: value for name, value in values.items() if value is not None}
    header["arrays"] = sorted(arrays)
    write_npz(path, {"format_version": FORMAT_VERSION, "header": json.dumps(header), **arrays})


def save_mat(result: Draws, path: Any) -> None:
    """Write the public fields of draws of any kind, and a few statistics, for MATLAB."""
    public: dict[str, Any] = {"x": result.x, "order": result.order}
    if isinstance(result, DrawsOnFaces):
        values = {item.name: getattr(result, item.name) for item in fields(result)}
        public = {k: v for k, v in values.items() if not k.startswith("_") and v is not None}
        public |= {"seed": str(result.seed), "settings": json.dumps(result.settings)}
        public |= {"reason": result.reason.astype(object), "assumes": result.assumes.astype(object)}
        public |= {"solver": result.solver.astype(object), "misfit": result.misfit}
    if result.names:
        public["names"] = np.array(list(map(str, result.names)), dtype=object)
    if result._open_entries.any():
        public["x_undetermined"] = result._open_entries
    lower, upper = result._band(0.95)
    public |= {"x_mean": result.mean(), "x_median": result.median()}
    public |= {"note": MAGNITUDES} if result._is_complex else {}
    write_mat(as_path("path", path), public | {"x_lower": lower, "x_upper": upper})


def read(path: Any, kinds: dict[str, Any]) -> Any:
    """Return the result in a file of any version. `kinds` has each class by its name."""
    path = as_path("path", path)
    with path.open("rb") as file:
        start = file.read(17)
        if start == b"regcvx checkpoint":
            raise FileFormatError(
                f"{path} is a checkpoint: pass it as checkpoint= to the same call"
            )
        try:
            return _from_archive(path, Archive(file), kinds)
        except (FileFormatError, TooLargeError, MemoryError):
            raise
        except Exception as error:  # a damaged archive can fail in zipfile, zlib, json or NumPy
            raise FileFormatError(
                f"{path} is damaged, or wasn't saved by regcvx: {error!s:.200}"
            ) from None


def _from_archive(path: Path, archive: Any, kinds: dict[str, Any]) -> Draws:
    check_array("format_version", archive["format_version"], "i", ())
    version = int(archive["format_version"])
    if version > FORMAT_VERSION:
        raise FileFormatError(
            f"{path} has format version {version}, which is newer than this regcvx reads "
            f"({FORMAT_VERSION}); upgrade regcvx"
        )
    header = json.loads(str(archive["header"]))
    kind, arrays = kinds[header["kind"]], {name: archive[name] for name in set(header["arrays"])}
    if kind is Draws:
        return _plain_draws(header, arrays)
    if version == 1:  # it holds no bounds
        arrays["error_bound"] = np.full(arrays["certified"].shape, np.nan)
    if version < 3:  # no term had notes
        header["notes"] = {}
    if version < 4:  # it holds one whole run, and doesn't say which minimizers were unique
        zeros = np.zeros(arrays["certified"].shape, dtype=int)
        arrays |= {"unique": (zeros - 1).astype(np.int8), "run": zeros}
        arrays["index"], header["runs"] = zeros + np.arange(zeros.shape[-1]), [header["seed"]]
    if version < 5:
        arrays |= _markov_arrays(version, header["settings"], arrays)
        arrays |= _older_claims(header["settings"], arrays)
    elif "solver" not in arrays:  # version 5 may leave it to the settings
        arrays["solver"] = _older_claims(header["settings"], arrays)["solver"]
    if "squares" not in arrays:  # the misfit isn't recorded before version 5
        lead = arrays["certified"].shape
        arrays |= {"squares": np.full((*lead, 1), np.nan), "data_counts": np.ones(1, dtype=int)}
    header["runs"] = tuple(header["runs"])
    header["layout"] = tuple(
        (name, as_count("a count of signs", size)) for name, size in header["layout"]
    )
    header["names"] = None if header.get("names") is None else tuple(header["names"])
    stored = {name.lstrip("_"): header[name.lstrip("_")] for name in _IN_HEADER} | arrays
    names = [item.name for item in fields(kind) if item.name.lstrip("_") in stored]
    if version < 1 or len(names) != len(_IN_HEADER) + len(arrays):
        raise ValueError("it lists arrays that no result has")
    result: DrawsOnFaces = kind(**{name: stored[name.lstrip("_")] for name in names})
    _check_header(result)
    _check_arrays(result, arrays)
    _check_notes(result)
    return result


def _plain_draws(header: dict[str, Any], arrays: dict[str, Array]) -> Draws:
    check_array("x", arrays["x"], "fc", arrays["x"].shape)
    draws = Draws(arrays["x"], header["names"], chains=header["chains"])
    draws._correlated = as_flag("correlated", header["correlated"])
    draws.order, draws._notes = as_order("order", header.get("order", "C")), header.get("notes", {})
    draws._in_doubt = as_flag("unsearched", header.get("unsearched", False))
    draws._limits, draws._rivals = arrays.get("limits"), arrays.get("rivals")
    for name in arrays.keys() - {"x"}:
        check_array(name, arrays[name], *_arrays_of_entries(draws)[name])
    if not all(axis in range(len(draws.shape)) for axis in draws._noted("channel_axis")):
        raise ValueError("its terms don't fit its draws")
    return draws


def _arrays_of_entries(result: Draws) -> dict[str, tuple[str, tuple[int, ...]]]:
    """Return the type and the shape of each array that describes the entries of any draws."""
    pairs = () if result._rivals is None else result._rivals.shape[:1]
    return {
        "limits": ("f", (2, result._grid.size)),
        "rivals": ("fc", (*pairs, 2, *result.shape)),
    }


def _older_claims(settings: dict[str, Any], arrays: dict[str, Any]) -> dict[str, Array]:
    """Return what a file before version 5 lets one know of each draw's claim and its solver."""
    certified, pattern, by_products = arrays["certified"], arrays["pattern"], "assumes" in settings
    cases = {
        Reason.NONE: certified,
        Reason.NOT_A_MINIMIZER: np.full(certified.shape, settings["sampler"] == "continuous"),
        Reason.INEXACT_SOLVER: arrays["face_dimension"] >= 0,  # only ADMM states an unproved face
        Reason.APPROXIMATE_METHOD: by_products
        & ~certified.any()
        & np.isnan(arrays["kkt_residual"]),
    }
    general = np.setdiff1d(np.arange(pattern.shape[-1]), arrays["links"][:, 0])
    # Such a file doesn't say whether an operator was small enough to give its columns.
    probed = bool(settings.get("probes")) & np.isfinite(arrays["error_bound"])
    solver = settings["solver"]
    if by_products and solver != "matrix-free":  # the active set turned to it, at some draw
        solver = ""
    return {
        "solver": np.full(certified.shape, number_of(solver), np.int8),
        "reason": np.select(list(cases.values()), list(cases), Reason.NOT_RECORDED).astype(np.int8),
        "assumes": older_assumptions(
            probed | (certified & np.any(pattern[..., general] == 0, axis=-1)),
            by_products & np.isfinite(arrays["error_bound"]),
        ),
    }


def _markov_arrays(version: int, settings: dict[str, Any], arrays: dict[str, Any]) -> Any:
    """Return what a file before version 5 lets one know of each draw's step and chain."""
    steps = steps_of(arrays["index"], settings)
    if steps is None or steps.ndim == 1:
        return {} if steps is None else {"step": steps}
    # Before version 4 a file holds a whole run. Since then, its chains may have been picked.
    chain = np.indices(steps.shape)[0] if version < 4 else np.full(steps.shape, -1)
    width = math.prod(arrays["noise_precision"].shape[2:]) + 2
    return {"step": steps, "chain": chain, "solved_at": np.full((*steps.shape, width), np.nan)}


def _check_header(result: DrawsOnFaces) -> None:
    as_order("order", result.order)
    for seed in (result.seed or 0, *result._runs):
        if not (isinstance(seed, str) and result._data is not None):
            as_count("seed", seed, 0)
    settings, labels = result.settings, result.names
    sound = isinstance(result.versions, dict) and all(
        isinstance(v, str) for v in result.versions.values()
    )
    sound = sound and all(
        isinstance(settings[name], str) for name in ("regularizer", "sampler", "solver", "model")
    )
    sound = sound and all(
        isinstance(settings.get(name, 0), int | float) for name in ("violation", "interpolating")
    )
    if "small_counts" in settings:
        check_array(
            "small_counts", np.array(settings["small_counts"]), "f", result._data_counts.shape
        )
    sound = sound and all(isinstance(name, str) for name, _ in result._layout)
    sound = sound and all(isinstance(name, str) for name in settings.get("violated", []))
    if len(result._LEAD) == 2:
        sound = sound and all(
            name in HYPERPARAMETERS and getattr(result, name) is not None
            for name in settings["sampled"]
        )
    if labels is not None:
        sound = (
            sound
            and len(labels) == np.prod(result.shape)
            and all(isinstance(v, str | int | float) for v in labels)
        )
    if not sound:
        raise ValueError("its header is inconsistent")


def _check_arrays(result: DrawsOnFaces, arrays: dict[str, Array]) -> None:
    lead, n = result.x.shape[: len(result._LEAD)], result._grid.size
    signs, links = sum(size for _, size in result._layout), result._links
    if not (result.shape and result.x.size):
        raise ValueError(f"x has shape {result.x.shape}")
    due = {
        "x": ("fc", result.x.shape),
        "pattern": ("i", (*lead, signs)),
        "links": ("i", (len(links), 4)),
    }
    due |= dict.fromkeys(("face_dimension", "unique", "index", "run", "step", "chain"), ("i", lead))
    due |= dict.fromkeys(("reason", "assumes", "solver"), ("i", lead))
    due |= {"certified": ("b", lead), "units": ("f", (n,)), **_arrays_of_entries(result)}
    likelihoods = result._data_counts.size
    due |= {"squares": ("f", (*lead, likelihoods)), "data_counts": ("i", (likelihoods,))}
    due |= {"tied": ("b", (n,)), "data": ("f", lead + arrays.get("data", result.x).shape[-1:])}
    if len(lead) == 2:
        due["solved_at"] = "f", (*lead, math.prod(arrays["noise_precision"].shape[2:]) + 2)
        _check_steps(arrays["chain"], arrays["solved_at"])
    for name, array in arrays.items():
        joint = array.shape[2:3] if name == "noise_precision" else ()
        check_array(name, array, *due.get(name, ("f", lead + joint)))
    if (
        result._pattern.dtype != np.int8
        or np.any(links < [0, 0, -1, 0])
        or np.any(links >= [signs, n, n, 3])
    ):
        raise ValueError("its faces don't fit its draws")
    if (
        np.any((result.index < 0) | (result.certified != (result._reason == 0)))
        or np.any(result._steps < 0)
        or np.any(result._squares < 0)
        or not np.all(result._data_counts > 0)
        or np.any((result._solver < 0) | (result._solver >= len(USED)))
        or (result._step is None) == result._chained
        or np.any((result._run < 0) | (result._run >= len(result._runs)))
        or (result._units is not None and not np.all(result._units > 0))
        or (result._limits is not None and np.isnan(result._limits).any())
    ):
        raise ValueError("it says impossible things of its draws")
    faces, proofs = (result._pattern, result.face_dimension), (result._reason, result._assumes)
    check_claims(result.x, *faces, *proofs, result.error_bound, result.unique, n)


def _check_steps(chain: Array, solved_at: Array) -> None:
    known = ~np.isnan(solved_at).all(axis=-1)
    if not (np.all(chain >= known - 1) and possible_values(solved_at[known])):
        raise ValueError("it says impossible things of its steps")


def possible_values(values: Array) -> bool:
    """Return whether each row holds positive precisions and then a strength, which may be 0."""
    signs = np.all(values[..., :-1] > 0) and np.all(values[..., -1] >= 0)
    return bool(signs and np.isfinite(values).all())


def _check_notes(result: DrawsOnFaces) -> None:
    def within(values: Any, stop: int) -> bool:
        return all(isinstance(each, int) and 0 <= each < stop for each in values)

    axes = [*sum(result._noted("periodic"), []), *result._noted("channel_axis")]
    sound = within(axes, len(result.shape))
    for name, own in result._notes.items():
        pairs, bands = own.get("edges", []), own.get("bands", [])
        sound &= all(len(pair) == 2 and within(pair, math.prod(result.shape)) for pair in pairs)
        if bands:
            sound &= sum(math.prod(shape) for *_, shape in bands) == dict(result._layout)[name]
    if not sound:
        raise ValueError("its terms don't fit its draws")
