"""Certificates of stored draws: of Gibbs steps, and with a model that is given again."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

import regcvx as rc
from regcvx.sampling.checkpoint import Checkpoint
from tests.helpers import assert_close, normal

pytestmark = [
    pytest.mark.filterwarnings("ignore::regcvx.CollapseWarning"),
    pytest.mark.filterwarnings("ignore::regcvx.InterpolationWarning"),
]

A, b, GAMMA = normal(12, 6), 3 * normal(12, seed=1), rc.Gamma(2, 1)
FULL = 0.6 ** np.abs(np.subtract.outer(range(12), range(12)))
BOTH = {"noise_precision": GAMMA, "strength": GAMMA}


def posterior(f=None, A=A, b=b, **more):
    noise = {} if "noise_cov" in more else {"noise_precision": 3}
    return rc.Posterior(A, b, regularizer=f or 0.3 * rc.TV() + rc.NonNegative(), **noise | more)


def joint():
    first = rc.Likelihood(A[:7], b[:7], noise_cov=0.3)
    second = rc.Likelihood(A[7:], b[7:], noise_precision=np.arange(1, 6) / 3)
    return rc.Posterior.joint([first, second], regularizer=rc.L1())


def with_a_variable(x):
    w = cp.Variable(6)
    return cp.norm1(x - w) + 0.7 * cp.norm1(cp.diff(w))


MAXIMUM = rc.MaxAffine(np.vstack([np.eye(6), -np.eye(6)]), np.zeros(12))
CASES = {
    "plain": (posterior, BOTH),
    "image": (lambda: posterior(shape=(2, 3), order="F"), BOTH),
    "prior": (lambda: posterior(prior=rc.GaussianPrior(0.3)), {"prior_precision": GAMMA}),
    "prior-vector": (
        lambda: posterior(prior=rc.GaussianPrior(np.arange(1, 7) / 3)),
        {"prior_precision": GAMMA},
    ),
    "covariance": (lambda: posterior(noise_cov=FULL), BOTH),
    "gaps": (
        lambda: posterior(b=np.r_[np.nan, b[1:]], noise_precision=FULL, missing="drop"),
        BOTH,
    ),
    "joint": (joint, BOTH),
    "operator": (lambda: posterior(A=aslinearoperator(A)), BOTH),
    "maximum": (lambda: posterior(0.3 * MAXIMUM), BOTH),
    "auxiliary": (lambda: posterior(0.3 * rc.Custom(with_a_variable)), BOTH),
    "fixed": (posterior, {"noise_precision": 0.7, "strength": 11.1}),
    "no-strength": (posterior, {"noise_precision": GAMMA, "strength": 0}),
}


@pytest.mark.parametrize("case", CASES)
def test_the_checker_accepts_each_gibbs_draw_with_its_dimension(case):
    make, hyperpriors = CASES[case]
    chains = rc.gibbs(make(), 3, warmup=0, thin=2, seed=0, solver="active-set", **hyperpriors)
    for place in np.ndindex(2, 3):
        certificate = chains.certificate(*place)
        checked = rc.check(certificate)
        assert checked.accepted  # with auxiliary variables, on the face that includes them
        assert checked.dimension == chains.face_dimension[place] or case == "auxiliary"
        assert_close(checked.x.astype(float), chains.x[place], 1e-12)
        assert certificate.arrays["error_bound"][0] < 1e-12


def test_a_certificate_follows_its_draw_through_slices_joins_files_and_checkpoints(tmp_path):
    def run(draws, seed):
        path = tmp_path / f"checkpoint{seed}"
        return rc.gibbs(posterior(), draws, warmup=0, seed=seed, checkpoint=path, **BOTH)

    run(2, 0)
    chains = run(4, 0)
    rc.concatenate([run(2, 2**70)[[0]], chains[[1], ::2]]).save(tmp_path / "run")
    loaded = rc.load(tmp_path / "run")
    for i in range(-4, 0):
        checked = rc.check(loaded.certificate(0, i, model=posterior()))
        assert checked.accepted
        assert_close(checked.x.astype(float), loaded.x[0, i], 1e-12)
    with pytest.raises(ValueError, match="needs model="):
        loaded.certificate(0, 0)
    with pytest.raises(IndexError, match="chain must be below 2, the number of chains"):
        chains.certificate(2, 0)


@pytest.mark.parametrize("thin", [1, 3])
def test_a_step_that_an_older_checkpoint_does_not_determine_is_refused(tmp_path, monkeypatch, thin):
    def run(draws):
        path = tmp_path / "run"
        return rc.gibbs(posterior(), draws, warmup=0, thin=thin, seed=0, checkpoint=path, **BOTH)

    def as_before(log, record, append=Checkpoint.append):
        append(log, {name: own for name, own in record.items() if name != "solved_at"})

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "append", as_before)
        run(4)
    chains, refused = run(5), []
    for i in range(5):
        try:
            checked = rc.check(chains.certificate(1, i))
        except rc.UnsupportedError as error:
            assert "older file or checkpoint" in str(error)
            refused.append(i)
        else:
            assert checked.accepted
            assert_close(checked.x.astype(float), chains.x[1, i], 1e-12)
    assert 4 not in refused and (thin > 1 or refused == [0])


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"b": 2 * b}, "the numbers in its A, b"),
        ({"noise_precision": 5}, "its noise precision is 5, and theirs is 3"),
        ({"regularizer": rc.L1()}, r"its regularizer is L1\(\)"),
        ({"shape": (2, 3)}, r"its shape is \(2, 3\), and theirs is \(6,\)"),
    ],
)
def test_another_model_is_named_as_the_cause(changes, cause):
    model = posterior()
    with pytest.raises(ValueError, match=f"not the model that these draws came from: {cause}"):
        model.sample(1).certificate(0, model=model.replace(**changes))


def test_draws_that_claim_no_minimizer_say_so():
    with pytest.raises(rc.UnsupportedError, match="minimize nothing"):
        rc.sample_continuous(posterior(rc.TV()), 2, warmup=1).certificate(0)
    with pytest.raises(rc.UnsupportedError, match="exact solver"):
        rc.gibbs(posterior(rc.TV()), 2, warmup=0, solver=rc.ADMM(5)).certificate(0, 0)
