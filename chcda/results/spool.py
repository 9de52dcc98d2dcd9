"""The readings that a run takes for -observations_out.

An HDF5 file does not survive a kill while it grows, so they collect in a plain file of little-endian float64 rows, each
the time and then a value for every sensor, for c and for each component of any velocity in turn. If the sensors move,
their positions follow, and NaN stands for one that is absent. The user's file is made from that whenever the run stops.
"""

import os
import zlib
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from chcda.observations.readings.files import write_readings
from chcda.results.atomic import Appender, replacing, writing
from chcda.results.store import deferring_write_errors
from chcda.support.arrays import Floats
from chcda.support.errors import InputError

HDF5_SUFFIXES = (".h5", ".hdf5")
NUMBER = np.dtype("<f8")


class Mark(NamedTuple):
    """The first rows of a spool, which a checkpoint vouches for."""

    rows: int = 0
    crc32: int = 0


class Moving(NamedTuple):
    """Sensors whose positions come with each reading."""

    most: int
    dimension: int


class Spool:
    """The growing file of readings, on one rank. A restart goes on from its `mark`."""

    def __init__(self, path: Path, sensors: Floats | Moving, mark: Mark, fields: int = 1) -> None:
        self._path, self._sensors, self._mark, self._fields = path, sensors, mark, fields
        self._count = sensors.most if isinstance(sensors, Moving) else len(sensors)
        self._width = 1 + self._count * (fields + (sensors.dimension if isinstance(sensors, Moving) else 0))
        self._file: Appender | None = None

    def _table(self) -> Floats:
        return np.memmap(self._path, NUMBER, "r", shape=(self._mark.rows, self._width))

    def check(self) -> None:
        with suppress(OSError, ValueError):
            if self._mark.rows == 0 or zlib.crc32(self._table().data) == self._mark.crc32:
                return
        raise InputError(
            f"{self._path}, which holds the readings so far, is missing or damaged. "
            "Restore it, or go on without writing readings: -observations_out none."
        )

    def open(self) -> None:
        with writing(self._path):
            self._path.touch()
            os.truncate(self._path, self._mark.rows * NUMBER.itemsize * self._width)
        self._file = Appender(self._path)

    def append(self, time: float, points: Floats, fields: Sequence[Floats]) -> None:
        assert self._file is not None
        row = np.full(self._width, np.nan, NUMBER)
        row[0] = time
        for index, readings in enumerate(fields):
            row[1 + index * self._count :][: len(readings)] = readings
        if isinstance(self._sensors, Moving):
            row[1 + self._fields * self._count :][: points.size] = points.ravel()
        record = row.tobytes()
        self._file.append(record)
        self._mark = Mark(self._mark.rows + 1, zlib.crc32(record, self._mark.crc32))

    def synced(self) -> Mark:
        if self._file is not None:
            self._file.sync()
        return self._mark

    def export(self, target: Path) -> None:
        if self._mark.rows == 0:
            return
        table, points = self._table(), self._sensors
        time, values, *velocity, places = np.split(table, 1 + self._count * np.arange(self._fields + 1), axis=1)
        if isinstance(points, Moving):
            points = places.reshape(len(table), *points)
        with replacing(target) as temporary:
            if target.suffix.lower() not in HDF5_SUFFIXES:
                write_readings(temporary, time[:, 0], points, values, "csv", velocity)
                return
            with deferring_write_errors(temporary) as file:
                write_readings(file, time[:, 0], points, values, "h5", velocity)  # type: ignore[arg-type]
