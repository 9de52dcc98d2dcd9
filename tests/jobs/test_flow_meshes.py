"""Flows on adaptive meshes, and their starts, against closed forms and published values."""

import json

import numpy as np
import pytest
from launch import history, table
from processes import all_done

import chcda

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
    box = "-mesh cube -mesh_periodic x,z -mesh_length 0.3,1,0.3 -mesh_n 3,8,3 -initial 1"
    line = f"run {box} -viscosity 1e-3 -drag 1 -wall_velocity_z top=1 -ts_dt 0.1 -ts_max_steps 2"
    all_done({name: f"{line} -mesh_adapt {name} -output {name}" for name in "01"}, tmp_path)
    for name, is_right in zip("01", (False, True)):
        error = history(tmp_path / name)["speed"][-1] / (1e-3**0.5 / 2) ** 0.5 - 1
        assert abs(error) < 0.02 if is_right else error > 0.1
        assert json.loads((tmp_path / name / "report.json").read_text())["resolved"] is is_right


def test_a_round_wall_may_turn_once_its_facets_are_bisected(tmp_path):
    (tmp_path / "disc.geo").write_text('SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1}; Mesh.MeshSizeMax = 0.2;')
    turning = "-viscosity 1 -wall_velocity_x -y -wall_velocity_y x -ts_dt 0.01 -ts_max_steps 1"
    all_done({"": f"run -mesh disc.geo -mesh_adapt -initial 1 -dm_refine 2 {turning} -output out"}, tmp_path)
    assert history(tmp_path / "out")["speed"][-1] == pytest.approx(0.5**0.5, rel=0.01)


def test_a_short_step_after_a_change_of_mesh_has_no_spike_in_the_pressure(tmp_path):
    """A restart with a tighter tolerance changes the mesh at once. Any divergence would be divided by the step."""
    cavity = "run -viscosity 0.02 -density 1 -wall_velocity_x top=4*t*x*(1-x) -initial 1 -mesh_adapt -mesh_n 4"
    before = f"{cavity} -mesh_rtol 0.01 -ts_dt 0.1 -ts_max_time 1 -output out"
    all_done({"before": before}, tmp_path)
    pressure = chcda.open(tmp_path / "out").field(name="pressure").values
    all_done({"after": "run -restart -mesh_rtol 1e-3 -ts_dt 1e-6 -ts_max_time 1.000001 -output out"}, tmp_path)
    assert np.diff(history(tmp_path / "out")["unknowns"])[-1] > 0
    assert np.std(chcda.open(tmp_path / "out").field(name="pressure").values) < 3 * np.std(pressure)


def test_a_drop_that_is_carried_far_changes_its_mesh_rarely_and_loses_no_step(tmp_path):
    drop = "-epsilon 0.01 -mobility 1e-3 -initial tanh((0.08-hypot(x-0.2,y))/0.014142)+0.029 -velocity_x 1"
    loose = "-mesh_adapt -mesh_rtol 3e-3 -ts_rtol 1e-3 -ts_atol 1e-3 -ts_max_time 0.6"
    done = all_done({"": f"run -mesh_length 1,0.25 -mesh_periodic x {drop} {loose} -output out"}, tmp_path)[""]
    rows = history(tmp_path / "out")
    assert 0 < np.count_nonzero(np.diff(rows["unknowns"])) < len(rows) / 20
    assert "take a step again" not in done.stdout + done.stderr
    assert table(tmp_path / "out/morphology.csv")["centre_x"][-1] == pytest.approx(0.8, abs=0.005)
