"""What regcvx is compared with. Each peer maps perturbed data, a row each, to (x, seconds)."""

import os
import subprocess
import tempfile
import time
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import regcvx as rc


@dataclass(frozen=True)
class Work:
    """λ/2 ‖A x − b̂‖² + γ ‖D x‖₁, where D gives differences or is the identity; perhaps x ≥ 0."""

    problem: rc.testproblems.Problem
    strength: float
    nonnegative: bool = False
    tv: bool = True

    def model(self) -> rc.Posterior:
        f = self.strength * (rc.TV() if self.tv else rc.L1())
        return self.problem.posterior(f + rc.NonNegative() if self.nonnegative else f)

    def rows(self) -> Any:
        index = np.arange(self.problem.truth.size).reshape(self.problem.shape)
        eye = sp.eye_array(index.size, format="csr")
        ends = [[np.delete(index, end, k).ravel() for end in (0, -1)] for k in range(index.ndim)]
        return sp.vstack([eye[a] - eye[b] for a, b in ends], format="csr") if self.tv else eye


def _problem(work: Work, rows: Any, b_hat: Any) -> tuple[Any, Any]:
    x = cp.Variable(work.problem.truth.size)
    misfit = work.problem.noise_precision / 2 * cp.sum_squares(work.problem.A @ x - b_hat)
    cost = misfit + work.strength * cp.norm1(rows @ x if work.tv else x)
    return x, cp.Problem(cp.Minimize(cost), [x >= 0] if work.nonnegative else [])


def cvxpy_loop(work: Work, data: Any, solver: str, compiled: bool) -> tuple[Any, float]:
    """A new problem for each draw, or one problem with the data as a parameter."""
    options: dict[str, Any] = {"max_threads": 1} if solver == cp.CLARABEL else {}
    if solver == cp.CLARABEL and work.problem.truth.size > 1000:
        options["direct_solve_method"] = "faer"
    rows, answers, began = work.rows(), [], time.perf_counter()
    parameter = cp.Parameter(data.shape[1])
    kept = _problem(work, rows, parameter) if compiled else None
    for b_hat in data:
        parameter.value = b_hat if compiled else None
        x, problem = kept or _problem(work, rows, b_hat)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the table shows how inaccurate it was
            problem.solve(solver=solver, **options)
        answers.append(x.value)
    return np.array(answers), time.perf_counter() - began


def has_cuqipy(python: str | None) -> bool:
    try:
        command = [python or "", "-c", "import cuqi"]
        return subprocess.run(command, capture_output=True, check=False).returncode == 0
    except OSError:
        return False


def cuqipy(work: Work, data: Any, python: str, method: str) -> tuple[Any, float]:
    with tempfile.TemporaryDirectory() as name:
        folder, problem = Path(name), work.problem
        sp.save_npz(folder / "A.npz", sp.csr_matrix(problem.A))
        sp.save_npz(folder / "D.npz", sp.csr_matrix(work.rows()))
        numbers = np.array([problem.noise_precision, work.strength, work.nonnegative])
        np.savez(folder / "work.npz", b=problem.b, data=data, numbers=numbers)
        threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
        script = Path(__file__).with_name("cuqipy_peer.py")
        command = [python, str(script), name, method]
        subprocess.run(command, env=os.environ | threads, check=True, stdout=subprocess.DEVNULL)
        with np.load(folder / "answers.npz") as found:
            return found["x"], float(found["seconds"])
