"""The flow's weak form and its Jacobian, at each width of the kernels and on two ranks."""

import flow_ranks as checks
import launch
import pytest

from chcda.fem import lanes


@pytest.mark.parametrize("width", [2, 4, 8])
@pytest.mark.parametrize("dimension", checks.BOXES)
@pytest.mark.parametrize("check", checks.CHECKS)
def test_one_rank(check, dimension, width, monkeypatch):
    if width > lanes.lane_count():
        pytest.skip("this processor's vectors are narrower")
    monkeypatch.setattr(lanes, "lane_count", lambda: width)
    check(dimension)


def test_two_ranks():
    done = launch.python("-m", "mpi4py", checks.__file__, ranks=2, env={"PYTHONPATH": str(launch.ROOT / "tests")})
    assert f"{len(checks.CHECKS)} checks passed" in done.stdout
