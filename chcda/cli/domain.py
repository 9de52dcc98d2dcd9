"""From the mesh options, or a checkpoint, to a distributed space."""

import hashlib
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np

from chcda.cli.invocation import Invocation
from chcda.cli.limits import Capacity
from chcda.cli.options import Settings
from chcda.errors import InputError
from chcda.fem.space import Space
from chcda.mesh.distributed import distribute
from chcda.mesh.load import LoadedMesh, load_mesh
from chcda.mesh.sites import edges_of_simplex
from chcda.mesh.whole import WholeMesh
from chcda.parallel import dealt, together
from chcda.results.checkpoint import Checkpoint
from chcda.runtime import MPI

# Of each built-in mesh: the dimension, the default of -mesh_n, and the cells in a box.
BUILT_IN = {"square": (2, 64, 4), "cube": (3, 16, 6)}


@dataclass(frozen=True)
class Domain:
    space: Space
    source: dict[str, np.ndarray]  # this rank's block of each array of the WholeMesh, for checkpoints
    c0ip_obstacle: str | None
    name: str

    @property
    def longest_edge(self) -> float:
        """Collective."""
        ends = self.space.mesh.corners[:, edges_of_simplex(self.space.dimension)]
        lengths = np.linalg.norm(ends[:, :, 0] - ends[:, :, 1], axis=2)
        return float(self.space.comm.allreduce(lengths.max(initial=0), MPI.MAX))

    def describe(self) -> str:
        mesh = self.space.mesh
        cells = f"{mesh.total_cells:,} {'triangles' if mesh.dimension == 2 else 'tetrahedra'}"
        measure = f"{'area' if mesh.dimension == 2 else 'volume'} {self.space.measure:.10g}"
        return ", ".join([self.name, cells, measure, *(["periodic"] if len(mesh.periods) else [])])


def is_built_in(settings: Settings) -> bool:
    return settings.mesh.lower() in BUILT_IN


def boxes_a_side(settings: Settings) -> int:
    return settings.mesh_n or BUILT_IN[settings.mesh.lower()][1]


def make_domain(
    invocation: Invocation, settings: Settings, capacity: Capacity, trajectories: int, checkpoint: Checkpoint | None
) -> Domain:
    """Collective."""
    comm, loaded = invocation.comm, None
    with together(comm):
        if comm.rank == 0:
            loaded = _stored(invocation, settings, checkpoint) if checkpoint else _load(invocation, settings, capacity)
            cells, dimension = len(loaded.mesh.cells), loaded.mesh.dimension
            capacity.check_mesh(_options_of(settings), cells, dimension, settings.dm_refine, trajectories)
    whole = loaded.mesh if loaded else None
    source = {array.name: dealt(comm, getattr(whole, array.name, None)) for array in fields(WholeMesh)}
    name = (
        f"{settings.mesh.lower()} of {boxes_a_side(settings)} boxes a side" if is_built_in(settings) else settings.mesh
    )
    obstacle = comm.bcast(loaded.c0ip_obstacle if loaded else None)
    return Domain(Space(distribute(comm, whole, settings.dm_refine)), source, obstacle, name)


def _options_of(settings: Settings) -> str:
    return f"-mesh_n {boxes_a_side(settings)}" if is_built_in(settings) else f"-mesh {settings.mesh}"


def _load(invocation: Invocation, settings: Settings, capacity: Capacity) -> LoadedMesh:
    if is_built_in(settings):
        dimension, _, cells_a_box = BUILT_IN[settings.mesh.lower()]
        cells = cells_a_box * float(boxes_a_side(settings)) ** dimension
        capacity.check_mesh(_options_of(settings), cells, dimension, settings.dm_refine, 1)
    elif unused := [f"-{name}" for name in ("mesh_n", "mesh_length") if name in invocation.given]:
        invocation.terminal.warn(f"a mesh from a file does not use {' or '.join(unused)}.")
    loaded = _read(settings)
    for notice in loaded.notices:
        invocation.terminal.notice(notice)
    for warning in loaded.warnings:
        invocation.terminal.warn(warning)
    return loaded


def _read(settings: Settings) -> LoadedMesh:
    boxes = boxes_a_side(settings) if is_built_in(settings) else 1
    return load_mesh(settings.mesh, boxes, settings.mesh_length, settings.mesh_periodic)


def _stored(invocation: Invocation, settings: Settings, checkpoint: Checkpoint) -> LoadedMesh:
    """A restart takes its mesh from the checkpoint. A file that it is given too must hold the same one."""
    mesh, given = checkpoint.source_mesh(), invocation.given
    if not is_built_in(settings) and ("mesh" in given or "mesh_periodic" in given):
        stored = checkpoint.run["options"]
        renamed = settings.mesh != stored["mesh"] or given.get("mesh_periodic") != stored.get("mesh_periodic")
        if (renamed or Path(settings.mesh).exists()) and _digest(_read(settings).mesh) != _digest(mesh):
            raise InputError(
                f"cannot restart: -mesh {settings.mesh}, with its -mesh_periodic, is not the mesh of the run in "
                f"{settings.output}. Leave both out to go on with the stored mesh, or start a new run with -initial."
            )
    return LoadedMesh(mesh, c0ip_obstacle=checkpoint.run["c0ip_obstacle"])


def _digest(mesh: WholeMesh) -> bytes:
    return hashlib.sha256(b"".join(array.tobytes() for array in vars(mesh).values())).digest()
