"""Samples the snapshots of a field on square pixels, and streams them to a TIFF stack, an array or a movie."""

import math
import os
import shutil
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from chcda.figures.arrow_lattice import arrow_counts, speed_of_rest, top_speed
from chcda.figures.learned_movie import learned_movie
from chcda.figures.stacks import FrameStream, write_npy, write_tiff
from chcda.observations.movies.grid import PixelGrid
from chcda.observations.movies.movie import Movie
from chcda.results.atomic import replacing_output
from chcda.results.field_names import Quantity, quantity_of, velocity_beside
from chcda.results.reader import SavedResults
from chcda.results.sampling import MeshSampler, Plane, image_axes
from chcda.support.arrays import Floats
from chcda.support.errors import InputError

# By suffix: the bytes of a pixel. Movies are compressed.
BYTES_A_PIXEL = {".tif": 4, ".tiff": 4, ".npy": 8, ".gif": 0, ".mp4": 0}
MOVIES = (".gif", ".mp4")
MOST_PIXELS_A_SIDE = 2**14
# Unless they are given: pixels across a small cell, and the fewest and the most along the longest side.
USUAL_PIXELS = {"image": (4, 64, 1024), "volume": (2, 16, 128), "movie": (2, 600, 1200)}
# The finest cells of an adapted mesh are all needed, so their nodes get a pixel each, up to 2²⁴ pixels in a frame.
MOST_FOR_ADAPTED = {"image": 4096, "volume": 256}


class Export:
    """One export, whose pixels start at the mesh's lowest corner. Making it checks all input, and writes nothing."""

    def __init__(
        self, results: SavedResults, file: Path, pixels: int | None, name: str, slice: str | None, overwrite: bool
    ) -> None:
        self._results, self._name, self.file, self.suffix = results, name, file, file.suffix.lower()
        if self.suffix not in BYTES_A_PIXEL:
            raise InputError(f"cannot tell the format of {file}. End its name in .tif, .npy, .gif or .mp4.")
        self.sampler: MeshSampler | None = None  # of snapshots
        # A forecast past the last frame is a run's, and may cover more than the stored part of the movie.
        is_of_a_run = quantity_of(name) is not Quantity.CONCENTRATION and results.last is not None
        if results.movies and name == "forecast" and (results.times > results.movies.seen.times[-1]).any():
            self._name, is_of_a_run = "phi", True
        if results.movies and not is_of_a_run:
            self.stack = self._of_learning(results.movies.seen, pixels, slice)
        else:
            self.stack = self._of_snapshots(pixels, slice)
        self.stack = replace(self.stack, units=results.units)
        size = len(self.stack.times) * math.prod(self.stack.shape) * self.stack.components * BYTES_A_PIXEL[self.suffix]
        _check_target(results, file, overwrite, size)

    def _of_snapshots(self, pixels: int | None, slice: str | None) -> FrameStream:
        results, is_movie = self._results, self.suffix in MOVIES
        mesh, last = results.require_field(self._name)
        if slice is None and is_movie and mesh.dimension == 3:
            slice = "z"
        plane = None if slice is None else Plane.parse(slice, mesh)
        extents = np.ptp(mesh.bounds, axis=0)[image_axes(mesh, plane)]
        if pixels is None:
            pixels = _usual_pixels(results, self._name, extents, is_movie)
        shape, pixel = tuple(_shape(extents, pixels)), float(extents.max() / pixels)
        self.corner = mesh.bounds[0, image_axes(mesh, plane)[::-1]]
        self.sampler = sampler = MeshSampler(mesh, PixelGrid.of_pixels(pixel, shape, self.corner), plane)
        frames = (state.image(self._name, sampler) for state in results.series())
        times, quantity = results.times if results.snapshots else np.array([last.time]), quantity_of(self._name)
        stack = FrameStream(frames, shape, times, pixel, results.wells, quantity=quantity)
        if quantity is not Quantity.CONCENTRATION:
            top = (
                max(
                    top_speed(values.reshape(len(values), -1))
                    for values in (one.values(self._name) for one in results.series())
                )
                or 1.0
            )
            is_vector = quantity is Quantity.VELOCITY
            stack = replace(
                stack,
                wells=(0.0 if is_vector and is_movie else -top, top),
                components=mesh.dimension if is_vector else 1,
            )
        return replace(stack, arrows=self._arrows(sampler)) if is_movie else stack

    def _arrows(self, pixels: MeshSampler) -> Floats | None:
        """The velocity in the picture's plane, on a lattice and in every frame, unless the fluid is at rest."""
        results, name = self._results, velocity_beside(self._name)
        if name not in results.names:
            return None
        columns, rows = arrow_counts(pixels.grid.shape[1] / pixels.grid.shape[0])
        lattice = MeshSampler(pixels.mesh, PixelGrid(pixels.grid.bounds, (rows, columns)), pixels.plane)
        arrows = np.array([state.image(name, lattice)[..., pixels.axes[::-1]] for state in results.series()])
        return arrows if top_speed(arrows) > speed_of_rest(results) else None

    def _of_learning(self, seen: Movie, pixels: int | None, slice: str | None) -> FrameStream:
        if slice is not None:
            raise InputError("a slice is a plane through a 3D domain, and a movie is 2D. Leave the slice out.")
        extents = seen.grid.extent[::-1]
        if pixels is None:
            pixels = seen.shape[extents.argmax()]
            pixels *= math.ceil(USUAL_PIXELS["movie"][1] / pixels) if self.suffix in MOVIES else 1
        movie = learned_movie(self._results, self._name, _shape(extents, pixels))
        self.corner, pixel = seen.bounds[0], float(extents.max() / pixels)
        return FrameStream(movie.frames(), movie.shape, movie.times, pixel, self._results.wells, movie.fitted)

    def write(self, progress: Callable[[int], None] = lambda done: None) -> None:
        """Writes the file, and tells `progress` how many frames are done."""
        writer = write_npy if self.suffix == ".npy" else write_tiff
        if self.suffix in MOVIES:
            from chcda.figures import movies

            writer = movies.write_gif if self.suffix == ".gif" else movies.write_mp4
        with replacing_output(self.file) as temporary:
            writer(temporary, replace(self.stack, frames=self._frames(progress)))

    def _frames(self, progress: Callable[[int], None]) -> Iterator[Floats]:
        for done, frame in enumerate(self.stack.frames, 1):
            yield frame
            progress(done)


