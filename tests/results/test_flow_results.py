"""The velocity and the pressure in files, Results, exports and figures, against a shear flow under gravity."""

import shutil
from xml.etree import ElementTree

import folders
import h5py
import launch
import numpy as np
import processes
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.quiver import Quiver
from PIL import Image

import chcda
from chcda.results.field_names import further_name, selected, velocity_beside, with_vectors

SAMPLE = launch.ROOT / "tests/samples/flow_v2"
# One phase alone, in units that differ from the solver's. The elements hold its flow exactly.
LIQUID = "-wells 2,6 -barrier 3 -kappa 4 -initial 6 -viscosity 7 -density 5 -inertia 0 -ts_dt 0.01 -ts_adapt_type none"
SHEAR = f"{LIQUID} -mesh_n 4 -mesh_periodic x -gravity 0,-2 -wall_velocity_x top=3 -ts_max_steps 2"
SOLID = f"{LIQUID} -mesh cube -mesh_n 3 -mesh_periodic x,z -gravity 0,-2,0 -wall_velocity_x top=3 -ts_max_steps 1"
DROP = "-mesh_n 6 -epsilon 0.1 -viscosity 0.1 -ts_dt 0.01 -ts_adapt_type none -ts_max_steps 2"
ELLIPSE = "tanh((0.3-hypot(x-0.5,1.3*y-0.6))/0.14)"


def exact(points):
    """The velocity and the pressure of the shear."""
    velocity = np.zeros(points.shape)
    velocity[..., 0] = 3 * points[..., 1]
    return velocity, -10 * (points[..., 1] - 0.5)


def make_runs(folder):
    lines = {
        "shear": f"run {SHEAR}",
        "solid": f"run {SOLID}",
        "seeds": f"run {DROP} -initial {ELLIPSE}+0.1*noise -seeds 1,2",
        "twin": f"twin {DROP} -truth_initial {ELLIPSE} -initial 0 -truth_mesh_n 4 -truth_mesh_adapt -sensors_grid 4",
        "of_the_truth": f"twin {DROP.replace('-visc', '-truth_visc')} -truth_initial {ELLIPSE} -sensors_grid 4",
        "sweep": f"sweep {DROP} -truth_initial {ELLIPSE} -sensors_grid 4 -nudge_omega 10,100",
        "given": "run -mesh_n 4 -epsilon 0.2 -mesh_periodic -velocity_y 2 -ts_max_steps 1",
        "still": "run -mesh_n 2 -epsilon 0.3 -initial 1 -viscosity 1 -density 1 -ts_max_steps 2",
    }
    processes.all_done({name: f"{line} -output {name}" for name, line in lines.items()}, folder, 3)


@pytest.fixture
def runs(tmp_path_factory):
    return processes.once(tmp_path_factory, "flow_results", make_runs)[0]


def versions_in(folder):
    """The first release must refuse every file, or it would take a velocity for a concentration."""
    versions = set()
    for path in folder.glob("*/*.h5"):
        with h5py.File(path) as file:
            versions.add(file.attrs["format_version"])
    return versions


def attributes(index):
    """The type and the dataset of each attribute of the last grid, whose shape is checked."""
    found = {}
    for attribute in ElementTree.parse(index).findall("Domain/Grid/Grid")[-1].iter("Attribute"):
        item = attribute.find("DataItem")
        file, dataset = item.text.split(":/")
        values = folders.datasets(index.parent / file)[dataset]
        assert item.get("Dimensions") == " ".join(map(str, values.shape))
        found[attribute.get("Name")] = attribute.get("AttributeType"), values
    return found


