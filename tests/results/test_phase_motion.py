"""The circularity, centre and velocity of morphology.csv, against exact shapes."""

from math import pi

import launch
import numpy as np
import processes
import pytest
import spaces
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ellipe

from chcda.results.morphology import measure


def drop(*centre, radius=0.25):
    squares = "+".join(f"(0.5-abs(abs({axis}-{at})-0.5))^2" for axis, at in zip("xyz", centre))
    return f"tanh(({radius}-sqrt({squares}))/0.0707)"


PERIODIC = "-mesh_n 12 -mesh_periodic"
# Options; and the circularity and the centre.
SHAPES = {
    "clear_of_seams": (f"{PERIODIC} -initial {drop(0.4, 0.55)}", 1, [0.4, 0.55]),
    "across_seams": (f"{PERIODIC} -initial {drop(0.03, 0.9)}", 1, [0.03, 0.9]),
    "nearly_a_period": (f"{PERIODIC} -initial {drop(0.8, 0.3, radius=0.45)}", 1, [0.8, 0.3]),
    "layer": (f"{PERIODIC} -initial cos(2*pi*(y-0.9))", (pi / 2) ** 0.5, [0.5, 0.9]),
    "sphere": ("-mesh cube -mesh_n 6 -mesh_periodic x -initial 0.16-(0.5-abs(x-0.5))^2-(y-0.45)^2-(z-0.5)^2", 1, None),
    "ellipse": (
        "-mesh_n 12 -wells 2,6 -initial 5-((x-0.5)/0.4)^2-((y-0.3)/0.2)^2",
        2 * pi * 0.08**0.5 / (1.6 * ellipe(0.75)),
        [0.5, 0.3],
    ),
    "all": ("-mesh_n 2 -initial 0.8", np.nan, [0.5, 0.5]),
    "none": (f"{PERIODIC} -initial -0.8", np.nan, [np.nan, np.nan]),
}


@pytest.mark.parametrize("ranks", [1, 3])
def test_exact_shapes(tmp_path, ranks):
    lines = {
        name: f"run {shape[0]} -viscosity 1 -density 1 -ts_max_steps 0 -output {name}" for name, shape in SHAPES.items()
    }
    processes.all_done(lines, tmp_path, ranks)
    for name, (_, circularity, centre) in SHAPES.items():
        (row,) = launch.table(tmp_path / name / "morphology.csv")
        assert row["circularity"] == pytest.approx(circularity, rel=2e-3, nan_ok=True), name
        if centre is None:
            assert [abs(row["centre_x"] - 0.5), row["centre_y"], row["centre_z"]] == pytest.approx(
                [0.5, 0.45, 0.5], abs=3e-4
            )
        else:
            assert [row["centre_x"], row["centre_y"]] == pytest.approx(centre, abs=3e-4, nan_ok=True), name


@given(st.sampled_from([2, 3]), st.integers(0, 1000))
def test_means_over_a_ball_are_not_weighted_by_the_field(dimension, seed):
    space, generator = spaces.box(dimension, 4, seed=seed), np.random.default_rng(seed)
    centre, slopes = generator.uniform(0.42, 0.58, dimension), generator.uniform(-1, 1, (dimension, dimension))
    squares = ((space.positions - centre) ** 2).sum(axis=1)
    row = measure(space, 0.16 - squares, space.positions @ slopes + squares[:, None])
    velocity = centre @ slopes + 0.16 * dimension / (dimension + 2)
    assert row[4:] == pytest.approx([1, *centre, *velocity], abs=2e-3)


def test_a_drop_moves_with_a_uniform_flow_through_a_seam(tmp_path):
    line = f"run -mesh_n 16 -mesh_periodic -initial {drop(0.7, 0.5)} -mobility 1e-3 -velocity_x 2 -velocity_y -0.5"
    processes.all_done({"a": f"{line} -ts_max_time 0.2 -output_times 0.1,0.2 -output a"}, tmp_path, 2)
    table = launch.table(tmp_path / "a/morphology.csv")
    assert table["centre_x"] == pytest.approx([0.9, 0.1], abs=2e-3)
    assert table["centre_y"] == pytest.approx([0.45, 0.4], abs=2e-3)
    assert [*table["velocity_x"], *table["velocity_y"]] == pytest.approx([2, 2, -0.5, -0.5], rel=1e-3)
