"""The components of the velocity in files of readings."""

from contextlib import closing

import h5py
import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from chcda.observations.readings.calibration import Calibration
from chcda.observations.readings.files import open_readings, write_readings
from chcda.support.errors import InputError

ROWS = "0,1,2,0.5,3,\n0,5,6,,4,-7\n1,1,2,0.25,-999,8\n"
OF_C, OF_U, OF_V = {(0, 1, 2, 0.5), (1, 1, 2, 0.25)}, {(0, 1, 2, 3), (0, 5, 6, 4)}, {(0, 5, 6, -7), (1, 1, 2, 8)}


def rows_of(readings):
    blocks = readings.in_time_order(0, len(readings.times))
    return {(readings.times[i], *readings.points[s], value) for block in blocks for i, s, value in zip(*block)}


def read(path, with_velocity=True, pairs=None, **how):
    """The readings of c, and those of the velocity by axis."""
    with closing(open_readings(path, 2, Calibration((-999,), pairs), with_velocity=with_velocity, **how)) as readings:
        return rows_of(readings), {axis: rows_of(one) for axis, one in readings.velocity.items()}


def saved(folder, text, name="table.csv"):
    (folder / name).write_text(text)
    return folder / name


BARE = ["u,v", "U,V", "u (m/s),v [m/s]", '"u, m/s",v_m_s', "u/(m/s),v in px/frame"]
WITH_AXES = ["vx,vy", "velocity_x,velocity_y", "Vx [mm/s],V_y [mm/s]", "x-velocity,Velocity Y (m/s)", "vel_x_m_s,vel.y"]


@pytest.mark.parametrize("names", BARE + WITH_AXES)
def test_each_component_has_its_own_gaps(tmp_path, names):
    assert read(saved(tmp_path, f"time,x,y,value,{names}\n{ROWS}")) == (OF_C, {0: OF_U, 1: OF_V})


def notices(path, with_velocity=True, **how):
    with closing(open_readings(path, 2, with_velocity=with_velocity, **how)) as readings:
        return " ".join(readings.notices)


def test_what_may_be_a_velocity_is_read_or_named(tmp_path):
    unknown = saved(tmp_path, f"time,x,y,value,east,north\n{ROWS}")
    assert "'east', 'north'" in notices(unknown) and "-observations_columns u=HEADING,v=HEADING" in notices(unknown)
    assert not notices(unknown, with_velocity=False)
    assert not notices(saved(tmp_path, "time,x,y,value,u,v,peak\n0,1,2,0.5,3,4,9\n"))
    with_speed = saved(tmp_path, "time,x,y,value,vx,vy,v\n0,1,2,0.5,3,4,5\n")
    assert read(with_speed)[1] == {0: {(0, 1, 2, 3)}, 1: {(0, 1, 2, 4)}} and "over 'v'" in notices(with_speed)
    sensors = saved(tmp_path, "name,x,y\na,1,2\nb,5,6\n", "sensors.csv")
    assert "over 'vx'" in notices(saved(tmp_path, "time,a,b,vx\n0,0.5,0.25,3\n"), sensors=sensors)
    with h5py.File(tmp_path / "r.h5", "w") as file:
        file.update({"time": [0.0], "points": [[1.0, 2.0]], "values": [[0.5]], "vx": [[1.0]]})
    assert "over 'vx'" in notices(tmp_path / "r.h5") and not notices(tmp_path / "r.h5", with_velocity=False)


def test_workbooks_named_columns_and_named_sensors_give_the_same(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["time", "x", "y", "value", "u", "v"])
    for row in ROWS.split():
        book.active.append([float(cell) if cell else None for cell in row.split(",")])
    book.save(tmp_path / "book.xlsx")
    by_name = saved(tmp_path, "time,sensor,value,u,v\n" + ROWS.replace("1,2,", "a,").replace("5,6,", "b,"), "long.csv")
    assert (
        read(tmp_path / "book.xlsx")
        == read(saved(tmp_path, f"time,x,y,value,east,north\n{ROWS}"), names={"u": "east", "v": "north"})
        == read(by_name, sensors=saved(tmp_path, "name,x,y\na,1,2\nb,5,6\n", "sensors.csv"))
        == (OF_C, {0: OF_U, 1: OF_V})
    )


def test_the_map_of_c_leaves_the_velocity_alone(tmp_path):
    of_c, velocity = read(saved(tmp_path, f"time,x,y,value,u,v\n{ROWS}"), pairs=((0, 0), (1, 2)))
    assert (of_c, velocity) == ({(0, 1, 2, 1), (1, 1, 2, 0.5)}, {0: OF_U, 1: OF_V})


def test_columns_of_those_names_may_mean_something_else(tmp_path):
    notes = saved(tmp_path, "time,x,y,value,u,V,v\n0,1,2,0.5,note,1,2\n")
    assert read(notes, with_velocity=False) == ({(0, 1, 2, 0.5)}, {})
    assert read(saved(tmp_path, "time,x,y,value,U (V),v_rms,w\n0,1,2,0.5,3,4,5\n")) == ({(0, 1, 2, 0.5)}, {})
    assert read(saved(tmp_path, "time,x,y,u\n0,1,2,0.5\n"), names={"value": "u"}) == ({(0, 1, 2, 0.5)}, {})
    sensors = saved(tmp_path, "name,x,y\nu,1,2\nv,5,6\n", "sensors.csv")
    assert read(saved(tmp_path, "time,u,v\n0,0.5,0.25\n"), sensors=sensors) == ({(0, 1, 2, 0.5), (0, 5, 6, 0.25)}, {})


@given(seed=st.integers(0, 999), form=st.sampled_from(["csv", "h5"]), moves=st.booleans())
def test_written_readings_come_back(tmp_path_factory, seed, form, moves):
    random, path = np.random.default_rng(seed), tmp_path_factory.mktemp("velocity") / "readings"
    points = random.random((3, 2, 2) if moves else (2, 2))
    fields = np.where(random.random((3, 3, 2)) < random.random(), np.nan, random.normal(size=(3, 3, 2)))
    fields[0, 0, 0], places = 0.5, np.broadcast_to(points, (3, 2, 2))
    write_readings(path, np.arange(3), points, fields[0], form, fields[1:])
    of_c, *velocity = ({(t, *places[t, s], one[t, s]) for t, s in np.argwhere(~np.isnan(one))} for one in fields)
    assert read(path) == (of_c, {axis: rows for axis, rows in enumerate(velocity) if rows})
    assert read(path, with_velocity=False) == (of_c, {})


def test_faults_in_the_velocity_name_its_column(tmp_path):
    with pytest.raises(InputError, match=r"column v, line 3: the sensor at \(1.0, 2.0\) reads 4.0"):
        read(saved(tmp_path, "time,x,y,value,v\n0,1,2,0.5,3\n0,1,2,,4\n"))
    with pytest.raises(InputError, match="'u' is in m/s and 'v' is in mm/s"):
        read(saved(tmp_path, f"time,x,y,value,u (m/s),v (mm/s)\n{ROWS}"))
    with h5py.File(tmp_path / "r.h5", "w") as file:
        file.update({"time": [0.0], "points": [[1.0, 2.0]], "values": [[0.5]], "u": [1.0, 2.0]})
    with pytest.raises(InputError, match="/u has the shape"):
        read(tmp_path / "r.h5")
