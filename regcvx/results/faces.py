"""Draws that know their faces, and the statistics that follow from those."""

from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from regcvx.errors import RegcvxError, UncertifiedWarning, quietly, warn
from regcvx.geometry.entries import links_of_pairs
from regcvx.geometry.face import BOUND, FLAT, ZERO, Face, Layout, split_pattern
from regcvx.geometry.hulls.graph import components
from regcvx.inference.on_faces.rivals import rival_minimizers
from regcvx.inputs.arrays import EPS, Array, Grid, Order, as_count, as_flag
from regcvx.inputs.labels import Axes, Names
from regcvx.inputs.resources import one_thread, within_memory
from regcvx.objective import Source
from regcvx.proof.reasons import Assumption, Reason, phrases
from regcvx.results.draws import Draws
from regcvx.results.provenance import USED
from regcvx.results.statistics import Statistics

_NEVER_ON_KINKS = (
    *(Reason.APPROXIMATE_METHOD, Reason.TOO_MANY_PRODUCTS),
    *(Reason.UNREAD_TERM, Reason.STOPPED_EARLY),
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DrawsOnFaces(Draws):
    """What `Samples` and `Chains` share. docs/files.md describes each array."""

    x: Array
    face_dimension: Array
    certified: Array
    kkt_residual: Array
    error_bound: Array
    unique: Array
    index: Array
    order: Order
    seed: int | None
    settings: dict[str, Any]
    versions: dict[str, str]
    names: Names | None = None
    _reason: Array  # each a `Reason`
    _assumes: Array  # each an `Assumption`
    _solver: Array  # each a place in `USED`
    _squares: Array  # each likelihood's sum of squared whitened residuals; NaN if not recorded
    _data_counts: Array  # how many data each likelihood has
    _pattern: Array
    _layout: Layout
    _links: Array
    _runs: tuple[int | str, ...]  # each run's seed, or a digest of the data that it was given
    _run: Array  # each draw's place in those
    _step: Array | None = None  # each draw's step in its Markov chain, counting the warm-up
    _data: Array | None = None  # the perturbed data, where no seed gives them
    _limits: Array | None = None  # each entry's lower and upper bound
    _units: Array | None = None  # a natural unit for each entry
    _tied: Array | None = None  # whether a general row can hold each entry
    _rivals: Array | None = None  # as in `Statistics`; kept here only once the model is gone
    _notes: dict[str, dict[str, Any]] = field(default_factory=dict)
    _labels: Axes = ()  # of x, which a file doesn't keep
    _source: Source = Source()

    _LEAD: ClassVar[tuple[int, ...]] = (0,)

    @cached_property
    def reason(self) -> Array:
        """For each draw, a phrase that says why it isn't certified, or "" if it is."""
        return phrases(Reason, self._reason)

    @cached_property
    def assumes(self) -> Array:
        """For each draw, what its face or its bound rests on, or "" for a plain proof."""
        return phrases(Assumption, self._assumes)

    @cached_property
    def solver(self) -> Array:
        """For each draw, the name of the exact solver that made it, or "" if none is known to."""
        return np.asarray(np.array(USED)[self._solver])

    @cached_property
    def misfit(self) -> Array:
        """For each draw, χ² over the number of data: (b − A x)ᵀ P (b − A x) / m, at the observed b.

        It is about 1 if the model and its noise are right, and NaN for draws from an older file.
        """
        return np.asarray(self._squares.sum(axis=-1) / self._data_counts.sum())

    @property
    def _doubted(self) -> Array:
        """Which of the pooled draws are proved, or seem, to be one of many minimizers."""
        seems = bool(self.settings.get("seems_non_unique"))
        return np.ravel((self.unique == 0) | (seems & (self.unique < 0)))

    @cached_property
    def _rival_pairs(self) -> Array | None:
        """Pairs of a draw and another minimizer of its problem, or None if none was searched for.

        The search needs the model. Without it, these are the pairs that a file or a pickle kept.
        """
        if np.all(self.unique == 1) or self.settings["sampler"] == "continuous":
            return None
        if self._rivals is not None or (objective := self._source.objective) is None:
            return self._rivals
        # A singular face, or an entry that no datum sees, is reason enough for a search.
        hinted = (self._reason == Reason.SINGULAR_FACE) | np.any(objective.table.sensitivity == 0)
        if (searched := self._doubted | np.ravel(hinted & (self.unique < 0))).any():
            x, certified = self._flat[searched], self.certified.ravel()[searched]
            with suppress(RegcvxError), one_thread(), within_memory():  # such as too large a matrix
                return self._grid.unflatten(rival_minimizers(objective, x, certified))
        return None

    @property
    def _unsearched(self) -> bool:
        """Whether some draws have other minimizers, or seem to, though none was found."""
        none_found = self._rival_pairs is None or not len(self._rival_pairs)
        return none_found and bool(self._doubted.any())

    def __getstate__(self) -> dict[str, Any]:
        """A pickle drops the model, so the search for other minimizers is done now."""
        return self.__dict__ | {"_rivals": self._rival_pairs}

    @property
    def _lead(self) -> tuple[int, ...]:
        return self._LEAD

    @property
    def _chained(self) -> bool:
        return len(self._LEAD) == 2 or "thin" in self.settings

    @property
    def _steps(self) -> Array:
        """The number that tells each draw from the others of its seed and its chain."""
        return self.index if self._step is None else self._step

    @property
    def _patterns(self) -> Array:
        return self._pattern.reshape(self.certified.size, self._pattern.shape[-1])

    def _allowed_range(self) -> tuple[Any, Any]:
        if self._limits is not None:
            return super()._allowed_range()
        # An older file has no bounds, but an entry that has left its bound shows which side it is.
        with quietly(UncertifiedWarning):
            on_bound = Grid(self.shape, self.order).flatten_all(self._linked(BOUND))
        x = self._flat
        low, high = x.min(axis=0), x.max(axis=0)
        held = [(low < high) & np.any(on_bound & (x == end), axis=0) for end in (low, high)]
        return np.where(held[0], low, -np.inf), np.where(held[1], high, np.inf)

    def _events(self, axis: int | None) -> dict[str, Callable[[], Array]]:
        return super()._events(axis) | {
            "bound_probability": lambda: self._linked(BOUND),
            "jump_probability": lambda: self._jumps(axis),
            "active_probability": self._active,
        }

    @property
    def _hides_kinks(self) -> bool:
        """Whether the draws are all of an iteration that only nears zeros and flat regions."""
        return bool(np.isin(self._reason, _NEVER_ON_KINKS).all())

    def _if_known(self, values: Array) -> Array:
        """Return a statistic of the zeros, the bounds or the jumps; NaN if it can't be known."""
        if not self._hides_kinks:
            return np.asarray(values)
        warn(
            "this probability can't be known, so it is NaN: the draws are approximate, and an "
            "entry or a difference that should be exactly 0 is only near it. Their reason says "
            "why. Means and bands are still of use. For faces, use solver='auto' if the matrices "
            "fit in memory, or terms under which draws are certified",
            UncertifiedWarning,
        )
        return np.full(np.shape(values), np.nan)

    def zero_probability(self) -> Array:
        """Return, for each entry, the share of draws in which it is exactly zero.

        Like the other probabilities, it is NaN if all the draws are approximate and have no face.
        """
        return self._if_known(super().zero_probability())

    def standard_error(self, statistic: Any = "mean", *, axis: int | None = None) -> Any:
        error = super().standard_error(statistic, axis=axis)
        error = self._if_known(error) if statistic in self._events(axis) else error
        return split_pattern(self._layout, error) if statistic == "active_probability" else error

    def face(self, *index: int) -> Face:
        """The face of one draw, indexed as `face_dimension` is."""
        if len(index) != len(self._LEAD):
            raise TypeError(f"face takes {len(self._LEAD)} indices here, got {index}")
        return Face._from_pattern(self._layout, self._pattern[index], self.face_dimension[index])

    def face_frequencies(self) -> dict[Face, float]:
        """Each face's share of the draws, commonest first. Unknown ones count as `Face.UNKNOWN`."""
        dimensions = self.face_dimension.ravel().tolist()
        keys = zip(dimensions, map(np.ndarray.tobytes, self._patterns), strict=True)
        counts = Counter(key if key[0] >= 0 else (-1, b"") for key in keys)
        return {
            Face(size, self._layout, pattern) if size >= 0 else Face.UNKNOWN: count
            / len(dimensions)
            for (size, pattern), count in counts.most_common()
        }

    def active_probability(self) -> dict[str, Array]:
        """For each term, how often each row or group vanishes, or each constraint is active."""
        return split_pattern(self._layout, self._if_known(self._active().mean(axis=0)))

    def _zeros(self) -> Array:
        grid, links = Grid(self.shape, self.order), self._links_of(ZERO)
        hidden = self._may_be_forced(np.abs(self._entries), np.arange(grid.size))
        if hidden.any():
            hidden &= ~self._proved_open(links, links[:, 1], grid.size)
        return np.asarray((self._pooled == 0) | self._linked(ZERO) | grid.unflatten(hidden))

    def bound_probability(self) -> Array:
        """Return, for each entry, the share of draws in which it is at a lower or upper bound."""
        return self._if_known(self._linked(BOUND).mean(axis=0))

    def jump_probability(self, axis: int | None = None, *, bounds: bool = False) -> Any:
        """Return the share of draws in which an entry differs from the next along `axis`.

        The result is one shorter along that axis, unless a periodic `TV` joins the last entry to
        the first. A signal needs no `axis`. Without one, a `GraphTV` gets a value for each edge.
        Rows such as a wavelet's can make two entries equal, which x shows only to rounding. Among
        such rows, a difference within a certified draw's `error_bound` counts as no jump.

        With `bounds`, it returns (lower, upper): the share of draws in which a jump is proved, by
        the face or by `error_bound`, and the share in which equality is not proved. Under `TV`,
        `GraphTV` or `Monotone` the two are equal if every draw is certified.
        """
        if not as_flag("bounds", bounds):
            return self._if_known(self._jumps(axis).mean(axis=0))
        (first, second), x, grid = self._pairs(axis), self._entries, Grid(self.shape, self.order)
        each, gaps = (-1,) + (1,) * first.ndim, np.abs(x[:, second] - x[:, first])
        with quietly(UncertifiedWarning):
            opened = self._pair_states(axis)[1]
            held = self._linked(BOUND) & (not self._is_complex)  # a bound holds one part alone
            pinned = grid.flatten_all(self._linked(ZERO) | held)
        proved = opened | (gaps > (2 + 8 * EPS) * self.error_bound.reshape(each))
        equal = self._same_region(first, second) | (
            pinned[:, first] & pinned[:, second] & (gaps == 0)
        )
        return proved.mean(axis=0), 1 - (equal & self.certified.reshape(each)).mean(axis=0)

    def _pairs(self, axis: int | None) -> tuple[Array, Array]:
        """The flat indices of the two sides of each jump."""
        rank, graphs = len(self.shape), self._noted("edges")
        if axis is None and graphs:
            first, second = np.reshape(sum(graphs, []), (-1, 2)).astype(int).T
            return first, second
        if axis is None and sum(side > 1 for side in self.shape) > 1:
            sides = np.array(self.shape)
            sides[self._noted("channel_axis")] = 1
            if np.sum(sides > 1) != 1:
                raise ValueError(f"jump_probability needs axis= for draws of shape {self.shape}")
            axis = int(np.argmax(sides))
        axis = int(np.argmax(self.shape)) if axis is None else as_count("axis", axis, -rank)
        if axis >= rank:
            raise ValueError(f"axis must be below {rank}, got {axis}")
        index = np.arange(np.prod(self.shape)).reshape(self.shape, order=self.order)
        last: Any = [] if any(axis % rank in axes for axes in self._noted("periodic")) else -1
        return np.delete(index, last, axis), np.delete(np.roll(index, -1, axis), last, axis)

    def _link_keys(self, axis: int | None) -> tuple[Array, Array, Array]:
        """A number for each of the `_pairs`; the same for each row on two entries; its place."""
        links, n = self._links_of(FLAT), np.prod(self.shape)
        low, high = np.sort(self._pairs(axis), axis=0)
        return low * n + high, links[:, 1] * n + links[:, 2], links[:, 0]

    def _jumps(self, axis: int | None) -> Array:
        (first, second), x = self._pairs(axis), self._entries
        gaps, (joined, opened) = np.abs(x[:, second] - x[:, first]), self._pair_states(axis)
        hidden = self._may_be_forced(gaps / 2, first) | self._may_be_forced(gaps / 2, second)
        return np.asarray((gaps > 0) & ~joined & (opened | ~hidden))

    def _pair_states(self, axis: int | None) -> tuple[Array, Array]:
        """Return, for each draw and pair, whether a row of the face joins it, or proves a jump."""
        wanted, keys, _ = self._link_keys(axis)
        distinct, where = np.unique(wanted.ravel(), return_inverse=True)
        own, where = np.isin(keys, distinct), where.reshape(wanted.shape)
        links, events = self._links_of(FLAT)[own], np.searchsorted(distinct, keys[own])
        joined = _any_of(self._active(), links[:, 0], events, len(distinct))
        return joined[:, where], self._proved_open(links, events, len(distinct))[:, where]

    def _same_region(self, first: Array, second: Array) -> Array:
        """Return, for each draw and pair, whether a path of active differences joins it."""
        places, head, tail = np.ascontiguousarray(self._links_of(FLAT)[:, :3].T, dtype=np.int64)
        size = int(np.prod(self.shape))
        labels = np.array(
            [components(size, head, tail, row[places] == 0)[1] for row in self._patterns]
        )
        return np.asarray(labels[:, first] == labels[:, second])

    @cached_property
    def _entry_links(self) -> Array:
        """The links by entry. The stored ones count a complex entry's two parts separately."""
        return links_of_pairs(self._links) if self._is_complex else self._links

    def _links_of(self, kind: int) -> Array:
        return np.asarray(self._entry_links[self._entry_links[:, 3] == kind])

    def _proved_open(self, links: Array, events: Array, count: int) -> Array:
        """Return, for each draw and event, whether one of its rows is proved not to vanish.

        A group has several links, and its being nonzero says nothing of any one of them.
        """
        rows = np.unique(self._entry_links[:, :3], axis=0)[:, 0]
        alone = np.bincount(rows, minlength=self._patterns.shape[1])[links[:, 0]] == 1
        opened = (self._patterns != 0) & self.certified.reshape(-1, 1)
        return _any_of(opened, links[alone, 0], events[alone], count)

    def _may_be_forced(self, sizes: Array, entries: Array) -> Array:
        """Return where a size is within a draw's proved bound, and general rows may make it 0."""
        general = np.ones(self._patterns.shape[1], dtype=bool)
        general[self._entry_links[:, 0]] = False
        held = self.certified.ravel() & np.any(self._patterns[:, general] == 0, axis=1)
        bounds = np.where(held, self.error_bound.ravel(), -1.0).reshape(-1, *[1] * entries.ndim)
        if self._tied is None:
            return np.asarray(sizes <= bounds)
        tied: Any = self._tied.reshape(-1, 1 + self._is_complex).any(axis=1)
        return np.asarray((sizes <= bounds) & tied[entries])

    def _active(self) -> Array:
        known = self.face_dimension.reshape(-1, 1) >= 0
        if not (known.all() or self._hides_kinks):
            warn(
                f"{np.sum(~known)} of {known.size} draws have an unknown face; they count only "
                "where x itself is exactly zero or exactly flat",
                UncertifiedWarning,
            )
        return np.asarray((self._patterns == 0) & known)

    def _linked(self, kind: int) -> Array:
        """Return what the faces say of each entry, which ADMM's x shows only approximately."""
        grid, links = Grid(self.shape, self.order), self._links_of(kind)
        return grid.unflatten(_any_of(self._active(), links[:, 0], links[:, 1], grid.size))

    def _columns(self, level: float) -> dict[str, Array]:
        with quietly(UncertifiedWarning):  # the run has said so already
            return Statistics._columns(self, level) | {"zero_probability": self.zero_probability()}


def _any_of(flags: Array, places: Array, events: Array, count: int) -> Array:
    """Return, for each draw and event, whether the flag of any of that event's rows is set."""
    found = np.zeros((len(flags), count), dtype=bool)
    while len(events):
        first = np.unique(events, return_index=True)[1]
        found[:, events[first]] |= flags[:, places[first]]
        places, events = np.delete(places, first), np.delete(events, first)
    return found
