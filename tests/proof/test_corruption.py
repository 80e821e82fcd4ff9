"""No corruption of a start, a corrector or an accelerator yields a false claim.

Each part is made to lie in several ways. Whatever is then claimed must agree with the minimizer
that the sound solver proves, which other tests hold against rationals and closed forms.
"""

import warnings
from dataclasses import replace
from functools import cache

import cvxpy as cp
import numpy as np
import pytest

import regcvx as rc
from regcvx import accelerators
from regcvx.accelerators.merged import MergedCorrector
from regcvx.matrix_free.finish import OperatorCorrector, OperatorIterate
from regcvx.matrix_free.splitting import OperatorSplitting
from regcvx.matrix_free.starts import Starts
from regcvx.proof.enclosure import Enclosure
from regcvx.proof.proposal import Proposal
from regcvx.solvers import giving_up
from regcvx.solvers.batch import together
from regcvx.solvers.batch.proposer import Proposer
from regcvx.solvers.finish import iterate, multiprecision, refinement
from regcvx.solvers.finish.general import GeneralCorrector
from regcvx.solvers.finish.iterate import Iterate
from regcvx.solvers.starts import interior
from regcvx.solvers.starts.conic.start import ConicStart
from tests.helpers import denoise, normal


def tall(f, n=12, **more):
    A, truth = normal(2 * n, n), np.repeat([0.0, 1, 0.4], n // 3)
    return rc.Posterior(A, A @ truth, noise_precision=4, regularizer=f, **more)


MODELS = {
    "TV": lambda: tall(20 * rc.TV() + rc.NonNegative()),
    "trend": lambda: tall(20 * rc.Trend()),
    "groups": lambda: tall(30 * rc.GroupNorm(np.arange(12).reshape(4, 3)) + rc.Ball(1.5)),
    "auxiliaries": lambda: tall(9 * rc.Custom(lambda x: cp.sum_largest(x, 3))),
    "wavelet": lambda: tall(10 * rc.Wavelet("haar", 2)),
    "isotropic": lambda: denoise(normal(3, 4), 0.3 * rc.TV(True) + rc.Ball(2)),
    "signal": lambda: denoise(2 * normal(12), rc.TV()),
    "entries": lambda: denoise(2 * normal(12), rc.L1()),
    "coefficients": lambda: denoise(2 * normal(12), rc.Wavelet("haar", 2)),
    "lasso": lambda: tall(10 * rc.L1()),
    "image": lambda: denoise(2 * normal(4, 4), rc.TV()),
}
SUITED = {
    "PivotingStart": "TV",
    "ChainStart": "signal",
    "ProximalStart": "entries",
    "OrthogonalStart": "coefficients",
    "WorkingSetStart": "lasso",
    "ImageStart": "image",
    "SplittingStart": "TV",
}
LIES = {
    "scaled": lambda v: v * (1 + 1e-4),
    "barely moved": lambda v: v + 1e-11 * normal(*v.shape),
    "noise": lambda v: normal(*v.shape),
    "nan": lambda v: np.nan * v,
}


@cache
def truth(name):
    found = MODELS[name]().sample(2, seed=0, progress=False)
    assert found.certified.all() and np.all(found.unique == 1)
    return found


def assert_no_false_claim(name, exact, solver):
    with warnings.catch_warnings(action="ignore"):
        found = MODELS[name]().sample(2, seed=0, solver=solver, progress=False)
    errors = np.nan_to_num(np.abs(found.x - exact.x), nan=np.inf).reshape(2, -1).max(axis=1)
    assert np.all(errors <= found.error_bound + exact.error_bound)
    assert all(found.face(k) == exact.face(k) for k in np.flatnonzero(found.certified))
    assert np.all(found.unique != 0) and np.all((found.reason == "") == found.certified)
    return found


@pytest.fixture
def corrupt(monkeypatch):
    """Passes what a function returns through another, and fails if that never happens."""
    calls = []

    def wrap(owner, name, spoil):
        sound = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, **k: calls.append(1) or spoil(sound(*a, **k)))

    monkeypatch.setattr(giving_up, "MOST_PRODUCTS", 400)
    yield wrap
    assert calls


def gullible(monkeypatch):
    """The finish then offers every point as a converged one, and refines none."""
    for kind in (Iterate, OperatorIterate):
        monkeypatch.setattr(kind, "is_converged", True)
    monkeypatch.setattr(refinement, "is_ready_for_proof", lambda _: True)
    monkeypatch.setattr(giving_up, "MOST_ROUNDS", 0)


def spoiled(found, lie):
    """The proposals with a wrong z and u, or with a wrong sign if there is no `lie`."""
    if found is None:
        return None
    if not isinstance(found, Proposal):
        return (spoiled(each, lie) for each in found)
    if lie is not None:
        z, u = (Enclosure.of(LIES[lie](v.middle)) for v in (found.z, found.u))
        return replace(found, z=z, u=u, final=True)
    signs = np.zeros(found.u.middle.shape, np.int8) if found.signs is None else found.signs.copy()
    signs[:, 0] = signs[:, 0] == 0
    return found.on(signs)


