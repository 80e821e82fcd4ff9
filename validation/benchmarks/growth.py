"""Time and peak memory at ten times the usual size. Each case has a process to itself."""

import time
import warnings
from typing import Any

import numpy as np

import regcvx as rc
from validation.benchmarks.structures import deblurring, denoising
from validation.clock import alone, peak_bytes
from validation.report import Report, table


def _deblurring(n: int) -> Any:
    return rc.testproblems.deblurring(n).posterior(20 * rc.TV())


def _denoising(n: int) -> Any:
    rng = np.random.default_rng(0)
    signal = np.repeat(rng.normal(size=n // 100), 100) + 0.2 * rng.normal(size=n)
    return rc.RegularizedGaussian(signal, 0.04, regularizer=20 * rc.TV())


def _tall(rows: int) -> Any:
    rng = np.random.default_rng(0)
    A = rng.normal(size=(rows, 8))
    b = A[:, 0] - A[:, 1] + rng.normal(size=rows)
    return rc.Posterior(A, b, noise_precision=1, regularizer=rows**0.5 * rc.L1())


def _tomography(size: int) -> Any:
    return rc.testproblems.tomography(size).posterior(10 * rc.TV() + rc.NonNegative())


def _wavelets(side: int) -> Any:
    return denoising(side, 30 * rc.Wavelet())()


def _isotropic(side: int) -> Any:
    return deblurring(side, 20 * rc.TV(isotropic=True) + rc.NonNegative())()


_CASES: list[tuple[str, Any, tuple[int, int], Any, tuple[int, int]]] = [
    ("deblurring", _deblurring, (128, 1280), "active-set", (200, 200)),
    ("deblurring", _deblurring, (128, 1280), "clarabel", (10, 10)),
    ("1-D TV denoising", _denoising, (10_000, 100_000), "active-set", (20, 20)),
    ("1-D TV denoising", _denoising, (10_000, 100_000), "clarabel", (5, 5)),
    ("lasso in 8 variables, rows", _tall, (20_000, 200_000), "active-set", (20, 20)),
    ("lasso in 8 variables, rows", _tall, (20_000, 200_000), "clarabel", (20, 20)),
    ("CT, pixels a side", _tomography, (100, 316), rc.ADMM(200, 200), (2, 2)),
    ("wavelet denoising, pixels a side", _wavelets, (64, 128), "active-set", (10, 10)),
    ("isotropic deblurring, pixels a side", _isotropic, (40, 128), "active-set", (1, 1)),
    ("deblurring", _deblurring, (128, 128), "active-set", (10_000, 100_000)),
]
_TINY = [("deblurring", _deblurring, (16, 160), "active-set", (2, 2))]


def _measure(build: Any, size: int, solver: Any, draws: int) -> list[str]:
    for small in (_deblurring(16), _denoising(300)):  # load the compiled kernels
        for name in ("clarabel", "active-set"):
            small.sample(8, seed=0, solver=name, progress=False)
    warnings.simplefilter("ignore", rc.ViolationWarning)
    began = time.perf_counter()
    samples = build(size).sample(draws, seed=0, solver=solver, progress=False)
    seconds = time.perf_counter() - began
    memory = [f"{count / 1e6:,.0f}" for count in (peak_bytes(), samples.x.nbytes)]
    return [f"{seconds:.3g}", *memory, f"{samples.certified.mean():.0%}"]


def run(report: Report, tiny: bool) -> None:
    rows = []
    for name, build, sizes, solver, counts in _TINY if tiny else _CASES:
        for size, draws in zip(sizes, counts, strict=True):
            found = alone(_measure, build, size, solver, draws)
            label = "ADMM, 200 iterations" if isinstance(solver, rc.ADMM) else solver
            rows.append([name, f"{size:,}", label, f"{draws:,}", *found])
            print(" | ".join(rows[-1]), flush=True)
    header = ["problem", "size", "solver", "draws", "seconds", "peak MB", "MB of x", "certified"]
    report.add(
        "## Growth",
        "Times include building the problem. Peak memory is the whole process's.",
        table(header, rows),
    )
