"""Every array argument of the public interface, in every form, and with its labels reordered."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr
from matplotlib.figure import Figure
from scipy.sparse.linalg import aslinearoperator

import regcvx as rc
from regcvx.inputs import arrays
from tests.helpers import assert_close, denoise, normal

A, B, Y = normal(4, 3), 3 * normal(4), np.array([3.0, -1, 2])
D, V, W = normal(2, 3, seed=1), np.array([1.0, 2, 3]), np.array([0.5, 2])
P4, P3 = (np.eye(k) * np.arange(2.0, k + 2) + 0.5 for k in (4, 3))
IMAGE = normal(2, 3) ** 2


def posterior(A=A, b=B, **more):
    noise = {} if {"noise_precision", "noise_cov"} & set(more) else {"noise_precision": 1}
    return rc.Posterior(A, b, **{"regularizer": rc.L1()} | noise | more)


def fit(f):
    return denoise(Y, f).solve().x


def with_prior(precision=1, **more):
    return posterior(prior=rc.GaussianPrior(precision, **more))


def plotted(truth):
    ax = Figure().subplots()
    return posterior().sample(3, seed=0).plot(ax, truth=truth).lines[-1].get_ydata()


def chain(start):
    settings = {"warmup": 0, "chains": 1, "seed": 0, "strength": rc.Gamma(1, 1)}
    return rc.gibbs(posterior(), 1, start=start, **settings).x


ARGUMENTS = {
    "A": (A, lambda v: posterior(v).solve().x),
    "b": (B, lambda v: posterior(b=v).solve().x),
    "b, an image": (IMAGE, lambda v: posterior(np.eye(6), v, shape=(2, 3)).solve().x),
    "noise_precision": (B**2, lambda v: posterior(noise_precision=v).solve().x),
    "noise_precision, a matrix": (P4, lambda v: posterior(noise_precision=v).solve().x),
    "noise_precision, diagonal": (np.diag(B**2), lambda v: posterior(noise_precision=v).solve().x),
    "noise_precision, an image": (
        IMAGE,
        lambda v: posterior(np.eye(6), IMAGE, noise_precision=v, shape=(2, 3)).solve().x,
    ),
    "noise_cov": (B**2, lambda v: posterior(noise_cov=v).solve().x),
    "noise_cov, a matrix": (P4, lambda v: posterior(noise_cov=v).solve().x),
    "mean": (Y, lambda v: denoise(v, rc.TV()).solve().x),
    "mean, an image": (IMAGE, lambda v: denoise(v, rc.TV()).solve().x),
    "cov": (V, lambda v: rc.RegularizedGaussian(Y, v, regularizer=rc.TV()).solve().x),
    "cov, a matrix": (P3, lambda v: rc.RegularizedGaussian(Y, v, regularizer=rc.TV()).solve().x),
    "precision, an image": (
        IMAGE,
        lambda v: rc.RegularizedGaussian(IMAGE, precision=v, regularizer=rc.TV()).solve().x,
    ),
    "the prior's precision": (V, lambda v: with_prior(v).solve().x),
    "the prior's precision, a matrix": (P3, lambda v: with_prior(v).solve().x),
    "the prior's operator": (D, lambda v: with_prior(operator=v).solve().x),
    "the prior's offset": (V, lambda v: with_prior(offset=v).solve().x),
    "L1's operator": (D, lambda v: fit(rc.L1(v))),
    "L1's offset": (V, lambda v: fit(rc.L1(offset=v))),
    "L1's weights": (V, lambda v: fit(rc.L1(weights=v))),
    "Trend's points": (V**2, lambda v: fit(rc.Trend(points=v))),
    "TV's mask": (V > 1, lambda v: fit(rc.TV(mask=v))),
    "TV's spacing": (W, lambda v: denoise(IMAGE, rc.TV(spacing=v)).solve().x),
    "GraphTV's edges": (np.array([[0, 1], [1, 2], [2, 0]]), lambda v: fit(rc.GraphTV(v))),
    "GraphTV's weights": (W, lambda v: fit(rc.GraphTV([(0, 1), (0, 2)], v))),
    "Wavelet's weights": (W, lambda v: denoise(B, rc.Wavelet("haar", weights=v)).solve().x),
    "compare's draws": (normal(20, 3), lambda v: rc.compare(denoise(Y, rc.L1()), v).mean_shift),
    "compare's tolerance": (
        V / 9,
        lambda v: rc.compare(denoise(Y, rc.L1()), normal(20, 3), tolerance=v).detectable_shift,
    ),
    "MaxAffine's slopes": (D, lambda v: fit(rc.MaxAffine(v, W))),
    "MaxAffine's intercepts": (W, lambda v: fit(rc.MaxAffine(D, v))),
    "Tikhonov's operator": (D, lambda v: fit(rc.Tikhonov(v))),
    "Tikhonov's offset": (V, lambda v: fit(rc.Tikhonov(offset=v))),
    "GroupNorm's groups": (np.array([[0, 1], [1, 2]]), lambda v: fit(rc.GroupNorm(v))),
    "a group's indices": (np.array([1, 2]), lambda v: fit(rc.GroupNorm([v]))),
    "a group's matrix": (D, lambda v: fit(rc.GroupNorm([(v, W)]))),
    "a group's offset": (W, lambda v: fit(rc.GroupNorm([(D, v)]))),
    "Box's lower": (V, lambda v: fit(rc.Box(v, V + 1))),
    "Box's upper": (V, lambda v: fit(rc.Box(-V, v))),
    "Polyhedron's G": (D, lambda v: fit(rc.Polyhedron(v, -W))),
    "Polyhedron's h": (-W, lambda v: fit(rc.Polyhedron(D, v))),
    "Polyhedron's E": (D, lambda v: fit(rc.Polyhedron(E=v, e=W))),
    "Polyhedron's e": (W, lambda v: fit(rc.Polyhedron(E=D, e=v))),
    "Ball's center": (V, lambda v: fit(rc.Ball(1, v))),
    "L1Ball's center": (V, lambda v: fit(rc.L1Ball(1, v))),
    "b_hat": (2 * B, lambda v: posterior().solve(v).x),
    "prior_offset": (V, lambda v: with_prior().solve(prior_offset=v).x),
    "prox's point": (V, lambda v: denoise(Y, rc.TV()).prox(v).x),
    "certify's x": (V, lambda v: posterior().certify(v).objective),
    "face_of's x": (V, lambda v: posterior().face_of(v).dimension),
    "in_support's x": (V, lambda v: rc.in_support(posterior(), v)),
    "prox_tv's y": (Y, lambda v: rc.prox_tv(v, 1)),
    "gibbs' start": (V, chain),
    "a plot's truth": (V, plotted),
    "coverage's truth": (V, lambda v: rc.coverage(posterior(), v, 2, 5, seed=0).width),
    "tune's strengths": (
        np.array([1e-3, 0.7, 1e3]),
        lambda v: rc.tune(denoise(np.repeat(Y, 9) + normal(27), rc.TV()), strengths=v).criterion,
    ),
    "audit's answers": (D, lambda v: rc.audit(posterior(), v, seed=0).error),
}
SPARSE = [
    getattr(sp, f"{form}_{kind}")
    for form in ("bsr", "coo", "csc", "csr", "dia", "dok", "lil")
    for kind in ("matrix", "array")
]
FORMS = {
    "list": np.ndarray.tolist,
    "np.matrix": lambda v: sp.coo_matrix(np.atleast_2d(v)).todense(),
    "pandas": lambda v: pd.Series(v) if v.ndim == 1 else pd.DataFrame(v),
    "DataFrame": pd.DataFrame,
    "xarray": xr.DataArray,
    "sparse of its own rank": sp.coo_array,
} | {form.__name__: lambda v, form=form: form(np.atleast_2d(v)) for form in SPARSE}


@pytest.mark.parametrize("argument", ARGUMENTS)
def test_every_form_of_an_argument_gives_the_same_result(argument):
    value, use = ARGUMENTS[argument]
    expected = use(value)
    for name, form in FORMS.items():
        np.testing.assert_allclose(use(form(value)), expected, atol=1e-12, err_msg=name)


def test_a_sparse_diagonal_precision_gives_the_weighted_mean():
    model = rc.Posterior(np.ones((3, 1)), [1, 9, 2], noise_precision=sp.diags([1.0, 2, 3]))
    assert_close(model.solve().x, [25 / 6])


def _pandas(values, *labels):
    return pd.Series(values, *labels) if len(labels) == 1 else pd.DataFrame(values, *labels)


def _xarray(values, *labels):
    return xr.DataArray(
        values, [(f"axis {k}", list(own)) for k, own in enumerate(labels[::-1])][::-1]
    )


X, DATA, ROWS = list("abc"), list("pqrs"), list("uv")
LABELLED = {
    "b": lambda A, put, o: posterior(A, put(B, o(DATA))),
    "noise_precision": lambda A, put, o: posterior(A, noise_precision=put(B**2, o(DATA))),
    "noise_cov": lambda A, put, o: posterior(A, noise_cov=put(P4, DATA, o(DATA))),
    "weights": lambda A, put, o: posterior(A, regularizer=rc.L1(weights=put(V, o(X)))),
    "offset": lambda A, put, o: posterior(A, regularizer=rc.Tikhonov(offset=put(V, o(X)))),
    "lower": lambda A, put, o: posterior(A, regularizer=rc.Box(put(V, o(X)))),
    "center": lambda A, put, o: posterior(A, regularizer=rc.Ball(1, put(V, o(X)))),
    "operator": lambda A, put, o: posterior(A, regularizer=rc.L1(put(D, ROWS, o(X)))),
    "groups": lambda A, put, o: posterior(A, regularizer=rc.GroupNorm([(put(D, ROWS, o(X)), 0)])),
    "G": lambda A, put, o: posterior(A, regularizer=rc.Polyhedron(put(D, ROWS, o(X)), W)),
    "h": lambda A, put, o: rc.Polyhedron(put(D, ROWS, X), put(W, o(ROWS))),
    "L1's weights": lambda A, put, o: rc.L1(put(D, ROWS, X), weights=put(W, o(ROWS))),
    "precision": lambda A, put, o: posterior(A, prior=rc.GaussianPrior(put(P3, o(X), o(X)))),
    "prior_offset": lambda A, put, o: posterior(A, prior=rc.GaussianPrior(1)).solve(
        prior_offset=put(V, o(X))
    ),
    "b_hat": lambda A, put, o: posterior(A).solve(put(B, o(DATA))),
    "point": lambda A, put, o: denoise(put(Y, X), rc.L1()).prox(put(V, o(X))),
    "x": lambda A, put, o: posterior(A).certify(put(V, o(X))),
    "truth": lambda A, put, o: posterior(A).sample(2).plot(truth=put(V, o(X))),
    "upper": lambda A, put, o: denoise(put(D, ROWS, X), rc.Box(upper=put(D, ROWS, o(X)))),
}


@pytest.mark.parametrize("put", [_pandas, _xarray])
@pytest.mark.parametrize("argument", LABELLED)
def test_labels_in_another_order_get_a_warning(argument, put):
    LABELLED[argument](put(A, DATA, X), put, list)
    with pytest.warns(rc.InputWarning, match=f"{argument}.* same labels in another order"):
        LABELLED[argument](put(A, DATA, X), put, lambda labels: labels[::-1])


def test_an_image_with_its_dimensions_swapped_gets_a_warning():
    image = xr.DataArray(P3, dims=["y", "x"])
    with pytest.warns(rc.InputWarning, match="another order"):
        denoise(image, rc.L1(weights=image.T))


def test_a_row_in_small_units_is_probed_in_its_own_unit():
    n = 7100
    K = sp.vstack([sp.eye_array(n), sp.csr_array(([1e-12] * 2, ([0, 0], [0, 2])), shape=(1, n))])
    b, precision = np.r_[np.zeros(n), 3e-12], np.r_[np.ones(n), 1e24]
    f = rc.NonNegative()
    model = rc.Posterior(aslinearoperator(K), b, noise_precision=precision, regularizer=f)
    solution = model.solve(solver="active-set")
    assert solution.certified
    assert_close(solution.x[:4], [1, 0, 1, 0])


def test_a_column_in_small_units_is_probed_too(monkeypatch):
    monkeypatch.setattr(arrays, "OPERATOR_LIMIT", 10)
    K = sp.eye_array(200, format="lil")
    K[7, 7], K[7, 150], K[150, 150], K[150, 7] = 1, 1e-20, 0, 1
    b = np.eye(200)[7]
    solution = rc.Posterior(aslinearoperator(K), b, noise_precision=1).solve(solver="active-set")
    assert solution.certified and solution.x[150] == pytest.approx(1e20)
