"""A complex x, against closed forms and against CVXPY with a complex variable."""

import pickle
import warnings
from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.fft import fft, ifft
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import regcvx as rc
from regcvx.geometry import transform
from regcvx.inputs import arrays

pywt = pytest.importorskip("pywt")

from validation.benchmarks.complex_models import FROM_PRODUCTS, complex_case, normal  # noqa: E402
from validation.benchmarks.complex_x import CVXPY_ACCURACY  # noqa: E402

RNG = np.random.default_rng(0)
A, B, Y = normal(RNG, 9, 6), 3 * normal(RNG, 9), 2 * normal(RNG, 6)
D = normal(RNG, 3, 6)


def posterior(regularizer=None, matrix=A, b=B, **more):
    more = {"noise_precision": 2} | more
    return rc.Posterior(matrix, b, regularizer=regularizer, dtype=complex, **more)


def denoising(y, regularizer, **more):
    return rc.RegularizedGaussian(y, 1, regularizer=regularizer, dtype=complex, **more)


def shrunk(t, weight):
    return t * np.maximum(1 - weight / np.abs(t), 0)


def by_cvxpy(penalty=lambda x: 0, constraints=lambda x: []):
    x = cp.Variable(6, complex=True)
    cp.Problem(cp.Minimize(cp.sum_squares(A @ x - B) + penalty(x)), constraints(x)).solve(
        cp.CLARABEL
    )
    return x.value


@pytest.mark.quick
@pytest.mark.parametrize("solver", ["clarabel", "active-set", "matrix-free", "auto"])
def test_the_lasso_shrinks_the_modulus(solver):
    found = posterior(rc.L1(), np.eye(2), [3 + 4j, 0.5j], noise_precision=1).solve(solver=solver)
    assert found.certified and found.face.dimension == 2 and found.x[1] == 0
    assert abs(found.x[0] - (2.4 + 3.2j)) <= found.error_bound + 1e-15 < 1e-10
    assert found.face.signs["L1"].tolist() == [1, 0]


@pytest.mark.parametrize("number", range(24))
def test_random_models_have_cvxpys_solution_and_one_face(number):
    case = complex_case(0, number)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        theirs = case.by_cvxpy()
    ours = case.model.solve(solver="active-set")
    assert ours.certified and np.abs(ours.x - theirs).max() < CVXPY_ACCURACY
    assert case.objective(ours.x) <= case.objective(theirs) * (1 + 1e-12)
    assert ours.objective == pytest.approx(case.objective(ours.x), rel=1e-12)
    for solver in ["clarabel", *["matrix-free"] * (case.term in FROM_PRODUCTS)]:
        other = case.model.solve(solver=solver)
        assert other.face == ours.face
        assert np.abs(other.x - ours.x).max() <= other.error_bound + ours.error_bound
    assert np.abs(case.model.solve(solver=rc.ADMM(3000)).x - ours.x).max() < 1e-3


@pytest.mark.parametrize(
    "term", [rc.L1(), rc.TV(), rc.Trend(), rc.Wavelet("haar", 1), rc.GroupNorm([[0, 1], [2]])]
)
def test_turning_the_datas_phase_turns_the_solutions(term):
    turn = np.exp(0.7j)
    first, second = (posterior(9 * term, b=b).solve() for b in (B, turn * B))
    assert first.face == second.face and np.allclose(turn * first.x, second.x, atol=1e-9, rtol=0)


def test_weights_of_zero_and_infinity_keep_their_places_in_the_face():
    weights = np.array([0, np.inf, 0.3, 50, 1, 0])
    found = denoising(Y, 0.7 * rc.L1(weights=weights)).solve()
    assert found.certified and np.allclose(found.x, shrunk(Y, 0.7 * weights), atol=1e-12)
    assert found.face.signs["L1"].tolist() == [2, 0, 1, 0, 1, 2, 0] and found.face.dimension == 8


def test_a_groups_weight_is_not_rounded_with_the_strength():
    model = denoising([3 + 4j], 0.1 * rc.L1(weights=0.7))
    checked = rc.check(model.certificate())
    assert checked.objective(np.array([3 + 4j])) == 5 * Fraction(0.1) * Fraction(0.7)
    due = 3 * (1 - Fraction(0.1) * Fraction(0.7) / 5)
    found = model.solve()
    assert abs(Fraction(found.x[0].real) - due) <= found.error_bound < 1e-12


