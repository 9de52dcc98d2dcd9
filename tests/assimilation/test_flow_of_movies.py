"""The velocity from readings of c in a spectral run, the verdict on it, and the fit of the viscosity."""

import json

import numpy as np
import periodic_flow
import pytest
from launch import history
from periodic_flow import MATERIAL, frames, noisy, pixel_centres
from processes import all_done

import chcda
from chcda.observations.readings.files import write_readings

SIDE, VISCOSITY, INTERVAL = 24, 0.45, 1.5
BOX = f"{MATERIAL} -mesh_periodic -mesh_length {SIDE} -mesh_n 8"


def report(folder, name="report"):
    return json.loads((folder / f"{name}.json").read_text())


def error_in_the_velocity(folder, truth, rim=0):
    """At the last frame, over the speed that the run has."""
    inner = np.s_[rim : truth.shape[-1] - rim, rim : truth.shape[-1] - rim]
    own = chcda.open(folder).field(name="velocity").at(pixel_centres(truth.shape[-1])[inner].reshape(-1, 2))
    return np.linalg.norm(own - np.moveaxis(truth[-1, 1:], 0, -1)[inner].reshape(-1, 2)) / np.linalg.norm(own)


def write_sensors(path, truth, noise):
    points, values = pixel_centres(SIDE)[::2, ::2].reshape(-1, 2), truth[:, 0, ::2, ::2].reshape(len(truth), -1)
    write_readings(path, INTERVAL * np.arange(len(truth)), points, noisy(values, noise), "h5")


def test_a_whole_movie_gives_its_flow_and_a_wrong_viscosity_is_noticed(tmp_path):
    truth = frames(SIDE, VISCOSITY)
    np.save(tmp_path / "movie.npy", noisy(truth[::2, 0], 0.02))
    run = f"run {BOX} -observations movie.npy -observations_dt {2 * INTERVAL}"
    all_done(
        {name: f"{run} -viscosity {eta} -output {name}" for name, eta in [("right", 0.45), ("wrong", 0.8)]}, tmp_path
    )
    right, wrong = report(tmp_path / "right"), report(tmp_path / "wrong")
    assert error_in_the_velocity(tmp_path / "right", truth) < 0.05
    assert right["recovered"] and right["velocity_recovered"] and "no proof" in right["velocity_reason"]
    assert wrong["recovered"] and not wrong["velocity_recovered"] and "-viscosity" in wrong["velocity_reason"]
    assert 0.5 < wrong["velocity_error_estimate"] / error_in_the_velocity(tmp_path / "wrong", truth) < 2


def test_with_inertia_c_can_be_recovered_while_the_velocity_is_not(tmp_path):
    truth = frames(SIDE, 0.045, 0.09, count=6)
    write_sensors(tmp_path / "r.h5", truth, 0.0)
    fluid = "-viscosity 0.045 -density 0.09 -nudge_omega 3 -initial 0 -ts_max_time 7.5"
    all_done({"run": f"run {BOX} {fluid} -observations r.h5 -output run"}, tmp_path)
    assert error_in_the_velocity(tmp_path / "run", truth) > 0.3
    assert report(tmp_path / "run")["recovered"] and not report(tmp_path / "run")["velocity_recovered"]


