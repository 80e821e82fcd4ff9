"""The proof's arithmetic and eigenvalue bounds, against exact rationals."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from regcvx.proof.enclosure import Enclosure, Linear, inverse_root, norm, quotient, total
from regcvx.proof.evidence.spectrum import Spectrum
from tests.helpers import normal
from validation.judges.rational import exact

seeds, depths = st.integers(0, 2**32), st.integers(2, 5)


def wild(rng, *shape, digits=30):
    return rng.normal(size=shape) * 10 ** rng.uniform(-digits, digits, shape)


def ends(found):
    parts = exact(found.padded(found.limbs))
    centre, radius = parts[:, :-1].sum(axis=1), parts[:, -1] * (1 + Fraction(1, 2**20))
    return centre - radius, centre + radius


@given(seeds, depths, st.booleans(), st.sampled_from([3, 30, 150]))
def test_products_are_enclosed_tightly(seed, depth, sparse, digits):
    rng = np.random.default_rng(seed)
    matrix = wild(rng, 7, 5, digits=digits) * (rng.random((7, 5)) < 0.7)
    x, a = wild(rng, 2, 2, 5, digits=digits), wild(rng, 7, digits=digits)
    x[:, 1] = 1e-17 * x[:, 0] * rng.normal(size=(2, 5))
    with np.errstate(over="ignore"):
        b = -(x[:, 0] @ matrix.T) / a  # so that nearly everything cancels
    b[~np.isfinite(b)] = 0
    linear = Linear(sp.csr_array(matrix) if sparse else matrix)
    found = total(depth, (linear, Enclosure(x, 2)), (a, b))
    truth = exact(x).sum(axis=1) @ exact(matrix).T + exact(a) * exact(b)
    lower, upper = ends(found)
    assert np.all(lower <= truth) and np.all(truth <= upper)
    assert np.all(abs(exact(found.middle) - truth) <= exact(found.radius))
    assert np.all(upper - lower <= 1e-14**depth * (abs(x[:, 0]) @ abs(matrix.T)) + 1e-295)


def test_an_exact_calculation_has_no_radius_and_underflow_has_one():
    assert not total(2, (0.1, 3.0), (-3.0, 0.1)).magnitude.any()
    assert total(2, (1e-200, 1e-200)).magnitude > 0 and norm(np.array([1e-300]), 1e100) > 0


def test_a_radius_is_carried_along():
    vague = Enclosure.of([1.0, -2.0]).widened(np.array([0.5, 0.25]))
    assert np.all(total(2, (vague, vague)).radius >= [1.25, 1.0625])
    assert total(2, (Linear(np.array([[2.0, -4.0]])), vague)).radius >= 2


@given(seeds, depths)
def test_quotients_and_roots(seed, depth):
    top, bottom = np.abs(wild(np.random.default_rng(seed), 2, 6))
    lower, upper = ends(quotient(depth, top, bottom))
    assert np.all(lower * exact(bottom) <= exact(top)) and np.all(
        exact(top) <= upper * exact(bottom)
    )
    lower, upper = ends(inverse_root(depth, Enclosure.of(top), 2))
    assert np.all(lower**2 * exact(top) <= 1) and np.all(upper**2 * exact(top) >= 1)
    assert np.all(upper - lower <= 1e-14**depth * upper)


def least(*given, precise):
    spectrum = Spectrum(*given)
    found = spectrum.least()
    return (
        (found or spectrum.least(doubled=True) or spectrum.least_in_multiprecision())
        if precise
        else found
    )


@pytest.mark.parametrize("gap", [1, 1e-3, 1e-6, 1e-9, 2.0**-52])
def test_a_bound_is_below_the_eigenvalue_and_near_it(gap):
    rows = np.array([[1, 1], [1, 1 + gap]])
    gram = exact(rows).T @ exact(rows)
    found = Fraction(least(rows, np.eye(2), np.ones(2), np.ones(2), precise=True))
    for shift, definite in ((found, True), (20 * found, False)):
        assert ((gram[0, 0] - shift) * (gram[1, 1] - shift) > gram[0, 1] ** 2) == definite


@pytest.mark.parametrize("precise", [False, True])
def test_a_singular_matrix_has_no_least(precise):
    rows = np.round(1e3 * normal(9, 4))
    rows[:, 3] = rows[:, 0] - 3 * rows[:, 1]
    assert least(rows, np.eye(4), np.full(9, 0.3), np.ones(4), precise=precise) == 0


def test_a_sparse_bound_has_the_closed_form_of_a_path():
    n = 2000
    rows = sp.eye_array(n + 1, n, format="csr") - sp.eye_array(n + 1, n, k=-1, format="csr")
    found = least(rows, sp.eye_array(n, format="csr"), np.ones(n + 1), np.ones(n), precise=False)
    assert 0.1 < found / (4 * np.sin(np.pi / (2 * n + 2)) ** 2) < 1


def test_sorting_a_matrix_later_leaves_its_products_alone():
    matrix = sp.csr_array(([-1.0, 2.0], [1, 0], [0, 2]), shape=(1, 2))
    linear = Linear(matrix)
    matrix.sort_indices()
    assert total(2, (linear, np.array([1.0, 10.0]))).middle[0, 0] == -8