@pytest.mark.parametrize("dtype", [float, complex])
def test_a_strength_of_zero_may_leave_out_some_of_a_terms_pieces(dtype):
    f = 0 * rc.TV(isotropic=True) + 0 * rc.L1(weights=1 - np.eye(3)) + rc.L1()
    found = rc.RegularizedGaussian(3 * np.eye(3), 1, regularizer=f, dtype=dtype).solve()
    assert np.allclose(found.x, 2 * np.eye(3)) and found.face.signs["L1_2"].sum() == 3


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize("solver", ["active-set", "matrix-free"])
def test_wavelets_shrink_the_moduli_of_pywavelets_coefficients(order, large, solver, monkeypatch):
    monkeypatch.setattr(transform, "_LARGE", 0 if large else np.inf)
    y, weights = normal(np.random.default_rng(1), 8, 16), [0.0, 1.5]
    smooth, *levels = pywt.wavedec2(y, "haar", "periodization", 2)
    levels = [[shrunk(b, w) for b in own] for own, w in zip(levels, weights, strict=True)]
    model = denoising(y, rc.Wavelet("haar", weights=weights), order=order)
    found = model.solve(solver=solver)
    assert np.allclose(found.x, pywt.waverec2([smooth, *levels], "haar"), atol=1e-10)
    signs = np.append(np.full(24, 2), np.ravel([levels[1][k] for k in (1, 0, 2)]) != 0)
    assert found.certified and np.array_equal(found.face.signs["Wavelet"], signs)
    assert model.face_of(found.x, threshold=1e-9) == found.face


def test_quadratic_terms_have_their_closed_form():
    P = np.array([[2, 1, 0], [1, 2, 0], [0, 0, 1.0]])
    prior = rc.GaussianPrior(P, operator=D, offset=Y[:3])
    model = posterior(3 * rc.Tikhonov(offset=Y), prior=prior)
    H = 2 * A.conj().T @ A + D.conj().T @ P @ D + 3 * np.eye(6)
    samples, data = model.sample(2, seed=1), model.perturbations(2, seed=1)
    for x, b, c in zip(samples.x, data.b_hat, data.c_hat, strict=True):
        assert np.allclose(H @ x, 2 * A.conj().T @ b + D.conj().T @ P @ c + 3 * Y)
    assert np.allclose(model.solve_each(data).x, samples.x)


def test_each_part_has_the_noise_that_is_given():
    """It fails by chance about once in 100,000 seeds."""
    cov = np.array([[4, 1], [1, 1.0]])
    x = rc.RegularizedGaussian([1j, 2], cov, dtype=complex).sample(4000, seed=0, solver="auto").x
    assert np.allclose(np.cov(np.hstack([x.real, x.imag]).T), np.kron(np.eye(2), cov), atol=0.42)
    assert np.allclose(x.mean(axis=0), [1j, 2], atol=0.17)


CONSTRAINED = {
    "ball": (rc.Ball(0.5, Y), {"constraints": lambda x: [cp.norm(x - Y) <= 0.5]}),
    "equations": (rc.Polyhedron(E=D, e=Y[:3]), {"constraints": lambda x: [D @ x == Y[:3]]}),
    "ties": (
        rc.Trend(0, points=[0, 0, 1, 2, 3, 4]),
        {"penalty": lambda x: cp.norm1(x[2:] - x[1:-1]), "constraints": lambda x: [x[0] == x[1]]},
    ),
}
CUSTOM = {
    "norm1": {"penalty": lambda x: 9 * cp.norm1(D @ x - 1j)},
    "abs": {"penalty": lambda x: np.arange(6) @ cp.abs(cp.conj(x) - Y)},
    "norm2": {"penalty": lambda x: 9 * cp.norm(x[:3]) + cp.sum_squares(D @ x)},
    "squares": {"penalty": lambda x: cp.norm(x - Y) ** 2 + cp.sum(cp.abs(x) ** 2)},
    "parts": {"constraints": lambda x: [cp.real(x) >= 0, cp.imag(x[0]) <= -1, cp.sum(x) == 1 + 1j]},
}


@pytest.mark.parametrize("name", [*CONSTRAINED, *CUSTOM])
def test_constraints_and_custom_terms_are_certified(name):
    term, stated = CONSTRAINED.get(name) or (rc.Custom(**CUSTOM[name]), CUSTOM[name])
    found = posterior(term).solve()
    assert found.certified and np.abs(found.x - by_cvxpy(**stated)).max() < 1e-3


@pytest.mark.parametrize(
    ("term", "stated"),
    [
        (rc.L1Ball(2, Y), {"constraints": lambda x: [cp.norm1(x - Y) <= 2]}),
        (9 * rc.GroupNorm([[0, 1, 2]], np.inf), {"penalty": lambda x: 9 * cp.max(cp.abs(x[:3]))}),
        (9 * rc.GroupNorm([[0, 1, 2]], 3), {"penalty": lambda x: 9 * cp.norm(cp.abs(x[:3]), 3)}),
    ],
)
def test_norms_of_moduli_are_solved_and_not_certified(term, stated):
    with pytest.warns(rc.UncertifiedWarning):
        found = posterior(term).solve()
    assert not found.certified and np.abs(found.x - by_cvxpy(**stated)).max() < 1e-3


