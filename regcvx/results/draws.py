"""Draws as data: anyone's array, or a quantity that is derived from other draws."""

import math
from typing import Any

import numpy as np

from regcvx.errors import import_extra
from regcvx.inputs.arrays import (
    Array,
    Grid,
    as_array,
    as_flag,
    as_matrix,
    check_columns,
    compact,
    is_operator,
    unpaired,
)
from regcvx.inputs.labels import Axes, Axis, Names, axes_of, check_order, column_names, plain_names
from regcvx.inputs.matrices import apply, stack
from regcvx.inputs.noise import whitener
from regcvx.results import diagnostics
from regcvx.results.plots import Plots
from regcvx.results.statistics import MAGNITUDES, Text
from regcvx.streams import PREDICT, as_seed, stream


class Draws(Plots):
    """Draws from any sampler, with the statistics and the plots that need no face.

    Parameters
    ----------
    array : array or DataFrame
        A draw in each row: of shape (count, *shape). A vector holds the draws of one number.
        They may be complex. The median, the bands and the plots are then of their magnitude.
    names : sequence, optional
        One for each entry of a draw. By default, a DataFrame's column names.
    chains : bool
        Whether the array has shape (chains, count, *shape). Monte Carlo errors then allow for the
        correlation along each chain. Otherwise the draws are taken to be independent.

    Examples
    --------
    >>> import regcvx as rc
    >>> rc.Draws([[1, 2], [3, 6]]).map([1, -1]).x
    array([-1., -3.])
    """

    def __init__(self, array: Any, names: Any = None, *, chains: bool = False) -> None:
        x, self._axes = as_array("array", array, real=False), 1 + as_flag("chains", chains)
        if x.ndim < self._axes or not x.size:
            due = "(chains, count, ...)" if chains else "(count, ...)"
            raise ValueError(f"array must be non-empty and of shape {due}, got shape {x.shape}")
        self.x, self.order, self._labels, self._notes = x, "C", (), {}
        self._correlated = bool(chains)
        self.names = column_names(array) if names is None else plain_names(names)
        if self.names is not None and len(self.names) != math.prod(self.shape):
            raise ValueError(
                f"names must be {math.prod(self.shape)}, one for each entry of a draw, "
                f"got {len(self.names)}"
            )

    @property
    def _lead(self) -> tuple[int, ...]:
        return tuple(range(self._axes))

    @property
    def _chained(self) -> bool:
        return self._correlated

    @property
    def _quality(self) -> str:
        """The word for these draws, where they are the reference that others are held against."""
        return "reference"

    @property
    def _caveat(self) -> list[str]:
        """A line for a report that has these draws as its reference, if they aren't exact."""
        return ["The reference is bare draws: it may be wrong itself, and it has no kinks to test."]

    def __len__(self) -> int:
        return len(self.x)

    def __repr__(self) -> str:
        return f"Draws({self._heading})"

    @property
    def _heading(self) -> str:
        return f"{' × '.join(map(str, self._counts))} draws of shape {self.shape}"

    def __getitem__(self, key: Any) -> Any:
        """Return some of the draws, chosen by a slice, a mask or a list of positions."""
        return self._like(self._pooled[self._positions(key)])

    def _positions(self, key: Any) -> Array:
        """Return the places among the pooled draws that `key` picks, with their leading axes."""
        parts = key if isinstance(key, tuple) else (key,)
        if len(parts) > len(self._lead) or any(np.ndim(part) > 1 for part in parts):
            raise TypeError(
                f"index with a slice, a mask or a list for each of the {len(self._lead)} axes that "
                f"count draws, got {key!r:.60}. For entries, use .x or .map"
            )
        for part in parts:
            if not _picks(part):
                raise TypeError(f"index with a slice, a mask or positions, got {part!r:.60}")
        places = np.arange(len(self._pooled)).reshape(self._counts)
        for axis, part in enumerate(parts):
            chosen = np.arange(places.shape[axis])[part if np.size(part) else slice(0)]
            places = places.take(np.atleast_1d(chosen), axis)
        if not places.size:
            advice = ". Chains come first: to drop a warm-up, use chains[:, count:]"
            raise ValueError(f"{key!r:.60} selects no draws" + advice * (len(self._lead) == 2))
        return places

    def _like(self, x: Array) -> "Draws":
        """Return other draws of the same entries, with all that is known of those entries."""
        found = Draws(x, self.names, chains=x.ndim == len(self.shape) + 2)
        found.order, found._labels, found._notes = self.order, self._labels, self._notes
        found._correlated, found._limits = self._chained, self._limits
        found._rivals, found._in_doubt = self._rival_pairs, self._unsearched
        return found

    def _derived(self, function: Any, name: str) -> "Draws":
        """Return the draws of a quantity, which is undetermined if it differs between minimizers.

        `name` is that of the argument which gave the `function`.
        """
        values, names = derive(function, self._flat, self._grid, name)
        shape = values.shape[1:]
        found = Draws(values.reshape(*self._counts, *shape), names, chains=len(self._lead) == 2)
        found._correlated, found._in_doubt = self._chained, self._unsearched
        if (pairs := self._rival_pairs) is not None and len(pairs):
            points = self._grid.flatten_all(pairs.reshape(-1, *self.shape))
            found._rivals = derive(function, points, self._grid, name)[0].reshape(-1, 2, *shape)
        return found

    def map(self, function: Any, *, names: Any = None) -> "Draws":
        """Return the draws of a derived quantity, such as a contrast or the mean of a region.

        Parameters
        ----------
        function : matrix, array or callable
            A matrix or an operator multiplies the flattened draw. A vector, or an array of the
            model's shape, holds the weights of one sum. A callable gets one draw, in its shape,
            and may return complex values. So ``map(np.angle)`` gives a complex x's phase.
        names : sequence, optional
            Of the quantity's entries. By default, the index of a DataFrame or of a Series that the
            callable returns, or the keys of a dict that it returns.
        """
        found = self._derived(function, "function")
        if names is not None:
            found.names = Draws(found._pooled[:1], names).names  # which checks them
        return found

    @property
    def _grid(self) -> Grid:
        named: Axes = (Axis(None, self.names),) if self.names else ()
        return Grid(self.shape, self.order, self._labels or named, is_complex=self._is_complex)

    def predict(self, A_new: Any, noise_precision: Any = None, *, seed: Any = None) -> "Draws":
        """Return the draws of `A_new` x; with a `noise_precision`, of new data at those rows.

        The precision is a number, one for each row, or a matrix. For `Chains` it may also be
        their own ``noise_precision``, which has a value for each draw. For a real x, complex
        predictions have their real parts and then their imaginary parts. For a complex x they are
        complex. Either way each part gets that noise.
        """
        if callable(A_new) and not is_operator(A_new):
            raise TypeError(f"A_new must be a matrix or an operator, got {A_new!r:.60}")
        found = self._derived(A_new, "A_new")
        if noise_precision is None:
            return found
        fitted, rng = found._pooled, stream(as_seed(seed), PREDICT)

        def new_noise() -> Array:
            noise = rng.standard_normal((len(fitted), fitted[0].size))
            if len(self._lead) == 2 and np.shape(noise_precision) == self._counts:
                each = whitener("noise_precision", np.ravel(noise_precision), len(fitted))
                return each.color(noise.T).T
            return whitener("noise_precision", noise_precision, noise.shape[1]).color(noise)

        noise = new_noise() + 1j * new_noise() if found._is_complex else new_noise()
        return found._like(found.x + noise.reshape(found.x.shape))

    def _columns(self, level: float) -> dict[str, Array]:
        error = self.standard_error() if len(self._pooled) > 1 else np.full(self.shape, np.nan)
        return super()._columns(level) | {"standard_error": error}

    def summary(self) -> str:
        """Return a table of the entries' means, medians and intervals, with the means' errors."""
        lines = [self._heading, *self._table_lines(self._entry_names())]
        if self._open_entries.any():
            lines.append(f"not determined: {self._listed(self._open_entries)}")
        return Text("\n".join(lines))

    def _entry_names(self) -> Any:
        if self.names or not self.shape:
            return self.names or ["value"]
        places = np.transpose([axis.ravel(self.order) for axis in np.indices(self.shape)])
        return [str(place) for place in places.tolist()]

    def to_frame(self, level: float = 0.95) -> Any:
        """Return a pandas DataFrame of each entry's mean, median and interval.

        Its last column is the probability of zero for a model's draws, and the Monte Carlo error of
        the mean for any others.
        """
        pd = import_extra("pandas", "to_frame needs pandas", "pandas")
        index: Any = self.names and list(self.names)
        if index is None and len(self.shape) > 1:
            index = pd.MultiIndex.from_arrays(
                [axis.ravel(self.order) for axis in np.indices(self.shape)]
            )
        self.credible_interval(level)  # for its warning, which the table has no place for
        frame = pd.DataFrame(self._table(level), index=index)
        return frame.rename_axis(columns=MAGNITUDES) if self._is_complex else frame

    def save(self, path: Any) -> None:
        """Write everything to an .npz file at exactly `path`, atomically. `rc.load` reads it."""
        from regcvx.results import files  # which imports this module

        files.save(self, path)

    def save_mat(self, path: Any) -> None:
        """Export the draws, any claims about them, and a few statistics to a MATLAB file."""
        from regcvx.results import files

        files.save_mat(self, path)

    @property
    def _geometry(self) -> Any:
        """CUQIpy's geometry of the model behind the draws, if it came from `from_cuqi`."""
        return None

    def to_cuqi(self) -> Any:
        """Return CUQIpy's `Samples`, in the geometry of a model that came from `from_cuqi`."""
        cuqi = import_extra("cuqi", "to_cuqi needs CUQIpy", "cuqi")
        geometry = self._geometry
        if geometry is None and len(self.shape) == 2:
            geometry = cuqi.geometry.Image2D(self.shape, order=self.order)
        elif geometry is None and self.names:
            geometry = cuqi.geometry.Discrete(list(map(str, self.names)))
        return cuqi.samples.Samples(self._entries.T.copy(), geometry=geometry)

    def _arviz_groups(self) -> tuple[dict[str, Array], dict[str, Array]]:
        """Return the variables of the posterior, and the statistics of each draw."""
        return {"x": self.x}, {}

    def to_arviz(self) -> Any:
        """Return an `InferenceData` under ArviZ 0.x, and a `DataTree` under 1.x."""
        chained = np.s_[...] if len(self._lead) == 2 else np.s_[None]
        posterior, stats = (
            {name: array[chained] for name, array in group.items()}
            for group in self._arviz_groups()
        )
        labels: dict[str, tuple[str, Any]] = {}
        if self.names and len(self.shape) == 1:
            labels["x"] = ("name", list(self.names))
        if np.ndim(noise := posterior.get("noise_precision", 0)) == 3:
            labels["noise_precision"] = ("likelihood", np.arange(np.shape(noise)[-1]))
        return diagnostics.to_arviz(posterior, stats, labels=labels)


