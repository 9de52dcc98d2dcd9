"""The cases of run/flow_validation through the real command, and their closed forms against known limits."""

import math
import re

import launch
import numpy as np
import pytest
from flow_validation import theory
from flow_validation.cases import CASES, ellipse_of, misses
from hypothesis import given
from hypothesis import strategies as st
from pages import text_of
from processes import all_done

import chcda

# These cases run with no numerical option.
AT_THEIR_DEFAULTS = ["layers", "poiseuille", "brinkman", "couette_start", "circles", "slipping_circle"]
AT_THEIR_DEFAULTS += ["stokes_wave", "drop_in_a_slipping_disc"]
# And these on fewer boxes, to save time.
BOXES = {
    "unequal_drop": "20",
    "blend_drop": "24",
    "ball": "8",
    "thin_layers": "3,250",
    "unequal_wave": "16,125",
    "rayleigh_taylor": "16,125",
    "thin_capillary_wave": "16,250",
    "wetting": "28,21",
}
RANKS = {"circles": 2, "slipping_circle": 3}
# Flows along a channel have nothing but the elements' error, which is far below the target.
CLOSER = dict.fromkeys(("layers", "poiseuille", "brinkman", "couette_start", "slipping_circle"), 5e-4)


@pytest.mark.parametrize("name", [*AT_THEIR_DEFAULTS, *BOXES])
def test_a_flow_meets_its_closed_form(name, tmp_path):
    mesh = ["-mesh_n", BOXES[name]] if name in BOXES else []
    all_done({name: ["run", *CASES[name].words, *mesh, "-output", "out"]}, tmp_path, RANKS.get(name, 1))
    errors = CASES[name].errors(chcda.open(tmp_path / "out"))
    assert not misses(errors), errors
    assert name not in CLOSER or errors["speed"] < CLOSER[name]


def test_the_cookbook_s_drop_deforms_as_theory_says(tmp_path):
    case = launch.ROOT / "run/cases/drop_in_shear.opts"
    all_done({"": ["run", "-options_file", str(case), "-output", "out"]}, tmp_path)
    results, walls = chcda.open(tmp_path / "out"), theory.confinement(radius=1, gap=6, period=12)
    deformation, circularity = (
        ellipse_of(results.field(), np.array([6, 3]), 2)[1],
        results.morphology["circularity"][-1],
    )
    assert deformation == pytest.approx(0.1 * walls, rel=0.02)
    assert deformation == pytest.approx(math.sqrt(4 * (1 - circularity) / 3), rel=0.01)
    page = " ".join(text_of("docs/cookbooks/drop_in_shear.md").split())
    stated = [float(re.search(rf"{words} (\d\.\d+)", page)[1]) for words in ("factor is", "gives D =")]
    assert stated == pytest.approx([walls, deformation], rel=0.01)


def test_an_error_that_is_no_number_misses_its_target():
    assert set(misses({"rate": math.nan, "pressure": -0.011, "speed": 0.019, "sharp": 0.1})) == {"rate", "pressure"}


@given(st.floats(0.1, 10), st.booleans())
def test_a_small_drop_relaxes_as_in_an_unbounded_fluid(viscosity, slips):
    assert theory.drop_rate(0.005, (1, viscosity), 2, slips) == pytest.approx(2 / (0.005 * (1 + viscosity)), rel=1e-3)


def test_the_wave_has_the_limits_of_kelvin_and_of_stokes():
    times = np.linspace(0, 5, 11)
    assert theory.capillary_wave(times, 2, (3, 1), 1e-10, 1) == pytest.approx(np.cos(math.sqrt(2) * times), abs=1e-3)
    rate = theory.stokes_wave_rate(2, 20, (7.5, 2.5), 1)
    assert theory.capillary_wave(times / rate, 2, (3, 1), 2.5, 1) == pytest.approx(np.exp(-times), abs=1e-2)