@pytest.mark.parametrize(
    "term",
    [
        *(rc.NonNegative(), rc.Box(0, 1), rc.Monotone(), rc.Convex(), rc.Concave(), rc.Simplex()),
        *(rc.Polyhedron(np.ones((1, 6)), 1), rc.MaxAffine(np.eye(6), 0)),
    ],
)
def test_terms_that_need_an_order_are_refused(term):
    with pytest.raises(rc.UnsupportedError, match=f"{type(term).__name__} .* have no order"):
        posterior(term)


@pytest.mark.parametrize(
    "more",
    [
        {"regularizer": rc.L1(D)},
        {"regularizer": rc.Ball(1, Y)},
        {"prior": rc.GaussianPrior(1, offset=Y)},
    ],
)
def test_complex_arguments_need_a_complex_x(more):
    with pytest.raises(TypeError, match="must be real.*dtype=complex"):
        rc.Posterior(A.real, B.real, noise_precision=1, **more)


def test_dtype_is_checked_given_back_and_replaced():
    model = posterior(rc.L1(), A.real, B.real)
    real = model.replace(dtype=float)
    assert (model.dtype, real.dtype) == (complex, float) and "complex" in repr(model)
    assert np.allclose(model.solve().x, real.solve().x, atol=1e-12)
    assert np.array_equal(
        real.replace(dtype=complex).sample(2, seed=0).x, model.sample(2, seed=0).x
    )
    for wrong, error in ((int, ValueError), ("nonsense", TypeError)):
        with pytest.raises(error, match="dtype must be float or complex"):
            model.replace(dtype=wrong)
    with pytest.raises(TypeError, match="dtype=complex"):
        rc.RegularizedGaussian(Y, 1)


def test_joint_models_gaps_and_correlated_noise():
    cov, b = np.eye(4) + 0.3, np.append(B[4:8], np.nan)
    parts = [
        rc.Likelihood(A[:4], B[:4], noise_cov=cov),
        rc.Likelihood(sp.csr_array(A[4:].real), b, noise_precision=2, missing="drop"),
    ]
    M, P = np.vstack([A[:4], A[4:8].real]), sp.block_diag([np.linalg.inv(cov), 2 * np.eye(4)])
    x = rc.Posterior.joint(parts, dtype=complex).solve().x
    assert np.allclose(M.conj().T @ (P @ (M @ x - B[:8])), 0, atol=1e-9)


def real_only(x):
    return np.asarray(x).real


OPERATORS = {
    "complex": (A, aslinearoperator(A)),
    "real": (A.real, aslinearoperator(A.real)),
    "real code": (
        A.real,
        LinearOperator(A.shape, lambda x: A.real @ real_only(x), lambda y: real_only(y) @ A.real),
    ),
    "real part": (
        A.real,
        LinearOperator(A.shape, lambda x: A.real @ ifft(fft(x)).real, lambda y: y @ A.real),
    ),
    "real adjoint": (A, LinearOperator(A.shape, A.dot, lambda y: (A.conj().T @ y).real)),
}


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.parametrize("limit", [0, arrays.OPERATOR_LIMIT])
@pytest.mark.parametrize("solver", ["active-set", "matrix-free"])
def test_operators_act_as_their_matrices(name, limit, solver, monkeypatch):
    monkeypatch.setattr(arrays, "OPERATOR_LIMIT", limit)
    due, found = (posterior(9 * rc.L1(), own).solve(solver=solver) for own in OPERATORS[name])
    assert found.face == due.face and found.certified and np.allclose(found.x, due.x, atol=1e-9)


def test_an_operator_that_conjugates_is_refused():
    with pytest.raises(rc.UnsupportedError, match="linear over the complex numbers"):
        posterior(matrix=LinearOperator(A.shape, lambda x: A @ x.conj(), dtype=complex))


def test_a_real_pylops_operator_that_drops_some_of_the_imaginary_part():
    pylops = pytest.importorskip("pylops")
    operator = pylops.FirstDerivative(6) + pylops.Identity(6)
    assert np.allclose(operator.todense() @ posterior(None, operator, Y).solve().x, Y)
    for antilinear in (pylops.Real(6), pylops.Conj(6)):
        with pytest.raises(rc.UnsupportedError, match="linear over the complex numbers"):
            posterior(None, antilinear, Y)


