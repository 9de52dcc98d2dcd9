"""Synthetic readings: the sensors of a twin experiment, and what they read of its truth."""

import copy
import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from chcda.assimilation.truth import Moment, Truth
from chcda.observations.batch import Batch
from chcda.observations.motion import Motion, Occasion
from chcda.observations.operator import ObservationOperator
from chcda.support.arrays import Floats
from chcda.support.words import counted

# It keeps the sensors' noise apart from the streams 0 and 1, which random initial states draw from the same seed.
NOISE_STREAM = 2
# A trail has about so many positions. A judgement: more would hide the field in the figure.
LONGEST_TRAIL = 2000


class Placed(NamedTuple):
    """The same sensors in the mesh of the run that they nudge, and in that of the field that they read."""

    nudging: ObservationOperator
    reading: ObservationOperator


class Reading(NamedTuple):
    sensors: ObservationOperator  # in the mesh of the nudged run
    values: Floats  # in its scaling; those of the velocity are in the user's units


@dataclass
class Trail:
    """Where moving sensors have been lately, as rows of a step and a position."""

    rows: Floats
    seed: int  # of the sensors that it follows, where a sweep has several

    def note(self, step: int, points: Floats) -> None:
        """Adds a reading, in the place of any from a rejected try at that step."""
        earlier = self.rows[self.rows[:, 0] < step][-LONGEST_TRAIL:]
        self.rows = np.vstack([earlier, np.column_stack([np.full(len(points), step), points])])


@dataclass(frozen=True)
class Instrument:
    """Sensors whose Gaussian noise and jumps depend on the seed and the step alone, so on no partition or restart.

    Sensors that have a `motion` are placed anew for each reading, and `first` is where they start.
    """

    first: Placed
    deviation: float
    seed: int
    rescaled: Callable[[Floats], Floats]  # from the scaling of the field that is read to that of the nudged run
    motion: Motion | None
    place: Callable[[Floats], Placed]
    trail: Trail
    remark: str = ""  # for the header
    # If the velocity is read too: what gives the point sensors that read it, from those that read c.
    as_points: Callable[[Placed], Placed] | None = None
    starts_with_velocity: bool = True  # Without inertia, only the first step finds it.

    @property
    def sensors(self) -> ObservationOperator:
        return self.first.nudging

    @property
    def count(self) -> int:
        """The number of sensors, of which moving ones may not all be in the domain."""
        return self.motion.most if self.motion else len(self.sensors)

    @property
    def jumps(self) -> bool:
        return self.motion is not None and self.motion.is_abrupt

    def describe(self) -> str:
        return counted(self.count, f"{self.motion.describe()} sensor" if self.motion else "sensor") + self.remark

    def read(self, moment: Moment) -> list[Reading]:
        """Collective. The noisy readings of c, and then those of each component of the velocity, if that is read.

        They are NaN where it is not yet known.
        """
        placed = self.first
        if self.motion is not None:
            placed = self.place(self.motion.points(Occasion(moment.step, moment.time, self.seed)))
            if self.seed == self.trail.seed:
                self.trail.note(moment.step, placed.nudging.points)
        readings, sizes = [Reading(placed.nudging, self.rescaled(placed.reading.read(moment.phi)))], [1.0]
        if self.as_points is not None:
            nudging, reading = self.as_points(placed)
            velocity = np.zeros(reading.points.shape) if moment.velocity is None else reading.read(moment.velocity)
            if moment.step == 0 and not self.starts_with_velocity:
                velocity = np.full(velocity.shape, math.nan)
            readings += [Reading(nudging, component.copy()) for component in velocity.T]
            # Its noise is the same share of the speed as that of c is of a half gap, so no unit matters.
            sizes += [math.sqrt(np.sum(velocity**2) / max(len(velocity), 1))] * velocity.shape[1]
        if self.deviation:
            generator = np.random.default_rng([self.seed, NOISE_STREAM, moment.step])
            for (_, values), size in zip(readings, sizes):
                values += generator.normal(0, size * self.deviation, len(values))
        return readings


class TruthFeed:
    """Readings of a truth that has attempted the same step. They are of c, unless it is one of `of_velocity`."""

    def __init__(self, truth: Truth, instrument: Instrument, rate: float) -> None:
        self._truth, self.instrument, self._rate = truth, instrument, rate
        self._field, self._remembered = 0, deque[tuple[Moment, list[Reading]]](maxlen=3)

    def of_velocity(self) -> list["TruthFeed"]:
        """The feeds of the velocity's components, which share each reading of the instrument with this one."""
        feeds = [copy.copy(self) for _ in range(self._truth.form.space.dimension if self.instrument.as_points else 0)]
        for field, feed in enumerate(feeds, start=1):
            feed._field = field
        return feeds

    def _read(self, moment: Moment) -> Reading:
        for known, readings in self._remembered:
            if known is moment:
                return readings[self._field]
        self._remembered.append((moment, self.instrument.read(moment)))
        return self._remembered[-1][1][self._field]

    def batch(self, start: float, end: float) -> Batch | None:
        """Collective. The readings for the step from `start` to `end`, if it has any."""
        batch = self._batch(end)
        # All sensors may have left the domain, and a velocity may not be known yet.
        return None if batch is None or np.isnan(batch.readings).all() else batch

    def _batch(self, end: float) -> Batch | None:
        truth = self._truth
        last, coming = truth.last_read, truth.farthest
        if coming.step % truth.every:
            return Batch(*self._read(last)).for_first_step(self._rate) if coming.step == 1 else None
        sensors, readings = self._read(coming)
        if end < coming.time:
            readings = readings + (coming.time - end) / (coming.time - last.time) * (self._read(last).values - readings)
        if truth.looks_ahead or truth.every == 1:
            return Batch(sensors, readings, truth=None if self._field else truth.as_nudged(coming.phi))
        return Batch(sensors, readings, interval=end - last.time, elapsed=end - last.time)
