"""A test problem and its noisy data."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from regcvx.inputs.arrays import Array, Matrix, Order, as_number
from regcvx.models import Posterior
from regcvx.streams import as_seed, stream


@dataclass(frozen=True, eq=False)
class Problem:
    """b = A truth + noise. `truth` has the problem's `shape`, and `b` is a vector."""

    A: Matrix = field(repr=False)
    b: Array = field(repr=False)
    truth: Array = field(repr=False)
    noise_precision: float
    shape: tuple[int, ...]
    order: Order

    def posterior(
        self, regularizer: Any = None, *, prior: Any = None, dtype: Any = None
    ) -> Posterior:
        """Return the `Posterior` of these data. By default x is complex if the truth is."""
        return Posterior(
            self.A,
            self.b,
            noise_precision=self.noise_precision,
            regularizer=regularizer,
            prior=prior,
            shape=self.shape,
            order=self.order,
            dtype=np.result_type(self.truth, float) if dtype is None else dtype,
        )


def observe(A: Matrix, truth: Array, order: Order, noise_precision: Any, seed: Any) -> Problem:
    """The noise has a stream of its own, so a sampler may be given the same seed."""
    precision = as_number("noise_precision", noise_precision)
    noise = stream(as_seed(seed)).standard_normal(A.shape[0]) / precision**0.5
    return Problem(A, A @ truth.ravel(order) + noise, truth, precision, truth.shape, order)
