"""Runs with a flow that are stopped, and go on with other numbers of ranks, beside unbroken ones."""

import json

import folders
import numpy as np
import processes
import pytest
from launch import history

DROP = "run -epsilon 0.06 -mobility 0.01 -initial tanh((0.25-hypot(x-0.45,y-0.55))/0.085) -output_interval 4"
LID = "-wall_velocity_x top=1+t -wall_slip left"
# It gets fast near the first stop, so that the mesh changes after a restart.
LATE_LID = "-wall_velocity_x top=300*t^3"
UNEQUAL = "-viscosity 0.05,0.01 -density 2,1 -gravity 0,-1"
FIXED, LOOSE = "-ts_dt 0.02", "-ts_rtol 1e-3 -ts_atol 1e-3 -ts_adapt_type basic -ts_dt 0.005"
EVEN, ADAPTED = "-mesh_n 8", "-mesh_adapt -mesh_rtol 0.01 -mesh_n 4"
JOBS = {
    "stokes": f"{EVEN} {FIXED} -viscosity 0.05 {LID}",
    "inertia": f"{EVEN} {LOOSE} {UNEQUAL} {LID}",
    "coupled": f"{EVEN} {LOOSE} -drag 3 -mesh_periodic -mobility 1e-7 -ts_dt 3 -ts_max_time 1e9",
    "adapted_stokes": f"{ADAPTED} {LOOSE} {UNEQUAL} -inertia 0 {LATE_LID}",
    "adapted_inertia": f"{ADAPTED} {FIXED} {UNEQUAL} {LATE_LID}",
    "adapted_inertia_adaptive_steps": f"{ADAPTED} {LOOSE} {UNEQUAL} {LATE_LID} -ts_adapt_dt_min 0.005",
    # Its top speed, which sizes its tolerance, lies before the first stop.
    "slowing": f"{EVEN} {LOOSE} -viscosity 1 -density 0.1 -wall_velocity_x top=1e-4*exp(-1e3*t) -initial 1 -ts_dt 1e-4",
}


@pytest.fixture(scope="module")
def restarts(tmp_path_factory):
    def until(step, prefix):
        return {
            prefix + name: f"{DROP} -ts_max_time 9 {line} -restart -ts_max_steps {step} -output {prefix}{name}"
            for name, line in JOBS.items()
        }

    def make(folder):
        processes.all_done(until(16, "") | until(8, "broken_"), folder)
        processes.all_done(until(12, "broken_"), folder, ranks=3)
        processes.all_done(until(16, "broken_"), folder, ranks=2)

    return processes.once(tmp_path_factory, "flow_restarts", make)[0]


@pytest.mark.parametrize("name", JOBS)
def test_a_restart_on_any_ranks_equals_the_unbroken_run(restarts, name):
    broken, unbroken = restarts / f"broken_{name}", restarts / name
    assert not name.startswith("adapted") or np.ptp(history(unbroken)["unknowns"][4:]) > 0
    assert name != "coupled" or "solver/phi/jacobian_c" in folders.datasets(max(broken.glob("checkpoints/*.h5")))
    assert folders.difference(broken, unbroken) < 1e-6
    ours, theirs = (json.loads((one / "report.json").read_text())["resolution"] for one in (broken, unbroken))
    assert ours["errors"] == pytest.approx(theirs["errors"], rel=1e-3, abs=1e-6)
