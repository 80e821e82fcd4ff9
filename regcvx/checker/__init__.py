"""Accept or refuse a certificate. This folder stands alone: run a copy as `python FOLDER FILE`.

A certificate holds a problem, the claim that a minimizer is near a given x, and a witness, which is
not trusted. docs/checker.md derives each inequality, under the label that it has here, such as F3.

`reading` opens the file, `problem` states its problem, and `objective` evaluates that. `lagrangian`
measures the witness, `face` and `gap` are the two arguments, and `verdict` holds the claim against
their result. `arithmetic` is exact, and `eigenvalues` bounds the rounding of what uses doubles.
"""

from .arithmetic import EPS, Damaged, Matrix, Refused, beside, exact, own_arithmetic, root_above
from .eigenvalues import product
from .reading import VERSION, File, load
from .verdict import Checked, check, rounded_up

__all__ = ["EPS", "VERSION", "Checked", "Damaged", "File", "Matrix", "Refused", "beside", "check"]
__all__ += ["exact", "load", "own_arithmetic", "product", "root_above", "rounded_up"]
