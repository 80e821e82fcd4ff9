"""Every face of a polyhedral f has positive probability, and is drawn that often."""

from collections import Counter
from typing import Any

import numpy as np

import regcvx as rc
from validation.claims.models import COV, MEAN, NOISIER, noisier, soft_threshold
from validation.claims.statistics import equal, frequencies, intervals
from validation.claims.suite import Suite
from validation.report import new_figure, table

_MAXIMUM = rc.MaxAffine([[1, 0], [-0.5, 1], [-0.5, -1], [0, 0]], [0, 0, 0.2, 0.3])
# The mean, the covariance, f, and the number of faces as counted from its graph.
_MODELS: dict[str, tuple[Any, Any, Any, int]] = {
    "Figure 2a": ([0.7], 0.8, rc.L1(offset=1) + rc.NonNegative(), 4),
    "Figure 2b": (MEAN[:2], COV[:2, :2], rc.NonNegative(), 4),
    "Figure 3": (MEAN[:2], COV[:2, :2], 0.5 * rc.TV() + rc.NonNegative(), 6),
    "the lasso": (MEAN[:3], COV[:3, :3], 0.5 * rc.L1(), 27),
    "1-D TV": (MEAN, COV, 0.5 * rc.TV(), 27),
    "2-D TV": (MEAN.reshape(2, 2), COV, 0.5 * rc.TV(), 51),
    "max-affine": (MEAN[:2], COV[:2, :2], _MAXIMUM, 13),
}
_EUCLIDEAN = {"Figure 2b": lambda z: z.clip(0), "the lasso": lambda z: soft_threshold(z, 0.5)}


def check(suite: Suite) -> None:
    axes, tables = new_figure(2, 4, (12, 6), sharex=True, sharey=True), []
    for ax, (name, (mean, cov, f, faces)) in zip(axes.flat, _MODELS.items(), strict=False):
        model, slow = rc.RegularizedGaussian(mean, cov, regularizer=f), f is _MAXIMUM
        exact, size = rc.face_probabilities(model), suite.size(4000 if slow else 50_000, 200_000)
        probabilities = np.array(list(exact.values()))
        positive = equal(int(np.sum(probabilities > 0)), faces)
        suite.claim(f"Faces of positive probability, {name}", positive)

        few = 4000 if slow else 20_000
        if name in _EUCLIDEAN:
            fault, points = "a Euclidean proximal map", model.perturbations(few, seed=suite.rng)
            tally = Counter(map(model.face_of, _EUCLIDEAN[name](points.b_hat)))
            wrong = [tally[face] for face in exact]
        else:
            fault = NOISIER
            wrong = _counts(suite.sample(noisier(mean, cov, f), few, slow=slow), exact)
        counts = _counts(suite.sample(model, size, slow=slow), exact)
        suite.claim(
            f"Face frequencies match their integrals, {name}",
            frequencies([*counts, size - sum(counts)], size, [*probabilities, 0]),
            {fault: frequencies([*wrong, few - sum(wrong)], few, [*probabilities, 0])},
        )

        shares = np.array(counts) / size
        lower, upper = (end[:-1] for end in intervals([*counts, 0], size))
        ax.errorbar(probabilities, shares, [shares - lower, upper - shares], fmt=".", lw=1)
        ax.plot([1e-4, 1], [1e-4, 1], "k", linewidth=0.5)
        ax.set(title=name, xscale="log", yscale="log", xlim=(3e-4, 1), ylim=(3e-4, 1))
        rows = [
            (f"`{face}`", f"{p:.5f}", f"{share:.5f}", f"[{low:.5f}, {high:.5f}]")
            for face, p, share, low, high in zip(
                exact, probabilities, shares, lower, upper, strict=True
            )
        ]
        listing = table(["face", "probability", "frequency", "interval"], rows)
        tables.append(f"<details><summary>{name}</summary>\n\n{listing}\n\n</details>")
    axes.flat[-1].set_axis_off()
    axes[0, 0].figure.supxlabel("probability of a face, by integration")
    axes[0, 0].figure.supylabel("its frequency, with a simultaneous interval")
    suite.report.add("## Face frequencies")
    suite.report.figure(axes, "face-frequencies", "Frequencies against exact probabilities")
    suite.report.add(*tables)


def _counts(samples: rc.Samples, faces: Any) -> list[int]:
    shares = samples.face_frequencies()
    return [round(len(samples) * shares.get(face, 0)) for face in faces]
