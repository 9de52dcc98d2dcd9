"""Reads a results folder, for Python, `plot` and `export`. It needs neither MPI nor PETSc.

It takes no lock and changes nothing, so a job may still be writing there. All but the earlier snapshots is read at
once. Those are read on demand, and known by their checksums, so those of a later run are never taken for them.
"""

import functools
import json
import os
import re
import shlex
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from chcda.inputs.text import read_text
from chcda.results.field_names import Quantity, quantity_of, selected
from chcda.results.folder import MESH_FILE, STEP_FILES, Folder
from chcda.results.mesh_files import MeshFile, MeshReference
from chcda.results.movies import FORECAST_COLUMNS, MATERIAL_COLUMNS, SavedMovies
from chcda.results.sampling import SavedMesh
from chcda.results.states import Meshes, State, meshes_in, owner_of
from chcda.results.store import FOREST, MESHES, DamagedFile, from_json, newest_whole, read_record, reading, verified
from chcda.results.tables import Columns, ResultTable
from chcda.support.arrays import Floats
from chcda.support.errors import InputError, Warn
from chcda.support.units import Units

# How often a folder is read, at most, if a running job replaces its files meanwhile.
ATTEMPTS = 5
# A typed time means a snapshot if it is this near to it, as a part of the gap to the next one.
TIME_TOLERANCE = 1e-6
# The options that may name a picture or an array.
INPUT_OPTIONS = ("observations", "observations_mask", "observations_flat", "initial", "truth_initial")
_DIAGNOSTIC = re.compile(
    r"step|time|truth_(mass|energy|speed)|"
    r"(mass|energy|kinetic_energy|speed|error_l2|error_2h|error_velocity|misfit)(_grid\d+_omega\w+)?"
)


@dataclass(frozen=True)
class Snapshot:
    """What the header of a snapshot's file says."""

    path: Path
    step: int
    time: float
    checksums: dict[str, int]  # by the name of the field
    nodes: dict[str, int]  # likewise
    mesh: MeshReference


@dataclass(frozen=True)
class ObservedImage:
    """The latest frame that a run was nudged toward. Row 0 is on top, and `bounds` has two corners."""

    values: Floats
    time: float
    bounds: Floats


