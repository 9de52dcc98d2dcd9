"""Twins and sweeps with flow, and nudging toward readings of the velocity."""

import numpy as np
import pytest
from launch import history, table
from periodic_flow import pixel_centres
from processes import all_done, assert_refused, many

import chcda

WAVES = "0.5*cos(2*pi*(x+y))+0.4*sin(2*pi*(x-y)+1)+0.4*cos(2*pi*x+2)+0.05"
BOX = "-mesh_periodic -mesh_n 6 -epsilon 0.1 -mobility 0.02"
TWIN = f"twin {BOX} -truth_initial {WAVES} -sensors_grid 6 -nudge_omega 20"
STOKES, INERTIA, BOTH = "-viscosity 0.05", "-viscosity 0.01 -density 1", "-nudge_fields c,velocity"
FEW_STEPS = "-ts_dt 0.02 -ts_max_steps 6"


def done(folder, ranks=1, **lines):
    return all_done({name: f"{line} -output {name}" for name, line in lines.items()}, folder, ranks)


def last_share(folder):
    last = history(folder)[-1]
    return last["error_velocity"] / last["truth_speed"]


def assert_alike(one, other, columns=None, tolerance=1e-5):
    one, other = history(one), history(other)
    for name in columns or one.dtype.names:
        np.testing.assert_allclose(one[name][1:], other[name][1:], rtol=tolerance, atol=1e-9, err_msg=name)


def test_c_alone_recovers_a_stokes_flow_and_readings_of_the_velocity_help_with_inertia(tmp_path):
    start = "-initial 0 -ts_max_time 1.5"
    done(
        tmp_path,
        stokes=f"{TWIN} {STOKES} {start}",
        of_c=f"{TWIN} {INERTIA} {start}",
        both=f"{TWIN} {INERTIA} {start} {BOTH}",
    )
    assert last_share(tmp_path / "stokes") < 1e-3
    assert last_share(tmp_path / "both") < last_share(tmp_path / "of_c") / 3


def test_the_columns_of_the_velocity_are_root_mean_squares_whichever_run_flows(tmp_path):
    twin, points = f"{TWIN} -initial 0.3*cos(2*pi*y) -ts_dt 0.02 -ts_max_steps 3", pixel_centres(64).reshape(-1, 2) / 64
    lines = {
        "own": f"{twin} {STOKES} -truth_viscosity 0.02,0.1 -truth_mesh_n 9 {BOTH}",
        "adaptive": f"{twin} {INERTIA} -truth_mesh_adapt -truth_mesh_n 4 {BOTH}",
        "only_truth": f"{twin} -truth_viscosity 0.05",
        "only_model": f"{twin} {STOKES} -truth_velocity_x 0 {BOTH}",
    }
    done(tmp_path, **lines)
    for name in lines:
        results, last = chcda.open(tmp_path / name), history(tmp_path / name)[-1]
        truth = results.field(name="truth_velocity").at(points)
        own = 0 if name == "only_truth" else results.field(name="velocity").at(points)
        assert last["truth_speed"] == pytest.approx(np.sqrt(2 * np.mean(truth**2)), rel=0.01, abs=1e-12)
        assert last["error_velocity"] == pytest.approx(np.sqrt(2 * np.mean((own - truth) ** 2)), rel=0.02)
        assert (last["truth_speed"] > 1e-3) == (name != "only_model")


@pytest.mark.parametrize("every", [1, 3])
def test_a_uniform_reading_of_u_speeds_the_fluid_up_at_the_rate_omega(tmp_path, every):
    """A frequent reading is a term of the BDF step. A rare one divides the error by 1 + ωτ."""
    times, points = 0.01 * np.arange(every, 13, every), pixel_centres(12).reshape(-1, 2) / 12
    rows = [(time, x, y, 1, 0.3) for time in times for x, y in points]
    np.savetxt(tmp_path / "u.csv", rows, delimiter=",", header="time,x,y,value,u", comments="")
    fluid = "-mesh_periodic -mesh_n 3 -epsilon 0.3 -mobility 9 -viscosity 20 -density 2 -initial 1"
    done(tmp_path, run=f"run {fluid} -observations u.csv -nudge_omega 5 -ts_dt 0.01 -ts_max_time 0.12")
    left = np.exp(-5 * 0.12) if every == 1 else (1 + 5 * 0.03) ** -4
    velocity = chcda.open(tmp_path / "run").field(name="velocity").values
    assert velocity.mean(axis=0) == pytest.approx([0.3 * (1 - left), 0], abs=4e-4)
    assert history(tmp_path / "run")["misfit_velocity"][-1] == pytest.approx(0.3 * left, rel=0.01)


def test_without_inertia_the_default_omega_halves_the_error_in_the_fastest_growing_wave(tmp_path):
    points, epsilon = pixel_centres(24).reshape(-1, 2) / 24, 1 / (2 * np.pi * np.sqrt(2))
    rows = [(0.01, x, y, 1, 0, np.sin(2 * np.pi * x)) for x, y in points]
    np.savetxt(tmp_path / "v.csv", rows, delimiter=",", header="time,x,y,value,u,v", comments="")
    fluid = f"-mesh_periodic -mesh_n 8 -epsilon {epsilon} -viscosity 0.7 -initial 1"
    done(tmp_path, run=f"run {fluid} -observations v.csv -ts_dt 0.01 -ts_max_steps 1")
    assert history(tmp_path / "run")["speed"][-1] == pytest.approx(0.5 / np.sqrt(2), rel=0.01)


