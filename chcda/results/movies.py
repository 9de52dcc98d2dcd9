"""forecast.h5: the movie that `learn` saw, and its forecast of the held-out frames. It needs neither MPI nor PETSc."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from chcda.observations.movies.grid import PixelGrid
from chcda.observations.movies.movie import Movie
from chcda.results.store import add_datasets, new_file, reading, verified
from chcda.support.arrays import Floats, Mask
from chcda.support.errors import InputError

MATERIAL_COLUMNS = ("c", "potential", "potential_low", "potential_high", "mobility", "mobility_low", "mobility_high")
FORECAST_COLUMNS = ("time", "model", "persistence", "blur")


def write_movies(path: Path, seen: Movie, forecasts: Iterable[Floats], arrays: Mapping[str, np.ndarray]) -> None:
    """Frames are taken one at a time, and each is a dataset. `arrays` are further datasets, by their names."""
    with new_file(path, "forecast", {"fitted": seen.fitted}) as file:
        add_datasets(file, {"times": seen.times, "bounds": seen.bounds, **arrays})
        for name, frames in (("movie", seen.frames()), ("forecast", forecasts)):
            for number, frame in enumerate(frames):
                add_datasets(file, {f"{name}/{number}": frame.astype(np.float32)})


@dataclass(frozen=True)
class SavedMovies:
    """The contents of forecast.h5. The frames stay in the file until they are read."""

    seen: Movie
    forecast: Movie  # of some or all of the held-out frames
    forecast_frames: list[int]  # the frame of `seen` that each of those is a forecast of
    scored: Mask  # the pixels at which they were compared
    edges: Floats  # of the bins of a histogram of the fitted frames
    counts: Floats  # in those bins
    velocity: Floats | None  # (x and y, rows, columns) at the last fitted frame, if a flow was found

    @classmethod
    def open(cls, path: Path) -> "SavedMovies":
        written = path.stat().st_mtime_ns

        def read(name: str) -> Floats:
            with reading(path) as file:
                if path.stat().st_mtime_ns != written:
                    raise InputError(f"{path} was replaced after its folder was opened. Open the folder again.")
                return np.asarray(file[name][()], float)

        with verified(path, ["forecast"]) as file:
            times, grid = file["times"][()], PixelGrid(file["bounds"][()], file["movie/0"].shape)
            frames = file["forecast_frames"][()].tolist() if "forecast" in file else []
            return cls(
                Movie(
                    times, grid, lambda index: read(f"movie/{index}"), withheld=len(times) - int(file.attrs["fitted"])
                ),
                Movie(times[frames], grid, lambda index: read(f"forecast/{index}")),
                frames,
                file["scored"][()] > 0 if "scored" in file else np.zeros(grid.shape, bool),
                file["histogram/edges"][()],
                file["histogram/counts"][()],
                file["velocity"][()] if "velocity" in file else None,
            )
