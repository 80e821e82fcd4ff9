"""Each special start against the general way.

One more constraint, which no draw comes near, hides a problem's structure and leaves its draws as
they are. The active set then takes the general way. Both make the same number of draws, which is
enough to spread a batch's set-up wherever a draw takes under a second.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

import regcvx as rc
from validation.benchmarks.structures import deblurring, denoising
from validation.clock import timed
from validation.report import Report, table

_WANTED = 3  # times as fast, or a start isn't worth its code
Build = Callable[[Any], Any]  # from a further term to the model


def _cases(tiny: bool) -> Iterator[tuple[str, str, Build, int]]:
    def size(full: int) -> int:
        return max(full // 16, 16) if tiny else full

    rng, n, columns = np.random.default_rng(0), size(50_000), size(3000)
    steps = 3 * np.sin(np.arange(n) // 200) + rng.normal(size=n)
    A = rng.normal(size=(columns // 10, columns))
    b = A[:, : columns // 100].sum(axis=1) + rng.normal(size=len(A))
    blur, scan = rc.testproblems.deblurring(size(128)), rc.testproblems.tomography(size(100))

    def noisy(f: Any) -> Build:
        return lambda more: rc.RegularizedGaussian(steps, 1, regularizer=f + more)

    def lasso(more: Any) -> Any:
        return rc.Posterior(A, b, noise_precision=1, regularizer=70 * rc.L1() + more)

    yield "pivoting", "TV deblurring, 128", lambda more: blur.posterior(20 * rc.TV() + more), 500
    yield "chain", "1-D TV denoising, 50,000", noisy(20 * rc.TV()), 32
    yield "proximal", "L1 denoising, 50,000", noisy(rc.L1()), 32
    yield (
        "orthogonal",
        "wavelet denoising, 64²",
        lambda more: denoising(size(64), 30 * rc.Wavelet() + more)(),
        4,
    )
    yield "working set", "lasso, 300 × 3,000", lasso, 32
    yield "image", "TV denoising, 256²", lambda more: denoising(size(256), 30 * rc.TV() + more)(), 8
    yield "image", "TV deblurring, 96²", lambda more: deblurring(size(96), 20 * rc.TV() + more)(), 4
    yield (
        "splitting",
        "CT, 100²",
        lambda more: scan.posterior(10 * rc.TV() + rc.NonNegative() + more),
        8,
    )


def _timed(build: Build, more: Any, draws: int) -> tuple[Any, float]:
    settings = {"seed": 0, "solver": "active-set", "progress": False}
    x, seconds = timed(lambda: build(more).sample(draws, **settings).x)
    return x, seconds / draws


def _rows(tiny: bool) -> Iterator[list[str]]:
    for start, name, build, draws in _cases(tiny):
        x, special = _timed(build, 0, draws := 1 if tiny else draws)
        pair = sp.csr_array(([1.0, 1.0], ([0, 0], [0, 1])), (1, x[0].size))
        same, general = _timed(build, rc.Polyhedron(pair, 4 * np.abs(x).max() + 1), draws)
        times = [f"{1e3 * each:,.1f}" for each in (special, general)]
        verdict = "met" if general >= _WANTED * special else "**missed**"
        ratio, apart = f"{general / special:.1f} ×", f"{np.abs(x - same).max():.0e}"
        yield [f"`{start.replace(' ', '_')}`", name, str(draws), *times, ratio, verdict, apart]


def run(report: Report, tiny: bool) -> None:
    try:
        rows = list(_rows(tiny=True))  # it loads the compiled kernels too
    except ImportError as error:
        print(f"the starts are skipped: {error.name} is in the extra 'regcvx[benchmarks]'")
        return
    header = ["start", "problem", "draws", "ms a draw", "the general way", "gain", "3 ×"]
    text = table([*header, "difference in x"], rows if tiny else _rows(tiny=False))
    print(text, flush=True)
    report.add("## Special starts", " ".join((__doc__ or "").split("\n\n")[1].split()), text)
