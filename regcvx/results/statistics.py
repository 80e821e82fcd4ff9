"""The statistics that any draws have, whether or not their faces are known."""

from collections.abc import Callable
from typing import Any

import numpy as np

from regcvx.errors import NonUniqueWarning, warn
from regcvx.inputs.arrays import Array, Grid, Order, as_flag, as_level, magnitude
from regcvx.inputs.labels import Axes, Names
from regcvx.results import precision

MOST_NAMES = 40  # that fit on a screen, or along an axis
MAGNITUDES = "the median and the interval are of the magnitude"
_NAMED = 12  # entries that a message lists
_DIFFERS = 1e-11  # of their size: two minimizers' values that are further apart than rounding


class Text(str):
    """A string that shows as its text at the prompt, too."""

    def __repr__(self) -> str:
        return str(self)


def band_of(values: Array, level: float) -> Array:
    """Return the lower and the upper end of the band that holds this share of the rows."""
    return np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0)


class Statistics:
    """Statistics pool the leading axes of `x`, and have the shape of one draw.

    Complex numbers have no order, so their medians, quantiles and bands are those of |x|.
    """

    x: Array
    order: Order
    names: Names | None
    _labels: Axes
    _notes: dict[str, dict[str, Any]]  # what each term says of its layout
    _limits: Array | None = None  # each flattened entry's lower and upper bound
    _in_doubt: bool = False  # whether they come from draws that are `_unsearched`
    _rivals: Array | None = None  # (pairs, 2, *shape): a draw, and another minimizer of its problem

    @property
    def _lead(self) -> tuple[int, ...]:
        """The axes of `x` that count draws: (0,), or (0, 1) for chains."""
        raise NotImplementedError

    @property
    def _chained(self) -> bool:
        """Whether neighbouring draws may be correlated."""
        raise NotImplementedError

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one draw."""
        return tuple(self.x.shape[len(self._lead) :])

    @property
    def _counts(self) -> tuple[int, ...]:
        return tuple(self.x.shape[: len(self._lead)])

    @property
    def _pooled(self) -> Array:
        return self.x.reshape(-1, *self.shape)

    @property
    def _is_complex(self) -> bool:
        return np.iscomplexobj(self.x)

    @property
    def _entries(self) -> Array:
        """The pooled draws, with a column for each entry in the model's order."""
        return Grid(self.shape, self.order).flatten_all(self._pooled)

    @property
    def _flat(self) -> Array:
        """The same as the solvers have them: a complex entry is a pair of columns."""
        return Grid(self.shape, self.order, is_complex=self._is_complex).flatten_all(self._pooled)

    def _of_magnitude(self, words: str) -> str:
        """Return the words for a median or a band, which for a complex x say that it is of |x|."""
        return words + " of the magnitude |x|" * self._is_complex

    def _noted(self, key: str) -> list[Any]:
        """Return this note from each term that has it."""
        return [own[key] for own in self._notes.values() if own.get(key) is not None]

    def mean(self) -> Array:
        """Return each entry's mean over the draws."""
        return np.asarray(self.x.mean(axis=self._lead))

    def median(self) -> Array:
        """Return each entry's median over the draws; for a complex x, that of its magnitude."""
        return np.asarray(np.median(magnitude(self.x), axis=self._lead))

    def std(self) -> Array:
        """Return each entry's root mean square deviation from `mean`."""
        return np.asarray(self.x.std(axis=self._lead))

    def credible_interval(
        self, level: float = 0.95, *, simultaneous: bool = False
    ) -> tuple[Array, Array]:
        """Return (lower, upper): each entry's quantiles that leave (1 − level)/2 on either side.

        A `simultaneous` band is wider: a new draw lies within it in all entries at once, with
        probability `level`. If the draws are few beside the entries, it reaches past all of them.

        For a complex x the band is of the magnitude |x|. `map` gives the real part or the phase.
        It gives a `NonUniqueWarning` that names any entries which are `undetermined`.
        """
        level, simultaneous = as_level(level), as_flag("simultaneous", simultaneous)
        if (open_entries := self.undetermined()).any():
            warn(
                f"the draws don't determine {self._listed(open_entries)}: other minimizers have "
                "other values there. The band shows only which of them the solver took, so it can "
                "be far too narrow. undetermined() gives the mask. A GaussianPrior makes the "
                "minimizer unique",
                NonUniqueWarning,
            )
        lower, upper = self._band(level)
        if not simultaneous:
            return lower, upper
        if (count := len(self._pooled)) < (least := max(round(level / (1 - level)), 3)):
            raise ValueError(
                f"a simultaneous band at level {level:g} needs {least} draws or more, got {count}"
            )
        limits = (0.0, np.inf) if self._is_complex else self._allowed_range()
        band = np.clip(precision.simultaneous_band(magnitude(self._entries), level), *limits)
        low, high = Grid(self.shape, self.order).unflatten(band + 0.0)
        return np.minimum(lower, low), np.maximum(upper, high)

    def _band(self, level: float) -> Array:
        """Return the two ends of the pointwise `credible_interval`, with no warning."""
        return band_of(magnitude(self._pooled), as_level(level))

    def _allowed_range(self) -> tuple[Any, Any]:
        """Return limits that no new draw can pass, for the flattened entries."""
        return (-np.inf, np.inf) if self._limits is None else (self._limits[0], self._limits[1])

    @property
    def _rival_pairs(self) -> Array | None:
        """The `_rivals`. Draws that know their model search for them when first asked."""
        return self._rivals

    def undetermined(self) -> Array:
        """Return a mask of the entries in which other minimizers were found to differ from a draw.

        Such entries lie in a gap under `TV`, say, or belong to repeated columns. Their draws show
        the solver's choice, and not what the model says. Up to 40 of the draws that aren't unique
        are searched, and fewer if they are large, so an entry that is seldom open can be missed.
        If there are other minimizers and none was found, it gives a `NonUniqueWarning`.
        """
        if self._unsearched:
            warn(
                "the minimizer is not unique, or may not be, in some draws, and it isn't known "
                "which entries that leaves undetermined. Their bands can be far too narrow",
                NonUniqueWarning,
            )
        return self._open_entries

    @property
    def _unsearched(self) -> bool:
        """Whether some draws have other minimizers of which none is known, as in an older file."""
        return self._in_doubt

    @property
    def _open_entries(self) -> Array:
        """The mask that `undetermined` returns, without its warning."""
        if (pairs := self._rival_pairs) is None:
            return np.zeros(self.shape, dtype=bool)
        gaps = np.abs(pairs[:, 0] - pairs[:, 1])
        return np.asarray(np.any(gaps > _DIFFERS * np.abs(pairs).max(axis=1), axis=0))

    def _listed(self, entries: Array) -> str:
        """Return words for the entries in this mask, with the names or indices of the first few."""
        if not self.shape:
            return "this quantity"
        places = np.flatnonzero(entries.ravel(self.order))
        indices = np.transpose(np.unravel_index(places[:_NAMED], self.shape, self.order)).tolist()
        names = [
            str(self.names[k] if self.names else at) for k, at in zip(places, indices, strict=False)
        ]
        rest = f" and {len(places) - _NAMED:,} more" * (len(places) > _NAMED)
        return f"{len(places):,} of {entries.size:,} entries ({', '.join(names)}{rest})"

    def interval_width(self, level: float = 0.95) -> Array:
        """Return the width of each entry's `credible_interval`."""
        lower, upper = self.credible_interval(level)
        return upper - lower

    def _events(self, axis: int | None) -> dict[str, Callable[[], Array]]:
        """Return, by the name of each probability, a function that says in which draws it held."""
        return {"zero_probability": self._zeros}

    def _zeros(self) -> Array:
        return np.asarray(self._pooled == 0)

    def zero_probability(self) -> Array:
        """Return, for each entry, the share of draws in which it is exactly zero."""
        return np.asarray(self._zeros().mean(axis=0))

    def standard_error(self, statistic: Any = "mean", *, axis: int | None = None) -> Any:
        """Return the Monte Carlo error of a statistic, in its shape.

        Draws from a Markov chain count by each entry's effective sample size. An event that never
        occurred has an error of 0, though its probability may be up to about 3 / draws.

        Parameters
        ----------
        statistic : str or float
            "mean", "median", "std" or "zero_probability"; a quantile, such as 0.975; and for draws
            with faces, "bound_probability", "jump_probability" or "active_probability".
        axis : int, optional
            For "jump_probability".
        """
        if len(self._pooled) < 2:
            raise ValueError("standard_error needs 2 draws or more, got 1")
        values = dict.fromkeys(("mean", "median", "std"), lambda: self._pooled) | self._events(axis)
        name = statistic if isinstance(statistic, str) else "median"
        share = 0.5 if isinstance(statistic, str) else statistic
        if name not in values or not (isinstance(share, float | np.floating) and 0 < share < 1):
            raise ValueError(
                f"statistic must be one of {', '.join(map(repr, values))}, or a quantile between "
                f"0 and 1, got {statistic!r:.60}"
            )
        each = values[name]()
        chains = each.reshape(*(1, *self._counts)[-2:], each[0].size)
        if not chains.size:
            error = np.zeros(0)
        elif name == "median":
            error = precision.error_of_quantile(magnitude(chains), float(share), self._chained)
        else:
            method = precision.error_of_std if name == "std" else precision.error_of_mean
            error = method(chains, self._chained)
        return error.reshape(each.shape[1:])

    def _columns(self, level: float) -> dict[str, Array]:
        """Return the statistics that a table shows, in the shape of one draw."""
        lower, upper = self._band(level)
        return {"mean": self.mean(), "median": self.median(), "lower": lower, "upper": upper}

    def _table(self, level: float) -> dict[str, Array]:
        """Return those columns with a row for each entry, in the model's order."""
        return {name: np.ravel(own, self.order) for name, own in self._columns(level).items()}

    def _table_lines(self, names: Any) -> list[str]:
        """Return the table as text. Of many entries, it shows those that are least often zero."""
        table, width = self._table(0.95), min(max(len(str(name)) for name in names), 40)
        zero = table.get("zero_probability", np.zeros(len(names)))
        shown = np.sort(np.argsort(zero, kind="stable")[:MOST_NAMES])
        heads = {"lower": "2.5%", "upper": "97.5%", "zero_probability": "P(zero)"}
        heads["standard_error"] = "MC error"
        room = {key: 24 if np.iscomplexobj(column) else 11 for key, column in table.items()}
        lines = ["", " " * width + "".join(f"{heads.get(key, key):>{room[key]}}" for key in table)]
        lines += [
            f"{names[k]!s:{width}}" + "".join(f"{table[key][k]:{room[key]}.4g}" for key in table)
            for k in shown
        ]
        lines += [MAGNITUDES] * self._is_complex
        rest = len(names) - len(shown)
        return lines + [f"and {rest:,} more, which to_frame() lists"] * bool(rest)