@pytest.mark.parametrize("c", [np.array([1e-9 + 1j, 2j]), np.array([9e-6 + 2e-5j, 1e-5j])])
def test_a_constant_keeps_a_real_part_that_cvxpy_takes_for_zero(c):
    found = denoising([0, 0], rc.Custom(lambda x: 5 * cp.norm1(x - c))).solve()
    assert found.certified and np.array_equal(found.x, c)
    unread = denoising([0, 0], rc.Custom(lambda x: 5 * cp.norm_inf(x - c)))
    with pytest.warns(rc.UncertifiedWarning):
        assert np.abs(unread.solve().x - c).max() < 1e-2 * np.abs(c).max()


@pytest.mark.parametrize("dtype", [float, complex])
def test_models_that_differ_only_in_imaginary_parts_are_told_apart(dtype, tmp_path):
    def sample(c):
        f = rc.Custom(lambda x: cp.norm1(x - np.array([1, c])))
        model = rc.RegularizedGaussian([1, 2], 1, regularizer=f, dtype=dtype)
        with warnings.catch_warnings(action="ignore", category=rc.UncertifiedWarning):
            return model.sample(2, seed=0, checkpoint=tmp_path / "run")

    assert np.array_equal(sample(1j).x, sample(1j).x)
    with pytest.raises(rc.CheckpointError, match="another model"):
        sample(-1j)


def test_a_bound_on_one_part_counts_as_the_entry_s():
    samples = denoising([-1, 1j], rc.Custom(constraints=lambda x: [cp.real(x) >= 0])).sample(
        30, seed=0
    )
    assert np.array_equal(samples.bound_probability(), (samples.x.real == 0).mean(axis=0))
    assert samples.bound_probability().min() > 0 == samples.zero_probability().max()


def test_a_pickled_model_draws_the_same():
    model = posterior(9 * rc.TV(), aslinearoperator(A))
    again = pickle.loads(pickle.dumps(model)).replace(b=B)
    assert np.array_equal(again.sample(2, seed=0).x, model.sample(2, seed=0).x)


@pytest.mark.parametrize("operator", [False, True])
def test_the_jacobian_is_the_derivative(operator, monkeypatch):
    monkeypatch.setattr(arrays, "OPERATOR_LIMIT", 0)
    model, solver = posterior(20 * rc.L1()), "active-set"
    if operator:
        model, solver = model.replace(A=aslinearoperator(A)), "matrix-free"
    change, found = 1e-6 * normal(np.random.default_rng(2), 9), model.solve(solver=solver)
    moved = (model.solve(B + change, solver=solver).x - found.x).view(float)
    J, stacked = found.jacobian(), np.append(change.real, change.imag)
    assert 0 < found.face.dimension < 12 and np.allclose(J @ stacked, moved, atol=1e-11, rtol=0)
    assert moved @ (J @ stacked) == pytest.approx((J.T @ moved) @ stacked)


def test_the_exported_problems_have_the_same_minimizer():
    model = posterior(rc.L1(weights=np.arange(6) * 3.0))
    problem, arrays, x = model.to_cvxpy(), model.to_arrays(), model.solve().x
    problem.solve()
    assert np.allclose(problem.var_dict["x"].value.view(complex), x, atol=1e-3)
    assert arrays["w1"].tolist() == [3, 6, 9, 12, 15] and "1i*x(2:2:end)" in arrays["formula"]
    assert np.allclose((arrays["A"] @ x.view(float))[9:], (A @ x).imag)


def test_data_that_no_real_x_fits_get_a_warning():
    F = np.fft.fft(np.eye(8), norm="ortho")
    model = rc.Posterior(F, F @ np.full(8, 1j), noise_precision=1, regularizer=rc.L1())
    coils = rc.testproblems.mri(16, coils=4, phase=True).posterior(rc.L1(), dtype=float)
    slight = rc.testproblems.mri(16, coils=4, phase=0.2, noise_precision=1e6)
    for call in (
        model.solve,
        lambda: model.certify(np.zeros(8)),
        coils.solve,
        slight.posterior(rc.Tikhonov(), dtype=float).solve,
        lambda: coils.sample(1),
        lambda: rc.tune(coils, strengths=[1]),
    ):
        with pytest.warns(rc.RegcvxWarning) as caught:
            call()
        assert any("dtype=complex" in str(each.message) for each in caught)


@pytest.mark.parametrize("precision", [1e-2, 2500, 1e8])
@pytest.mark.parametrize("coils", [1, 4])
def test_a_real_image_gets_none_whatever_noise_is_stated(precision, coils):
    model = rc.testproblems.mri(16, coils=coils).posterior(prior=rc.GaussianPrior(1))
    assert model.replace(noise_precision=precision).solve().x.dtype == float
