"""From -observations and its options to a feed of checked readings, and what the user is told of them."""

import copy
import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from chcda.fem.space import Space
from chcda.inputs.images.files import is_movie
from chcda.inputs.tables.headings import VELOCITY
from chcda.mesh.builtin import BoxGrid
from chcda.mesh.geometry import place
from chcda.mesh.loaded import LoadedMesh
from chcda.observations.file_feed import FileFeed
from chcda.observations.movies import screening
from chcda.observations.movies.as_readings import PixelValues
from chcda.observations.movies.filters import binned, cached, calibrated, masked, without_codes
from chcda.observations.movies.grid import PixelGrid
from chcda.observations.movies.movie import Movie
from chcda.observations.movies.statistics import lost_detail
from chcda.observations.readings.calibration import FEW_CODES, Calibration, Tally
from chcda.observations.readings.files import is_hdf5, open_readings
from chcda.observations.readings.series import Readings, time_tolerance
from chcda.observations.readings.streamed import StreamedReadings
from chcda.observations.sensors import Placer
from chcda.options.settings import Settings
from chcda.physics.cahn_hilliard.material import Material
from chcda.problem.defaults import end_time_of
from chcda.problem.domain import Shape
from chcda.problem.flat_field import full_scale
from chcda.problem.flow import FlowChoice
from chcda.problem.mask import mask_of, mesh_for, read_mask
from chcda.problem.material import material_of
from chcda.problem.movie import IMAGE_OPTIONS, MOVIE_OPTIONS, STEADYING_OPTIONS, on_every_rank, open_movie, steadied
from chcda.support.arrays import Floats
from chcda.support.errors import InputError
from chcda.support.parallel import from_root, on_root
from chcda.support.reporter import Reporter
from chcda.support.runtime import MPI
from chcda.support.words import counted

# A reading so many half gaps from the middle of the wells is wild. A judgement: no state lies there, even with noise.
FARTHEST_READING = 2.5
# More wild readings than this part of all are no accidents, but other units or a code. A judgement.
MOST_WILD = 0.1
# A speed of so many times the fluid's own, and the usual one in its file, is no reading. A judgement.
FASTEST_READING = 100.0
# Pixels are averaged until about this many lie along a box of the mesh, which has two nodes along it. A judgement.
BLOCKS_A_BOX = 1.5
# That is done only if a block then has so many along it, so with over 2.25 along a box. A judgement: averaging fewer
# would blur the image, and save little.
FEWEST_PIXELS_A_BLOCK = 1.5
# A mesh that would cover fewer pixels of size 1 than this is in other units than the image. A judgement.
FEWEST_PIXELS_ACROSS = 4
# The check of all values, the steps and the checkpoints' digest each ask for a frame, so binned frames are kept, in up
# to so many bytes. A judgement: small beside the memory of a run that needs more.
BYTES_KEPT = 160 * 2**20
# Larger frames are kept to this number all the same, since a step looks at those before and after its own.
FEWEST_KEPT = 6


