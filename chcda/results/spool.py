"""The readings that a run takes for -observations_out.

An HDF5 file does not survive a kill while it grows, so they collect in a plain file of float64 rows, each the time and
then a value for every sensor. The user's file is made from that whenever the run stops.
"""

import os
from pathlib import Path

import numpy as np

from chcda.arrays import Floats
from chcda.assimilation.readings import write_readings
from chcda.errors import InputError
from chcda.results.atomic import Appender, replacing, writing

HDF5_SUFFIXES = (".h5", ".hdf5")


def check_spool(path: Path, sensors: int, rows: int) -> None:
    if rows and (not path.exists() or path.stat().st_size < rows * 8 * (1 + sensors)):
        raise InputError(
            f"{path}, which holds the readings so far, is missing or cut short. "
            "Restore it, or go on without writing readings: -observations_out none."
        )


class Spool:
    """For one rank. It goes on after the first `rows` rows, which a checkpoint vouches for."""

    def __init__(self, path: Path, points: Floats, rows: int) -> None:
        self._path, self._points, self.rows = path, points, rows
        with writing(path):
            path.touch()
            os.truncate(path, rows * 8 * (1 + len(points)))
        self._file = Appender(path)

    def append(self, time: float, readings: Floats) -> None:
        self._file.append(np.append(time, readings).tobytes())
        self.rows += 1

    def sync(self) -> None:
        self._file.sync()

    def export(self, target: Path) -> None:
        if self.rows:
            table = np.memmap(self._path, np.float64, "r", shape=(self.rows, 1 + len(self._points)))
            with replacing(target) as temporary:
                hdf5 = target.suffix.lower() in HDF5_SUFFIXES
                write_readings(temporary, table[:, 0], self._points, table[:, 1:], "h5" if hdf5 else "csv")
