"""Chooses the figure that suits a results folder, and words its title and caption."""

import re

import numpy as np
from matplotlib.figure import Figure

from chcda.figures import convergence, design, estimates, learned, runs, style, sweeps
from chcda.figures.arrows import Flow
from chcda.figures.maps import Map, draw_maps, map_layout
from chcda.figures.page import Page
from chcda.figures.section import sections_of
from chcda.figures.verdict import banners_of, caption_of_the_verdicts
from chcda.results.field_names import Quantity
from chcda.results.reader import SavedResults
from chcda.results.sampling import SavedMesh
from chcda.support.arrays import Floats
from chcda.support.errors import Warn
from chcda.support.words import counted

# The caption shows so many letters of a formula or a table, to keep it on the page.
LONGEST_SHOWN = 32
FLUID = {"viscosity": "η", "density": "ρ", "drag": "γ"}


def draw_summary(results: SavedResults, warn: Warn) -> Figure:
    results.require_an_outcome()
    title = f"chcda {results.command}: {style.literal(results.folder.path.name)}"
    page = Page(title, _caption(results), results.wells, banners_of(results))
    if results.command == "verify":
        return convergence.draw_verification(page, results.orders, results.theorem)
    if results.command == "learn":
        return learned.draw_learning(page, results)
    if results.command == "design":
        return design.draw_design(page, results)
    if sweeps.members_in(results.history):
        return sweeps.draw_sweep(page, results)
    return runs.draw_run(page, results, warn, above=estimates.parameter_panels(results))


def draw_field(mesh: SavedMesh, values: Floats, title: str, wells: tuple[float, float], quantity: Quantity) -> Figure:
    """A velocity is drawn as arrows over its speed."""
    sections, shown = sections_of(mesh), Map(style.literal(title), values, is_difference=quantity is Quantity.SIGNED)
    if quantity is Quantity.VELOCITY:
        shown = Map(shown.title, np.linalg.norm(values, axis=1), flow=Flow(values), is_speed=True)
    with style.figure(*map_layout(sections, 1)[1]) as figure:
        draw_maps(figure, sections, [shown], wells)
    return figure


def _caption(results: SavedResults) -> str:
    if results.command == "learn":
        return learned.caption(results)
    if results.mesh is None:
        return ""
    options, command = results.options, results.command
    cells = f"{len(results.mesh.cells):,} {'triangles' if results.mesh.dimension == 2 else 'tetrahedra'}"
    parts = [f"adaptive mesh, now {cells}" if results.adapts else cells]
    parts.append(caption_of_the_verdicts(results))
    parts.append(", ".join(filter(None, (results.run.get("scheme"), options.get("ts_type")))))
    parts += [
        f"{sign} = {_rounded(options[name])}" for name, sign in (("epsilon", "ε"), ("kappa", "κ")) if name in options
    ]
    parts += [f"{sign} = {_rounded(options[name])}" for name, sign in FLUID.items() if name in options]
    if "nudge_type" in options and (command == "sweep" or "misfit" in results.history):
        has_one_rate = command != "sweep" and "nudge_omega" in options
        rate = f", ω = {_rounded(options['nudge_omega'])}" if has_one_rate else ""
        parts.append(f"{options['nudge_type']} nudging{rate}")
    if command in ("twin", "design") and results.sensors is not None:
        parts.append(counted(len(results.sensors), "sensor"))
    if command in ("twin", "sweep") and (noise := _rounded(options.get("sensors_noise", "0"))) != "0":
        parts.append(f"noise {noise}")
    lines = ("  ·  ".join(map(style.literal, filter(None, line))) for line in (parts, _experiment(results)))
    return "\n".join(filter(None, lines))


def _experiment(results: SavedResults) -> list[str]:
    """The parts of the caption's second line: the truth's own options, and the formulas of a sweep."""
    own = [f"-{name} {_rounded(text)}" for name, text in results.options.items() if re.match("truth_(?!initial)", name)]
    formulas = dict.fromkeys(map(str, (results.sweep or {}).get("omega_formula", ())))
    return [" ".join(own), *(_rounded(text.replace(";", ",")) for text in formulas if "=" in text)]


def _rounded(option: str) -> str:
    try:
        return style.short(float(option), 4)
    except ValueError:
        return option if len(option) <= LONGEST_SHOWN else option[: LONGEST_SHOWN - 1] + "…"
