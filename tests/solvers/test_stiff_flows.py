"""Flows whose steps are hard to solve or to keep stable."""

import re

import numpy as np
import pytest
from launch import ROOT, history, table
from processes import all_done, assert_refused, many
from spaces import box

from chcda.physics.cahn_hilliard.material import Material
from chcda.physics.flow.fluid import Fluid
from chcda.physics.flow.two_phase import TwoPhaseFlow
from chcda.physics.flow.walls import WallMotions
from chcda.solvers.flow_blocks import StokesFactor

SMALL = "-mesh_n 10 -epsilon 0.07 -output_interval 0"
# A quarter of an ellipse, in a corner.
ELLIPSE = f"{SMALL} -wall_slip all -initial tanh((1-hypot(x/0.7,y/0.5))*6)"
TAKEN_OVER = "the Jacobian's factor took"


def run(line, folder, ranks=1, name="out"):
    done = all_done({name: f"run {line} -output {name}"}, folder, ranks)[name]
    return history(folder / name), done.stdout


def assert_dissipates(rows):
    energy = rows["energy"] + rows["kinetic_energy"]
    assert np.diff(energy).max() < 1e-7 * energy[0] and energy[-1] < 0.999 * energy[0]
    assert np.ptp(rows["mass"]) < 1e-13


@pytest.mark.parametrize(("flow", "ranks"), [("-viscosity 0.01", 2), ("-viscosity 0.01 -density 1", 1), ("-drag 1", 1)])
def test_a_drop_with_a_small_mobility_comes_to_rest_in_long_steps(flow, ranks, tmp_path):
    rows, summary = run(f"{ELLIPSE} -mobility 1e-5 {flow} -ts_max_time 1000", tmp_path, ranks)
    assert TAKEN_OVER in summary and rows["step"][-1] < 200 and rows["dt"].max() > 30
    assert rows["speed"][-1] < 2e-3 * rows["speed"].max()
    assert_dissipates(rows)


@pytest.mark.parametrize(
    "flow",
    [
        "-viscosity 0.001,1",
        "-viscosity 1,0.001",
        "-viscosity 0.001,0.1 -density 0.01,10",
        "-viscosity 0.01,0.001 -density 10,0.01",
        "-viscosity 2e-5 -density 1",
    ],
)
def test_the_total_energy_falls_with_ratios_of_a_thousand_and_with_little_viscosity(flow, tmp_path):
    assert_dissipates(run(f"{ELLIPSE} -mobility 1e-3 {flow} -ts_max_time 6", tmp_path)[0])


def test_the_factor_gives_a_long_fixed_step_the_answer_of_newtons_method(tmp_path):
    layer = "-initial tanh((y-0.5-0.03*cos(pi*x))*10)"
    line = f"{SMALL} {layer} -mobility 1e-4 -viscosity 0.01,0.02 -ts_dt 5 -ts_max_steps 3"
    ours, summary = run(line, tmp_path, ranks=3)
    newtons, _ = run(
        f"{line} -snes_type newtonls -pc_type lu -solver_fallback 0",
        tmp_path,
        name="newton",
    )
    assert TAKEN_OVER in summary
    assert ours["energy"] == pytest.approx(newtons["energy"], rel=1e-7)
    assert ours["speed"] == pytest.approx(newtons["speed"], rel=1e-5)


def test_continuation_solves_a_fixed_step_that_spans_a_whole_relaxation(tmp_path):
    start = f"{SMALL} -wall_slip all -initial tanh((1-hypot(x/0.7,y/0.4))*6)"
    rows, summary = run(f"{start} -mobility 1e-4 -viscosity 0.001 -density 1,5 -ts_dt 10 -ts_max_steps 1", tmp_path)
    assert TAKEN_OVER in summary
    assert_dissipates(rows)


def test_a_fast_cavity_becomes_steady(tmp_path):
    """Under BDF of higher orders it has a false wave, which holds its steps short."""
    line = "-mesh_n 10 -epsilon 0.2 -initial 1 -viscosity 0.0005 -density 1 -wall_velocity_x top=1"
    rows, _ = run(
        f"{line} -ts_rtol 3e-4 -ts_atol 3e-4 -ts_max_time 1000 -ts_max_steps 350 -output_interval 0", tmp_path
    )
    assert rows["time"][-1] == 1000 and rows["speed"][-1] == pytest.approx(rows["speed"][-2], rel=1e-4)


