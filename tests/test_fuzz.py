"""Seeded damage to every kind of file that is read: the right result, or one of our errors.

An edit under a valid checksum may be another sound file, and then all of it must be usable.
"""

import io
import json
import struct
import tracemalloc
import warnings
import zipfile
import zlib
from contextlib import suppress

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.io import savemat

import regcvx as rc
from regcvx.cli import main
from tests.helpers import assert_same_draws
from tests.released import RUNS, A, b

ROUNDS = 80
ODD = [None, -1, 0, 10**30, 1.5, float("nan"), "", "x", [], [[]], {}, [["TV", 10**12]], True]


@pytest.fixture(autouse=True)
def little_memory():
    with warnings.catch_warnings(action="ignore"):
        for run in (RUNS["gibbs"], RUNS["sample"]):  # compiling and importing are not reading
            use(run(4, solver="active-set")), run(2, solver=rc.ADMM())
        tracemalloc.start()
        yield
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6


def pick(rng, items):
    return list(items)[rng.integers(len(items))]


def damaged(rng, content):
    at = rng.integers(len(content))
    patch = pick(rng, [rng.bytes(1), rng.bytes(8), b"\xff\xff\xff\x7f", bytes(4)])
    return pick(rng, [content[:at], content[:at] + patch + content[at + len(patch) :]])


def edited_json(rng, value):
    if not (isinstance(value, dict | list) and value) or rng.random() < 0.15:
        return pick(rng, ODD)
    key = pick(rng, value if isinstance(value, dict) else range(len(value)))
    value[key] = edited_json(rng, value[key])
    if rng.random() < 0.2:
        del value[key]
    return value


def edited_archive(rng, content):
    """With valid checksums."""
    arrays = dict(np.load(io.BytesIO(content)))
    name = "header" if "header" in arrays and rng.random() < 0.4 else pick(rng, arrays)
    old, buffer = arrays[name], io.BytesIO()
    if name == "header":
        np.save(buffer, json.dumps(edited_json(rng, json.loads(str(old)))))
    elif rng.random() < 0.2:
        claim = {
            "descr": "<f8",
            "fortran_order": False,
            "shape": pick(rng, [(10**9,), (10**12, 0)]),
        }
        np.lib.format.write_array_header_1_0(buffer, claim)
    else:
        changes = [old[None], old.ravel()[1:], old.astype(str), old * 1j, old * np.nan, old * 0]
        np.save(buffer, pick(rng, [*changes, old * -1, old * np.int64(10**12), np.array(None)]))
    out = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as source, zipfile.ZipFile(out, "w") as target:
        for member in source.namelist():
            if member != f"{name}.npy":
                target.writestr(member, source.read(member))
            elif rng.random() < 0.9:
                target.writestr(member, buffer.getvalue())
    return out.getvalue()


def edited_checkpoint(rng, content):
    first, _, rest = content.partition(b"\n")
    frames = []
    while rest:
        end = 12 + struct.unpack("<Q", rest[:8])[0]
        frames, rest = [*frames, rest[12:end]], rest[end:]
    k = rng.integers(len(frames))
    if k == 0:
        frames[0] = json.dumps(edited_json(rng, json.loads(frames[0]))).encode()
    else:
        frames[k] = pick(
            rng, [edited_archive(rng, frames[k]), frames[k - 1], damaged(rng, frames[k])]
        )
    return first + b"\n" + b"".join(struct.pack("<QI", len(f), zlib.crc32(f)) + f for f in frames)


def use(result):
    result.summary(), result.face_frequencies(), result.active_probability(), result.to_frame()
    result.bound_probability(), result.jump_probability(0), repr(result)


@pytest.mark.parametrize("name", ["sample", "gibbs"])
def test_results(tmp_path, name):
    rng, path, expected = np.random.default_rng(0), tmp_path / "run.npz", RUNS[name](4)
    expected.save(path)
    content = path.read_bytes()
    for _ in range(3 * ROUNDS):
        path.write_bytes(damaged(rng, content))
        with suppress(rc.RegcvxError):
            assert_same_draws(rc.load(path), expected)
        path.write_bytes(edited_archive(rng, content))
        with suppress(rc.RegcvxError):
            use(rc.load(path))


@pytest.mark.parametrize("name", ["sample", "gibbs"])
def test_checkpoints(tmp_path, name):
    rng, path, run = np.random.default_rng(0), tmp_path / "run", {"solver": "active-set"}
    expected = RUNS[name](4, checkpoint=path, **run)
    content = path.read_bytes()
    for _ in range(ROUNDS // 2):
        path.write_bytes(damaged(rng, content))
        with suppress(rc.RegcvxError):
            assert_same_draws(RUNS[name](4, checkpoint=path, **run), expected)
        path.write_bytes(edited_checkpoint(rng, content))
        with suppress(rc.RegcvxError):
            use(RUNS[name](4, checkpoint=path, **run))


@pytest.mark.parametrize("kind", ["npz", "mat", "sparse.mat", "compressed.mat", "v4.mat"])
def test_problems(tmp_path, capsys, kind):
    rng, path, out = np.random.default_rng(0), tmp_path / f"problem.{kind}", tmp_path / "out.npz"
    variables = {"A": A if kind in ("npz", "mat") else sp.csc_array(A), "b": b}
    options = {"do_compression": kind == "compressed.mat", "format": "4" if "v4" in kind else "5"}
    np.savez(path, **variables) if kind == "npz" else savemat(path, variables, **options)
    content = path.read_bytes()
    line = (
        f"sample {path} --out {out} --overwrite --noise-precision 1 --draws 1 --solver admm --quiet"
    )
    for k in range(2 * ROUNDS):
        path.write_bytes((edited_archive if kind == "npz" and k % 2 else damaged)(rng, content))
        status, lines = main(line.split()), capsys.readouterr().err.splitlines()
        assert all(line.startswith("regcvx: ") for line in lines)
        assert rc.load(out).x.shape[0] == 1 if status == 0 else "error" in lines[-1]


@pytest.mark.parametrize("ends", [[0, 2, 4, 7, 0], [0, 9**9, 4, 7, 9]])
def test_a_sparse_matrix_whose_columns_point_anywhere(tmp_path, capsys, ends):
    savemat(path := tmp_path / "problem.mat", {"A": (matrix := sp.csc_array(A)), "b": b})
    path.write_bytes(path.read_bytes().replace(matrix.indptr.tobytes(), np.int32(ends).tobytes()))
    assert main(f"sample {path} --out {tmp_path}/out.npz --noise-precision 1".split()) == 2
    assert "can't read A" in capsys.readouterr().err
