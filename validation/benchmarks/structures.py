"""A certified draw against a specialist's unproved one, on the problems that users bring."""

import importlib
import pickle
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.optimize import isotonic_regression

import regcvx as rc
from validation.clock import timed
from validation.report import Report, table

Peer = Callable[[Any], Any]  # from perturbed data to x


@dataclass(frozen=True)
class Race:
    """With `set_up`, building the model and its first draw are timed too."""

    name: str
    model: Callable[[], Any]
    peer_name: str
    peer: Peer
    draws: int
    target: float
    solver: str = "active-set"
    set_up: bool = False


def _plain(model: Any, faer: bool = False, seconds: float = np.inf) -> Peer:
    """A new CVXPY problem for each draw, solved by Clarabel; with no answer if time runs out."""

    def solve(b_hat: Any) -> Any:
        problem = model.to_cvxpy(b_hat)
        options = {"direct_solve_method": "faer"} if faer else {}
        problem.solve(solver=cp.CLARABEL, max_threads=1, time_limit=seconds, **options)
        return None if problem.status == cp.USER_LIMIT else problem.var_dict["x"].value

    return solve


def signals(scale: float, strength: float) -> Iterator[Race]:
    rng, n = np.random.default_rng(0), int(100_000 * scale)
    steps = rng.normal(scale=3, size=300)[np.sort(rng.integers(300, size=n))] + rng.normal(size=n)
    gamma, rising = 20 * strength, np.linspace(0, 10, n) + rng.normal(size=n)

    def tv() -> Any:
        return rc.RegularizedGaussian(steps, 1, regularizer=gamma * rc.TV())

    name = f"1-D TV denoising, n = {n:,}"
    yield Race(name, tv, "`prox_tv`", lambda y: rc.prox_tv(y, gamma), 30, 8)
    yield Race(f"{name}, default solver", tv, "plain CVXPY", _plain(tv()), 3, 2, "clarabel", True)
    yield Race(
        f"`Monotone()`, n = {n:,}",
        lambda: rc.RegularizedGaussian(rising, 1, regularizer=rc.Monotone()),
        "SciPy's `isotonic_regression`",
        lambda y: isotonic_regression(y).x,
        30,
        15,
    )


def regressions(scale: float, strength: float) -> Iterator[Race]:
    celer, rng = importlib.import_module("celer"), np.random.default_rng(0)
    m, n = int(300 * scale**0.5), 5 * int(600 * scale**0.5)
    A, truth = np.asfortranarray(rng.normal(size=(m, n))), np.zeros(n)
    truth[: m * 35 // 300] = rng.normal(size=m * 35 // 300)
    b = A @ truth + rng.normal(size=m)
    settings = {"tol": 1e-12, "fit_intercept": False, "max_iter": 1000}

    def race(name: str, gamma: float, term: Any, peer: str, target: float, **more: Any) -> Race:
        fit = getattr(celer, peer)(alpha=gamma / m, **settings, **more).fit
        return Race(
            f"{name}, {m:,} × {n:,}",
            lambda: rc.Posterior(A, b, noise_precision=1, regularizer=gamma * term),
            f"`celer.{peer}`",
            lambda y: fit(A, y).coef_,
            30,
            target,
        )

    yield race("lasso", 70 * strength, rc.L1(), "Lasso", 1)
    groups = rc.GroupNorm(np.arange(n).reshape(-1, 5))
    yield race("group lasso", 120 * strength, groups, "GroupLasso", 2, groups=5)


def trends(scale: float, strength: float) -> Iterator[Race]:
    for degree, size, gamma in ((1, 5000, 1e3), (2, 1000, 1e4)):
        n = int(size * scale)
        y = np.sin(np.arange(n) * 12 / n) + 0.3 * np.random.default_rng(0).normal(size=n)

        def model(y: Any = y, f: Any = gamma * strength * rc.Trend(degree)) -> Any:  # noqa: B008
            return rc.RegularizedGaussian(y, 1, regularizer=f)

        name = f"trend filter of degree {degree}, n = {n:,}"
        yield Race(name, model, "plain CVXPY", _plain(model()), 20, 1)
        yield Race(
            f"{name}, default solver", model, "plain CVXPY", _plain(model()), 20, 3, "clarabel"
        )


def photograph(side: int, colour: bool = False) -> Any:
    data, transform = (importlib.import_module(f"skimage.{part}") for part in ("data", "transform"))
    picture = data.astronaut() if colour else data.camera()
    return transform.resize(picture / 255, (side, side), anti_aliasing=side < 512)


def denoising(side: int, f: Any, colour: bool = False) -> Callable[[], Any]:
    picture = photograph(side, colour)
    noisy = picture + np.random.default_rng(0).normal(size=picture.shape) / 20
    return lambda: rc.RegularizedGaussian(noisy, precision=400, regularizer=f)


def deblurring(side: int, f: Any) -> Callable[[], Any]:
    kernel = np.exp(-0.5 * (np.arange(-4, 5) / 1.5) ** 2)
    line = sp.diags_array(kernel / kernel.sum(), offsets=range(-4, 5), shape=(side, side))
    A = sp.kron(line, line, "csr")
    b = A @ photograph(side).ravel() + np.random.default_rng(0).normal(size=side**2) / 100
    return lambda: rc.Posterior(A, b, noise_precision=1e4, regularizer=f, shape=(side, side))


def images(scale: float, strength: float) -> Iterator[Race]:
    side, f, faer = 2 * int(128 * scale**0.5), 30 * strength * rc.TV(), "plain CVXPY with faer"
    small, large = denoising(side, f), denoising(2 * side, f)
    yield Race(f"TV denoising, {side}²", small, faer, _plain(small(), True), 2, 1 / 4, set_up=True)
    seeds = iter(range(10**6))
    yield Race(
        f"TV denoising, {2 * side}²",
        large,
        f"itself at {side}²",
        lambda _: small().sample(1, seed=next(seeds), solver="active-set", progress=False) and None,
        3,
        6,
        set_up=True,
    )
    side //= 2
    blurred = deblurring(side, 20 * strength * rc.TV())
    yield Race(
        f"TV deblurring, {side}²", blurred, faer, _plain(blurred(), True), 1, 1 / 4, set_up=True
    )


def priors(scale: float, strength: float) -> Iterator[Race]:
    side, isotropic = 8 * int(8 * scale**0.5), rc.TV(isotropic=True)
    wavelet, shared = strength * rc.Wavelet(), 30 * strength * rc.TV(True, channel_axis=-1)
    large, stopped = denoising(2 * side, 30 * wavelet), "plain CVXPY, stopped after a minute"
    peer = _plain(large(), True, 60)
    yield Race(f"wavelet denoising, {2 * side}²", large, stopped, peer, 1, 1 / 10, set_up=True)
    for name, model, draws, target in (
        (f"wavelet denoising, {side}²", denoising(side, 30 * wavelet), 2, 1 / 10),
        (f"wavelet deblurring, {side}²", deblurring(side, 20 * wavelet), 1, 1 / 2),
        (
            f"isotropic deblurring, {2 * side}²",
            deblurring(2 * side, 20 * strength * isotropic),
            1,
            1,
        ),
        (f"isotropic colour denoising, {side}² × 3", denoising(side, shared, colour=True), 3, 1),
    ):
        race = Race(name, model, "plain CVXPY with faer", _plain(model(), True), draws, target)
        yield replace(race, set_up=True)
        yield replace(
            race, name=f"{name}, default solver", target=2, solver="clarabel", set_up=True
        )


FAMILIES = {family.__name__: family for family in (signals, regressions, trends, images, priors)}
TINY = 0.04  # the least scale at which each problem still takes its fast path


@lru_cache(1)
def _answers(peer: Peer, data: bytes) -> tuple[list[Any], float]:
    """And their time. Two solvers in a row share one run of their peer."""
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):  # the table shows how inaccurate it was
        return [peer(b_hat) for b_hat in pickle.loads(data)], time.perf_counter() - began


