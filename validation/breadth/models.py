"""One model of the distribution, from a seed and its number."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

import regcvx as rc
from validation.breadth.forward import FORWARD, noise, signal
from validation.breadth.terms import TERMS, Setting

_SMALLEST, _DECADES = 100, 3


@dataclass(frozen=True)
class Recipe:
    """The choices that define a model. Its numbers come from `key`."""

    key: tuple[int, int]
    forward: str
    shape: tuple[int, ...]
    terms: tuple[str, ...]
    correlated: bool
    prior: bool

    @classmethod
    def draw(cls, seed: int, number: int, growth: float = 1) -> "Recipe":
        """With `growth` times the entries, and otherwise the same."""
        rng = np.random.default_rng([seed, number])
        forward = FORWARD[name := str(rng.choice(list(FORWARD)))]
        size = growth * _SMALLEST * (forward.most / _SMALLEST) ** rng.random()
        rank = int(rng.choice(forward.dimensions))
        shape = (max(2 * round(size ** (1 / rank) / 2), 6),) * rank
        terms = rng.choice(list(TERMS), rng.integers(1, 4), replace=False).tolist()
        return cls((seed, number), name, shape, tuple(terms), *(rng.random(2) < 0.3).tolist())

    def __str__(self) -> str:
        extras = [", correlated noise"] * self.correlated + [", Gaussian prior"] * self.prior
        shape = " × ".join(map(str, self.shape))
        return f"{self.forward}, {shape}{''.join(extras)}: {' + '.join(self.terms)}"

    def arguments(self) -> dict[str, Any]:
        """Those of `rc.Posterior`."""
        own, rng, sizes = np.random.default_rng([*self.key, 1]).spawn(3)
        truth, A = signal(own, self.shape), FORWARD[self.forward].build(own, self.shape)
        clean = A @ truth.ravel()
        size = 10 ** sizes.uniform(-2, -1) * np.sqrt(np.mean(clean**2))
        errors, precision = noise(own, len(clean), size, self.correlated)
        b = clean + errors

        def force(basis: Any) -> Any:
            seen = A @ basis
            fit = np.linalg.lstsq(seen.T @ (precision @ seen), seen.T @ (precision @ b))[0]
            return (A.T @ (precision @ (b - seen @ fit))).reshape(self.shape)

        curvature = float(sp.csr_array(A).power(2).sum()) / (truth.size * size**2)
        setting, regularizer = Setting(rng, truth, force, curvature), 0
        for name in self.terms:
            term, flattening = TERMS[name](setting)
            regularizer += flattening * 10 ** sizes.uniform(-_DECADES, 0) * term
        return {
            "A": A,
            "b": b,
            "noise_precision": precision if self.correlated else size**-2,
            "regularizer": regularizer,
            "prior": rc.GaussianPrior(10 ** sizes.uniform(0, 1.5)) if self.prior else None,
            "shape": self.shape,
        }
