"""The estimated error of fixed steps, against exact solutions and refined runs; and the default steps of sweeps."""

import math

import launch
import numpy as np
import pytest
from processes import all_done

import chcda

WAVES = "0.1*cos(5*pi*x)*cos(2*pi*y)+0.05*cos(3*pi*x)*cos(4*pi*y)+0.02*x"
DROPS = "tanh(max(0.2-hypot(x-.25,y-.5),0.15-hypot(x-.75,y-.5))/0.0707)"
CASES = {
    "waves": f"-mesh_n 10 -initial {WAVES} -ts_max_time 0.06",
    "noise": "-mesh_n 10 -initial random -ts_max_time 0.06",
    "source": f"-mesh_n 10 -initial {WAVES} -source -20*c -ts_max_time 0.06",
    "mobility": f"-mesh_n 10 -initial {DROPS} -mobility 1.1-c^2 -ts_max_time 0.06",
    "cube": "-mesh cube -mesh_n 3 -epsilon 0.12 -initial 0.3*cos(pi*x)*cos(pi*z)+0.2*cos(pi*y) -ts_max_time 0.1",
}
STEPS = {
    "split": "-ts_type split -ts_dt 0.002",
    "bdf": "-ts_type bdf -ts_dt 0.002",
    "refined": "-ts_type bdf -ts_adapt_type basic -ts_rtol 2e-5 -ts_atol 2e-5",
}


def test_the_estimate_is_near_the_distance_from_a_refined_run(tmp_path):
    pairs = [(name, kind) for name in CASES for kind in STEPS if kind != "bdf" or name in ("waves", "noise")]
    done = all_done(
        {(name, kind): f"run {CASES[name]} {STEPS[kind]} -output {name}_{kind}" for name, kind in pairs}, tmp_path
    )
    for name, kind in pairs:
        assert ("time error" in done[name, kind].stdout) == (kind != "refined")
        if kind != "refined":
            results, refined = (chcda.open(tmp_path / f"{name}_{which}") for which in (kind, "refined"))
            error = np.sqrt(np.mean((results.field().values - refined.field().values) ** 2))
            # BDF's estimate counts leads as lags, which overstates its error from a rough start.
            low, high = (1 / 2, 2) if kind == "split" else (1 / 3, 5)
            assert low < results.report["time_error"]["last"] / error < high, (name, kind)


@pytest.mark.parametrize("ranks", [1, 2])
def test_the_lag_of_a_decaying_wave_is_exact_in_any_units_and_survives_a_restart(ranks, tmp_path):
    """About c = 7: f″ = 8, and the splitting takes −4 of that from the old state."""
    wave = "-mesh_length 10 -mesh_n 6 -wells 3,7 -kappa 2 -mobility 3 -ts_dt 0.02 -sensors_grid 3"
    line = f"twin {wave} -truth_initial 7+0.01*cos(pi*x/10) -output_interval 0"
    lines = {
        1: f"{line} -ts_max_steps 40 -output whole",
        2: f"{line} -ts_max_steps 21 -output parts",
        3: "twin -restart -ts_max_steps 40 -output parts",
    }
    all_done(lines, tmp_path, ranks)
    whole, parts = (chcda.open(tmp_path / name).report["time_error"] for name in ("whole", "parts"))
    k2, end = (math.pi / 10) ** 2, 0.8
    rate, factor = 3 * k2 * (8 + 2 * k2), (1 + 0.06 * k2 * 4) / (1 + 0.06 * k2 * (12 + 2 * k2))
    assert parts == pytest.approx(whole, rel=1e-3)
    assert whole["lag"] == pytest.approx(end + 40 * math.log(factor) / rate, rel=0.1)
    assert whole["last"] == pytest.approx(0.01 / math.sqrt(2) * (factor**40 - math.exp(-rate * end)), rel=0.15)


def test_the_error_of_a_faint_mode_that_is_still_growing(tmp_path):
    """About c = 0, cos kx grows at the rate k² − ε²k⁴."""
    lines = {
        "free": "run -mesh_n 24,2 -initial 1e-4*cos(4*pi*x) -ts_max_time 0.06",
        "forced": "run -mesh_n 16,2 -epsilon 0.1 -initial 0 -source 1e-7*cos(2*pi*x) -ts_max_time 0.4",
    }
    done = all_done({name: f"{line} -scheme mixed -output {name}" for name, line in lines.items()}, tmp_path)
    free, forced = (k**2 - epsilon**2 * k**4 for k, epsilon in ((4 * math.pi, 0.05), (2 * math.pi, 0.1)))
    amplitudes = {"free": 1e-4 * math.exp(0.06 * free), "forced": 1e-7 * math.expm1(0.4 * forced) / forced}
    for name, exact in amplitudes.items():
        results = chcda.open(tmp_path / name)
        error = (exact - results.field().values.max()) / math.sqrt(2)
        assert 2 / 3 < results.report["time_error"]["last"] / error < 1.5 and "-ts_type bdf" in done[name].stdout


def test_a_sweep_with_a_thin_interface_has_the_rates_of_the_equation(tmp_path):
    """Dense sensors pull the mean, which nothing else moves, at the rate ω."""
    line = "sweep -epsilon 0.0125 -mesh_length 0.1 -mesh_n 4 -sensors_grid 8 -truth_initial 1 -initial 0.999"
    all_done({1: f"{line} -nudge_omega 640,6400 -ts_max_time 0.01 -output_interval 0"}, tmp_path, 2)
    assert launch.table(tmp_path / "chcda-out/sweep.csv")["decay_rate"] == pytest.approx([640, 6400], rel=0.03)
