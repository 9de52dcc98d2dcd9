"""The docs: every snippet runs, the figures in the cookbooks hold, and links and options exist."""

import json
import os
import re
import shlex

import launch
import numpy as np
import pytest
from matplotlib.image import imread
from pages import FENCE, PAGES, Checkout, snippets_of, text_of

from chcda.cli import help
from chcda.options.settings import ALIASES, LISTED, OPTIONS

# What is added to the shell commands of a page. Python runs as it stands, so keep it small.
FEW_STEPS = "-ts_max_steps 3"
CHEAPER = {
    "docs/reference/design.md": "",
    "docs/reference/meshes.md": "-ts_max_steps 1",
    "docs/reference/cluster.md": f"-mesh_n 16 {FEW_STEPS}",
    "docs/reference/nudging.md": f"-mesh_n 16 {FEW_STEPS}",
    "docs/reference/validation.md": "-verify_study time -verify_dimension 2 -scheme c0ip -ts_type bdf",
}
# Each of these has a test of its own below.
READINGS, MOVIE, PAPER = "docs/cookbooks/readings.md", "docs/cookbooks/movie.ipynb", "docs/cookbooks/paper.md"
FILES, PYTHON, ESTIMATION = "docs/files.md", "docs/reference/python.md", "docs/reference/estimation.md"
README, LEARN, TUTORIAL = "README.md", "docs/cookbooks/learn.md", "docs/tutorial.md"
FEEDBACK = "docs/cookbooks/feedback.md"
LIQUID = "docs/cookbooks/flow_from_a_movie.md"
TESTED_ALONE = {LIQUID, FEEDBACK, README, LEARN, TUTORIAL, READINGS, MOVIE, PAPER, FILES, PYTHON, ESTIMATION}
OTHERS = sorted({*filter(snippets_of, PAGES)} - TESTED_ALONE)


def stated(page, words):
    """The number that follows these words."""
    return float(re.search(rf"{words} (\d+\.\d+|\de-\d+)", " ".join(text_of(page).split()))[1])


@pytest.mark.parametrize("page", OTHERS)
def test_the_snippets_run_without_a_warning(page, tmp_path):
    assert "warning" not in Checkout(tmp_path, CHEAPER.get(page, FEW_STEPS)).follow(page).stderr


def test_the_tutorial_shows_what_it_says(tmp_path):
    checkout = Checkout(tmp_path)
    seen = checkout.follow(TUTORIAL)
    assert "warning" not in seen.stderr
    for words in (
        "32 sensors",
        "mixed (auto: the boundary is curved)",
        "on 3 ranks",
        "from step 10,",
        "19% too slowly",
    ):
        assert words in seen.stdout
    first, sensors, plate = (launch.history(checkout.root / "out" / name) for name in ("first", "sensors", "plate"))
    assert first["energy"][-1] == pytest.approx(stated(TUTORIAL, "energy"), abs=1e-3)
    # The page gives the errors to one digit, and the plate's mesh differs between versions of gmsh.
    assert sensors["error_l2"][-1] == pytest.approx(stated(TUTORIAL, "and ends near"), rel=0.2)
    assert plate["error_l2"][10] == pytest.approx(stated(TUTORIAL, "still about"), rel=0.3)
    assert plate["error_l2"][-1] == pytest.approx(stated(TUTORIAL, "further, to about"), rel=0.5)


def test_readings_lead_to_a_good_forecast(tmp_path):
    checkout = Checkout(tmp_path)
    assert "warning" not in checkout.follow(READINGS).stderr
    out = checkout.root / "out"
    assert imread(out / "forecast/summary.png").std() > 0.1
    assert json.loads((out / "forecast/report.json").read_text())["recovered"]

    history = launch.history(out / "forecast")
    assert history["misfit"][50] == pytest.approx(stated(READINGS, "falls to"), abs=1e-3)
    assert np.isnan(history["misfit"][51:]).all() and np.ptp(history["mass"][50:]) < 1e-12
    error = launch.history(out / "distance")["error_l2"][0]
    assert error == pytest.approx(stated(READINGS, "`error_l2` of"), abs=1e-3)

    shipped, made = (launch.table(folder / "readings.csv") for folder in (checkout.root / "run/cases", out))
    assert all(np.nanmax(abs(shipped[name] - made[name][: len(shipped)])) < 5.1e-4 for name in made.dtype.names)


