"""The summary of chcda learn: the material with its bands, the forecast's errors, the morphology, and some frames."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from chcda.figures import curves, style
from chcda.figures.learned_flow import draw_velocity, viscosity_text
from chcda.figures.morphology import movie_panels
from chcda.figures.page import Page, Panel
from chcda.observations.movies.grid import PixelGrid
from chcda.observations.movies.movie import Movie
from chcda.results.movies import SavedMovies
from chcda.results.reader import SavedResults
from chcda.results.sampling import MeshSampler
from chcda.results.tables import Columns
from chcda.support.arrays import Floats
from chcda.support.units import bar_length, with_unit

# In inches: the most that a frame is tall, and the room for its title.
TALLEST_FRAME, TITLE_ROOM = 2.9, 0.42
CURVES = {"potential": "Chemical potential f′(c), up to a constant", "mobility": "Mobility M(c)"}
ERRORS = {
    "persistence": ("last fitted frame", style.GREY, ":"),
    "blur": ("its best blur", style.ORANGE, "--"),
    "model": ("forecast", style.BLUE, "-"),
}

# A title, an image, and whether it is a difference.
Picture = tuple[str, Floats, bool]


def draw_learning(page: Page, results: SavedResults) -> Figure:
    movies, material = results.movies, results.material
    assert material is not None
    panels: list[Panel] = [partial(_draw_curve, name, material, results) for name in CURVES]
    if results.forecast and len(results.forecast["time"]):
        panels.append(partial(_draw_errors, results.forecast, results))
    if movies is None:
        return page.draw([panels])
    rows, shapes = _pictures(movies, results), movie_panels(results, movies.seen)
    width, height = movies.seen.grid.extent
    tall = np.clip((style.WIDTH / 3 - 0.9) * height / width, 0.8, TALLEST_FRAME) + TITLE_ROOM
    if movies.velocity is not None:
        shapes = [*shapes, partial(draw_velocity, movies, results, page.wells)]
    frames = partial(_draw_frames, rows, movies.seen, page.wells, style.literal(results.units.length))
    return page.draw([panels, shapes] if shapes else [panels], below=(tall * len(rows), frames))


def caption(results: SavedResults) -> str:
    report, movie, parts = results.report or {}, results.movies.seen if results.movies else None, []
    length, area = map(style.literal, (results.units.length, results.units.area))
    if movie is not None:
        width, height = (with_unit(style.short(side, 4), length) for side in movie.grid.extent)
        parts += [
            f"{movie.fitted:,} frames fitted, {movie.withheld:,} held out",
            f"a field {width} wide and {height} high",
        ]
    shown = {"noise": "noise {}", "interface_width": "interface {} wide", "kappa": "κ = {} sets the scale of f and M"}
    parts += [
        text.format(with_unit(style.short(report[key], 3), unit))
        for (key, text), unit in zip(shown.items(), ("", length, area))
        if isinstance(report.get(key), float)
    ]
    of_flow = f"\nViscosity, in proportion to κ: {viscosity_text(report)}" if "viscosity" in report else ""
    return "  ·  ".join(parts) + of_flow


def _draw_curve(name: str, material: Columns, results: SavedResults, axes: Axes) -> None:
    c, curve, low, high = (material[key] for key in ("c", name, f"{name}_low", f"{name}_high"))
    if (movies := results.movies) is not None and movies.counts.any():
        heights = 0.35 * movies.counts / movies.counts.max()
        look = {"color": style.BACKGROUND, "transform": axes.get_xaxis_transform(), "label": "compositions seen"}
        axes.fill_between(movies.edges, np.append(heights, 0), step="post", linewidth=0, **look)
    stands = (results.report or {}).get("stands")
    falls = isinstance(stands, dict) and stands.get(name) is False
    colour = style.VERMILION if falls else style.BLUE
    axes.fill_between(c, low, high, color=colour, alpha=0.25, linewidth=0, label="95% band")
    axes.plot(c, curve, "--" if falls else "-", color=colour, linewidth=1.3, label="learned")
    for number, phase in enumerate(results.wells if (results.report or {}).get("phases") else ()):
        axes.axvline(phase, color=style.INK, linewidth=0.8, linestyle=":", label=None if number else "phases")
    # Outside the compositions seen, the curves and their bands may be as large as they like.
    inner = curve[(c >= results.wells[0]) & (c <= results.wells[1])]
    bottom, top = (inner.min(), inner.max()) if len(inner) else (curve.min(), curve.max())
    room = 0.9 * (top - bottom) or 1.0
    axes.set(title=CURVES[name] + "\n(not to be believed)" * falls, xlabel="c", xlim=c[[0, -1]])
    if name == "mobility" and results.units.diffusivity:
        axes.set_ylabel(curves.labelled("M", results.units.diffusivity))
    axes.set_ylim((0, 1.6 * top or 1.0) if name == "mobility" else (bottom - room, top + room))
    axes.yaxis.set_major_formatter(lambda value, _: style.short(round(value / room, 9) * room, 4))
    if name == "potential":
        axes.legend(loc="upper center", ncols=2, columnspacing=1.0, handlelength=1.4)


def _draw_errors(forecast: Columns, results: SavedResults, axes: Axes) -> None:
    movie = results.movies.seen if results.movies else None
    lead = forecast["time"] - (movie.times[movie.fitted - 1] if movie else 0.0)
    for name, (label, colour, dashes) in ERRORS.items():
        axes.plot(lead, forecast[name], dashes, color=colour, marker="o" if len(lead) < 30 else "", ms=3, label=label)
    if isinstance(noise := (results.report or {}).get("noise"), float) and noise > 0:
        axes.axhspan(0, noise, color=style.SHADE, linewidth=0, label="noise")
    axes.set(
        title="Error on the held-out frames, RMS",
        xlabel=curves.labelled("lead time" if movie else "time", results.units.time),
    )
    axes.set_xlim(left=0 if movie else None)
    axes.set_ylim(0, 1.3 * max(forecast[name].max() for name in ERRORS) or 1.0)
    axes.legend(loc="upper left", ncols=2, columnspacing=1.0)


def _pictures(movies: SavedMovies, results: SavedResults) -> list[list[Picture]]:
    """A row for the middle and the last held-out frame, and one for a forecast past the end."""

    def at(time: float) -> str:
        return with_unit(curves.at_time({"time": movie.times}, time), style.literal(results.units.time))

    movie, frames, rows = movies.seen, movies.forecast_frames, list[list[Picture]]()
    past_the_end = results.last is not None and results.last.time > movie.times[-1]
    for index in sorted({*frames[-1:], *frames[(len(frames) - 1) // 2 :][: 0 if past_the_end else 1]}):
        seen, forecast = movie.frame(index), movies.forecast.frame(frames.index(index))
        difference = np.where(movies.scored, forecast - seen, np.nan)
        titles = f"Held-out frame, {at(movie.times[index])}", f"Its forecast from {at(movie.times[movie.fitted - 1])}"
        rows.append(
            [(titles[0], seen, False), (titles[1], forecast, False), ("Difference, where scored", difference, True)]
        )
    if past_the_end:
        assert results.last is not None and results.mesh is not None
        states = results.states_near([(movie.times[-1] + results.last.time) / 2, results.last.time], lambda _: None)
        sampler = MeshSampler(results.mesh, PixelGrid(movie.bounds, (2 * movie.shape[0], 2 * movie.shape[1])))
        images = [state.image("phi", sampler) for state in states]
        rows.append([(f"Last frame, {at(movie.times[-1])}", movie.frame(len(movie.times) - 1), False)])
        rows[-1] += [(f"Forecast, {at(state.time)}", image, False) for state, image in zip(states, images)]
    shown = sorted({0, len(movie.times) // 2, len(movie.times) - 1})
    return rows or [[(f"Frame, {at(movie.times[index])}", movie.frame(index), False) for index in shown]]


def _draw_frames(
    rows: list[list[Picture]], movie: Movie, wells: tuple[float, float], unit: str, area: SubFigure
) -> None:
    """Draws the pictures. Differences have the scale of the frames' contrast, so a good forecast leaves them pale."""
    reach, grid = (wells[1] - wells[0]) / 2, area.subplots(len(rows), 3, squeeze=False)
    for axes in grid.flat:
        axes.set_visible(False)
    for line, pictures in zip(grid, rows):
        for axes, (title, image, is_difference) in zip(line, pictures):
            colours, (low, high) = (
                (style.DIFFERENCE_COLOURS, (-reach, reach)) if is_difference else (style.FIELD_COLOURS, wells)
            )
            drawn = axes.imshow(image, colours, vmin=low, vmax=high, extent=tuple(movie.bounds.T.ravel()))
            axes.set(visible=True, title=title, facecolor=style.BACKGROUND, xticks=[], yticks=[])
            axes.spines[:].set_visible(False)
            bar = area.colorbar(drawn, cax=axes.inset_axes((1.02, 0, 0.035, 1)))
            bar.outline.set_visible(False)
            bar.set_ticks([low, high], labels=[style.short(low, 3), style.short(high, 3)])
        _draw_scale_bar(line[0], float(np.ptp(movie.bounds[:, 0])), unit)


def _draw_scale_bar(axes: Axes, width: float, unit: str) -> None:
    length = bar_length(width)
    label = with_unit(style.short(length), unit)
    bar = AnchoredSizeBar(
        axes.transData, length, label, "lower left", 0.3, 0.3, 3, size_vertical=width / 90, label_top=True
    )
    bar.patch.set(linewidth=0, alpha=0.85)
    axes.add_artist(bar)
