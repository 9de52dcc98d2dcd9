"""The files of chcda learn, beside its report. docs/files.md describes them. Each function is for one rank."""

import textwrap
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from chcda.observations.movies.filters import cropped
from chcda.observations.movies.frame_morphology import morphology_of
from chcda.observations.movies.movie import Movie
from chcda.observations.movies.statistics import sampled
from chcda.results import morphology
from chcda.results.atomic import replace_text
from chcda.results.folder import Folder
from chcda.results.history import write_csv
from chcda.results.movies import FORECAST_COLUMNS, MATERIAL_COLUMNS, write_movies
from chcda.results.tables import LARGEST
from chcda.support.arrays import Floats, Mask

COMMENT_WIDTH = 120
# The bins of the histogram of compositions, which the figure draws under the curves. Chosen for its look.
HISTOGRAM_BINS = 60
# The level that parts the phases is kept within this part of the compositions seen, since a phase that the movie has
# not reached is only a guess. A judgement.
LEVEL_LIMITS = (0.25, 0.75)


def write_material(folder: Folder, comments: Iterable[str], options: Mapping[str, str], curves: Floats) -> list[Path]:
    """Writes material.opts for a run, and material.csv with the `curves` and their bands."""
    wrapper = textwrap.TextWrapper(COMMENT_WIDTH, initial_indent="# ", subsequent_indent="#   ")
    lines = [line for text in comments for line in wrapper.wrap(text)]
    lines += [f'-{name} "{text}"' if " " in text else f"-{name} {text}" for name, text in options.items()]
    files = [folder.path / "material.opts", folder.path / "material.csv"]
    replace_text(files[0], "\n".join(lines) + "\n")
    write_csv(files[1], MATERIAL_COLUMNS, curves.clip(-LARGEST, LARGEST))
    return files


def write_forecast_errors(folder: Folder, rows: Sequence[Sequence[float]]) -> Path:
    write_csv(path := folder.path / "forecast.csv", FORECAST_COLUMNS, rows)
    return path


def write_morphology(folder: Folder, movie: Movie, phases: Sequence[float] | None, width: float) -> Path:
    """Puts the rows of the movie's frames before those of a forecast past the last. `width` is δ, in pixels."""
    level = float(np.clip(np.mean(phases or movie.levels), *np.quantile(movie.levels, LEVEL_LIMITS)))
    rows = morphology.joined(morphology_of(movie, level, width), morphology.rows_in(folder), movie.times[-1])
    write_csv(folder.morphology, morphology.COLUMNS, rows)
    return folder.morphology


def write_frames(
    folder: Folder,
    movie: Movie,
    compositions: Floats,
    window: tuple[slice, slice],
    forecasts: Mapping[int, Floats],
    scored: Mask | None,
    velocity: Floats | None = None,
) -> None:
    """Writes forecast.h5: the movie in a `window` of pixels, and its `forecasts` there by the index of their frame.

    The `velocity` is that at the last fitted frame, as an image of each component.
    """
    edges = np.linspace(compositions[0], compositions[-1], HISTOGRAM_BINS + 1)
    counts = sum(np.histogram(movie.frame(index), edges)[0] for index in sampled(movie.fitted))
    arrays = {"histogram/edges": edges, "histogram/counts": counts}
    if scored is not None:
        arrays |= {"forecast_frames": np.array(list(forecasts)), "scored": scored.astype(np.uint8)}
    if velocity is not None:
        arrays["velocity"] = velocity[:, *window].astype(np.float32)
    write_movies(folder.path / "forecast.h5", cropped(movie, window), forecasts.values(), arrays)
