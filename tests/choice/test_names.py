import inspect

import numpy as np
import pytest

import regcvx as rc
from regcvx.cli import main
from tests.helpers import VAGUE, denoise

MODEL, QUIET = denoise([0.0, 3, 3.5, -1.2], rc.L1()), {"progress": False}
DRAWS = MODEL.sample(60, seed=5, solver="active-set").x

pytestmark = pytest.mark.filterwarnings("ignore::regcvx.EndOfPathWarning")

# For each call, the name of its argument, and a function that says whether it was exact.
CALLS = {
    "sample": ("solver", lambda **k: MODEL.sample(2, **k).certified.all()),
    "solve": ("solver", lambda **k: MODEL.solve(**k).certified),
    "solve_each": ("solver", lambda **k: MODEL.solve_each(DRAWS[:2], **k).certified.all()),
    "prox": ("solver", lambda **k: MODEL.prox(DRAWS[0] + 0.1, **k).certified),
    "certify": ("solver", lambda **k: MODEL.certify([0, 2, 2.5, 0], [0, 3, 3.5, 0], **k).certified),
    "certificate": ("solver", lambda **k: rc.check(MODEL.certificate([0, 3, 4, 0], **k)).accepted),
    "gibbs": ("solver", lambda **k: rc.gibbs(MODEL, 2, warmup=0, seed=0, **k).certified.all()),
    "tune": ("solver", lambda **k: rc.tune(MODEL, strengths=[0.3, 2], **k).certified.all()),
    "coverage": ("solver", lambda **k: rc.coverage(MODEL, DRAWS[0], 2, 2, **k).certified == 1),
    "audit": ("exact", lambda **k: rc.audit(MODEL, "AUTO", draws=2, **k).error.max() < 1e-9),
    "accuracy": (
        "exact",
        lambda **k: rc.accuracy(MODEL, rc.ADMM(), at=[1], draws=2, **k).exact.certified.all(),
    ),
    "compare": ("exact", lambda **k: rc.compare(MODEL, DRAWS, **k).exact.certified.all()),
}


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("name", ["Auto", "Clarabel", "OSQP", "Active-Set", "MATRIX-FREE"])
def test_every_function_takes_every_name_in_any_case(call, name):
    argument, is_exact = CALLS[call]
    assert is_exact(**{argument: name})


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize(("wrong", "error"), [("fast", ValueError), (3, TypeError)])
def test_a_wrong_solver_is_named(call, wrong, error):
    argument, is_exact = CALLS[call]
    with pytest.raises(error, match=f"^{argument} must be 'auto', 'clarabel', .* got {wrong!r}$"):
        is_exact(**{argument: wrong})


@pytest.mark.parametrize("call", ["certify", "tune", "audit", "compare"])
def test_admm_is_refused_where_a_proof_is_needed(call):
    argument, is_exact = CALLS[call]
    with pytest.raises(ValueError, match=f"^{argument} must be .* got ADMM"):
        is_exact(**{argument: rc.ADMM()})


def test_compare_draws_with_the_solver_that_it_is_given():
    assert set(rc.compare(MODEL, DRAWS, exact="osqp", **QUIET).exact.solver) == {"osqp"}
    with pytest.raises(ValueError, match="exact must be"):
        rc.assert_consistent(MODEL, DRAWS, exact="fast")


def test_the_command_line_takes_the_same_names(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.savez("problem.npz", A=np.eye(4), b=[0, 3, 3.5, -1])
    command = "sample problem.npz --noise-precision 1 --l1 1 --tune --solver AUTO --out draws.npz"
    assert main(command.split()) == 0 and rc.load("draws.npz").settings["used"] == "active-set"
    assert main(["demo", "--draws", "3", "--solver", "Auto"]) == 0
    assert "auto, seed 0" in capsys.readouterr().out
    model, seen, compare = rc.testproblems.catalogue()["deblurring-tv"], [], rc.compare
    np.save("own.npy", model.sample(60, seed=1, solver="auto").x)
    monkeypatch.setattr(rc, "compare", lambda *a, **k: seen.append(k["exact"]) or compare(*a, **k))
    assert main(["compare", "deblurring-tv", "own.npy", "--exact", "Auto"]) == 0
    assert seen == ["auto"]


@pytest.mark.parametrize(
    ("function", "more"),
    [
        (rc.gibbs, {"draws": 2, "warmup": 0, "strength": VAGUE, "seed": 0}),
        (rc.tune, {"strengths": [0.3, 2]}),
        (rc.coverage, {"truth": DRAWS[0], "repeats": 2, "draws": 2}),
        (rc.audit, {"solver": DRAWS[:2], "seed": 5}),
        (rc.accuracy, {"solver": {"own": DRAWS[:2]}, "seed": 5}),
        (rc.sample_continuous, {"draws": 2, "warmup": 0, "seed": 0}),
        (rc.in_support, {"x": DRAWS[0]}),
    ],
)
@pytest.mark.filterwarnings("ignore::regcvx.CollapseWarning")
def test_the_first_argument_is_model_or_posterior(function, more):
    assert repr(function(model=MODEL, **more)) == repr(function(posterior=MODEL, **more))
    for arguments, both in (((MODEL,), {}), ((), {"model": MODEL})):
        with pytest.raises(TypeError, match=f"{function.__name__} got both model and posterior"):
            function(*arguments, posterior=MODEL, **both, **more)


def test_no_public_function_calls_its_first_argument_posterior():
    functions = filter(inspect.isfunction, (getattr(rc, name) for name in rc.__all__))
    assert "posterior" not in {next(iter(inspect.signature(f).parameters)) for f in functions}


def test_a_warning_within_a_study_points_at_the_callers_line():
    with pytest.warns(rc.UncertifiedWarning) as caught:
        rc.audit(denoise([1.0, 2], rc.Ball(1)), lambda b: b, draws=2, exact="matrix-free")
    assert {each.filename for each in caught} == {__file__}


def test_accuracy_studies_a_named_solver_under_its_name():
    study = rc.accuracy(MODEL, "Auto", draws=2, seed=0, progress=False)
    assert list(study.reports) == ["Auto"]
