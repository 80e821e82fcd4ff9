import signal
import subprocess
import sys
import time
from pathlib import Path

import cvxpy as cp
import pytest

import regcvx as rc
from regcvx.solvers.conic.solver import ConicSolver
from tests.helpers import VAGUE, assert_close, assert_same_draws, blur


def sample(draws, strength=20, **more):
    return blur(strength * rc.TV()).sample(draws, **{"seed": 0} | more)


def gibbs(draws, strength=1, **more):
    settings = {"seed": 0, "warmup": 3, "thin": 2, "noise_precision": VAGUE, "strength": VAGUE}
    return rc.gibbs(blur(strength * rc.TV()), draws // 4, **settings | more)


both = pytest.mark.parametrize("run", [sample, gibbs])


@both
@pytest.mark.parametrize("ending", ["kill", "interrupt", "full disk"])
def test_a_broken_process_resumes_to_the_same_draws(tmp_path, run, ending):
    path = tmp_path / "run"
    code = f"from tests.sampling.test_checkpoint import *; {run.__name__}(8); "
    code += "signal.signal(signal.SIGINT, signal.default_int_handler); "
    if ending == "full disk":
        code += "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000)); "
    code += f"{run.__name__}(400_000, checkpoint={str(path)!r})"
    root = Path(__file__).parents[2]
    with subprocess.Popen([sys.executable, "-c", code], cwd=root, stderr=subprocess.PIPE) as child:
        while child.poll() is None and not (path.exists() and path.stat().st_size > 20_000):
            time.sleep(0.005)
        child.send_signal(signal.SIGKILL if ending == "kill" else signal.SIGINT)
        complaint = child.communicate()[1].decode()
    assert child.returncode != 0 and path.stat().st_size >= 20_000
    assert ending != "full disk" or "the same call will resume" in complaint
    assert_same_draws(run(200, checkpoint=path), run(200))


@both
@pytest.mark.parametrize("solver", ["clarabel", "active-set", rc.ADMM(20)])
def test_more_draws_extend_it_and_fewer_leave_it(tmp_path, run, solver):
    path = tmp_path / "run"
    run(12, checkpoint=path, solver=solver)
    start = path.read_bytes()
    assert_same_draws(run(40, checkpoint=path, solver=solver), run(40, solver=solver))
    whole = path.read_bytes()
    assert whole.startswith(start)
    assert_same_draws(run(8, checkpoint=path, solver=solver), run(8, solver=solver))
    assert path.read_bytes() == whole


@both
def test_saved_draws_are_not_solved_again_and_the_seed_is_found(tmp_path, monkeypatch, run):
    first = run(12, checkpoint=tmp_path / "run", seed=None)
    monkeypatch.setattr(ConicSolver, "solve_one", None)
    assert_same_draws(run(12, checkpoint=tmp_path / "run", seed=None), first)


@both
@pytest.mark.parametrize("change", [{"seed": 1}, {"strength": 2}, {"solver": rc.ADMM()}])
def test_another_runs_checkpoint_is_refused_and_untouched(tmp_path, run, change):
    path = tmp_path / "run"
    run(8, checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(rc.CheckpointError, match="another"):
        run(16, checkpoint=path, **change)
    assert path.read_bytes() == before


def test_some_other_file_is_refused(tmp_path):
    (tmp_path / "notes").write_text("a year of work")
    with pytest.raises(rc.CheckpointError):
        sample(1, checkpoint=tmp_path / "notes")
    assert (tmp_path / "notes").read_text() == "a year of work"


@both
def test_a_damaged_record_is_drawn_again(tmp_path, run):
    path = tmp_path / "run"
    expected = run(20, checkpoint=path)
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)
    assert_same_draws(run(20, checkpoint=path), expected)


def test_a_version_1_checkpoint_resumes(tmp_path):
    path = tmp_path / "run"
    path.write_bytes((Path(__file__).parents[1] / "data" / "sample-v1.checkpoint").read_bytes())
    f = rc.TV() + rc.NonNegative()
    model = rc.Posterior([[2, 0], [1, 1]], [1, 2], noise_precision=4, regularizer=f)
    assert_close(model.sample(5, checkpoint=path).x, model.sample(5, seed=0).x)


@pytest.mark.filterwarnings("ignore::regcvx.UncertifiedWarning")
def test_custom_terms_are_told_apart_by_what_they_compute(tmp_path):
    def run(knee):
        f = rc.Custom(lambda x: cp.sum(cp.huber(x[[0, 3]], knee)), lambda x: [x >= 0])
        return blur(f).sample(2, seed=0, checkpoint=tmp_path / "run")

    assert_same_draws(run(0.1), run(0.1))
    with pytest.raises(rc.CheckpointError, match="model"):
        run(0.2)


def test_osqp_does_not_swallow_ctrl_c():
    code = (
        "import signal, regcvx as rc; signal.signal(signal.SIGINT, signal.default_int_handler); "
        "model = rc.testproblems.tomography(32).posterior(10 * rc.TV()); "
        "model.solve(solver='osqp'); print(flush=True); model.sample(30, solver='osqp')"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as child:
        child.stdout.readline()
        time.sleep(0.3)
        child.send_signal(signal.SIGINT)
        assert b"KeyboardInterrupt" in child.communicate()[1]
