import re
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from matplotlib.image import imread
from scipy.io import loadmat, savemat

import regcvx as rc
from regcvx.cli import main
from tests.helpers import assert_close, assert_same_draws, normal

A, b = normal(8, 6), normal(8, seed=1)
COMMON = "--noise-precision 4 --draws 3 --seed 0"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    savemat("p.mat", {"A": A, "b": b[:, None], "note": "text"})
    np.savez("p.npz", K=A, y=b, weights=np.full(8, 4))
    return tmp_path


def run(line):
    try:
        return main(line.split())
    except SystemExit as stop:
        return stop.code


def expected(f, solver="clarabel", **more):
    model = rc.Posterior(A, b, noise_precision=4, regularizer=f, **more)
    return model.sample(3, seed=0, solver=solver)


def test_demo(capsys):
    assert run("demo --draws 20") == run("demo --draws 20") == 0
    assert "20 of 20" in capsys.readouterr().out and imread("regcvx-demo.png").std() > 0.05


def test_mat_files_are_column_major():
    assert run(f"sample p.mat {COMMON} --tv 2 --shape 2 3 --out d.mat --plot d.png") == 0
    assert_close(loadmat("d.mat")["x"], expected(2 * rc.TV(), shape=(2, 3), order="F").x)
    assert imread("d.png").std() > 0.05


def test_npz_files_with_other_names_and_a_checkpoint(folder):
    line = "sample p.npz --matrix K --data y --noise-precision weights --draws 3 --seed 0"
    assert run(f"{line} --tv 2 --shape 2 3 --checkpoint log --jobs 2 --out d.npz") == 0
    assert_close(rc.load("d.npz").x, expected(2 * rc.TV(), shape=(2, 3)).x)
    assert (folder / "log").exists()


@pytest.mark.parametrize(
    ("flags", "f", "more"),
    [
        ("--l1 1 --box -0.5 inf", rc.L1() + rc.Box(-0.5, np.inf), {}),
        ("--box -inf -1e-3", rc.Box(-np.inf, -1e-3), {}),
        ("--tikhonov 2 --monotone decreasing", 2 * rc.Tikhonov() + rc.Monotone(True), {}),
        ("--simplex 2 --prior-precision 3", rc.Simplex(2), {"prior": rc.GaussianPrior(3)}),
        ("--isotropic-tv 1 --shape 3 2", rc.TV(True), {"shape": (3, 2), "order": "F"}),
        ("--l1 1 --solver admm --iterations 5", rc.L1(), {"solver": rc.ADMM(5)}),
    ],
)
def test_terms(flags, f, more):
    assert run(f"sample p.mat {COMMON} {flags} --out d.npz") == 0
    assert_same_draws(rc.load("d.npz"), expected(f, **more))


