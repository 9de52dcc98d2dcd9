"""Line plots of quantities against time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from chcda.figures.style import BLUE, GREY, INK, SHADE, literal, short
from chcda.results.tables import Columns
from chcda.support.arrays import Floats

# Fewer points than this are marked, since one alone draws no line.
FEW_POINTS = 12
ERROR_TITLE, MISFIT_TITLE = "Error, in $L^2$", "Misfit at the sensors, RMS"
ERROR_2H_TITLE = r"Error, in $\|\cdot\|_{2,h}$"
VELOCITY_ERROR_TITLE = "Error of the velocity, RMS"
IMAGE_MISFIT_TITLE = "Misfit to the images, RMS"


@dataclass(frozen=True)
class Line:
    values: Floats
    label: str = ""
    colour: Any = BLUE
    dashes: Any = "-"
    times: Floats | None = None  # if they are not those of the axis
    marked: bool = True  # whether lone points get a marker


def truth_line(values: Floats) -> Line:
    return Line(values, "truth", INK, (0, (1.2, 1.8)))


def lines_of(history: Columns, column: str) -> list[Line]:
    """The lines of a column for each trajectory that has it: other seeds, the run itself, and a twin's truth."""
    seeds = [history[name] for name in history if name.startswith(f"{column}_seed")]
    lines = [Line(values, "" if index else "other seeds", GREY) for index, values in enumerate(seeds)]
    lines += [Line(history[column], "first seed" if seeds else "estimate")] if column in history else []
    return lines + ([truth_line(history[f"truth_{column}"])] if f"truth_{column}" in history else [])


def wants_log_time(times: Floats) -> bool:
    """Whether steps have grown so much that a linear axis would crowd a quarter of them into its first twentieth."""
    return len(times) > FEW_POINTS and 0 < times[len(times) // 4] - times[0] < 0.05 * (times[-1] - times[0])


def at_time(history: Columns, time: float) -> str:
    """A time as text, with enough digits to tell the run's times apart, however late its clock starts."""
    span = np.ptp(history["time"]) if history else 0.0
    digits = 5 + (max(0, int(math.log10(abs(time) / span))) if span and time else 0)
    return f"t = {short(time, min(digits, 15))}"


def time_origin(times: Floats) -> float:
    """What the axis counts from: the start if it is logarithmic, or if its ticks would differ only in late digits."""
    return float(times[0]) if wants_log_time(times) or 0 < 1e3 * np.ptp(times) < abs(times[0]) else 0.0


def time_label(origin: float) -> str:
    return f"time {'−' if origin > 0 else '+'} {short(abs(origin), 15)}" if origin else "time"


def labelled(quantity: str, unit: str) -> str:
    """The label of an axis, with a unit that is a user's text."""
    return f"{quantity} ({literal(unit)})" if unit else quantity


def draw_lines(axes: Axes, times: Floats, lines: Sequence[Line], title: str, log: bool = False) -> None:
    """Draws lines against time. A logarithmic axis leaves out zeros, and is linear if there is nothing else."""
    log = log and any((line.values > 0).any() for line in lines)
    origin = time_origin(times)
    label, log_time = time_label(origin), wants_log_time(times)
    for line in lines:
        own = (times if line.times is None else line.times) - origin
        shown = (own > 0) | (not log_time)
        values = (np.where(line.values > 0, line.values, np.nan) if log else line.values)[shown]
        alone = (_alone(values) | (len(values) < FEW_POINTS)) & line.marked
        style = {"marker": "o", "markersize": 4, "markevery": alone} if alone.any() else {}
        axes.plot(own[shown], values, label=line.label, color=line.colour, linestyle=line.dashes, **style)
    axes.set(title=title, xlabel=label, xscale="log" if log_time else "linear", yscale="log" if log else "linear")
    if times[-1] > (first := times[times > origin][0] if log_time else times[0]):
        axes.set_xlim(first - origin, times[-1] - origin)
    if log:
        label_few_decades(axes.yaxis)
    axes.grid(True)


def label_few_decades(axis: Axis, digits: int = 6) -> None:
    low, high = axis.get_view_interval()
    if high < 200 * low:
        axis.set_major_locator(MaxNLocator(5) if high < 6 * low else LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter(lambda value, _: short(value, digits))
        axis.set_minor_locator(NullLocator())


def _alone(values: Floats) -> np.ndarray:
    """The points between two gaps, as readings that come now and then leave them."""
    known = np.pad(np.isfinite(values), 1)
    return known[1:-1] & ~known[:-2] & ~known[2:]


def draw_energies(axes: Axes, times: Floats, lines: Sequence[Line]) -> None:
    """Draws energies against time. That of a rough start would dwarf the rest, so it runs off the top."""
    energies = np.array([line.values for line in lines])
    later = energies[:, len(times) // 100 + 1 if len(times) > FEW_POINTS and not wants_log_time(times) else 0 :]
    later = later[np.isfinite(later)]
    log = len(later) > 0 and later.max() > 30 * later.min() > 0
    draw_lines(axes, times, lines, "Energy", log)
    if len(later) and np.nanmax(energies) - np.nanmin(energies) < 1e-10 * later.max():  # Only round-off varies.
        axes.set_ylim(0.95 * later.max(), 1.05 * later.max())
    elif not log and len(later) and np.nanmax(energies) > later.max() + np.ptp(later) > later.max() * (1 + 1e-9):
        axes.set_ylim(later.min() - 0.05 * np.ptp(later), later.max() + 0.15 * np.ptp(later))


def forecast_start(times: Floats, misfit: Floats) -> float | None:
    """The time of the last step that had readings, if the run goes on past it."""
    known = np.flatnonzero(np.isfinite(misfit))
    return float(times[known[-1]]) if len(known) and known[-1] < len(times) - 1 else None


def shade_forecast(axes: Axes, times: Floats, start: float) -> None:
    start, end = start - time_origin(times), times[-1] - time_origin(times)
    axes.axvspan(max(start, axes.get_xlim()[0]), end, color=SHADE, zorder=0, linewidth=0)
    axes.text(0.98, 0.97, "forecast", transform=axes.transAxes, ha="right", va="top", color=GREY)
