"""Operators are tested before they are believed, and arguments are read in doubles."""

import networkx
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import regcvx as rc
from regcvx.inputs import probing
from tests.helpers import assert_close, denoise, normal

LARGE = 7200  # entries, past which an operator isn't simply tabulated


def model_of(A, b, f=None, precision=1, **more):
    return rc.Posterior(A, b, noise_precision=precision, regularizer=f, **more)


def operator(size, forward, adjoint=lambda y: y):
    return LinearOperator((size, size), forward, adjoint, dtype=float)


@pytest.mark.parametrize("size", [2, LARGE])
@pytest.mark.parametrize(
    ("forward", "cause"),
    [
        (np.square, "nonlinear"),
        (np.abs, "nonlinear"),
        (lambda z: z + 1e-7 * z**2, "nonlinear"),
        (lambda z: z.clip(-1e3, 1e3), "nonlinear"),
        (lambda z: z + 1e-9, "affine"),
    ],
)
def test_an_operator_must_be_linear(size, forward, cause):
    with pytest.raises(ValueError, match=cause):
        model_of(operator(size, forward), np.ones(size))


@pytest.mark.parametrize("size", [3, LARGE])
def test_single_precision_passes(size):
    def single(z):
        return np.float32(0.3) * z.astype(np.float32)

    solution = model_of(operator(size, single, single), np.full(size, 0.6)).solve(solver=rc.ADMM(3))
    assert_close(solution.x, 2, 1e-5)


def test_the_adjoint_is_tested_where_it_is_used():
    b, f = np.full(LARGE, 2.5), rc.L1()
    doubled = model_of(operator(LARGE, lambda z: z, lambda y: 2 * y), b, f)
    with pytest.raises(ValueError, match="2 times its transpose"):
        doubled.solve(solver=rc.ADMM())
    assert_close(doubled.solve(solver="active-set").x, 1.5)
    with pytest.raises(ValueError, match="adjoint of A is wrong"):
        model_of(operator(LARGE, lambda z: z, lambda y: np.roll(y, 1)), b).solve(solver=rc.ADMM())
    slight = operator(LARGE, lambda z: z, lambda y: y + 0.01 * (np.roll(y, 1) - y))
    with pytest.warns(rc.InputWarning, match="back-projector"):
        assert_close(model_of(slight, b, f).solve(solver=rc.ADMM()).x, 1.5, 1e-6)


def hidden_entry():
    A, b = sp.eye_array(LARGE, format="lil"), np.ones(LARGE)
    A[5, 4000], b[4000], b[5] = 1e-12, 1e6, 5e-7
    return model_of(aslinearoperator(A.tocsr()), b, rc.NonNegative())


def test_probing_keeps_a_small_entry_in_its_column():
    solution = hidden_entry().solve(solver="active-set")
    assert solution.certified and solution.x[5] == 0


def test_a_probed_matrix_is_checked_at_the_draws_own_x(monkeypatch):
    monkeypatch.setattr(probing, "_uneven", lambda _: iter(()))
    with pytest.warns(rc.UncertifiedWarning, match="probing"):
        solution = hidden_entry().solve(solver="active-set")
    assert not solution.certified and solution.error_bound == np.inf


@pytest.mark.parametrize("by_fft", [False, True])
def test_probing_keeps_a_column_in_small_units(by_fft):
    units, truth = np.ones(LARGE), 1 + np.abs(normal(LARGE))
    units[4000] = 1e-14

    def blur(z):
        if by_fft:
            return np.fft.irfft(np.fft.rfft(z) * (1 + np.cos(np.linspace(0, np.pi, 3601)) / 2))
        return z + (np.roll(z, 1) + np.roll(z, -1)) / 4

    A = operator(LARGE, lambda z: blur(units * z.ravel()), lambda y: units * blur(y.ravel()))
    solution = model_of(A, blur(truth), rc.NonNegative()).solve(solver="active-set")
    assert solution.certified
    assert_close(solution.x * units, truth, 1e-9)


def test_small_integers_do_not_wrap_around():
    precision = sp.csr_array(np.uint8([[200, 20, 0], [20, 100, 30], [0, 30, 100]]))
    model = model_of(np.ones((3, 1)), [0, 1, np.nan], None, precision, missing="drop")
    assert_close(model.solve().x, 111 / 331)
    twice = sp.coo_array((np.uint8([200, 200]), ([0, 0], [1, 1])), shape=(2, 2))
    assert rc.GraphTV(twice).weights == 400
    assert_close(model_of(twice, [800, 0], rc.Tikhonov()).solve().x, [0, 2], 1e-4)


def test_a_networkx_graph_is_read_or_refused():
    with pytest.raises(ValueError, match="convert_node_labels_to_integers"):
        rc.GraphTV(networkx.grid_2d_graph(2, 3))
    star = networkx.Graph([(2, 0, {"weight": 5}), (0, 1)])
    assert_close(denoise([0, 4, 1], rc.GraphTV(star)).solve().x, [1, 3, 1])
