"""The summary of a sweep: each member's error and energy, the outcomes against ω, and the best and worst fields."""

import re
from collections.abc import Iterable
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from chcda.assimilation.member_names import member_of
from chcda.figures import curves, style
from chcda.figures.curves import Line
from chcda.figures.flows import flow_of
from chcda.figures.maps import Map
from chcda.figures.meshes import mesh_panels
from chcda.figures.page import Page, Panel
from chcda.results.reader import SavedResults
from chcda.results.sampling import MeshSampler
from chcda.results.tables import Columns
from chcda.support.arrays import Floats

# The lattice and the ω of each member, by its suffix. The ω of a formula is its name, such as "f1".
Members = dict[str, tuple[int, float | str]]

LONGEST_LEGEND = 12


def members_in(history: Columns) -> Members:
    suffixes = [name.removeprefix("error_l2") for name in history if name.startswith("error_l2")]
    return {suffix: member for suffix in suffixes if (member := member_of(suffix))}


def grid_label(grid: float | str) -> str:
    return f"{grid:g} sensors a side" if grid else "sensors of the table"


def omega_label(omega: float | str) -> str:
    return f"ω = {_tick(omega)}"


def _tick(value: float | str) -> str:
    return value if isinstance(value, str) else style.short(value)


def _in_order(values: Iterable[float | str]) -> list[float | str]:
    """The distinct numbers, rising, and then the names of formulas."""
    return sorted(set(values), key=lambda value: (1, int(value[1:])) if isinstance(value, str) else (0, value))


def draw_sweep(page: Page, results: SavedResults) -> Figure:
    """Draws the summary. The panels of outcomes are left out until the sweep is complete."""
    members = members_in(results.history)
    norms = {
        "error_l2": curves.ERROR_TITLE,
        "error_2h": curves.ERROR_2H_TITLE,
        "error_velocity": curves.VELOCITY_ERROR_TITLE,
    }
    norms = {name: title for name, title in norms.items() if name + next(iter(members)) in results.history}
    errors: list[Panel] = [partial(_errors, results.history, members, *norm) for norm in norms.items()]
    rows: list[list[Panel]] = [[*errors, partial(_energies, results.history, members)]]
    if outcome := results.sweep:
        titles = {"error_l2": "Error at the end", "decay_rate": "Decay rate of the error"}
        rows.append([partial(_outcome, outcome, name, title) for name, title in titles.items() if name in outcome])
    return page.draw(rows + mesh_panels(results), results.mesh, _maps(results, members))


def _styles(members: Members) -> tuple[dict[str, Line], list[Line]]:
    """The style of each member, and the legend's keys.

    Colours tell the lattices apart, and dashes the ω. If there is one lattice, colours tell the ω.
    """
    grids, omegas = (_in_order(factor) for factor in zip(*members.values()))
    by_grid = len(grids) > 1
    shaded, dashed = (grids, omegas) if by_grid else (omegas, grids)
    colours = dict(zip(shaded, style.colours(len(shaded))))
    dashes = {value: style.DASHES[index % len(style.DASHES)] for index, value in enumerate(dashed)}
    first, second = (grid_label, omega_label) if by_grid else (omega_label, grid_label)
    none = np.empty(0)
    keys = [Line(none, first(value), colour) for value, colour in colours.items()]
    keys += [Line(none, second(value), style.GREY, kind) for value, kind in dashes.items()]
    pairs = {suffix: member if by_grid else member[::-1] for suffix, member in members.items()}
    return {suffix: Line(none, "", colours[one], dashes[other]) for suffix, (one, other) in pairs.items()}, keys


def _lines(history: Columns, members: Members, column: str) -> list[Line]:
    looks = _styles(members)[0].items()
    return [
        Line(history[name], "", look.colour, look.dashes) for end, look in looks if (name := column + end) in history
    ]


def _errors(history: Columns, members: Members, column: str, title: str, axes: Axes) -> None:
    curves.draw_lines(axes, history["time"], _lines(history, members, column), title, log=True)