class Observations:
    """The file of -observations. Making it reads only the headers of images, on which the mesh may depend.

    Every method is collective.
    """

    feed: FileFeed

    def __init__(self, comm: MPI.Comm, settings: Settings, given: Collection[str], reporter: Reporter) -> None:
        assert settings.observations is not None
        self._comm, self._settings, self._reporter = comm, settings, reporter
        self.path, self._name = settings.observations, f"-observations {settings.observations}"
        self.movie = on_every_rank(comm, self._open_images)  # None for a table. After `open`, rank 0's frames are of c
        self._binned: Movie | None = None  # on rank 0
        self._blocks, self._wild = (0, 0), 0
        flow = FlowChoice.of(settings)
        is_nudged = flow and flow.fluid.given is None and "velocity" in (settings.nudge_fields or ("velocity",))
        self._flow = flow if is_nudged else None
        if not self._flow and (named := [role for role in VELOCITY if role in (settings.observations_columns or ())]):
            raise InputError(
                f"-observations_columns names {named[0]}, a component of the velocity, and this run nudges none. Leave "
                "it out, or give a -viscosity and -nudge_fields c,velocity"
            )
        is_table = not self.movie and not from_root(comm, lambda: is_hdf5(self.path))
        idle = [
            *(() if self.movie else idle_without_a_movie(settings)),
            *(() if is_table else ("observations_columns",)),
        ]
        used = ("observations_pixel",) if self._reads_windows else ()
        if names := [f"-{name}" for name in idle if name in given and name not in used]:
            reporter.warn(f"{self.path} is not the kind of file that {' and '.join(names)} would apply to.")
        if "observations_dark" in given and settings.observations_flat is None and not settings.observations_bleaching:
            reporter.warn("without -observations_flat or -observations_bleaching, -observations_dark is not used.")

    @property
    def _reads_windows(self) -> bool:
        """Whether these are readings of sensors that average over a width which the user has given."""
        settings = self._settings
        return not self.movie and settings.nudge_type == "average" and settings.observations_pixel is not None

    def _open_images(self) -> Movie | None:
        if not is_movie(self.path):
            return None
        movie = open_movie(self._settings)
        if movie.white is not None and self._settings.observations_map is None:
            (low, high), first = material_of(self._settings).wells, movie.frame(0)
            raise InputError(
                f"{self._name} holds grey levels, from {np.nanmin(first):g} to {np.nanmax(first):g} at first. Say "
                f"what they stand for, as with -observations_map 0:{low:g},{full_scale(first, movie.white)}:{high:g}"
            )
        for notice in movie.notices:
            self._reporter.notice(notice)
        return movie

    @property
    def pitch(self) -> Floats:
        """The width and height of a block of pixels."""
        assert self.movie is not None
        return self.movie.grid.extent / self._blocks[::-1]

    def open(self, placer: Placer, material: Material, as_pixels: bool, box: float | None = None) -> None:
        """Makes `feed`. Rank 0 reads every value once, to check it against the `material`.

        Pixels are averaged to suit the mesh, or for an adaptive one to suit boxes with the side `box`.
        """
        space, has_mask = placer.space, self._settings.observations_mask is not None
        if self.movie is not None:
            self._blocks = self._blocks_for(self.movie, placer, box)
            self.movie = self.movie if has_mask else self._laid_on(self.movie, space.mesh.bounds)
        readings = on_root(self._comm, lambda: self._read(space, material))
        self.feed = feed = FileFeed(self.path, readings, placer, material)
        if self._reads_windows:
            feed.take_as_windows(np.full(space.dimension, self._settings.observations_pixel))
        elif as_pixels:
            feed.take_as_pixels(self.pitch if self.movie else None)
        if len(outside := feed.points[~feed.inside]) and not (self.movie and has_mask):
            some = f"{len(outside) / len(feed.points):.1%} of the image" if self.movie else None
            warn_of_outside(self._reporter, outside, self._name, some)
        if feed.velocity:
            places = np.vstack([one.points[~one.inside] for one in feed.velocity.values()])
            if further := sorted(set(map(tuple, places)) - set(map(tuple, outside))):
                warn_of_outside(self._reporter, np.array(further), f"the velocity in {self._name}")

    def _laid_on(self, movie: Movie, bounds: Floats) -> Movie:
        """The movie moved onto the mesh, if it is as large as the mesh's bounding box and so a picture of it."""
        pixel, extent = movie.grid.pixel, movie.grid.extent
        if (abs(bounds[0]) < 1e-6 * pixel).all() or (abs(bounds[1] - bounds[0] - extent) > pixel).any():
            return movie
        self._reporter.notice(f"the images have the size of the mesh, so their corner is laid at {place(bounds[0])}.")
        return replace(movie, grid=PixelGrid(movie.bounds + bounds[0], movie.shape))

    def _blocks_for(self, movie: Movie, placer: Placer, box: float | None) -> tuple[int, int]:
        """The rows and columns of blocks into which the pixels are averaged."""
        mesh = placer.space.mesh
        if mesh.dimension == 3:
            raise InputError(f"{self._name} holds images, and the mesh is 3D. Leave -mesh out, or give a plane one.")
        if not movie.has_scale and np.ptp(mesh.bounds, axis=0).max() < FEWEST_PIXELS_ACROSS < max(movie.shape):
            fitting = np.ptp(mesh.bounds[:, 0]) / movie.shape[1]
            raise InputError(
                f"{self._name} gives no pixel size, and with pixels of 1 the mesh would cover only a corner of it. "
                f"To make it as wide as the mesh, give -observations_pixel {fitting:.10g}"
            )
        box = box or math.sqrt(4 * placer.space.measure / mesh.total_cells)
        blocks = np.ceil(BLOCKS_A_BOX * movie.grid.extent[::-1] / box - 1e-6)
        rows, columns = np.where(FEWEST_PIXELS_A_BLOCK * blocks > movie.shape, movie.shape, blocks).tolist()
        return int(rows), int(columns)

    def _read(self, space: Space, material: Material) -> Readings:
        settings = self._settings
        plausible = material.middle - FARTHEST_READING * material.half_gap
        calibration = Calibration(
            settings.observations_missing or (), settings.observations_map, (plausible, 2 * material.middle - plausible)
        )
        try:
            if self.movie is not None:
                self.movie = self._concentrations(self.movie, calibration, material)
                kept = max(BYTES_KEPT // (8 * math.prod(self._blocks)), FEWEST_KEPT)
                self._binned = cached(binned(self.movie, self._blocks), kept)
                readings: Readings = StreamedReadings(PixelValues(str(self.path), self._binned))
            else:
                names = settings.observations_columns
                readings = open_readings(
                    self.path, space.dimension, calibration, names, settings.sensors, self._flow is not None
                )
        finally:  # Where all readings are wild, this is the cause to name.
            self._judge(copy.copy(calibration.tally), material)
        for axis, component in readings.velocity.items():
            assert self._flow is not None
            self._check_speeds(
                VELOCITY[axis], component, self._flow.scales(space, material, settings.ts_init_time).unit
            )
        for notice in readings.notices:
            self._reporter.notice(notice)
        return readings

    def _check_speeds(self, name: str, readings: Readings, own_speed: float) -> None:
        """Refuses what must be a code for no reading. A velocity has no wells to judge it by."""
        blocks = (values for *_, values in readings.in_time_order(0, len(readings.times)) if len(values))
        usual, extremes = np.array([(np.median(abs(one)), one[abs(one).argmax()]) for one in blocks]).T
        extreme = extremes[abs(extremes).argmax()]
        if abs(extreme) > FASTEST_READING * max(np.median(usual), own_speed):
            raise InputError(
                f"{self._name}: {name} reads {extreme:g}, and its usual size is {np.median(usual):.2g}. If that is a "
                f"code for no reading, give -observations_missing {extreme:.9g}. Otherwise remove it."
            )

    def _concentrations(self, movie: Movie, calibration: Calibration, material: Material) -> Movie:
        """The frames of c inside the sample. Any drift is removed toward the first frame, from which a run starts."""
        settings = self._settings
        inside = mask_of(movie, settings.observations_mask)
        if not (settings.observations_drift or settings.observations_bleaching):
            return calibrated(masked(movie, inside), calibration)
        # A hot pixel would bias a frame's shift and its mean, and interpolation would spread it to its neighbours.
        movie, spikes = without_codes(movie, settings.observations_missing), screening.SpikeCount()
        # The wells say where the readings belong, so no frame's screening depends on another's.
        low, high = sorted(calibration.inverse(np.array(material.wells)).tolist())
        histogram = screening.Histogram((low + high) / 2, high - low)
        movie = steadied(screening.without_spikes(movie, histogram, spikes), settings, inside, 0).movie
        if warning := spikes.warning(movie):
            self._reporter.warn(warning)
        return calibrated(movie, calibration)

    def _judge(self, tally: Tally, material: Material) -> None:
        low, high = material.wells
        wild = f"{tally.wild:,} of its {counted(tally.given, 'reading')}, such as {tally.first_wild:g}"
        if tally.wild > max(MOST_WILD * tally.given, 1) or tally.wild == tally.given > 0:
            few = len(tally.wild_values) <= FEW_CODES
            codes = ",".join(f"{code:.9g}" for code in sorted(tally.wild_values)) if few else "CODE"
            raise InputError(
                f"{self._name}: {wild}, are far outside the wells at {low:g} and {high:g}. The file runs from "
                f"{tally.lowest:g} to {tally.highest:g}. For other units give -observations_map R1:C1,R2:C2, or "
                f"-wells; for a code that means no reading, -observations_missing {codes}"
            )
        if tally.wild:
            self._wild = tally.wild
            self._reporter.warn(f"{self._name}: left out {wild}, as far outside the wells at {low:g} and {high:g}.")

    def require_use(self, settings: Settings) -> None:
        """Refuses a new run that would pass no reading."""
        times, start, end = self.feed.times, settings.ts_init_time, end_time_of(settings)
        if settings.ts_adapt_type == "none" and settings.ts_max_steps is not None:
            end = min(end, start + settings.ts_max_steps * settings.ts_dt)
        slack = time_tolerance(start, start + min(settings.ts_dt, end - start))
        ahead = times[times > start + slack]
        at_the_start = abs(times - start).min() <= slack
        reached = times[0] if settings.observations_bridge == "linear" or at_the_start else ahead.min(initial=math.inf)
        starts_from_a_frame = self.movie is not None and settings.initial is None and times[0] <= start + slack
        if settings.ts_max_steps == 0 or starts_from_a_frame or (len(ahead) and reached <= end + slack):
            return
        if len(times) == 1 and not len(ahead):
            mend = "Give an earlier -ts_init_time, or give the readings as -initial."
        elif len(ahead) and times[0] <= start + slack:
            mend = f"The first to count is at {ahead[0]:.15g}: give -ts_max_time {times[-1]:.15g}, or more steps."
        else:
            mend = f"Give -ts_init_time {times[0]:.15g} -ts_max_time {times[-1]:.15g}"
        raise InputError(
            f"{self._name} has readings from t = {times[0]:.15g} to {times[-1]:.15g}, and a run from t = {start:.15g} "
            f"to {end:.15g} would use none. {mend}"
        )

    def frame_near(self, time: float) -> tuple[float, Floats] | None:
        """For rank 0. The last frame up to that time, or else the first, as its time and its block means."""
        if self._binned is None:
            return None
        index = self._frame_index(time)
        return float(self._binned.times[index]), self._binned.frame(index)

    def lost_detail(self, time: float) -> float:
        """The root mean square of what the averaging of pixels took from the frame near that time, less its noise."""
        if self.movie is None or self._blocks == self.movie.shape:
            return 0.0

        def measure() -> float:
            assert self.movie is not None and self._binned is not None
            return lost_detail(self.movie.frame(index := self._frame_index(time)), self._binned.frame(index))

        return from_root(self._comm, measure)

    def _frame_index(self, time: float) -> int:
        assert self.movie is not None
        times = self.feed.times
        taken = times[max(int(np.searchsorted(times, time + 1e-9 * np.ptp(times), side="right")) - 1, 0)]
        return int(np.searchsorted(self.movie.times, taken))

    def describe(self) -> dict[str, str]:
        """The header's lines on the readings."""
        feed, movie = self.feed, self.movie
        span = f"t = {feed.times[0]:.12g} to {feed.times[-1]:.12g}" + (f" s from {feed.epoch}" if feed.epoch else "")
        where = f"{span}, in {self.path}" + (f"; {counted(self._wild, 'outlier')} left out" if self._wild else "")
        if movie is None:
            # Sensors that move read most of their places only once.
            kind = "place" if len(feed.times) > 2 and feed.count < 2 * len(feed.points) else "sensor"
            of_velocity = "".join(f"; {one.count:,} of {VELOCITY[axis]}" for axis, one in feed.velocity.items())
            return {"readings": f"{feed.count:,} from {counted(int(feed.inside.sum()), kind)}, {where}{of_velocity}"}
        size = "{1} x {0} pixels".format(*movie.shape)
        size += "" if self._blocks == movie.shape else ", averaged to {1} x {0}".format(*self._blocks)
        return {"readings": f"{counted(len(movie.times), 'frame')} of {size}, {where}", **movie.header}

    def close(self) -> None:
        if self.movie is not None and self.movie.close:
            self.movie.close()
        elif hasattr(self, "feed") and self._comm.rank == 0:
            self.feed.readings.close()


def idle_without_a_movie(settings: Settings) -> tuple[str, ...]:
    """The options that go unused with no movie in -observations. The others may serve an image in -initial."""
    return (*(MOVIE_OPTIONS if settings.initial else IMAGE_OPTIONS), *STEADYING_OPTIONS)


def shape_of_mask(settings: Settings, observations: Observations | None) -> Shape | None:
    """How to mesh -observations_mask, which covers the images, or without them the rectangle of -mesh_length."""
    path, movie = settings.observations_mask, observations.movie if observations else None
    if path is None:
        return None

    def shape(grid: BoxGrid) -> LoadedMesh:
        bounds = movie.bounds if movie else np.outer([0, 1], grid.lengths[:2])
        return mesh_for(read_mask(path, movie.shape if movie else None, bounds[1]), bounds, grid)

    return shape


def warn_of_outside(reporter: Reporter, outside: Floats, source: str, amount: str | None = None) -> None:
    amount = amount or counted(len(outside), "sensor")
    reporter.warn(f"{source}: left out {amount} outside the domain, such as {place(outside[0])}.")
