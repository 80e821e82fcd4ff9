"""Complex unknowns: MRI with several coils, and random models against CVXPY's complex solutions."""

import time
import warnings

import numpy as np
from threadpoolctl import threadpool_limits

from validation.benchmarks.complex_models import FROM_PRODUCTS, complex_case
from validation.benchmarks.operators import against_peer, model_of, verdict
from validation.clock import alone, peak_bytes
from validation.report import Report, table

_SEED = 7  # of the random models; the tests use 0
# Of max |x|. CVXPY stops at a duality gap of 1e-10, and its x is good to about the root of that.
CVXPY_ACCURACY = 1e-4


def _wavelet_row(side: int, draws: int) -> list[str]:
    with threadpool_limits(1):
        found = against_peer("four coils", side, "db4", draws)
    memory = peak_bytes()
    return [*found.cells, f"{memory / 1e6:,.0f}", verdict(found.met and memory <= 2e9)]


def _total_variation(side: int, draws: int) -> str:
    model = model_of("four coils", (side, side), "TV")
    model.solve(solver="active-set")  # the matrix, and the set-up
    began = time.process_time()
    samples = model.sample(draws, seed=0, solver="active-set", progress=False)
    seconds, bounded = (time.process_time() - began) / draws, np.isfinite(samples.error_bound)
    return (
        f'Under complex TV at {side}², `solver="active-set"` takes {seconds:.1f} s for a draw. Of '
        f"{draws} draws, {samples.certified.sum()} are certified and {bounded.sum()} have a proved "
        f"bound, of at most {samples.error_bound.max():.0e}. The target, a bound for each, is "
        f"{verdict(bool(bounded.all()))}."
    )


def _random_models(count: int) -> str:
    errors, gaps, certified, agreed, asked = [], [], 0, 0, 0
    for number in range(count):
        case = complex_case(_SEED, number)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # CVXPY's, of its own accuracy
            ours, theirs = case.model.solve(solver="active-set"), case.by_cvxpy()
        errors.append(np.abs(ours.x - theirs).max() / max(np.abs(theirs).max(), 1.0))
        gaps.append(case.objective(ours.x) / case.objective(theirs) - 1)
        others = ["clarabel", *["matrix-free"] * (case.term in FROM_PRODUCTS)]
        faces = {case.model.solve(solver=name).face for name in others}
        certified, asked = certified + ours.certified, asked + len(others) - 1
        agreed += ours.certified and faces == {ours.face}
    return (
        f"On {count} small random complex models (seed {_SEED}), x is within {max(errors):.0e} of "
        "the solution that CVXPY finds with a complex variable, relative to its size. Its "
        f"objective is at most {max(*gaps, 0):.0e} of itself above CVXPY's. The active set "
        f"certifies {certified}. In {agreed} of those Clarabel gives the same face, as does the "
        f"matrix-free solver in the {asked} whose terms it can prove. The target, CVXPY's accuracy "
        f"and the same faces, is {verdict(max(errors) <= CVXPY_ACCURACY and agreed == count)}."
    )


def run(report: Report, tiny: bool) -> None:
    rows = []
    for side in [16] if tiny else [128, 256]:
        rows.append(alone(_wavelet_row, side, 1 if tiny else 20))
        print(" | ".join(rows[-1]), flush=True)
    others = _total_variation(*(8, 1) if tiny else (32, 5)), _random_models(3 if tiny else 100)
    print(*others, sep="\n", flush=True)
    header = ["problem", "seconds", "products with A", "certified", "largest bound"]
    report.add(
        "## Complex unknowns",
        "The photograph has a smooth phase, and four coils each see a third of its Fourier data. "
        "The method is that of [operators](#operators), with db4 on the moduli. The targets are 19 "
        "of 20 draws certified, 5 times the time of FISTA, and 2 GB.",
        table([*header, "time over the peer's", "the peer's error", "peak MB", ""], rows),
        *others,
    )
