"""This module defines the penalty on wavelet coefficients.

PyWavelets supplies the filters. The transform is built here from sparse matrices, so that the proof
can know its rows, and it has the coefficients that PyWavelets' own transforms give.
"""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from regcvx.errors import import_extra
from regcvx.geometry.pieces import Piece
from regcvx.geometry.transform import Coefficients, Transform
from regcvx.inputs.arrays import MOST_AXES, Grid, Matrix, as_count, as_flag, as_vector
from regcvx.inputs.matrices import stack
from regcvx.terms.base import Term, channels_of


@dataclass(frozen=True, eq=False, repr=False)
class Wavelet(Term):
    """This penalty is the 1-norm of the wavelet detail coefficients.

    The coarsest approximation is not penalized. The transform is
    ``pywt.wavedecn(x, wavelet, "periodization", level)`` over the axes that are longer than 1. The
    face lists its levels coarsest first, a level's bands in alphabetical order ("ad", "da", "dd"),
    and each band row by row. It needs the extra ``regcvx[wavelets]``.

    The transform is orthogonal for the Haar, "db", "sym" and "coif" families, if each side is a
    multiple of 2 to the power `level`. The biorthogonal families and "dmey" are not orthogonal.

    Parameters
    ----------
    wavelet : str or pywt.Wavelet
    level : int, optional
        By default as many as there are `weights`, or else the most that the filter fits into.
    redundant : bool
        Use the undecimated ``pywt.swtn(x, wavelet, level, norm=True, trim_approx=True)``, which
        commutes with shifts. Each side must then be a multiple of 2 to the power `level`.
    weights : vector, optional
        One for each level, coarsest first.
    channel_axis : int, optional
        The transform is not taken along it, so each colour has coefficients of its own.

    Examples
    --------
    >>> import regcvx as rc
    >>> rc.RegularizedGaussian([1, 2, 9, 8], 1, regularizer=rc.Wavelet("haar")).solve().face
    Face(dimension=2, Wavelet='-00')
    """

    wavelet: Any = "db4"
    level: int | None = None
    _: KW_ONLY
    redundant: bool = False
    weights: Any = None
    channel_axis: int | None = None

    _shaped = True

    def __post_init__(self) -> None:
        self._filters()
        self._store(redundant=as_flag("Wavelet's redundant", self.redundant))
        if self.channel_axis is not None:
            axis = as_count("Wavelet's channel_axis", self.channel_axis, -MOST_AXES)
            self._store(channel_axis=axis)
        if self.level is not None:
            self._store(level=as_count("Wavelet's level", self.level))
        if self.weights is not None:
            weights = as_vector("Wavelet's weights", self.weights)
            if weights.min() < 0:
                raise ValueError(f"Wavelet's weights must not be negative, got {weights.min():g}")
            if self.level not in (None, len(weights)):
                raise ValueError(
                    f"Wavelet's weights must be {self.level}, one for each level, "
                    f"got {len(weights)}"
                )
            object.__setattr__(self, "weights", weights)

    def _filters(self) -> Any:
        """Return the wavelet's low-pass and high-pass analysis filters, as the rows of an array."""
        pywt = import_extra("pywt", "Wavelet needs PyWavelets", "wavelets")
        if isinstance(self.wavelet, pywt.Wavelet):
            return np.array(self.wavelet.filter_bank[:2])
        if not isinstance(self.wavelet, str):
            raise TypeError(
                f"wavelet must be a name such as 'db4', or a pywt.Wavelet, got {self.wavelet!r:.60}"
            )
        if self.wavelet.lower() not in ("db1", *pywt.wavelist(kind="discrete")):
            raise ValueError(
                f"wavelet must be one of pywt.wavelist(kind='discrete'), such as 'haar', 'db4' or "
                f"'sym8', got {self.wavelet!r}"
            )
        return np.array(pywt.Wavelet(self.wavelet).filter_bank[:2])

    def _depth(self, sides: list[int]) -> int:
        """Return the number of levels for axes of these lengths, or raise if so many don't fit."""
        shortest, taps = min(sides, default=1), self._filters().shape[1]
        most = (shortest - 1).bit_length()
        if self.redundant:
            most = min(((side & -side).bit_length() - 1 for side in sides), default=0)
        fitting = max((shortest // (taps - 1)).bit_length() - 1, 1)
        depth = len(self.weights) if self.weights is not None else self.level
        if (depth := depth or max(min(fitting, most), 1)) > most:
            cause = f"sides that are multiples of {2**depth}" if self.redundant else "longer sides"
            levels = f"levels 1 to {most} fit" if most > 1 else "only level 1 fits"
            raise ValueError(
                f"{self!r} at level {depth} needs {cause}, got shape {tuple(sides) or (1,)}; "
                f"{levels if most else 'no level fits'}"
            )
        return depth

    def _transform(self, grid: Grid) -> Transform:
        """Return the transform on this grid, as a matrix of filters for each level and axis."""
        channels = channels_of(self, grid)
        axes = [axis for axis, side in enumerate(grid.shape) if side > 1 and axis != channels]
        depth, filters = self._depth([grid.shape[axis] for axis in axes]), self._filters()
        lines = {k: list(_steps(filters, grid.shape[k], depth, self.redundant)) for k in axes}
        steps = tuple({k: lines[k][level] for k in axes} for level in range(depth))
        return Transform(repr(self), grid, steps)

    def _pieces(self, grid: Grid) -> list[Piece]:
        transform = self._transform(grid)
        levels = np.repeat([level for level, *_ in transform.bands], transform.sizes)
        weights = np.ones(len(levels)) if self.weights is None else self.weights[-levels]
        return [Coefficients(transform, weights)]

    def _notes(self, grid: Grid) -> dict[str, Any]:
        """Return each band's level, name and shape, from which a plot lays out the coefficients."""
        transform, channels = self._transform(grid), channels_of(self, grid)
        axes = [k for k in range(len(grid.shape)) if k in transform.steps[0] or k == channels]
        bands = [
            [level, name, [own[k].shape[0] if k in own else grid.shape[k] for k in axes]]
            for level, name, own in transform.bands
        ]
        return {"bands": bands} | ({} if channels is None else {"channel_axis": channels})


def _steps(filters: Any, size: int, depth: int, redundant: bool) -> Iterator[Matrix]:
    """Yield the matrix of each level along one axis of this size, finest level first.

    Its low-pass rows are above its high-pass rows, and the filters wrap around the ends. It acts on
    the low-pass output of the level before. A `redundant` transform spreads its filters out at each
    level, where the usual one halves the signal.
    """
    taps = filters.shape[1]
    for level in range(depth):
        lags = taps // 2 - np.arange(taps)
        if redundant:
            places = (np.arange(size)[:, None] + 2**level * lags) % size
        else:  # a signal of odd length repeats its last entry
            places = (np.arange(0, size, 2)[:, None] + lags) % (size + size % 2)
        index = np.repeat(np.arange(len(places)), taps), np.minimum(places, size - 1).ravel()
        halves = [
            sp.csr_array((np.tile(each, len(places)), index), (len(places), size))
            for each in (filters / 2**0.5 if redundant else filters)
        ]
        yield stack(halves)
        size = len(places)
