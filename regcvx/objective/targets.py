"""The y of ½‖M x − y‖², and the data in the user's units from which it is whitened."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from regcvx.inputs.arrays import Array
from regcvx.objective.blocks import Weighted


@dataclass(frozen=True, eq=False)
class Targets:
    """The data of all blocks, end to end.

    The first `data_rows` belong to the likelihoods. A draw perturbs the first `random_rows`, which
    are those and the prior's.
    """

    blocks: Weighted
    data_rows: int
    random_rows: int

    @cached_property
    def y(self) -> Array:
        """Return the whitened, unperturbed data."""
        return np.concatenate([weight**0.5 * block.target for weight, block in self.blocks])

    @cached_property
    def centre(self) -> Array:
        """Return the unperturbed data in the user's units: b, c and the Tikhonov offsets."""
        return np.concatenate([block.centre for _, block in self.blocks])

    @cached_property
    def _parts(self) -> list[slice]:
        ends = np.cumsum([len(block.centre) for _, block in self.blocks])
        return [slice(start, stop) for start, stop in zip([0, *ends], ends, strict=False)]

    def split(self, rows: Array) -> list[Array]:
        """Return the last axis cut into the blocks' parts."""
        return [rows[..., part] for part in self._parts]

    def perturbed(self, noise: Array, centre: Array | None = None) -> Array:
        """Return the data for each row of standard normal noise. These doubles define the draw."""
        data = np.tile(self.centre if centre is None else centre, (len(noise), 1))
        for (weight, block), part in zip(self.blocks, self._parts, strict=True):
            if part.start < self.random_rows:
                colored = block.noise.color(noise[:, part])
                data[:, part] += _scaled(colored, weight**-0.5)
        return data

    def whiten(self, data: Array) -> Array:
        """Return y for a vector of data, or for each row of a batch."""
        pairs = zip(self.blocks, self._parts, strict=True)
        parts = [
            _scaled(block.noise.whiten(data[..., part]), weight**0.5)
            for (weight, block), part in pairs
        ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)


def _scaled(values: Array, factor: float) -> Array:
    return values if factor == 1 else values * factor
