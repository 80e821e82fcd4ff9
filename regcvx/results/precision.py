"""How far statistics of draws can be trusted. Arrays have the axes (chains, draws, entries)."""

import numpy as np
from scipy import fft

from regcvx.inputs.arrays import Array

_REACH = 1.96  # standard errors to either side, over which a quantile's slope is measured
_CHUNK = 250_000  # numbers that are transformed at once


def autocorrelation(values: Array) -> Array:
    """By lag and entry, about the mean of all chains; 0 for a constant entry."""
    count = values.shape[1]
    spectrum = fft.rfft(values - values.mean(axis=(0, 1)), fft.next_fast_len(2 * count), axis=1)
    sums = fft.irfft(np.sum(np.abs(spectrum) ** 2, axis=0), fft.next_fast_len(2 * count), axis=0)
    varies = values.max(axis=(0, 1)) > values.min(axis=(0, 1))
    return np.divide(sums[:count], sums[0], out=np.zeros_like(sums[:count]), where=varies)


def correlation_time(values: Array) -> Array:
    """How many draws are worth one independent draw, by Geyer's initial monotone sequence."""
    found = []
    for part in np.array_split(values, min(1 + values.size // _CHUNK, values.shape[2]), axis=2):
        lags = autocorrelation(part.astype(float))
        pairs = lags[:-1:2] + lags[1::2]
        found.append(2 * np.minimum.accumulate(np.maximum(pairs, 0.0), axis=0).sum(axis=0) - 1)
    return np.maximum(np.concatenate(found), 1.0)


def effective_size(values: Array, chained: bool) -> Array:
    count = values.shape[0] * values.shape[1]
    return count / correlation_time(values) if chained else np.full(values.shape[2], float(count))


def error_of_mean(values: Array, chained: bool) -> Array:
    if np.iscomplexobj(values):
        return np.hypot(error_of_mean(values.real, chained), error_of_mean(values.imag, chained))
    return np.asarray(values.std(axis=(0, 1), ddof=1) / np.sqrt(effective_size(values, chained)))


def error_of_std(values: Array, chained: bool) -> Array:
    """By the delta method."""
    squares = np.abs(values - values.mean((0, 1))) ** 2
    error, std = error_of_mean(squares, chained), values.std((0, 1))
    return np.divide(error, 2 * std, out=np.zeros_like(std), where=std > 0)


def error_of_quantile(values: Array, share: float, chained: bool) -> Array:
    """From the order statistics to either side, so it needs no density and is 0 within an atom."""
    ordered = np.sort(values.reshape(-1, values.shape[2]), axis=0)
    below = values <= _at(ordered, np.full(values.shape[2], share * (len(ordered) - 1)))
    error = np.sqrt(share * (1 - share) / effective_size(below, chained))
    ends = np.clip([share - _REACH * error, share + _REACH * error], 0, 1)
    low, high = (_at(ordered, end * (len(ordered) - 1)) for end in ends)
    return np.asarray((high - low) * error / (ends[1] - ends[0]))


def _at(ordered: Array, places: Array) -> Array:
    """Each column's value at a fractional place."""
    first, columns = np.clip(places.astype(int), 0, len(ordered) - 2), np.arange(len(places))
    low, high = ordered[first, columns], ordered[first + 1, columns]
    return np.asarray(low + (places - first) * (high - low))


def simultaneous_band(x: Array, level: float) -> Array:
    """Return order statistics, the same for every entry, that hold a new draw at this level.

    A draw's depth is the least rank of any of its entries among the *other* draws, from either
    end, so a new draw's depth is distributed like those. Below rank 1 the band leaves the draws'
    range, by a multiple of that range. An entry that sits on an atom in most draws has shown little
    of its range, so it is given at least the usual one. `x` has a row for each draw.
    """
    ranges, atomic = np.ptp(x, axis=0), np.mean(x == np.median(x, axis=0), axis=0) > 0.5
    shown = ranges[~atomic] if not atomic.all() else ranges.max(keepdims=True)
    least = np.where(atomic, np.median(shown), 0.0)
    depths = np.minimum(_depths(x, least), _depths(-x, least))
    depth = np.sort(depths)[max(int((1 - level) * (len(x) + 1)) - 1, 0)]
    beyond = max(1 - depth, 0.0) * np.maximum(ranges, least)
    places = np.full(x.shape[1], np.clip(depth - 1, 0, len(x) - 1))
    return np.array([way * (_at(np.sort(way * x, axis=0), places) - beyond) for way in (1, -1)])


def _depths(x: Array, least_ranges: Array) -> Array:
    """Return each draw's least rank from below; past the others, in units of their range."""
    found = np.full(len(x), np.inf)
    for column, least in zip(np.transpose(x), least_ranges, strict=True):
        ordered = np.sort(column)
        place = np.searchsorted(ordered, column, side="right") - 1
        below, above = ordered[place - 1], np.append(ordered, np.inf)[place + 1]
        ranks = place + (column - below) / np.where(place > 0, above - below, 1.0)
        others = max(ordered[-1] - ordered[1], least) or 1.0
        ranks[place == 0] = 1 - (ordered[1] - ordered[0]) / others
        found = np.minimum(found, ranks)
    return found
