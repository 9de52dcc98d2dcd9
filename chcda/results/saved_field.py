"""A field from a checkpoint or a snapshot, as the start of a new run, on any mesh."""

from pathlib import Path

import h5py
import numpy as np

from chcda.arrays import Floats
from chcda.errors import InputError
from chcda.fem.element import basis
from chcda.fem.locate import Locator
from chcda.fem.space import Space
from chcda.parallel import from_root, together
from chcda.results.fields import MESH_FILE
from chcda.results.folder import STEP_FILES, Folder
from chcda.results.layout import Layout
from chcda.results.store import DamagedFile, reading, verify
from chcda.runtime import MPI

CELLS_AT_ONCE = 200_000


def saved_field(path: Path, space: Space, layout: Layout, preferred: str) -> Floats:
    """Collective. The field named `preferred`, or else `phi`, at the owned nodes."""
    comm = space.comm
    path, mesh_path, name = from_root(comm, lambda: _inspect(path, preferred, space.dimension))
    with together(comm), reading(mesh_path) as mesh:
        same = layout.has_points(mesh["mesh/points"])
    same = comm.allreduce(same, MPI.LAND)
    with together(comm), reading(path) as file, reading(mesh_path) as mesh:
        values = file[name][layout.block] if same else _interpolate(path, mesh["mesh"], file[name][()], space)
    return layout.from_block(values) if same else values


def _inspect(path: Path, preferred: str, dimension: int) -> tuple[Path, Path, str]:
    """The file with the field, the file with its mesh, and the field's dataset."""
    path = _newest_in(path)
    try:
        mesh_path = path if verify(path, ["checkpoint", "snapshot"]) == "checkpoint" else path.with_name(MESH_FILE)
        if not mesh_path.exists():
            raise InputError(
                f"the snapshot {path} needs its {MESH_FILE} beside it. Copy that too, or use a checkpoint."
            )
        if mesh_path != path:
            verify(mesh_path, ["mesh"])
    except DamagedFile as damage:
        raise InputError(f"{damage}. Start from another checkpoint or snapshot.") from None
    with reading(path) as file, reading(mesh_path) as mesh:
        name = next((f"fields/{name}" for name in (preferred, "phi", "truth") if name in file["fields"]), "")
        points = mesh["mesh/points"]
        if len(points) != len(file[name]):
            raise InputError(f"{mesh_path} is not the mesh of {path}. Put the snapshot beside its own {MESH_FILE}.")
        if points.shape[1] != dimension:
            raise InputError(
                f"{path} holds a {points.shape[1]}D field, and the mesh is {dimension}D. Give one that fits."
            )
    return path, mesh_path, name


def _newest_in(path: Path) -> Path:
    """A results folder stands for its newest checkpoint, and fields.xdmf for its last snapshot."""
    if path.is_dir():
        files = Folder(path).checkpoint_files()
    else:
        files = sorted(Folder(path.parent).fields.glob(STEP_FILES)) if path.suffix == ".xdmf" else [path]
    if not files or not path.exists():
        raise InputError(
            f"there is no saved state at {path}. Name a file in the checkpoints or fields folder of a run."
        )
    return files[-1]


def _interpolate(path: Path, mesh: h5py.Group, field: Floats, space: Space) -> Floats:
    """Two meshes of one curved domain differ near its boundary, so a node just outside takes the nearest value."""
    targets, points, dimension = space.positions[: space.owned], mesh["points"][()], space.dimension
    values, distances = np.zeros(len(targets)), np.full(len(targets), np.inf)
    round_off = 1e-12 * space.mesh.diameter
    for just_outside in (False, True):
        for first in range(0, len(mesh["cells"]), CELLS_AT_ONCE):
            wanted = np.flatnonzero(distances > round_off)
            if len(wanted) == 0:
                return values
            cells = mesh["cells"][first : first + CELLS_AT_ONCE]
            locator = Locator(points[cells[:, : dimension + 1]])
            reach = locator.radii.max() / 2 if just_outside else round_off
            cell, barycentric, distance = locator.nearest_of_images(targets[wanted], reach, space.mesh.periods)
            better = distance < distances[wanted]
            values[wanted[better]] = (basis(barycentric[better]) * field[cells[cell[better]]]).sum(axis=1)
            distances[wanted[better]] = distance[better]
    if np.isinf(distances).any():
        where = ", ".join(f"{coordinate:g}" for coordinate in targets[distances.argmax()])
        raise InputError(
            f"the field in {path} does not reach the mesh's node at ({where}). Use a mesh of the same domain."
        )
    return values
