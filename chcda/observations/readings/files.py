"""Opening and writing files of readings."""

import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Literal

import numpy as np

from chcda.inputs.tables.checks import listed
from chcda.inputs.tables.columns import read_readings
from chcda.inputs.tables.headings import VELOCITY
from chcda.inputs.text import opened
from chcda.observations.readings.calibration import Calibration
from chcda.observations.readings.series import Readings
from chcda.observations.readings.streamed import StreamedReadings
from chcda.observations.readings.tabular import TableReadings, write_table
from chcda.support.arrays import Floats

__all__ = ["Readings", "open_readings", "write_readings"]

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def open_readings(
    path: str | Path,
    dimension: int,
    calibration: Calibration | None = None,
    names: Mapping[str, str] | None = None,
    sensors: Path | None = None,
    with_velocity: bool = False,
) -> Readings:
    """The checked readings of a table or an HDF5 file, whatever its name, for a mesh of this dimension.

    `names` are a table's own headings, and `sensors` places the columns of a wide one.
    """
    calibration = calibration or Calibration()
    if is_hdf5(path):
        return _open_hdf5(path, dimension, calibration, with_velocity)
    return TableReadings(str(path), read_readings(path, dimension, names, sensors, with_velocity), calibration)


def _open_hdf5(path: str | Path, dimension: int, calibration: Calibration, with_velocity: bool) -> Readings:
    from chcda.observations.readings.hdf5 import ReadingsFile, ValueGrid

    def readings_of(file: ReadingsFile, calibration: Calibration) -> Readings:
        if file.has_moving_sensors:
            return TableReadings(str(path), file.as_table(), calibration, "reading")
        return StreamedReadings(ValueGrid(file, calibration))

    with ExitStack() as on_failure:

        def opened_at(name: str) -> ReadingsFile:
            return on_failure.enter_context(closing(ReadingsFile(path, dimension, name)))

        readings, velocity = readings_of(of_c := opened_at("values"), calibration), {}
        for role in of_c.components if with_velocity else ():
            if (file := opened_at(role)).has_readings(codes := calibration.of_codes_alone()):
                velocity[VELOCITY.index(role)] = readings_of(file, codes)
            else:
                file.close()
        on_failure.pop_all()
    readings.velocity = velocity
    if with_velocity and of_c.others and len(of_c.components) < dimension:
        names = ", ".join(f"/{role}" for role in VELOCITY[:dimension])
        readings.notices = [f"{path}: passed over {listed(of_c.others)}. A velocity must be in the datasets {names}."]
    return readings


def write_readings(
    path: str | Path,
    time: Floats,
    points: Floats,
    values: Floats,
    form: Literal["csv", "h5"],
    velocity: Sequence[Floats] = (),
) -> None:
    """Writes `values` (T, N), where NaN is a missing reading. They are taken in blocks, so may be a memory map.

    `points` are (N, d), or (T, N, d) for sensors that move. Each component of the `velocity` is like `values`.
    """
    time, points = np.asarray(time, dtype=float), np.asarray(points, dtype=float)
    if values.shape != (len(time), points.shape[-2]):
        raise ValueError(f"values of shape {values.shape} do not fit {len(time)} times and {points.shape[-2]} points")
    if form == "csv":
        write_table(path, time, points, [values, *velocity])
    else:
        from chcda.observations.readings.hdf5 import write_hdf5

        write_hdf5(path, time, points, [values, *velocity])


def is_hdf5(path: str | Path) -> bool:
    if not os.path.isfile(path):  # a pipe can be read only once
        return False
    with opened(path) as file:
        # MATLAB and others put a block of their own before the signature.
        for offset in (0, *(512 << doubling for doubling in range(12))):
            file.seek(offset)
            if file.read(len(_HDF5_SIGNATURE)) == _HDF5_SIGNATURE:
                return True
    return False
