"""chcda learn -learn_flow, through the command."""

import dataclasses
from types import SimpleNamespace

import numpy as np
import pytest
from launch import history
from matplotlib.image import imread
from movies import SPECIMEN, assert_held, misses_and_bands, quench
from processes import all_done, assert_refused, many

import chcda as package
from chcda.options.settings import parse_settings
from chcda.problem.learn_liquid import flow_options
from chcda.verification.synthetic import film, simulate

LEARN = "learn -observations movie.npy -observations_dt 20"
MATERIAL = "-free_energy c*log(c)+(1-c)*log(1-c)+3*c*(1-c) -kappa 3 -mobility c*(1-c)"
WALLS = "-wall_slip bottom,left -contact_angle 60"


def test_the_viscosity_of_a_run_comes_back_from_its_movie_and_goes_into_the_forecast(tmp_path):
    """A run's flow has Taylor-Hood elements and the force μ∇c, and so shares nothing with the fit's."""
    box = "-mesh_length 36,28 -mesh_n 18,14 -initial 0.5+0.1*noise -output_times 40,60,80,100 -ts_max_time 100"
    all_done({"run": f"run {MATERIAL} {WALLS} {box} -viscosity 6 -output truth"}, tmp_path)
    all_done({"export": "export truth -export_file clean.npy -export_pixels 36"}, tmp_path)
    np.save(tmp_path / "movie.npy", film(np.load(tmp_path / "clean.npy")[-4:], 0.01))
    options = f"-learn_flow -kappa 3 -learn_edges walls {WALLS} -learn_until 60 -ts_max_time 65"
    said = all_done({"fit": f"{LEARN} {options} -output fit", "plot": "plot fit"}, tmp_path, ranks=2)["fit"].stdout
    fit = package.open(tmp_path / "fit")
    report = fit.report
    assert report["explains"] and report["stands"]["viscosity"] and "it slips along left, bottom" in said
    assert report["viscosity"] == pytest.approx(6, rel=0.15) and report["viscosity_low"] < 6 < report["viscosity_high"]
    assert_held(*misses_and_bands(fit.material, SPECIMEN.potential, SPECIMEN.mobility, (0.15, 0.85)))
    options = (tmp_path / "fit/material.opts").read_text().splitlines()
    assert f"-viscosity {report['viscosity']:.6g}" in options and "-wall_slip bottom,left" in options
    assert history(tmp_path / "fit")["speed"][-1] == pytest.approx(history(tmp_path / "truth")["speed"][-1], rel=0.25)
    assert imread(tmp_path / "fit/summary.png").std() > 0.1


def test_a_drifting_window_gives_the_viscosity_and_without_the_option_advises_it(tmp_path):
    liquid = dataclasses.replace(SPECIMEN, viscosity=5.0)
    window = simulate(liquid, (72, 72), 70 + 20.0 * np.arange(3), cells_a_pixel=1)[:, 14:-14, 14:-14]
    np.save(tmp_path / "movie.npy", film(window, 0.01, drift=(0.0, 0.4)))
    line = f"{LEARN} -kappa 3 -learn_until 40"
    all_done({"flow": f"{line} -learn_flow -output flow", "plain": f"{line} -output plain"}, tmp_path)
    flow, plain = (package.open(tmp_path / name).report for name in ("flow", "plain"))
    assert flow["explains"] and not flow["warnings"] and 3 < flow["viscosity_low"] < 5 < flow["viscosity_high"] < 8
    assert not plain["explains"] and "-learn_flow" in plain["explanation"] and "viscosity" not in plain


def test_a_sample_at_rest_gets_only_a_least_viscosity(tmp_path):
    np.save(tmp_path / "movie.npy", film(quench((28, 36), 4), 0.01))
    said = all_done({"fit": f"{LEARN} -learn_flow -learn_edges walls -output fit"}, tmp_path)["fit"].stdout
    report = package.open(tmp_path / "fit").report
    assert "found no flow" in said and "f and the viscosity are proportional to it" in said and report["explains"]
    assert report["viscosity"] is report["viscosity_high"] is None
    assert report["viscosity_low"] * SPECIMEN.kappa / report["kappa"] > 30  # At 30, flow makes a tenth of the motion.
    assert "-viscosity" not in (tmp_path / "fit/material.opts").read_text()


def test_options_of_a_flow_that_cannot_hold_are_refused(tmp_path):
    np.save(tmp_path / "movie.npy", quench((28, 36), 4))
    slips = {
        "-drag 1 -kappa 3": "unless you give -learn_flow",
        "-wall_slip all -learn_edges walls": "unless you give -learn_flow",
        "-learn_flow -drag 1": "Give -kappa too",
        "-learn_flow -wall_slip all": "-wall_slip needs a wall",
        "-learn_flow -learn_edges walls -wall_slip outline": "has no wall 'outline'",
    }
    for options, outcome in many({options: f"{LEARN} {options}" for options in slips}, tmp_path, ranks=2).items():
        assert_refused(outcome, slips[options])


def test_walls_that_stick_are_passed_on_to_a_run():
    learned = SimpleNamespace(flow=SimpleNamespace(viscosity=SimpleNamespace(value=2.0)))
    assert flow_options(parse_settings({"learn_edges": "walls"}), learned) == {"viscosity": "2", "wall_velocity_x": "0"}
    assert flow_options(parse_settings({}), learned) == {"viscosity": "2"}