class SavedResults:
    """What the folder held when it was opened. Whatever it lacked is None, or empty."""

    def __init__(self, path: Path, warn: Warn) -> None:
        self.path, self.folder = path, Folder(Path(os.path.abspath(path)))
        _check_folder(path)
        for _ in range(ATTEMPTS):
            warnings: list[str] = []
            with suppress(_FolderChanged):
                self._read(warnings.append)
                break
        else:
            raise InputError(f"{path} is being overwritten. Open it again when the new run has made a step.")
        for warning in warnings:
            warn(warning)
        if not (self.history or self.last or self.estimate or self.orders or self.theorem or self.material or self.fit):
            raise InputError(f"{path} holds no results of chcda. Give the folder that -output named.")

    def _read(self, warn: Warn) -> None:
        self.run: dict[str, Any] = {}  # what the checkpoint says of the command, its options and its choices
        self.adapts = False  # whether the mesh changes during the run
        self._loaded: tuple[MeshReference, Meshes] | None = None  # the meshes that were read last
        self.last: State | None = None
        self.sensors: Floats | None = None
        self.sensor_trail: Floats | None = None  # where moving sensors have been
        self.image: ObservedImage | None = None
        self.history: Columns = {}
        listed = self._listing()
        try:
            checkpoint, damaged = newest_whole(self.folder.checkpoint_files(), self._read_checkpoint, warn)
            if damaged and checkpoint is None:
                cause = next(iter(damaged.values()))
                raise InputError(f"{cause}, and no other checkpoint is whole. Restore one, or move them all away.")
            self._read_snapshots(warn)
            self._read_tables(warn)
        except InputError:
            if self._listing() != listed:
                raise _FolderChanged from None
            raise
        if self._listing() != listed and not (checkpoint and self._goes_on()):
            raise _FolderChanged

    def _listing(self) -> list[tuple[Path, int]]:
        """Files that every new run writes again, and when they were written."""
        found = []
        for path in (*self.folder.checkpoint_files(), self.folder.fields / MESH_FILE):
            with suppress(OSError):
                found.append((path, path.stat().st_mtime_ns))
        return found

    def _goes_on(self) -> bool:
        """Whether the newest checkpoint is of the run that we have read."""
        with suppress(IndexError, DamagedFile), reading(self.folder.checkpoint_files()[-1]) as file:
            return bool(from_json(file["run"])["options"] == self.run.get("options"))
        return False

    def _read_checkpoint(self, path: Path) -> Path:
        with verified(path, ["checkpoint"]) as file:
            self.run, self.last = from_json(file["run"]), State.read(file, meshes_in(file))
            self.adapts = any(FOREST in group for group in (file, *file.get(MESHES, {}).values()))
            self._loaded = None if self.adapts else (MeshReference(), self.last.meshes)
            self.history = dict(zip(from_json(file["history/columns"]), file["history/rows"][()].T))
            self.sensors = file["sensors"][()] if "sensors" in file else None
            self.sensor_trail = file["sensor_trail"][:, 1:] if "sensor_trail" in file else None
            if "image" in file and (frame := self.run.get("image")):
                bounds = np.outer([0, 1], frame["extent"]) + frame.get("corner", 0.0)
                self.image = ObservedImage(file["image"][()], float(frame["time"]), bounds)
        return path

    def _read_snapshots(self, warn: Warn) -> None:
        self.snapshots: list[Snapshot] = []
        headers = []
        for path in sorted(self.folder.fields.glob(STEP_FILES)):
            try:
                with reading(path) as file:
                    headers.append(_header(path, file))
            except DamagedFile as damage:
                warn(f"{damage}. It is left out.")
        if headers and self.last is None:
            self.adapts = headers[-1].mesh != MeshReference()
            try:
                if not self.adapts:
                    self._meshes(MeshReference())
            except DamagedFile as damage:
                warn(f"{damage}. The snapshots are left out.")
                return
        read_header = functools.cache(MeshFile.read)
        for snapshot in headers:
            try:
                if not self._fits(snapshot, read_header):
                    raise DamagedFile(f"{snapshot.path} belongs to another run")
                self.snapshots.append(snapshot)
            except DamagedFile as damage:
                warn(f"{damage}. {snapshot.path.name if self.adapts else 'It'} is left out.")
        # Checkpoints are rare, so a snapshot may be newer.
        while self.snapshots and (self.last is None or self.snapshots[-1].step > self.last.step):
            try:
                self.last = self.load(self.snapshots[-1])
            except DamagedFile as damage:
                warn(f"{damage}. It is left out.")
                self.snapshots.pop()

    def _fits(self, snapshot: Snapshot, read_header: Callable[[Path], MeshFile]) -> bool:
        """Whether a snapshot has the fields of this run, on one of its meshes."""
        if self.adapts == (snapshot.mesh == MeshReference()) or (self.last and {*snapshot.checksums} != {*self.names}):
            return False
        if not self.adapts:
            nodes = {owner: len(mesh.points) for owner, mesh in self._meshes(snapshot.mesh).items()}
        elif snapshot.mesh.is_to(file := read_header(self.folder.fields / snapshot.mesh.name)):
            nodes = {owner: shape.points[0] for owner, shape in file.shapes.items()}
        else:
            return False
        return all(count == nodes[owner_of(name, nodes)] for name, count in snapshot.nodes.items())

    def _meshes(self, reference: MeshReference) -> Meshes:
        if self._loaded is None or self._loaded[0] != reference:
            path = self.folder.fields / reference.name
            if self.adapts and not path.exists():
                raise self._replaced(path)
            with verified(path, ["mesh"]) as file:
                if not reference.is_to(MeshFile.of(path.name, file)):
                    raise self._replaced(path)
                self._loaded = reference, meshes_in(file)
        return self._loaded[1]

    def _replaced(self, path: Path) -> InputError:
        return InputError(
            f"{path} was replaced or removed after {self.path} was opened. Open the folder again; "
            "to keep the results of two runs, give each its own output folder."
        )

    def _read_tables(self, warn: Warn) -> None:
        folder = self.folder.path
        if self.folder.history.exists():
            self.history = _history(self.folder.history)
        try:
            self.morphology = _table(self.folder.morphology, [], ["time"], [])
        except InputError as error:
            self.morphology = None
            warn(f"{error} It is left out.")
        self.report, self.estimate = (_json(folder / name) for name in ("report.json", "estimate.json"))
        if self.estimate is not None and not any(isinstance(entry, dict) for entry in self.estimate.values()):
            raise InputError(f"{folder / 'estimate.json'} does not hold parameters. Run chcda estimate again.")
        self._read_learning(warn)
        if self.is_design:
            self._read_design(warn)
        member = ["sensors_grid", "nudge_omega"]
        self.sweep = _table(folder / "sweep.csv", [], member, ["error_l2"], ["omega_formula"])
        method = ["study", "scheme", "ts_type", "norm"]
        self.orders = _table(folder / "verify.csv", method, ["dimension", "size", "error"], [])
        self.theorem = _table(
            folder / "verify_theorem.csv", ["scheme"], ["time"], ["error_l2", "free_error_l2", "level"]
        )

    def _read_design(self, warn: Warn) -> None:
        axes = list("xyz"[: self.mesh.dimension if self.mesh else 2])
        try:
            if table := _table(self.folder.sensors, [], axes, []):
                self.sensors = np.column_stack([table[axis] for axis in axes])
        except InputError as error:
            warn(f"{error} It is left out.")

    def _read_learning(self, warn: Warn) -> None:
        """Reads the files of learn, in its folders only: a run's may hold a user's own tables of these names."""
        folder, self.fit, self.movies = self.folder.path, dict[str, Any](), None
        learned = "skill" in (self.report or {})
        self.material = _table(folder / "material.csv", [], list(MATERIAL_COLUMNS), []) if learned else None
        self.forecast = dict.fromkeys(FORECAST_COLUMNS, np.empty(0)) if learned else None
        if learned and (self.report or {}).get("held_out_rms"):
            self.forecast = _table(folder / "forecast.csv", [], list(FORECAST_COLUMNS), [])
        try:
            self.fit = read_record(self.folder.fit, "fit") if self.folder.fit.exists() else {}
            self.movies = (
                SavedMovies.open(folder / "forecast.h5") if learned and (folder / "forecast.h5").exists() else None
            )
        except DamagedFile as damage:
            warn(f"{damage}. It is left out.")

    @property
    def mesh(self) -> SavedMesh | None:
        """The mesh of the last state, which all fields share but those that have their own."""
        return self.last.meshes[""] if self.last else None

    @property
    def is_design(self) -> bool:
        return "growth_rate" in (self.report or {})

    @property
    def options(self) -> dict[str, str]:
        if self.is_design and isinstance(stored := (self.report or {}).get("options"), dict):
            return {name: str(text) for name, text in stored.items()}
        fit = self.fit and self.fit["command"] == self.command
        return dict(self.fit["options"] | self.fit["files"] if fit else self.run.get("options", {}))

    @property
    def command(self) -> str:
        if self.is_design:
            return "design"
        if self.estimate is not None:
            return "estimate"
        if self.material is not None:
            return "learn"
        if not self.history and self.last is None:
            return "verify" if self.orders or self.theorem else str(self.fit["command"])
        errors = [name for name in self.history if name.startswith("error_l2")]
        return str(self.run.get("command") or ("twin" if "error_l2" in errors else "sweep" if errors else "run"))

    @property
    def wells(self) -> tuple[float, float]:
        """The compositions of the two phases, or failing those the range of the last state."""
        if self.is_design:  # Its field is a mode, whose largest value is 1.
            return -1.0, 1.0
        with suppress(KeyError, TypeError, ValueError):
            keys = ("wells", "phases", "compositions_seen")
            stored = self.run.get("phases") or next(filter(None, map((self.report or {}).get, keys)), None)
            low, high = map(float, stored or self.options["wells"].split(","))
            if -np.inf < low < high < np.inf:
                return low, high
        names = [name for name in self.names if quantity_of(name) is Quantity.CONCENTRATION]
        values = np.concatenate([self.last.fields[name] for name in names]) if self.last else np.zeros(1)
        return (values.min(), values.max()) if np.ptp(values) else (values[0] - 1, values[0] + 1)

    @property
    def units(self) -> Units:
        return Units.of_report(self.report)

    @property
    def names(self) -> list[str]:
        return list(self.last.fields) if self.last else []

    @property
    def times(self) -> Floats:
        return np.array([snapshot.time for snapshot in self.snapshots])

    def option_that_names(self, file: Path) -> str | None:
        """The option by which the job read this file, if it did. A picture or an export must not replace it."""
        for option in INPUT_OPTIONS if os.path.isfile(file) else ():
            text = self.options.get(option, "")
            if any(os.path.isfile(source) and file.samefile(source) for source in (self.folder.path / text, text)):
                return option
        return None

    def require_an_outcome(self) -> None:
        if self.fit and not (
            self.history or self.last or self.estimate or self.material or self.orders or self.theorem
        ):
            raise InputError(
                f"the fit in {self.path} is not complete. Wait for it, or go on with chcda {self.command} -restart "
                f"-output {shlex.quote(str(self.path))}"
            )

    def require_field(self, name: str) -> tuple[SavedMesh, State]:
        """The mesh and the last state, which has a field or a component of that name."""
        if self.mesh is None or self.last is None:
            self.require_an_outcome()
            mend = (
                "chcda learn writes them with -ts_max_time"
                if self.material
                else "Give the folder of a run, a twin or a sweep"
            )
            raise InputError(f"{self.path} holds no fields. {mend}.")
        if not isinstance(name, str) or selected(self.last.fields, name) is None:
            raise InputError(f"{self.path} has no field {name!r}. Name one of: {', '.join(self.names)}.")
        return self.last.mesh_of(name), self.last

    def meshes_of(self, name: str) -> Iterator[SavedMesh]:
        """Each mesh on which `series` has the field with this name, and that of the last state."""
        assert self.last is not None
        yield self.last.mesh_of(name)
        for reference in dict.fromkeys(snapshot.mesh for snapshot in self.snapshots) if self.adapts else ():
            meshes = self._meshes(reference)
            yield meshes[owner_of(name, meshes)]

    def load(self, snapshot: Snapshot) -> State:
        if self.last is not None and snapshot.step == self.last.step:
            return self.last
        if snapshot.path.exists():
            with verified(snapshot.path, ["snapshot"]) as file:
                if _header(snapshot.path, file) == snapshot:
                    return State.read(file, self._meshes(snapshot.mesh))
        raise self._replaced(snapshot.path)

    def series(self) -> Iterator[State]:
        """Each snapshot in turn; or, if there are none, the last state."""
        return map(self.load, self.snapshots) if self.snapshots or self.last is None else iter([self.last])

    def state_at(self, time: float) -> State:
        """The state of the snapshot at this time, or the last state if this is its time."""
        assert self.last is not None
        times = np.append(self.times, self.last.time)
        index = int(abs(times - np.clip(time, times.min(), times.max())).argmin())
        nearest, gaps = float(times[index]), abs(np.append(times, self.history.get("time", [])[:1]) - times[index])
        gap = gaps[gaps > 0].min() if gaps.any() else 0.0
        if not abs(time - nearest) <= TIME_TOLERANCE * gap + 1e-15 * abs(nearest):
            raise InputError(
                f"{self.path} has no snapshot at t = {time:.15g}. The nearest is at t = {nearest:.15g}; "
                "`times` lists them all, and a run takes others with -output_times."
            )
        return self.load(self.snapshots[index]) if index < len(self.snapshots) else self.last

    def states_near(self, times: Iterable[float], warn: Warn) -> list[State]:
        """The states nearest to the times, each once and in order. A damaged snapshot is left out."""
        if self.last is None:
            return []
        known, states = np.append(self.times, self.last.time), []
        for index in sorted({int(abs(known - time).argmin()) for time in times}):
            try:
                states.append(self.load(self.snapshots[index]) if index < len(self.snapshots) else self.last)
            except DamagedFile as damage:
                warn(f"{damage}. It is left out.")
        return states