def test_a_separation_in_stokes_flow_takes_few_sweeps_and_flows_from_its_first_step(tmp_path):
    line = "-mesh_n 20 -epsilon 0.04 -mobility 0.002 -viscosity 0.01 -initial 0.5*cos(3*pi*x)*cos(pi*y)+0.3*cos(2*pi*y)"
    _, summary = run(f"{line} -wall_slip all -ts_max_time 4 -output_interval 0", tmp_path)
    assert float(re.search(r"([\d.]+) iterations a step", summary)[1]) < 4.7
    wave = "-mesh_n 8,16 -mesh_length 0.5,1 -epsilon 0.05 -initial tanh((y-0.5-0.005*cos(2*pi*x))/0.0707)"
    rows, _ = run(f"{wave} -mobility 1e-4 -viscosity 0.1 -ts_max_time 0.1 -output_interval 0", tmp_path, name="wave")
    assert rows["speed"][1] == pytest.approx(rows["speed"][2], rel=0.2)


def test_a_flow_in_micrometres_is_the_same_flow(tmp_path):
    length, time, stress = 1e-4, 1e-5, 300.0

    def line(length, time, stress):
        material = (
            f"-barrier {stress / 4} -kappa {stress * (0.07 * length) ** 2} -mobility {1e-3 * length**2 / time / stress}"
        )
        density = stress * time**2 / length**2
        fluid = f"-viscosity {0.01 * stress * time},{0.1 * stress * time} -density {density},{density / 2}"
        start = f"-mesh_n 10 -mesh_length {length} -initial tanh((0.3-hypot(x/{length}-0.5,y/{length}-0.4))*10)"
        return f"{material} {fluid} -gravity 0,{-length / time**2} {start} -ts_max_time {time} -output_interval 0"

    plain, small = run(line(1, 1, 1), tmp_path)[0][-1], run(line(length, time, stress), tmp_path, name="si")[0][-1]
    assert small["speed"] == pytest.approx(plain["speed"] * length / time, rel=2e-3)
    assert small["energy"] == pytest.approx(plain["energy"] * stress * length**2, rel=2e-4)


def test_a_coarse_bubble_rises_as_the_published_one(tmp_path):
    """Its interface is over twice as wide as that of the case, which costs 2% in the circularity."""
    wide = "-barrier 259.86 -kappa 0.64966 -mobility 1e-5 -initial tanh((0.25-hypot(x-0.5,y-0.5))/0.035355)+0.0236"
    run(f"-options_file {ROOT}/run/cases/rising_bubble.opts {wide}", tmp_path)
    rows = table(tmp_path / "out/morphology.csv")
    assert rows["circularity"].min() == pytest.approx(0.9013, rel=0.03)
    assert rows["velocity_y"].max() == pytest.approx(0.2417, rel=0.03)
    assert rows["centre_y"][-1] == pytest.approx(1.0815, rel=0.015)


def test_a_flow_in_separate_pieces_is_refused(tmp_path):
    corners = "".join(
        f"{node + 1} {x + 2 * (node // 3)} {y} 0\n" for node, (x, y) in enumerate([(0, 0), (1, 0), (0, 1)] * 2)
    )
    (tmp_path / "two.msh").write_text(
        f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n6\n{corners}$EndNodes\n"
        "$Elements\n2\n1 2 2 1 1 1 2 3\n2 2 2 1 1 4 5 6\n$EndElements\n"
    )
    line = "run -mesh two.msh -dm_refine 2 -epsilon 0.3 -viscosity 1 -output out"
    assert_refused(many({"": line}, tmp_path, ranks=2)[""], "2 separate pieces", "mesh of its own")


def test_only_the_same_fluid_shares_a_stokes_factor(monkeypatch):
    form = TwoPhaseFlow(box(2, 4), Material(0.01), Fluid((1.0, 1.0)), WallMotions(), speed=1.0)
    momentum, assembled = form.momentum, []
    monkeypatch.setattr(momentum, "matrix", lambda *given, made=momentum.matrix: assembled.append(1) or made(*given))
    factors = [StokesFactor(momentum) for _ in range(3)]
    for factor, viscosity in zip(factors, (1.0, 1.0, 2.0)):
        factor.renew(form.with_fluid(Fluid((viscosity, viscosity))).coefficients, None, ())
    force = momentum.layout.packed({"velocity_x": np.random.default_rng(0).normal(size=form.space.owned)})
    momentum.walls.constrain(force[momentum.layout.blocks[0]].reshape(-1, 2))
    flows = np.empty((3, len(force)))
    for factor, flow in zip(factors, flows):
        factor.solve(force, flow)
    first, second, thicker = flows[:, momentum.layout.blocks[0]]
    assert len(assembled) == 2 and np.array_equal(first, second)
    assert thicker == pytest.approx(first / 2, abs=1e-3 * abs(first).max())
