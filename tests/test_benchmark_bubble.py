"""How the benchmark measures a peer's bubble, and which runs it counts."""

import importlib

import launch
import numpy as np
import pytest
from scipy.special import ellipe


@pytest.fixture
def flow(monkeypatch):
    monkeypatch.syspath_prepend(launch.ROOT / "run")
    return importlib.import_module("benchmark.flow")


@pytest.mark.parametrize("seed", range(4))
def test_an_ellipse_has_its_perimeter_area_and_means(flow, seed):
    a, b, middle = np.random.default_rng(seed).uniform((0.15, 0.15, 0.4), (0.35, 0.35, 0.6))
    x, y = np.meshgrid(*[np.linspace(0, 1, 161)] * 2)
    nodes = np.stack([x, y, 3 * x - y, np.tanh(20 * (1 - np.hypot((x - 0.5) / a, (y - middle) / b)) * a)], axis=-1)
    halves = [np.stack([nodes[:-1, :-1], side, nodes[1:, 1:]], axis=2) for side in (nodes[1:, :-1], nodes[:-1, 1:])]
    area = np.pi * a * b
    exact = 4 * a * ellipe(1 - (b / a) ** 2), area, area * middle, area * (1.5 - middle)
    assert flow.hysing.bubble_integrals(np.reshape(halves, (-1, 3, 4))) == pytest.approx(exact, rel=5e-4)


def run_with(flow, folder, seconds, circularity=0.9013, speed=0.2417, height=1.0815, end=3):
    folder.mkdir()
    rows = [(0, 1, 0.5, 0), (1, circularity, 0.7, speed), (end, 0.92, height, 0.19)]
    np.savetxt(folder / "morphology.csv", rows, delimiter=",", header=",".join(flow.hysing.COLUMNS), comments="")
    return flow.Measured(seconds, seconds, 0, "unknowns 100", folder)


@pytest.mark.parametrize("miss", [{"circularity": 0.911}, {"speed": 0.239}, {"height": np.nan}, {"end": 2.9}])
def test_a_run_that_misses_is_not_compared(flow, tmp_path, capsys, miss):
    good, bad = run_with(flow, tmp_path / "good", 10, speed=0.24), run_with(flow, tmp_path / "bad", 1, **miss)
    flow.print_bubbles({"chcda": run_with(flow, tmp_path / "ours", 4), "Hasty": bad, "Careful": good})
    assert "is Careful. It takes 2.50 times" in capsys.readouterr().out
    flow.print_bubbles({"chcda": bad, "Careful": good})
    assert "There is no ratio" in capsys.readouterr().out
