"""The default mesh times ripening rightly, and every run says whether its mesh resolved it.

The drops are halves, on the wall y = 0. Their right times come from the mixed form on meshes that were refined until
the times stood still.
"""

import json

import launch
import numpy as np
import pytest
from processes import all_done

from chcda.figures.summary import draw_summary
from chcda.results.reader import SavedResults

STRIP = "run -epsilon 0.01 -mesh_length 1,0.25 -output_interval 0"
NEARLY_EQUAL = f"{STRIP} -initial tanh(max(0.15-hypot(x-.28,y),0.149-hypot(x-.72,y))/0.01414) -ts_max_time"
UNEQUAL = "-initial tanh(max(0.15-hypot(x-.3,y),0.12-hypot(x-.72,y))/0.01414) -ts_max_time 2"
RIGHT_NEARLY, RIGHT_UNEQUAL = 8.45, 1.628
GRADED = """SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 1, 0.25};
Field[1] = MathEval; Background Field = 1; Mesh.MeshSizeExtendFromBoundary = 0; Mesh.MeshSizeFromPoints = 0;
Field[1].F = "Min(0.08, 0.012 + Max(0, Min(Sqrt((x-0.3)^2+y^2) - 0.23, SECOND)))";
"""


def report_of(folder):
    return json.loads((folder / "report.json").read_text())


def time_of_the_collapse(folder, relaxed=0.5):
    """When the energy has made half of its fall since the drops relaxed."""
    history = launch.history(folder)
    times, energies = history["time"], history["energy"]
    start = np.interp(relaxed, times, energies)
    return np.interp(-(start + energies[-1]) / 2, -energies, times) if energies[-1] < 0.9 * start else np.inf


def test_with_no_numerical_option_the_smaller_drop_collapses_on_time(tmp_path):
    done = launch.chcda(f"{NEARLY_EQUAL} 10 -output drops", cwd=tmp_path, ranks=2)
    assert time_of_the_collapse(tmp_path / "drops") == pytest.approx(RIGHT_NEARLY, rel=0.02)
    assert "too coarse for c0ip" in done.stdout and "resolution resolved" in done.stdout
    assert report_of(tmp_path / "drops")["resolved"] is True


def test_one_mesh_resolves_a_brisk_collapse_and_freezes_a_slow_one(tmp_path):
    mesh = "-mesh_n 48 -scheme mixed"
    lines = {
        "brisk": f"{STRIP} {UNEQUAL} {mesh}",
        "slow": f"{NEARLY_EQUAL} 10 {mesh}",
        "coarse": f"{STRIP} {UNEQUAL} -mesh_n 34",
    }
    done = all_done({name: f"{line} -output {name}" for name, line in lines.items()}, tmp_path)
    assert time_of_the_collapse(tmp_path / "brisk", 0.2) == pytest.approx(RIGHT_UNEQUAL, rel=0.02)
    assert time_of_the_collapse(tmp_path / "slow") == np.inf
    assert abs(time_of_the_collapse(tmp_path / "coarse", 0.2) / RIGHT_UNEQUAL - 1) > 0.1
    assert [report_of(tmp_path / name)["resolved"] for name in lines] == [True, False, False]
    assert "NOT resolved" in done["coarse"].stdout and "-scheme mixed" in report_of(tmp_path / "coarse")["advice"]
    assert "-mesh_n 100,25" in done["slow"].stdout

    def texts(name):
        figure = draw_summary(SavedResults(tmp_path / name, print), print)
        return " ".join(text.get_text() for area in figure.subfigs for text in area.texts)

    assert "DOES NOT RESOLVE" in texts("slow") and "-mesh_n 100,25" in texts("slow")
    assert "DOES NOT RESOLVE" not in texts("brisk") and "the mesh resolves the solution" in texts("brisk")