@pytest.mark.parametrize("lie", [*LIES, None])
@pytest.mark.parametrize("kind", accelerators.STARTS, ids=lambda kind: kind.__name__)
def test_an_accelerator(monkeypatch, corrupt, kind, lie):
    exact = truth(name := SUITED[kind.__name__])
    monkeypatch.setattr(accelerators, "STARTS", (kind,))
    monkeypatch.setattr(kind, "suits", lambda _: True)

    def spoil(found):
        return spoiled(found, lie) if isinstance(found, Proposal) else list(spoiled(found, lie))

    corrupt(kind, "__call__", spoil)
    gullible(monkeypatch)
    assert_no_false_claim(name, exact, "active-set")


@pytest.mark.parametrize("lie", [*LIES, None])
@pytest.mark.parametrize("name", ["TV", "trend", "groups", "auxiliaries"])
def test_every_general_start_at_once(monkeypatch, corrupt, name, lie):
    exact = truth(name)
    corrupt(ConicStart, "proposals", lambda found: spoiled(found, lie))
    corrupt(interior, "proposals", lambda found: spoiled(found, lie))
    corrupt(multiprecision, "solve", lambda found: spoiled(found, lie))
    gullible(monkeypatch)
    assert_no_false_claim(name, exact, "clarabel")


@pytest.mark.parametrize("lie", [*LIES, None])
@pytest.mark.parametrize("name", ["TV", "trend", "groups", "auxiliaries", "isotropic"])
def test_the_batch(monkeypatch, corrupt, name, lie):
    exact = truth(name)
    corrupt(Proposer, "__call__", lambda found: (spoiled(found[0], lie), found[1]))
    monkeypatch.setattr(together, "is_final", lambda claim: np.ones(len(claim.x), bool))
    assert_no_false_claim(name, exact, "clarabel")


@pytest.mark.parametrize("lie", [*LIES, None])
@pytest.mark.parametrize("name", ["TV", "wavelet"])
def test_a_start_from_products(monkeypatch, corrupt, name, lie):
    exact = truth(name)
    corrupt(Starts, "proposals", lambda found: spoiled(found, lie))
    gullible(monkeypatch)
    assert_no_false_claim(name, exact, "matrix-free")


@pytest.mark.parametrize("lie", LIES)
@pytest.mark.parametrize("field", ["x", "y", "u", "rho"])
def test_admm_s_state(corrupt, field, lie):
    def spoil(state):
        own = getattr(state, field)
        if field == "x":
            return replace(state, x=np.nan_to_num(LIES[lie](own)))
        return replace(state, **{field: {k: LIES[lie](np.array(v)) for k, v in own.items()}})

    exact = truth("isotropic")
    corrupt(OperatorSplitting, "states", lambda states: map(spoil, states))
    assert_no_false_claim("isotropic", exact, "matrix-free")


@pytest.mark.parametrize("lie", LIES)
@pytest.mark.parametrize(
    ("kind", "name", "solver"),
    [
        (GeneralCorrector, "trend", "clarabel"),
        (GeneralCorrector, "groups", "active-set"),
        (MergedCorrector, "TV", "osqp"),
        (OperatorCorrector, "TV", "matrix-free"),
    ],
)
def test_a_corrector(monkeypatch, corrupt, kind, name, solver, lie):
    exact, lie = truth(name), LIES[lie]
    corrupt(kind, "step", lambda step: replace(step, dz=lie(step.dz), du=lie(step.du)))
    corrupt(kind, "multipliers", lambda pair: (lie(pair[0]), 0 * pair[1]))
    monkeypatch.setattr(refinement, "is_ready_for_proof", lambda _: True)
    assert_no_false_claim(name, exact, solver)


EVERY_ROUTE = [
    *((name, "clarabel") for name in ("TV", "trend", "groups", "auxiliaries")),
    *((name, "matrix-free") for name in ("TV", "wavelet")),
]


@pytest.mark.parametrize(("name", "solver"), EVERY_ROUTE)
def test_a_finish_that_has_other_data(monkeypatch, name, solver):
    """It converges to the minimizer of another problem, even if it scales its data in place."""
    exact, first, propose = truth(name), Iterate.first.__func__, Proposer.__call__

    def scaling(cls, objective, data, start):
        data *= 1 + 1e-4
        return first(cls, objective, data, start)

    def scaling_a_batch(self, data, *more):
        data *= 1 + 1e-4
        return propose(self, data, *more)

    monkeypatch.setattr(Iterate, "first", classmethod(scaling))
    monkeypatch.setattr(Proposer, "__call__", scaling_a_batch)
    monkeypatch.setattr(together, "_SHARPENINGS", 0)  # these mend it from the judge's residuals
    found = assert_no_false_claim(name, exact, solver)
    assert not np.any(found.certified & (found.error_bound < 1e-7))


@pytest.mark.parametrize(("name", "solver"), EVERY_ROUTE)
def test_a_finish_that_finds_no_residual(corrupt, name, solver):
    exact = truth(name)
    corrupt(
        iterate, "conditions", lambda c: replace(c, residual=Enclosure.of(0 * c.residual.middle))
    )
    assert_no_false_claim(name, exact, solver)