def test_a_movie_leads_to_a_good_forecast(tmp_path):
    seen = Checkout(tmp_path).follow(MOVIE, then="assert forecast.report['recovered']")
    misses = [float(line) for line in seen.stdout.splitlines()[-2:]]
    assert misses == pytest.approx([stated(MOVIE, "future by"), stated(MOVIE, "misses by")], abs=0.01)
    assert seen.pictures == 1 and "warning" not in seen.stderr


def test_a_microscope_s_movie_leads_to_a_run_on_another_geometry(tmp_path):
    checkout = Checkout(tmp_path, FEW_STEPS)
    assert "warning" not in checkout.follow(LEARN).stderr
    report = json.loads((checkout.root / "out/blend/report.json").read_text())
    assert report["skill"] and report["held_out_rms"]["model"] == pytest.approx(stated(LEARN, "them by"), abs=0.01)
    assert report["interface_width"] == pytest.approx(stated(LEARN, "width, which is"), rel=0.05)
    assert len(launch.history(checkout.root / "out/channel")) == 4


def test_a_liquid_s_movie_leads_to_its_viscosity_and_its_velocity(tmp_path):
    checkout = Checkout(tmp_path, "-observations_check 0")
    assert "warning" not in checkout.follow(LIQUID).stderr
    report = json.loads((checkout.root / "out/liquid/report.json").read_text())
    assert report["explains"] and report["viscosity_low"] < 15 < report["viscosity_high"]
    assert report["viscosity"] == pytest.approx(stated(LIQUID, "finds a viscosity of"), abs=0.2)
    # Cosine modes give the last frame this root mean square speed.
    assert launch.history(checkout.root / "out/velocity")["speed"][-1] == pytest.approx(0.000816, rel=0.02)


def test_the_paper_script_resumes_and_draws_every_figure(tmp_path):
    checkout = Checkout(tmp_path, "-mesh_n 6 -ts_max_time 0.05")
    checkout.environment["CHCDA_RANKS"] = "1"
    with (checkout.root / "run/cases/recovery_map.opts").open("a") as options:
        options.write("-sensors_grid 2,8\n-nudge_omega 400\n")
    checkout.shell("run/paper -max_wall_time 1e-6 || test $? = 75")
    printed, results = checkout.follow(PAPER).stdout, checkout.root / "out/paper"
    assert "from step 1," in printed and (results / "errors.md").read_text() in printed
    figures = sorted(results.glob("*.png"))
    assert len(figures) == 8 and all(imread(path).std() > 0.03 and str(path) in printed for path in figures)

    lines = (results / "errors.md").read_text().splitlines()[2:]
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]
    errors = {(row[0], row[2], row[3]): row[4] for row in rows}
    assert len(errors) == 19
    for folder, operator, grid, omega in (("lattices", "paper", 8, 1000), ("few_points", "point", 3, 400)):
        error = launch.history(results / folder)[f"error_l2_grid{grid}_omega{omega}"][25]
        assert float(errors[operator, f"{grid}²", str(omega)]) == pytest.approx(error, rel=0.06)


def test_the_readme_runs_and_its_demo_again_from_any_folder(tmp_path):
    checkout = Checkout(tmp_path, "-mesh_n 16 -ts_max_time 0.01", "-learn_until 120")
    checkout.environment["CHCDA_RANKS"] = "1"  # A second rank would only wait for the small fit.
    seen = checkout.follow(README)
    del checkout.environment["CHCDA_RANKS"]
    assert imread(checkout.root / "out/demo_movie/summary.png").std() > 0.1 and "skill      yes" in seen.stdout
    assert "warning" not in seen.stderr and imread(checkout.root / "out/twin/summary.png").std() > 0.1
    printed = checkout.shell(f"cd /; {shlex.quote(str(checkout.root / 'run/demo'))} -sensors_grid 4").stdout
    figure, results = printed.splitlines()[-2:]
    assert all(words in printed for words in ("on 2 ranks", "penalty 10", "paper; omega 400; 16 sensors"))
    assert os.path.samefile(figure.removeprefix("Figure:").strip(), checkout.root / "out/demo/summary.png")
    assert "out/demo" in results and len(launch.history(checkout.root / "out/demo")) == 6


