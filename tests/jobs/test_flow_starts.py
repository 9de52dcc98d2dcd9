"""A flow goes on from saved results, and in a Simulation. Taylor and Green's vortices decay at a known rate."""

import launch
import numpy as np
import processes
import pytest

import chcda

BOX = "-mesh_periodic -epsilon 0.2 -ts_dt 0.005 -ts_adapt_type none"
VORTICES = "-velocity_x sin(2*pi*x)*cos(2*pi*y) -velocity_y -cos(2*pi*x)*sin(2*pi*y)"
FLUID = "-viscosity 0.2 -density 2 -ts_max_time 0.05"
DECAY = np.exp(-0.1 * 8 * np.pi**2 * 0.05)
DROP = {"mesh_n": 6, "epsilon": 0.1, "mobility": 0.01, "viscosity": (0.1, 0.2), "density": [1, 2], "ts_dt": 0.01}
DROP |= {"gravity": np.array([0, -1.0]), "wall_slip": ["left", "right"], "wall_velocity_x": {"top": "0.5*sin(pi*x)"}}
DROP |= {"initial": "tanh((0.3-hypot(x-0.5,y-0.5))/0.14)"}

pytestmark = pytest.mark.filterwarnings("ignore:The mesh does not resolve")


def test_initial_brings_the_velocity_to_a_fluid_with_inertia(tmp_path):
    processes.all_done({"a": f"run {BOX} -mesh_n 8 -initial 1 {VORTICES} -ts_max_steps 1 -output a"}, tmp_path)
    lines = {
        "same_mesh": f"run {BOX} -mesh_n 8 -initial a {FLUID}",
        "from_a_snapshot": f"run {BOX} -mesh_n 9 -initial a/fields.xdmf {FLUID}",
        "adaptive": f"run {BOX} -mesh_n 8 -mesh_adapt -initial a {FLUID}",
        "stokes": f"run {BOX} -mesh_n 4 -initial a -viscosity 1 -ts_max_steps 0",
        "no_flow": f"run {BOX} -mesh_n 4 -initial a/fields.xdmf -ts_max_steps 0",
        "from_no_flow": f"run {BOX} -mesh_n 4 -initial no_flow {FLUID} -ts_max_steps 0",
        "twin": f"twin {BOX} -mesh_n 8 -truth_initial a -initial 1 {FLUID} -ts_max_steps 0",
    }
    outcomes = processes.all_done({name: f"{line} -output {name}" for name, line in lines.items()}, tmp_path, 2)
    assert not any("gives only c" in outcome.stderr for outcome in outcomes.values())
    results = {name: chcda.open(tmp_path / name) for name in lines}
    for name in ("same_mesh", "from_a_snapshot", "adaptive"):
        assert results[name].history["speed"][[0, -1]] == pytest.approx([0.5**0.5, 0.5**0.5 * DECAY], rel=5e-3), name
        assert results[name].field(name="velocity").at([0.25, 0]) == pytest.approx([DECAY, 0], abs=0.01), name
    assert results["stokes"].history["speed"] == results["from_no_flow"].history["speed"] == [0]
    assert results["no_flow"].names == ["phi"] and results["no_flow"].field().values == pytest.approx(1)
    twin = results["twin"].history
    assert [*twin["truth_speed"], *twin["speed"]] == pytest.approx([0.5**0.5, 0], rel=5e-3)


def test_a_simulation_has_the_fields_of_a_run(tmp_path):
    results = chcda.run(**DROP, ts_adapt_type="none", ts_max_steps=3, output=tmp_path)
    with chcda.start(**DROP) as simulation:
        simulation.advance(0.03)
        for name in ("phi", "velocity", "velocity_y", "pressure"):
            np.testing.assert_allclose(simulation.field(name).values, results.field(name=name).values, atol=1e-6)
        assert simulation.field("velocity").at([0.5, 1]) == pytest.approx([0.5, 0], abs=0.01)
        with pytest.raises(chcda.InputError, match="phi, velocity, pressure"):
            simulation.field("speed")


def test_a_fluid_keeps_its_momentum_when_c_is_set():
    with chcda.start(**DROP) as left_alone, chcda.start(**DROP) as simulation:
        for one in (left_alone, simulation):
            one.advance(0.05)
        simulation.values = simulation.values + 1e-6
        for tolerance in (1e-5, 0.03):  # The step after it is of first order.
            for name in ("velocity", "pressure"):
                ours, theirs = (one.field(name).values for one in (simulation, left_alone))
                assert abs(ours - theirs).max() < tolerance * abs(theirs).max()
            for one in (left_alone, simulation):
                one.step()


NUDGED = """
import numpy as np, chcda
fluid = dict(mesh_n=6, epsilon=0.1, mobility=0.01, viscosity=0.05, ts_dt=0.02)
where = (np.indices((12, 12)).reshape(2, -1).T + 0.5) / 12
with chcda.start(**fluid, initial="cos(3*x)*cos(5*y)") as truth, chcda.start(**fluid, initial=0) as estimate:
    for _ in range(10):
        truth.step()
        estimate.step(points=where, values=truth.field().at(where), omega=200)
    if truth.snes.comm.rank == 1:
        ours, theirs = (one.field("velocity").values for one in (estimate, truth))
        print(np.linalg.norm(ours - theirs) / np.linalg.norm(theirs))
"""


def test_readings_of_c_give_a_simulation_the_velocity_and_one_rank_may_read_it():
    assert float(launch.python("-c", NUDGED, ranks=2).stdout) < 0.01
