"""What the options of the flow mean, and which of them are refused, through the command."""

import re

import numpy as np
import pytest
from launch import history, refused
from processes import all_done, assert_refused, many

import chcda

SMALL = "-mesh_n 8 -epsilon 0.15 -mobility 0.01 -initial tanh((0.3-sqrt((x-0.5)^2+(y-0.5)^2))/0.21) -progress none"
CELL = "-velocity_x sin(pi*x)*cos(pi*y) -velocity_y -cos(pi*x)*sin(pi*y)"
REFUSALS = {
    "-viscosity -1": ("-viscosity", "0 or positive"),
    "-density 1,-2 -viscosity 1": ("-density", "0 or positive"),
    "-drag -3": ("-drag", "0 or positive"),
    "-viscosity 1,2,3": ("low and of high c",),
    "-viscosity 1+c": ("low and of high c",),
    "-viscosity 0,5 -density 1": ("decimal points",),
    "-viscosity 0": ("nothing would resist",),
    "-density 1 -inertia 0": ("nothing would resist",),
    "-viscosity 1 -scheme c0ip": ("-scheme c0ip", "flow", "-scheme mixed"),
    "-viscosity 1 -ts_type split": ("-ts_type split", "Leave it out"),
    "-gravity 0,-1": ("-gravity needs a flow",),
    "-viscosity 1 -gravity 0,-1": ("-density", "-inertia 0"),
    "-density 1 -gravity 0,0,-1": ("2 axes", "0,-9.81"),
    "-viscosity 1 -wall_velocity_x 1": ("through itself", "top=1"),
    "-viscosity 1 -wall_velocity_y top=0.01*x": ("-wall_velocity_y", "through itself"),
    "-viscosity 1 -wall_velocity_y top=(t>0.05)": ("through itself at t =",),
    "-viscosity 1 -wall_velocity_x top=1/x": ("not a finite number",),
    "-viscosity 1 -wall_velocity_x top=c": ("-wall_velocity_x", "unknown"),
    "-viscosity 1 -wall_velocity_z top=1": ("3D",),
    "-viscosity 1 -wall_velocity_x top=1 -wall_slip top": ("also given a velocity",),
    "-viscosity 1 -wall_slip lid": ("-wall_slip", "no wall 'lid'"),
    "-viscosity 1 -wall_velocity_x 1 -mesh_periodic": ("needs a wall",),
    "-drag 1 -wall_velocity_x top=1": ("without a viscosity",),
    "-viscosity 1,2 -free_energy c^2": ("no two phases",),
    "-velocity_x 1": ("through the wall", "-mesh_periodic"),
    "-velocity_x sin(pi*x)": ("divergence",),
    "-velocity_x y -mesh_periodic": ("differs between", "periodic"),
    "-velocity_x 1 -viscosity 1": ("Leave one out",),
}


@pytest.mark.parametrize("ranks", [1, 3])
def test_bad_input_is_refused_with_its_mend(ranks, tmp_path):
    lines = {line: f"run {SMALL} {line} -output {index}" for index, line in enumerate(REFUSALS)}
    for line, outcome in many(lines, tmp_path, ranks).items():
        assert_refused(outcome, *REFUSALS[line])


def test_a_wall_that_only_one_rank_sees_ends_all_ranks(tmp_path):
    refused(f"run {SMALL} -viscosity 1 -wall_velocity_y top=(x<0.1)", ranks=2, cwd=tmp_path)


