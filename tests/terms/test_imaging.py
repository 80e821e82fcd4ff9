"""Wavelets against PyWavelets, and TV against scikit-image and against loops over the pixels."""

import itertools
import sys
import warnings

import cvxpy as cp
import numpy as np
import pytest
import pywt
import scipy.sparse as sp
from skimage import data, restoration, transform

import regcvx as rc
from regcvx.solvers.system import System
from tests.helpers import assert_close, denoise, normal


def penalty(f, x, **more):
    """At its own mean a model has no misfit."""
    return denoise(x, f, **more).certify(x).objective


def photograph(side):
    return transform.resize(data.camera() / 255, (side, side)) + normal(side, side) / 20


@pytest.mark.parametrize("solver", ["clarabel", "active-set"])
@pytest.mark.parametrize(
    ("shape", "name", "weights"),
    [((64,), "db4", [1, 2, 3]), ((16, 24), "sym4", [1]), ((8, 4, 8), "haar", [0, 0.5])],
)
def test_orthogonal_denoising_is_soft_thresholding(solver, shape, name, weights):
    y = 2 * normal(*shape)
    coarse, *levels = pywt.wavedecn(y, name, "periodization", len(weights))
    levels = [
        {key: pywt.threshold(band, 0.7 * weight) for key, band in bands.items()}
        for bands, weight in zip(levels, weights, strict=True)
    ]
    solution = denoise(y, 0.7 * rc.Wavelet(name, weights=weights)).solve(solver=solver)
    assert solution.certified
    assert_close(solution.x, pywt.waverecn([coarse, *levels], name, "periodization"))
    kept = sum(np.count_nonzero(band) for bands in levels for band in bands.values())
    assert solution.face.dimension == coarse.size + kept


def test_orthogonal_denoising_factorizes_nothing(monkeypatch):
    monkeypatch.setattr(System, "solver", lambda *_: pytest.fail("factorized"))
    model = rc.RegularizedGaussian(photograph(32), precision=400, regularizer=30 * rc.Wavelet())
    assert model.sample(3, seed=0, solver="active-set").certified.all()


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("name", ["haar", "db3", "bior2.2"])
@pytest.mark.parametrize("shape", [(37,), (13, 10), (5, 6, 7)])
@pytest.mark.filterwarnings("ignore:Level value")
def test_any_shape_follows_periodization(shape, name, order):
    x = normal(*shape)
    levels = pywt.wavedecn(x, name, "periodization", 2)[1:]
    expected = sum(np.abs(band).sum() for bands in levels for band in bands.values())
    assert penalty(rc.Wavelet(name, 2), x, order=order) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("shape", [(32,), (8, 12), (4, 4, 8)])
def test_the_redundant_transform_is_swtn(shape):
    x = normal(*shape)
    levels = pywt.swtn(x, "db2", 2, norm=True, trim_approx=True)[1:]
    sums = [sum(np.abs(band).sum() for band in bands.values()) for bands in levels]
    f = rc.Wavelet("db2", redundant=True, weights=[3, 5])
    assert penalty(f, x) == pytest.approx(np.dot([3, 5], sums), rel=1e-12)


def test_levels_that_do_not_fit_are_refused_with_those_that_do():
    with pytest.raises(ValueError, match="levels 1 to 2 fit"):
        denoise(normal(12, 8), rc.Wavelet("haar", 3, redundant=True))


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pywt", None)
    with pytest.raises(ImportError, match=r"regcvx\[wavelets\]"):
        rc.Wavelet()


@pytest.mark.parametrize("shape", [(32,), (16, 8), (8, 8, 4)])
def test_the_coefficients_are_drawn_from_a_file_too(tmp_path, shape):
    f = rc.Wavelet("haar", 2)
    samples = denoise(normal(*shape), 2 * f + rc.NonNegative()).sample(5, seed=0)
    samples.save(tmp_path / "run")
    pictures = [each.plot_active_probability(f) for each in (samples, rc.load(tmp_path / "run"))]
    shown = [np.ma.filled([*ax.images, *ax.collections][0].get_array(), -1) for ax in pictures]
    assert np.array_equal(*shown) and 0 < shown[0].max() <= 1


def looped_tv(x, isotropic, periodic, mask, channels, spacing):
    """The channels' axis is the last."""
    x, total = x if channels else x[..., None], 0.0
    for pixel in np.ndindex(*mask.shape):
        steps = np.zeros((len(pixel), x.shape[-1]))
        for axis, side in enumerate(mask.shape):
            after = (*pixel[:axis], (pixel[axis] + 1) % side, *pixel[axis + 1 :])
            if mask[pixel] and mask[after] and (periodic or after[axis]):
                steps[axis] = (x[after] - x[pixel]) / spacing[axis]
        total += np.linalg.norm(steps) if isotropic else np.abs(steps).sum()
    return total


@pytest.mark.parametrize(
    ("isotropic", "periodic", "channels", "order"), [*itertools.product(*[[False, True]] * 3, "CF")]
)
def test_tv_on_a_domain_is_its_sum_over_pixels(isotropic, periodic, channels, order):
    x, spacing = normal(4, 5, 3), [0.5, 3, 2][: 3 - channels]
    mask = normal(*x.shape[: 3 - channels], seed=1) > -0.7
    options = {"mask": mask, "spacing": spacing, "channel_axis": -1 if channels else None}
    found = penalty(rc.TV(isotropic, periodic=periodic, **options), x, order=order)
    assert found == pytest.approx(looped_tv(x, isotropic, periodic, mask, channels, spacing))


