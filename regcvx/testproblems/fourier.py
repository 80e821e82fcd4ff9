"""Magnetic resonance imaging with one coil: some of an image's Fourier coefficients."""

from typing import Any

import numpy as np
import scipy.fft as fft
from scipy.sparse.linalg import LinearOperator

from regcvx.inputs.arrays import Array, as_array, as_count, as_number
from regcvx.inputs.resources import require_memory
from regcvx.streams import as_seed, stream
from regcvx.testproblems.ct import phantom
from regcvx.testproblems.problem import Problem

_CENTRE = 0.03  # in cycles for each pixel: the sampling density has fallen to a quarter here


class Fourier(LinearOperator):  # type: ignore[misc]
    """The entries of the orthonormal FFT of an array that a `mask` of its shape selects."""

    def __init__(self, mask: Array) -> None:
        super().__init__(complex, (int(mask.sum()), mask.size))
        self.mask, self._kept = mask, np.flatnonzero(mask)

    def _matvec(self, x: Array) -> Array:
        return np.asarray(fft.fftn(x.reshape(self.mask.shape), norm="ortho").ravel()[self._kept])

    def _rmatvec(self, y: Array) -> Array:
        spectrum = np.zeros(self.mask.size, dtype=complex)
        spectrum[self._kept] = y.ravel()
        return np.asarray(fft.ifftn(spectrum.reshape(self.mask.shape), norm="ortho").ravel())


def mri(
    size: int = 128,
    *,
    share: float = 1 / 3,
    truth: Any = None,
    seed: Any = 0,
    noise_precision: float = 2500.0,
) -> Problem:
    """Return the Shepp-Logan phantom, seen through a share of its Fourier coefficients.

    A is a SciPy `LinearOperator` with complex products, and `A.mask` marks the frequencies that are
    measured, in NumPy's order. They are a fixed random choice that favours the low ones. The real
    and the imaginary part of each datum have independent noise of this precision.

    Parameters
    ----------
    size : int
        The image has `size` × `size` pixels.
    truth : array, optional
        An image or a volume of your own, in place of the phantom.

    Examples
    --------
    >>> mri(16).A.shape
    (85, 256)
    """
    size, precision = as_count("size", size, 2), as_number("noise_precision", noise_precision)
    if (share := as_number("share", share)) > 1:
        raise ValueError(f"share must be at most 1, got {share:g}")
    require_memory(200.0 * size**2, "this MRI problem", "use fewer pixels")
    image = phantom(size) if truth is None else np.atleast_1d(as_array("truth", truth))
    radius = np.sqrt(sum(k**2 for k in np.meshgrid(*map(fft.fftfreq, image.shape), indexing="ij")))
    # The smallest of these keys are a weighted sample, and the mean's is always among them.
    keys = stream(0).exponential(size=image.shape) * (1 + radius / _CENTRE) ** 2 * (radius > 0)
    A = Fourier(keys <= np.sort(keys, axis=None)[max(round(share * image.size), 1) - 1])
    real, imaginary = stream(as_seed(seed), 1).standard_normal((2, A.shape[0])) / precision**0.5
    return Problem(A, A @ image.ravel() + real + 1j * imaginary, image, precision, image.shape, "C")
