"""chcda design, through the real command."""

import json
import math
import shlex
import signal

import launch
import numpy as np
import pytest
from matplotlib.image import imread
from processes import Running, all_done, assert_refused, many, once

import chcda
from chcda.cli.terminal import Terminal
from chcda.options.request import Request
from chcda.problem.design import DesignProblem
from chcda.support.interrupts import Interrupts

BOTH = "(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};"
GEOMETRIES = {
    "ring": "Disk(1) = {0, 0, 0, 7}; Disk(2) = {0, 0, 0, 2}; BooleanDifference" + BOTH,
    "pieces": "Disk(1) = {0, 0, 0, 4}; Disk(2) = {5.2, 0, 0, 1};",
    "pan": "Disk(1) = {0, 0, 0, 4}; Rectangle(2) = {0, 0, 0, 20, 0.25}; BooleanUnion" + BOTH,
}
LATTICE = "-epsilon 1 -mesh_periodic -sensors_grid 4 -mesh_length"
RING = "-epsilon 1 -mesh ring.geo"
HEXAGON = 3.3 * np.array([[2, 0], [1, math.sqrt(3)]]) / 12**0.25
WIDTH, HEIGHT = 4 * np.diag(HEXAGON)
DESIGNS = {
    "square": f"{LATTICE} 12",
    "wide": f"{LATTICE} 13.2",
    "weak": "-epsilon 1 -mesh_periodic -sensors_grid 12 -mesh_length 27.6 -nudge_omega 0.2",
    "coarse": f"{LATTICE} 12 -mesh_n 4",
    "c0ip": "-epsilon 1 -mesh_periodic -sensors_grid 2 -mesh_length 6 -scheme c0ip",
    "cube": "-epsilon 1 -mesh_periodic -sensors_grid 2 -mesh_length 6.6 -mesh cube",
    "hexagonal": f"-epsilon 1 -mesh_periodic -sensors hexagonal.csv -mesh_length {WIDTH},{HEIGHT}",
    # ε is 1e-9, and the natural time is 250.
    "si": "-mesh_periodic -sensors_grid 4 -mesh_length 12e-9 -kappa 4e-10 -barrier 4e8 -wells 0,1 -mobility 1e-29",
    "source": f"{LATTICE} 12 -source 0.3*c+x",
    "wetting": "-epsilon 1 -sensors_grid 4 -mesh_length 13.2 -contact_angle 40",
    "peaked": f"{LATTICE} 10 -mobility 0.01+exp(-100*(c-0.2)^2)",
    "ring": RING,
    "image": f"{RING} -nudge_type average",
    "pan": "-epsilon 1 -mesh pan.geo",
    "single": "-free_energy c^2 -kappa 2 -mesh pieces.geo",
    "unread": "-free_energy c^2 -kappa 2 -mesh pieces.geo -sensors_count 1",
}


def write_inputs(folder):
    for name, text in GEOMETRIES.items():
        (folder / f"{name}.geo").write_text(f'SetFactory("OpenCASCADE");\nMesh.MeshSizeMax = 0.9;\n{text}\n')
    points = np.indices((4, 4)).reshape(2, -1).T @ HEXAGON
    np.savetxt(folder / "hexagonal.csv", np.vstack([points, points[:3]]), delimiter=",", header="x,y", comments="")


@pytest.fixture(scope="module")
def designs(tmp_path_factory):
    def make(folder):
        write_inputs(folder)
        lines = {name: f"design {options} -output {name}" for name, options in DESIGNS.items()}
        for name in ("ring", "image"):
            lines[f"{name}_again"] = f"design {DESIGNS[name]} -sensors {name}/sensors.csv -output {name}_again"
        return all_done(lines, folder)

    return once(tmp_path_factory, "designs", make)


def report(folder):
    return json.loads((folder / "report.json").read_text())


def sensors(folder):
    return np.loadtxt(folder / "sensors.csv", delimiter=",", skiprows=1, ndmin=2)


