"""Finding how chains are laid out in an array, from the correlation between its draws.

Each function returns *places*: an array with the axes (chains, draws), whose entries count the
given draws in the order in which they are stored.
"""

import numpy as np

from regcvx.inputs.arrays import Array
from regcvx.results.precision import autocorrelation
from regcvx.studies.compare.chains import likeness, neighbour_correlation

SURE = 5.0  # standard errors, which chance passes once in three million tries
_CLEARLY = 1.5  # times the correlation between neighbours, for another layout to be the right one
_SAME_NOISE = 0.5  # the correlation between two chains' steps, past which they count as one chain
_COPIED = 0.999  # the correlation across chains from which they are copies of one
_MOST_COPIES = 16  # of one chain, end to end, that are looked for
_MOST_CHAINS = 256  # that are held against each other, pair by pair
_LOOKED_AT = 20_000  # draws, which are enough to see a layout
_COLUMNS = 16  # statistics, at even steps, whose correlation is found at every lag


def arrange(ranks: Array, chains: int) -> tuple[Array, list[str]]:
    """Return the places of the distinct chains, and a sentence on each thing that was changed.

    `ranks` has a row for each draw, and the array that they came in had so many `chains`.
    """
    places, notes = np.arange(len(ranks)).reshape(chains, -1), list[str]()
    if not ranks.size:
        return places, notes
    if chains > 1 and _has_draws_first(ranks[places]):
        places = places.T
        notes.append("The array was read as (draws, chains, ...): its first axis is correlated.")
    if len(places) == 1 and (copies := _copies(ranks[places[0]])) > 1:
        places = places.reshape(copies, -1)
    elif len(places) == 1 and (period := _period(ranks[places[0, :_LOOKED_AT]])) > 1:
        places = places[0, : places.size // period * period].reshape(-1, period).T
        notes.append(f"The draws were read as {period} interleaved chains.")
    if not (distinct := _distinct(ranks[places[:_MOST_CHAINS, :_LOOKED_AT]])).all():
        places = np.delete(places, np.flatnonzero(~distinct), axis=0)
        notes.append(
            f"{np.sum(~distinct)} chains are identical to another, or share its random numbers, "
            "so they were left out."
        )
    return places, notes


def _has_draws_first(ranks: Array) -> bool:
    if ranks.shape[1] == 1:
        return True
    along, across = (neighbour_correlation(own).mean() for own in (ranks, ranks.swapaxes(0, 1)))
    sure = across > SURE * likeness(ranks) / np.sqrt((ranks.shape[0] - 1) * ranks.shape[1])
    if ranks.shape[0] > ranks.shape[1]:
        return bool(sure)
    # Copies of one chain are correlated across the chains too, and those are the fewer.
    return bool(sure and across > _CLEARLY * along and across < _COPIED)


def _period(ranks: Array) -> int:
    """Return the number of chains that are interleaved: the lag of the highest correlation."""
    own = ranks[None, :, :: -(-ranks.shape[1] // _COLUMNS)].astype(float)
    lags = autocorrelation(own)[: len(ranks) // 2 + 1].mean(axis=1)
    if len(lags) < 3:
        return 1
    best = 2 + int(np.argmax(lags[2:]))
    sure = lags[best] - max(lags[1], 0.0) > SURE * likeness(own) / len(ranks) ** 0.5
    return best if sure and lags[best] > _CLEARLY * lags[1] else 1


def _copies(ranks: Array) -> int:
    """Return how many chains with the same random numbers stand end to end."""
    for count in range(_MOST_COPIES, 1, -1):
        if len(ranks) % count == 0:
            parts = ranks.reshape(count, -1, ranks.shape[1])[:, : _LOOKED_AT // count]
            if _distinct(parts).sum() == 1:
                return count
    return 1


def _distinct(ranks: Array) -> Array:
    """Return which chains take steps that no earlier chain takes too."""
    steps = np.diff(ranks, axis=1).reshape(len(ranks), -1)
    lengths = np.linalg.norm(steps, axis=1, keepdims=True)
    units = steps / np.where(lengths > 0, lengths, 1.0)
    # A chain that seldom moves has few steps, which may agree with another's by chance.
    moves = np.any(np.diff(ranks, axis=1) != 0, axis=2).sum(axis=1).clip(1)
    chance = SURE * likeness(ranks) / np.sqrt(np.minimum.outer(moves, moves))
    alike = units @ units.T > np.maximum(_SAME_NOISE, chance)
    return np.asarray(~np.tril(alike, -1).any(axis=1))
