"""`Results` and `Field`: a results folder as Python sees it. They need neither MPI nor PETSc."""

import importlib
import math
import numbers
import os
import warnings
import weakref
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from chcda.figures.export import Export, usual_shape
from chcda.results.field_names import quantity_of
from chcda.results.reader import SavedResults
from chcda.results.sampling import AXES, POINTS_AT_ONCE, MeshSampler, SavedMesh
from chcda.support.arrays import Floats, Ints
from chcda.support.errors import InputError
from chcda.support.words import counted
from chcda.verdicts.verdict import QUESTIONS

if TYPE_CHECKING:
    import pandas
    import xarray
    from matplotlib.figure import Figure

__all__ = ["Field", "Results"]

PathLike = str | os.PathLike[str]
# The points at which each mesh was last read, with their matrix. A loop reads the same ones at every step.
_last_read: "weakref.WeakKeyDictionary[SavedMesh, tuple[Floats, Any]]" = weakref.WeakKeyDictionary()


class Field:
    """One field at one time, in the user's units: a piecewise quadratic function on triangles or tetrahedra.

    `Results.field` and `Simulation.field` make it. `values` holds it at the `points`; the arrays are read-only.
    If the mesh adapts, each time has its own `points`, so compare two times through `at` or `image`.
    For a velocity, `values`, `at` and `image` have a last axis of its 2 or 3 components.
    """

    def __init__(self, name: str, time: float, values: Floats, mesh: SavedMesh, wells: tuple[float, float]) -> None:
        self.name, self.time, self.values = name, time, values
        self._mesh, self._wells = mesh, wells

    @property
    def points(self) -> Floats:
        """The nodes, of shape (nodes, 2 or 3): vertices and the midpoints of edges."""
        return self._mesh.points

    @property
    def cells(self) -> Ints:
        """The rows of `points` that make each cell, in VTK's order: its vertices, then its edges' midpoints."""
        return self._mesh.cells

    def at(self, points: ArrayLike) -> Floats:
        """The exact values at points of shape (..., 2 or 3), and NaN outside the domain. One point gives a number."""
        dimension = self._mesh.dimension
        try:
            places = np.asarray(points, float)
        except (TypeError, ValueError):
            places = np.array(math.nan)
        if places.shape == (0,):
            return np.empty((0, *self.values.shape[1:]))
        if places.shape[-1:] != (dimension,):
            raise InputError(f"the field is {dimension}D. Give each point as [{', '.join(AXES[:dimension])}].")
        listed, shape = places.reshape(-1, dimension), places.shape[:-1] + self.values.shape[1:]
        if len(listed) > POINTS_AT_ONCE:
            return self._mesh.evaluate(self.values, listed).reshape(shape)
        return np.reshape(_interpolation(self._mesh, listed) @ self.values, shape)[()]

    def image(self, shape: Sequence[int], slice: str | None = None) -> Floats:
        """The exact values at the pixel centres of the bounding box, with row 0 on top and NaN outside the domain.

        `shape` is (rows, columns). In 3D, (layers, rows, columns) gives the volume, with layers along rising z, and
        (rows, columns) gives the plane `slice`, such as "z=0.5" or "x" for the middle; by default the middle of z.
        """
        return MeshSampler.of_box(self._mesh, shape, slice).sample(self.values)

    def plot(self, file: PathLike | None = None) -> "Figure":
        """A matplotlib figure of the field, or of three planes through a solid. It is saved only if `file` is given."""
        from chcda.figures import style, summary

        title = f"{self.name}, t = {self.time:.10g}"
        figure = summary.draw_field(self._mesh, self.values, title, self._wells, quantity_of(self.name))
        return style.saved(figure, file)

    def _repr_png_(self) -> bytes:
        return bytes(self.plot()._repr_png_())

    def __repr__(self) -> str:
        size = f"{counted(len(self.values), 'node')} in {self._mesh.dimension}D"
        span = f"from {self.values.min():.4g} to {self.values.max():.4g}"
        if self.values.ndim > 1:
            span = f"speeds up to {np.linalg.norm(self.values, axis=1).max():.4g}"
        return f"<chcda.Field {self.name} at t = {self.time:.10g}: {size}, {span}>"


