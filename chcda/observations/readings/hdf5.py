"""The HDF5 form of readings: /time (T), /points (N, d) and /values (T, N), checked and read in blocks.

Version 2 is for sensors that move, and has /points (T, N, d). Fixed sensors keep version 1, which any chcda reads.
In both, /u, /v and /w may hold the velocity, in the shape of /values. A reader that knows no flow passes over them.
"""

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

import h5py
import numpy as np

from chcda.inputs.tables.columns import Table, check_flat, distinct_points
from chcda.inputs.tables.headings import VELOCITY
from chcda.observations.readings.calibration import Calibration
from chcda.support.arrays import Floats, Ints
from chcda.support.errors import InputError

FIXED_VERSION, FORMAT_VERSION = 1, 2
# So many values are read at a time, which is 4 MiB.
BLOCK_VALUES = 1 << 19
# They come from at most so many rows, as HDF5 is slow to select very many scattered rows at once.
MOST_BLOCK_ROWS = 2048
# The times and the points are held whole, and a small file can declare any number. So many take 8 GB.
MOST_TIMES_OR_POINTS = 10**9
# The cache of chunks lets a compressed one serve all the steps that it spans. Its size is a judgement.
CACHE_BYTES = 1 << 25
# Its table of hashes has a prime length, so that chunks at a regular stride do not collide.
CACHE_SLOTS = 10007

_LAYOUT = "It must hold /time (T), /points (N, d) and /values (T, N). Sensors that move have /points (T, N, d)."


