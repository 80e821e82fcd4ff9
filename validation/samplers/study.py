"""The error against the time of five samplers, each at its defaults."""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

import regcvx as rc
from validation.report import Report, new_figure, table

_EXACT, _ADMM, _CUQI = "exact", "our ADMM", "CUQIpy"
_METHODS = (_ADMM, _CUQI, "OSQP", "SCS", "Clarabel")
_ALPHA = 0.001  # for each problem, so that a right sampler fails any of them about once in 100
_IN_CUQIPY = {  # it has no other terms of the catalogue
    "two-entries": {"regularization": "l1", "strength": 0.5},
    "deblurring-tv": {"regularization": "tv", "strength": 20},
    "deblurring-nonnegative": {"constraint": "nonnegativity"},
    "lasso": {"regularization": "l1", "strength": 6},
    "monotone": {"constraint": "increasing"},
    "tomography": {"regularization": "tv", "strength": 4, "constraint": "nonnegativity"},
}


@dataclass(frozen=True)
class Outcome:
    """The `error` is the median over draws of the worst entry's, in typical standard deviations."""

    milliseconds: float
    error: float
    verdict: str

    def __str__(self) -> str:
        return f"{self.milliseconds:.3g} ms, {self.error:.0e}, {self.verdict}"


def _by_cvxpy(model: Any, data: rc.Perturbations, solver: str) -> Any:
    draws = []
    for k, b_hat in enumerate(data.b_hat):
        problem = model.to_cvxpy(b_hat, prior_offset=None if data.c_hat is None else data.c_hat[k])
        if solver == cp.OSQP and not problem.is_qp():
            return None
        problem.solve(solver)
        draws.append(problem.var_dict["x"].value)
    return np.array(draws)


def in_cuqipy(
    python: str, script: str, name: str, argument: str, inputs: Callable[[Any], dict[str, Any]]
) -> dict[str, Any]:
    """Run one of the scripts here in CUQIpy's interpreter, and return the arrays that it wrote.

    It gets a folder with the exported problem, and with the arrays that `inputs` makes of that.
    """
    with tempfile.TemporaryDirectory() as place:
        folder, quiet = Path(place), {"check": True, "stdout": subprocess.DEVNULL}
        export = [sys.executable, "-m", "regcvx", "export", name, str(folder / "problem.npz")]
        subprocess.run(export, **quiet)  # type: ignore[call-overload]
        with np.load(folder / "problem.npz") as own:
            np.savez(folder / "inputs.npz", **inputs(own))
        threads = os.environ | dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
        command = [python, str(Path(__file__).with_name(script)), place, argument]
        subprocess.run(command, env=threads, **quiet)  # type: ignore[call-overload]
        with np.load(folder / "answers.npz") as found:
            return dict(found)


def _by_cuqipy(name: str, data: rc.Perturbations, python: str) -> tuple[Any, float]:
    def white_noise(own: Any) -> dict[str, Any]:
        noise = [(data.b_hat - own["b"]) * own["noise_precision"] ** 0.5]
        if data.c_hat is not None:
            noise.append((data.c_hat - own["c"]) * own["prior_precision"] ** 0.5)
        return {"noise": np.hstack(noise)}

    found = in_cuqipy(python, "cuqipy_peer.py", name, json.dumps(_IN_CUQIPY[name]), white_noise)
    return found["x"], float(found["seconds"])


def _verdict(reference: rc.Samples, x: Any, seed: int) -> str:
    try:
        return "pass" if rc.compare(reference, x, alpha=_ALPHA, seed=seed) else "**fail**"
    except ValueError:  # its chain mixes too slowly to be tested
        return "**stuck**"


