"""The bridge to ArviZ, an optional extra, in its 0.x and its 1.x interface."""

from typing import Any

import numpy as np

from regcvx.errors import import_extra, quietly
from regcvx.inputs.arrays import Array


def _arviz() -> Any:
    with quietly(FutureWarning):  # 0.23 announces 1.0 on import
        return import_extra("arviz", "this needs ArviZ", "arviz")


def to_arviz(
    posterior: dict[str, Array], sample_stats: dict[str, Array], labels: dict[str, tuple[str, Any]]
) -> Any:
    """Every array has leading axes (chains, draws). `labels` names a third, and its entries."""
    axes = {
        "coords": dict(labels.values()),
        "dims": {name: [axis] for name, (axis, _) in labels.items()},
    }
    arviz, groups = _arviz(), {"posterior": posterior, "sample_stats": sample_stats}
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, **axes)
    return arviz.from_dict(groups, **axes)


def convergence(trace: Array) -> dict[str, float]:
    """R-hat and the bulk effective sample size. One chain is compared with its own second half."""
    arviz = _arviz()
    if trace.shape[1] < 8 or np.ptp(trace) == 0:
        return {"r_hat": np.nan, "ess": np.nan}
    trace = trace.astype(float)
    halves = trace if len(trace) > 1 else trace[:, trace.shape[1] % 2 :].reshape(2, -1)
    with np.errstate(all="ignore"):
        return {"r_hat": float(arviz.rhat(halves)), "ess": float(arviz.ess(trace))}
