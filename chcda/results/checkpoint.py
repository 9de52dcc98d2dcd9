"""Checkpoints: all that a run needs to go on, on any number of ranks. docs/files.md describes the format."""

import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from chcda.mesh.whole import WholeMesh
from chcda.results.atomic import writing
from chcda.results.blocks import Blocks, own_rows, verify_together, write_file
from chcda.results.folder import STEP_FILES, Folder, step_file
from chcda.results.history import History
from chcda.results.layout import FileOrder
from chcda.results.store import (
    FOREST,
    DamagedFile,
    as_json,
    from_json,
    group_of_mesh,
    in_group_of,
    newest_whole,
    reading,
    version_for,
)
from chcda.stepping.step_size import Clock
from chcda.support.arrays import Floats
from chcda.support.errors import InputError, Warn
from chcda.support.parallel import from_root, on_root, together
from chcda.support.runtime import MPI, logged

# The newest checkpoints that stay on disk. If one turns out damaged, there are two to fall back on.
KEPT = 3


@dataclass(frozen=True)
class Contents:
    """What rank 0 gives for a checkpoint, beside the fields."""

    clock: Clock
    run: Mapping[str, Any]  # the command, its options and its choices
    level_times: tuple[float, ...]
    history: History
    snapshots: list[tuple[int, float]]
    arrays: Mapping[str, Floats]

    def datasets(self) -> dict[str, np.ndarray]:
        return {
            "run": as_json(self.run),
            "clock": as_json(dataclasses.asdict(self.clock)),
            "level_times": np.array(self.level_times),
            "history/columns": as_json(self.history.columns),
            "history/rows": self.history.rows,
            "snapshots": np.array(self.snapshots, np.float64).reshape(-1, 2),
            **self.arrays,
        }


@dataclass(frozen=True)
class Adaptation:
    """What a checkpoint keeps of meshes that adapt."""

    run: Mapping[str, Any]  # further keys of `run`
    # This rank's block of each array that describes a mesh's cells. The key is a trajectory with a mesh of its own, or
    # "" for the shared mesh.
    leaves: Mapping[str, Mapping[str, np.ndarray]]


@dataclass(frozen=True)
class OnMesh:
    """A mesh, and the functions on it that a checkpoint keeps."""

    layout: FileOrder
    source_mesh: Mapping[str, np.ndarray]  # this rank's block of each array of a WholeMesh
    functions: Iterable[tuple[str, Floats]]  # the names of datasets, each with its values at the owned nodes
    leaves: Mapping[str, np.ndarray]  # as in an Adaptation, or none if the mesh is fixed

    def mesh_datasets(self) -> dict[str, np.ndarray]:
        groups = {"source_mesh": self.source_mesh, FOREST: self.leaves}
        blocks = {f"{group}/{name}": block for group, arrays in groups.items() for name, block in arrays.items()}
        return self.layout.mesh_datasets | blocks

    def function_datasets(self) -> dict[str, np.ndarray]:
        """Collective."""
        return {name: self.layout.to_block(values) for name, values in self.functions}


@logged("chcdaCheckpoint")
def write_checkpoint(
    comm: MPI.Comm,
    folder: Folder,
    clock: Clock,
    contents: Contents | None,
    shared: OnMesh,
    own: Mapping[str, OnMesh],
    has_flow: bool,
) -> Path:
    """Collective. Writes a checkpoint, and removes the oldest.

    `own` has the trajectories that are not on the `shared` mesh, by name.
    """
    path = folder.checkpoints / step_file(clock.step)
    spread = shared.mesh_datasets() | shared.function_datasets()
    for name, part in own.items():
        spread |= in_group_of(name, part.mesh_datasets()) | part.function_datasets()
    whole = contents.datasets() if contents else {}
    attributes = {"step": clock.step, "time": clock.time} | version_for(bool(own or shared.leaves), has_flow)
    write_file(path, "checkpoint", attributes, whole, Blocks(comm, spread))
    on_root(comm, lambda: folder.delete(*sorted(folder.checkpoints.glob(STEP_FILES))[:-KEPT]))
    return path