@pytest.mark.parametrize("name", ["shear", "solid"])
def test_snapshots_and_results_hold_the_exact_flow(runs, name):
    results, stored = chcda.open(runs / name), attributes(runs / name / "fields.xdmf")
    assert {key: kind for key, (kind, _) in stored.items()} == {
        "phi": "Scalar",
        "velocity": "Vector",
        "pressure": "Scalar",
    }
    velocity, pressure = results.field(name="velocity"), results.field(name="pressure")
    (u, p), dimension = exact(velocity.points), velocity.points.shape[1]
    np.testing.assert_allclose(stored["velocity"][1], np.pad(u, ((0, 0), (0, 3 - dimension))), atol=1e-5)
    np.testing.assert_allclose(stored["pressure"][1], p, atol=1e-4)
    points = np.random.default_rng(0).random((2, 5, dimension))
    for field, at_nodes, at_points in zip((velocity, pressure), (u, p), exact(points)):
        np.testing.assert_allclose(field.values, at_nodes, atol=1e-4)
        np.testing.assert_allclose(field.at(points), at_points, atol=1e-4)
    assert np.isnan(velocity.at([2] * dimension)).tolist() == [True] * dimension
    assert velocity.at([]).shape == (0, dimension) and "speeds up to 3" in repr(velocity)
    image = velocity.image((2, 3))
    assert image.shape == (2, 3, dimension) and image[:, 0, 0] == pytest.approx([2.25, 0.75])
    assert results.field(name="velocity_x").image((2, 3)) == pytest.approx(image[..., 0])
    along = results.to_xarray().velocity.sel(component="x")
    assert along.dims == ("time", "node") and along[-1].values == pytest.approx(u[:, 0], abs=1e-5)


def test_each_trajectory_has_its_own_flow_on_its_own_mesh(runs):
    assert list(attributes(runs / "twin/fields_truth.xdmf")) == ["truth", "truth_velocity", "truth_pressure"]
    for folder, suffixed in (("twin", "truth_{}"), ("seeds", "{}_seed2")):
        results = chcda.open(runs / folder)
        stored = {key: one for index in (runs / folder).glob("*.xdmf") for key, one in attributes(index).items()}
        assert sorted(stored) == results.names
        for name in results.names:  # These come from the checkpoint.
            values = results.field(name=name).values
            np.testing.assert_array_equal(stored[name][1][:, :2] if "velocity" in name else stored[name][1], values)
        for name in ("velocity", "pressure"):
            own, other = (results.field(results.times[1], key).image((8, 8)) for key in (name, suffixed.format(name)))
            assert abs(own - other).max() > 0.01 * abs(other).max() > 0
        assert np.isfinite(results.to_xarray()[suffixed.format("velocity")]).all()


def test_a_truth_may_flow_alone(runs):
    assert chcda.open(runs / "of_the_truth").names == ["phi", "truth", "truth_pressure", "truth_velocity"]
    assert versions_in(runs / "of_the_truth") == {2}
    assert len(maps_of(chcda.open(runs / "of_the_truth").plot())) == 2


def test_a_field_that_is_not_there_is_refused(runs):
    assert chcda.open(runs / "given").field(name="velocity").at([0.3, 0.3]) == pytest.approx([0, 2], abs=1e-6)
    for name in ("pressure", "velocity_z", "truth_velocity_x"):
        with pytest.raises(chcda.InputError, match=r"Name one of: phi, velocity\."):
            chcda.open(runs / "given").field(name=name)
    with pytest.raises(chcda.InputError, match="takes a concentration"):
        chcda.start(initial=chcda.open(runs / "given").field(name="velocity"))


def test_a_restart_that_takes_no_step_keeps_the_pressure(runs, tmp_path):
    shutil.copytree(runs / "seeds", tmp_path / "run")
    processes.all_done({"run": "run -restart -checkpoint_interval 7 -output run"}, tmp_path)
    after, before = chcda.open(tmp_path / "run"), chcda.open(runs / "seeds")
    assert after.options["checkpoint_interval"] == "7"
    np.testing.assert_allclose(after.field(name="pressure").values, before.field(name="pressure").values, atol=1e-12)


@given(st.sampled_from(["phi", "truth", "phi_seed3", "phi_grid4_omega1p5"]), st.sampled_from([2, 3]))
def test_both_forms_of_a_velocity_give_the_same_fields(trajectory, dimension):
    vector, names = np.arange(4.0 * dimension).reshape(4, -1), ["velocity_x", "velocity_y", "velocity_z"][:dimension]
    scalars = {further_name(trajectory, name): column for name, column in zip(names, vector.T)}
    for stored in (scalars, with_vectors(scalars, 3)):
        fields = with_vectors(stored, dimension)
        assert list(fields) == [velocity_beside(trajectory)] == [velocity_beside(further_name(trajectory, "pressure"))]
        assert all(np.array_equal(selected(fields, name), column) for name, column in scalars.items())