# The rates of endless lattices with ω = 1, from Bloch's theory. A source a c adds a.
@pytest.mark.parametrize(
    ("name", "rate"),
    [
        ("square", -0.10596),
        ("coarse", -0.10596),
        ("c0ip", -0.10596),
        ("source", 0.3 - 0.10596),
        ("wide", 0.08492),
        ("wetting", 0.08492),
        ("cube", 0.08492),
        ("hexagonal", -0.04867),
    ],
)
def test_lattices_have_bloch_s_rates(designs, name, rate):
    found = report(designs[0] / name)
    assert found["growth_rate"] == pytest.approx(rate, abs=0.005)
    assert (found["safe"], found["omega"], found["sensors"]) == (rate < 0, 1, {"cube": 8, "c0ip": 4}.get(name, 16))


def test_rates_are_in_the_user_s_time(designs):
    si, plain = (report(designs[0] / name) for name in ("si", "square"))
    for name in ("growth_rate", "omega", "least_omega"):
        assert 250 * si[name] == pytest.approx(plain[name], rel=0.01)


def test_it_says_what_omega_works_or_that_none_does(designs):
    folder, outcomes = designs
    weak, wide = report(folder / "weak"), report(folder / "wide")
    # Bloch's theory has the threshold at this spacing, 2.3, for ω = 0.26.
    assert weak["least_omega"] == pytest.approx(0.26, rel=0.02) and (weak["safe"], weak["recommended_omega"]) == (
        False,
        1,
    )
    assert wide["least_omega"] is None and "No omega helps" in outcomes["wide"].stdout
    assert "linear worst case and no proof" in outcomes["square"].stdout
    assert "too coarse" in outcomes["coarse"].stdout and "-mesh_n 4" not in outcomes["coarse"].stdout


def test_each_refinement_is_told_and_a_warning_is_not_repeated(capsys):
    given = {"epsilon": "1", "mesh_length": "4", "mesh_n": "4", "scheme": "mixed", "penalty": "9"}
    request = Request.of("design", given, {}, Terminal(True, "none"), Interrupts())
    DesignProblem.resolving_growth(request, given).finer(1.5, "a test").finer(1.5, "a test")
    said = "".join(capsys.readouterr())
    assert said.count("too coarse for a test") == 2 and said.count("does not use -penalty") == 1


def test_a_peak_of_the_mobility_sets_omega_and_the_offered_twin_has_it(designs):
    folder, outcomes = designs
    peaked = report(folder / "peaked")
    assert not peaked["safe"] and peaked["composition"] == pytest.approx(0.19, abs=0.02)
    assert peaked["omega"] < 0.19 < peaked["least_omega"] < peaked["recommended_omega"]
    words = shlex.split(outcomes["peaked"].stdout.partition("chcda twin")[2].splitlines()[0])
    twin = all_done({"twin": ["twin", *words, "-mesh_n", "8", "-ts_max_steps", "1"]}, folder)["twin"]
    assert f"omega {peaked['recommended_omega']:g}; 16 sensors" in twin.stdout and "warning" not in twin.stderr


def test_placed_sensors_are_few_safe_and_clear_of_the_walls(designs):
    folder, outcomes = designs
    found, radii = report(folder / "ring"), np.linalg.norm(sensors(folder / "ring"), axis=1)
    assert found["growth_rate"] < -0.01 and found["sensors"] == len(radii) <= 1.3 * 45 * math.pi / math.pi**2
    assert 2.05 < radii.min() < radii.max() < 6.95
    for name in ("ring", "image"):
        assert report(folder / name)["safe"] and "warning" not in outcomes[f"{name}_again"].stderr
        assert report(folder / f"{name}_again")["growth_rate"] == pytest.approx(
            report(folder / name)["growth_rate"], rel=1e-4
        )


def test_a_twin_shows_the_predicted_rate(designs):
    folder = designs[0]
    rate = report(folder / "image")["growth_rate"]
    steps = f"-ts_type bdf -ts_dt {-0.1 / rate} -ts_max_time {-10 / rate} -snes_stol 1e-12"
    nudging = "-sensors image/sensors.csv -truth_initial 0 -initial 0.02*noise"
    all_done({"twin": f"twin {DESIGNS['image']} {nudging} {steps} -output image/twin"}, folder)
    history = launch.history(folder / "image/twin")[-20:]
    assert np.polyfit(history["time"], np.log(history["error_l2"]), 1)[0] == pytest.approx(rate, rel=0.1)


