"""The speed comparisons, and the targets that they are held to."""

import time
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

import regcvx as rc
from validation.benchmarks import peers
from validation.benchmarks.peers import Work
from validation.clock import timed
from validation.report import Report, table

_PLAIN = "plain CVXPY loop"
_ADMM = rc.ADMM(iterations=200, rho=200)
_THEIR_ADMM, _OUR_ADMM = "CUQIpy's ADMM, 200 iterations", "regcvx, ADMM, 200 iterations"
Target = tuple[str, float, float]  # what is compared, the ratio found, the ratio wanted


@dataclass(frozen=True)
class Run:
    """`python` has CUQIpy. A `tiny` run only shows that the code works."""

    python: str | None
    tiny: bool

    def size(self, full: int, tiny: int = 2) -> int:
        return tiny if self.tiny else full


def _rounded(value: float, digits: int) -> str:
    return f"{float(f'{value:.{digits}g}'):,g}"


class _Table:
    """The methods on one piece of work. All solve the first perturbations of one seed."""

    def __init__(self, work: Work, run: Run) -> None:
        self.work, self.run, self.model = work, run, work.model()
        self.seconds: dict[str, float] = {}
        self.rows: list[list[str]] = []
        self.samples: dict[Any, Any] = {}

    def _add(self, name: str, seconds: float, draws: int, error: float, *faces: str) -> None:
        each = self.seconds[name] = seconds / draws
        ratio = self.seconds.get(_PLAIN, each) / each
        self.rows.append(
            [name, f"{draws:,}", _rounded(1e3 * each, 4), f"{_rounded(ratio, 3)} ×", f"{error:.0e}"]
        )
        self.rows[-1] += faces
        print(" | ".join(self.rows[-1]), flush=True)

    def peer(self, name: str, draws: int, solve: Any, *arguments: Any) -> None:
        draws = self.run.size(draws)
        x, seconds = solve(self.work, self.model.perturbations(draws, seed=0).b_hat, *arguments)
        audit = rc.audit(self.model, x, seed=0, diagnose=False, progress=False)
        wrong = min(row["wrong_face"].value for row in audit.by_threshold.values())
        self._add(name, seconds, draws, audit.error.max(), f"{wrong:.0%}", "none")

    def loops(self, draws: int, compiled: tuple[str, ...] = ("Clarabel", "OSQP")) -> None:
        self.peer(_PLAIN, draws, peers.cvxpy_loop, cp.CLARABEL, False)
        for solver in compiled:
            self.peer(f"compiled once, {solver}", draws, peers.cvxpy_loop, solver.upper(), True)

    def cuqipy(self, name: str, draws: int, method: str) -> None:
        if self.run.python:
            self.peer(name, draws, peers.cuqipy, self.run.python, method)

    def ours(self, name: str, draws: int, solver: Any, checked: int) -> None:
        """The time includes building the model. The first draws meet another exact solver's."""
        draws, checked = self.run.size(draws), self.run.size(checked)
        samples, seconds = timed(
            lambda: self.work.model().sample(draws, seed=0, solver=solver, progress=False)
        )
        self.samples[solver] = samples
        other = "clarabel" if solver == "active-set" else "active-set"
        exact = self.samples.get(other)
        if exact is None or len(exact.x) < checked:
            exact = self.model.sample(checked, seed=0, solver=other, progress=False)
        error = np.abs(samples.x[:checked] - exact.x[:checked]).max()
        wrong = np.mean([samples.face(k) != exact.face(k) for k in range(checked)])
        self._add(name, seconds, draws, error, f"{wrong:.0%}", f"{samples.certified.mean():.0%}")

    def ratio(self, slow: str, fast: str) -> float:
        return self.seconds.get(slow, np.nan) / self.seconds[fast]

    def text(self) -> str:
        header = ["method", "draws", "ms a draw", "against plain", "error", "wrong faces"]
        return table([*header, "certified"], self.rows)


def _deblurring(run: Run) -> tuple[list[str], list[Target]]:
    found = _Table(Work(rc.testproblems.deblurring(), 20), run)
    found.loops(100)
    found.cuqipy("CUQIpy's RegularizedLinearRTO, its defaults", 30, "sampler")
    found.cuqipy(_THEIR_ADMM, 30, "admm")
    found.ours(_OUR_ADMM, 2000, _ADMM, 200)
    for solver in ("clarabel", "osqp", "active-set"):
        found.ours(f"regcvx, {solver}", 500 if solver == "osqp" else 2000, solver, 200)
    return ["## Deblurring, TV", found.text()], [
        ("deblurring, active set, against plain", found.ratio(_PLAIN, "regcvx, active-set"), 100),
        ("deblurring, default solver, against plain", found.ratio(_PLAIN, "regcvx, clarabel"), 4),
    ]


