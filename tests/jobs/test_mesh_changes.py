"""What a change of the mesh must keep, under changes that restless.py forces: the order in time, and restarts."""

import json
import math
from pathlib import Path

import h5py
import launch
import numpy as np
import processes
import pytest

import chcda

WAVES = "0.3*cos(pi*x)+0.2*cos(2*pi*y)*cos(pi*x)"
MODEL = "-mesh_adapt -mesh_n 4 -epsilon 0.1"
FIXED = f"{MODEL} -ts_type bdf -ts_dt 0.002"
TWIN = f"{FIXED} -truth_initial {WAVES} -initial 0 -sensors_grid 6"
JOBS = {
    "readings": f"run {FIXED} -initial {WAVES} -observations_out {{0}}.h5 -sensors_grid 6 -observations_every 2",
    "adaptive_steps": f"run {MODEL} -initial {WAVES} -ts_type bdf -ts_adapt_type basic -ts_rtol 1e-3 -source -c "
    "-output_times 0.004,0.008,0.012,0.016,0.02",
    "seeds": f"run {MODEL} -seeds 1,2 -initial 0.2*noise(0.3) -scheme c0ip -ts_dt 0.002 -mesh_periodic",
    "nudged": f"run {FIXED} -initial 0 -observations readings.h5 -mobility 1.1-c^2",
    "jumping": f"twin {TWIN} -sensors_motion jump -sensors_noise 0.01 -error_2h",
    "own_truth": f"twin {TWIN} -truth_epsilon 0.09 -observations_every 3 -observations_bridge linear",
    "sweep": f"sweep {TWIN} -sensors_grid 4,6 -nudge_type scott_zhang",
}
JOBS = {name: f"{line} -ts_max_time 1" for name, line in JOBS.items()}


def restless(interval, lines, folder, ranks=1):
    """Runs pairs of a folder's name and a command line, and gives what each printed."""
    job = processes.StandingJob(ranks, (Path(__file__).with_name("restless.py"), interval))
    outcomes = job.outcomes([f"{line.format(name)} -output {name}".split() for name, line in lines], folder)
    job.end()
    assert not any(outcome.status for outcome in outcomes), [outcome.stderr for outcome in outcomes]
    return [outcome.stdout + outcome.stderr for outcome in outcomes]


@pytest.fixture(scope="module")
def restarts(tmp_path_factory):
    """Each job unbroken; and stopped before a change, at one and after one, on 1, 3 and 2 ranks."""

    def until(step, prefix):
        return [(prefix + name, f"{line} -restart -ts_max_steps {step}") for name, line in JOBS.items()]

    def make(folder):
        restless(0.004, until(10, "") + until(1, "broken_") + until(4, "broken_"), folder)
        restless(0.004, until(7, "broken_"), folder, ranks=3)
        restless(0.004, until(10, "broken_"), folder, ranks=2)

    return processes.once(tmp_path_factory, "mesh_changes", make)[0]


@pytest.mark.parametrize("name", JOBS)
def test_a_restart_on_any_ranks_equals_the_unbroken_run(restarts, name):
    broken, unbroken = (launch.history(restarts / one) for one in (f"broken_{name}", name))
    assert np.ptp(unbroken["unknowns"]) > 0
    for column in unbroken.dtype.names:
        np.testing.assert_allclose(broken[column], unbroken[column], rtol=1e-5, atol=1e-7, err_msg=column)
    broken, unbroken = (json.loads((restarts / one / "report.json").read_text()) for one in (f"broken_{name}", name))
    if name == "nudged":
        np.testing.assert_allclose(broken["evidence"]["distance"], unbroken["evidence"]["distance"], atol=1e-3)


def test_readings_are_taken_on_each_mesh(restarts):
    results = chcda.open(restarts / "readings")
    with h5py.File(restarts / "broken_readings.h5") as file:
        times, points, values = (file[name][()] for name in ("time", "points", "values"))
    assert len(times) == 6
    np.testing.assert_allclose(values, [results.field(time=time).at(points) for time in times], atol=1e-6)


def test_the_order_in_time_holds_across_changes(tmp_path):
    """There are eight changes. A step of first order after each would keep the order, but not the error."""
    steps = f"-initial {WAVES} -ts_max_time 0.032 -ts_type bdf -snes_stol 1e-10"
    lines = {f"dt{count}": f"run {MODEL} {steps} -ts_dt {0.004 / count}" for count in (4, 8, 16)}
    restless(0.004, lines.items(), tmp_path)
    even = "-mesh_adapt 0 -mesh_n 8 -scheme mixed -output even_"
    processes.all_done({name: f"{line} {even}{name}" for name, line in lines.items()}, tmp_path)

    def changes(prefix):
        points = np.random.default_rng(0).random((200, 2))
        fields = [chcda.open(tmp_path / f"{prefix}{name}").field().at(points) for name in lines]
        return np.linalg.norm(np.diff(fields, axis=0), axis=1)

    ours = changes("")
    assert math.log2(ours[0] / ours[1]) == pytest.approx(2, abs=0.15)
    np.testing.assert_allclose(ours, changes("even_"), rtol=0.1)
    assert np.ptp(launch.history(tmp_path / "dt4")["mass"]) < 1e-14


def test_changes_neither_shorten_adaptive_steps_nor_leave_anything_behind(tmp_path):
    times = 0.02 * np.arange(1, 9)
    line = f"run {MODEL} -initial {WAVES} -ts_type bdf -ts_adapt_type basic -ts_rtol 1e-6 -ts_atol 1e-6 -mesh_rtol 1e-2"
    line += f" -ts_max_time 0.16 -output_times {','.join(f'{time:g}' for time in times)}"
    (said,) = restless(0.02, [("out", line)], tmp_path, ranks=2)
    alive = [row for row in said.splitlines() if row.startswith("alive")]
    assert len(alive) >= 8 and len(set(alive[-6:])) == 1
    rows = launch.history(tmp_path / "out")
    for first in np.searchsorted(rows["time"], times[:-1] + 1e-9):
        assert rows["dt"][first : first + 3].min() > 0.7 * rows["dt"][first - 1]


def test_a_warning_is_not_repeated_on_each_mesh(tmp_path):
    line = f"{JOBS['sweep']} -ts_max_steps 6 -snes_stol 1e-3 -penalty 9 -scheme mixed"
    (said,) = restless(0.004, [("out", line)], tmp_path)
    assert said.count("does not use -penalty") == said.count("would leave steps unsolved") == 1