def test_a_window_gets_the_flow_from_beyond_its_edges_and_restarts_with_it(tmp_path):
    truth = frames(48, 1.0, first=60.0, count=6, interval=4.0)[..., 8:40, 8:40]
    np.save(tmp_path / "movie.npy", noisy(truth[:, 0], 0.02))
    run = f"run {MATERIAL} -mesh_n 10 -observations movie.npy -observations_dt 4 -viscosity 1 -ts_dt 1"
    lines = {
        "open": run,
        "walls": f"{run} -wall_velocity_x 0 -observations_check 0",
        "cut": f"{run} -ts_max_time 10",
    }
    all_done({name: f"{line} -output {name}" for name, line in lines.items()}, tmp_path)
    all_done({"cut": "run -restart -ts_max_time 20 -output cut"}, tmp_path, ranks=2)
    error, verdict = error_in_the_velocity(tmp_path / "open", truth), report(tmp_path / "open")
    assert (
        error_in_the_velocity(tmp_path / "open", truth, 8)
        < 0.35
        < 1
        < error_in_the_velocity(tmp_path / "walls", truth, 8)
    )
    assert not verdict["velocity_recovered"] and "beyond the edges" in verdict["velocity_reason"]
    assert 0.5 < verdict["velocity_error_estimate"] / error < 2
    np.testing.assert_allclose(history(tmp_path / "cut")["speed"], history(tmp_path / "open")["speed"], rtol=1e-4)
    assert report(tmp_path / "cut")["velocity_error_estimate"] == pytest.approx(
        verdict["velocity_error_estimate"], 1e-3
    )


def test_a_uniform_drift_through_a_window_is_found_on_an_adaptive_mesh(tmp_path):
    times, drift = np.arange(7.0)[:, None, None], np.array([0.3, -0.2])
    x, y = np.moveaxis(pixel_centres(24), -1, 0)
    radii = np.hypot(x - 11 - drift[0] * times, y - 12.5 - drift[1] * times)
    np.save(tmp_path / "drop.npy", np.tanh((6 - radii) / np.sqrt(2)))
    line = "run -epsilon 1 -mobility 0.02 -viscosity 100 -observations drop.npy -mesh_adapt -observations_check 0"
    all_done({"run": f"{line} -output run"}, tmp_path)
    found = chcda.open(tmp_path / "run").field(name="velocity").at(pixel_centres(24)[8:16, 8:16].reshape(-1, 2))
    assert found.mean(axis=0) == pytest.approx(drift, rel=0.15)


def test_the_viscosity_is_fitted_within_its_band_and_a_pair_keeps_its_ratio(tmp_path):
    write_sensors(tmp_path / "r.h5", frames(SIDE, VISCOSITY), 0.01)
    line = f"estimate {BOX} -observations r.h5 -ts_dt 0.75 -viscosity 0.8,0.801 -estimate viscosity -output fit"
    all_done({"fit": line}, tmp_path)
    found = report(tmp_path / "fit", "estimate")["viscosity"]
    assert found["determined"] and abs(found["value"] - VISCOSITY) < 3 * found["std"] < 0.1 * VISCOSITY
    assert found["phases"] == pytest.approx([found["value"], found["value"] * 0.801 / 0.8], rel=1e-12)


def test_readings_without_flow_do_not_fix_the_viscosity_but_still_fix_the_mobility(tmp_path):
    write_sensors(tmp_path / "r.h5", frames(SIDE, 1e12, count=7), 0.0)
    guesses = "-viscosity 3 -mobility 0.4 -estimate viscosity,mobility"
    all_done({"fit": f"estimate {BOX} -observations r.h5 -ts_dt 1.5 {guesses} -output fit"}, tmp_path)
    found = report(tmp_path / "fit", "estimate")
    assert not found["viscosity"]["determined"] and "no flow" in found["viscosity"]["reason"]
    assert found["mobility"]["value"] == pytest.approx(periodic_flow.MOBILITY, rel=0.05)


def test_the_band_allows_for_the_unknown_start_of_a_fluid_with_inertia(tmp_path):
    write_sensors(tmp_path / "r.h5", frames(SIDE, 0.045, 0.09, count=13), 0.0)
    guesses = "-viscosity 0.06 -density 0.09 -estimate viscosity"
    all_done({"fit": f"estimate {BOX} -observations r.h5 -ts_dt 0.75 {guesses} -output fit"}, tmp_path)
    found = report(tmp_path / "fit", "estimate")["viscosity"]
    assert not found["determined"] and abs(found["value"] - 0.045) < 2 * found["std"]
