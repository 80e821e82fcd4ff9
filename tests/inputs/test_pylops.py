"""PyLops operators as their users write them, against their own dense matrices."""

import numpy as np
import pylops
import pytest
from scipy.linalg import circulant

import regcvx as rc
from regcvx.inputs import arrays
from tests.helpers import assert_close, normal

N = 16
B = normal(N)


@pytest.fixture
def kept_as_operator(monkeypatch):
    monkeypatch.setattr(arrays, "OPERATOR_LIMIT", 0)


def posterior(A, b=B, **more):
    return rc.Posterior(A, b, noise_precision=4, regularizer=rc.TV(), **more)


class Doubling(pylops.LinearOperator):
    """It has no adjoint, and it overwrites its input."""

    def __init__(self):
        super().__init__(dtype=float, shape=(N, N))

    def _matvec(self, x):
        x *= 2
        return x


class SymmetricDoubling(Doubling):
    _rmatvec = Doubling._matvec


def test_a_real_operator_whose_adjoint_has_a_complex_type(kept_as_operator):
    kernel = np.r_[3.0, 1, np.zeros(N - 3), 0.5]
    F = pylops.signalprocessing.FFT(N, dtype=complex)
    A = pylops.Real(N) @ F.H @ pylops.Diagonal(np.fft.fft(kernel), dtype=complex) @ F
    assert np.iscomplexobj(A.rmatvec(B)) and not np.iscomplexobj(A.matvec(B))
    found = posterior(A).solve(solver="matrix-free").x
    assert_close(found, posterior(circulant(kernel)).solve().x)


def test_an_operator_may_overwrite_its_input(monkeypatch):
    expected = posterior(2 * np.eye(N)).solve().x
    assert_close(posterior(Doubling()).solve().x, expected)
    monkeypatch.setattr(arrays, "OPERATOR_LIMIT", 0)
    assert_close(posterior(SymmetricDoubling()).solve(solver="matrix-free").x, expected)


@pytest.mark.parametrize("b", [B, B + 1j * B])
def test_a_missing_adjoint_is_named(kept_as_operator, b):
    with pytest.raises(TypeError, match="needs rmatvec"):
        posterior(Doubling(), b)


@pytest.mark.parametrize(
    ("dims", "layout"),
    [
        ((2, 8), {}),
        ((2, 8), {"shape": (8, 2)}),
        ((2, 8), {"shape": (4, 4)}),
        ((2, 8), {"shape": (2, 8), "order": "F"}),
        ((4, 4), {"shape": (4, 4), "order": "F"}),
    ],
)
def test_a_layout_that_contradicts_the_operator_is_warned_of(dims, layout):
    A = pylops.Identity(tuple(map(np.int64, dims)))
    with pytest.warns(rc.InputWarning, match=rf"Pass shape=\({dims[0]}, {dims[1]}\)"):
        posterior(A, **layout)


@pytest.mark.filterwarnings("error::regcvx.InputWarning")
@pytest.mark.parametrize(
    ("shape", "order"),
    [((2, 8), "C"), ((16,), "F"), ((8, 2), "F"), ((2, 1, 8), "C"), ((2, 2, 4), "C")],
)
def test_a_layout_that_agrees_is_not(shape, order):
    assert posterior(pylops.Identity((2, 8)), shape=shape, order=order).shape == shape
