"""The project's exceptions and warnings."""

import sys
import warnings
from pathlib import Path


class RegcvxError(Exception):
    """Base class of the project's own errors."""


class InfeasibleError(RegcvxError, ValueError):
    """No x satisfies all the constraints."""


class UnboundedError(RegcvxError, ValueError):
    """The objective has no minimum."""


class UnsupportedError(RegcvxError, ValueError):
    """The method asked for doesn't cover this model."""


class TooLargeError(RegcvxError, ValueError):
    """The request is past a stated size limit, or can't fit in memory."""


class SolverError(RegcvxError):
    """Every way of solving the problem failed to give a point."""


class FileFormatError(RegcvxError, ValueError):
    """A file is damaged, isn't regcvx's, or comes from a newer release."""


class CheckpointError(RegcvxError, ValueError):
    """A checkpoint belongs to another run."""


class RegcvxWarning(UserWarning):
    """Base class of the project's own warnings."""


class UncertifiedWarning(RegcvxWarning):
    """Some results could not be certified. They are kept and marked."""


class NonUniqueWarning(RegcvxWarning):
    """The minimizer isn't unique, so the distribution depends on the solver."""


class ConvergenceWarning(RegcvxWarning):
    """An iteration stopped at its limit, short of its tolerance."""


class CollapseWarning(RegcvxWarning):
    """A Gibbs chain is stuck on the constant or zero face."""


def warn(message: str, category: type[RegcvxWarning]) -> None:
    """Issue a warning that points at the first caller outside the package."""
    package = str(Path(__file__).parent)
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
