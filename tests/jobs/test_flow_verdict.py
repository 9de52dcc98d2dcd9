"""The verdict `resolved` on flows whose errors are known: each fails for its reason, and passes once it is mended."""

import json

import numpy as np
import pytest
from launch import history
from processes import all_done

from chcda.verdicts.verdict import verdicts_in

CHANNEL = "-mesh_periodic x -mesh_length 0.25,1 -initial 1"
DROP = "-epsilon 0.02 -initial tanh((0.15-hypot(x-0.25,y-0.25))/0.028284)+0.031 -mesh_length 0.5"
CARRIED = f"{DROP} -mesh_periodic -velocity_x 1 -velocity_y 0.37 -ts_max_time 0.4"
SMALL_BUBBLE = (
    "-mesh_length 0.25,0.6 -epsilon 0.02 -viscosity 0.02 -density 0.01,0 -inertia 0 -gravity 0,-1 "
    "-wall_slip left,right -mobility 1e-4 -ts_max_time 100 -initial tanh((0.15-hypot(x,y-{}))/0.028284)+0.031"
)


def judged(line, folder, ranks=1):
    all_done({"": f"run {line} -output out -overwrite -output_interval 0"}, folder, ranks)
    return json.loads((folder / "out/report.json").read_text()), history(folder / "out")


def failed_and_mended(line, folder, words, ranks=1):
    """The histories of a run that fails with these words, and of the one that it advises."""
    report, wrong = judged(line, folder, ranks)
    assert report["resolved"] is False and words in report["reason"], report["reason"]
    (verdict,) = verdicts_in(report)
    assert verdict.statement.startswith("The steps" if "steps" in words else "The mesh")
    report, right = judged(f"{line} {report['advice'].removeprefix('Run it again with ')}", folder)
    assert report["resolved"], report["reason"]
    return wrong, right


def test_a_thin_layer_of_brinkman(tmp_path):
    line = f"{CHANNEL} -mesh_n 3,12 -viscosity 1e-4 -drag 1 -wall_velocity_x top=1"
    wrong, right = failed_and_mended(line, tmp_path, "layers or eddies", ranks=2)
    exact = np.sqrt(0.01 / 2)  # u = exp(−y/0.01)
    assert wrong["speed"][-1] > 1.1 * exact
    assert right["speed"][-1] == pytest.approx(exact, rel=0.005)


def test_long_steps_beside_a_wall_that_oscillates(tmp_path):
    line = (
        f"{CHANNEL} -mesh_n 3,24 -viscosity 0.1 -density 1 -wall_velocity_x top=sin(2*pi*t) -ts_max_time 4 -ts_dt 0.2"
    )
    wrong, right = failed_and_mended(line, tmp_path, "steps are too long")
    exact = np.sqrt(np.sqrt(0.1 / np.pi) / 8)  # u = exp(−y/δ) sin(2πt − y/δ), with δ² = ν/π
    assert abs(wrong["speed"][-1] / exact - 1) > 0.04
    assert right["speed"][-1] == pytest.approx(exact, rel=0.02)


def test_steps_that_pass_over_a_pulse(tmp_path):
    report, rows = judged(f"{CHANNEL} -mesh_n 3,4 -velocity_x exp(-1e4*(t-0.55)^2) -ts_dt 0.1", tmp_path)
    assert rows["speed"].max() < 1e-6 and "steps are too long" in report["reason"]


def test_long_steps_smear_a_drop_that_diffusion_does_not_restore(tmp_path):
    wrong, right = failed_and_mended(f"{CARRIED} -mesh_n 20 -mobility 1e-6 -ts_dt 0.01", tmp_path, "steps are too long")
    assert wrong["energy"][-1] > 1.04 * wrong["energy"][0]
    assert right["energy"][-1] == pytest.approx(right["energy"][0], rel=0.01)


def test_an_interface_that_a_vortex_draws_thin(tmp_path):
    vortex = "-velocity_x sin(2*pi*x)*cos(2*pi*y) -velocity_y -cos(2*pi*x)*sin(2*pi*y) -ts_rtol 1e-3 -ts_atol 1e-3"
    line = f"-epsilon 0.02 -mesh_length 0.5 -mesh_n 18 -initial tanh((x-0.25)/0.028284) {vortex} -mobility 1e-6"
    report, rows = judged(f"{line} -ts_max_time 1.5", tmp_path)
    # With 64 boxes the energy is 0.1474. With the advised 50 it is 0.1473, and the run is resolved.
    assert abs(rows["energy"][-1] / 0.1474 - 1) > 0.03
    assert "too thin for the mesh" in report["reason"] and report["advice"] == "Run it again with -mesh_n 50"


def test_a_small_bubble_that_the_mesh_holds(tmp_path):
    wrong, right = failed_and_mended(f"{SMALL_BUBBLE.format(0.25)} -mesh_n 8,19", tmp_path, "frozen")
    assert wrong["speed"][-1] < 0.9 * right["speed"][-1]


def test_a_wave_that_is_lower_than_its_interface_is_wide(tmp_path):
    wave = "-epsilon 0.01 -mobility 1e-4 -initial tanh((y-0.1-0.005*cos(2*pi*x))/0.014142) -wall_slip all"
    line = f"{wave} -viscosity 0.01 -mesh_length 0.5,0.2 -mesh_n 40,16 -ts_max_time 5"
    wrong, right = failed_and_mended(line, tmp_path, "shifted the times")
    assert abs(wrong["speed"][-1] / right["speed"][-1] - 1) > 0.04


@pytest.mark.parametrize(
    "line",
    [
        f"{CARRIED} -mesh_n 16 -mobility 0.03",
        f"{DROP} -mesh_n 16 -viscosity 1e-4 -density 1 -mobility 1e-4 -ts_max_time 5",
        f"{SMALL_BUBBLE.format(0.6)} -mesh_n 8,19",
        "-mesh_n 4 -initial 1 -viscosity 1 -density 1 -gravity 0,-10 -ts_dt 0.1",
    ],
    ids=["carried", "at_rest", "under_a_lid", "hydrostatic"],
)
def test_no_false_alarm(line, tmp_path):
    report, _ = judged(line, tmp_path)
    assert report["resolved"], report["reason"]
