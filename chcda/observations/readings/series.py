"""Readings as functions of time, whatever file they came from: which sensors are live, and with what values."""

import functools
import hashlib
import sys
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from chcda.support.arrays import Floats, Ints

# A reading this part of a step from its end is taken at the end: tables round their times.
STEP_TOLERANCE = 1e-6
# The relative error that a few operations leave in a time.
ROUND_OFF = 8 * sys.float_info.epsilon

# For each of some sensors, one reading: the index of its time, and its value.
Neighbours = tuple[Ints, Floats]


# Some readings: the indices of their times, their sensors, and their values.
Block = tuple[Ints, Ints, Floats]
_NOTHING: Block = (np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))


class Taken(NamedTuple):
    """The last reading that each of some sensors took in a step."""

    sensors: Ints
    times: Floats
    values: Floats
    deviations: Floats | None
    previous: Floats  # the time of the sensor's last reading before the step; for a new sensor, `last_of_any`
    last_of_any: float  # -inf if there is none


def time_tolerance(start: float, end: float) -> float:
    """The difference below which two times are equal, in the step from `start` to `end`."""
    return STEP_TOLERANCE * abs(end - start) + ROUND_OFF * max(abs(start), abs(end))


class Readings(ABC):
    """The readings of N sensors.

    points: (N, d) distinct positions with at least one reading, sorted by x, then y, then z
    times:  the sorted distinct times with a reading
    count:  the number of readings
    epoch:  the date that time 0 stands for, if the file has dates
    velocity: the readings of the components of the velocity that the same file has, by their axes
    """

    epoch: str | None = None
    notices: Sequence[str] = ()
    velocity: Mapping[int, "Readings"] = {}

    def __init__(self, points: Floats, times: Floats, count: int, first: Ints, last: Ints) -> None:
        """`first` and `last` index the times of each sensor's first and last reading."""
        self.points, self.times, self.count = points, times, count
        self._first, self._last = first, last
        self._lifetimes = _Lifetimes(times[first], times[last])
        self._digested = 0, hashlib.sha256()

    @property
    def span(self) -> tuple[float, float]:
        return float(self.times[0]), float(self.times[-1])

    def taken(self, start: float, end: float) -> Taken | None:
        """What was read in the step (start, end], or at `end` if the step is empty. Nothing later plays a part."""
        tolerance = time_tolerance(start, end)
        opening = start + tolerance if end > start else np.nextafter(end - tolerance, -np.inf)
        first, stop = np.searchsorted(self.times, [opening, end + tolerance], side="right").tolist()
        if first >= stop:
            return None
        for begin in (stop - 1, first):  # Mostly the last time has all sensors.
            indices, sensors, values = functools.reduce(_latest, self.in_time_order(begin, stop), _NOTHING)
            if len(sensors) == len(self.points) or begin == first:
                break
        last_of_any = float(self.times[first - 1]) if first else -np.inf
        previous, known = np.full(len(sensors), last_of_any), self._first[sensors] < first
        previous[known] = self.times[self._neighbours(sensors[known], np.full(known.sum(), first - 1))[0][0]]
        deviations = self.deviations(indices, sensors)
        return Taken(sensors, self.times[indices], values, deviations, previous, last_of_any)

    def at(self, start: float, end: float) -> tuple[Ints, Floats]:
        """The sorted sensors that are live in the step (start, end], and their values at `end`, for a linear bridge.

        A sensor is live from its first reading to its last, and linear in time between neighbouring ones.
        One whose readings all fall inside the step is live too, with its last value.
        """
        tolerance = time_tolerance(start, end)
        sensors = self._lifetimes.candidates(start, end, tolerance)
        first, last = self._first[sensors], self._last[sensors]
        live = (self.times[last] >= end - tolerance) | (self.times[first] > start + tolerance)
        sensors, first, last = sensors[live], first[live], last[live]

        index = int(np.searchsorted(self.times, end, side="right")) - 1
        (before, old), (after, new) = self._neighbours(sensors, np.clip(index, first, last))
        since, until = end - self.times[before], self.times[after] - end
        values = np.where(np.abs(since) <= np.abs(until), old, new)
        between = (since > tolerance) & (until > tolerance)
        weight = since[between] / (since + until)[between]
        values[between] = old[between] + weight * (new[between] - old[between])
        return sensors, values

    def fingerprint(self, until: float) -> str:
        """A digest of the readings at times <= until, whatever the file's form and whatever it holds later."""
        stop = int(np.searchsorted(self.times, until + ROUND_OFF * min(abs(until), 1e300), side="right"))
        # Checkpoints ask for ever later times, so the digest goes on from the last one.
        start, digest = self._digested if self._digested[0] <= stop else (0, hashlib.sha256())
        digest = digest.copy()
        for indices, sensors, values in self.in_time_order(start, stop):
            records = np.column_stack([self.times[indices], self.points[sensors], values]) + 0.0  # -0 is 0
            digest.update(records.astype("<f8").tobytes())
        self._digested = stop, digest
        return digest.hexdigest()

    def deviations(self, indices: Ints, sensors: Ints) -> Floats | None:
        """The standard deviations of the readings at these time indices and sensors, if the file gives any."""
        return None

    def close(self) -> None:  # noqa: B027 - only some forms keep their file open
        """Lets go of the file."""

    @abstractmethod
    def _neighbours(self, sensors: Ints, indices: Ints) -> tuple[Neighbours, Neighbours]:
        """Each sensor's last reading up to its time index, and its next one (or the same, if there is no next).

        The indices are one index, clipped to each sensor's lifetime.
        """

    @abstractmethod
    def in_time_order(self, start: int, stop: int) -> Iterator[Block]:
        """Blocks of (time index, sensor, value) for the time indices start:stop, by time and then by sensor."""


def _latest(earlier: Block, later: Block) -> Block:
    """Each sensor's last reading in two blocks, by sensor."""
    indices, sensors, values = (np.concatenate(part)[::-1] for part in zip(earlier, later))
    sensors, last = np.unique(sensors, return_index=True)
    return indices[last], sensors, values[last]


class _Lifetimes:
    """Finds the sensors that may be live in a step, without a look at all the others.

    Sensors are grouped by the length of their lives, within a factor of 2. In a group, those that matter began at
    most the longest life ago, and so are one slice of it when it is sorted by first reading.
    """

    def __init__(self, first: Floats, last: Floats) -> None:
        lengths = last - first
        size = np.where(lengths > 0, np.frexp(lengths)[1], -2000)  # Lives of length 0 are a group below all others.
        order = np.lexsort((first, size))
        groups = np.split(order, np.flatnonzero(np.diff(size[order])) + 1)
        self._groups = [(sensors, first[sensors], lengths[sensors].max() * (1 + ROUND_OFF)) for sensors in groups]

    def candidates(self, start: float, end: float, tolerance: float) -> Ints:
        """Sorted sensors that have begun by `end`, among them all that have not ended by `start`."""
        found = []
        for sensors, first, longest in self._groups:
            earliest = min(start, end - longest) - 2 * tolerance
            found.append(sensors[first.searchsorted(earliest) : first.searchsorted(end + tolerance, side="right")])
        return np.sort(np.concatenate(found))