def test_isotropic_denoising_is_scikit_images():
    """Its error falls only as one over the number of iterations."""
    y = photograph(12)
    expected = restoration.denoise_tv_chambolle(y, 0.05, eps=0, max_num_iter=100_000)
    for solver in ("clarabel", "active-set"):
        assert_close(
            denoise(y, 0.05 * rc.TV(isotropic=True)).solve(solver=solver).x, expected, 1e-5
        )


def test_channels_without_shared_edges_are_separate_images():
    y = normal(3, 6, 5)
    found = denoise(y, rc.TV(channel_axis=0)).solve(solver="active-set")
    assert_close(found.x, [denoise(each, rc.TV()).solve().x for each in y])


def test_a_graph_in_any_form_is_its_sum_over_edges():
    y, edges, weights = (
        3 * normal(9),
        np.array([[0, 1], [0, 8], [1, 2], [2, 8], [3, 7]]),
        [1, 2, 3, 4, 5],
    )
    x = cp.Variable(9)
    cost = cp.sum_squares(x - y) / 2 + 0.2 * np.array(weights) @ cp.abs(
        x[edges[:, 0]] - x[edges[:, 1]]
    )
    cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL)
    half = sp.coo_array((weights, edges.T), (9, 9))
    for f in (rc.GraphTV(edges, weights), rc.GraphTV(half), rc.GraphTV(half + half.T)):
        samples = (model := denoise(y, 0.2 * f)).sample(20, seed=0)
        assert_close(model.solve().x, x.value, 1e-6)
        jumps = samples.x[:, edges[:, 0]] != samples.x[:, edges[:, 1]]
        assert_close(samples.jump_probability(), jumps.mean(axis=0))
        assert samples.plot_jump_probability(points=normal(9, 2)).collections


@pytest.mark.parametrize("isotropic", [False, True])
@pytest.mark.parametrize(
    "options", [{"periodic": True}, {"mask": normal(5, 4) > -1}, {"channel_axis": 2, "spacing": 2}]
)
def test_jumps_on_a_domain(isotropic, options):
    y = 2 * normal(5, 4, 3)[..., slice(None) if "channel_axis" in options else 0]
    samples = denoise(y, rc.TV(isotropic, **options)).sample(10, seed=0)
    after = np.roll(samples.x, -1, axis=1)
    expected = np.mean(after != samples.x, axis=0)[: None if "periodic" in options else -1]
    assert samples.certified.all() and 0 < expected.mean() < 1
    assert_close(samples.jump_probability(0), expected)
    assert_close(samples.jump_probability(0, bounds=True), [expected, expected])
    assert samples.plot_jump_probability().images


def strongly_smoothed(unit=1.0):
    f = 300 / unit * rc.TV(isotropic=True) + rc.NonNegative()
    return rc.RegularizedGaussian(unit * photograph(48), precision=400 / unit**2, regularizer=f)


def test_an_open_face_still_has_its_jumps_and_a_bound_in_any_unit():
    with pytest.warns(rc.UncertifiedWarning, match="proved error_bound"):
        found = [
            strongly_smoothed(unit).sample(3, seed=0, solver="active-set") for unit in (1, 255)
        ]
    assert found[0].error_bound.max() < 1e-5 and found[1].error_bound.max() < 255e-5
    assert_close(found[0].x, found[1].x / 255, 2e-5)
    lower, upper = found[0].jump_probability(0, bounds=True)
    clear = np.mean(np.abs(np.diff(found[1].x, axis=1)) > 255e-4, axis=0)
    assert clear.any() and np.all((clear <= lower) & (lower <= upper)) and np.any(lower < upper)


def test_tune_works_with_open_faces():
    model = rc.RegularizedGaussian(photograph(40), precision=400, regularizer=rc.TV(isotropic=True))
    with warnings.catch_warnings(action="error"):
        tuned = rc.tune(model, strengths=np.geomspace(1, 1000, 7))
    assert 1 < tuned.strength < 100 and np.all(np.diff(tuned.degrees_of_freedom) < 0)


@pytest.mark.parametrize(("axis", "order"), [(-1, "C"), (0, "F")])
def test_a_wavelet_keeps_colours_apart(axis, order):
    image = np.moveaxis(np.random.default_rng(0).normal(size=(8, 8, 3)), -1, axis)

    def denoised(y, **more):
        return rc.RegularizedGaussian(y, 1, regularizer=rc.Wavelet("db2", **more), order=order)

    model = denoised(image, channel_axis=axis)
    apart = [denoised(each).solve().x for each in np.moveaxis(image, axis, 0)]
    np.testing.assert_allclose(np.moveaxis(model.solve().x, axis, 0), apart, atol=1e-9)
    assert len(model.sample(2, seed=0).plot_active_probability().images) == 3


def test_a_trend_takes_unsorted_and_tied_points():
    from statsmodels.datasets import engel

    income, food = engel.load().data.to_numpy().T
    points, where, counts = np.unique(income, return_inverse=True, return_counts=True)
    assert len(points) < len(income)
    raw = rc.RegularizedGaussian(food, 1e4, regularizer=3 * rc.Trend(points=income)).solve()
    means, f = np.bincount(where, food) / counts, 3 * rc.Trend(points=points)
    pooled = rc.RegularizedGaussian(means, 1e4 / counts, regularizer=f).solve()
    assert raw.certified and raw.face.dimension == pooled.face.dimension
    np.testing.assert_allclose(raw.x, pooled.x[where], rtol=1e-9)