def test_thin_channels_and_separate_pieces_get_their_sensors(designs):
    folder = designs[0]
    assert report(folder / "pan")["safe"] and (sensors(folder / "pan")[:, 0] > 4).sum() in (5, 6, 7)
    assert report(folder / "single")["safe"] and (sensors(folder / "single")[:, 0] > 4.1).tolist() == [False, True]
    assert (report(folder / "unread")["growth_rate"], report(folder / "unread")["safe"]) == (0, False)


@pytest.mark.parametrize("ranks", [2, 3])
def test_any_ranks_give_the_same_design(designs, ranks):
    folder, names = designs[0], {2: ["ring", "source"], 3: ["image", "single"]}[ranks]
    all_done({name: f"design {DESIGNS[name]} -output {name}_{ranks}" for name in names}, folder, ranks)
    for name in names:
        one, more = folder / name, folder / f"{name}_{ranks}"
        assert (one / "sensors.csv").read_text() == (more / "sensors.csv").read_text()
        for figure in ("growth_rate", "least_omega"):
            assert (report(more)[figure] or 0) == pytest.approx(report(one)[figure] or 0, rel=1e-4)


def test_the_mode_vanishes_at_the_sensors_and_is_drawn(designs):
    folder = designs[0]
    results = chcda.open(folder / "wide")
    assert "design" in repr(results) and results.options["sensors_grid"] == "4"
    assert results.field().values.max() == pytest.approx(1, rel=2e-3)
    assert abs(results.field().at(sensors(folder / "wide"))).max() < 0.01
    all_done({name: f"plot {name}" for name in ("wide", "cube")}, folder)
    assert all(imread(folder / name / "summary.png").std() > 0.1 for name in ("wide", "cube"))


def test_bad_input_is_refused_and_no_table_is_lost(tmp_path):
    table = "name,x,y\nprobe,0.5,0.5\n"
    (tmp_path / "own").mkdir()
    (tmp_path / "own/sensors.csv").write_text(table)
    (tmp_path / "paths.csv").write_text("name,time,x,y\na,0,0.1,0.1\na,1,0.9,0.9\n")
    refusals = {
        "-sensors_grid 4 -sensors_count 9": "only one",
        "-sensors_grid 4,5": "list",
        "-nudge_omega 1+t": "constant",
        "-nudge_omega 1": "too weak",
        "-nudge_type paper": "depends on the mesh",
        "-nudge_type scott_zhang": "not symmetric",
        "-solver iterative": "factorisation",
        "-sensors paths.csv": "move",
        "-wall_energy c^2": "not linear",
        "-source c*t": "both c and t",
        "-mesh_n 4 -mesh_length 1000": "same units",
        "-output own": "-overwrite",
    }
    lines = {line: f"design -epsilon 0.2 -output out {line}" for line in refusals}
    lines["judged"] = "design -epsilon 0.2 -sensors own/sensors.csv -output own"
    lines["run"] = "run -mesh_n 4 -ts_max_steps 1 -output own -overwrite"
    outcomes = many(lines, tmp_path, ranks=2)
    for line, words in refusals.items():
        assert_refused(outcomes[line], words)
    assert outcomes["judged"].status == outcomes["run"].status == 0 and not (tmp_path / "out").exists()
    assert (tmp_path / "own/sensors.csv").read_text() == table


def test_a_signal_ends_it_and_leaves_the_old_results(tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/report.json").write_text("{}")
    with Running("design -epsilon 0.04 -output out -overwrite", tmp_path) as job:
        assert job.wait_until(lambda: "nudging" in job.log)
        job.send(signal.SIGTERM, [job.process.pid])
        assert job.status() == 75 and "run the same line again" in job.log
    assert report(tmp_path / "out") == {} and not (tmp_path / "out/sensors.csv").exists()
