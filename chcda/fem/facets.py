"""Facets, and the facet terms of the C0 interior penalty form (Brenner and Sung, J. Sci. Comput. 22/23, 2005):

a(u, ψ) = Σ_K ∫ ∇²u : ∇²ψ + Σ_F ∫ {u_nn}[ψ_n] + {ψ_nn}[u_n] + penalty [u_n][ψ_n]
"""

import functools
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from chcda.fem.element import basis_derivatives, quadratic_forms
from chcda.fem.space import Space
from chcda.mesh.geometry import edges_of_simplex
from chcda.support.arrays import Floats, Ints
from chcda.support.errors import InputError

# The default penalty is α times the least that Young's inequality shows to make the form positive. Any α above 1 would
# do. A judgement: 2 leaves half of the form as a margin.
PENALTY_MARGIN = 2.0
# The results of `sides_across`, while their space lives. They are arrays, since Facets would keep the space alive.
_SIDES_OF: WeakKeyDictionary[Space, Ints] = WeakKeyDictionary()


@dataclass(frozen=True)
class Facets:
    """Facets that this rank integrates over, with two sides each inside the domain and one on its boundary."""

    space: Space
    cells: Ints  # (facets, sides)
    opposite: Ints  # (facets, sides): the corner of the cell that is not on the facet

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, some: slice) -> "Facets":
        return Facets(self.space, self.cells[some], self.opposite[some])

    @property
    def sides(self) -> int:
        return int(self.cells.shape[1])

    @property
    def nodes(self) -> Ints:
        """The nodes of the cells on all sides. Those on the facet itself come once for each side."""
        return self.space.cell_nodes[self.cells].reshape(len(self), self.sides * self.space.cell_nodes.shape[1])

    @property
    def keys(self) -> Ints:
        """A number that tells each of this rank's facets from the others."""
        return 4 * self.cells[:, 0] + self.opposite[:, 0]

    @property
    def measures(self) -> Floats:
        cells, space = self.cells[:, 0], self.space
        return (
            space.dimension * space.volumes[cells] * np.linalg.norm(space.gradients[cells, self.opposite[:, 0]], axis=1)
        )

    def penalty(self, sigma: float | None) -> Floats:
        inverse_volumes = (1 / self.space.volumes[self.cells]).sum(axis=1)
        return _penalty(self.space.dimension, sigma, self.measures, inverse_volumes, self.sides)

    def normals(self) -> Floats:
        """The unit normal out of each side's cell: (facets, sides, d). The cell's orientation does not matter."""
        inward = self.space.gradients[self.cells, self.opposite]
        return -inward / np.linalg.norm(inward, axis=2, keepdims=True)

    def _corner_numbers(self) -> Ints:
        """Which corners of each side's cell are the facet's: (facets, sides, d), in the same order on both sides."""
        vertices = self.space.cell_nodes[self.cells, : self.space.dimension + 1]
        np.put_along_axis(vertices, self.opposite[..., None], -1, axis=2)
        return np.argsort(vertices, axis=2)[..., 1:]

    def corners(self) -> Floats:
        """The positions of each facet's corners, as its first side's cell is drawn."""
        return self.space.mesh.corners[self.cells[:, :1], self._corner_numbers()[:, 0]]

    def traces(self) -> tuple[Floats, Floats]:
        """[ψ_n] at the facet's vertices, (facets, d, nodes), and the constant {ψ_nn}, (facets, nodes)."""
        space, d, width = self.space, self.space.dimension, self.sides * self.space.cell_nodes.shape[1]
        along_normal = np.einsum("fskx,fsx->fsk", space.gradients[self.cells], self.normals())
        pairs = along_normal[..., :, None] * along_normal[..., None, :]
        second = np.tensordot(pairs, 2 * quadratic_forms(d), ((2, 3), (1, 2)))
        first = np.tensordot(along_normal, basis_derivatives(np.eye(d + 1)), (2, 2))

        facet, side = np.arange(len(self))[:, None, None], np.arange(self.sides)
        jumps = -first[facet, side, self._corner_numbers().transpose(0, 2, 1)]
        return jumps.reshape(len(self), d, width), second.reshape(len(self), width) / self.sides

    def interior_penalty(self, sigma: float | None) -> Floats:
        """∫ {u_nn}[ψ_n] + {ψ_nn}[u_n] + penalty [u_n][ψ_n]: (facets, nodes, nodes)."""
        d = self.space.dimension
        jumps, second = self.traces()
        mean, second = jumps.mean(axis=1, keepdims=True), second[:, None]
        # The mean of λᵥ λw over a facet is (1 + δᵥw) / (d (d + 1)).
        penalised = self.penalty(sigma)[:, None, None] * (jumps + d * mean) / (d * (d + 1))
        left = np.concatenate([jumps, second], axis=1).transpose(0, 2, 1)
        right = np.concatenate([penalised + second / d, mean], axis=1)
        return np.ascontiguousarray(left) @ (self.measures[:, None, None] * right)


