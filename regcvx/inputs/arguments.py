"""Keeping a model's arguments, giving them back read-only, and changing some of them."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
import scipy.sparse as sp

from regcvx.inputs.arrays import as_gappy, is_operator, sparse_doubles
from regcvx.inputs.labels import axes_of

_RIVALS = (("noise_precision", "noise_cov"), ("precision", "cov"))  # of each pair, one is given
Given = ParamSpec("Given")
Returned = TypeVar("Returned")


def also_as_posterior(function: Callable[Given, Returned]) -> Callable[Given, Returned]:
    """Let a function whose first argument is `model` take it as `posterior=` too."""

    @wraps(function)
    def either(*args: Given.args, **kwargs: Given.kwargs) -> Returned:
        if "posterior" in kwargs:
            if args or "model" in kwargs:
                raise TypeError(
                    f"{function.__name__} got both model and posterior, which are two names for "
                    "its first argument; give one"
                )
            kwargs["model"] = kwargs.pop("posterior")
        return function(*args, **kwargs)

    return either


def kept_copy(given: Any, checked: Any = None) -> Any:
    """Return an argument in the form in which it was given, safe from later changes to it.

    Arrays are read-only and in doubles. `checked` is a private copy with the same entries, whose
    memory can be shared. A labelled array is copied, and an operator can only be kept as it is.
    """
    if given is None or is_operator(given):
        return given
    if axes_of(given):
        return given.copy()
    if sp.issparse(given):
        matrix = checked if sp.issparse(checked) else sp.csr_array(sparse_doubles(given))
        matrix.sum_duplicates()
        parts = (read_only(part) for part in (matrix.data, matrix.indices, matrix.indptr))
        return sp.csr_array(tuple(parts), shape=matrix.shape)
    array = checked if isinstance(checked, np.ndarray) else as_gappy("an argument", given)
    return read_only(array) if array.ndim else array.item()


def read_only(array: Any) -> Any:
    """Return a view of an array through which it can't be changed."""
    view = array.view()
    view.flags.writeable = False
    return view


def handed_out(kept: Any) -> Any:
    """Return a `kept_copy` so that nothing which is done to the result reaches the model."""
    if sp.issparse(kept):
        return kept_copy(kept, kept)
    if isinstance(kept, np.ndarray):  # a pickle makes an array writable again
        return read_only(kept)
    return kept.copy() if axes_of(kept) else kept


def changed_arguments(arguments: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Return the arguments with these changes. A new precision drops a covariance, and so on."""
    if unknown := [name for name in changes if name not in arguments]:
        raise TypeError(f"replace takes {', '.join(arguments)}, got {', '.join(unknown)}")
    cleared = {
        rival: None
        for pair in _RIVALS
        for own, rival in (pair, pair[::-1])
        if changes.get(own) is not None
    }
    return arguments | cleared | changes
