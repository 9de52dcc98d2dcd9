"""A mesh in DMPlex: partitioned, refined, and with one layer of ghost cells."""

from dataclasses import dataclass

import numpy as np

from chcda.arrays import Floats, Ints
from chcda.mesh.partition import bisect, morton_codes
from chcda.mesh.whole import WholeMesh
from chcda.parallel import rank_keys
from chcda.runtime import MPI, PETSc, logged

# The edges of a tetrahedron in VTK's order. The first three are those of a triangle.
EDGES = np.array([(0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)])


def edges_of_simplex(dimension: int) -> Ints:
    return EDGES[: dimension * (dimension + 1) // 2]


@dataclass(frozen=True)
class Mesh:
    """One rank's part of a mesh. Its own cells come first, then the ghosts.

    A *site* is a vertex or an edge, vertices first. A *label* is a number that does not depend on the partition.
    On a periodic mesh the topology is folded, and `corners` gives each cell as it is drawn.
    """

    comm: MPI.Comm
    dm: PETSc.DMPlex
    periods: Floats
    owned_cells: int
    cell_labels: Ints
    cell_sites: Ints
    corners: Floats
    site_points: Ints  # in the DMPlex
    site_labels: Ints
    site_positions: Floats
    total_cells: int
    total_sites: int
    bounds: Floats  # (2, d): the lowest and highest coordinates of the whole mesh

    @property
    def dimension(self) -> int:
        return int(self.corners.shape[2])

    @property
    def diameter(self) -> float:
        return float(np.linalg.norm(self.bounds[1] - self.bounds[0]))


def periods_between(origins: Floats, targets: Floats, periods: Floats) -> Floats:
    """How many of each period take `origins` nearest to `targets`."""
    return np.rint((targets - origins) @ np.linalg.pinv(periods))


def nearest_image(points: Floats, targets: Floats, periods: Floats) -> Floats:
    return points + periods_between(points, targets, periods) @ periods if len(periods) else points


@logged("chcdaMesh")
def distribute(comm: MPI.Comm, whole: WholeMesh | None, refinements: int = 0) -> Mesh:
    """Collective. Only rank 0 gives the mesh, and refinement follows the partitioning."""
    periods, bounds = comm.bcast(whole and (whole.periods, np.array([whole.vertices.min(0), whole.vertices.max(0)])))
    dm, tags = _create(comm, whole, periods.shape[1])
    if comm.size > 1:
        _choose_partitioner(dm, tags[slice(*dm.getHeightStratum(0)), 1:], comm.size)
        tags = _migrate(dm, dm.distribute(overlap=0), tags)
    dm.interpolate()
    for _ in range(refinements):
        dm, tags = _refine(comm, dm, tags, periods)
    if comm.size > 1:
        tags = np.pad(tags, ((0, dm.getChart()[1] - len(tags)), (0, 0)))
        tags = _migrate(dm, dm.distributeOverlap(1), tags)
    dm.setName("mesh")
    dm.viewFromOptions("-dm_view")
    return _extract(comm, dm, tags, periods, bounds)


def _create(comm: MPI.Comm, whole: WholeMesh | None, dimension: int) -> tuple[PETSc.DMPlex, Floats]:
    """The DMPlex on rank 0, and a *tag* for each cell and vertex: a row of its label and its position."""
    cells: Ints = np.empty((0, dimension + 1), np.int64)
    vertices = centres = np.empty((0, dimension))
    if whole is not None:
        kept, folded = np.unique(whole.twin_of, return_inverse=True)
        cells, vertices, centres = folded[whole.cells], whole.vertices[kept], whole.vertices[whole.cells].mean(axis=1)
    dm = PETSc.DMPlex().createFromCellList(dimension, cells.astype(PETSc.IntType), vertices, False, comm)
    return dm, np.vstack([np.column_stack([np.arange(len(part)), part]) for part in (centres, vertices)])


def _choose_partitioner(dm: PETSc.DMPlex, centres: Floats, ranks: int) -> None:
    partitioner = dm.getPartitioner()
    if not PETSc.Options().hasName("petscpartitioner_type"):
        parts = bisect(centres, ranks)
        partitioner.setType(PETSc.Partitioner.Type.SHELL)
        partitioner.setShellPartition(ranks, [len(part) for part in parts], np.concatenate(parts).astype(PETSc.IntType))
    partitioner.setFromOptions()


def _migrate(dm: PETSc.DMPlex, migration: PETSc.SF, tags: Floats) -> Floats:
    moved = np.zeros((tags.shape[1], dm.getChart()[1]))
    for old, new in zip(np.ascontiguousarray(tags.T), moved):
        migration.bcastBegin(MPI.DOUBLE, old, new, MPI.REPLACE)
        migration.bcastEnd(MPI.DOUBLE, old, new, MPI.REPLACE)
    return moved.T


def _stratum(dm: PETSc.DMPlex, depth: int) -> range:
    return range(*dm.getDepthStratum(depth)) if dm.getChart()[1] else range(0)


def _sites(comm: MPI.Comm, dm: PETSc.DMPlex, tags: Floats, periods: Floats) -> tuple[Ints, Floats, Ints, int]:
    """The label and position of each vertex and edge, the vertices of each edge, and the number of sites in all."""
    vertices, edges = _stratum(dm, 0), _stratum(dm, 1)
    labels, positions = (
        tags[vertices.start : vertices.stop, 0].astype(np.int64),
        tags[vertices.start : vertices.stop, 1:],
    )
    ends = _joined(list(map(dm.getCone, edges)), 2) - vertices.start
    ends = np.take_along_axis(ends, np.argsort(labels[ends], axis=1), axis=1)
    vertex_count = comm.allreduce(int(labels.max(initial=-1)) + 1, MPI.MAX)
    edge_labels, edge_count = rank_keys(comm, labels[ends[:, 0]] * vertex_count + labels[ends[:, 1]])
    first = positions[ends[:, 0]]
    middles = (first + nearest_image(positions[ends[:, 1]], first, periods)) / 2
    all_labels = np.concatenate([labels, vertex_count + edge_labels])
    return all_labels, np.vstack([positions, middles]), ends, vertex_count + edge_count


def _joined(rows: list[Ints], width: int) -> Ints:
    return np.concatenate([np.empty(0, np.int64), *rows]).reshape(-1, width)


def _refine(comm: MPI.Comm, dm: PETSc.DMPlex, tags: Floats, periods: Floats) -> tuple[PETSc.DMPlex, Floats]:
    """DMPlex numbers the children of a cell in a row, and the new vertices as the old vertices, then the old edges."""
    labels, positions, _, _ = _sites(comm, dm, tags, periods)
    children = 2 ** dm.getDimension()
    cell_tags = np.repeat(tags[: len(_stratum(dm, dm.getDimension()))], children, axis=0)
    cell_tags[:, 0] = cell_tags[:, 0] * children + np.arange(len(cell_tags)) % children
    dm.setRefinementUniform(True)
    return dm.refine(), np.vstack([cell_tags, np.column_stack([labels, positions])])


def _extract(comm: MPI.Comm, dm: PETSc.DMPlex, tags: Floats, periods: Floats, bounds: Floats) -> Mesh:
    dimension = periods.shape[1]
    labels, positions, ends, total_sites = _sites(comm, dm, tags, periods)
    cells, vertices, edges = (_stratum(dm, depth) for depth in (dimension, 0, 1))
    closures = _joined([dm.getTransitiveClosure(cell)[0] for cell in cells], 2 ** (dimension + 1) - 1)
    cell_vertices = closures[:, -dimension - 1 :] - vertices.start
    cell_vertices = np.take_along_axis(cell_vertices, np.argsort(labels[cell_vertices], axis=1), axis=1)
    corners = nearest_image(positions[cell_vertices], tags[: len(cells), None, 1:], periods)
    inverted = np.linalg.det(corners[:, 1:] - corners[:, :1]) < 0
    for table in (cell_vertices, corners):
        table[inverted, -2:] = table[inverted, :-3:-1]

    ghost = np.isin(np.arange(len(cells)), ghost_points(dm))
    order = np.lexsort((morton_codes(corners.mean(axis=1)), ghost))
    cell_edges = _find_edges(cell_vertices[:, edges_of_simplex(dimension)], ends, len(vertices))
    owned_cells = len(cells) - int(ghost.sum())
    return Mesh(
        comm=comm,
        dm=dm,
        periods=periods,
        owned_cells=owned_cells,
        cell_labels=tags[order, 0].astype(np.int64),
        cell_sites=np.hstack([cell_vertices, len(vertices) + cell_edges])[order],
        corners=corners[order],
        site_points=np.concatenate([np.arange(part.start, part.stop) for part in (vertices, edges)]),
        site_labels=labels,
        site_positions=positions,
        total_cells=comm.allreduce(owned_cells),
        total_sites=total_sites,
        bounds=bounds,
    )


def _find_edges(pairs: Ints, ends: Ints, vertex_count: int) -> Ints:
    def key(pair: Ints) -> Ints:
        return np.minimum(pair[..., 0], pair[..., 1]) * vertex_count + np.maximum(pair[..., 0], pair[..., 1])

    order = np.argsort(key(ends))
    return order[np.searchsorted(key(ends)[order], key(pairs))]


def ghost_points(dm: PETSc.DMPlex) -> Ints:
    """The points of the DMPlex that another rank owns."""
    return dm.getPointSF().getGraph()[1] if dm.getComm().getSize() > 1 else np.empty(0, np.int64)
