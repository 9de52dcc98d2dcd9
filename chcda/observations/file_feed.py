"""The readings of a file, step by step, at sensors that are placed in the mesh."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from chcda.observations.batch import Batch
from chcda.observations.operator import ObservationOperator
from chcda.observations.pixels import place_pixels, place_windows
from chcda.observations.readings.series import Readings, time_tolerance
from chcda.observations.sensors import Placer
from chcda.physics.cahn_hilliard.material import Material
from chcda.support.arrays import Floats, Ints
from chcda.support.errors import InputError
from chcda.support.parallel import from_root

# This part of a step's readings, those of least deviation, have full weight. A judgement: it keeps one very precise
# sensor from silencing the others.
BEST_SHARE = 0.25
# A reading whose deviation is below this, in half gaps, has full weight in any case. A judgement.
ALWAYS_TRUSTED = 0.01
# One whose deviation is above this never has. A judgement.
NEVER_TRUSTED = 0.1
# No weight is quite 0, so that every sensor stays in the nudging term.
LEAST_TRUST = 1e-12


class FileFeed:
    """The readings of a file. Rank 0 alone has them, and passes on those of each step. Every method is collective.

    `velocity` has a feed for each component that the file gives, by its axis. Its readings keep the user's units.
    `times` are those of any reading, and all else is of c.
    """

    readings: Readings

    def __init__(
        self, path: Path, readings: Readings | None, placer: Placer, material: Material, is_of_c: bool = True
    ) -> None:
        self.path, self._placer, self.material, self._comm = path, placer, material, placer.space.comm
        self._scaled: Callable[[Floats], Floats] = material.scaled if is_of_c else np.asarray
        if readings is not None:
            self.readings = readings
        self.points, self.times, self.count, self.epoch, axes = self._comm.bcast(
            readings and (readings.points, readings.times, readings.count, readings.epoch, list(readings.velocity))
        )
        self.inside = placer.inside(self.points)
        require_some_inside(
            self.inside, self.points, placer, f"{'' if is_of_c else 'the velocity in '}-observations {path}"
        )
        self._pixels: ObservationOperator | None = None
        self._window: Floats | None = None
        self.velocity: dict[int, FileFeed] = {}
        self.move_to(placer)
        for axis in axes:
            self.velocity[axis] = FileFeed(path, readings and readings.velocity[axis], placer, material, is_of_c=False)
            self.times = np.union1d(self.times, self.velocity[axis].times)

    def move_to(self, placer: Placer) -> None:
        """Places the sensors in another mesh of the same domain from now on."""
        self._placer, self._live, self._sensors = placer, np.empty(0, np.int64), placer.place(self.points[:0])
        if self._pixels is not None:
            self.take_as_pixels(self._pitch)
        for component in self.velocity.values():
            component.move_to(placer)

    def take_as_pixels(self, pitch: Floats | None) -> None:
        self._pitch: Floats | None = pitch
        self._pixels = place_pixels(self._placer.space, self.points[self.inside], pitch)

    def take_as_windows(self, sides: Floats) -> None:
        """Takes each reading as the mean over a box with these sides, wherever it lies."""
        self._window = sides

    def fingerprint(self, until: float) -> str:
        # A component whose readings all come later may have been appended since.
        begun = [one for one in self.velocity.values() if one.times[0] <= until + time_tolerance(until, until)]
        own = from_root(self._comm, lambda: self.readings.fingerprint(until))
        return " ".join([own, *(component.fingerprint(until) for component in begun)])

    def points_read(self, start: float, end: float) -> Floats:
        """The positions of the sensors in the domain that have a reading from `start` to `end`."""

        def read() -> Ints:
            seen, slack = np.zeros(len(self.points), bool), time_tolerance(start, end)
            for _, sensors, _ in self.readings.in_time_order(
                *np.searchsorted(self.readings.times, [start - slack, end + slack])
            ):
                seen[sensors] = True
                if seen.all():
                    break
            return np.flatnonzero(seen & self.inside)

        return self.points[from_root(self._comm, read)]

    def place(self, live: Ints) -> ObservationOperator:
        """The operator of the sensors with these numbers, which are all inside. It is kept while they stay the same."""
        if not np.array_equal(live, self._live):
            if self._window is not None:
                self._sensors = place_windows(self._placer.space, self.points[live], self._window)
            elif self._pixels is None:
                self._sensors = self._placer.place(self.points[live])
            else:
                self._sensors = self._pixels.subset(np.cumsum(self.inside)[live] - 1)
            self._live = live
        return self._sensors

    def interpolated(self, start: float, end: float) -> Batch | None:
        """The readings at `end`, on the straight line between each sensor's two that lie around it."""
        live, values = from_root(self._comm, lambda: self.readings.at(start, end))
        kept = self.inside[live]
        return Batch(self.place(live[kept]), self._scaled(values[kept])) if kept.any() else None

    def taken(self, start: float, end: float, origin: float, fixed_steps: bool) -> Batch | None:
        """The readings that were taken in the step, of a run that began at `origin`."""
        tolerance = time_tolerance(start, end)
        if np.searchsorted(self.times, start - tolerance) == np.searchsorted(self.times, end + tolerance, "right"):
            return None
        taken = from_root(self._comm, lambda: self.readings.taken(start, end))
        if taken is None or not (kept := self.inside[taken.sensors]).any():
            return None
        sensors, readings = self.place(taken.sensors[kept]), self._scaled(taken.values[kept])
        trust = None if taken.deviations is None else trust_in(taken.deviations[kept] / self.material.half_gap)
        times, latest = taken.times[kept], taken.times[kept].max()
        interval = latest - max(float(np.sort(taken.previous[kept])[len(times) // 2]), origin)
        on_the_end = times.min() >= end - tolerance
        if start == end or (fixed_steps and on_the_end and interval <= end - start + 2 * tolerance):
            return Batch(sensors, readings, trust)
        lags = None if on_the_end else (end - times) / (end - start)
        return Batch(sensors, readings, trust, None, interval, latest - max(taken.last_of_any, origin), lags)


class RunFeed:
    """A file as the `Feed` of one run. Between readings it follows the model, or a straight line if `linear`."""

    def __init__(self, file: FileFeed, origin: float, linear: bool, fixed_steps: bool) -> None:
        self._file, self._origin, self._linear, self._fixed_steps = file, origin, linear, fixed_steps

    def batch(self, start: float, end: float) -> Batch | None:
        if self._linear:
            return self._file.interpolated(start, end)
        batch = self._file.taken(start, end, self._origin, self._fixed_steps)
        if batch is None and start == self._origin and (first := self._file.taken(start, start, start, True)):
            return first.for_first_step(self._file.material.rate)
        return batch

    def of_velocity(self) -> list["RunFeed | None"]:
        files = (self._file.velocity.get(axis) for axis in range(self._file.points.shape[1]))
        return [RunFeed(file, self._origin, self._linear, self._fixed_steps) if file else None for file in files]


def trust_in(deviations: Floats) -> Floats | None:
    """Weights like 1/σ², up to 1 for the best quarter of the readings and for those that give no deviation."""
    if np.isnan(deviations).all():
        return None
    good = np.clip(np.nanquantile(deviations, BEST_SHARE), ALWAYS_TRUSTED, NEVER_TRUSTED)
    trust = np.maximum((good / np.fmax(deviations, good)) ** 2, LEAST_TRUST)
    return None if trust.min() == 1 else trust


def require_some_inside(inside: np.ndarray, points: np.ndarray, placer: Placer, source: str) -> None:
    if not inside.any():
        raise InputError(
            f"all {len(points):,} sensors of {source} are outside the domain. They span {span_of(points)}, "
            f"and the mesh spans {span_of(placer.space.mesh.bounds)}. Check their units and their origin."
        )


def span_of(points: np.ndarray) -> str:
    return " x ".join(f"[{line.min():g}, {line.max():g}]" for line in points.T)
