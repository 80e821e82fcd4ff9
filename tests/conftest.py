import json
from pathlib import Path

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


# `pytest -m quick` runs these files, which touch every layer and take under a minute together.
QUICK = {
    "checker": "terms",
    "cli": "tables",
    "geometry": "faces",
    "inputs": "inputs",
    "proof": "as_given claim edges enclosure gap probes products terms",
    "results": "files reasons solution statistics",
    "sampling": "released_checkpoints",
    "solvers": "admm failures",
    "studies": "accuracy audit",
    "terms": "terms",
    "tests": "layout testproblems",
}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.stem.removeprefix("test_") in QUICK.get(item.path.parent.name, "").split():
            item.add_marker(pytest.mark.quick)


@pytest.fixture(scope="session")
def reference():
    """The folder of reference data that regcvx didn't compute. It isn't part of the project."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the reference data are absent")
    return folder


@pytest.fixture(scope="session")
def oracles(reference):
    return json.loads((reference / "oracles.json").read_text())


@pytest.fixture(autouse=True)
def _stop_the_clock_of_slow_warnings(monkeypatch):
    """Whether a test warns must not depend on the machine's load. Estimates still warn."""
    monkeypatch.setattr("regcvx.sampling.pace._clock", lambda: 0.0)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
