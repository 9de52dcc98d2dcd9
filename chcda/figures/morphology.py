"""Panels of a run's morphology: its length against the Lifshitz-Slyozov law, its domains, and its structure factor."""

from collections.abc import Sequence
from functools import cache, partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from chcda.figures import curves, style
from chcda.figures.page import Panel
from chcda.observations.movies.movie import Movie
from chcda.results.reader import SavedResults
from chcda.results.states import State
from chcda.results.structure_factor import StructureFactor, is_box
from chcda.results.tables import Columns
from chcda.support.errors import Warn
from chcda.support.units import Units

LENGTH_TITLE, DOMAINS_TITLE, STRUCTURE_TITLE = "Length: domain over interface", "Domains of high c", "Structure factor"
# The parts of the run at which the structure factor is drawn, and the range of it that is shown.
SHARES, DEPTH = (0.05, 0.25, 1.0), 1e-5


def morphology_panels(results: SavedResults, warn: Warn) -> list[Panel]:
    """The panels of a run. There are none unless it has an interface at two times after the start."""
    table = results.morphology
    if not (table and results.history and {"length", "domains"} <= table.keys()):
        return []
    start = results.history["time"][0]
    if np.count_nonzero((table["time"] > start) & (table["length"] > 0)) < 2:
        return []
    panels: list[Panel] = [partial(_length, table, start), partial(_domains, table, start)]
    if results.mesh is not None and results.last is not None and is_box(results.mesh):
        states = results.states_near(start + np.multiply(SHARES, results.last.time - start), warn)
        later = [state for state in states if state.time > start]
        panels += [partial(_structure_factor, later, results)] if later else []
    return panels


def movie_panels(results: SavedResults, seen: Movie) -> list[Panel]:
    """The panels of learn's frames and its forecast. A movie does not tell its age, so no law is drawn."""
    table = results.morphology
    if not (table and {"length", "domains", "phase_fraction"} <= table.keys() and len(table["time"])):
        return []
    if table["time"][0] >= seen.times[-1]:  # Before chcda 0.2.0, only a forecast was measured.
        return []
    titles = {"length": LENGTH_TITLE, "domains": DOMAINS_TITLE, "phase_fraction": "Share of the phase of high c"}
    return [partial(_of_movie, table, seen, results.units, *item) for item in titles.items()]


def _of_movie(table: Columns, seen: Movie, units: Units, column: str, title: str, axes: Axes) -> None:
    origin = curves.time_origin(seen.times[[0, -1]])
    times, values, later = table["time"] - origin, table[column], table["time"] > seen.times[-1]
    axes.plot(times[~later], values[~later], "o", color=style.INK, markersize=3.5, label="movie")
    if later.any():
        axes.plot(times[later], values[later], ".-", color=style.BLUE, label="forecast")
        axes.legend(loc="best")
    axes.set(title=title, xlabel=curves.labelled(curves.time_label(origin), units.time))
    axes.set_ylim(0, 1 if column == "phase_fraction" else 1.1 * np.nanmax(values, initial=0) or 1)
    if column == "length":
        axes.set_ylabel(curves.labelled("length", units.length))
        # While the first domains appear there is next to no interface. Those lengths are left to run off the top.
        if np.isfinite(values).any():
            axes.set_ylim(0, min(axes.get_ylim()[1], 2 * np.nanmax(values[np.nanargmin(values) :])))
    if column == "domains":
        axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.grid(True)


def _against_age(axes: Axes, table: Columns, start: float, column: str, title: str) -> None:
    later = table["time"] > start
    age, values = table["time"][later] - start, table[column][later]
    axes.plot(age, values, color=style.BLUE, marker="o", markersize=4 if len(age) < 60 else 0)
    axes.set(title=title, xlabel=curves.time_label(start), xscale="log")
    curves.label_few_decades(axes.xaxis, 4)
    axes.grid(True)


def _length(table: Columns, start: float, axes: Axes) -> None:
    _against_age(axes, table, start, "length", LENGTH_TITLE)
    known = (table["time"] > start) & (table["length"] > 0)
    age, lengths = table["time"][known] - start, table["length"][known]
    # The law holds late, so it passes through the last point. It ends a little below the lowest.
    last = lengths[-1]
    span = np.array([max(age[0], age[-1] * (0.8 * lengths.min() / last) ** 3), age[-1]])
    law = "$t^{1/3}$" + ", without flow" * ("circularity" in table)
    axes.plot(span, last * np.cbrt(span / age[-1]), "--", color=style.INK, linewidth=1.2, label=law)
    axes.set_yscale("log")
    # While the first drops appear there is next to no interface. Those lengths are left to run off the top.
    if len(later := lengths[lengths.argmin() :]) > 2 and lengths.max() > 2 * later.max():
        axes.set_ylim(0.75 * later[0], 1.5 * later.max())
    curves.label_few_decades(axes.yaxis)
    axes.legend(loc="best")


def _domains(table: Columns, start: float, axes: Axes) -> None:
    _against_age(axes, table, start, "domains", DOMAINS_TITLE)
    axes.set_ylim(np.array([-0.03, 1.05]) * max(axes.get_ylim()[1], 1))
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))


def _structure_factor(states: Sequence[State], results: SavedResults, axes: Axes) -> None:
    of, peak = cache(partial(StructureFactor, is_adapted=results.adapts)), 0.0
    for state, colour in zip(states[::-1], style.PALETTE):
        wavenumbers, power = of(state.mesh_of("phi"))(state.fields["phi"])
        axes.plot(wavenumbers, power, color=colour, label=curves.at_time(results.history, state.time))
        peak = max(peak, power.max(initial=0))
    axes.set(title=STRUCTURE_TITLE, xlabel="wavenumber k", xscale="log")
    curves.label_few_decades(axes.xaxis, 4)
    if peak > 0:
        axes.set(ylim=(DEPTH * peak, 3 * peak), yscale="log")
    axes.legend(loc="best")
    axes.grid(True)
