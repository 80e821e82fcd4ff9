"""Pictures of draws. Each takes Matplotlib axes, or makes them, and returns them."""

from typing import Any

import numpy as np

from regcvx.inputs.arrays import Array, Grid, as_array, as_count
from regcvx.inputs.labels import Axis, Names
from regcvx.results.draws import MOST_NAMES, Draws
from regcvx.terms.base import Regularizer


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
    """Label a signal's axis; of many names, some at even steps."""
    if names is None:
        ax.set_xlabel("index")
        return
    places = range(0, len(names), -(-len(names) // MOST_NAMES))
    ax.set_xticks(
        places, [str(names[k]) for k in places], rotation=45, ha="right", rotation_mode="anchor"
    )


def _plane(values: Array) -> Array:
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


def _plot_bands(ax: Any, shares: Array, bands: Any, shape: tuple[int, ...], title: str) -> Any:
    """A row for each level, coarsest first; for an image, a column for each direction."""
    levels, kinds = (list(dict.fromkeys(band[k] for band in bands)) for k in (0, 1))
    ends = np.cumsum([np.prod(own) for *_, own in bands])
    for (level, kind, own), part in zip(bands, np.split(shares, ends[:-1]), strict=True):
        row, column = levels.index(level), kinds.index(kind)
        across = (column - 0.48, column + 0.48) if len(shape) == 2 else (-0.5, shape[0] - 0.5)
        part = part.reshape(own)
        shown = ax.imshow(
            np.atleast_2d(part[len(part) // 2] if part.ndim == 3 else _plane(part)),
            extent=(*across, row + 0.48, row - 0.48),
            aspect=shape[0] / shape[1] if len(shape) == 2 else "auto",
            **{"interpolation": "nearest", "cmap": "magma", "vmin": 0, "vmax": 1},
        )
    ax.figure.colorbar(shown, ax=ax)
    ax.set_yticks(range(len(levels)), levels)
    ax.set(title=title, ylabel="level (1 is the finest)", ylim=(len(levels) - 0.5, -0.5))
    ax.set_xlabel("band" if len(shape) == 2 else "index")
    if len(shape) == 2:
        ax.set_xticks(range(len(kinds)), kinds)
        ax.set_xlim(-0.5, len(kinds) - 0.5)
    return ax


def plot_bias(ax: Any, values: Array, error: Array, title: str) -> Any:
    """Signed values; for a signal, with a band of two standard errors."""
    values, error = _plane(values), _plane(error)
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
    if (values := _plane(values)).ndim == 2:
        reach = max(np.quantile(np.nan_to_num(np.abs(values - due)), 0.98), 4 * error)
        return _image(ax, values, title, cmap="RdBu_r", vmin=due - reach, vmax=due + reach)
    ax.axhspan(due - 2 * error, due + 2 * error, color="0.88", label="± 2 standard errors")
    ax.axhline(due, color="k", linewidth=0.5)
    ax.plot(values, ".", markersize=4)
    ax.set_title(title)
    _name_entries(ax, names)
    ax.legend()
    return ax


def plot_share(
    ax: Any, shares: Array, error: Array, level: float, title: str, names: Names | None
) -> Any:
    """Shares that should be at `level`; for a signal, with two standard errors."""
    shares, error = _plane(shares), _plane(error)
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


class Plots(Draws):
    """Images are shown with row 0 at the top; a volume by its middle slice.

    If a `TV` names the channels' axis, statistics show their largest value over the channels, and
    the median of three channels is shown in colour.
    """

    def _profile(
        self, ax: Any, values: Array, title: str, shift: float = 0.0, top: Any = None
    ) -> Any:
        if values.ndim == len(self.shape):
            values = np.fmax.reduce(values, axis=tuple(self._noted("channel_axis")[:1]))
        ax, values = new_axes(ax), _plane(values)
        if values.ndim == 2:
            return _image(ax, values, title, cmap="magma", vmin=0, vmax=top)
        if self.names:
            ax.bar(np.arange(len(values)) + shift, values)
        else:
            ax.stairs(values, np.arange(len(values) + 1) - 0.5 + shift, fill=True)
        ax.set(title=title, ylim=(0, top and 1.03 * top))
        _name_entries(ax, self.names)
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
            grid = Grid(self.shape, self.order, self._labels or named)
            values = _plane(grid.unflatten(grid.flatten("truth", truth)))
            ax.plot(
                values, color="k", linewidth=1, label="truth", **{"linestyle": "--"} | self._line
            )

    def plot(
        self, ax: Any = None, *, truth: Any = None, level: float = 0.95, draws: int = 0
    ) -> Any:
        """The median; for a signal, with its credible band, `truth` and the first `draws` draws."""
        lower, upper = (_plane(end) for end in self.credible_interval(level))
        ax, median = new_axes(ax), _plane(self.median())
        if len(self.shape) == 3 and (channels := self._noted("channel_axis")):
            colours = np.moveaxis(self.median(), channels[0], -1)
            if colours.shape[-1] == 3:
                ax.imshow(np.clip(colours / (255 if colours.max() > 10 else 1), 0, 1))
                ax.set_title("median")
                return ax
            median = colours.mean(axis=-1)
        if median.ndim == 2:
            return _image(ax, median, "median", cmap="gray")
        band = f"{100 * level:g}% band"
        if self.names:
            ax.axhline(0, color="k", linewidth=0.5)
            ax.bar(range(len(median)), upper - lower, 0.5, lower, alpha=0.3, label=band)
            ax.use_sticky_edges = False
        else:
            ax.fill_between(
                range(len(median)), lower, upper, step="mid", alpha=0.3, lw=0, label=band
            )
        for k, draw in enumerate(self._pooled[: as_count("draws", draws, 0)]):
            style = {"color": "C1", "linewidth": 0.6, "label": None if k else "draws"}
            ax.plot(_plane(draw), **self._line, **style)
        ax.plot(median, color="C0", label="median", **self._line)
        self._truth(ax, truth)
        _name_entries(ax, self.names)
        ax.legend()
        return ax

    def plot_draws(self, ax: Any = None, *, draws: int = 4, truth: Any = None) -> Any:
        """The first few draws: signals on top of each other, images side by side."""
        planes = [_plane(draw) for draw in self._pooled[: as_count("draws", draws)]]
        ax = new_axes(ax)
        if planes[0].ndim == 2:
            across = int(np.ceil(len(planes) ** 0.5))
            planes += [np.nan * planes[0]] * (-len(planes) % across)
            tiles = [np.pad(plane, (0, 1), constant_values=np.nan) for plane in planes]
            rows = [tiles[k : k + across] for k in range(0, len(tiles), across)]
            ax.set_axis_off()
            return _image(ax, np.block(rows)[:-1, :-1], "draws", cmap="gray")
        ax.plot(np.transpose(planes), linewidth=1, **self._line)
        self._truth(ax, truth)
        ax.set_title("draws")
        _name_entries(ax, self.names)
        return ax

    def plot_interval_width(self, ax: Any = None, *, level: float = 0.95) -> Any:
        width = self.interval_width(level)
        return self._profile(ax, width, f"width of the {100 * level:g}% interval")

    def plot_zero_probability(self, ax: Any = None) -> Any:
        return self._profile(ax, self.zero_probability(), "probability of exactly zero", top=1)

    def plot_bound_probability(self, ax: Any = None) -> Any:
        return self._profile(ax, self.bound_probability(), "probability of a bound", top=1)

    def plot_jump_probability(
        self, ax: Any = None, *, axis: int | None = None, points: Any = None
    ) -> Any:
        """Without `axis`, an image shows the likelier of the jumps to a pixel's next neighbours.

        Pairs outside a `TV`'s mask are left blank, and channels show their largest value. A
        `GraphTV` is drawn edge by edge, or in the plane if `points` has a row (x, y) for each node.
        """
        title, rank = "probability of a jump", len(self.shape)
        if axis is None and self._noted("edges"):
            return self._plot_edges(new_axes(ax), points, title)
        channels = tuple(self._noted("channel_axis")[:1])
        along = [k for k in range(rank) if self.shape[k] > 1 and k not in channels] or [0]
        each = []
        for k in along if axis is None else [axis]:
            values = self.jump_probability(k)
            if any(self._noted("masked")):
                values[~np.isin(*self._link_keys(k)[:2])] = np.nan
            if axis is None and len(along) > 1 and values.shape != self.shape:
                values = np.insert(values, values.shape[k], np.nan, axis=k)
            each.append(values)
        return self._profile(ax, np.fmax.reduce(each), title, shift=0.5, top=1)

    def _plot_edges(self, ax: Any, points: Any, title: str) -> Any:
        shares = self.jump_probability()
        if points is None:
            ax.stairs(shares, np.arange(len(shares) + 1) - 0.5, fill=True)
            ax.set(title=title, xlabel="edge", ylim=(0, 1.03))
            return ax
        from matplotlib.collections import LineCollection

        if (points := as_array("points", points)).shape != (due := (np.prod(self.shape), 2)):
            raise ValueError(f"points must have shape ({due[0]}, 2), got {points.shape}")
        ends = np.stack([points[side] for side in self._pairs(None)], axis=1)
        lines = ax.add_collection(LineCollection(ends, array=shares, cmap="viridis", clim=(0, 1)))
        ax.figure.colorbar(lines, ax=ax)
        ax.set(title=title, aspect="equal")
        ax.autoscale_view()
        return ax

    def plot_active_probability(self, term: Any = None, ax: Any = None) -> Any:
        """How often each of a term's rows is nonzero; for a `Wavelet`, by scale and position.

        That is 1 − `active_probability`. `term` is a term of the model or its name there. It may
        be left out if the model has one term, or one `Wavelet`.
        """
        name = self._name_of(term)
        shares, ax = 1 - self.active_probability()[name], new_axes(ax)
        title = f"{name}: probability of being nonzero"
        if bands := self._notes.get(name, {}).get("bands"):
            return _plot_bands(ax, shares, bands, _plane(self._pooled[0]).shape, title)
        ax.stairs(shares, np.arange(len(shares) + 1) - 0.5, fill=True)
        ax.set(title=title, xlabel="row", ylim=(0, 1.03))
        return ax

    def _name_of(self, term: Any) -> str:
        names = [name for name, _ in self._layout]
        if term is None:
            found = [name for name in names if "bands" in self._notes.get(name, {})] or names
        elif isinstance(term, Regularizer):
            shown = [repr(each) for _, each in term._terms()]
            found = [name for name in names if self._notes.get(name, {}).get("term") in shown]
        else:
            found = [name for name in names if name == term]
        if len(found) != 1:
            raise ValueError(
                f"term must name one of {', '.join(names) or 'none'}, got {term!r:.60}"
            )
        return found[0]

    def plot_face_dimension(self, ax: Any = None) -> Any:
        """A histogram, of the draws whose face is known."""
        ax, known = new_axes(ax), self.face_dimension[self.face_dimension >= 0]
        if len(known):
            step = 1 + np.ptp(known) // 40
            edges = np.arange(known.min(), known.max() + step + 1, step) - 0.5
            ax.hist(known, edges, weights=np.full(len(known), 1 / self.certified.size), rwidth=0.9)
        ax.xaxis.get_major_locator().set_params(integer=True)
        unknown = self.certified.size - len(known)
        label = f"face dimension (unknown in {unknown} draws)" if unknown else "face dimension"
        ax.set(xlabel=label, ylabel="share of draws")
        return ax


def plot_traces(traces: dict[str, Array], axes: Any) -> Any:
    """One panel for each quantity, and in it a line for each chain."""
    axes = np.ravel(new_axes(axes, len(traces), (7, 1.8 * len(traces))))
    for ax, (name, values) in zip(axes, traces.items(), strict=True):
        ax.plot(values.T, linewidth=0.5, alpha=0.8)
        ax.set_ylabel(name.replace("_", " "))
    axes[-1].set_xlabel("draw")
    return axes