def _gibbs(run: Run) -> tuple[list[str], list[Target]]:
    """The plain loop only solves, at typical values of λ and γ."""
    problem, vague, steps = rc.testproblems.deblurring(), rc.Gamma(1, 1e-4), run.size(5000)
    found = _Table(Work(replace(problem, noise_precision=1270), 5, nonnegative=True), run)
    found.loops(100, ())
    settings: dict[str, Any] = {"chains": 1, "warmup": 0, "seed": 0, "progress": False}
    settings |= {"noise_precision": vague, "strength": vague, "solver": "active-set"}
    f = rc.TV() + rc.NonNegative()
    chains, seconds = timed(lambda: rc.gibbs(problem.posterior(f), steps, **settings))
    each, plain = seconds / steps, found.seconds[_PLAIN]
    text = (
        f"With TV and x ≥ 0, a step of the (λ, γ) sampler takes {1e3 * each:.2f} ms, and "
        f"{chains.certified.sum():,} of {steps:,} are certified. The plain solve alone takes "
        f"{1e3 * plain:.0f} ms, with error {found.rows[0][4]} and {found.rows[0][5]} wrong faces."
    )
    return ["## A Gibbs step", text], [("Gibbs step, active set, against plain", plain / each, 30)]


def _tomography(run: Run) -> tuple[list[str], list[Target]]:
    problem = rc.testproblems.tomography(run.size(100, 12))
    found, fast = _Table(Work(problem, 10, True), run), "regcvx, active-set"
    found.loops(2, ("Clarabel",))
    found.cuqipy(_THEIR_ADMM, 5, "admm")
    found.ours(_OUR_ADMM, 64, _ADMM, 10)
    found.ours("regcvx, clarabel", 2, "clarabel", 2)
    found.ours(fast, 32, "active-set", 2)
    return ["## CT, 100 × 100, TV with x ≥ 0", found.text()], [
        ("CT, active set, against plain with faer", found.ratio(_PLAIN, fast), 25),
        ("CT, active set, against CUQIpy's 200 iterations", found.ratio(_THEIR_ADMM, fast), 1),
        ("CT, ADMM, against CUQIpy's ADMM", found.ratio(_THEIR_ADMM, _OUR_ADMM), 3),
    ]


def _lasso(run: Run) -> tuple[list[str], list[Target]]:
    A, truth = np.array([[1, 0.4, 0.1], [0, 0.8, -0.3], [0, 0, 1.1]]), np.array([0.6, 0.2, -0.4])
    problem = rc.testproblems.Problem(A, A @ truth, truth, 1.0, (3,), "C")
    found, fast = _Table(Work(problem, 0.5, tv=False), run), "regcvx, active-set"
    found.loops(500)
    found.ours(fast, 100_000, "active-set", 1000)
    target = ("lasso, active set, against plain", found.ratio(_PLAIN, fast), 50.0)
    return ["## The lasso in three variables", found.text()], [target]


def _parallel(run: Run) -> tuple[list[str], list[Target]]:
    work = Work(rc.testproblems.deblurring(), 20)

    def on(draws: int, jobs: int) -> tuple[Any, float]:
        began = time.perf_counter()
        x = work.model().sample(draws, seed=0, n_jobs=jobs, progress=False).x
        return x, time.perf_counter() - began

    draws = 4 if run.tiny else int(40 * 500 / on(500, 1)[1])
    (one, serial), (two, parallel) = on(draws, 1), on(draws, 2)
    text = (
        f"{draws:,} deblurring draws with the default solver take {serial:.1f} s on one worker and "
        f"{parallel:.1f} s on two, their start included. The largest difference between the two "
        f"sets of draws is {np.abs(one - two).max():g}."
    )
    return ["## Two workers", text], [("two workers against one", serial / parallel, 1.7)]


PARTS = {
    "deblurring": _deblurring,
    "gibbs": _gibbs,
    "ct": _tomography,
    "lasso": _lasso,
    "parallel": _parallel,
}


def run(report: Report, names: list[str], python: str | None, tiny: bool) -> None:
    if not names:
        return
    if not peers.has_cuqipy(python):
        print("CUQIpy is skipped: pass --cuqipy with an interpreter that has it")
        python = None
    parts, rows = [PARTS[name](Run(python, tiny)) for name in names], []
    for name, ratio, wanted in (target for _, targets in parts for target in targets):
        verdict = "skipped" if np.isnan(ratio) else "met" if ratio >= wanted else "missed"
        rows.append(
            [name, "" if np.isnan(ratio) else f"{_rounded(ratio, 3)} ×", f"{wanted:g} ×", verdict]
        )
        print(" | ".join(rows[-1]))
    report.add(
        table(["speed", "measured", "target", ""], rows),
        "Everything runs on one thread. *Plain* is a new `cvxpy.Problem` for each draw, solved by "
        "Clarabel. regcvx's times include building the model and certifying, but not Numba's "
        "compilation, which happens once for each installation. *Error* is the worst entry, "
        "against exact draws; an exact solver is compared with another. A peer states no faces, "
        "so its *wrong faces* are those of the best of six thresholds, chosen with hindsight.",
        *(paragraph for text, _ in parts for paragraph in text),
    )
