"""The flow that chcda learn has fitted: its velocity over the last fitted frame, and its viscosity."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from chcda.figures import style
from chcda.figures.arrow_lattice import arrow_counts, full_speed, top_speed
from chcda.figures.arrows import draw_arrows
from chcda.results.movies import SavedMovies
from chcda.results.reader import SavedResults


def viscosity_text(report: Mapping[str, Any]) -> str:
    """The viscosity with its band, or the bound that takes its place."""
    value, low, high = (style.short(report.get(f"viscosity{end}") or 0.0, 3) for end in ("", "_low", "_high"))
    if report.get("viscosity") is None:
        return f"no flow found, η > {low}"
    return f"η = {value} ({low} to {high})"


def draw_velocity(movies: SavedMovies, results: SavedResults, wells: tuple[float, float], axes: Axes) -> None:
    assert movies.velocity is not None
    movie, report, units = movies.seen, results.report or {}, results.units
    frame, extent = movie.frame(movie.fitted - 1), tuple(movie.bounds.T.ravel())
    axes.imshow(frame, style.FIELD_COLOURS, vmin=wells[0], vmax=wells[1], extent=extent)
    axes.set(xlim=extent[:2], ylim=extent[2:])
    columns, rows = arrow_counts(np.divide(*movie.grid.extent))
    some = np.ix_(*(((np.arange(n) + 0.5) * side / n).astype(int) for n, side in zip((rows, columns), movie.shape)))
    places, vectors = movie.grid.points()[some], np.moveaxis(movies.velocity, 0, -1)[some]
    if top_speed(vectors) > 0:
        inside = np.isfinite(vectors).all(axis=2)
        draw_arrows(axes, places[inside], vectors[inside], full_speed(vectors), columns)
    unit = style.literal(f", in {units.length}/{units.time}") if units.length and units.time else ""
    doubt = "\n(not to be believed)" * (report.get("explains") is False)
    axes.set(title=f"Last fitted flow{unit}\n{viscosity_text(report)}{doubt}", facecolor=style.BACKGROUND)
    axes.set(xticks=[], yticks=[], xlabel="\n")  # The label keeps room for the arrows' key.
    axes.spines[:].set_visible(False)
