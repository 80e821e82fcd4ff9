"""Magnetic resonance imaging: some Fourier coefficients of what each coil sees of an image."""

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
_COIL_DISTANCE, _COIL_REACH = 1.2, 1.0  # from the centre, and of its bell; the image has radius 1


class Fourier(LinearOperator):  # type: ignore[misc]
    """The entries of the orthonormal FFT of an array that a `mask` of its shape selects.

    With `sensitivities`, the array is first multiplied by each, and the coils' data lie end to end.
    """

    def __init__(self, mask: Array, sensitivities: Array | None = None) -> None:
        self._coils = 1 if sensitivities is None else len(sensitivities)
        super().__init__(complex, (self._coils * int(mask.sum()), mask.size))
        self.mask, self.sensitivities, self._kept = mask, sensitivities, np.flatnonzero(mask)
        self._conjugates = None if sensitivities is None else sensitivities.conj()
        self._along = {"axes": range(1, mask.ndim + 1), "norm": "ortho"}

    def _matvec(self, x: Array) -> Array:
        seen = x.reshape(1, *self.mask.shape)
        seen = seen if self.sensitivities is None else seen * self.sensitivities
        return np.ravel(fft.fftn(seen, **self._along).reshape(self._coils, -1)[:, self._kept])

    def _rmatvec(self, y: Array) -> Array:
        spectra = np.zeros((self._coils, self.mask.size), dtype=complex)
        spectra[:, self._kept] = y.reshape(self._coils, -1)
        seen = fft.ifftn(spectra.reshape(-1, *self.mask.shape), **self._along)
        return np.ravel(seen if self._conjugates is None else np.sum(self._conjugates * seen, 0))


def _places(shape: tuple[int, ...]) -> Array:
    """Return each entry's place in the plane of the last two axes, as a complex number."""
    axes = np.meshgrid(*(np.linspace(-1, 1, side) for side in shape), indexing="ij")
    return np.asarray(axes[-1] + 1j * (axes[-2] if len(shape) > 1 else 0))


def _sensitivities(shape: tuple[int, ...], coils: int) -> Array:
    """Return smooth maps for coils on a ring. Their squared moduli sum to 1 at each entry."""
    centres = _COIL_DISTANCE * np.exp(2j * np.pi * np.arange(coils) / coils)
    apart = _places(shape) - centres.reshape(-1, *[1] * len(shape))
    maps = np.exp(-0.5 * np.abs(apart / _COIL_REACH) ** 2 + 1j * np.abs(apart))
    return np.asarray(maps / np.linalg.norm(maps, axis=0))


def _turned(image: Array, phase: Any) -> Array:
    """Return the image with the phase that `mri` was asked for."""
    if isinstance(phase, bool | np.bool_):
        at = _places(image.shape)
        return image * np.exp(1j * (at.real - at.imag / 2 + np.abs(at) ** 2)) if phase else image
    angles = as_array("phase", phase)
    if angles.shape not in ((), image.shape):
        raise ValueError(
            f"phase must be True, a number or an array of shape {image.shape}, got {angles.shape}"
        )
    return np.asarray(image * np.exp(1j * angles))


def mri(
    size: int = 128,
    *,
    share: float = 1 / 3,
    truth: Any = None,
    coils: int = 1,
    phase: Any = False,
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
        An image or a volume of your own, in place of the phantom. It may be complex.
    coils : int
        Each measures the same frequencies. Several have smooth complex `A.sensitivities`.
    phase : bool, number or array
        True gives the truth a smooth phase of a few radians, and numbers give it those angles. The
        truth is then complex, and so is the x of the problem's `posterior`.

    Examples
    --------
    >>> mri(16).A.shape
    (85, 256)
    >>> mri(16, coils=4, phase=True).posterior()
    Posterior(shape=(16, 16), complex, regularizer=0)
    """
    size, precision = as_count("size", size, 2), as_number("noise_precision", noise_precision)
    if (share := as_number("share", share)) > 1:
        raise ValueError(f"share must be at most 1, got {share:g}")
    coils = as_count("coils", coils)
    require_memory(200.0 * coils * size**2, "this MRI problem", "use fewer pixels")
    image = phantom(size) if truth is None else np.atleast_1d(as_array("truth", truth, real=False))
    image = _turned(image, phase)
    radius = np.sqrt(sum(k**2 for k in np.meshgrid(*map(fft.fftfreq, image.shape), indexing="ij")))
    # The smallest of these keys are a weighted sample, and the mean's is always among them.
    keys = stream(0).exponential(size=image.shape) * (1 + radius / _CENTRE) ** 2 * (radius > 0)
    mask = keys <= np.sort(keys, axis=None)[max(round(share * image.size), 1) - 1]
    A = Fourier(mask, _sensitivities(image.shape, coils) if coils > 1 else None)
    real, imaginary = stream(as_seed(seed), 1).standard_normal((2, A.shape[0])) / precision**0.5
    return Problem(A, A @ image.ravel() + real + 1j * imaginary, image, precision, image.shape, "C")