class _FolderChanged(Exception):
    """A job replaced files while they were being read."""


def _check_folder(path: Path) -> None:
    if not os.path.isdir(path):
        cause = "is a file" if os.path.exists(path) else "does not exist"
        raise InputError(f"{path} {cause}. Give the folder that -output named.")
    if not os.access(path, os.R_OK | os.X_OK):
        raise InputError(f"cannot read {path}. Mend its permissions.")


def _header(path: Path, file: h5py.File) -> Snapshot:
    fields = dict(file["fields"])
    checksums = {name: int(dataset.attrs["crc32"]) for name, dataset in fields.items()}
    nodes = {name: len(dataset) for name, dataset in fields.items()}
    return Snapshot(path, int(file.attrs["step"]), float(file.attrs["time"]), checksums, nodes, MeshReference.of(file))


def _history(path: Path) -> Columns:
    table = ResultTable(path, ["step", "time"])
    if not any(name.startswith(("energy", "error_l2", "misfit")) for name in table.names):
        raise InputError(f"{path} has no column energy, error_l2 or misfit. Restore the file.")
    columns = table.columns([], ["step", "time"], list(filter(_DIAGNOSTIC.fullmatch, table.names)))
    order = np.argsort(columns["time"], kind="stable")
    return {name: column[order] for name, column in columns.items()}


def _table(
    path: Path, texts: list[str], complete: list[str], numbers: list[str], optional_texts: Iterable[str] = ()
) -> Columns | None:
    if not path.exists():
        return None
    table = ResultTable(path, texts + complete + numbers)
    return table.columns([*texts, *(name for name in optional_texts if name in table.names)], complete, numbers)


def _json(path: Path) -> dict[str, Any] | None:
    if not path.exists():
        return None
    try:
        if not isinstance(content := json.loads(read_text(path)), dict):
            raise ValueError("it is not a JSON object")
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged ({str(error)[:100]}). Restore it, or move it away.") from None
    return content
