"""Arrows of a flow over a map, with a key that gives their scale."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.transforms import ScaledTranslation

from chcda.figures.arrow_lattice import arrow_counts, full_speed, top_speed
from chcda.figures.section import Section
from chcda.figures.style import GREY, INK, short
from chcda.support.arrays import Floats

# The key stands so many inches below the map, in line with the label of its axis.
KEY_DROP = 0.37
# White with a dark rim shows on both phases and on the interface between them.
_LOOK = {"facecolor": "white", "edgecolor": INK, "linewidth": 0.35, "headwidth": 3.6, "headlength": 4}


@dataclass(frozen=True)
class Flow:
    """A velocity at the nodes of a map's mesh. In a solid, the arrows show its part in the plane."""

    velocity: Floats
    least_scale: float = 0.0  # The key's arrow stands for this speed at least.
    rest: float = 0.0  # A fluid that is nowhere faster is at rest.


def draw_flow(axes: Axes, section: Section, flow: Flow) -> None:
    """The axes have their final limits and shape."""
    if top_speed(flow.velocity) <= flow.rest:
        _label(axes, 1.0, "at rest")
        return
    (low, high), counts = section.limits, arrow_counts(1 / (axes.get_box_aspect() or 1))
    places = low + (high - low) * (np.indices(counts).reshape(2, -1).T + 0.5) / counts
    points = np.full((len(places), section.mesh.dimension), section.plane.level if section.plane else 0.0)
    points[:, section.axes] = places
    vectors = section.mesh.evaluate(flow.velocity, points)[:, section.axes]
    inside = np.isfinite(vectors).all(axis=1)
    draw_arrows(
        axes,
        places[inside],
        vectors[inside],
        max(full_speed(flow.velocity), float(f"{flow.least_scale:.1g}")),
        counts[0],
    )


def draw_arrows(axes: Axes, places: Floats, vectors: Floats, speed: float, columns: int) -> None:
    """Draws vectors that stand on a lattice of so many columns, and the key. One spacing stands for `speed`."""
    look = _LOOK | {"units": "width", "width": 0.11 / columns, "scale": speed * columns, "headaxislength": 3.6}
    axes.quiver(*places.T, *vectors.T, angles="xy", pivot="middle", minlength=0.7, in_layout=False, **look)
    below = axes.transAxes + ScaledTranslation(0, -KEY_DROP, axes.figure.dpi_scale_trans)
    axes.quiver(1, 0, speed, 0, pivot="tip", transform=below, clip_on=False, in_layout=False, **look)
    _label(axes, 1 - 1.3 / columns, f"speed {short(speed)}")


def _label(axes: Axes, right: float, text: str) -> None:
    axes.xaxis.get_offset_text().set(x=0, ha="left")  # An axis's power of ten would stand where the key does.
    place = {"xycoords": "axes fraction", "xytext": (0, -72 * KEY_DROP), "textcoords": "offset points"}
    axes.annotate(text, (right, 0), ha="right", va="center", color=GREY, size=9, in_layout=False, **place)
