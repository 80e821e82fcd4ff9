"""Parallel-beam tomography, in the geometry of AIR Tools II (Hansen and Jørgensen, 2018)."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.special import cosdg, sindg

from regcvx.inputs.arrays import Array, Matrix, as_count, as_vector
from regcvx.inputs.resources import require_memory
from regcvx.testproblems.problem import Problem, observe

# Shepp and Logan's head (1974) with Toft's contrasts (1996): value, half-axes, centre, degrees.
_ELLIPSES = (
    (1.0, 0.69, 0.92, 0.0, 0.0, 0),
    (-0.8, 0.6624, 0.874, 0.0, -0.0184, 0),
    (-0.2, 0.11, 0.31, 0.22, 0.0, -18),
    (-0.2, 0.16, 0.41, -0.22, 0.0, 18),
    (0.1, 0.21, 0.25, 0.0, 0.35, 0),
    (0.1, 0.046, 0.046, 0.0, 0.1, 0),
    (0.1, 0.046, 0.046, 0.0, -0.1, 0),
    (0.1, 0.046, 0.023, -0.08, -0.605, 0),
    (0.1, 0.023, 0.023, 0.0, -0.606, 0),
    (0.1, 0.023, 0.046, 0.06, -0.605, 0),
)
_CORNER = 1e-10  # of a pixel: a ray that is inside for less only touches its corner


def tomography(
    size: int = 100,
    *,
    angles: Any = range(0, 180, 9),
    rays: int | None = None,
    seed: Any = 0,
    noise_precision: float = 10.0,
) -> Problem:
    """The problem of Section 5.3: the Shepp-Logan phantom, seen along parallel lines.

    An entry of the sparse A is the length of a ray within a pixel. Pixels are in column-major
    order, and the rows go ray by ray within each angle.

    Parameters
    ----------
    size : int
        The image has `size` × `size` pixels of side 1.
    angles : sequence
        In degrees. At 0 the rays are vertical.
    rays : int, optional
        For each angle, one pixel apart and centred; by default 1.2 × `size`.

    Examples
    --------
    >>> tomography(16, angles=[0, 45, 90], rays=23).A.shape
    (69, 256)
    """
    size = as_count("size", size, 2)
    rays = round(1.2 * size) if rays is None else as_count("rays", rays)
    degrees = as_vector("angles", angles)
    need = 40.0 * len(degrees) * min(rays, 1.5 * size) * size + 100.0 * (rays + size) * size
    require_memory(need, "this tomography matrix", "use fewer pixels or angles")
    A = sp.vstack([_projection(size, angle, rays) for angle in degrees], format="csr")
    return observe(A, phantom(size), "F", noise_precision, seed)


def _projection(size: int, angle: float, rays: int) -> Matrix:
    """Cut each ray where it meets a grid line. One that runs along a line counts above or right."""
    offsets = (np.arange(rays) - (rays - 1) / 2)[:, None]
    lines = np.arange(size + 1) - size / 2
    origins = (offsets * cosdg(angle), offsets * sindg(angle))
    heading = (-sindg(angle), cosdg(angle))
    cuts = [(lines - start) / rate for start, rate in zip(origins, heading, strict=True) if rate]
    times = np.sort(np.hstack(cuts), axis=1)
    lengths, middles = np.diff(times), (times[:, 1:] + times[:, :-1]) / 2
    across, up = (
        np.floor(start + rate * middles + size / 2)
        for start, rate in zip(origins, heading, strict=True)
    )
    inside = (lengths > _CORNER) & (np.minimum(across, up) >= 0) & (np.maximum(across, up) < size)
    pixels = (across * size + size - 1 - up)[inside].astype(np.int32)
    entries = (lengths[inside], (np.nonzero(inside)[0].astype(np.int32), pixels))
    return sp.csr_array(entries, shape=(rays, size**2))


def phantom(size: int) -> Array:
    ticks = (np.arange(size) - (size - 1) / 2) / ((size - 1) / 2)
    image = np.zeros((size, size))
    for value, a, b, x0, y0, degrees in _ELLIPSES:
        x, y = ticks - x0, -ticks[:, None] - y0
        cos, sin = cosdg(degrees), sindg(degrees)
        image += value * (((x * cos + y * sin) / a) ** 2 + ((y * cos - x * sin) / b) ** 2 <= 1)
    return np.maximum(image.round(12), 0.0) + 0.0