def _shape(extents: Floats, pixels: int) -> list[int]:
    """The nearest whole number of square pixels along each side."""
    if not (isinstance(pixels, int | np.integer) and 0 < pixels <= MOST_PIXELS_A_SIDE):
        raise InputError(f"{pixels!r} is not a number of pixels. Give a whole number from 1 to {MOST_PIXELS_A_SIDE}.")
    counts = np.rint(pixels * extents / extents.max()).astype(int)
    if not counts.all():
        needed = math.floor(extents.max() / extents.min() / 2) + 1
        mend = f"Ask for {needed} or more" if needed <= MOST_PIXELS_A_SIDE else "Use Field.image in Python"
        raise InputError(
            f"with {pixels} pixels along its longest side, the domain is thinner than half a pixel. {mend}."
        )
    return counts.tolist()


def usual_shape(results: SavedResults, slice: str | None) -> list[int]:
    """The default shape of an array of a field that is on the shared mesh."""
    assert results.mesh is not None
    plane = None if slice is None else Plane.parse(slice, results.mesh)
    extents = np.ptp(results.mesh.bounds, axis=0)[image_axes(results.mesh, plane)]
    return _shape(extents, _usual_pixels(results, "phi", extents, False))


def _usual_pixels(results: SavedResults, name: str, extents: Floats, is_movie: bool) -> int:
    """The default count of pixels: enough for the smaller cells, or up to half as many again to fit all sides."""
    kind = "movie" if is_movie else "image" if len(extents) == 2 else "volume"
    across, fewest, most = USUAL_PIXELS[kind]
    size = min(mesh.fine_size if results.adapts else np.quantile(mesh.sizes, 0.1) for mesh in results.meshes_of(name))
    if results.adapts and not is_movie:
        most = int(np.clip(round(2 * extents.max() / size), most, MOST_FOR_ADAPTED[kind]))
    least = round(np.clip(across * extents.max() / size, fewest, most))
    least = min(max(least, round(2 * extents.max() / extents.min())), MOST_PIXELS_A_SIDE)
    choices = np.arange(least, min(1.5 * least, MOST_PIXELS_A_SIDE + 1), dtype=int)
    counts = choices[:, None] * extents / extents.max()
    return int(choices[abs(counts - np.rint(counts)).max(axis=1).round(6).argmin()])


def _check_target(results: SavedResults, file: Path, overwrite: bool, size: int) -> None:
    target = Path(os.path.realpath(file))
    if results.folder.is_result(target):
        raise InputError(f"{file} leads to {target}, which is one of the results. Give another file.")
    if os.path.lexists(target) and not os.path.isfile(target):
        raise InputError(f"{file} is not an ordinary file. Give another name.")
    if not (os.path.isdir(target.parent) and os.access(target.parent, os.W_OK | os.X_OK)):
        raise InputError(f"cannot write {file}: {target.parent} is not a folder that we can write to. Give another.")
    if not overwrite and (option := results.option_that_names(target)):
        raise InputError(f"{file} is this run's -{option}. Give another file, or -overwrite to replace it.")
    if size > (free := shutil.disk_usage(target.parent).free):
        raise InputError(
            f"{file} would take {size / 2**30:.3g} GiB, and {free / 2**30:.3g} are free there. Ask for fewer pixels."
        )
