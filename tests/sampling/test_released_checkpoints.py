import shutil
from pathlib import Path

import numpy as np
import pytest

import regcvx as rc
from tests.helpers import assert_close
from tests.released import RUNS

FILES = sorted((Path(__file__).parents[1] / "data").glob("*.checkpoint"))


@pytest.mark.filterwarnings("ignore::regcvx.CollapseWarning")
@pytest.mark.filterwarnings("ignore::regcvx.UncertifiedWarning")  # as Custom draws then were
@pytest.mark.parametrize("source", FILES, ids=lambda path: path.stem)
def test_it_resumes_again_and_again(tmp_path, source):
    name, version = source.stem.rsplit("-", 1)
    run, path = RUNS[name], shutil.copy(source, tmp_path / "run")
    fresh = run(8)
    run(6, checkpoint=path)
    resumed = run(8, checkpoint=path)
    assert_close(resumed.x, fresh.x, 1e-5 if "custom" in name else 1e-9)
    assert np.isnan(resumed.error_bound[..., 0]).all() == (version == "v1")
    assert np.array_equal(resumed.certified[..., -2:], fresh.certified[..., -2:])
    assert path.read_bytes().startswith(source.read_bytes())


@pytest.mark.filterwarnings("ignore::regcvx.CollapseWarning")
@pytest.mark.parametrize("version", [1, 2, 3])
def test_its_gibbs_draws_have_certificates(tmp_path, version):
    source = FILES[0].with_name(f"gibbs-v{version}.checkpoint")
    resumed, fresh = RUNS["gibbs"](8, checkpoint=shutil.copy(source, tmp_path)), RUNS["gibbs"](8)
    for i in range(1, 8):
        checked = rc.check(resumed.certificate(1, i))
        assert checked.accepted and checked.dimension == fresh.face_dimension[1, i]
        assert_close(checked.x.astype(float), fresh.x[1, i], 1e-9)