def test_the_three_readers_of_results_agree(tmp_path):
    Checkout(tmp_path).follow(
        FILES,
        then="""
assert field.time == time == 0.01 and options["mesh_n"] == "16"
assert (point_data["phi"] == field.values).all() and (phi == field.values).all()
assert (cells[0].type, cells[0].data.tolist()) == ("triangle6", field.cells.tolist())
""",
    )


def test_calls_print_and_draw_in_a_notebook(tmp_path):
    seen = Checkout(tmp_path).follow(PYTHON)
    assert seen.stdout.count("Done at step") == 3 and "Warning" not in seen.stderr and seen.pictures == 1


def test_an_omega_that_adapts_beats_the_best_fixed_one(tmp_path):
    seen = Checkout(tmp_path).follow(FEEDBACK)
    means = {line.partition(":")[0]: float(line.split()[1]) for line in seen.stdout.splitlines()}
    assert means.pop("adaptive") == pytest.approx(stated(FEEDBACK, "mean error of"), abs=1e-3)
    assert min(means.values()) == means["100"] == pytest.approx(stated(FEEDBACK, "ω = 100, has"), abs=1e-3)
    assert seen.stderr == "" and snippets_of(FEEDBACK)[0][1].count("\n") < 40


def test_the_example_of_a_fit_finds_the_truth(tmp_path):
    checkout = Checkout(tmp_path)
    checkout.follow(ESTIMATION)
    found = json.loads((checkout.root / "fit/estimate.json").read_text())
    assert [found[name]["value"] for name in ("epsilon", "mobility")] == pytest.approx([0.05, 1], rel=1e-4)


@pytest.mark.parametrize("page", PAGES)
def test_no_snippet_escapes_the_tests(page):
    text = text_of(page)
    assert not {language for language, _ in FENCE.findall(text)} & {"", "bash", "shell", "console", "py"}
    assert not re.findall(r"^ {4,}(?:chcda|mpiexec|python|run/|sudo|pip) ?.*| *```", FENCE.sub("", text), re.MULTILINE)


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", FENCE.sub("", text_of(page))):
        target = (launch.ROOT / page).parent / path if path else launch.ROOT / page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", FENCE.sub("", target.read_text()), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_readme_leads_to_every_page():
    assert [page for page in PAGES if f"]({page})" not in text_of(README)] == [README]


def test_options_in_the_prose_exist():
    petsc = re.compile(
        "snes_|ksp_|pc_|fieldsplit_|inner_|helmholtz_|flow_|dm_|petsc|log_view|ts_view|options_file|prefix|help"
    )
    named = {name for page in PAGES for name in re.findall(r"`-([a-z_]{3,}(?:2h|NAME)?)", text_of(page))}
    assert [name for name in named - {*OPTIONS, *LISTED, *ALIASES} if not petsc.match(name)] == []


def test_option_reference_is_up_to_date():
    assert text_of("docs/options.md") == help.reference() + "\n", "python -m chcda.cli.help > docs/options.md"


def test_option_reference_gives_each_option_its_commands_and_rule():
    found = {}
    for line in help.reference().splitlines():
        marks = re.search(r"\(\*(.*)\*\) \|$", line)
        parts = marks[1].split("; ") if marks else []
        if line.startswith("| Option"):
            usual = parts
        elif name := re.match(r"\| `-(\w+)", line):
            commands, rule = set(usual[0].split(", ")), usual[-1]
            for part in parts:
                word, *names = re.split(",? ", part)
                changed = {"also": commands | {*names}, "not": commands - {*names}, "only": {*names}}
                commands, rule = (changed[word], rule) if names else (commands, word)
            found[name[1]] = commands, rule
    for name, option in LISTED.items():
        assert found[name][0] == set(option.commands), name
        assert found[name][1] == help.RULES[option.on_restart] or not {"run", "twin"} & found[name][0], name
