"""The summary of chcda verify: errors against mesh size and step size, and the long nudged run."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from chcda.figures import style
from chcda.figures.page import Page, Panel
from chcda.results.tables import Columns
from chcda.support.arrays import Floats, Ints

PANELS_IN_A_ROW = 2
STUDIES = {"space": ("Convergence in space", "mesh size h"), "time": ("Convergence in time", "step size Δt")}
NORMS = {"l2": "$L^2$", "h1": "$H^1$", "h2": "$H^2$"}


def draw_verification(page: Page, orders: Columns | None, theorem: Columns | None) -> Figure:
    """Draws the panels of the orders and of the theorem. Either table may be absent."""
    panels = (_order_panels(orders) if orders else []) + (_theorem_panels(theorem) if theorem else [])
    return page.draw([panels[first : first + PANELS_IN_A_ROW] for first in range(0, len(panels), PANELS_IN_A_ROW)])


def _groups(keys: Sequence) -> dict:
    """The rows of each distinct key, in the order of their first appearance."""
    rows = defaultdict(list)
    for row, key in enumerate(keys):
        rows[key].append(row)
    return {key: np.array(found) for key, found in rows.items()}


def _order_panels(table: Columns) -> list[Panel]:
    factors = list(zip(*(table[name] for name in ("scheme", "ts_type", "norm"))))
    panels: list[Panel] = []
    # A flow has other norms, so it gets panels of its own.
    kinds = [" with flow" if scheme == "flow" else "" for scheme in table["scheme"]]
    for (study, dimension, kind), rows in _groups(list(zip(table["study"], table["dimension"], kinds))).items():
        title, size_label = STUDIES.get(study, (style.literal(study), "size"))
        series = {key: rows[some] for key, some in _groups([factors[row] for row in rows]).items()}
        panels.append(partial(_draw_orders, f"{title}{kind}, {dimension:g}D", size_label, series, table))
    return panels[: 6 * PANELS_IN_A_ROW]


def _draw_orders(title: str, label: str, series: dict[tuple, Ints], numbers: dict[str, Floats], axes: Axes) -> None:
    """Draws errors against sizes, and gives the order between the two finest.

    Each pair of schemes has a colour and a marker, and each norm has its own dashes.
    """
    methods, norms = list(_groups([key[:2] for key in series])), list(_groups([key[2] for key in series]))
    shown: set[float] = set()
    for key, rows in series.items():
        rows = rows[(numbers["size"][rows] > 0) & (numbers["error"][rows] > 0)]
        rows = rows[np.argsort(numbers["size"][rows])]
        sizes, errors = numbers["size"][rows], numbers["error"][rows]
        name = ", ".join(
            " ".join(NORMS.get(word.lower()) or style.literal(word) for word in part.split()) for part in key
        )
        if len(sizes) > 1 and sizes[1] > sizes[0]:
            name += f": order {np.log(errors[1] / errors[0]) / np.log(sizes[1] / sizes[0]):.2f}"
        method, norm = methods.index(key[:2]), norms.index(key[2])
        look = {"marker": style.MARKERS[method % len(style.MARKERS)], "ls": style.DASHES[norm % len(style.DASHES)]}
        axes.plot(sizes, errors, color=style.colours(len(methods))[method], fillstyle="none", label=f" {name}", **look)
        shown = max(shown, set(sizes), key=len)
    axes.set(title=title, xlabel=label, ylabel="error")
    if shown:
        axes.set(xscale="log", yscale="log")
        axes.set_xticks(sorted(shown), [f"{size:.3g}" for size in sorted(shown)])
        axes.xaxis.set_minor_locator(NullLocator())
    axes.grid(True)
    axes.legend(loc="upper left", bbox_to_anchor=(1.0, 1), fontsize=8, labelspacing=0.25, handlelength=3)


def _theorem_panels(table: Columns) -> list[Panel]:
    return [
        partial(_draw_theorem, scheme, {name: column[rows] for name, column in table.items()})
        for scheme, rows in list(_groups(list(table["scheme"])).items())[: 2 * PANELS_IN_A_ROW]
    ]


def _draw_theorem(scheme: str, columns: dict[str, Floats], axes: Axes) -> None:
    """Draws the long run. Time is linear while the error falls, to show an exponential, and then logarithmic."""
    times, errors = columns["time"], columns["error_l2"]
    axes.plot(times, columns["free_error_l2"], color=style.VERMILION, linestyle="--", label="not nudged")
    axes.plot(times, errors, color=style.BLUE, label="nudged")
    axes.plot(times, columns["level"], color=style.INK, linestyle=":", label="discretisation level")
    axes.set_xlabel("time")
    settled = times[(errors < 2 * columns["level"]) & (times > 0)]
    if len(settled) and 10 * settled.min() < times.max():
        axes.set_xscale("symlog", linthresh=10 ** np.ceil(np.log10(settled.min())), linscale=2)
        axes.set(xlim=(0, times.max()), xlabel="time: linear up to the second tick, then logarithmic")
    axes.set(title=f"From a wrong start, {style.literal(scheme)}", ylabel="error, in $L^2$")
    axes.set_yscale("log" if (errors > 0).any() else "linear")
    axes.grid(True)
    axes.legend(loc="center right")
