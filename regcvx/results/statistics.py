"""The statistics that any draws have, whether or not their faces are known."""

from collections.abc import Callable
from typing import Any

import numpy as np

from regcvx.inputs.arrays import Array, Grid, Order, as_flag, as_level
from regcvx.inputs.labels import Axes, Names
from regcvx.results import precision

MOST_NAMES = 40  # that fit on a screen, or along an axis


class Text(str):
    """A string that shows as its text at the prompt, too."""

    def __repr__(self) -> str:
        return str(self)


class Statistics:
    """Statistics pool the leading axes of `x`, and have the shape of one draw."""

    x: Array
    order: Order
    names: Names | None
    _labels: Axes
    _notes: dict[str, dict[str, Any]]  # what each term says of its layout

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
    def _flat(self) -> Array:
        return Grid(self.shape, self.order).flatten_all(self._pooled)

    def _noted(self, key: str) -> list[Any]:
        """Return this note from each term that has it."""
        return [own[key] for own in self._notes.values() if own.get(key) is not None]

    def mean(self) -> Array:
        """Return each entry's mean over the draws."""
        return np.asarray(self.x.mean(axis=self._lead))

    def median(self) -> Array:
        """Return each entry's median over the draws."""
        return np.asarray(np.median(self.x, axis=self._lead))

    def std(self) -> Array:
        """Return each entry's root mean square deviation from `mean`."""
        return np.asarray(self.x.std(axis=self._lead))

    def credible_interval(
        self, level: float = 0.95, *, simultaneous: bool = False
    ) -> tuple[Array, Array]:
        """Return (lower, upper): each entry's quantiles that leave (1 − level)/2 on either side.

        A `simultaneous` band is wider: a new draw lies within it in all entries at once, with
        probability `level`. If the draws are few beside the entries, it reaches past all of them.
        """
        level = as_level(level)
        lower, upper = np.quantile(self.x, [(1 - level) / 2, (1 + level) / 2], axis=self._lead)
        if not as_flag("simultaneous", simultaneous):
            return lower, upper
        if (count := len(self._pooled)) < (least := max(round(level / (1 - level)), 3)):
            raise ValueError(
                f"a simultaneous band at level {level:g} needs {least} draws or more, got {count}"
            )
        band = np.clip(precision.simultaneous_band(self._flat, level), *self._allowed_range())
        low, high = Grid(self.shape, self.order).unflatten(band + 0.0)
        return np.minimum(lower, low), np.maximum(upper, high)

    def _allowed_range(self) -> tuple[Any, Any]:
        """Return limits that no new draw can pass, for the flattened entries."""
        return -np.inf, np.inf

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
            error = precision.error_of_quantile(chains, float(share), self._chained)
        else:
            method = precision.error_of_std if name == "std" else precision.error_of_mean
            error = method(chains, self._chained)
        return error.reshape(each.shape[1:])

    def _columns(self, level: float) -> dict[str, Array]:
        """Return the statistics that a table shows, in the shape of one draw."""
        lower, upper = self.credible_interval(level)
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
        lines = ["", " " * width + "".join(f"{heads.get(key, key):>11}" for key in table)]
        lines += [
            f"{names[k]!s:{width}}" + "".join(f"{column[k]:11.4g}" for column in table.values())
            for k in shown
        ]
        rest = len(names) - len(shown)
        return lines + [f"and {rest:,} more, which to_frame() lists"] * bool(rest)
