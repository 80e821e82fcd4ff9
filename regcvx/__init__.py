"""Exact, certified draws from regularized Gaussian distributions.

The names below are the public interface; the submodules other than `testproblems` are private.
"""

from regcvx import testproblems
from regcvx.certificates.certificate import Certificate, check
from regcvx.checker import Checked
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
    MatrixFreeWarning,
    NonUniqueWarning,
    RegcvxError,
    RegcvxWarning,
    SlowWarning,
    SolverError,
    TooLargeError,
    UnboundedError,
    UncertifiedWarning,
    UnresolvedWarning,
    UnsupportedError,
    ViolationWarning,
)
from regcvx.geometry.face import Face
from regcvx.inference.calibration import calibrate
from regcvx.inference.counts import from_counts
from regcvx.inference.coverage import coverage
from regcvx.inputs.likelihood import Likelihood
from regcvx.models import GaussianPrior, Posterior, RegularizedGaussian
from regcvx.results.accuracy import AccuracyStudy
from regcvx.results.calibrated import Calibrated
from regcvx.results.comparison import Comparison
from regcvx.results.coverage import Coverage
from regcvx.results.draws import Draws
from regcvx.results.files import library_versions as _library_versions
from regcvx.results.joining import concatenate
from regcvx.results.perturbations import Perturbations
from regcvx.results.report import AuditReport
from regcvx.results.samples import Chains, Samples, load
from regcvx.results.solution import Solution
from regcvx.sampling.conditionals import Gamma
from regcvx.sampling.continuous import sample_continuous
from regcvx.sampling.gibbs import gibbs
from regcvx.solvers.admm.direct_tv import prox_tv
from regcvx.solvers.admm.settings import ADMM
from regcvx.studies.accuracy import accuracy
from regcvx.studies.audit import audit
from regcvx.studies.compare import assert_consistent, compare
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
    "AccuracyStudy",
    "AuditReport",
    "Ball",
    "Box",
    "Calibrated",
    "Certificate",
    "Chains",
    "Checked",
    "CheckpointError",
    "CollapseWarning",
    "Comparison",
    "Concave",
    "ConvergenceWarning",
    "Convex",
    "Coverage",
    "Custom",
    "Draws",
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
    "MatrixFreeWarning",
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
    "SlowWarning",
    "SolverError",
    "Tikhonov",
    "TooLargeError",
    "Trend",
    "Tuned",
    "UnboundedError",
    "UncertifiedWarning",
    "UnsupportedError",
    "UnresolvedWarning",
    "ViolationWarning",
    "Wavelet",
    "accuracy",
    "assert_consistent",
    "audit",
    "calibrate",
    "check",
    "compare",
    "concatenate",
    "coverage",
    "face_probabilities",
    "face_probability",
    "from_counts",
    "from_cuqi",
    "gibbs",
    "in_support",
    "load",
    "prox_tv",
    "sample_continuous",
    "testproblems",
    "tune",
]
