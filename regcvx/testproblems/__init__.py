"""The paper's two test problems."""

from regcvx.testproblems.blur import deblurring
from regcvx.testproblems.ct import tomography
from regcvx.testproblems.problem import Problem

__all__ = ["Problem", "deblurring", "tomography"]