class Results:
    """What a folder held when it was opened. Open it again to see what a running job has added.

    The tables and the last state are read at once, and stay valid whatever becomes of the folder. An earlier snapshot
    is read when it is asked for, and raises InputError if another run has replaced it.
    """

    def __init__(self, path: PathLike) -> None:
        self._saved = SavedResults(Path(os.path.expanduser(path)), _warn)

    @property
    def path(self) -> Path:
        """The folder."""
        return self._saved.path

    @property
    def history(self) -> Mapping[str, Floats]:
        """The columns of history.csv, such as "time", "mass" and "energy", with an entry for each step."""
        return self._saved.history

    @property
    def morphology(self) -> Mapping[str, Floats] | None:
        """The columns of morphology.csv, such as "length", with an entry for each snapshot; None if there is none."""
        return self._saved.morphology

    @property
    def times(self) -> Floats:
        """The times of the snapshots."""
        return self._saved.times

    @property
    def names(self) -> list[str]:
        """The fields: "phi", a twin's "truth", or the members of a sweep; with flow also "velocity" and "pressure"."""
        return self._saved.names

    @property
    def options(self) -> Mapping[str, str]:
        """The options that the checkpoint stores, as typed and with the defaults, by their names without the dash."""
        return self._saved.options

    @property
    def report(self) -> Mapping[str, Any] | None:
        """The verdict in report.json, such as {"recovered": True, "reason": ...}, or None if there is none."""
        return self._saved.report

    @property
    def sweep(self) -> Mapping[str, Floats] | None:
        """The columns of sweep.csv, with an entry for each member, or None unless this is a finished sweep."""
        return self._saved.sweep

    @property
    def sensors(self) -> Floats | None:
        """The positions of a design's sensors, or of those that read or nudged a run, as rows; or None."""
        return self._saved.sensors

    @property
    def estimate(self) -> Mapping[str, Any] | None:
        """estimate.json, such as {"epsilon": {"value": ..., "std": ...}}, or None unless this is an estimate."""
        return self._saved.estimate

    @property
    def material(self) -> Mapping[str, Floats] | None:
        """The columns of material.csv, such as "c", "potential" and "mobility_low", or None unless learn wrote it."""
        return self._saved.material

    @property
    def forecast(self) -> Mapping[str, Floats] | None:
        """The columns of forecast.csv: "time", and the errors of "model", "persistence" and "blur"; or None."""
        return self._saved.forecast

    def field(self, time: float | None = None, name: str = "phi") -> Field:
        """The field at one of `times`; by default the last state, which a run has even without snapshots.

        `name` is one of `names`, or a component such as "velocity_x".
        """
        if not (time is None or isinstance(time, numbers.Real)):
            raise InputError(f"the time {time!r} is not a number. Call field(time=0.1, name='truth'), or field().")
        _, last = self._saved.require_field(name)
        state = last if time is None else self._saved.state_at(float(time))
        return Field(name, state.time, state.values(name), state.mesh_of(name), self._saved.wells)

    def to_pandas(self, table: str | None = None) -> "pandas.DataFrame":
        """The table of a .csv file, such as "history", "sweep" or "forecast". By default, the command's main one."""
        saved = self._saved
        tables = {
            "material": saved.material,
            "forecast": saved.forecast,
            "history": saved.history,
            "morphology": saved.morphology,
            "sweep": saved.sweep,
            "sensors": None if saved.sensors is None else dict(zip(AXES, saved.sensors.T)),
            "verify": saved.orders,
            "verify_theorem": saved.theorem,
        }
        present = {name: columns for name, columns in tables.items() if columns}
        if (name := table or next(iter(present), "history")) not in present:
            raise InputError(f"{self.path} has no table {name!r}. It has: {', '.join(present) or 'none'}.")
        return _optional("pandas").DataFrame(present[name])

    def to_xarray(self, shape: Sequence[int] | None = None, slice: str | None = None) -> "xarray.Dataset":
        """All snapshots of all fields, along `time`, and the history, along `step` with its own `step_time`.

        Fields are at the nodes of the mesh of "phi", or with `shape` on the pixels of `Field.image`, along y and x. If
        the mesh adapts, they are on pixels in any case, by default as many as `export` takes. A velocity is also
        along `component`, and a learned material is along `c`.
        """
        xarray, saved = _optional("xarray"), self._saved
        history = {"step_time" if name == "time" else name: ("step", column) for name, column in saved.history.items()}
        dataset = xarray.Dataset(history, attrs=saved.options)
        dataset = dataset.set_coords("step_time") if history else dataset
        dataset = dataset.assign({name: ("c", column) for name, column in (saved.material or {}).items()})
        if saved.mesh is None or saved.last is None:
            return dataset
        shape = usual_shape(saved, slice) if shape is None and saved.adapts else shape
        sampler = None if shape is None and slice is None else MeshSampler.of_box(saved.mesh, shape or (), slice)
        if sampler is None:
            dimensions, places = ["node"], {axis: ("node", line) for axis, line in zip(AXES, saved.mesh.points.T)}
        else:
            dimensions = [AXES[axis] for axis in sampler.axes]
            places = {axis: (axis, line) for axis, line in zip(dimensions, sampler.grid.centres)}
        times, frames = [], {name: list[Floats]() for name in self.names}
        for state in saved.series():
            times.append(state.time)
            for name in frames:
                frames[name].append(state.image(name, sampler) if sampler else state.at_shared_nodes(name))
        for name in self.names:
            if saved.last.fields[name].ndim > 1:
                places["component"] = ("component", np.array(list(AXES[: saved.mesh.dimension])))
            stack = np.array(frames.pop(name))
            dataset[name] = (["time", *dimensions, "component"][: stack.ndim], stack)
        return dataset.assign_coords(time=times, **places)

    def plot(self, file: PathLike | None = None) -> "Figure":
        """The matplotlib figure that `chcda plot` draws. It is saved only if `file` is given."""
        from chcda.figures import style, summary

        return style.saved(summary.draw_summary(self._saved, _warn), file)

    def export(
        self,
        file: PathLike,
        pixels: int | None = None,
        name: str = "phi",
        slice: str | None = None,
        overwrite: bool = False,
    ) -> Path:
        """Writes the snapshots of a field as `chcda export` does: to a .tif stack, a .npy array, a .gif or an .mp4.

        `pixels` counts those along the longest side, and `slice` is a plane through a solid, such as "z=0.5". An
        existing file is replaced, but the run's own observations or initial state only with `overwrite`.
        """
        export = Export(self._saved, Path(os.path.expanduser(file)), pixels, name, slice, overwrite)
        export.write()
        return export.file

    def _repr_png_(self) -> bytes:
        return bytes(self.plot()._repr_png_())

    def __repr__(self) -> str:
        saved, parts = self._saved, []
        if saved.history:
            times = saved.history["time"]
            parts.append(f"{counted(int(saved.history['step'][-1]), 'step')}, t = {times[0]:.10g} to {times[-1]:.10g}")
        if saved.names:
            names = ", ".join(saved.names) if len(saved.names) < 4 else counted(len(saved.names), "field")
            parts.append(f"{counted(len(saved.snapshots), 'snapshot')} of {names}")
        parts += [
            f"{key}: {saved.report[key]}"
            for key in (question.key for question in QUESTIONS)
            if saved.report and key in saved.report
        ]
        return f"<chcda.Results of {saved.command} in {'; '.join([repr(str(self.path)), *parts])}>"


def _interpolation(mesh: SavedMesh, points: Floats) -> Any:
    """The sparse matrix from nodal values to the values at these points."""
    last = _last_read.get(mesh)
    if last is None or not np.array_equal(last[0], points):
        last = _last_read[mesh] = points.copy(), mesh.interpolation(points, mesh.locate(points))
    return last[1]


def _warn(text: str) -> None:
    warnings.warn(text, stacklevel=2)


def _optional(package: str) -> Any:
    try:
        return importlib.import_module(package)
    except ImportError:
        raise ImportError(f"to_{package}() needs {package}. Install it: pip install {package}", name=package) from None
