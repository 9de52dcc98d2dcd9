"""What the summary of a run adds for a flow: its speed and energy in time, a drop's motion, and arrows for the maps."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes

from chcda.figures import curves, style
from chcda.figures.arrow_lattice import speed_of_rest
from chcda.figures.arrows import Flow
from chcda.figures.curves import Line
from chcda.figures.page import Panel
from chcda.results.reader import SavedResults
from chcda.results.tables import Columns
from chcda.support.arrays import Floats

# The key stands for at least this part of the run's top mean speed, so that a flow which has died down looks it.
LEAST_SCALE = 0.1
# A quantity that falls by this factor after its peak gets a logarithmic axis.
WIDE_RANGE = 100.0
# One piece is a drop if its circularity lies between that of an ellipse of 4 to 1 and that of a half disc on a wall.
ROUND = (0.7, 1.5)
# The axis of the circularity spans at least this.
LEAST_ROUNDNESS_SPAN = 0.02


def flow_of(results: SavedResults, velocity: Floats | None) -> Flow | None:
    """The arrows of a velocity of this run, if there is one."""
    if velocity is None:
        return None
    speeds = results.history.get("speed", np.zeros(1))
    return Flow(velocity, LEAST_SCALE * np.nanmax(speeds, initial=0), speed_of_rest(results))


def flow_panels(history: Columns) -> list[Panel]:
    panels: list[Panel] = []
    times = history["time"]
    for name, title in (
        ("error_velocity", curves.VELOCITY_ERROR_TITLE),
        ("misfit_velocity", "Velocity's misfit, RMS"),
    ):
        if np.isfinite(history.get(name, np.nan)).any():
            panels.append(partial(curves.draw_lines, times=times, lines=[Line(history[name])], title=title, log=True))
    if "speed" in history or "truth_speed" in history:
        panels.append(partial(_of_all_trajectories, history, "speed", "Speed, RMS"))
    if has_kinetic_energy(history):
        panels.append(partial(_of_all_trajectories, history, "kinetic_energy", "Kinetic energy"))
    return panels


def has_kinetic_energy(history: Columns) -> bool:
    return "kinetic_energy" in history and bool(history["kinetic_energy"].any())


def _of_all_trajectories(history: Columns, column: str, title: str, axes: Axes) -> None:
    lines = curves.lines_of(history, column)
    falls = any(0 < WIDE_RANGE * line.values[-1] < line.values.max() for line in lines)
    curves.draw_lines(axes, history["time"], lines, title, log=falls)
    if not falls:
        axes.set_ylim(0, 1.08 * max(np.nanmax(line.values, initial=0) for line in lines) or 1)
    if len(lines) > 1:
        axes.legend(loc="best")


def drop_panels(results: SavedResults) -> list[Panel]:
    """The shape and the motion of a phase that starts as one drop. There are none for any other run."""
    table = results.morphology
    if not (table and {"circularity", "domains"} <= table.keys() and len(table["time"]) > 1):
        return []
    if table["domains"][0] != 1 or not ROUND[0] < table["circularity"][0] < ROUND[1]:
        return []
    size = np.ptp(results.mesh.bounds, axis=0).max() if results.mesh else 0.0
    speed = np.nanmax(results.history.get("speed", np.zeros(1)), initial=0)
    shape = "Sphericity" if "centre_z" in table else "Circularity"
    panels = [
        (shape, "circularity", LEAST_ROUNDNESS_SPAN),
        ("Centre", "centre_", size / 10),
        ("Velocity", "velocity_", speed / 10),
    ]
    return [partial(_of_the_drop, table, *panel) for panel in panels]


def _of_the_drop(table: Columns, title: str, prefix: str, least_span: float, axes: Axes) -> None:
    """With the `least_span` of its axis, a drop that stays as it is draws flat lines."""
    names = [name for ending in ("", *"xyz") if (name := prefix + ending) in table]
    looks = zip(names, style.PALETTE, style.DASHES)
    lines = [Line(table[name], name.removeprefix(prefix), colour, dashes) for name, colour, dashes in looks]
    curves.draw_lines(axes, table["time"], lines, f"{title} of the drop")
    if np.ptp(limits := axes.get_ylim()) < least_span:
        axes.set_ylim(np.mean(limits) - least_span / 2, np.mean(limits) + least_span / 2)
    if len(lines) > 1:
        axes.legend(loc="best")