def test_the_header_names_the_flow_and_gives_its_numbers(tmp_path):
    flows = {
        "Navier-Stokes": "-viscosity 0.5,0.1 -density 6,2 -gravity 0,-2 -wall_slip top -ts_max_time 1 "
        "-wall_velocity_x bottom=3*t*(1+y)",
        "Stokes": "-viscosity 1",
        "Brinkman": "-viscosity 1 -drag 2",
        "Hele-Shaw": "-drag 2",
        "given": CELL,
        "inviscid": "-density 1 -gravity 0,-1 -mesh_periodic",
    }
    lines = {
        name: f"run {SMALL} -mesh_length 2,2 {flow} -ts_max_steps 0 -output {name}" for name, flow in flows.items()
    }
    outcomes = all_done(lines, tmp_path)
    for name, outcome in outcomes.items():
        assert re.search(rf"flow +{name}", outcome.stdout)
        assert ("falls freely" in outcome.stderr) == (name == "inviscid")
    tension = 2 * 2**0.5 / 3 * 0.15
    exact = {"Reynolds": 6 * 3 * 2 / 0.5, "capillary": 0.5 * 3 / tension, "Bond": 4 * 2 * 4 / tension, "Peclet": 600}
    for name, number in exact.items():
        printed = re.search(rf"{name} ([\d.]+)", outcomes["Navier-Stokes"].stdout)
        assert float(printed[1]) == pytest.approx(number, rel=5e-3)


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_given_flow_carries_a_wave_as_it_decays(ranks, tmp_path):
    """In a single well the wave cos 2π(x − X(t)) decays at the rate M k² (f″ + κ k²), where X = ∫ u dt."""
    line = "-mesh_n 16,3 -mesh_length 1,0.2 -mesh_periodic -free_energy c^2/2 -kappa 0.001 -mobility 0.01"
    all_done({"": f"run {line} -initial cos(2*pi*x) -velocity_x 0.6*t -ts_max_time 1 -output out"}, tmp_path, ranks)
    field, k = chcda.Results(tmp_path / "out").field(), 2 * np.pi
    exact = np.exp(-0.01 * k**2 * (1 + 0.001 * k**2)) * np.cos(k * (field.points[:, 0] - 0.3))
    assert abs(field.values - exact).max() < 2e-3
    rows = history(tmp_path / "out")
    assert rows["speed"] == pytest.approx(0.6 * rows["time"], abs=1e-6)


def test_adaptive_steps_do_not_pass_over_a_pulse_of_a_wall(tmp_path):
    """A single phase in Stokes flow gives error control nothing to see. Its shear flow has the speed U/√3."""
    wall = "-wall_velocity_x top=exp(-((t-70)/0.5)^2)"
    line = f"run -mesh_n 3 -epsilon 0.5 -mesh_periodic x -initial 1 -viscosity 1 {wall} -ts_max_time 100 -output out"
    all_done({"": line + " -output_interval 0"}, tmp_path)
    rows = history(tmp_path / "out")
    assert rows["speed"] == pytest.approx(np.exp(-(((rows["time"] - 70) / 0.5) ** 2)) / 3**0.5, abs=1e-6)
    assert rows["speed"].max() > 0.95 / 3**0.5


@pytest.mark.parametrize("amplitude", [1e-2, 1e-6])
def test_a_slow_flow_with_inertia_is_as_accurate_as_a_fast_one(amplitude, tmp_path):
    """Water, in SI units, between a wall that oscillates and one at rest. Tension could drive it at about 1 m/s."""
    gap, frequency, end = 2e-4, 400 * np.pi, 0.02
    water = "-kappa 1.6e-7 -barrier 1600 -mobility 1e-9 -viscosity 1e-3 -density 1000 -initial -1"
    wall = f"-wall_velocity_x bottom={amplitude}*sin({frequency}*t) -ts_max_time {end}"
    all_done({"": f"run -mesh_length 2e-5,{gap} -mesh_n 3,30 -mesh_periodic x {water} {wall} -output out"}, tmp_path)
    field, n = chcda.Results(tmp_path / "out").field(name="velocity_x"), np.arange(1, 2000)[:, None]
    y, decay, phase = field.points[:, 1] / gap, 1e-6 * (n * np.pi / gap) ** 2, frequency * end
    lags = decay * np.cos(phase) + frequency * np.sin(phase) - decay * np.exp(-decay * end)
    modes = 2 / (n * np.pi) * frequency * lags / (decay**2 + frequency**2) * np.sin(n * np.pi * y)
    exact = amplitude * (np.sin(phase) * (1 - y) - modes.sum(axis=0))
    assert abs(field.values - exact).max() < 2e-3 * abs(exact).max()


def test_a_forgotten_mobility_gets_a_warning_with_a_value(tmp_path):
    water = "run -mesh_n 4 -mesh_length 2e-5 -kappa 1.6e-7 -barrier 1600 -viscosity 1e-3 -ts_max_steps 0 -overwrite"
    advice = re.search(r"make -mobility about (\S+)\.", all_done({"": water}, tmp_path)[""].stderr)[1]
    assert "mobility" not in all_done({"": f"{water} -mobility {advice}"}, tmp_path)[""].stderr
