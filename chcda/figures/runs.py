"""The summary of a run, a twin or the fitted run of an estimate: its history, and maps of its fields."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from chcda.figures import curves, style
from chcda.figures.arrow_lattice import full_speed
from chcda.figures.arrows import Flow
from chcda.figures.curves import Line
from chcda.figures.flows import drop_panels, flow_of, flow_panels, has_kinetic_energy
from chcda.figures.maps import Map
from chcda.figures.meshes import mesh_panels
from chcda.figures.morphology import morphology_panels
from chcda.figures.page import Page, Panel
from chcda.figures.verdict import EvidencePanel
from chcda.observations.movies.grid import PixelGrid
from chcda.results.reader import ObservedImage, SavedResults
from chcda.results.states import State
from chcda.results.tables import Columns
from chcda.support.errors import Warn

# The axis of the mass spans at least this change of the mean of φ, so that round-off draws a flat line.
LEAST_MASS_SPAN = 0.01
ROUND_OFF = 1e-11
# A finer image is thinned to about this many pixels a side, which is more than the figure has.
MOST_PIXELS_A_SIDE = 700
MOST_PANELS_IN_A_ROW = 4


def draw_run(page: Page, results: SavedResults, warn: Warn, above: Sequence[Panel] = ()) -> Figure:
    history = results.history
    curves_in_time = [*_panels(results), *flow_panels(history)] if history else []
    panels: list[Panel] = [partial(_with_forecast, panel, history) for panel in curves_in_time]
    first = len(panels) if len(panels) <= MOST_PANELS_IN_A_ROW else math.ceil(len(panels) / 2)
    # The page of a nudged run is about the recovery, and its early morphology is that of a guess.
    below = [] if history.keys() & {"error_l2", "misfit"} else drop_panels(results) or morphology_panels(results, warn)
    rows = [row for row in (above, panels[:first], panels[first:], below, *mesh_panels(results)) if row]
    return page.draw(rows, results.mesh, _maps(results, warn))


def _panels(results: SavedResults) -> list[Panel]:
    history, panels = results.history, list[Panel]()
    times = history["time"]

    def add(values: np.ndarray, title: str) -> None:
        panels.append(partial(curves.draw_lines, times=times, lines=[Line(values)], title=title, log=True))

    if "error_l2" in history:
        add(history["error_l2"], curves.ERROR_TITLE)
    if "error_2h" in history:
        add(history["error_2h"], curves.ERROR_2H_TITLE)
    if "misfit" in history:
        # A start that is made from the readings meets them to round-off, which would stretch the axis by decades.
        misfit = history["misfit"].copy()
        if misfit[0] < 1e-6 * np.nanmin(misfit[1:], initial=np.nanmax(misfit, initial=0)):
            misfit[0] = np.nan
        add(misfit, curves.MISFIT_TITLE if results.image is None else curves.IMAGE_MISFIT_TITLE)
    if evidence := EvidencePanel.of(results):
        panels.append(partial(evidence.draw, times))
    if "energy" in history:
        panels.append(partial(_energy, history))
    if "mass" in history and "error_l2" not in history:
        panels.append(partial(_mass, results))
    if len(panels) < 3 and "speed" not in history and curves.wants_log_time(times):
        add(np.diff(times, prepend=times[0]), "Step size")
    return panels


def _energy(history: Columns, axes: Axes) -> None:
    lines = curves.lines_of(history, "energy")
    if has_kinetic_energy(history):
        lines = lines if len(lines) > 1 else [replace(lines[0], label="free")]
        lines.append(Line(history["energy"] + history["kinetic_energy"], "free + kinetic", style.VERMILION, "--"))
    curves.draw_energies(axes, history["time"], lines)
    if len(lines) > 1:
        axes.legend(loc="best" if "speed" in history else "upper right")


def _mass(results: SavedResults, axes: Axes) -> None:
    mass, (low, high) = results.history["mass"], results.wells
    curves.draw_lines(axes, results.history["time"], [Line(mass)], "Mass")
    if not len(mass := mass[np.isfinite(mass)]):
        return
    scale = (high - low) / 2 * results.mesh.geometry[0].sum() if results.mesh else abs(mass).max() + 1.0
    if np.ptp(mass) < LEAST_MASS_SPAN * scale:
        axes.set_ylim((mass.min() + mass.max()) / 2 + LEAST_MASS_SPAN * scale * np.array([-0.55, 0.55]))
        change = "constant to round-off"
        if np.ptp(mass) > ROUND_OFF * max(scale, abs(mass).max()):
            change = f"varies by {style.short(np.ptp(mass), 2)}"
        axes.text(0.5, 0.8, change, transform=axes.transAxes, ha="center", color=style.GREY)
    axes.ticklabel_format(axis="y", useOffset=False)


def _forecast_start(history: Columns) -> float | None:
    return curves.forecast_start(history["time"], history["misfit"]) if "misfit" in history else None


def _with_forecast(panel: Panel, history: Columns, axes: Axes) -> None:
    panel(axes)
    if (start := _forecast_start(history)) is not None:
        curves.shade_forecast(axes, history["time"], start)


def _maps(results: SavedResults, warn: Warn) -> list[Map]:
    """A twin's truth, estimate and difference; the same of an image; or a run at its start, middle and end."""
    last, history = results.last, results.history
    if last is None or results.mesh is None or "phi" not in last.fields:
        return []
    if "truth" in last.fields:
        truth, estimate = last.fields["truth"], last.fields["phi"]
        sensors = "the sensors" if results.sensor_trail is None else "the sensors' trail"
        maps = [
            Map(f"Truth, {curves.at_time(history, last.time)}", truth, mesh=last.mesh_of("truth")),
            Map(f"Estimate, and {sensors}", estimate, results.sensors, trail=results.sensor_trail),
            Map("Estimate − truth", estimate - last.at_shared_nodes("truth"), is_difference=True),
        ]
        return [replace(one, flow=flow) for one, flow in zip(maps, _flows_of_a_twin(results, last))]
    if results.image is not None and results.mesh.dimension == 2:
        nearest = (results.states_near([results.image.time], warn) or [last])[0]
        image, difference = _image_maps(results.image, nearest, history)
        later = [_field_map(results, last)] if last.step > nearest.step else []
        return [image, _field_map(results, nearest), difference, *later]
    first, start = history["time"][0] if history else last.time, _forecast_start(history)
    share = 0.1 if history and curves.wants_log_time(history["time"]) else 0.5
    middle = start if start is not None and start < last.time else first + share * (last.time - first)
    earlier = [state for state in results.states_near([first, middle], warn) if state.step < last.step]
    return [*(_field_map(results, state) for state in earlier), _field_map(results, last, marked=len(earlier) < 2)]


