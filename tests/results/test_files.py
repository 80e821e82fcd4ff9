import os
import stat
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat

import regcvx as rc
from tests.helpers import VAGUE, assert_close, assert_same_draws, blur, denoise, normal

FIXTURES = Path(__file__).parents[1] / "data"


def image_draws():
    return denoise(normal(2, 3), 0.5 * rc.TV() + rc.NonNegative(), order="F").sample(4, seed=2**70)


def chains():
    model = blur(rc.TV(), 8, prior=rc.GaussianPrior(1))
    with warnings.catch_warnings(action="ignore", category=rc.InterpolationWarning):
        return rc.gibbs(model, 3, warmup=1, noise_precision=VAGUE, prior_precision=VAGUE, seed=0)


@pytest.mark.parametrize(
    "make",
    [
        image_draws,
        chains,
        lambda: blur(None).sample(2, solver=rc.ADMM(2)),
        lambda: rc.gibbs(blur(rc.TV()), 2, warmup=0, strength=VAGUE, seed=0),
        lambda: rc.sample_continuous(blur(rc.TV()), 3, method="metropolis", warmup=5),
    ],
)
def test_round_trip(tmp_path, make):
    result = make()
    result.save(tmp_path / "run")
    loaded = rc.load(tmp_path / "run")
    assert_same_draws(loaded, result)
    assert (loaded.settings, loaded.versions) == (result.settings, result.versions)
    assert np.array_equal(loaded.bound_probability(), result.bound_probability())
    assert [path.name for path in tmp_path.iterdir()] == ["run"]
    with np.load(tmp_path / "run", allow_pickle=False) as archive:
        assert all(archive[name].dtype != object for name in archive)


@pytest.mark.parametrize(("name", "make"), [("samples", image_draws), ("chains", chains)])
@pytest.mark.parametrize("version", [1, 2, 3, 4, 5])
def test_released_files_open_and_their_seed_still_gives_their_draws(name, make, version):
    loaded, fresh = rc.load(FIXTURES / f"{name}-v{version}.npz"), make()
    assert type(loaded) is type(fresh) and loaded.seed == fresh.seed and loaded.certified.all()
    assert_close(loaded.x, fresh.x, 1e-9)
    assert loaded.face_frequencies() == fresh.face_frequencies()
    assert np.isnan(loaded.error_bound).all() == ("weaker" in loaded.summary()) == (version == 1)
    assert loaded.summary().splitlines()[:3] == fresh.summary().splitlines()[:3]


@pytest.mark.parametrize(
    "make",
    [
        lambda: rc.Draws(normal(9)),
        lambda: rc.Draws(normal(9, 2, 2), ["a", 1, 2.5, "é"]),
        lambda: rc.Draws(normal(2, 30, 2).cumsum(axis=1), ["a", "b"], chains=True),
        lambda: rc.sample_continuous(blur(rc.TV()), 50, method="metropolis", seed=0).map(
            np.ones(32)
        ),
    ],
)
def test_plain_draws_keep_their_names_chains_and_correlation(tmp_path, make):
    draws = make()
    draws.save(tmp_path / "run")
    loaded = rc.load(tmp_path / "run")
    assert type(loaded) is rc.Draws and (loaded.names, loaded.shape) == (draws.names, draws.shape)
    assert np.array_equal(loaded.x, draws.x)
    assert np.array_equal(loaded.standard_error(), draws.standard_error())
    draws.save_mat(tmp_path / "run.mat")
    exported = loadmat(tmp_path / "run.mat", squeeze_me=True)
    assert np.array_equal(exported["x"], draws.x)
    assert_close(exported["x_mean"], draws.x.reshape(-1, *draws.shape).mean(axis=0))


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_released_chains_are_told_apart_and_give_no_certificate(version):
    loaded, fresh = rc.load(FIXTURES / f"chains-v{version}.npz"), chains()
    assert rc.concatenate([loaded[[0]], loaded[[1]]]).x.shape[:2] == (1, 6)
    assert rc.concatenate([loaded[[0]], fresh[[1]]]).x.shape[:2] == (1, 6)
    assert rc.concatenate([loaded[:, :1], fresh[:, 1:]]).x.shape[:2] == (2, 3)
    for other in (loaded[[1]], fresh[[1], 2:]):
        with pytest.raises(ValueError, match="same draws twice"):
            rc.concatenate([loaded[[1]], other])
    with pytest.raises(rc.UnsupportedError, match="older file"):
        loaded.certificate(0, 1, model=blur(rc.TV(), 8, prior=rc.GaussianPrior(1)))


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def fail(file, **_):
        file.write(b"half")
        raise OSError("no space left")

    (tmp_path / "run.npz").write_bytes(b"old")
    monkeypatch.setattr(np, "savez", fail)
    with pytest.raises(OSError, match="no space"):
        image_draws().save(tmp_path / "run.npz")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


@pytest.mark.parametrize("damage", ["empty", "cut", "flipped", "foreign", "short", "newer"])
def test_bad_files_get_a_clear_error(tmp_path, damage):
    source, path = FIXTURES / "samples-v1.npz", tmp_path / "run.npz"
    content, arrays = source.read_bytes(), dict(np.load(source))
    at = content.index(arrays["kkt_residual"].tobytes())
    raw = {"empty": b"", "cut": content[:-50], "flipped": content[:at] + b"!?" + content[at + 2 :]}
    edited = {
        "foreign": {"x": arrays["x"]},
        "short": arrays | {"x": arrays["x"][:2]},
        "newer": arrays | {"format_version": 99},
    }
    path.write_bytes(raw[damage]) if damage in raw else np.savez(path, **edited[damage])
    with pytest.raises(rc.FileFormatError, match="newer" if damage == "newer" else "damaged"):
        rc.load(path)


def test_the_copy_is_never_more_readable_than_its_target(tmp_path, monkeypatch):
    path, modes, savez = tmp_path / "run.npz", [], np.savez
    path.touch(0o600)

    def watched(file, **arrays):
        modes.append(stat.S_IMODE(os.fstat(file.fileno()).st_mode))
        savez(file, **arrays)

    monkeypatch.setattr(np, "savez", watched)
    image_draws().save(path)
    assert modes == [0o600] == [stat.S_IMODE(path.stat().st_mode)]


def test_a_named_pipe_is_written_to_and_stays(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    samples = image_draws()
    with ThreadPoolExecutor(1) as pool:
        content = pool.submit(pipe.read_bytes)
        samples.save(pipe)
    (tmp_path / "copy").write_bytes(content.result())
    assert_same_draws(rc.load(tmp_path / "copy"), samples)
    with pytest.raises(OSError, match="nothing reads"):
        samples.save(pipe)
    assert pipe.is_fifo()
