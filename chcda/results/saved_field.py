"""A field from a checkpoint or a snapshot, as the start of a new run, on any mesh."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from chcda.fem.space import Space
from chcda.fem.transfer import transferred
from chcda.mesh.geometry import place
from chcda.results.blocks import own_rows, verify_together
from chcda.results.field_names import velocity_beside, whole_of
from chcda.results.folder import STEP_FILES, Folder, own_index
from chcda.results.layout import FileOrder
from chcda.results.mesh_files import MeshFile, MeshReference
from chcda.results.store import DamagedFile, group_of_mesh, reading
from chcda.support.arrays import Floats
from chcda.support.errors import InputError
from chcda.support.halo import Halo
from chcda.support.parallel import block_starts, from_root, together
from chcda.support.runtime import MPI


def saved_field(path: Path, space: Space, layout: FileOrder, preferred: str) -> Floats:
    """Collective. The field named `preferred`, or else `phi`, at the owned nodes."""
    return _saved_columns(path, space, layout, preferred, of_velocity=False)[:, 0]


def saved_velocity(path: Path, space: Space, layout: FileOrder, preferred: str) -> Floats:
    """Collective. The velocity that goes with that field, as (owned nodes, components). Without flow it is 0."""
    velocity = _saved_columns(path, space, layout, preferred, of_velocity=True)
    return velocity if velocity.shape[1] else np.zeros((space.owned, space.dimension))


def _saved_columns(path: Path, space: Space, layout: FileOrder, preferred: str, of_velocity: bool) -> Floats:
    comm = space.comm
    preferred = "truth" if path.name == own_index("truth") else preferred
    path = from_root(comm, lambda: _newest_in(path))
    mesh_path = _verified_mesh_of(comm, path)
    group, name = from_root(comm, lambda: _inspect(path, mesh_path, preferred, space.dimension))
    names = from_root(comm, lambda: _datasets_of_velocity(path, name)) if of_velocity else [name]
    if not names:
        return np.empty((space.owned, 0))

    def read(rows: slice) -> Floats:
        with reading(path) as file:
            return np.column_stack([file["fields"][name][rows] for name in names])[:, : space.dimension]

    with together(comm), reading(mesh_path) as mesh:
        same = layout.has_points(mesh[group]["points"])
    if comm.allreduce(same, MPI.LAND):
        with together(comm):
            block = read(layout.block)
        return np.column_stack([layout.from_block(column) for column in block.T])
    values = transferred(space, *_share_of_cells(comm, mesh_path, group, read))
    with together(comm):
        if np.isnan(values).any():
            node = place(space.positions[np.isnan(values[:, 0]).argmax()])
            raise InputError(
                f"the field in {path} does not reach the mesh's node at {node}. Use a mesh of the same domain."
            )
    return values


def _verified_mesh_of(comm: MPI.Comm, path: Path) -> Path:
    """Collective. Checks a file and the file of its mesh, and returns the latter."""
    try:
        if verify_together(comm, path, ["checkpoint", "snapshot"]) == "checkpoint":
            return path
        mesh_path = from_root(comm, lambda: _mesh_beside(path))
        verify_together(comm, mesh_path, ["mesh"])
    except DamagedFile as damage:
        raise InputError(f"{damage}. Start from another checkpoint or snapshot.") from None
    return mesh_path


def _mesh_beside(snapshot: Path) -> Path:
    with reading(snapshot) as file:
        reference = MeshReference.of(file)
    if not (path := snapshot.with_name(reference.name)).exists():
        raise InputError(
            f"the snapshot {snapshot} needs its {path.name} beside it. Copy that too, or use a checkpoint."
        )
    if not reference.is_to(MeshFile.read(path)):
        raise _foreign(path, snapshot)
    return path


def _foreign(mesh: Path, snapshot: Path) -> InputError:
    return InputError(f"{mesh} is not the mesh of {snapshot}. Put the snapshot beside its own {mesh.name}.")


def _inspect(path: Path, mesh_path: Path, preferred: str, dimension: int) -> tuple[str, str]:
    """The mesh's group, and the field's name."""
    with reading(path) as file, reading(mesh_path) as mesh:
        name = next((name for name in (preferred, "phi", "truth") if name in file["fields"]), "phi")
        group = group_of_mesh(mesh, name) + "mesh"
        points = mesh[group]["points"]
        if len(points) != len(file["fields"][name]):
            raise _foreign(mesh_path, path)
        if points.shape[1] != dimension:
            raise InputError(
                f"{path} holds a {points.shape[1]}D field, and the mesh is {dimension}D. Give one that fits."
            )
    return group, name


def _datasets_of_velocity(path: Path, name: str) -> list[str]:
    """A snapshot's vector, or a checkpoint's components."""
    with reading(path) as file:
        return sorted(other for other in file["fields"] if whole_of(other)[0] == velocity_beside(name))


def _newest_in(path: Path) -> Path:
    """The file that a path stands for: the newest checkpoint of a folder, or the last snapshot of fields.xdmf."""
    if path.is_dir():
        files = Folder(path).checkpoint_files()
    else:
        files = sorted(Folder(path.parent).fields.glob(STEP_FILES)) if path.suffix == ".xdmf" else [path]
    if not files or not path.exists():
        raise InputError(
            f"there is no saved state at {path}. Name a file in the checkpoints or fields folder of a run."
        )
    return files[-1]


def _share_of_cells(
    comm: MPI.Comm, mesh_path: Path, group: str, read: Callable[[slice], Floats]
) -> tuple[Floats, Floats]:
    """The corners and the nodal values of this rank's block of the file's cells. `read` gives rows of values."""
    with together(comm), reading(mesh_path) as mesh:
        points, cells = mesh[group]["points"], mesh[group]["cells"]
        starts, own = block_starts(len(points), comm.size), own_rows(comm, points)
        dimension = points.shape[1]
        columns, cells = np.vstack([points[own].T, read(own).T]), cells[own_rows(comm, cells)]
    halo, fetched = Halo.of_numbers(comm, starts, cells.ravel()), np.empty((len(columns), cells.size))
    for block, wanted in zip(np.ascontiguousarray(columns), fetched):
        halo.fetch(block, wanted)
    fetched = fetched.T.reshape(*cells.shape, len(columns))
    return fetched[:, : dimension + 1, :dimension], fetched[..., dimension:]