@pytest.mark.parametrize("name", ["shear", "solid"])
def test_an_export_keeps_the_components_apart(runs, tmp_path, name):
    results = chcda.open(runs / name)
    array = np.load(results.export(tmp_path / "u.npy", 4, "velocity"))
    np.testing.assert_allclose(array[-1], results.field(name="velocity").image(array.shape[1:-1]))
    with tifffile.TiffFile(results.export(tmp_path / "u.tif", 4, "velocity")) as file:
        assert file.series[0].axes == ("TCYX" if name == "shear" else "TZCYX")
        np.testing.assert_allclose(np.moveaxis(file.asarray(), -3, -1), array, atol=1e-6)


def test_a_movie_has_arrows_as_long_as_the_speed(runs, tmp_path):
    with Image.open(chcda.open(runs / "shear").export(tmp_path / "c.gif", 380)) as movie:
        movie.seek(2)
        pixels = np.array(movie.convert("RGB"))
    drawn, rows = (pixels != pixels[200, 0]).any(axis=2), np.arange(50, 300, 20)  # The arrows stand 20 pixels apart.
    assert drawn[rows].mean(axis=1) == pytest.approx(1 - rows / 380, abs=0.1)
    assert drawn[40:60, 180:200].sum(axis=0).argmax() > 10  # The head is on the right.


def maps_of(figure):
    """For each map, its arrows and its key, and the key's label."""
    maps = [axes for axes in figure.axes if axes.get_xlabel() in ("x", "y") and axes.texts]
    return [([one for one in axes.collections if isinstance(one, Quiver)], axes.texts[-1].get_text()) for axes in maps]


def test_the_figure_shows_the_velocity_to_scale(runs):
    figure = chcda.open(runs / "shear").plot()
    (arrows, key), label = maps_of(figure)[-1]
    np.testing.assert_allclose(np.column_stack([arrows.U, arrows.V]), exact(arrows.get_offsets())[0], atol=1e-5)
    assert label == "speed 3" and key.U == [3] and key.scale == arrows.scale
    (speed,) = next(axes for axes in figure.axes if axes.get_title("left") == "Speed, RMS").lines
    assert speed.get_ydata()[-1] == pytest.approx(3**0.5)
    across_z, _, across_x = maps_of(chcda.open(runs / "solid").field(name="velocity").plot())
    assert across_z[0][0].U.max() > 2.9 and abs(across_x[0][0].U).max() < 1e-5
    assert {label for _, label in maps_of(chcda.open(runs / "still").plot())} == {"at rest"}


def test_a_twins_truth_and_estimate_share_a_scale(runs):
    truth, estimate, difference = (arrows[0] for arrows, _ in maps_of(chcda.open(runs / "twin").plot())[-3:])
    assert truth.scale == estimate.scale
    np.testing.assert_allclose(difference.U, estimate.U - truth.U, atol=0.1 * abs(difference.U).max())


def test_a_sweep_shows_the_flow_of_its_members(runs):
    results = chcda.open(runs / "sweep")
    figure = results.plot()
    lines = next(axes for axes in figure.axes if "velocity" in axes.get_title("left")).lines
    assert [line.get_ydata()[-1] for line in lines] == list(results.sweep["error_velocity"])
    assert len(maps_of(figure)) == 3


WITHOUT_MPI = """
import subprocess, sys
sys.modules.update(dict.fromkeys(["mpi4py", "petsc4py", "fcntl", "chcda.support.native"]))
import chcda
results = chcda.open(sys.argv[1])
results.export("u.gif", 64, "velocity")
results.field(name="velocity").plot()
print(*results.field(name="velocity").at([0.5, 0.25]), results.field(name="pressure").at([0.5, 0.25]))
"""


def test_the_sample_of_version_2_opens_without_mpi_and_restarts(tmp_path):
    printed = launch.python("-c", WITHOUT_MPI, SAMPLE, cwd=tmp_path).stdout
    assert list(map(float, printed.split())) == pytest.approx([0.75, 0, 2.5], abs=1e-4)
    shutil.copytree(SAMPLE, tmp_path / "run")
    processes.all_done({"run": "run -restart -ts_max_steps 3 -output run"}, tmp_path)
    assert chcda.open(tmp_path / "run").history["speed"][1:] == pytest.approx([3**0.5] * 3)
    assert versions_in(tmp_path / "run") == {2}