@pytest.mark.parametrize(
    ("sensors", "nudging", "file"),
    [
        ("-sensors_noise 0.05", "-nudge_type average", "r.csv"),
        ("-sensors_noise 0.05 -observations_every 2", "", "r.h5"),
        ("-sensors_motion jump", "", "r.h5"),
    ],
)
def test_a_run_from_the_saved_readings_repeats_the_twin(tmp_path, sensors, nudging, file):
    shared = f"{INERTIA} {FEW_STEPS} -initial 0 {nudging}"
    run = f"run {BOX} {shared} -nudge_omega 20 -observations {file} -observations_check 0"
    done(tmp_path, twin=f"{TWIN} {shared} {BOTH} {sensors} -observations_out {file}")
    done(tmp_path, again=run, of_c=f"{run} -nudge_fields c")
    assert_alike(tmp_path / "twin", tmp_path / "again", ["energy", "speed", "misfit", "misfit_velocity"])
    assert history(tmp_path / "of_c")["speed"][-1] != pytest.approx(history(tmp_path / "twin")["speed"][-1], rel=0.01)


def test_a_twin_restarts_between_readings_on_other_ranks_and_with_either_solver(tmp_path):
    twin = (
        f"twin -mesh_n 5 -epsilon 0.12 -mobility 0.02 -truth_initial {WAVES} -sensors_grid 5 {INERTIA} {BOTH} "
        "-wall_slip left -ts_dt 0.02 -observations_every 3 -sensors_noise 0.02 -initial 0"
    )
    lines = {"rare": twin, "bridged": f"{twin} -observations_bridge linear"}
    done(tmp_path, **{name: f"{line} -ts_max_steps 6" for name, line in lines.items()})
    done(tmp_path, 2, **{f"{name}_cut": f"{line} -ts_max_steps 4" for name, line in lines.items()})
    done(tmp_path, 3, bridged_cut="twin -restart -ts_max_steps 6")
    done(tmp_path, 2, rare_cut="twin -restart -ts_max_steps 6 -solver iterative")
    for name in lines:
        assert_alike(tmp_path / name, tmp_path / f"{name}_cut", tolerance=1e-4)


def test_a_sweep_has_each_twins_error_in_the_velocity(tmp_path):
    line = f"{TWIN} {INERTIA} {BOTH} {FEW_STEPS} -nudge_type scott_zhang"
    done(tmp_path, twin=line, sweep=line.replace("twin", "sweep") + " -nudge_omega 5,20")
    errors = table(tmp_path / "sweep/sweep.csv")["error_velocity"]
    assert errors[0] > errors[1] == pytest.approx(history(tmp_path / "twin")["error_velocity"][-1], rel=1e-5)


def test_the_velocity_is_nudged_in_a_cube(tmp_path):
    cube = f"-mesh cube -mesh_n 2 -epsilon 0.3 -mobility 0.1 {INERTIA} -ts_dt 0.05 -ts_max_steps 4 -nudge_omega 50"
    twin = f"twin {cube} -truth_gravity 0,0,-9 -truth_density 1,2 -truth_initial x-0.5 -initial x-0.5 -sensors_grid 4"
    done(tmp_path, of_c=twin, both=f"{twin} {BOTH} -observations_out r.csv")
    outcome = done(tmp_path, run=f"run {cube} -observations r.csv -initial x-0.5")["run"]
    assert last_share(tmp_path / "both") < last_share(tmp_path / "of_c") / 2
    assert table(tmp_path / "r.csv").dtype.names == ("time", "x", "y", "z", "value", "u", "v", "w")
    assert "320 of w" in outcome.stdout


def test_what_cannot_be_nudged_is_refused(tmp_path):
    (tmp_path / "c.csv").write_text("time,x,y,value\n0.1,0.5,0.5,1\n")
    (tmp_path / "u.csv").write_text("time,x,y,u,v\n0.1,0.5,0.5,1,0\n")
    (tmp_path / "code.csv").write_text("time,x,y,value,u\n0.1,0.5,0.5,1,0.1\n0.2,0.5,0.5,1,-999\n0.3,0.5,0.5,1,0\n")
    run = f"run {BOX} {STOKES} -observations"
    cases = {
        f"{TWIN} -truth_viscosity 1 {BOTH}": "computes no flow",
        f"{TWIN} -velocity_x 1 {BOTH}": "computes no flow",
        f"{TWIN} {STOKES} -nudge_fields velocity": "-nudge_fields c,velocity",
        f"{TWIN} {STOKES} -truth_viscosity 0": "-truth_velocity_x 0",
        f"run {BOX} {BOTH} -observations_out r.csv": "there is no flow",
        f"{run} c.csv {BOTH}": "has no readings of it",
        f"{run} u.csv": "velocity alone",
        f"{run} code.csv": "-observations_missing -999",
        f"run {BOX} -observations code.csv -observations_columns v=u": "nudges none",
        f"estimate {BOX} -drag 1 -observations c.csv -estimate viscosity": "Give a positive -viscosity",
    }
    for line, outcome in many({line: f"{line} -output refused" for line in cases}, tmp_path, ranks=2).items():
        assert_refused(outcome, cases[line])


def test_design_says_that_it_knows_no_flow(tmp_path):
    outcome = done(tmp_path, design=f"design -mesh_n 6 -epsilon 0.2 -sensors_grid 3 {STOKES}")["design"]
    assert "design does not use -viscosity. It knows no flow" in outcome.stderr
