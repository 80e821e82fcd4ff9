"""Gaps, names, complex values, several instruments, and infinite bounds."""

import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pylops
import pytest
import scipy.sparse as sp
from scipy.io import loadmat
from scipy.linalg import block_diag
from scipy.sparse.linalg import aslinearoperator

import regcvx as rc
from regcvx.inputs import arrays
from tests.helpers import EXACT, VAGUE, assert_close, assert_same_draws, denoise, normal

A, b, NAMES = normal(9, 3), normal(9, seed=1), ["age", "dose", "weight"]
GAP = np.isin(np.arange(9), [2, 7])
COVARIANCE = np.eye(9) + normal(9, 9, seed=2) @ normal(9, 9, seed=2).T


def lasso(A=A, b=b, **more):
    return rc.Posterior(A, b, regularizer=rc.L1(), **more or {"noise_precision": 2})


def draws(model):
    return model.sample(3, seed=0)


@pytest.mark.parametrize(
    "given",
    [
        (A, np.where(GAP, np.nan, b)),
        (A, np.ma.array(np.where(GAP, np.inf, b), mask=GAP)),
        (A, pd.Series(b, dtype="Float64").mask(GAP)),
        (A, [None if gap else value for gap, value in zip(GAP, b, strict=True)]),
        (pd.DataFrame(A, dtype="Float64").mask(np.outer(GAP, [0, 1, 0]) > 0), b),
        (sp.csr_array(np.where(GAP[:, None], np.nan, A)), b),
        (aslinearoperator(A), np.where(GAP, np.nan, b)),
    ],
)
def test_missing_data_are_refused_or_left_out(given):
    with pytest.raises(ValueError, match='missing="drop"'):
        lasso(*given)
    found = lasso(*given, noise_precision=2, missing="drop")
    assert_same_draws(draws(found), draws(lasso(A[~GAP], b[~GAP])))


@pytest.mark.parametrize(
    "noise",
    [
        {"noise_cov": COVARIANCE},
        {"noise_precision": np.linalg.inv(COVARIANCE)},
        {"noise_precision": sp.csr_array(np.linalg.inv(COVARIANCE))},
    ],
)
def test_correlated_noise_is_marginalized(noise):
    found = lasso(A, np.where(GAP, np.nan, b), missing="drop", **noise).solve()
    assert_close(found.x, lasso(A[~GAP], b[~GAP], noise_cov=COVARIANCE[~GAP][:, ~GAP]).solve().x)


@pytest.mark.parametrize("form", [np.asarray, np.diag, sp.diags_array])
def test_a_precision_of_zero_leaves_its_datum_out(form):
    weights = np.arange(1.0, 10) * ~GAP
    found = lasso(A, np.where(GAP, np.nan, b), noise_precision=form(weights))
    assert_close(draws(found).x, draws(lasso(A[~GAP], b[~GAP], noise_precision=weights[~GAP])).x)


def test_a_gap_in_a_step_is_not_unique():
    y, settings = [0, 0, np.nan, 9, 9], {"noise_precision": 1, "missing": "drop"}
    with pytest.warns(rc.NonUniqueWarning):
        assert rc.Posterior(np.eye(5), y, regularizer=rc.TV(), **settings).solve().certified


def test_names_reach_every_result(tmp_path):
    samples = lasso(pd.DataFrame(A, columns=NAMES)).sample(50, seed=0)
    samples.save(tmp_path / "run.npz")
    samples.save_mat(tmp_path / "run.mat")
    frame = rc.load(tmp_path / "run.npz").to_frame()
    assert list(frame.index) == NAMES == list(samples.to_arviz().posterior["name"].values)
    assert [cell.item() for cell in loadmat(tmp_path / "run.mat")["names"].flat] == NAMES
    expected = [samples.mean(), samples.median(), *samples.credible_interval()]
    assert_close(frame.to_numpy().T, [*expected, (samples.x == 0).mean(axis=0)])
    assert "dose" in samples.summary()
    for ax in (samples.plot(), samples.plot_interval_width(), samples.plot_draws()):
        assert "dose" in [label.get_text() for label in ax.get_xticklabels() + ax.get_yticklabels()]


def test_an_images_frame_is_indexed_by_pixel():
    samples = denoise(normal(2, 3), rc.TV(), order="F").sample(5, seed=0)
    assert samples.to_frame().loc[(1, 2), "mean"] == samples.mean()[1, 2]


def test_labels_in_another_order_go_by_position_and_warn():
    with pytest.warns(rc.InputWarning, match="another order"):
        model = lasso(pd.DataFrame(A), pd.Series(b, index=range(8, -1, -1)))
    assert_same_draws(draws(model), draws(lasso()))


