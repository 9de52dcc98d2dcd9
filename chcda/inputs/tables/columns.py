"""Tables of readings, sensors and fields as arrays. docs/reference/tables.md lists the forms and dialects."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from functools import cache
from pathlib import Path

import numpy as np

from chcda.inputs.tables.checks import listed
from chcda.inputs.tables.header import TableLayout, find_layout
from chcda.inputs.tables.headings import SENSOR, VELOCITY, WantedColumns
from chcda.inputs.tables.paths import SensorPaths
from chcda.inputs.tables.reader import Table, read_columns
from chcda.support.arrays import Floats, Ints, Mask
from chcda.support.errors import InputError

__all__ = ["Table", "check_flat", "distinct_points", "read_readings", "read_sensors", "read_table", "starts_of_runs"]

# Sensors are taken for fixed if the times of their table have, on average, this part of them. A judgement.
NEARLY_ALL = 0.8


def read_readings(
    path: str | Path,
    dimension: int,
    names: Mapping[str, str] | None = None,
    sensors: str | Path | None = None,
    with_velocity: bool = False,
) -> Table:
    """The columns time, x, y[, z], value and perhaps sigma, with an entry for each reading.

    `with_velocity`, it also has any of u, v and w that the table has.

    `names` has the user's heading for any of them. A table without positions takes them from the table `sensors`,
    by name: it has a column for each sensor (wide), or a column of names (long).
    """
    axes, names = list("xyz"[:dimension]), dict(names or {})
    optional = ("sigma", *VELOCITY[: dimension * with_velocity])
    by_position = WantedColumns(["time", *axes, "value"], ("z", *optional), names)
    named_sensors = cache(lambda: _NamedSensors(str(sensors), axes))

    def choose_layout(lines: list[str]) -> TableLayout | None:
        placed = find_layout(lines, by_position)
        if sensors is None or (placed and not placed.absent) or {"x", "y"} & set(names):
            return placed
        has_positions = placed is not None and {"x", "y"} <= set(placed.columns)
        try:
            request = WantedColumns(["time", "name", "value"], optional, names, list(named_sensors().rows))
        except InputError as error:  # it matters only if no other sheet has positions
            return placed if has_positions or placed is None else replace(placed, fault=str(error))
        named = find_layout(lines, request)
        # X and Y may be two of a wide table's sensors.
        return named if named and (not has_positions or SENSOR + "x" in map(str.lower, named.columns)) else placed

    table, layout = read_columns(str(path), choose_layout, by_position.needed)
    if layout.request.sensors:
        named_sensors().place(str(path), table, layout)
    return _checked(path, table, axes)


def read_sensors(path: str | Path, dimension: int) -> Floats | SensorPaths:
    """The distinct positions in a table [name,]x,y[,z], sorted by x, then y, then z; or their paths, if they move."""
    axes = list("xyz"[:dimension])
    table = read_table(path, axes, ["time"])
    points, numbers = distinct_points([table.columns[axis] for axis in axes])
    if "time" not in table.columns or np.isnan(table.columns["time"]).all():
        return points
    times = np.unique(np.nan_to_num(table.columns["time"]), return_inverse=True)[1]
    counts = np.bincount(np.unique(times * len(points) + numbers) // len(points))
    # A table of readings may serve, though it lacks a few rows.
    looks_fixed = counts.max() == len(points) and counts.mean() >= NEARLY_ALL * len(points)
    try:
        table = read_table(path, axes, ["time", "name"])
        # Only their names tell that sensors take each other's places.
        moves = _has_moved(table, axes) if "name" in table.columns else not looks_fixed
        return SensorPaths.of(str(path), table, axes) if moves else points
    except InputError:
        if looks_fixed:  # Its column of words is no list of names.
            return points
        raise


def _has_moved(table: Table, axes: list[str]) -> bool:
    """Whether some name has two positions."""
    names = table.columns["name"]
    return len(distinct_points([names, *(table.columns[axis] for axis in axes)])[0]) > len(np.unique(names))


def read_table(path: str | Path, names: Sequence[str], optional: Sequence[str] = ()) -> Table:
    """The named columns. A z that is not asked for must be constant."""
    request = WantedColumns(names, ("z", *optional) if "z" not in names else optional)
    return _checked(path, read_columns(str(path), lambda lines: find_layout(lines, request), names)[0], names)


def _checked(path: str | Path, table: Table, names: Sequence[str]) -> Table:
    columns = table.columns
    if "sigma" in columns and (negative := columns["sigma"] < 0).any():
        row = negative.argmax()
        raise InputError(
            f"{path}, line {table.lines[row]}: sigma is {columns['sigma'][row]}, but a deviation cannot be negative. "
            "Correct it, or leave the cell empty."
        )
    if "z" in columns and "z" not in names:
        check_flat([columns["x"], columns["y"], columns.pop("z")], lambda row: f"{path}, line {table.lines[row]}")
    return table


class _NamedSensors:
    """A table name,x,y[,z][,sigma], which gives readings their positions. With a time column, sensors may move."""

    def __init__(self, path: str, axes: list[str]) -> None:
        self._path = path
        table = read_table(path, ["name", *axes], ["sigma"])
        timed = read_table(path, ["name", *axes], ["time"]) if _has_moved(table, axes) else table
        has_times = "time" in timed.columns and not np.isnan(timed.columns["time"]).all()
        self._paths, self._epoch = SensorPaths.of(path, timed, axes) if has_times else None, timed.epoch
        numbers = table.columns.pop("name").astype(int)
        self._table, self._numbers, self._axes, self.rows = table, numbers, axes, dict[str, int]()
        for row, name in enumerate(table.labels[number] for number in numbers):
            first = self.rows.setdefault(name, row) if name else row
            if not has_times and any(table.columns[axis][row] != table.columns[axis][first] for axis in axes):
                raise InputError(
                    f"{path}, line {table.lines[row]}: the sensor {name!r} has another position on line "
                    f"{table.lines[first]}. Give each sensor a name of its own, or a time column if they move."
                )
        if not self.rows:
            raise InputError(f"{path}: no sensor has a name. Give each the name that the readings use.")

    def place(self, path: str, table: Table, layout: TableLayout) -> None:
        """Makes the table of readings a long one with positions."""
        columns = table.columns
        wide = [role for role in layout.columns if role.startswith(SENSOR)]
        if wide:
            names: list[str | None] = [role.removeprefix(SENSOR) for role in wide]
            strangers = [heading.text for heading in layout.unused()]
            strangers += [layout.heading(role).text for role in VELOCITY if role in layout.columns]
            values = np.column_stack([columns[role] for role in wide])
            numbers = np.tile(np.arange(len(wide)), len(values))
            columns = {role: np.repeat(columns[role], len(wide)) for role in ("time", "sigma") if role in columns}
            columns["value"], table.lines = values.ravel(), np.repeat(table.lines, len(wide))
        else:
            names = [layout.request.sensor_named(label) for label in table.labels]
            strangers = [label for label, name in zip(table.labels, names) if name is None]
            numbers = columns.pop("name").astype(int)
            if "" in strangers:
                line = table.lines[(numbers == table.labels.index("")).argmax()]
                raise InputError(f"{path}, line {line}: the sensor's name is missing. Give it or drop the row.")
        if not any(names):
            raise InputError(
                f"{path} has readings of {listed(strangers, 4)}, but {self._path} names {listed(self.rows, 4)}. "
                "Give each sensor the same name in both."
            )
        rows = np.array([self.rows[name] if name else -1 for name in names])[numbers]
        known = rows >= 0
        table.lines = table.lines[known]
        table.columns = {role: column[rows[known]] for role, column in self._table.columns.items()}
        table.columns |= {role: column[known] for role, column in columns.items()}
        if self._paths is not None:
            times = table.columns["time"] + self._lead_of(path, table.epoch)
            table.columns |= zip(self._axes, self._paths.of_sensors(self._numbers[rows[known]], times).T)
        table.notices += self._table.notices
        if strangers:
            table.notices.append(f"{path}: passed over {listed(strangers)}, which {self._path} does not name.")
        if silent := sorted(self.rows.keys() - set(names), key=self.rows.__getitem__):
            table.notices.append(f"{path} has no readings of {listed(silent)}, which {self._path} names.")

    def _lead_of(self, path: str, epoch: str | None) -> float:
        """The seconds from the paths' time 0 to that of the readings. Plain numbers are on the readings' clock."""
        if self._epoch is None:
            return 0.0
        try:
            return (datetime.fromisoformat(epoch or "") - datetime.fromisoformat(self._epoch)).total_seconds()
        except (TypeError, ValueError):
            raise InputError(
                f"the times of {path} cannot be compared with the dates of {self._path}. Write both in the same form."
            ) from None


def check_flat(coordinates: list[Floats], where: Callable[[int], str]) -> None:
    """Refuses positions x, y, z whose z, where it is given, varies by more than round-off."""
    x, y, z = coordinates
    level = z[np.isfinite(z).argmax()]
    off = np.abs(z - level) > 1e-9 * max(np.ptp(x), np.ptp(y), abs(level))
    if off.any():
        row = int(off.argmax())
        raise InputError(
            f"{where(row)}: z changes from {level} to {z[row]}, but the mesh is 2D. Use a 3D mesh, or leave z out."
        )


def distinct_points(coordinates: list[Floats]) -> tuple[Floats, Ints]:
    """The distinct positions in lexical order, and the number among them of each given one."""
    order = np.lexsort(coordinates[::-1])
    new = np.zeros(len(order), dtype=bool)
    for coordinate in coordinates:
        new |= starts_of_runs(coordinate[order])
    numbers = np.empty_like(order)
    numbers[order] = np.cumsum(new) - 1
    # Adding 0 turns -0 into 0.
    return np.column_stack([coordinate[order[new]] + 0.0 for coordinate in coordinates]), numbers


def starts_of_runs(values: Floats) -> Mask:
    starts = np.ones(len(values), dtype=bool)
    starts[1:] = values[1:] != values[:-1]
    return starts