def _outcomes(name: str, count: int, seed: int, python: str | None) -> dict[str, Outcome]:
    model, found = rc.testproblems.catalogue()[name], {}
    run: dict[str, Any] = {"progress": False, "solver": "active-set"}
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        reference = model.sample(2 * count + 200, seed=seed + 1, **run)
        data, spread = model.perturbations(count, seed=seed), np.sqrt(np.mean(reference.std() ** 2))
        model.sample(1, solver=rc.ADMM(), progress=False)  # load its kernels
        for method in (_EXACT, *_METHODS):
            began, seconds = time.perf_counter(), None
            if method in (_EXACT, _ADMM):
                solver = rc.ADMM() if method == _ADMM else "active-set"
                x: Any = model.sample(count, seed=seed, solver=solver, progress=False).x
                x = x.reshape(count, -1, order=model.order)
            elif method == _CUQI:
                able = python and name in _IN_CUQIPY
                x, seconds = _by_cuqipy(name, data, python or "") if able else (None, None)
            else:
                x = _by_cvxpy(model, data, method.upper())
            if x is not None:
                each = 1e3 * (seconds or time.perf_counter() - began) / count
                if method == _EXACT:
                    exact = x
                error = np.median(np.abs(x - exact).max(axis=1)) / spread
                found[method] = Outcome(each, float(error), _verdict(reference, x, seed))
    print(name, *found.values(), sep=" | ", flush=True)
    return found


def _figure(report: Report, rows: dict[str, dict[str, Outcome]]) -> None:
    axes = new_figure(1, 1, (7.5, 4.2))
    ax = axes[0, 0]
    for k, method in enumerate(_METHODS):
        for own in (own for own in rows.values() if method in own):
            ratio, passed = own[method].milliseconds / own[_EXACT].milliseconds, own[method].verdict
            marker = "o" if passed == "pass" else "x"
            ax.loglog(ratio, max(own[method].error, 1e-12), marker, color=f"C{k}")
        ax.plot([], [], "s", color=f"C{k}", label=method)
    ax.plot([], [], "kx", label="not consistent")
    ax.axvline(1, color="k", linewidth=0.7, linestyle="--")
    ax.set(xlabel="time over that of an exact draw", ylabel="error, in standard deviations")
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    report.figure(axes, "samplers", "Error against time, with a mark for each sampler and problem")


def _plainly(method: str, rows: dict[str, dict[str, Outcome]]) -> str:
    own = {name: each[method] for name, each in rows.items() if method in each}
    if not own:
        return f"- **{method}** was not run."
    failed = [name for name, each in own.items() if each.verdict != "pass"]
    where = f"good enough on {len(own) - len(failed)} of its {len(own)} problems"
    rest = f", and not on {', '.join(failed)}" * bool(failed)
    worst = max(each.error for each in own.values())
    return f"- **{method}** is {where}{rest}. Its largest error is {worst:.1g} standard deviations."


def run(report: Report, options: Any) -> None:
    catalogue = rc.testproblems.catalogue()
    names = [name for name in catalogue if not catalogue.hyperpriors(name)]
    names = names[: 2 if options.tiny else None]
    count = 20 if options.tiny else 300
    tasks = (delayed(_outcomes)(name, count, options.seed, options.cuqipy) for name in names)
    rows = dict(zip(names, Parallel(options.jobs)(tasks), strict=True))
    cells = (
        [name, f"{own[_EXACT].milliseconds:.2g} ms", *(own.get(each, "") for each in _METHODS)]
        for name, own in rows.items()
    )
    report.add(
        "## Other samplers, at their defaults",
        f"Each solves the same {count} perturbed problems, on one thread. A cell has the time of a "
        "draw; the median error in a draw's worst entry, over the entries' root mean square "
        "standard deviation; and the verdict of `compare` against other exact draws, at "
        f"`alpha={_ALPHA}`. *Stuck* is a chain too slow to test. OSQP, SCS and "
        "Clarabel get a new CVXPY problem for each draw. A blank is a problem that the method "
        "can't state.",
        table(["problem", "exact, active set", *_METHODS], cells),
    )
    _figure(report, rows)
    report.add(
        f"*Good enough* means that {count} draws can't be told from exact ones. That serves for "
        "means and bands, and says nothing of the face of any one draw.",
        "\n".join(_plainly(method, rows) for method in _METHODS),
    )
