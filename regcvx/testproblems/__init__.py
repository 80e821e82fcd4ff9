"""The paper's two test problems, and a catalogue of reference posteriors."""

from regcvx.testproblems.blur import deblurring
from regcvx.testproblems.ct import tomography
from regcvx.testproblems.problem import Problem
from regcvx.testproblems.reference import catalogue

__all__ = ["Problem", "catalogue", "deblurring", "tomography"]