def _picks(key: Any) -> bool:
    """Return whether a key picks along one axis. To NumPy, None, True and False add an axis."""
    if isinstance(key, slice) or key is Ellipsis:
        return True
    array = np.asarray(key)
    return not array.size or array.dtype.kind in ("iub" if array.ndim else "iu")


def derive(function: Any, x: Array, grid: Grid, name: str) -> tuple[Array, Names | None]:
    """Apply `function` to each row of x as `Draws.map` does; return the values and their names."""
    if callable(function) and not is_operator(function):
        return _called(function, x, grid, name)
    is_complex, grid, x = grid.is_complex, grid.entries, unpaired(x) if grid.is_complex else x
    if is_operator(function):
        check_columns(name, function, grid.size)

        def products(rows: Array) -> Array:
            return np.array([np.ravel(function.matvec(row.copy())) for row in rows])

        return products(x.real) + 1j * products(x.imag) if is_complex else _real(products(x)), None
    shape, axes = np.shape(function), axes_of(function)
    if shape in (grid.shape, (grid.size,)) and (len(shape) < 2 or shape[1] != grid.size):
        return x @ grid.listed(name, function, real=False), None
    matrix = check_columns(name, as_matrix(name, function, real=False), grid.size)
    check_order({"the model": grid.labels, f"the columns of {name}": axes[1:]})
    if np.iscomplexobj(matrix) and not is_complex:
        return apply(compact(stack([matrix.real, matrix.imag])), x), None
    return apply(matrix, x), column_names(function.T) if hasattr(function, "iloc") else None


def _real(values: Array) -> Array:
    return np.hstack([values.real, values.imag]) if np.iscomplexobj(values) else values


def _called(function: Any, x: Array, grid: Grid, name: str) -> tuple[Array, Names | None]:
    values, names = list[Array](), None
    for k, row in enumerate(x):
        value = function(grid.unflatten(row.copy()))
        if hasattr(value, "keys") and np.ndim(value) < 2:  # a dict or a Series
            keys = list(value.keys())
            names, value = plain_names(keys), [value[key] for key in keys]
        values.append(as_array(f"the value of {name} at draw {k}", value, real=False))
        if values[-1].shape != values[0].shape:
            raise ValueError(
                f"{name} must return the same shape for every draw, got {values[0].shape} and "
                f"then {values[-1].shape} at draw {k}"
            )
    return np.array(values), names