def _flows_of_a_twin(results: SavedResults, state: State) -> list[Flow | None]:
    """Those of the truth and the estimate, on one scale, and their difference on its own. Either may have none."""
    flows = [flow_of(results, state.fields.get(name)) for name in ("truth_velocity", "velocity")]
    if not any(flows):
        return [None] * 3
    top = max(max(full_speed(flow.velocity), flow.least_scale) for flow in flows if flow)
    truth, estimate = (
        state.at_shared_nodes(name) if flow else 0.0 for name, flow in zip(("truth_velocity", "velocity"), flows)
    )
    difference = np.subtract(estimate, truth)
    return [
        *(flow and replace(flow, least_scale=top) for flow in flows),
        Flow(difference) if difference.any() else None,
    ]


def _field_map(results: SavedResults, state: State, marked: bool = False) -> Map:
    start = _forecast_start(results.history)
    name = "Field" if "misfit" not in results.history else "Estimate" if state.step else "First guess"
    name = "Forecast" if start is not None and state.time > start else name
    sensors = results.sensors if marked or name in ("Estimate", "Field") else None
    trail = None if sensors is None else results.sensor_trail
    title = f"{name}, {curves.at_time(results.history, state.time)}"
    flow = flow_of(results, state.fields.get("velocity"))
    return Map(title, state.fields["phi"], sensors, mesh=state.mesh_of("phi"), trail=trail, flow=flow)


def _image_maps(image: ObservedImage, state: State, history: Columns) -> tuple[Map, Map]:
    """The image, and the field's difference from it at the centres of its pixels."""
    grid = PixelGrid(image.bounds, image.values.shape)
    shown = (slice(None, None, math.ceil(max(grid.shape) / MOST_PIXELS_A_SIDE)),) * 2
    values, centres = image.values[shown], grid.points()[shown].reshape(-1, 2)
    difference = state.mesh_of("phi").evaluate(state.fields["phi"], centres).reshape(values.shape) - values
    times = [curves.at_time(history, time) for time in (image.time, state.time)]
    title = "Field − image" + ("" if times[0] == times[1] else ", at unequal times")
    return (
        Map(f"Image, {times[0]}", image.values, bounds=image.bounds),
        Map(title, difference, is_difference=True, bounds=image.bounds),
    )
