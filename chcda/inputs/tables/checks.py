"""Checks of a table's header: each refusal, with the option or the change that mends it."""

import re
import shlex
from collections.abc import Iterable, Sequence

from chcda.inputs.tables.header import TableLayout, is_comment, split_row
from chcda.inputs.tables.headings import LENGTH_UNIT, SENSOR, VELOCITY, merit_as_component, merit_as_time
from chcda.inputs.tables.numbers import is_number
from chcda.support.errors import InputError

_DAY_COUNT = re.compile(r"[345]\d{4}([.,]\d*)?")  # the years 1982 to 2064


def listed(names: Iterable[str], most: int = 12) -> str:
    names = [repr(name[:60]) for name in names]
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def check_layout(path: str, layout: TableLayout, lines: Sequence[str]) -> None:
    """Refuses a table that lacks a column, has two for one role, or mixes units."""
    if layout.fault:
        raise InputError(layout.fault)
    where = f"{path}, line {max(layout.header_line, 1)}"
    _check_columns(where, layout)
    _check_units(where, layout)
    for number, line in enumerate(lines[: max(layout.header_line - 1, 0)], start=1):
        row = split_row(line, layout.delimiter)
        if layout.is_data(row) and layout.numbers_in(row) == len(layout.numeric_places) and not is_comment(line):
            raise InputError(f"{path}, line {number}: a row of numbers stands above the header. Put the header first.")


def _check_columns(where: str, layout: TableLayout) -> None:
    for role, places in layout.candidates.items():
        if len(places) > 1:
            first, second = (layout.headings[place].text for place in places[:2])
            mend = "Rename one."
            if first != second and role.startswith(SENSOR):
                mend = "Give the sensor its column's whole heading as its name."
            elif first != second and layout.request.names is not None and role not in ("name", "date"):
                mend = f"Give {columns_option(layout, {role: first})} or {columns_option(layout, {role: second})}"
            raise InputError(f"{where}: both {first!r} and {second!r} could be the {role} column. {mend}")
    if layout.absent:
        raise InputError(f"{where}: {_lacks(layout)}")


def _check_units(where: str, layout: TableLayout) -> None:
    if "time" in layout.columns and "time" not in (layout.request.names or ()):
        time = layout.heading("time")
        if not time.unit and re.match("date|timestamp", time.word) and _DAY_COUNT.fullmatch("".join(time.cells[:1])):
            raise InputError(
                f"{where}: {time.text!r} starts at {time.cells[0]}, which may be a spreadsheet's count of days. "
                "Format the column as dates and times, and save it again. If these numbers are the times, give "
                + columns_option(layout, {"time": time.text})
            )
    units = {layout.heading(axis).unit.lower() for axis in "xyz" if axis in layout.request.needed}
    lengths = sorted({re.sub("[uμ]", "µ", unit) for unit in units if re.fullmatch(LENGTH_UNIT, unit)})
    if len(lengths) > 1:
        raise InputError(f"{where}: the positions are in {' and '.join(lengths)}. Give them all in the mesh's unit.")
    readings = [layout.heading(role) for role in layout.columns if role.startswith((SENSOR, "value", "sigma"))]
    by_unit = {re.sub(r"°|º|deg| ", "", h.unit.lower()): h for h in readings if h.has_physical_unit}
    if len(by_unit) > 1:
        shown = " and ".join(f"{heading.name!r} is in {heading.unit}" for heading in list(by_unit.values())[:2])
        raise InputError(f"{where}: {shown}. Give them in one unit, or remove the column that is no reading.")
    components = [layout.heading(role) for role in VELOCITY if role in layout.columns]
    by_unit = {re.sub("[uμ]", "µ", h.unit): h for h in components if re.fullmatch(rf"{LENGTH_UNIT}/\w+", h.unit)}
    if len(by_unit) > 1:
        shown = " and ".join(f"{heading.name!r} is in {heading.unit}" for heading in list(by_unit.values())[:2])
        raise InputError(f"{where}: {shown}. Give the velocity in the units of the mesh and the times.")


def _lacks(layout: TableLayout) -> str:
    request, absent = layout.request, layout.absent
    names = request.names or {}
    wanted = " or ".join(repr(names[role]) if role in names else role for role in absent)
    reason = ", which a 3D mesh needs" if absent == ["z"] and "z" in request.needed else ""
    text = f"the header has no column {wanted}{reason}. It has {listed(h.text for h in layout.headings if h.text)}."
    if request.names is None and absent == ["name"]:
        return f"readings without positions need sensors with names. Give the columns {','.join(request.needed)}"
    if request.names is None:
        return f"{text} Name the columns {','.join(request.needed)}"
    if "name" in absent:
        text += f" Neither a heading nor a column of names matches the sensors {listed(request.sensors, 4)}."
        return f"{text} Give each sensor in -sensors the name that the readings use."
    spare = [heading for heading in layout.unused() if "time" not in absent or not heading.has_physical_unit]
    guess = spare[0].text if len(spare) == len(absent) == 1 else "HEADING"
    option = columns_option(layout, dict.fromkeys(absent, guess))
    if {"x", "y"} <= set(absent):
        return (
            f"{text} If it has a column for each sensor, or a column of sensors' names, give their positions with "
            f"-sensors, a table name,{','.join(axis for axis in 'xyz' if axis in request.needed)}. Else give {option}"
        )
    if absent == ["value"] and set(VELOCITY) & set(layout.columns):
        text += " Readings of the velocity alone do not say where the phases are."
    return f"{text} Say which is which: {option}"


def columns_option(layout: TableLayout, names: dict[str, str]) -> str:
    """The option to type, with these names added to those that it has."""
    pairs = {**(layout.request.names or {}), **names}
    return "-observations_columns " + shlex.quote(",".join(f"{role}={heading}" for role, heading in pairs.items()))


def column_notices(path: str, layout: TableLayout) -> list[str]:
    """The choices among the columns that the user may not expect."""
    notices = []
    if "time" in layout.columns and "time" not in (layout.request.names or {}):
        time = layout.heading("time")
        rivals = [heading.text for heading in layout.unused() if merit_as_time(heading) > 1]
        if rivals or time.name.lower() not in ("t", "time"):
            notices.append(
                f"{path}: the time is the column {time.text!r}{', not ' + listed(rivals) if rivals else ''}."
            )
    if "sigma" in layout.request.optional and "sigma" not in layout.columns:
        for heading in layout.unused():
            if heading.word in ("sigma", "σ") and heading.unit:
                notices.append(f"{path}: {heading.text!r} is not in the readings' unit, so is not their deviation.")
    return notices + _velocity_notices(path, layout)


def _velocity_notices(path: str, layout: TableLayout) -> list[str]:
    """Names the columns that a run with flow passes over, if they could be a component of the velocity."""
    roles = [role for role in VELOCITY if role in layout.request.optional]
    if not roles or any(role.startswith(SENSOR) for role in layout.columns):  # A wide table names all such columns.
        return []
    lacking = [role for role in roles if role not in layout.columns]
    spare = [
        heading.text
        for heading in layout.unused()
        if (lacking and any(map(is_number, heading.cells))) or any(merit_as_component(heading, role) for role in roles)
    ]
    option = columns_option(layout, dict.fromkeys(lacking or roles, "HEADING"))
    return [f"{path}: passed over {listed(spare)}. To read the velocity from there, give {option}"] if spare else []