def test_a_graded_mesh_is_judged_where_the_interfaces_go(tmp_path):
    (tmp_path / "filled.geo").write_text(GRADED.replace("SECOND", "Sqrt((x-0.72)^2+y^2) - 0.15"))
    (tmp_path / "hollow.geo").write_text(GRADED.replace("SECOND", "1.5 * (Abs(Sqrt((x-0.72)^2+y^2) - 0.13) - 0.025)"))
    line = f"run -epsilon 0.01 -scheme mixed -output_interval 0 {UNEQUAL}"
    done = all_done({name: f"{line} -mesh {name}.geo -output {name}" for name in ("filled", "hollow")}, tmp_path)
    late = [time_of_the_collapse(tmp_path / name, 0.2) / RIGHT_UNEQUAL - 1 for name in done]
    assert abs(late[0]) < 0.02 and report_of(tmp_path / "filled")["resolved"] and not done["filled"].stderr
    report = report_of(tmp_path / "hollow")
    assert abs(late[1]) > 0.1 and not report["resolved"] and "-dm_refine" in report["advice"]
    assert np.hypot(*np.subtract(report["resolution"]["place"], (0.72, 0))) < 0.12


def test_the_estimate_is_the_same_on_any_ranks_and_through_a_restart(tmp_path):
    start = "tanh(max(0.3-hypot(x,y),0.28-hypot(x-1,y))/0.057)"
    line = (
        f"run -epsilon 0.04 -mesh_length 1,0.5 -mesh_n 14 -initial {start} -ts_type bdf -ts_dt 0.005 -ts_max_time 0.3"
    )
    estimates = []
    for ranks in (1, 2, 3):
        lines = {"whole": f"{line} -output whole{ranks}", "first part": f"{line} -ts_max_steps 31 -output parts{ranks}"}
        lines["rest"] = f"run -restart -ts_max_steps 60 -output parts{ranks}"
        all_done(lines, tmp_path, ranks)
        estimates += [
            report_of(tmp_path / f"{name}{ranks}")["resolution"]["error_estimate"] for name in ("whole", "parts")
        ]
    assert estimates[0] > 0.03
    np.testing.assert_allclose(estimates, estimates[0], rtol=1e-3)


def test_every_kind_of_run_has_the_verdict(tmp_path):
    for_ages = "-ts_type bdf -ts_adapt_type basic -ts_max_time 1e5"
    fine = {
        "at rest": f"run -mesh_n 20 -mesh_length 0.6 -initial tanh((0.3-hypot(x,y))/0.07) {for_ages}",
        "stripes": f"run -mesh_n 24 -mesh_length 1,0.2 -initial tanh((0.23-abs(x-0.48))/0.07) {for_ages}",
        "uniform and stable": "run -mesh_n 2 -initial -1 -ts_max_steps 30",
        "uniform and unstable": "run -mesh_n 2 -initial 0.1 -ts_max_steps 30",
        "diffusion": "run -mesh_n 8 -free_energy c^2/2 -kappa 1e-8 -initial x>0.5 -ts_max_time 0.1",
        "no step": "run -mesh_n 2 -ts_max_steps 0",
        "twin": "twin -mesh_n 16 -epsilon 0.1 -sensors_grid 8 -ts_max_steps 20",
        "seeds": "run -mesh_n 20 -epsilon 0.1 -initial 0.1*noise -seeds 1,2 -ts_max_steps 100",
    }
    coarse = {
        "flat": "run -mesh_n 6 -epsilon 0.02 -scheme mixed -initial tanh((x-0.45)/0.028) -ts_max_time 0.1",
        "sweep": "sweep -mesh_n 4 -epsilon 0.04 -sensors_grid 2,4 -ts_max_steps 20",
        "cube": "run -mesh cube -mesh_n 3 -epsilon 0.06 -ts_max_steps 20",
    }
    lines = fine | coarse
    all_done({name: [*line.split(), "-output", name] for name, line in lines.items()}, tmp_path)
    assert {name: report_of(tmp_path / name)["resolved"] for name in lines} == {name: name in fine for name in lines}
