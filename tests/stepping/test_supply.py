"""What a source or a flux brings arrives, and growth is followed beside it. Each right value is an exact solution."""

import math

import folders
import launch
import numpy as np
import pytest
from processes import all_done, assert_refused, many

import chcda

EMPTY = "run -wells 0,1 -kappa 0.01 -mesh_n 4 -output_interval 0 -initial 0"
LONG, SHORT = f"{EMPTY} -ts_max_time 1000", "run -mesh_n 4 -epsilon 0.1 -output_interval 0"
DECAY = f"{SHORT} -initial 0.2+0.1*cos(2*pi*x) -ts_max_time 0.01 -source -300*(c+0.3)"
PULSE = f"{SHORT} -initial -1 -wall_flux left=100*(t>0.0105)*(t<0.0115)"
# The command line, and what it brings.
CASES = {
    "spot": (f"{LONG} -source 0.1*(hypot(x-0.4,y-0.4)<0.05)*(t>410)*(t<470)", 6 * math.pi * 0.05**2),
    "weak": (f"{LONG} -wall_flux top=0.005*(t<10)+0.001*(t>510)*(t<540)", 0.08),
    "brief": (f"{PULSE} -ts_max_time 0.02", 0.1),
    "counted": (f"{PULSE} -ts_max_steps 10", 0.1),
    "fixed": (f"{PULSE} -ts_type bdf -ts_dt 0.004 -ts_max_time 0.012", 0.1),
    "smooth": (f"{LONG} -source 1e-6*exp(-((t-700)/0.01)^2)", 1e-8 * math.sqrt(math.pi)),
    "fast": (f"{EMPTY} -ts_max_time 10 -ts_dt 1 -source 0.01*sin(300*t)^2", 0.05 - math.sin(6000) / 120000),
    "moving": (f"{EMPTY} -ts_max_time 4 -ts_dt 1 -wall_flux top=(abs(x-.2-.1*t)<.001)*(1.3<t<3.4)", 0.0042),
    "decay": (DECAY, 0.5 * math.expm1(-3)),
    "in c": (f"{LONG} -source 1e-3*(0.1-c)*(500<t<500.5)", -0.1 * math.expm1(-5e-4)),
    "faint": (f"{LONG} -source 1e-3*(1e-5-c)", -1e-5 * math.expm1(-1)),
    "off": (f"{EMPTY} -ts_max_time 0.2 -ts_dt 0.01 -ts_type bdf -source 300*(0.1-c)*(t<0.1)", 0.1),
    "logistic": (
        f"{EMPTY} -mesh_n 2 -initial 1e-6 -ts_max_time 110 -source 0.1*c*(1-c/0.15)",
        0.15 / (1 + (0.15 / 1e-6 - 1) * math.exp(-11)) - 1e-6,
    ),
}


def brought(folder):
    mass = launch.history(folder)["mass"]
    return mass[-1] - mass[0]


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_what_is_supplied_arrives(ranks, tmp_path):
    chosen = {1: CASES, 2: ("spot", "moving", "decay"), 3: ("moving",)}[ranks]
    cases = {name: CASES[name] for name in chosen}
    all_done({name: [*line.split(), "-output", name] for name, (line, _) in cases.items()}, tmp_path, ranks)
    for name, (_, exact) in cases.items():
        assert brought(tmp_path / name) / exact == pytest.approx(1, rel=5e-3), name


def test_fixed_steps_that_bring_the_wrong_amount_are_refused_also_after_a_restart(tmp_path):
    pulse = f"{EMPTY} -ts_dt 0.01 -source 300*(0.1-c)*(0.032<t<0.034) -output pulse"
    lines = {
        "decay": f"{DECAY} -ts_dt 0.002",
        "pulse": f"{pulse} -ts_max_steps 5",
        "least": f"{DECAY} -ts_adapt_dt_min 0.002 -output least",
        "later": "run -restart -ts_max_steps 8 -output pulse",
    }
    for outcome in many(lines, tmp_path, 2).values():
        assert_refused(outcome, "-source changes with c", "Run again with")


def test_a_pulse_that_leaves_no_mass_is_not_stepped_over(tmp_path):
    """Beside c = 0 the wave decays at the rate π² (f″ + κπ²), with f″ = 1/2."""
    all_done({1: f"{LONG} -source 0.05*cos(pi*x)*(500<t<500.2)"}, tmp_path)
    stiffness = 0.5 + 0.01 * math.pi**2
    height = -0.05 * math.expm1(-0.2 * math.pi**2 * stiffness) / (math.pi**2 * stiffness)
    assert launch.history(tmp_path / "chcda-out")["energy"].max() == pytest.approx(stiffness * height**2 / 4, rel=0.05)


@pytest.mark.parametrize("source", ["-c*cos(3*t)", "-c*cos(3*t+0*x*t)", "-max(c*cos(3*t),-9)"])
def test_bdf_keeps_its_order(source, tmp_path):
    """The same rate with t apart, with t bound to x, and with t bound to c."""
    line = f"run -mesh_n 1 -epsilon 1 -initial 1 -ts_type bdf -ts_max_time 1 -source {source} -output_interval 0"
    all_done({count: f"{line} -ts_dt {1 / count} -output {count}" for count in (32, 64)}, tmp_path)
    coarse, fine = (brought(tmp_path / str(count)) - math.expm1(-math.sin(3) / 3) for count in (32, 64))
    assert math.log2(coarse / fine) == pytest.approx(2, abs=0.15)


def test_a_restart_in_a_pulse_changes_nothing(tmp_path):
    line = f"{EMPTY} -ts_max_time 9 -source (0.2-c)*(hypot(x-.4,y-.4)<.1)*(0.01<t<5) -output_interval 10"
    lines = {
        1: f"{line} -output whole",
        2: f"{line} -ts_max_steps 20 -output parts",
        3: "run -restart -ts_max_time 9 -output parts",
    }
    all_done(lines, tmp_path)
    whole, parts = (launch.history(tmp_path / name) for name in ("whole", "parts"))
    assert parts["time"] == pytest.approx(whole["time"]) and parts["mass"] == pytest.approx(whole["mass"], abs=1e-9)
    folders.assert_whole(tmp_path / "parts")


def test_the_larger_of_two_drops_survives_beside_a_source_as_without(tmp_path):
    drops = "max(tanh((0.25-hypot(x,y))/0.0707),tanh((0.25-hypot(x-1.2,y))/0.0707))"
    line = "run -mesh_length 1.2,0.4 -mesh_n 24 -ts_type bdf -ts_adapt_type basic -ts_max_time 100"
    cases = {"left": ("+", "0"), "faint": ("+", "1e-12*cos(t)"), "right": ("-", "1e-12*c")}
    lines = {
        name: f"{line} -initial {drops}{sign}1e-6*cos(pi*x/1.2) -source {source} -output {name}"
        for name, (sign, source) in cases.items()
    }
    all_done(lines, tmp_path)
    for name, (sign, _) in cases.items():
        ends = chcda.open(tmp_path / name).field().at(np.array([[0, 0], [1.2, 0]]))
        assert ends == pytest.approx([1, -1] if sign == "+" else [-1, 1], abs=0.02), name
