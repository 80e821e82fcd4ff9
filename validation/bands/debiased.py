"""The debiased lasso, as a peer (Zhang and Zhang, 2014; van de Geer and others, 2014).

It corrects the lasso by one step, and its intervals come from that step's Gaussian noise. Column j
is first freed of the other columns, by a lasso of its own.
"""

from typing import Any

import numpy as np
from scipy import stats
from sklearn.linear_model import Lasso

import regcvx as rc


def debiased_band(model: rc.Posterior, level: float = 0.95) -> Any:
    """Return the two ends of the intervals for a tuned lasso whose noise is given as one number."""
    X, beta = np.array(model.A), model.solve(solver="auto").x
    rows, columns = X.shape
    variance = model.noise_cov or 1 / model.noise_precision
    nodewise = Lasso(alpha=np.sqrt(np.log(columns) / rows), fit_intercept=False)
    scores = np.empty_like(X)
    for j in range(columns):
        others = np.delete(X, j, axis=1)
        scores[:, j] = X[:, j] - nodewise.fit(others, X[:, j]).predict(others)
    seen = np.sum(scores * X, axis=0)
    centre = beta + (model.b - X @ beta) @ scores / seen
    reach = stats.norm.ppf((1 + level) / 2) * variance**0.5 * np.linalg.norm(scores, axis=0) / seen
    return np.array([centre - reach, centre + reach])