def _block_rows(columns: int) -> int:
    return min(max(BLOCK_VALUES // max(columns, 1), 1), MOST_BLOCK_ROWS)


def write_hdf5(path: str | Path, time: Floats, points: Floats, fields: Sequence[Floats]) -> None:
    with h5py.File(path, "w", locking=False) as file:
        file.attrs["format_version"] = FORMAT_VERSION if points.ndim == 3 else FIXED_VERSION
        file["time"], file["points"] = time, points
        for name, values in zip(("values", *VELOCITY), fields):
            dataset = file.create_dataset(name, values.shape, dtype=float)
            rows = _block_rows(values.shape[1])
            for start in range(0, len(time), rows):
                dataset[start : start + rows] = values[start : start + rows]


class ReadingsFile:
    """An open file whose `time`, `points` and shape have been checked. Its values are those of the dataset `name`."""

    def __init__(self, path: str | Path, dimension: int, name: str = "values") -> None:
        self.path, self.name = path, name
        with self._reading():
            self._file = h5py.File(path, "r", locking=False, rdcc_nbytes=CACHE_BYTES, rdcc_nslots=CACHE_SLOTS)
            try:
                self._check_version()
                self.time = self._read_time()
                self.points = self._read_points(dimension)
                self._values = self._find_values(len(self.time), self.points.shape[-2])
                self._fill_value = self._values.attrs.get("_FillValue")
                self.components = [role for role in VELOCITY[:dimension] if role in self._file]
                self.others = [one for one in self._file if one not in ("time", "points", "values", *self.components)]
            except BaseException:
                self.close()
                raise
        self.has_moving_sensors = self.points.ndim == 3

    def close(self) -> None:
        self._file.close()

    def values(self, rows: slice | Ints, columns: slice) -> Floats:
        with self._reading():
            stored = self._values[rows, columns]
        values: Floats = stored.astype(float, copy=False)
        if self._fill_value is not None:
            values[stored == self._fill_value] = np.nan
        return values

    def has_readings(self, calibration: Calibration) -> bool:
        rows = _block_rows(self._values.shape[1])
        blocks = (self.values(slice(start, start + rows), slice(None)) for start in range(0, len(self.time), rows))
        return any(not np.isnan(calibration(block)).all() for block in blocks)

    def as_table(self) -> Table:
        """All readings of sensors that move, numbered from 1. It closes the file."""
        with closing(self):
            values = self.values(slice(None), slice(None))
        for index in np.argwhere(np.isinf(values) | (np.isnan(self.points).any(axis=2) & ~np.isnan(values)))[:1]:
            raise InputError(
                f"{self.path}: /{self.name}{index.tolist()} is infinite, or has no position. Use NaN for a missing "
                "reading."
            )
        columns = {"time": np.repeat(self.time, values.shape[1]), "value": values.ravel()}
        columns |= zip("xyz", self.points.reshape(values.size, -1).T)
        return Table(columns, np.arange(1, values.size + 1))

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (OSError, KeyError, RuntimeError, ValueError, TypeError, MemoryError) as error:
            raise InputError(
                f"{self.path} cannot be read as HDF5 ({error}). It may be cut or still being written: copy it again."
            ) from None

    def _check_version(self) -> None:
        version = np.ravel(self._file.attrs.get("format_version", FIXED_VERSION))
        if version.dtype.kind not in "iuf" or version.size != 1 or not version[0] <= FORMAT_VERSION:
            raise InputError(
                f"{self.path} has format_version {', '.join(map(repr, version.tolist()))}, and this chcda reads "
                f"up to the number {FORMAT_VERSION}. Update chcda, or write the file in that format."
            )
        if version[0] > FIXED_VERSION and self._dataset("points").ndim != 3:
            raise InputError(
                f"{self.path} has format_version {FORMAT_VERSION}, which is for sensors that move. Give /points the "
                f"shape (T, N, d), or the file the version {FIXED_VERSION}."
            )

    def _dataset(self, name: str) -> h5py.Dataset:
        dataset = self._file.get(name)
        if not isinstance(dataset, h5py.Dataset):
            raise InputError(
                f"{self.path} has no dataset /{name}. {_LAYOUT} If this HDF5 or MATLAB file holds a movie, load that "
                "with h5py, and save it with tifffile.imwrite, with metadata={'axes': 'TYX'}."
            )
        if dataset.dtype.kind not in "iuf":
            raise InputError(f"{self.path}: /{name} holds {dataset.dtype}. Store it as real numbers.")
        if not dataset.size:
            raise InputError(f"{self.path}: /{name} is empty. {_LAYOUT}")
        if "scale_factor" in dataset.attrs or "add_offset" in dataset.attrs:
            raise InputError(f"{self.path}: /{name} is packed with a scale or an offset. Store the plain numbers.")
        return dataset

    def _read_whole(self, name: str) -> Floats:
        dataset = self._dataset(name)
        if dataset.size > MOST_TIMES_OR_POINTS:
            raise InputError(f"{self.path}: /{name} has over {MOST_TIMES_OR_POINTS:,} entries. Split the file.")
        array = np.atleast_1d(dataset[()])
        # A sensor that moves may be absent at some times.
        for index in np.argwhere(np.isinf(array) if name == "points" and array.ndim == 3 else ~np.isfinite(array))[:1]:
            raise InputError(f"{self.path}: /{name}{index.tolist()} is {array[tuple(index)]}. Give a finite number.")
        return array

    def _read_time(self) -> Floats:
        """The times. Those in single precision are taken as they print."""
        time = self._read_whole("time")
        if time.size != max(time.shape):
            raise InputError(f"{self.path}: /time has the shape {time.shape}. {_LAYOUT}")
        if time.dtype.kind == "f" and time.itemsize < 8:
            # Widened bit by bit, a single-precision 0.7 would miss the step that ends at 0.7.
            return np.array([float(str(entry)) for entry in time.ravel()])
        return time.ravel().astype(float)

    def _read_points(self, dimension: int) -> Floats:
        points = self._read_whole("points").astype(float)
        if points.shape[:-2] not in ((), self.time.shape) or points.ndim < 2 or not dimension <= points.shape[-1] <= 3:
            raise InputError(
                f"{self.path}: /points has the shape {points.shape}. For a {dimension}D mesh give (N, {dimension}), "
                f"or (T, N, {dimension}) if the sensors move."
            )
        if points.shape[-1] > dimension:
            each = points.shape[1] if points.ndim == 3 else 1
            check_flat(
                list(np.nan_to_num(points, nan=np.nanmin(points[..., 2])).reshape(-1, 3).T),
                lambda row: f"{self.path}, /points[{row // each}]",
            )
        return points[..., :dimension]

    def _find_values(self, times: int, points: int) -> h5py.Dataset:
        values = self._dataset(self.name)
        if values.shape != (times, points):
            mend = "Transpose it." if values.shape == (points, times) else _LAYOUT
            raise InputError(
                f"{self.path}: /{self.name} has the shape {values.shape}, for {times} times and {points} points. {mend}"
            )
        return values


class ValueGrid:
    """A file's values by sorted distinct time and position. Repeated times and positions are merged if they agree."""

    def __init__(self, file: ReadingsFile, calibration: Calibration) -> None:
        self._file, self.path, self._calibration, time, points = file, file.path, calibration, file.time, file.points
        times, time_numbers = distinct_points([time])
        self.times = times[:, 0]
        self.points, point_numbers = distinct_points(list(points.T))
        self._rows, self._row_bounds = _grouped(time_numbers)
        self._columns, self._column_bounds = _grouped(point_numbers)
        self._has_repeats = len(self.times) < len(time) or len(self.points) < len(points)
        self.block_rows = _block_rows(len(points) * int(np.diff(self._row_bounds).max()))

    def close(self) -> None:
        self._file.close()

    def read(self, start: int, stop: int, positions: Ints) -> Floats:
        """The values at times[start:stop] and points[positions], with NaN where there is no reading."""
        values = self._merged(start, stop, positions)
        for row, column in np.argwhere(np.isinf(values))[:1]:
            place = self.where(start + row, positions[column])
            raise InputError(f"{place} reads infinity. Use NaN for a missing reading.")
        return self._calibration(values)

    def _merged(self, start: int, stop: int, positions: Ints) -> Floats:
        if not self._has_repeats:
            return self._read_stored(self._rows[start:stop], self._columns[positions])
        bounds = self._row_bounds[start : stop + 1]
        stored = self._read_stored(self._rows[bounds[0] : bounds[-1]], self._columns)
        low, high = (
            extreme.reduceat(extreme.reduceat(stored, bounds[:-1] - bounds[0]), self._column_bounds[:-1], axis=1)
            for extreme in (np.fmin, np.fmax)
        )
        for row, position in np.argwhere(low < high)[:1]:
            raise InputError(
                f"{self.where(start + row, position)} reads both {low[row, position]} and {high[row, position]}, "
                "since /time or /points repeats an entry. Keep one of the two."
            )
        return low[:, positions]

    def where(self, row: int, position: int) -> str:
        return f"{self.path}: at time {self.times[row]} the sensor at {tuple(self.points[position].tolist())}"

    def _read_stored(self, rows: Ints, columns: Ints) -> Floats:
        left, right = columns.min(), columns.max() + 1
        ascending = np.sort(rows)
        selection = slice(ascending[0], ascending[-1] + 1) if np.ptp(rows) < len(rows) else ascending
        stored = self._file.values(selection, slice(left, right))
        return stored[np.searchsorted(ascending, rows)].take(columns - left, axis=1)


def _grouped(numbers: Ints) -> tuple[Ints, Ints]:
    """The places of the entries in the order of their numbers, and where each number's places begin and end."""
    return np.argsort(numbers, kind="stable"), np.concatenate([[0], np.cumsum(np.bincount(numbers))])
