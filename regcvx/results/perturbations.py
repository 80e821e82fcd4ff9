"""The perturbed data behind a run, for a solver outside regcvx."""

from dataclasses import dataclass, field
from typing import Any

from regcvx.inputs.archives import write_npz
from regcvx.inputs.arrays import Array, as_path
from regcvx.results.files import write_mat


@dataclass(frozen=True, eq=False)
class Perturbations:
    """Row i is the problem that draw i solves.

    Attributes
    ----------
    b_hat : ndarray, (draws, data)
        For a `RegularizedGaussian`, the Gaussian points whose `prox` are the draws. Data that were
        left out have no column, and a joint model's stand end to end. Complex data are complex, or
        beside real ones have their real parts and then their imaginary parts.
    c_hat : ndarray or None
        The prior's perturbed offsets, where there is a prior.
    seed : int
    """

    b_hat: Array = field(repr=False)
    c_hat: Array | None = field(repr=False)
    seed: int

    def save(self, path: Any) -> None:
        """Write `b_hat`, `c_hat` and `seed` (as text): for MATLAB if `path` ends in .mat."""
        path = as_path("path", path)
        arrays = {"b_hat": self.b_hat, "c_hat": self.c_hat, "seed": str(self.seed)}
        write = write_mat if path.suffix.lower() == ".mat" else write_npz
        write(path, {name: value for name, value in arrays.items() if value is not None})
