"""The paper's two test problems, one for operators, and a catalogue of reference posteriors."""

from regcvx.testproblems.blur import deblurring
from regcvx.testproblems.ct import tomography
from regcvx.testproblems.fourier import mri
from regcvx.testproblems.problem import Problem
from regcvx.testproblems.reference import catalogue

__all__ = ["Problem", "catalogue", "deblurring", "mri", "tomography"]
