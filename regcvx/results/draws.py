"""What `Samples` and `Chains` share: the draws, their faces, and statistics over all of them."""

from collections import Counter
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from regcvx.errors import UncertifiedWarning, quietly, warn
from regcvx.geometry.face import BOUND, FLAT, ZERO, Face, Layout, split_pattern
from regcvx.inputs.arrays import Array, Grid, Order, as_count, as_level
from regcvx.inputs.labels import Axes, Names

HYPERPARAMETERS = ("noise_precision", "prior_precision", "strength")
MOST_NAMES = 40  # that fit on a screen, or along an axis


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
    _labels: Axes = ()  # of x, which a file doesn't keep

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

    def credible_interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """(lower, upper): for each entry, the quantiles that leave (1 − level)/2 on either side."""
        level = as_level(level)
        lower, upper = np.quantile(self.x, [(1 - level) / 2, (1 + level) / 2], axis=self._LEAD)
        return lower, upper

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
        return np.asarray(((self._pooled == 0) | self._linked(ZERO)).mean(axis=0))

    def bound_probability(self) -> Array:
        """For each entry, the share of draws in which it is at a lower or an upper bound."""
        return np.asarray(self._linked(BOUND).mean(axis=0))

    def jump_probability(self, axis: int | None = None) -> Array:
        """The share of draws in which an entry differs from the next along `axis`.

        The result is one shorter along that axis. A signal needs no `axis`.
        """
        rank = len(self.shape)
        if axis is None and sum(side > 1 for side in self.shape) > 1:
            raise ValueError(f"jump_probability needs axis= for draws of shape {self.shape}")
        axis = int(np.argmax(self.shape)) if axis is None else as_count("axis", axis, -rank)
        if axis >= rank:
            raise ValueError(f"axis must be below {rank}, got {axis}")
        axis %= rank
        after = self.shape[axis + 1 :] if self.order == "C" else self.shape[:axis]
        joined = np.delete(self._linked(FLAT, int(np.prod(after))), -1, axis + 1)
        return np.asarray(((np.diff(self._pooled, axis=axis + 1) != 0) & ~joined).mean(axis=0))

    def _active(self) -> Array:
        known = self.face_dimension.reshape(-1, 1) >= 0
        if not known.all():
            warn(
                f"{np.sum(~known)} of {known.size} draws have an unknown face; they count only "
                "where x itself is exactly zero or exactly flat",
                UncertifiedWarning,
            )
        return np.asarray((self._patterns == 0) & known)

    def _linked(self, kind: int, stride: int = 0) -> Array:
        """What the faces say of each entry, which ADMM's x shows only approximately."""
        grid, active = Grid(self.shape, self.order), self._active()
        links = self._links[self._links[:, 3] == kind]
        if kind == FLAT:
            links = links[links[:, 2] - links[:, 1] == stride]
        events = np.zeros((len(active), grid.size), dtype=bool)
        while len(links):  # an entry may have several rows
            first = np.unique(links[:, 1], return_index=True)[1]
            events[:, links[first, 1]] |= active[:, links[first, 0]]
            links = np.delete(links, first, axis=0)
        return grid.unflatten(events)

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
