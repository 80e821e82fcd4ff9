"""Pictures of draws. Each takes Matplotlib axes, or makes them, and returns them."""

from typing import Any

import numpy as np

from regcvx.inputs.arrays import Array, Grid, as_array, as_count, magnitude
from regcvx.inputs.labels import Axis, Names
from regcvx.results.statistics import MOST_NAMES, Statistics

_HATCHED = {"facecolor": "none", "edgecolor": "C3", "hatch": "////", "linewidth": 0}


def new_axes(axes: Any, count: int = 1, size: Any = None) -> Any:
    """The axes that were given, or new ones above each other."""
    if axes is None:
        import matplotlib.pyplot as plt

        return plt.subplots(count, sharex=True, figsize=size, layout="constrained")[1]
    if np.size(axes) != count:
        raise ValueError(f"axes must be {count}, got {np.size(axes)}")
    return axes


def new_row(axes: Any, count: int, size: Any) -> Any:
    """The axes that were given, or new ones side by side."""
    if axes is None:
        import matplotlib.pyplot as plt

        return plt.subplots(1, count, figsize=size, layout="constrained")[1]
    return new_axes(axes, count)


def _name_entries(ax: Any, names: Names | None) -> None:
    """Label the axis with the entries' names, or with an even selection if there are many."""
    if names is None:
        ax.set_xlabel("index")
        return
    places = range(0, len(names), -(-len(names) // MOST_NAMES))
    ax.set_xticks(
        places, [str(names[k]) for k in places], rotation=45, ha="right", rotation_mode="anchor"
    )


def plane_of(values: Array) -> Array:
    """A signal or an image; of a volume, the middle slice along the first axis."""
    values = np.atleast_1d(np.squeeze(values))
    while values.ndim > 2:
        values = values[len(values) // 2]
    return values


def _image(ax: Any, image: Array, title: str, **style: Any) -> Any:
    shown = ax.imshow(image, interpolation="nearest", origin="upper", **style)
    ax.figure.colorbar(shown, ax=ax)
    ax.set_title(title)
    return ax


def plot_bias(ax: Any, values: Array, error: Array, title: str) -> Any:
    """Signed values; for a signal, with a band of two standard errors."""
    values, error = plane_of(values), plane_of(error)
    if values.ndim == 2:
        reach = np.abs(values).max() or 1.0
        return _image(ax, values, title, cmap="RdBu_r", vmin=-reach, vmax=reach)
    ends = (values - 2 * error, values + 2 * error)
    ax.fill_between(range(len(values)), *ends, step="mid", alpha=0.3, lw=0)
    ax.plot(values, drawstyle="steps-mid", linewidth=1)
    ax.axhline(0, color="k", linewidth=0.5)
    ax.set(title=f"{title}, ± 2 standard errors", xlabel="index")
    return ax


def plot_departure(
    ax: Any, values: Array, due: float, error: float, title: str, names: Names | None
) -> Any:
    """Values that should be `due`; for a signal, with two of a Gaussian entry's standard errors."""
    if (values := plane_of(values)).ndim == 2:
        reach = max(np.quantile(np.nan_to_num(np.abs(values - due)), 0.98), 4 * error)
        return _image(ax, values, title, cmap="RdBu_r", vmin=due - reach, vmax=due + reach)
    ax.axhspan(due - 2 * error, due + 2 * error, color="0.88", label="± 2 standard errors")
    ax.axhline(due, color="k", linewidth=0.5)
    ax.plot(values, ".", markersize=4)
    ax.set_title(title)
    _name_entries(ax, names)
    ax.legend()
    return ax


def plot_residuals(ax: Any, parts: list[Array], layouts: list[Any]) -> Any:
    """Plot each likelihood's whitened residuals, at the places that its `DataLayout` gives them."""
    placed = []
    for part, layout in zip(parts, layouts, strict=True):
        placed.append(np.full(len(layout.kept) * (1 + layout.complex), np.nan))
        placed[-1][np.tile(layout.kept, 1 + layout.complex)] = part
    title, values, grid = (
        "residuals, in standard deviations",
        np.concatenate(placed),
        layouts[0].grid,
    )
    if values.size == grid.size and (image := plane_of(grid.unflatten(values))).ndim == 2:
        return plot_departure(ax, image, 0.0, 1.0, title, None)
    ax.axhspan(-2, 2, color="0.88", label="± 2 standard deviations")
    ax.axhline(0, color="k", linewidth=0.5)
    ax.plot(values, ".", markersize=4)
    for end in np.cumsum([len(own) for own in placed])[:-1]:
        ax.axvline(end - 0.5, color="k", linestyle=":", linewidth=0.8)
    ax.set(title=title, xlabel="datum")
    ax.legend()
    return ax


def plot_share(
    ax: Any, shares: Array, error: Array, level: float, title: str, names: Names | None
) -> Any:
    """Shares that should be at `level`; for a signal, with two standard errors."""
    shares, error = plane_of(shares), plane_of(error)
    if shares.ndim == 2:
        from matplotlib.colors import TwoSlopeNorm

        return _image(ax, shares, title, cmap="RdBu", norm=TwoSlopeNorm(level, 0, 1))
    ax.errorbar(
        range(len(shares)),
        shares,
        2 * error,
        fmt=".",
        markersize=4,
        elinewidth=0.5,
        label="± 2 standard errors",
    )
    ax.axhline(level, color="k", linestyle="--", linewidth=0.8, label="nominal")
    ax.set(title=title, ylabel="share of repeats", ylim=(None, 1.02))
    _name_entries(ax, names)
    ax.legend()
    return ax


class Plots(Statistics):
    """Images are shown with row 0 at the top; a volume by its middle slice.

    If a `TV` names the channels' axis, statistics show their largest value over the channels, and
    the median of three channels is shown in colour. Plots of the values and of their bands mark the
    entries that are `undetermined`. Of a complex x they show the magnitude.
    """

    def _profile(
        self, ax: Any, values: Array, title: str, shift: float = 0.0, top: Any = None
    ) -> Any:
        if values.ndim == len(self.shape):
            values = np.fmax.reduce(values, axis=tuple(self._noted("channel_axis")[:1]))
        ax, values = new_axes(ax), plane_of(values)
        title += ": can't be known" * bool(np.isnan(values).all())
        if values.ndim == 2:
            return _image(ax, values, title, cmap="magma", vmin=0, vmax=top)
        if self.names:
            ax.bar(np.arange(len(values)) + shift, values)
        else:
            ax.stairs(values, np.arange(len(values) + 1) - 0.5 + shift, fill=True)
        ax.set(title=title, ylim=(0, top and 1.03 * top))
        _name_entries(ax, self.names)
        return ax

    def _mark_undetermined(self, ax: Any) -> Any:
        """Hatch the undetermined entries in a plot of a signal or an image."""
        if not self._open_entries.any():
            return ax
        channels = tuple(self._noted("channel_axis")[:1])
        mask = plane_of(np.asarray(self._open_entries.any(axis=channels)))
        if mask.ndim == 2:  # a contour at half height follows the edges of doubled pixels
            fine = np.pad(np.kron(mask, np.ones((2, 2))), 1)
            down, across = (np.arange(side) / 2 - 0.75 for side in fine.shape)
            limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
            ax.contourf(across, down, fine, [0.5, 2], colors="none", hatches=["////"]).set(
                **_HATCHED
            )
            ax.set(**limits)
        else:
            ends = np.flatnonzero(np.diff(np.pad(1 * mask, 1))).reshape(-1, 2)
            for start, stop in ends - 0.5:
                ax.axvspan(start, stop, **_HATCHED)
        return self._legend(ax)

    def _legend(self, ax: Any) -> Any:
        """Add a legend, which names the hatching too if any entry is undetermined."""
        from matplotlib.patches import Patch

        hatching = [Patch(label="not determined", **_HATCHED)] * bool(self._open_entries.any())
        ax.legend(handles=[*ax.get_legend_handles_labels()[0], *hatching])
        return ax

    @property
    def _line(self) -> dict[str, Any]:
        """Named entries are separate things, and the entries of a signal are steps along it."""
        return (
            {"linestyle": "", "marker": "_", "markersize": 12}
            if self.names
            else {"drawstyle": "steps-mid"}
        )

    def _truth(self, ax: Any, truth: Any) -> None:
        if truth is not None:
            named = (Axis(None, self.names),) if self.names else ()
            grid = Grid(self.shape, self.order, self._labels or named, is_complex=self._is_complex)
            values = plane_of(magnitude(grid.unflatten(grid.flatten("truth", truth))))
            ax.plot(
                values, color="k", linewidth=1, label="truth", **{"linestyle": "--"} | self._line
            )

    def plot(
        self, ax: Any = None, *, truth: Any = None, level: float = 0.95, draws: int = 0
    ) -> Any:
        """Plot the median; for a signal, with its band, `truth` and the first `draws` draws.

        The draws of one number are shown as a histogram, with their interval.
        """
        if self._pooled[0].size == 1 and not self.shape:
            return self._histogram(new_axes(ax), truth, level)
        lower, upper = self._band(level)
        ax, median = new_axes(ax), plane_of(self.median())
        if len(self.shape) == 3 and (channels := self._noted("channel_axis")):
            colours = np.moveaxis(self.median(), channels[0], -1)
            if colours.shape[-1] == 3:
                ax.imshow(np.clip(colours / (255 if colours.max() > 10 else 1), 0, 1))
                ax.set_title(self._of_magnitude("median"))
                return self._mark_undetermined(ax)
            median = colours.mean(axis=-1)
        if median.ndim == 2:
            return self._mark_undetermined(
                _image(ax, median, self._of_magnitude("median"), cmap="gray")
            )
        if self.names:
            ax.axhline(0, color="k", linewidth=0.5)
        self._fill_band(ax, lower, upper, label=f"{100 * level:g}% band")
        for k, draw in enumerate(magnitude(self._pooled[: as_count("draws", draws, 0)])):
            style = {"color": "C1", "linewidth": 0.6, "label": None if k else "draws"}
            ax.plot(plane_of(draw), **self._line, **style)
        ax.plot(median, color="C0", label="median", **self._line)
        self._truth(ax, truth)
        _name_entries(ax, self.names)
        if self._is_complex:
            ax.set_ylabel("magnitude |x|")
        ax.legend()
        return self._mark_undetermined(ax)

    def _fill_band(self, ax: Any, lower: Array, upper: Array, **style: Any) -> None:
        """Draw a band: as a bar for each named entry, or along a signal."""
        lower, upper = plane_of(lower), plane_of(upper)
        if self.names:
            ax.bar(range(len(lower)), upper - lower, 0.5, lower, alpha=0.3, **style)
            ax.use_sticky_edges = False
        else:
            ax.fill_between(range(len(lower)), lower, upper, step="mid", alpha=0.3, lw=0, **style)

    def _histogram(self, ax: Any, truth: Any, level: float) -> Any:
        ax.axvspan(*self._band(level), color="0.9", label=f"{100 * level:g}% interval")
        shares = np.full(len(self._pooled), 1 / len(self._pooled))
        ax.hist(magnitude(self._pooled), bins=30, weights=shares, alpha=0.6)
        ax.axvline(self.median(), color="C0", label="median")
        if truth is not None:
            value = magnitude(as_array("truth", truth, real=not self._is_complex))
            ax.axvline(value.item(), color="k", linestyle="--", label="truth")
        name = self.names[0] if self.names else "value"
        ax.set(xlabel=f"magnitude |{name}|" if self._is_complex else name, ylabel="share of draws")
        if self._open_entries:
            ax.axvspan(*self._band(level), **_HATCHED)
        return self._legend(ax)

    def plot_draws(self, ax: Any = None, *, draws: int = 4, truth: Any = None) -> Any:
        """The first few draws: signals on top of each other, images side by side."""
        planes = [plane_of(magnitude(draw)) for draw in self._pooled[: as_count("draws", draws)]]
        ax, title = new_axes(ax), self._of_magnitude("draws")
        if planes[0].ndim == 2:
            across = int(np.ceil(len(planes) ** 0.5))
            planes += [np.nan * planes[0]] * (-len(planes) % across)
            tiles = [np.pad(plane, (0, 1), constant_values=np.nan) for plane in planes]
            rows = [tiles[k : k + across] for k in range(0, len(tiles), across)]
            ax.set_axis_off()
            return _image(ax, np.block(rows)[:-1, :-1], title, cmap="gray")
        ax.plot(np.transpose(planes), linewidth=1, **self._line)
        self._truth(ax, truth)
        ax.set_title(title)
        _name_entries(ax, self.names)
        return self._mark_undetermined(ax)

    def plot_interval_width(self, ax: Any = None, *, level: float = 0.95) -> Any:
        lower, upper = self._band(level)
        title = self._of_magnitude(f"width of the {100 * level:g}% interval")
        ax = self._profile(ax, upper - lower, title)
        return self._mark_undetermined(ax)

    def plot_zero_probability(self, ax: Any = None) -> Any:
        return self._profile(ax, self.zero_probability(), "probability of exactly zero", top=1)


def plot_traces(traces: dict[str, Array], axes: Any) -> Any:
    """One panel for each quantity, and in it a line for each chain."""
    axes = np.ravel(new_axes(axes, len(traces), (7, 1.8 * len(traces))))
    for ax, (name, values) in zip(axes, traces.items(), strict=True):
        ax.plot(values.T, linewidth=0.5, alpha=0.8)
        ax.set_ylabel(name.replace("_", " "))
    axes[-1].set_xlabel("draw")
    return axes