def test_pandas_is_optional():
    code = (
        "import sys; sys.modules['pandas'] = None; import regcvx as rc; "
        "samples = rc.RegularizedGaussian([1], 1).sample(2); samples.summary(); samples.to_frame()"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert "to_frame needs pandas" in run.stderr


@pytest.mark.parametrize("noise", [2, np.arange(1.0, 10), np.linalg.inv(COVARIANCE)])
@pytest.mark.parametrize(
    "form",
    [np.asarray, sp.csr_array, aslinearoperator, lambda K: pylops.MatrixMult(K, dtype=complex)],
)
def test_complex_data_are_their_stacked_parts(form, noise):
    K, y = A + 1j * normal(9, 3, seed=3), b + 1j * normal(9, seed=4)
    twice = block_diag(noise, noise) if np.ndim(noise) == 2 else np.resize(noise, 18)
    stacked = lasso(np.vstack([K.real, K.imag]), np.append(y.real, y.imag), noise_precision=twice)
    model = lasso(form(K), y, noise_precision=noise)
    assert_close(draws(model).x, draws(stacked).x)
    assert_close(model.solve(model.perturbations(1, seed=0).b_hat[0]).x, draws(model).x[0])
    assert rc.audit(model, draws(model).x, seed=0).error.max() < 1e-10


def joint(b=b, **more):
    parts = [
        rc.Likelihood(A[:4], b[:4], noise_precision=4),
        rc.Likelihood(A[4:], b[4:], noise_cov=COVARIANCE[4:, 4:]),
    ]
    return rc.Posterior.joint(parts, regularizer=rc.L1(), **more)


@pytest.mark.parametrize("solver", [*EXACT, rc.ADMM(tolerance=1e-12)])
def test_a_joint_model_is_one_with_block_diagonal_noise(solver):
    whole = lasso(noise_cov=block_diag(np.eye(4) / 4, COVARIANCE[4:, 4:]))
    assert_close(joint().sample(3, seed=0, solver=solver).x, draws(whole).x, 1e-8)
    assert_close(joint().solve([-b[:4], b[4:]]).x, whole.solve(np.append(-b[:4], b[4:])).x)


def test_gibbs_finds_each_instruments_noise(tmp_path):
    """Each σ is known to 4% from 300 data, and is held to 20%: false alarm 1e-6."""
    parts = [
        rc.Likelihood(
            K := normal(300, 3, seed=k),
            K @ [1, 0, 2] + s * normal(300, seed=k + 2),
            noise_precision=1,
        )
        for k, s in enumerate([0.1, 5])
    ]
    model = rc.Posterior.joint(parts, regularizer=rc.L1())
    settings = {"noise_precision": VAGUE, "seed": 0, "warmup": 20, "solver": "active-set"}
    rc.gibbs(model, 10, checkpoint=tmp_path / "log", **settings)
    chains = rc.gibbs(model, 50, checkpoint=tmp_path / "log", **settings)
    assert chains.noise_precision.shape == (2, 50, 2) and "noise_precision[1]" in chains.summary()
    assert chains.noise_precision.mean(axis=(0, 1)) ** -0.5 == pytest.approx([0.1, 5], rel=0.2)
    chains.save(tmp_path / "run")
    assert_same_draws(rc.load(tmp_path / "run"), rc.gibbs(model, 50, **settings))
    assert chains.to_arviz().posterior["noise_precision"].shape == (2, 50, 2)
    assert len(chains.plot_trace()) == 3


def test_an_operator_on_images_asks_for_its_shape():
    operator, y = pylops.Identity((3, 4)), normal(12)
    settings = {"noise_precision": 1, "regularizer": rc.TV()}
    with pytest.warns(rc.InputWarning, match=r"shape=\(3, 4\)"):
        model = rc.Posterior(operator, y, **settings)
    assert_close(model.solve().x, rc.prox_tv(y, 1))
    with warnings.catch_warnings(action="error"):
        rc.Posterior(operator, y, shape=(3, 4), **settings)


@pytest.mark.parametrize("kind", ["blur and mask", "fourier"])
def test_a_large_operator_is_probed(monkeypatch, kind):
    shape, kept = (20, 24), np.flatnonzero(normal(480) > -0.5)
    blur = pylops.signalprocessing.Convolve2D(shape, np.outer([1, 2, 1], [1, 3, 2]) / 24, (1, 1))
    inner = blur if kind != "fourier" else pylops.signalprocessing.FFT2D(shape)
    operator = pylops.Restriction(480, kept, dtype=inner.dtype) @ inner
    y = operator @ np.kron(normal(4, 4), np.ones((5, 6))).ravel()
    settings = {"noise_precision": 100, "regularizer": rc.TV(), "shape": shape}
    settings |= {"prior": rc.GaussianPrior(0.1)}
    expected = draws(rc.Posterior(operator, y, **settings))
    monkeypatch.setattr(arrays, "OPERATOR_LIMIT", 1000)
    model = rc.Posterior(operator, y, **settings)
    samples = model.sample(3, seed=0, solver="active-set")
    assert samples.certified.all() and samples.face_frequencies() == expected.face_frequencies()
    assert_close(samples.x, expected.x, 1e-8)
    with pytest.raises(rc.TooLargeError, match="active-set"):
        model.solve()


@pytest.mark.parametrize("solver", [*EXACT, rc.ADMM(tolerance=1e-12, feasible=True)])
def test_infinity_switches_a_row_off_or_holds_it(solver):
    free = denoise([3, 3], rc.Polyhedron(np.eye(2), [np.inf, 1])).solve(solver=solver)
    held = denoise([3, 3, -3], 2 * rc.L1(weights=[1, np.inf, 0])).solve(solver=solver)
    assert_close(free.x, [3, 1])
    assert_close(held.x, [1, 0, -3])
    assert list(held.face.signs["L1"][:2]) == [1, 0] and free.face.dimension == 1