def _energies(history: Columns, members: Members, axes: Axes) -> None:
    truth = [curves.truth_line(history["truth_energy"])] if "truth_energy" in history else []
    if lines := _lines(history, members, "energy") + truth:
        curves.draw_energies(axes, history["time"], lines)
    keys = _styles(members)[1] + truth
    keys = keys[:: -(-len(keys) // (2 * LONGEST_LEGEND))]
    handles = [Line2D([], [], label=key.label, color=key.colour, linestyle=key.dashes) for key in keys]
    axes.legend(handles=handles, loc="upper left", bbox_to_anchor=(1.01, 1), ncols=-(-len(keys) // LONGEST_LEGEND))


def _outcome(table: Columns, column: str, title: str, axes: Axes) -> None:
    """Draws an outcome against ω, with a line for each lattice; or against the lattice if there is one ω."""
    grids, omegas, values = table["sensors_grid"].tolist(), table["nudge_omega"].tolist(), table[column]
    for row, formula in enumerate(table.get("omega_formula", ())):
        omegas[row] = name[0] if (name := re.match(r"f\d+(?==)", formula)) else omegas[row]
    by_omega = len(set(omegas)) > 1
    across, groups = (omegas, grids) if by_omega else (grids, omegas)
    ticks = _in_order(across)
    places = np.array([ticks.index(value) for value in across])
    log = column == "error_l2" and (values > 0).all()
    distinct = _in_order(groups)
    colours = style.colours(len(distinct)) if len(distinct) > 1 else [style.INK]
    for index, (group, colour) in enumerate(zip(distinct, colours)):
        rows = np.flatnonzero([one == group for one in groups])
        rows = rows[np.argsort(places[rows])]
        # Where there are several seeds, each has a marker, and the line joins their medians.
        axes.plot(places[rows], values[rows], color=colour, marker=style.MARKERS[index % len(style.MARKERS)], ls="")
        joined = np.unique(places[rows])
        axes.plot(joined, [np.median(values[rows][places[rows] == place]) for place in joined], color=colour)
    every = -(-len(ticks) // 8)
    axes.set_xticks(range(0, len(ticks), every), list(map(_tick, ticks[::every])))
    axes.set(title=title, xlabel="ω" if by_omega else "sensors a side", yscale="log" if log else "linear")
    axes.grid(True)


def _maps(results: SavedResults, members: Members) -> list[Map]:
    """The truth, beside the best and the worst member."""
    state = results.last
    if state is None:
        return []
    maps = [
        Map(
            f"Truth, {curves.at_time(results.history, state.time)}",
            field,
            mesh=state.mesh_of(name),
            flow=flow_of(results, state.fields.get("truth_velocity")),
        )
        for name, field in state.fields.items()
        if name == "truth"
    ]
    saved = [suffix for suffix in members if f"phi{suffix}" in state.fields]
    ranked = sorted(saved, key=lambda suffix: results.history[f"error_l2{suffix}"][-1])
    for word, suffix in zip(("Best", "Worst"), ranked[:1] + ranked[1:][-1:]):
        grid, omega = members[suffix]
        title = f"{word}: {f'{grid} a side, ' if grid else ''}{omega_label(omega)}"
        flow = flow_of(results, state.fields.get(f"velocity{suffix}"))
        maps.append(Map(title, state.fields[f"phi{suffix}"], _sensors(results, grid), flow=flow))
    return maps or [Map(f"{curves.at_time(results.history, state.time)}", next(iter(state.fields.values())))]


def _sensors(results: SavedResults, grid: int) -> Floats | None:
    """The sensors of a member, if they are known: a checkpoint holds only those of the first."""
    if grid == 0 or (mesh := results.mesh) is None:
        return results.sensors
    lattice = MeshSampler.of_box(mesh, [grid] * mesh.dimension)
    return lattice.points()[np.isfinite(lattice.sample(mesh.points[:, 0])).ravel()]
