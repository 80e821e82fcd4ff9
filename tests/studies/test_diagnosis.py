"""What an audit says is wrong. Each fault is planted by solving another model for the same data."""

import pickle

import cvxpy as cp
import numpy as np
import pytest

import regcvx as rc
from tests.helpers import denoise, normal

CATALOGUE = rc.testproblems.catalogue()
A = normal(30, 24)
B = A @ np.repeat([0, 1, 0.0], 8) + 0.3 * normal(30, seed=1)


def terms(tv=3, l1=2, constraint=True, **settings):
    return tv * rc.TV(**settings) + l1 * rc.L1() + (rc.NonNegative() if constraint else 0)


IMAGE = rc.Posterior(
    A,
    B,
    noise_precision=10,
    regularizer=terms(),
    prior=rc.GaussianPrior(4),
    shape=(4, 6),
    order="F",
)
DATA = IMAGE.perturbations(12, seed=0)


def answers(c_hat=DATA.c_hat, b_hat=DATA.b_hat, **changes):
    model = IMAGE.replace(**changes)
    return model.solve_each(b_hat, prior_offsets=c_hat if model.prior else None, solver="auto").x


FAULTS = {
    "a strength 1.15 times": lambda: answers(regularizer=1.15 * terms()),
    "a strength of TV 2 times": lambda: answers(regularizer=terms(tv=6)),
    "a strength of L1 0.5 times": lambda: answers(regularizer=terms(l1=1)),
    "a weight on the misfit 2 times": lambda: answers(noise_precision=20),
    "a weight on the prior 3 times": lambda: answers(prior=rc.GaussianPrior(12)),
    "a prior that isn't perturbed": lambda: answers(0 * DATA.c_hat),
    "data that aren't perturbed": lambda: answers(b_hat=0 * DATA.b_hat + B),
    "a model that ignores the prior": lambda: answers(prior=None),
    "a model that ignores L1": lambda: answers(regularizer=terms(l1=0)),
    "a model that ignores NonNegative": lambda: answers(regularizer=terms(constraint=False)),
    "pixels that are read in the other order": lambda: answers(order="C"),
    "pixels that are returned in the other order": lambda: answers().reshape(12, 24),
    "TV with periodic ends": lambda: answers(regularizer=terms(periodic=True)),
    "isotropic in place of anisotropic TV": lambda: answers(regularizer=terms(isotropic=True)),
    "A rounded to single precision": lambda: answers(A=A.astype(np.float32)),
    "b_hat rounded to single precision": lambda: answers(b_hat=DATA.b_hat.astype(np.float32)),
}


@pytest.mark.parametrize("cause", FAULTS)
def test_a_planted_fault_is_named_and_nothing_else(cause):
    report = rc.audit(IMAGE, FAULTS[cause](), seed=0)
    assert report.verdict.startswith(f"Its answers are exact for {cause}")
    assert len(report.findings) == 1 and cause in report.findings[0]
    assert report.summary().startswith(report.verdict)


def test_two_faults_at_once_from_an_inexact_solver():
    x = answers(regularizer=terms(tv=4.5, periodic=True)) + 1e-6 * normal(12, 4, 6)
    report = rc.audit(IMAGE, x, seed=0)
    assert "accurate to" in report.verdict and len(report.findings) == 2
    assert "periodic ends and a strength of TV 1.5 times" in report.verdict
    assert pickle.loads(pickle.dumps(report)).findings == report.findings
    assert "No cause was looked for" in rc.audit(IMAGE, x, seed=0, diagnose=False).verdict


@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
@pytest.mark.parametrize("factor", [0.01, 1.15])
def test_a_factor_is_found_in_any_unit_from_a_closed_form(unit, factor):
    units = np.array([1, unit, 3])
    model = rc.RegularizedGaussian(
        units * [2, -2, 0], units**2, regularizer=rc.L1(weights=1 / units)
    )
    report = rc.audit(model, lambda z: np.sign(z) * (abs(z) - factor * units).clip(0), seed=0)
    assert report.verdict == f"Its answers are exact for a strength {factor} times the model's."
    assert f"A factor of {1 / factor:.4g} on the misfit" in report.findings[0]


@pytest.mark.filterwarnings("ignore::regcvx.UncertifiedWarning")
def test_a_factor_on_a_term_that_only_cvxpy_can_solve():
    def model(strength):
        smooth = strength * rc.Custom(cp.log_sum_exp)
        return rc.Posterior(A[:, :5], B, noise_precision=1, regularizer=smooth)

    settings = {"draws": 6, "seed": 0, "exact": "clarabel"}
    report = rc.audit(model(1), lambda b_hat: model(1.5).solve(b_hat).x, **settings)
    assert "for a strength 1.5 times" in report.verdict


def test_a_strength_that_leaves_only_constants_is_not_given_as_known():
    settings = {"draws": 20, "seed": 0}
    report = rc.audit(denoise([3.0, 14], rc.TV()), lambda z: 0 * z + z.mean(), **settings)
    assert "so high that a higher one changes nothing" in report.verdict
    report = rc.audit(denoise([3.0, 4], rc.L1()), lambda z: 0 * z, **settings)
    assert not report.findings and "the same for every draw" in report.verdict


