"""Flows on adaptive meshes, and their starts, against closed forms and published values."""

import json

import numpy as np
import pytest
from launch import history
from processes import all_done

CHANNEL = "-mesh_periodic x -mesh_length 0.25,1 -initial 1"


def test_a_cavity_is_refined_but_not_for_ever_at_the_corners_of_its_lid(tmp_path):
    all_done({"": "run -viscosity 1 -wall_velocity_x top=1 -initial 1 -mesh_adapt -output out"}, tmp_path, ranks=2)
    rows = history(tmp_path / "out")
    # Meshes of 32² and 64² boxes give this by extrapolation. The coarsest mesh is off by 5e-4.
    assert rows["speed"][-1] == pytest.approx(0.259133, rel=1e-4)
    assert rows["unknowns"].max() < 15_000 and len(set(rows["unknowns"])) <= 4
    assert json.loads((tmp_path / "out/report.json").read_text())["resolved"]


def test_a_wall_that_slides_from_the_start_drags_the_layer_of_stokes(tmp_path):
    line = f"run {CHANNEL} -viscosity 1e-3 -density 1 -wall_velocity_x top=1 -mesh_adapt -output out"
    assert not all_done({"": line}, tmp_path)[""].stderr
    rows = history(tmp_path / "out")
    late = rows[rows["time"] > 0.05]
    # u = erfc(y / √(4 ν t)), whose square has this integral.
    assert late["speed"] ** 2 == pytest.approx((2 - 2**0.5) * np.sqrt(4e-3 * late["time"] / np.pi), rel=3e-3)
    assert rows["dt"][1] > 1e-6 and rows["unknowns"][-1] < rows["unknowns"].max() / 2


def test_a_given_velocity_is_there_at_the_start(tmp_path):
    line = f"run {CHANNEL} -mesh_n 3,12 -velocity_x 3*y*cos(t) -ts_init_time 1 -ts_max_steps 1 -output out"
    all_done({"": line}, tmp_path)
    assert history(tmp_path / "out")["speed"][0] == pytest.approx(3**0.5 * np.cos(1))


def test_a_layer_of_brinkman_on_tetrahedra(tmp_path):
    box = "-mesh cube -mesh_periodic x,z -mesh_length 0.3,1,0.3 -mesh_n 3,8,3 -initial 1 -mesh_adapt -mesh_rtol 3e-3"
    line = f"run {box} -viscosity 1e-3 -drag 1 -wall_velocity_z top=1 -ts_dt 0.1 -ts_max_steps 2 -output out"
    all_done({"": line}, tmp_path)
    assert history(tmp_path / "out")["speed"][-1] == pytest.approx((1e-3**0.5 / 2) ** 0.5, rel=0.01)
