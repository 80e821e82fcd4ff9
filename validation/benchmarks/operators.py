"""Matrix-free draws against plain first-order loops that use the same operator."""

import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pywt
import scipy.fft as fft
from scipy.sparse.linalg import LinearOperator
from threadpoolctl import threadpool_limits

import regcvx as rc
from validation.clock import alone, peak_bytes
from validation.report import Report, table

_PRECISION, _BLUR = 2500.0, 2.0  # a noise of 0.02, and the blur's standard deviation in pixels
_STRENGTHS = {"TV": 25.0, "db4": 50.0}
_CLOSE = 1e-8  # of max |x|: where a peer stops
_PATIENCE = 2  # times our own time, after which a peer is stopped, since it has lost by then
_DRAWS = {("MRI", 128): 20, ("MRI", 256): 10, ("blur", 128): 10, ("blur", 256): 5}


def _photograph(shape: tuple[int, ...]) -> Any:
    """Return PyWavelets' photograph at this size. A volume has shifted copies as its slices."""
    side = shape[-1]
    image = pywt.data.camera().reshape(side, 512 // side, side, -1).mean(axis=(1, 3)) / 255
    return image if len(shape) == 2 else np.array([np.roll(image, k // 4, 0) for k in range(side)])


class _Counted(LinearOperator):
    def __init__(self, operator: Any) -> None:
        super().__init__(operator.dtype, operator.shape)
        self.operator, self.count = operator, 0

    def _matvec(self, x: Any) -> Any:
        self.count += 1
        return self.operator.matvec(x)

    def _rmatvec(self, y: Any) -> Any:
        return self.operator.rmatvec(y)


def model_of(kind: str, shape: tuple[int, ...], term: str) -> Any:
    truth = _photograph(shape)
    if kind != "blur":
        coils: dict[str, Any] = {} if kind == "MRI" else {"coils": 4, "phase": True}
        problem = rc.testproblems.mri(truth=truth, **coils)
        A, b, truth = problem.A, problem.b, problem.truth
    else:
        squares = fft.fftfreq(shape[0])[:, None] ** 2 + fft.rfftfreq(shape[1]) ** 2
        gains = np.exp(-2 * (np.pi * _BLUR) ** 2 * squares)

        def blur(x: Any) -> Any:
            return fft.irfft2(gains * fft.rfft2(x.reshape(shape)), shape).ravel()

        A = LinearOperator((truth.size, truth.size), blur, blur, dtype=float)
        b = blur(truth) + np.random.default_rng(0).normal(size=truth.size) / _PRECISION**0.5
    f = _STRENGTHS[term] * (rc.TV() if term == "TV" else rc.Wavelet(term))
    return rc.Posterior(
        _Counted(A), b, noise_precision=_PRECISION, regularizer=f, shape=shape, dtype=truth.dtype
    )


def _fista(A: Any, b: Any, like: Any, weight: float) -> Iterator[Any]:
    """Yield the iterates of FISTA with restarts under db4. No operator has a norm above 1."""
    x = ahead = np.zeros_like(like)
    age, is_complex = 0, np.iscomplexobj(like)

    def shrunk(band: Any) -> Any:
        if is_complex:
            return band * (1 - weight / np.maximum(np.abs(band), weight))
        return band - np.clip(band, -weight, weight)

    while True:
        gradient = A.rmatvec(A.matvec(ahead.ravel()) - b).reshape(like.shape)
        v = ahead - (gradient if is_complex else gradient.real)
        smooth, *levels = pywt.wavedec2(v, "db4", "periodization")
        levels = [list(map(shrunk, each)) for each in levels]
        last, x = x, pywt.waverec2([smooth, *levels], "db4", "periodization")
        age = 0 if np.vdot(ahead - x, x - last).real > 0 else age + 1
        ahead = x + age / (age + 3) * (x - last)
        yield x


def _admm(A: Any, b: Any, like: Any, weight: float, rho: float = 1.0) -> Iterator[Any]:
    """Yield the iterates of ADMM under TV, with the misfit linearized and a cosine transform."""
    shape = like.shape
    waves = [2 - 2 * np.cos(np.pi * np.arange(side) / side) for side in shape]
    spectrum, x = 1 + rho * (waves[0][:, None] + waves[1]), np.zeros(shape)
    y, u = ([np.diff(x, axis=k) for k in (0, 1)] for _ in range(2))
    while True:
        right = x - A.rmatvec(A.matvec(x.ravel()) - b).real.reshape(shape)
        for k in (0, 1):
            right -= rho * np.diff(y[k] - u[k], axis=k, prepend=0, append=0)
        x = fft.idctn(fft.dctn(right, norm="ortho") / spectrum, norm="ortho")
        for k in (0, 1):
            v = np.diff(x, axis=k) + u[k]
            u[k] = np.clip(v, -weight / rho, weight / rho)
            y[k] = v - u[k]
        yield x


class Measured(NamedTuple):
    """A table's cells for one problem, and whether its targets are met."""

    cells: list[str]
    met: bool


def against_peer(kind: str, side: int, term: str, draws: int) -> Measured:
    model = model_of(kind, (side, side), term)
    model.sample(1, seed=1, solver="matrix-free", progress=False)  # the set-up and the MAP estimate
    model.A.count, began = 0, time.process_time()
    samples = model.sample(draws, seed=0, solver="matrix-free", progress=False)
    ours, products = (time.process_time() - began) / draws, model.A.count / draws
    b_hat, truth = model.perturbations(1, seed=0).b_hat[0], samples.x[0]
    peer, began = _admm if term == "TV" else _fista, time.process_time()
    for x in peer(model.A, b_hat, truth, _STRENGTHS[term] / _PRECISION):
        error, theirs = np.abs(x - truth).max() / np.abs(truth).max(), time.process_time() - began
        if error <= _CLOSE or theirs > _PATIENCE * ours:
            break
    ratio = f"{ours / theirs:.2f}" if error <= _CLOSE else f"under {ours / theirs:.2f}"
    few = kind != "MRI" or products <= 3000
    bound = np.max(samples.error_bound[samples.certified], initial=0.0)
    cells = [
        f"{kind}, {side}², {term}",
        f"{ours:.2f}",
        f"{products:,.0f}",
        f"{samples.certified.sum()} of {draws}",
        f"{bound:.0e}",
        ratio,
        f"{error:.0e}",
    ]
    return Measured(cells, bool(ours <= 5 * theirs and few and samples.certified.mean() >= 0.95))


def _large(shape: tuple[int, ...], term: str) -> tuple[float, float, bool]:
    """Return the seconds for each pixel of a draw, the peak memory, and whether it is certified."""
    with threadpool_limits(1):
        model = model_of("MRI", shape, term)
        model.sample(1, seed=1, solver="matrix-free", progress=False)
        began = time.process_time()
        samples = model.sample(1, seed=0, solver="matrix-free", progress=False)
        return (time.process_time() - began) / samples.x.size, peak_bytes(), samples.certified[0]


def _denoising(side: int) -> float:
    """Return the time of one draw, over that of one transform and its inverse."""
    image = _photograph((side, side))
    model = rc.RegularizedGaussian(image, 1 / _PRECISION, regularizer=50 * rc.Wavelet("db4"))
    model.sample(1, seed=1, solver="matrix-free", progress=False)
    began = time.process_time()
    assert model.sample(5, seed=0, solver="matrix-free", progress=False).certified.all()
    middle = time.process_time()
    for _ in range(5):
        pywt.waverec2(pywt.wavedec2(image, "db4", "periodization"), "db4", "periodization")
    return (middle - began) / (time.process_time() - middle)


def verdict(met: bool) -> str:
    return "met" if met else "**missed**"


def run(report: Report, tiny: bool) -> None:
    rows, grown = [], []
    for (kind, side), draws in ({("MRI", 32): 1, ("blur", 32): 1} if tiny else _DRAWS).items():
        for term in _STRENGTHS:
            cells, met = against_peer(kind, side, term, draws)
            rows.append([*cells, verdict(met)])
            print(" | ".join(rows[-1]), flush=True)
    shapes = [(32, 32)] if tiny else [(256, 256), (512, 512), (64, 64, 64)]
    for term in ["TV"] if tiny else _STRENGTHS:
        found = [alone(_large, shape, term) for shape in shapes]
        for shape, (each, memory, certified) in zip(shapes, found, strict=True):
            name, ratio = f"MRI, {shape[0]}{'²³'[len(shape) - 2]}, {term}", each / found[0][0]
            grown.append(
                [name, f"{ratio:.1f}", f"{memory / 1e6:,.0f}", ("no", "yes")[int(certified)]]
            )
            grown[-1].append(verdict(ratio <= 2 and memory <= 2e9))
            print(" | ".join(grown[-1]), flush=True)
    header = ["problem", "seconds", "products with A", "certified", "largest bound"]
    report.add(
        "## Operators",
        "A photograph is seen through a third of its Fourier data, or through a Gaussian blur of "
        f"{_BLUR:g} pixels, with noise of 0.02. Processor times and products are for each draw of "
        '`solver="matrix-free"`, after the set-up; the slower problems have fewer draws. The peer '
        "is FISTA with restarts for db4, and linearized ADMM for TV, whose ρ suits MRI. It runs "
        f"on one draw until it is within 1e-8 of the exact one, or has taken {_PATIENCE} times as "
        "long. The targets are 5 times the peer's time, 3,000 products for MRI, and 95% of draws "
        "certified.",
        table([*header, "time over the peer's", "the peer's error", ""], rows),
        "At larger sizes the targets are 2 GB, and twice the time for each pixel that 256² takes. "
        "Each row is one draw, in a process of its own.",
        table(["problem", "time for each pixel", "peak MB", "certified", ""], grown),
        f"Wavelet denoising at {(side := 32 if tiny else 512)}² takes {_denoising(side):.0f} times "
        "as long as one transform and its inverse in PyWavelets. The target is 50.",
    )
