"""Exact, certified draws from regularized Gaussian distributions.

The names below are the public interface; the submodules other than `testproblems` are private.
"""

from regcvx import testproblems
from regcvx.cuqipy import from_cuqi
from regcvx.errors import (
    CheckpointError,
    CollapseWarning,
    ConvergenceWarning,
    EndOfPathWarning,
    FileFormatError,
    InfeasibleError,
    InputWarning,
    InterpolationWarning,
    LockWarning,
    NonUniqueWarning,
    RegcvxError,
    RegcvxWarning,
    SolverError,
    TooLargeError,
    UnboundedError,
    UncertifiedWarning,
    UnsupportedError,
    ViolationWarning,
)
from regcvx.geometry.face import Face
from regcvx.inputs.likelihood import Likelihood
from regcvx.models import GaussianPrior, Posterior, RegularizedGaussian
from regcvx.results.comparison import Comparison
from regcvx.results.files import library_versions as _library_versions
from regcvx.results.perturbations import Perturbations
from regcvx.results.report import AuditReport
from regcvx.results.samples import Chains, Samples, load
from regcvx.sampling.conditionals import Gamma
from regcvx.sampling.continuous import sample_continuous
from regcvx.sampling.gibbs import gibbs
from regcvx.solvers.admm.direct_tv import prox_tv
from regcvx.solvers.admm.settings import ADMM
from regcvx.solvers.solution import Solution
from regcvx.studies.audit import audit
from regcvx.studies.compare import assert_consistent, compare
from regcvx.studies.coverage import Coverage, coverage
from regcvx.studies.tune import Tuned, tune
from regcvx.terms.base import Regularizer
from regcvx.terms.constraints import (
    Ball,
    Box,
    Concave,
    Convex,
    L1Ball,
    Monotone,
    NonNegative,
    Polyhedron,
    Simplex,
)
from regcvx.terms.custom import Custom
from regcvx.terms.penalties import L1, GroupNorm, MaxAffine, Tikhonov, Trend
from regcvx.terms.variation import TV, GraphTV
from regcvx.terms.wavelets import Wavelet
from regcvx.theory.probabilities import face_probabilities, face_probability
from regcvx.theory.support import in_support

__version__ = _library_versions()["regcvx"]

__all__ = [
    "ADMM",
    "L1",
    "TV",
    "AuditReport",
    "Ball",
    "Box",
    "Chains",
    "CheckpointError",
    "CollapseWarning",
    "Comparison",
    "Concave",
    "ConvergenceWarning",
    "Convex",
    "Coverage",
    "Custom",
    "EndOfPathWarning",
    "Face",
    "FileFormatError",
    "Gamma",
    "GaussianPrior",
    "GraphTV",
    "GroupNorm",
    "InfeasibleError",
    "InputWarning",
    "InterpolationWarning",
    "L1Ball",
    "Likelihood",
    "LockWarning",
    "MaxAffine",
    "Monotone",
    "NonNegative",
    "NonUniqueWarning",
    "Perturbations",
    "Polyhedron",
    "Posterior",
    "RegcvxError",
    "RegcvxWarning",
    "RegularizedGaussian",
    "Regularizer",
    "Samples",
    "Simplex",
    "Solution",
    "SolverError",
    "Tikhonov",
    "TooLargeError",
    "Trend",
    "Tuned",
    "UnboundedError",
    "UncertifiedWarning",
    "UnsupportedError",
    "ViolationWarning",
    "Wavelet",
    "assert_consistent",
    "audit",
    "compare",
    "coverage",
    "face_probabilities",
    "face_probability",
    "from_cuqi",
    "gibbs",
    "in_support",
    "load",
    "prox_tv",
    "sample_continuous",
    "testproblems",
    "tune",
]
