"""Readings in a table time,x,y[,z],value[,u,v[,w]]. They are held in memory, sorted by sensor and then by time."""

import itertools
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path

import numpy as np

from chcda.inputs.tables.columns import Table, distinct_points, starts_of_runs
from chcda.inputs.tables.headings import VELOCITY
from chcda.observations.readings.calibration import Calibration
from chcda.observations.readings.series import Neighbours, Readings
from chcda.support.arrays import Floats, Ints
from chcda.support.errors import InputError

# So many readings are given out at a time, which bounds the memory of their copies.
_BLOCK = 1 << 18


class TableReadings(Readings):
    """Rows with exactly equal coordinates are one sensor, and identical rows count once."""

    def __init__(self, path: str, table: Table, calibration: Calibration, entry: str = "line") -> None:
        """`entry` is what messages call a row of the table."""
        self.velocity = {
            axis: TableReadings(f"{path}, column {role}", own, Calibration(), entry)
            for axis, role in enumerate(VELOCITY)
            if (own := _table_of(role, table, calibration)) is not None
        }
        table.columns["value"] = calibration(table.columns["value"])
        points, times, self._keys, self._values, sigmas = _sorted_readings(path, table, entry)
        self._sigmas = None if sigmas is None else abs(calibration.gain) * sigmas
        bounds = np.searchsorted(self._keys, np.arange(len(points) + 1) * len(times))
        first, last = self._keys[bounds[:-1]] % len(times), self._keys[bounds[1:] - 1] % len(times)
        super().__init__(points, times, len(self._keys), first, last)
        self.epoch, self.notices = table.epoch, table.notices

    def deviations(self, indices: Ints, sensors: Ints) -> Floats | None:
        if self._sigmas is None:
            return None
        return self._sigmas[np.searchsorted(self._keys, sensors * len(self.times) + indices)]

    def _neighbours(self, sensors: Ints, indices: Ints) -> tuple[Neighbours, Neighbours]:
        offsets = sensors * len(self.times)
        before = np.searchsorted(self._keys, offsets + indices, side="right") - 1
        after = before + (indices < self._last[sensors])
        return (self._keys[before] - offsets, self._values[before]), (self._keys[after] - offsets, self._values[after])

    def in_time_order(self, start: int, stop: int) -> Iterator[tuple[Ints, Ints, Floats]]:
        order, bounds = self._by_time
        rows = order[bounds[start] : bounds[stop]]
        for begin in range(0, len(rows), _BLOCK):
            block = rows[begin : begin + _BLOCK]
            sensors, indices = np.divmod(self._keys[block], len(self.times))
            yield indices, sensors, self._values[block]

    @cached_property
    def _by_time(self) -> tuple[Ints, Ints]:
        indices = self._keys % len(self.times)
        return np.argsort(indices, kind="stable"), np.concatenate([[0], np.cumsum(np.bincount(indices))])


def _table_of(role: str, table: Table, calibration: Calibration) -> Table | None:
    """Takes a component of the velocity out of the table, as a table of its own. None if it has no readings."""
    if role not in table.columns or np.isnan(values := calibration.of_codes_alone()(table.columns.pop(role))).all():
        return None
    places = {name: table.columns[name] for name in ("time", *"xyz") if name in table.columns}
    return Table(places | {"value": values}, table.lines)


def _sorted_readings(path: str, table: Table, entry: str) -> tuple[Floats, Floats, Ints, Floats, Floats | None]:
    """The positions, the T times, and each reading's key (sensor × T + time index), value and sigma, sorted by key."""
    axes = [axis for axis in "xyz" if axis in table.columns]
    given = ~np.isnan(table.columns["value"])
    if not given.any():
        raise InputError(f"{path} has no readings: every value is missing. Check its value column.")

    def take(name: str) -> Floats:  # each column is freed as soon as it has served
        return table.columns.pop(name)[given]

    points, keys = distinct_points([take(axis) for axis in axes])
    times, indices = distinct_points([take("time")])
    keys *= len(times)
    keys += indices
    del indices
    order = np.argsort(keys, kind="stable")
    keys, values = keys[order], take("value")[order]
    new = starts_of_runs(keys)
    for clash in np.flatnonzero(starts_of_runs(values) & ~new)[:1]:
        earlier, later = table.lines[given][order[clash - 1 : clash + 1]]
        sensor, index = divmod(keys[clash], len(times))
        raise InputError(
            f"{path}, {entry} {later}: the sensor at {tuple(points[sensor].tolist())} reads {values[clash]} at time "
            f"{times[index, 0]}, but {values[clash - 1]} on {entry} {earlier}. Keep one of the two."
        )
    return points, times[:, 0], keys[new], values[new], take("sigma")[order][new] if "sigma" in table.columns else None


def write_table(path: str | Path, time: Floats, points: Floats, fields: Sequence[Floats]) -> None:
    """Writes a row for each sensor that has read c or the velocity, with the fewest digits that read back exactly."""

    def written(places: Floats) -> list[str]:
        return [",".join(map(repr, point)) for point in places.tolist()]

    of_times = map(written, points) if points.ndim == 3 else itertools.repeat(written(points))
    with open(path, "w", encoding="ascii", newline="\n") as file:
        file.write(",".join(["time", *"xyz"[: points.shape[-1]], "value", *VELOCITY[: len(fields) - 1]]) + "\n")
        for now, positions, *rows in zip(map(repr, time.tolist()), of_times, *fields):
            values = np.array(rows, dtype=float)
            cells = map(",".join, zip(positions, *(map(repr, row) for row in values.tolist())))
            file.write("".join([f"{now},{row}\n" for row in itertools.compress(cells, ~np.isnan(values).all(axis=0))]))
