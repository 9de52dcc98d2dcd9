"""Readings that stay in their file. Only the two readings around the present are held for each sensor."""

from collections.abc import Iterator
from pathlib import Path
from typing import Protocol

import numpy as np

from chcda.observations.readings.series import Neighbours, Readings
from chcda.support.arrays import Floats, Ints
from chcda.support.errors import InputError


class GriddedValues(Protocol):
    """A file's values by sorted distinct time and position. `block_rows` times may be read at once."""

    times: Floats
    points: Floats
    block_rows: int

    @property
    def path(self) -> str | Path: ...

    def read(self, start: int, stop: int, positions: Ints) -> Floats:
        """The values at times[start:stop] and points[positions], with NaN where there is no reading."""

    def close(self) -> None: ...


class StreamedReadings(Readings):
    """The readings of an HDF5 file or of a movie."""

    def __init__(self, grid: GriddedValues) -> None:
        self._grid = grid
        try:
            per_row, first, last = self._survey()
        except InputError:
            grid.close()
            raise
        # The grid's rows and positions that have a reading: our time indices and sensors count these.
        self._rows, self._positions = np.flatnonzero(per_row), np.flatnonzero(last >= 0)
        first, last = (np.searchsorted(self._rows, rows[self._positions]) for rows in (first, last))
        super().__init__(grid.points[self._positions], grid.times[self._rows], int(per_row.sum()), first, last)
        self._before, self._after = ((np.full(len(first), -1), np.zeros(len(first))) for _ in range(2))

    def close(self) -> None:
        self._grid.close()
        for component in self.velocity.values():
            component.close()

    def _survey(self) -> tuple[Ints, Ints, Ints]:
        """One pass that checks every value: the readings in each row, and each position's first and last row."""
        grid = self._grid
        per_row = np.zeros(len(grid.times), dtype=int)
        first, last = np.full((2, len(grid.points)), -1)
        for start, block in self._blocks(0, len(grid.times), np.arange(len(grid.points))):
            given = ~np.isnan(block)
            per_row[start : start + len(block)] = given.sum(axis=1)
            seen = given.any(axis=0)
            new = seen & (first < 0)
            first[new] = start + given[:, new].argmax(axis=0)
            last[seen] = (start + len(block) - 1 - given[::-1].argmax(axis=0))[seen]
        if not per_row.any():
            raise InputError(f"{grid.path} has no readings: every value is missing. Check the file.")
        return per_row, first, last

    def _blocks(self, start: int, stop: int, positions: Ints) -> Iterator[tuple[int, Floats]]:
        for begin in range(start, stop, self._grid.block_rows):
            yield begin, self._grid.read(begin, min(begin + self._grid.block_rows, stop), positions)

    def _neighbours(self, sensors: Ints, indices: Ints) -> tuple[Neighbours, Neighbours]:
        (before, old), (after, new) = self._before, self._after
        ended = indices == self._last[sensors]
        held = (before[sensors] <= indices) & np.where(ended, before[sensors] == indices, indices < after[sensors])
        stale, indices, ended = sensors[~held], indices[~held], ended[~held]
        earlier = self._search(stale, indices, -1)
        later = self._search(stale[~ended], indices[~ended] + 1, +1)
        before[stale], old[stale] = after[stale], new[stale] = earlier
        after[stale[~ended]], new[stale[~ended]] = later
        return (before[sensors], old[sensors]), (after[sensors], new[sensors])

    def _search(self, sensors: Ints, indices: Ints, direction: int) -> Neighbours:
        """Each sensor's nearest reading from its time index on, forward (+1) or backward (-1). There must be one."""
        origins = self._rows[indices]
        rows, values = np.zeros(len(sensors), dtype=int), np.zeros(len(sensors))
        pending, length = np.arange(len(sensors)), 1
        while len(pending):
            # Windows double, so a gap costs about its own length.
            length = min(length, self._grid.block_rows)
            edge = direction * (direction * origins[pending]).min()
            window = edge + direction * np.arange(length)
            window = window[(window >= 0) & (window < len(self._grid.times))]
            if not len(window):
                raise InputError(f"{self._grid.path} changed during the run. Leave it as it is, and restart.")
            block = self._grid.read(window.min(), window.max() + 1, self._positions[sensors[pending]])[::direction]
            usable = ~np.isnan(block) & (direction * window[:, None] >= direction * origins[pending])
            nearest, found = usable.argmax(axis=0), usable.any(axis=0)
            rows[pending], values[pending] = window[nearest], block[nearest, np.arange(len(pending))]
            pending, length = pending[~found], 2 * length
            origins[pending] = direction * np.maximum(direction * origins[pending], direction * window[-1] + 1)
        return np.searchsorted(self._rows, rows), values

    def in_time_order(self, start: int, stop: int) -> Iterator[tuple[Ints, Ints, Floats]]:
        if start < stop:
            for begin, block in self._blocks(self._rows[start], self._rows[stop - 1] + 1, self._positions):
                rows, sensors = np.nonzero(~np.isnan(block))
                yield np.searchsorted(self._rows, begin + rows), sensors, block[rows, sensors]