@pytest.mark.parametrize("rho", [1e-3, 0.1, 10])
@pytest.mark.parametrize("split", [False, True])
def test_a_right_admm_that_is_slow_gets_no_cause(rho, split):
    """With a small ρ, its x begins near the least squares, and its split variable at zero."""
    model = rc.Posterior(A, B, noise_precision=10, regularizer=20 * rc.L1())
    inverse = np.linalg.inv(10 * A.T @ A + rho * np.eye(24))

    def iterates(b_hat):
        z = u = np.zeros(24)
        while True:
            x = inverse @ (10 * A.T @ b_hat + rho * (z - u))
            z = np.sign(x + u) * (abs(x + u) - 20 / rho).clip(0)
            u = u + x - z
            yield z if split else x

    study = rc.accuracy(model, iterates, at=[10, 100], draws=20, seed=0)
    for report in study.reports.values():
        assert all("has not converged" in finding for finding in report.findings)
    assert "Its answers are exact for" not in str(study) and "accurate to" not in str(study)


@pytest.mark.parametrize(("offset", "kind"), [(1e5, np.float32), (1e10, float)])
def test_a_wrong_solver_far_from_the_origin_is_not_excused(offset, kind):
    model = denoise(offset + np.arange(3.0), rc.L1())
    report = rc.audit(model, lambda z: (z - 1 + [0.4, -0.4, 0]).astype(kind), draws=20, seed=0)
    assert report.verdict.startswith("Its answers are off by up to 0.4") and not report.findings


@pytest.mark.parametrize("fault", [lambda x: x + 0.1, lambda x: 1.1 * x, lambda x: x[::-1]])
def test_an_unknown_fault_gets_no_cause(fault):
    report = rc.audit(IMAGE, fault(answers()), seed=0)
    assert not report.findings and "No cause was found" in report.verdict


@pytest.mark.parametrize("name", CATALOGUE)
def test_no_cause_is_named_for_a_right_solver(name):
    model = CATALOGUE[name]
    exact = model.sample(6, seed=0, solver="auto")
    assert rc.audit(model, "clarabel", exact=exact).verdict.startswith("Its answers are exact")
    for iterations in (5, 2000):  # as bare arrays, of which nothing is known
        x = model.sample(6, seed=0, solver=rc.ADMM(iterations, feasible=True)).x
        assert rc.audit(model, x, exact=exact, thresholds=[0]).findings == ()


def test_a_right_solver_is_told_its_accuracy_and_its_threshold():
    x = answers()
    report = rc.audit(IMAGE, x + 2e-7 * np.sign(normal(12, 4, 6)) + 2e-5 * (x > 0), seed=0)
    assert report.statistics["wrong_face"].value == 1 and not report.findings
    assert report.verdict == (
        "It is accurate to 2e-05, and it has the right faces at a threshold of 1e-06."
    )


def test_single_precision_and_early_stopping():
    report = rc.audit(IMAGE, answers().astype(np.float32), seed=0)
    assert len(report.findings) == 1 and "single precision" in report.verdict
    report = rc.audit(IMAGE, rc.ADMM(3), exact=report.exact)
    assert len(report.findings) == 1 and report.verdict.startswith("It has not converged")


@pytest.mark.filterwarnings("ignore::regcvx.NonUniqueWarning")
def test_the_right_fit_is_not_enough_among_many_minimizers():
    seen = np.eye(12)[::3]
    model = rc.Posterior(seen, [0, 2, 4, 6], noise_precision=25, regularizer=rc.TV())
    exact = model.sample(10, seed=0)
    lines = [np.interp(range(12), range(0, 12, 3), row[::3]) for row in exact.x]
    assert rc.audit(model, np.array(lines), exact=exact).verdict.startswith("Its answers are exact")
    rough = lines + 3 * ~seen.any(axis=0)
    assert rc.audit(model, rough, exact=exact).verdict.startswith("Its answers are off")


def approaching(limit):
    def iterates(z):
        x = 0 * z
        while True:
            yield (x := (x + limit(z)) / 2)

    return iterates


def test_accuracy_tells_another_answer_from_too_few_iterations():
    model, settings = denoise([3.0, 4, 0], rc.L1()), {"draws": 200, "seed": 0}

    def shrunk(z, by=1):
        return np.sign(z) * (abs(z) - by).clip(0)

    study = rc.accuracy(model, approaching(lambda z: shrunk(z, 1.3)), at=[1, 60], **settings)
    assert "converged to another answer. Its answers are exact for a strength 1.3" in str(study)
    assert "not yet" not in str(study) and "not converged" in study.reports[1].findings[0]
    study = rc.accuracy(model, approaching(lambda z: shrunk(z) + 0.3), at=[20, 60], **settings)
    assert "converged to another answer" in str(study) and "No cause was found" in str(study)
    study = rc.accuracy(model, approaching(shrunk), at=[1, 2], **settings)
    assert "not yet" in str(study) and "another answer" not in str(study)
