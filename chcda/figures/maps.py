"""Pseudocolour maps of fields and images on the domain."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import TriMesh
from matplotlib.colorbar import Colorbar
from matplotlib.colors import Normalize
from matplotlib.figure import FigureBase
from matplotlib.tri import Triangulation

from chcda.figures.arrows import Flow, draw_flow
from chcda.figures.section import Section
from chcda.figures.style import BACKGROUND, COLOURS, DIFFERENCE_COLOURS, FIELD_COLOURS, INK, WIDTH, short
from chcda.results.field_names import Quantity
from chcda.results.sampling import SavedMesh
from chcda.support.arrays import Floats

# A domain that is wider than this for its height has its maps one above another.
WIDE = 2.5
# One that is longer still than this, either way, is stretched, or it would be a line.
LONGEST = 14.0
# Inches beside a map for its labels and colour bar, above and below it, and the most that it is tall.
SIDE_MARGIN, TOP_MARGIN, TALLEST_MAP = 1.3, 0.9, 4.0


@dataclass(frozen=True)
class Map:
    """One picture. `field` has a value at each node; or, with `bounds`, it is an image between those two corners."""

    title: str
    field: Floats
    sensors: Floats | None = None
    is_difference: bool = False
    bounds: Floats | None = None
    mesh: SavedMesh | None = None  # of a field that may not be on the mesh of the page
    trail: Floats | None = None  # where the sensors have been
    flow: Flow | None = None
    is_speed: bool = False


def draw_map(axes: Axes, section: Section, shown: Map, wells: tuple[float, float]) -> ScalarMappable:
    """Draws one map. Its colours span the two phases, or its own range: about zero, or for a speed from zero."""
    name, (low, high) = FIELD_COLOURS, wells
    if shown.is_difference:
        high = float(np.nanmax(abs(shown.field), initial=0)) or 1e-16 * (high - low)
        low, name = -high, DIFFERENCE_COLOURS
    if shown.is_speed:
        low, high, name = 0.0, float(shown.field.max()) or 1.0, COLOURS[Quantity.VELOCITY]
    look = {"cmap": name, "norm": Normalize(low, high), "in_layout": False}
    if shown.bounds is None:
        mesh = Triangulation(*section.positions.T, section.triangles)
        # This is what tripcolor makes, without the path for each triangle that it builds to find the limits.
        colours = TriMesh(mesh, array=section.sample(shown.field), rasterized=True, **look)
        axes.add_collection(colours, autolim=False)
    else:
        rising, extent = shown.field[::-1], tuple(shown.bounds[:, section.axes].T.ravel())
        pixels = rising if section.axes == [0, 1] else rising.T
        colours = axes.imshow(pixels, origin="lower", extent=extent, aspect="auto", **look)
    if shown.trail is not None:
        trail = section.project(shown.trail)
        axes.scatter(*trail.T, s=min(6.0, 2000 / len(trail)), c="white", linewidths=0, in_layout=False)
    if shown.sensors is not None and len(shown.sensors):
        _mark(axes, section.project(shown.sensors))
    frame_map(axes, section, shown.title)
    if shown.flow is not None:
        draw_flow(axes, section, shown.flow)
    return colours


def frame_map(axes: Axes, section: Section, title: str) -> None:
    """Gives the axes the limits and the shape of the section."""
    aspect = _aspect(section)
    axes.set(xlim=section.limits[:, 0], ylim=section.limits[:, 1], facecolor=BACKGROUND)
    axes.set_box_aspect(1 / np.clip(aspect, 1 / LONGEST, LONGEST))
    axes.set_title(title + ("" if 1 / LONGEST <= aspect <= LONGEST else " (stretched)"))
    axes.spines[:].set_visible(False)


def label_axes(axes: Axes, section: Section) -> None:
    for label, axis in zip((axes.set_xlabel, axes.set_ylabel), section.axes):
        label("xyz"[axis], labelpad=2)


def colour_bar(axes: Axes, section: Section, colours: ScalarMappable) -> Colorbar:
    # A bar inside the map's own frame of reference stays as tall as the map, whatever its shape.
    unit = 1 / np.clip(_aspect(section), 1 / LONGEST, WIDE + 1)
    bar = axes.figure.colorbar(colours, cax=axes.inset_axes((1 + 0.035 * unit, 0, 0.045 * unit, 1)))
    bar.outline.set_visible(False)
    return bar


def _mark(axes: Axes, sensors: Floats) -> None:
    """Draws the sensors as dots, which hide at most about a twentieth of the field however many they are."""
    area = min(22.0, 2000 / len(sensors))
    rim = 0.6 if area > 6 else 0.0
    axes.scatter(*sensors.T, s=area, c="white", edgecolors=INK, linewidths=rim, clip_on=not rim, in_layout=False)


def _aspect(section: Section) -> float:
    width, height = section.limits[1] - section.limits[0]
    return float(width / height)


def map_layout(sections: Sequence[Section], count: int) -> tuple[list[float], tuple[float, float]]:
    """The height of each row, and the width and height of all, in inches, for `count` maps on each section."""
    aspects = [min(_aspect(section), LONGEST) for section in sections]
    if len(sections) == 1 and aspects[0] > WIDE:
        heights, columns = [min((WIDTH - 2) / aspects[0], 2.6)] * count, 1
    elif count == 1:
        heights, columns = [min((WIDTH / len(sections) - SIDE_MARGIN) / min(aspects), TALLEST_MAP)], len(sections)
    else:
        columns = 2 if count == 4 and aspects[0] > 1.25 else count
        tallest = TALLEST_MAP if len(sections) == 1 else 2.7
        heights = [min((WIDTH / columns - SIDE_MARGIN) / aspect, tallest) for aspect in aspects] * (count // columns)
    width = min(WIDTH, columns * (SIDE_MARGIN + 0.3 + max(heights) * max(aspects)))
    return heights, (width, sum(heights) + TOP_MARGIN * len(heights))


def draw_maps(area: FigureBase, sections: Sequence[Section], maps: Sequence[Map], wells: tuple[float, float]) -> None:
    """Draws each map on each section. In a solid, the planes of one map share its colour scale."""
    heights = map_layout(sections, len(maps))[0]
    cuts = [(cut.on(one.mesh) if one.mesh else cut, one) for cut in sections for one in maps]
    grid = area.subplots(len(heights), len(cuts) // len(heights), squeeze=False, height_ratios=heights)
    for axes, (section, shown) in zip(grid.flat, cuts):
        title = f"{shown.title}; {section.plane}" if section.plane else shown.title
        colours = draw_map(axes, section, replace(shown, title=title), wells)
        bar = colour_bar(axes, section, colours)
        ticks = np.linspace(colours.norm.vmin, colours.norm.vmax, 3)
        digits = (
            2 if shown.is_difference or shown.is_speed else 4 + max(0, int(np.log10(abs(ticks).max() / np.ptp(ticks))))
        )
        bar.set_ticks(ticks, labels=[short(tick, digits) for tick in ticks])
        label_axes(axes, section)
        if shown.flow is not None:  # On a small map its key reaches past the middle.
            axes.xaxis.label.set_x(0.25)