def test_air_tools_file_as_it_stands(reference, folder):
    (folder / "ct.mat").symlink_to(reference / "air_tools_32.mat")
    assert run(f"sample ct.mat {COMMON} --tv 10 --nonnegative --shape 32 32 --out d.npz") == 0
    samples, truth = rc.load("d.npz"), loadmat("ct.mat")["x"].reshape(32, 32, order="F")
    assert samples.certified.all() and np.abs(samples.median() - truth).mean() < 0.08


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("p.npz --out d.npz", "it has K, y, weights"),
        ("p.mat --data note --out d.npz", "numeric"),
        ("new.mat --out d.npz", "v7.3"),
        ("old.npz --out d.npz", "can't read"),
        ("none.mat --out d.npz", "no such file"),
        ("p.mat --out d.npz --colour", "--colour"),
        ("p.mat --out d.npz --tv -1", "--tv"),
        ("p.mat --out d.npz --shape 2 2", "shape"),
        ("p.mat --out d.npz --rho 1", "admm"),
        ("p.mat --out old.npz", "--overwrite"),
        ("p.mat --out p.mat --overwrite", "different"),
        ("p.mat --out d.csv", ".npz"),
        ("p.mat --out nowhere/d.npz", "folder"),
        ("p.mat --out d.npz --plot nowhere/d.png", "folder"),
    ],
)
def test_mistakes_get_one_line_before_any_sampling(folder, monkeypatch, capsys, flags, message):
    (folder / "new.mat").write_bytes(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    (folder / "old.npz").write_bytes(b"precious")
    monkeypatch.setattr(rc.Posterior, "sample", lambda *_, **__: pytest.fail("it sampled"))
    assert run(f"sample {flags} {COMMON}") != 0
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and (folder / "old.npz").read_bytes() == b"precious"


def test_overwrite(folder):
    (folder / "d.npz").write_bytes(b"old")
    assert run(f"sample p.mat {COMMON} --out d.npz --overwrite") == 0
    assert len(rc.load("d.npz")) == 3


def test_tune_with_gaps(capsys):
    y = np.repeat([0, 9.0], 40) + 2 * normal(80)
    y[5] = np.nan
    np.savez("steps.npz", A=np.eye(80), b=y)
    assert run("sample steps.npz --tv 1 --out d.npz") == 2
    assert run("sample steps.npz --tv 1 --tune --missing drop --draws 3 --seed 0 --out d.npz") == 0
    model = rc.Posterior(np.eye(80), y, noise_precision=1, regularizer=rc.TV(), missing="drop")
    tuned = rc.tune(model, estimate_noise=True)
    assert tuned.summary() in capsys.readouterr().out
    assert_same_draws(rc.load("d.npz"), tuned.posterior.sample(3, seed=0))


@pytest.mark.parametrize(
    ("name", "cause"),
    [("text.mat", "text file.*-v7"), ("pickled.npz", "pickled.*savemat"), ("alone.npz", "alone")],
)
def test_ordinary_files_that_cannot_be_read_get_their_cause(capsys, name, cause):
    Path("text.mat").write_text("# Created by Octave\n# name: A\n# type: matrix\n 1 2\n")
    np.savez("pickled.npz", A=sp.csr_array(A), b=b)
    sp.save_npz("alone.npz", sp.csr_array(A))
    assert run(f"sample {name} {COMMON} --out d.npz") == 2
    assert re.search(cause, capsys.readouterr().err)


def sampled_from(arrays, count):
    """From the exported arrays alone, as in another language."""
    x, b_hat = cp.Variable(arrays["A"].shape[1]), cp.Parameter(arrays["b"].size)
    precision = arrays["noise_precision"].item()
    kinks = arrays["w1"].ravel() @ cp.abs(arrays["D1"] @ x - arrays["d1"].ravel())
    problem = cp.Problem(
        cp.Minimize(precision / 2 * cp.sum_squares(arrays["A"] @ x - b_hat) + kinks)
    )
    for noise in normal(count, b_hat.size):
        b_hat.value = arrays["b"].ravel() + noise / precision**0.5
        problem.solve(cp.CLARABEL)
        yield x.value


def test_export_and_compare(capsys):
    """A right sampler fails for 1% of seeds."""
    assert run("export two-entries e.mat") == 0 and run("export two-entries e.mat") == 2
    assert "abs(D1*x - d1)" in loadmat("e.mat")["formula"][0]
    draws = np.array(list(sampled_from(loadmat("e.mat"), 300)))
    savemat("d.mat", {"anything": draws})
    np.savez("d.npz", draws=draws / 2, other=draws.T)
    np.save("d.npy", draws.T)
    assert run("compare two-entries d.mat --plot c.png") == 0 and imread("c.png").std() > 0.05
    assert run("compare two-entries d.npz") == 1 and "NOT consistent" in capsys.readouterr().out
    assert run("compare two-entries d.npy") == 2 and "--draws-last" in capsys.readouterr().err
    assert run("compare two-entries d.npz --variable other --draws-last") == 0
    for line in ("lasso d.mat", "unknown d.mat", "two-entries absent.npy", "two-entries p.npz"):
        assert run(f"compare {line}") == 2