@dataclass(frozen=True)
class Checkpoint:
    """A verified checkpoint. Its small parts are here, for every rank; the methods read the large ones."""

    path: Path
    clock: Clock
    run: dict[str, Any]
    level_times: list[float]
    snapshots: list[tuple[int, float]]
    damaged: tuple[Path, ...] = ()  # newer ones that were passed over
    trajectory: str = "phi"  # whose mesh the methods read

    @classmethod
    def open(cls, comm: MPI.Comm, path: Path) -> "Checkpoint":
        """Collective."""
        verify_together(comm, path, ["checkpoint"])
        return from_root(comm, lambda: cls._read(path))

    @classmethod
    def _read(cls, path: Path) -> "Checkpoint":
        with reading(path) as file:
            snapshots = [(int(step), time) for step, time in file["snapshots"][()].tolist()]
            clock, run = Clock(**from_json(file["clock"])), from_json(file["run"])
            return cls(path, clock, run, file["level_times"][()].tolist(), snapshots)

    def of_truth(self, options: dict[str, str]) -> "Checkpoint":
        """The checkpoint as a twin's truth, which had these options, reads it: with its own mesh and its choices."""
        run = self.run | self.run.get("truth", {}) | {"options": options}
        return dataclasses.replace(self, run=run, trajectory="truth")

    def source_mesh(self) -> WholeMesh:
        with reading(self.path) as file:
            group = file[group_of_mesh(file, self.trajectory) + "source_mesh"]
            return WholeMesh(**{name: dataset[()] for name, dataset in group.items()})

    def forest(self, comm: MPI.Comm) -> dict[str, np.ndarray]:
        """Collective. This rank's even block of each of the `leaves` of an Adaptation, or none if the mesh is fixed."""
        with together(comm), reading(self.path) as file:
            group = file.get(group_of_mesh(file, self.trajectory) + FOREST, {})
            return {name: dataset[own_rows(comm, dataset)] for name, dataset in group.items()}

    def history(self) -> History:
        with reading(self.path) as file:
            return History(from_json(file["history/columns"]), file["history/rows"][()])

    def array(self, name: str) -> Floats | None:
        with reading(self.path) as file:
            return file[name][()] if name in file else None

    def function(self, comm: MPI.Comm, layout: FileOrder, name: str) -> Floats:
        """Collective. A stored field at this rank's own nodes. Each rank reads only its own block."""
        with together(comm), reading(self.path) as file:
            block = file[name][layout.block]
            if not layout.has_points(file[group_of_mesh(file, self.trajectory) + "mesh/points"]):
                raise InputError(
                    f"the nodes in {self.path} are not those that its mesh gives with this PETSc. "
                    "Start a new run from it with -initial."
                )
        return layout.from_block(block)

    def set_damaged_aside(self) -> None:
        """Renames the damaged checkpoints, so that they neither count among those kept nor are lost."""
        for path in self.damaged:
            with writing(path):
                path.replace(path.with_name(path.name + ".damaged"))


def newest_checkpoint(comm: MPI.Comm, folder: Folder, warn: Warn) -> Checkpoint | None:
    """Collective. The newest whole checkpoint, or None if the folder holds no run."""
    paths = from_root(comm, folder.checkpoint_files)
    checkpoint, failures = newest_whole(paths, lambda path: Checkpoint.open(comm, path), warn)
    if checkpoint is not None:
        return dataclasses.replace(checkpoint, damaged=tuple(failures))
    return from_root(comm, lambda: _require_no_results(folder, failures))


def _require_no_results(folder: Folder, failures: Mapping[Path, DamagedFile]) -> None:
    if not failures and folder.fit.exists():
        raise InputError(
            f"{folder.path} holds a fit, and no run. Go on with chcda learn -restart or chcda estimate -restart, or "
            "give another -output."
        )
    if failures or folder.results():
        causes = "; ".join(map(str, failures.values())) or "there is none"
        raise InputError(
            f"{folder.path} holds results but no whole checkpoint to go on from: {causes}. Nothing was changed. "
            "Restore a checkpoint, give another -output, or start afresh with -overwrite in the place of -restart."
        )
