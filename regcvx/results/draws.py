"""What `Samples` and `Chains` share: the draws, their faces, and statistics over all of them."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from regcvx.errors import UncertifiedWarning, quietly, warn
from regcvx.geometry.face import BOUND, FLAT, ZERO, Face, Layout, split_pattern
from regcvx.inputs.arrays import EPS, Array, Grid, Order, as_count, as_flag, as_level
from regcvx.inputs.labels import Axes, Names
from regcvx.objective import Objective
from regcvx.results import precision

HYPERPARAMETERS = ("noise_precision", "prior_precision", "strength")
MOST_NAMES = 40  # that fit on a screen, or along an axis


@dataclass(frozen=True, eq=False)
class Source:
    """The model that the draws came from. A file doesn't keep it, and nor does a pickle."""

    objective: Objective | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Source, ()


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Draws:
    """Statistics pool the leading axes, and have the model's shape."""

    x: Array
    face_dimension: Array
    certified: Array
    kkt_residual: Array
    error_bound: Array
    order: Order
    seed: int
    settings: dict[str, Any]
    versions: dict[str, str]
    names: Names | None = None
    _pattern: Array
    _layout: Layout
    _links: Array
    _notes: dict[str, dict[str, Any]] = field(default_factory=dict)  # each term's `Term._notes`
    _labels: Axes = ()  # of x, which a file doesn't keep
    _source: Source = Source()

    _LEAD: ClassVar[tuple[int, ...]] = (0,)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one draw."""
        return tuple(self.x.shape[len(self._LEAD) :])

    @property
    def _pooled(self) -> Array:
        return self.x.reshape(-1, *self.shape)

    @property
    def _patterns(self) -> Array:
        return self._pattern.reshape(self.certified.size, self._pattern.shape[-1])

    def mean(self) -> Array:
        return np.asarray(self.x.mean(axis=self._LEAD))

    def median(self) -> Array:
        return np.asarray(np.median(self.x, axis=self._LEAD))

    def std(self) -> Array:
        """The root mean square deviation from `mean`."""
        return np.asarray(self.x.std(axis=self._LEAD))

    def credible_interval(
        self, level: float = 0.95, *, simultaneous: bool = False
    ) -> tuple[Array, Array]:
        """(lower, upper): for each entry, the quantiles that leave (1 − level)/2 on either side.

        A `simultaneous` band is wider: a new draw lies within it in all entries at once, with
        probability `level`. If the draws are few beside the entries, it reaches past all of them.
        """
        level = as_level(level)
        lower, upper = np.quantile(self.x, [(1 - level) / 2, (1 + level) / 2], axis=self._LEAD)
        if not as_flag("simultaneous", simultaneous):
            return lower, upper
        if (count := self.certified.size) < (least := max(round(level / (1 - level)), 3)):
            raise ValueError(
                f"a simultaneous band at level {level:g} needs {least} draws or more, got {count}"
            )
        with quietly(UncertifiedWarning):  # an unknown face only widens the band
            on_bound = self._linked(BOUND).reshape(count, -1)
        ends = precision.simultaneous_band(self._pooled.reshape(count, -1), on_bound, level)
        low, high = (end.reshape(self.shape) for end in ends)
        signed, bounds = np.zeros(low.size, dtype=bool), self._links[self._links[:, 3] == BOUND]
        signed[bounds[np.isin(bounds[:, 0], self._links[self._links[:, 3] == ZERO, 0]), 1]] = True
        signed = Grid(self.shape, self.order).unflatten(signed)  # a bound at 0 holds the band too
        low[signed & (self._pooled.min(axis=0) >= 0) & (upper > 0) & (low < 0)] = 0.0
        high[signed & (self._pooled.max(axis=0) <= 0) & (lower < 0) & (high > 0)] = 0.0
        return np.minimum(lower, low), np.maximum(upper, high)

    def standard_error(self, statistic: Any = "mean", *, axis: int | None = None) -> Any:
        """The Monte Carlo error of a statistic, in its shape.

        Draws from a Markov chain count by each entry's effective sample size. An event that never
        occurred has an error of 0, though its probability may be up to about 3 / draws.

        Parameters
        ----------
        statistic : str or float
            "mean", "median", "std", "zero_probability", "bound_probability", "jump_probability"
            or "active_probability"; or a quantile, such as 0.975.
        axis : int, optional
            For "jump_probability".
        """
        if self.certified.size < 2:
            raise ValueError("standard_error needs 2 draws or more, got 1")
        values: dict[str, Any] = {
            "mean": lambda: self._pooled,
            "median": lambda: self._pooled,
            "std": lambda: self._pooled,
            "zero_probability": self._zeros,
            "bound_probability": lambda: self._linked(BOUND),
            "jump_probability": lambda: self._jumps(axis),
            "active_probability": self._active,
        }
        name = statistic if isinstance(statistic, str) else "median"
        share = 0.5 if isinstance(statistic, str) else statistic
        if name not in values or not (isinstance(share, float | np.floating) and 0 < share < 1):
            raise ValueError(
                f"statistic must be one of {', '.join(map(repr, values))}, or a quantile between "
                f"0 and 1, got {statistic!r:.60}"
            )
        each, chained = values[name](), len(self._LEAD) == 2 or "thin" in self.settings
        chains = each.reshape(*np.atleast_2d(self.certified).shape, each[0].size)
        if not chains.size:
            error = np.zeros(0)
        elif name == "median":
            error = precision.error_of_quantile(chains, float(share), chained)
        else:
            method = precision.error_of_std if name == "std" else precision.error_of_mean
            error = method(chains, chained)
        error = error.reshape(each.shape[1:])
        return split_pattern(self._layout, error) if name == "active_probability" else error

    def interval_width(self, level: float = 0.95) -> Array:
        lower, upper = self.credible_interval(level)
        return upper - lower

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
        return split_pattern(self._layout, self._active().mean(axis=0))

    def zero_probability(self) -> Array:
        """For each entry, the share of draws in which it is exactly zero."""
        return np.asarray(self._zeros().mean(axis=0))

    def _zeros(self) -> Array:
        return np.asarray((self._pooled == 0) | self._linked(ZERO))

    def bound_probability(self) -> Array:
        """For each entry, the share of draws in which it is at a lower or an upper bound."""
        return np.asarray(self._linked(BOUND).mean(axis=0))

    def jump_probability(self, axis: int | None = None, *, bounds: bool = False) -> Any:
        """The share of draws in which an entry differs from the next along `axis`.

        The result is one shorter along that axis, unless a periodic `TV` joins the last entry to
        the first. A signal needs no `axis`. Without one, a `GraphTV` gets a value for each edge.

        With `bounds`, it is (lower, upper), which are equal if every draw is certified. Any other
        draw counts in `lower` only where its `error_bound` proves a jump, and always in `upper`.
        """
        if not as_flag("bounds", bounds):
            return np.asarray(self._jumps(axis).mean(axis=0))
        with quietly(UncertifiedWarning):
            jumps = self._jumps(axis)
        (first, second), x = self._pairs(axis), self._flat
        each = (-1,) + (1,) * first.ndim
        proved = np.abs(x[:, second] - x[:, first]) > (2 + 8 * EPS) * self.error_bound.reshape(each)
        known = self.certified.reshape(each)
        return np.where(known, jumps, proved).mean(axis=0), (jumps | ~known).mean(axis=0)

    @property
    def _flat(self) -> Array:
        return Grid(self.shape, self.order).flatten_all(self._pooled)

    def _noted(self, key: str) -> list[Any]:
        """From each term that has such a note."""
        return [own[key] for own in self._notes.values() if own.get(key) is not None]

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
        links, n = self._links[self._links[:, 3] == FLAT], np.prod(self.shape)
        low, high = np.sort(self._pairs(axis), axis=0)
        return low * n + high, links[:, 1] * n + links[:, 2], links[:, 0]

    def _jumps(self, axis: int | None) -> Array:
        (first, second), x = self._pairs(axis), self._flat
        wanted, keys, places = self._link_keys(axis)
        distinct, where = np.unique(wanted.ravel(), return_inverse=True)
        own = np.isin(keys, distinct)
        joined = self._any_active(places[own], np.searchsorted(distinct, keys[own]), len(distinct))
        return np.asarray((x[:, first] != x[:, second]) & ~joined[:, where.reshape(first.shape)])

    def _active(self) -> Array:
        known = self.face_dimension.reshape(-1, 1) >= 0
        if not known.all():
            warn(
                f"{np.sum(~known)} of {known.size} draws have an unknown face; they count only "
                "where x itself is exactly zero or exactly flat",
                UncertifiedWarning,
            )
        return np.asarray((self._patterns == 0) & known)

    def _any_active(self, places: Array, events: Array, count: int) -> Array:
        """For each draw and event, whether any of that event's rows is active."""
        active = self._active()
        found = np.zeros((len(active), count), dtype=bool)
        while len(events):
            first = np.unique(events, return_index=True)[1]
            found[:, events[first]] |= active[:, places[first]]
            places, events = np.delete(places, first), np.delete(events, first)
        return found

    def _linked(self, kind: int) -> Array:
        """What the faces say of each entry, which ADMM's x shows only approximately."""
        grid, links = Grid(self.shape, self.order), self._links[self._links[:, 3] == kind]
        return grid.unflatten(self._any_active(links[:, 0], links[:, 1], grid.size))

    def _statistics(self, level: float) -> dict[str, Array]:
        """Columns, with a row for each entry of x in the model's order."""
        lower, upper = self.credible_interval(level)
        with quietly(UncertifiedWarning):  # the run has said so already
            zero = self.zero_probability()
        columns = {
            "mean": self.mean(),
            "median": self.median(),
            "lower": lower,
            "upper": upper,
            "zero_probability": zero,
        }
        return {name: values.ravel(self.order) for name, values in columns.items()}

    def _named_lines(self) -> list[str]:
        """A table of the named entries; of many, those that are least often zero."""
        if self.names is None:
            return []
        table, width = self._statistics(0.95), min(max(len(str(name)) for name in self.names), 40)
        shown = np.sort(np.argsort(table["zero_probability"], kind="stable")[:MOST_NAMES])
        lines = [
            "",
            " " * width
            + "".join(f"{head:>11}" for head in ("mean", "median", "2.5%", "97.5%", "P(zero)")),
        ]
        lines += [
            f"{self.names[k]!s:{width}}"
            + "".join(f"{column[k]:11.4g}" for column in table.values())
            for k in shown
        ]
        rest = len(self.names) - len(shown)
        return lines + [f"and {rest:,} more, which to_frame() lists"] * bool(rest)

    def _summary_lines(self) -> list[str]:
        known = self.face_dimension[self.face_dimension >= 0]
        certified = f"certified       {self.certified.sum()} of {self.certified.size}"
        if self.certified.any():
            certified += f" (largest KKT residual {self.kkt_residual[self.certified].max():.1e})"
        bounded, older = np.isfinite(self.error_bound), np.isnan(self.error_bound) & self.certified
        bounds = (
            [f"at most {self.error_bound[bounded].max():.1e} in any entry"] if bounded.any() else []
        )
        if bounded.any() and not bounded.all():
            bounds[0] += f" of {bounded.sum()} draws"
        if older.any():
            bounds.append(f"none for {older.sum()} draws, whose flags are the older, weaker check")
        faces = "face dimension  "
        if len(known):
            faces += f"mean {known.mean():.1f}, from {known.min()} to {known.max()}"
            faces += f" (x has {np.prod(self.shape)} entries)"
        if len(known) < self.certified.size:
            faces += f"{'; ' * bool(len(known))}unknown in {self.certified.size - len(known)} draws"
        width = self.interval_width()
        return [
            f"regularizer     {self.settings['regularizer']}",
            f"solver          {self.settings['solver']}, seed {self.seed}",
            certified,
            f"error bound     {'; '.join(bounds) or 'none proved'}",
            *(
                [f"violation       up to {gap:.1e} outside a constraint"]
                if (gap := self.settings.get("violation"))
                else []
            ),
            faces,
            f"95% intervals   mean width {width.mean():.3g}, largest {width.max():.3g}",
        ]
