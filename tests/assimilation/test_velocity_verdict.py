"""The verdict on the velocity of a run that follows the readings of another, whether they are right or spoiled."""

import json

import numpy as np
import pytest
from launch import table
from periodic_flow import pixel_centres
from processes import all_done

import chcda

CAVITY = "run -mesh_n 5 -epsilon 0.12 -mobility 0.02 -wall_velocity_x top=0.5*sin(pi*x)**2"
DROP = "-initial tanh((1-hypot((x-0.45)/0.35,(y-0.5)/0.22))*1.6)"
FLUIDS = {"stokes": "-viscosity 0.1,0.3", "inertia": "-viscosity 0.1 -density 1"}
STEPS = "-ts_adapt_type none -ts_dt 0.05"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cavity")
    truth = f"{CAVITY} {DROP} {STEPS} -sensors_grid 10 -nudge_fields c,velocity"
    lines = {name: f"{truth} {fluid} -observations_out {name}.csv -output {name}" for name, fluid in FLUIDS.items()}
    all_done(lines, folder)
    return folder


def followed(folder, fluid, cases):
    """The report of each run, with its true `error`. A case is a change of the readings u, v, and further options."""
    rows, lines = np.loadtxt(folder / f"{fluid}.csv", delimiter=",", skiprows=1), {}
    for case, (change, options) in cases.items():
        name, changed = f"{fluid}_{case}", np.column_stack([rows[:, :4], change(rows[:, 4:])])
        np.savetxt(folder / f"{name}.csv", changed, delimiter=",", header="time,x,y,value,vx,vy", comments="")
        lines[name] = f"{CAVITY} {FLUIDS[fluid]} -observations {name}.csv {options} -output {name}"
    all_done(lines, folder)
    points = pixel_centres(20).reshape(-1, 2) / 20
    truth, *found = (chcda.open(folder / name).field(name="velocity").at(points) for name in (fluid, *lines))
    errors = [np.linalg.norm(own - truth) / np.linalg.norm(truth) for own in found]
    return {case: report(folder / name) | {"error": error} for case, name, error in zip(cases, lines, errors)}


def report(folder):
    return json.loads((folder / "report.json").read_text())


@pytest.mark.parametrize("fluid", FLUIDS)
def test_readings_that_contradict_the_model_are_named(folder, fluid):
    cases = {
        "triple": (lambda u: 3 * u, f"{STEPS} -nudge_omega 20"),
        "flipped": (lambda u: u * [1, -1], f"{STEPS} -nudge_omega 20"),
        "weak": (lambda u: 3 * u, f"{STEPS} -nudge_omega 1 {DROP}"),
    }
    if fluid == "stokes":  # With steps of its own, the run takes the readings as rare ones.
        cases["units"] = (lambda u: 1000 * u, f"-nudge_omega 20 {DROP}")
    for case, found in followed(folder, fluid, cases).items():
        assert not found["velocity_recovered"] and "units, signs" in found["velocity_reason"], case
        assert not found["recovered"] or found["velocity_error_estimate"] > found["error"] / 2, case
        assert case != "units" or found["velocity_error_estimate"] < 2 * found["error"]


@pytest.mark.parametrize("fluid", FLUIDS)
def test_neither_a_random_start_nor_noise_counts_as_an_error(folder, fluid):
    noise = np.random.default_rng(0).normal
    cases = {
        "exact": (lambda u: u, f"{STEPS} -nudge_omega 20"),
        "noisy": (lambda u: noise(u, 0.02), f"{STEPS} -nudge_omega 6"),
    }
    for case, found in followed(folder, fluid, cases).items():
        assert found["error"] < 0.1 and found["velocity_recovered"], (case, found["velocity_reason"])


def test_a_start_that_is_still_fading_is_named_and_hides_no_missed_flow(folder):
    slow = f"{STEPS} -nudge_omega 2 -nudge_fields c"
    found = followed(folder, "stokes", {"slow": (np.abs, slow), "lidless": (np.abs, f"{slow} -wall_velocity_x top=0")})
    assert "still settling" in found["slow"]["velocity_reason"]
    assert found["lidless"]["velocity_error_estimate"] > found["lidless"]["error"] > 0.5


def test_the_force_of_the_readings_outlives_a_restart(folder):
    whole = followed(folder, "inertia", {"whole": (lambda u: 1.3 * u, line := f"{STEPS} -nudge_omega 20")})["whole"]
    cut = f"{CAVITY} {FLUIDS['inertia']} -observations inertia_whole.csv {line} -ts_max_time 0.9 -output cut"
    all_done({"cut": cut}, folder)
    all_done({"cut": "run -restart -ts_max_time 1 -solver iterative -output cut"}, folder, ranks=2)
    assert report(folder / "cut")["velocity_error_estimate"] == pytest.approx(whole["velocity_error_estimate"], 0.01)


def test_only_a_fluid_with_inertia_has_a_velocity_at_the_start(folder):
    stokes, inertia = (table(folder / f"{name}.csv") for name in FLUIDS)
    assert (np.isnan(stokes["u"]) == (stokes["time"] == 0)).all() and not np.isnan(stokes["value"]).any()
    assert not np.isnan(inertia["u"]).any() and inertia["time"][0] == 0
