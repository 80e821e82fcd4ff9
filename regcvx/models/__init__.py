"""`Posterior` and `RegularizedGaussian`: from the user's arguments to an objective."""

from regcvx.models.gaussian import RegularizedGaussian
from regcvx.models.posterior import Posterior
from regcvx.models.prior import GaussianPrior

__all__ = ["GaussianPrior", "Posterior", "RegularizedGaussian"]