def _run(race: Race) -> list[str]:
    settings = {"solver": race.solver, "progress": False, "seed": 0}
    model = race.model()
    if not race.set_up:
        model.sample(1, **settings)
    samples, ours = timed(
        lambda: (race.model() if race.set_up else model).sample(race.draws, **settings)
    )
    data = model.perturbations(race.draws, seed=0).b_hat
    answers, theirs = _answers(race.peer, pickle.dumps(data))
    pairs = zip(answers, samples.x, strict=True)
    gaps = [np.abs(x - own.ravel()).max() for x, own in pairs if x is not None]
    times = [f"{1e3 * seconds / race.draws:,.1f}" for seconds in (ours, theirs)]
    verdict = "met" if ours <= race.target * theirs else "**missed**"
    ratios = [f"{ours / theirs:.2f}", f"{race.target:g}", verdict]
    errors = [f"{max(gaps):.0e}" if gaps else "", f"{samples.error_bound.max():.0e}"]
    return [race.name, race.peer_name, *times, *ratios, *errors]


def measure(names: list[str], scale: float, strength: float, show: bool = True) -> list[list[str]]:
    rows = []
    for name in names:
        try:
            for race in FAMILIES[name](scale, strength):
                rows.append(_run(race))
                if show:
                    print(" | ".join(rows[-1]), flush=True)
        except ModuleNotFoundError as error:
            print(f"{name} are skipped: {error.name} is in the extra 'regcvx[benchmarks]'")
    return rows


def run(report: Report, names: list[str], scale: float, strength: float) -> None:
    if not names:
        return
    if scale > TINY:
        measure(names, TINY, 1, show=False)  # load the compiled kernels
    header = ["problem", "peer", "regcvx, ms a draw", "peer, ms", "regcvx / peer", "at most", ""]
    report.add(
        "## Against specialists",
        "A certified draw, by the active set unless it says otherwise, beside a peer's uncertified "
        "one on the same perturbed data. **A ratio above 1 means that regcvx is slower.** Times "
        "for images, and for the default solver on a long signal, include building the model. The "
        "photographs are scikit-image's `camera` and `astronaut`. `--scale` and `--strength` "
        "multiply the sizes and the strengths.",
        table([*header, "peer's error", "`error_bound`"], measure(names, scale, strength)),
    )