def _penalty(d: int, sigma: float | None, measures: Floats, inverse_volumes: Floats, sides: Ints | int) -> Floats:
    """The coefficient of the jumps on each facet F. With a given σ it is σ/|F| in 2D, and σ/√|F| in 3D.

    The default is α (d + 1) |F| (1/|K₊| + 1/|K₋|)/4 between two cells, and α (d + 1) |F|/|K| on a wall, with
    α = PENALTY_MARGIN. Young's inequality shows it to be enough on any mesh.
    """
    if sigma is None:
        return PENALTY_MARGIN * (d + 1) / sides**2 * measures * inverse_volumes
    return sigma / measures ** (1 / (d - 1))


def penalties(space: Space, sigma: float | None) -> tuple[Floats, Floats]:
    """The measure and the penalty of the facet opposite each corner of this rank's own cells."""
    d, across = space.dimension, sides_across(space)
    volumes, gradients, inner = space.volumes[: len(across), None], space.gradients[: len(across)], across >= 0
    measures = d * volumes * np.sqrt(np.einsum("ckx,ckx->ck", gradients, gradients))
    return measures, _penalty(d, sigma, measures, 1 / volumes + inner / space.volumes[across // (d + 1)], 1 + inner)


def sides_across(space: Space) -> Ints:
    """For each own cell and corner, the other side of the facet opposite: (d + 1) × cell + corner, or −1 at a wall."""
    if space not in _SIDES_OF:
        corners, edges = space.dimension + 1, edges_of_simplex(space.dimension)
        # The lowest and the highest number among a facet's edge nodes tell it from every other facet.
        on_facet = np.array([corners + np.flatnonzero((edges != k).all(axis=1)) for k in range(corners)])
        nodes = [space.cell_nodes[:, column].ravel().astype(np.int64) for column in on_facet.T]
        names = functools.reduce(np.minimum, nodes) * space.local + functools.reduce(np.maximum, nodes)
        order = np.argsort(names, kind="stable")
        shared = np.flatnonzero(np.diff(names[order]) == 0)
        across = np.full(len(names), -1, np.int32)
        across[order[shared]], across[order[shared + 1]] = order[shared + 1], order[shared]
        _SIDES_OF[space] = across.reshape(-1, corners)[: space.mesh.owned_cells]
    return _SIDES_OF[space]


def find_facets(space: Space) -> tuple[Facets, Facets]:
    """The inner and the boundary facets. Each goes to the owner of its cell of lower global id, so it counts once."""
    across, corners, ids = sides_across(space), space.dimension + 1, space.mesh.cell_ids
    own = np.flatnonzero((across >= 0) & (ids[: len(across), None] < ids[across // corners]))
    inner, boundary = np.column_stack([own, across.ravel()[own]]), np.flatnonzero(across < 0)[:, None]
    return Facets(space, *np.divmod(inner, corners)), Facets(space, *np.divmod(boundary, corners))


def wall_facets(space: Space, name: str | None = None) -> Facets:
    """This rank's share of the wall with this name or number; without one, of all the boundary."""
    if name is None:
        return find_facets(space)[1]
    mesh = space.mesh
    named = [index for index, wall in enumerate(mesh.walls) if name and wall.name == name]
    named = named or [index for index, wall in enumerate(mesh.walls) if wall.number and str(wall.number) == name]
    if not named:
        known = ", ".join(map(str, mesh.walls))
        raise InputError(
            f"the mesh has no wall {name!r}; a periodic seam or an inner boundary is none. "
            + (f"Give one of: {known}." if known else "Leave the name out, or name walls with physical groups in gmsh.")
        )
    rows = mesh.wall_facets[np.isin(mesh.wall_facets[:, 2], named) & (mesh.wall_facets[:, 0] < mesh.owned_cells)]
    cells, opposite = np.unique(rows[:, :2], axis=0).T
    return Facets(space, cells[:, None], opposite[:, None])
