"""Theorem 2.5: a curved boundary and a corner both have positive probability."""

import regcvx as rc
from validation.claims.models import NOISIER, noisier
from validation.claims.statistics import frequencies
from validation.claims.suite import Outcome, Suite

_ARC, _ORIGIN = 0.3116835, 0.1178887  # by quadrature and in closed form, without regcvx


def check(suite: Suite) -> None:
    mean, f = [0.5, 0.3], rc.NonNegative() + rc.Ball(1)
    model = rc.RegularizedGaussian(mean, 1, regularizer=f)
    arc, origin = model.face_of([0.6, 0.8]), model.face_of([0, 0])

    def test(source: rc.RegularizedGaussian, size: int) -> Outcome:
        shares = suite.sample(source, size, slow=True).face_frequencies()
        counts = [round(size * shares.get(face, 0)) for face in (arc, origin)]
        return frequencies(counts, size, [_ARC, _ORIGIN])

    suite.claim(
        "Theorem 2.5: the open arc and the origin of the quarter disc",
        test(model, suite.size(3000, 150_000)),
        {NOISIER: test(noisier(mean, 1, f), 3000)},
    )
