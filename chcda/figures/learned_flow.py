"""The flow that chcda learn has fitted: its velocity over the last fitted frame, and its viscosity."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from chcda.figures import style
from chcda.results.movies import SavedMovies
from chcda.results.reader import SavedResults
from chcda.support.units import with_unit

# The arrows along the longer side, chosen for their look.
ARROWS = 20


def viscosity_text(report: Mapping[str, Any]) -> str:
    """The viscosity with its band, or the bound that takes its place."""
    value, low, high = (report.get(f"viscosity{end}") or 0.0 for end in ("", "_low", "_high"))
    if not value:
        return "no flow found" + (f": η > {style.short(low, 3)}" if low else "")
    if not low:
        return f"η < {style.short(high, 3)}"
    return "η = {} ({} to {})".format(*(style.short(number, 3) for number in (value, low, high)))


def draw_flow(movies: SavedMovies, results: SavedResults, wells: tuple[float, float], axes: Axes) -> None:
    assert movies.velocity is not None
    movie, report, units = movies.seen, results.report or {}, results.units
    extent = tuple(movie.bounds.T.ravel())
    axes.imshow(
        movie.frame(movie.fitted - 1), style.FIELD_COLOURS, vmin=wells[0], vmax=wells[1], extent=extent, alpha=0.55
    )
    stride = max(round(max(movie.shape) / ARROWS), 1)
    some = (slice(min(stride, *movie.shape) // 2, None, stride),) * 2
    points, velocity = movie.grid.points()[some], movies.velocity[:, *some]
    if top := float(np.nan_to_num(np.hypot(*velocity)).max()):
        scale = top / (1.5 * stride * min(movie.pixel))
        axes.quiver(*points.T, *velocity.swapaxes(1, 2), color=style.INK, angles="xy", scale_units="xy", scale=scale)
    unit = style.literal(f"{units.length}/{units.time}") if units.length and units.time else ""
    doubt = "\n(not to be believed)" * (report.get("explains") is False)
    axes.set(title=f"Flow at the last fitted frame\n{viscosity_text(report)}{doubt}", xticks=[], yticks=[])
    axes.set(xlabel=f"longest arrow: {with_unit(style.short(top, 2), unit)}", facecolor=style.BACKGROUND)
    axes.grid(visible=False)
    axes.spines[:].set_visible(False)
