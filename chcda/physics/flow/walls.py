"""What walls do to the flow: it sticks to them, slips along them, or is dragged as they slide. None lets it through.

Each node on a wall has a projector T onto the directions in which the fluid is free there, and the rest of its velocity
is the wall's. So its equations are T F(T w + g) + s (w − T w − g) = 0, which keeps the matrices symmetric.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from chcda.fem.element import node_coordinates
from chcda.fem.facets import wall_facets
from chcda.fem.space import Space
from chcda.inputs.expression import Expression
from chcda.mesh.geometry import place
from chcda.support.arrays import Floats, Ints, Mask
from chcda.support.errors import InputError
from chcda.support.parallel import summed, together
from chcda.support.runtime import MPI

# Facets meet in a corner, and not in a curved wall, where the second moments of their normals have this ratio. For two
# it is tan²(θ/2), so the limit is a bend of 25 degrees.
CORNER = 0.05
# A wall may move across itself at this share of its greatest speed, beside what its facets' bends explain. A judgement:
# it allows for a slanted wall whose direction is typed with four digits.
MOST_ACROSS = 1e-3
# A rigid motion is free if the walls stop no more than this share of its mean square there. A judgement: it lets a
# disc of uneven facets turn, and not an ellipse whose axes differ by 3%.
FREE_MOTION = 3e-4
AXES = "xyz"


@dataclass(frozen=True)
class WallMotions:
    """The walls that `slip`, and for each axis the speed of those that slide. None names all walls that are left."""

    slip: Sequence[str | None] = ()
    sliding: Sequence[Mapping[str | None, Expression]] = field(default_factory=list)


class FlowWalls:
    """The constraints at the local `nodes` on walls, of which the first `owned` are this rank's own.

    Making it is collective, and so are the methods that say so.
    """

    def __init__(self, space: Space, motions: WallMotions) -> None:
        self._space, self._facets = space, wall_facets(space)
        self._normals = self._facets.normals()[:, 0]
        d, coordinates = space.dimension, node_coordinates(space.dimension)
        is_on_facet = coordinates.T[self._facets.opposite[:, 0]] == 0
        self._facet_nodes = self._facets.nodes[is_on_facet].reshape(-1, d * (d + 1) // 2)
        points = coordinates @ space.mesh.corners[self._facets.cells[:, 0]]
        self.points = points[is_on_facet].reshape(*self._facet_nodes.shape, d)  # of each facet's nodes
        self._sliding = [self._laid(f"wall_velocity_{axis}", laws) for axis, laws in zip(AXES, motions.sliding)]
        slips, slides = self._slipping(motions), np.zeros(len(self._facets), bool)
        for on, _ in itertools.chain(*self._sliding):
            on &= ~slips
            slides |= on

        self.nodes = np.flatnonzero(self._at_nodes(np.ones(len(self._facets))) > 0)
        self.owned = int(np.searchsorted(self.nodes, space.owned))
        self._along = self._tangent_projectors()
        self.free = self._along * (self._at_nodes(~slips) == 0)[self.nodes, None, None]
        # A node moves with the sliding walls that it is on, unless it is also on one that stands still.
        counts, is_held = self._at_nodes(slides)[self.nodes], self._at_nodes(~slips & ~slides)[self.nodes] > 0
        self._shares = np.where(is_held, 0.0, 1 / np.maximum(counts, 1))
        self._place = np.full(space.local, -1)
        self._place[self.nodes] = np.arange(len(self.nodes))
        self.slide = any(motions.sliding)
        self.is_steady = not any("t" in law.variables for laws in motions.sliding for law in laws.values())
        self._last: tuple[float, Floats] | None = None

    def _named(self, option: str, name: str) -> Mask:
        """Collective. Which of this rank's boundary facets are on a wall."""
        try:
            own = wall_facets(self._space, name)
        except InputError as error:
            raise InputError(f"-{option}: {error}") from None
        return np.isin(self._facets.keys, own.keys)

    def _require_a_wall(self, option: str) -> None:
        if not self._space.comm.allreduce(len(self._facets)):
            raise InputError(f"-{option} needs a wall, and the mesh is periodic all round. Join fewer of its sides.")

    def _laid(self, option: str, laws: Mapping[str | None, Expression]) -> list[tuple[Mask, Expression]]:
        """The facets of each of an option's formulas."""
        if laws:
            self._require_a_wall(option)
        laid, rest = list[tuple[Mask, Expression]](), np.ones(len(self._facets), bool)
        for name in sorted(laws, key=lambda name: name is None):
            on = rest.copy() if name is None else self._named(option, name)
            if self._space.comm.allreduce(int((on & ~rest).sum())):
                raise InputError(f"-{option}: the wall {name} overlaps another that it names. Leave one out.")
            laid.append((on, laws[name]))
            rest &= ~on
        return laid

    def _slipping(self, motions: WallMotions) -> Mask:
        slips, slides = np.zeros((2, len(self._facets)), bool)
        for axis, laws in zip(AXES, motions.sliding):
            for name in (name for name in laws if name is not None):
                slides |= self._named(f"wall_velocity_{axis}", name)
        for wall in motions.slip:
            on = ~slides if wall is None else self._named("wall_slip", wall)
            if self._space.comm.allreduce(int((on & slides).sum())):
                raise InputError(f"-wall_slip: the wall {wall} is also given a velocity. Leave one of the two out.")
            slips |= on
        return slips

    def _at_nodes(self, of_facets: Floats | Mask) -> Floats:
        """Collective. The sums at the local nodes of what the facets have."""
        return self._summed(of_facets[:, None])

    def _summed(self, at_points: Floats | Mask) -> Floats:
        """Collective. The same of what each facet has at each of its `points`."""
        shape = at_points.shape[2:]
        sums, fields = np.zeros((self._space.local, *shape)), int(np.prod(shape))
        np.add.at(sums, self._facet_nodes, at_points)
        self._space.sum_ghosts(sums.reshape(-1), fields)
        self._space.fetch_ghosts(sums.reshape(-1), fields)
        return sums

    def _tangent_projectors(self) -> Floats:
        """Onto the directions that lie in the wall at each node: a line along an edge, and none in a corner."""
        moments = self._at_nodes(self._normals[:, :, None] * self._normals[:, None, :])[self.nodes]
        sizes, directions = np.linalg.eigh(moments)
        return np.einsum("nak,nk,nbk->nab", directions, sizes < CORNER * sizes[:, -1:], directions)

    def velocities(self, time: float) -> Floats:
        """Collective. The user's velocity of the walls at their nodes. Raises InputError if one moves across itself."""
        if self._last is None or not (self.is_steady or self._last[0] == time):
            self._last = time, self._velocities(time)
        return self._last[1]

    def _velocities(self, time: float) -> Floats:
        space, d = self._space, self._space.dimension
        if not any(self._sliding):
            return np.zeros((len(self.nodes), d))
        points, values = self.points, np.zeros(self.points.shape)
        with together(space.comm):
            for axis, laid in enumerate(self._sliding):
                for on, law in laid:
                    found = values[on, :, axis] = law(points[on].reshape(-1, d), t=time).reshape(points[on].shape[:2])
                    if not np.isfinite(found).all():
                        where = place(points[on][~np.isfinite(found)][0])
                        raise InputError(
                            f"-wall_velocity_{AXES[axis]} is not a finite number at {where}, t = {time:g}."
                        )
        fastest = space.comm.allreduce(abs(values).max(initial=0), MPI.MAX)
        with together(space.comm):
            if crossing := self.crossing(values, MOST_ACROSS * fastest):
                raise InputError(
                    f"-wall_velocity_{crossing[0]} moves the wall at {crossing[1]} through itself"
                    f"{'' if self.is_steady else f' at t = {time:g}'}, and there are no inlets. Give a velocity along "
                    "the wall, and name the walls that slide, as in -wall_velocity_x top=1."
                )
        return np.einsum("nab,nb->na", self._along, self._summed(values)[self.nodes] * self._shares[:, None])

    def crossing(self, velocities: Floats, allowed: float) -> tuple[str, str] | None:
        """Collective. An axis and a place at which these velocities of the `points` cross a wall by over `allowed`.

        A facet of a curved wall is tilted from the wall itself, by about the angle to its nodes' tangents. Its
        parts keep that tilt in a refined mesh, where few of them show it. So the largest that moves counts for all.
        """
        along = self._along[self._place[self._facet_nodes]]
        tilts = np.linalg.norm(np.einsum("fnab,fb->fna", along, self._normals), axis=2).max(axis=1, initial=0)
        speeds = np.linalg.norm(velocities, axis=2).max(axis=1, initial=0)
        of_tilts = 2 * self._space.comm.allreduce(tilts[speeds > allowed].max(initial=0), MPI.MAX) * speeds
        excess = abs(np.einsum("fna,fa->fn", velocities, self._normals)) - of_tilts[:, None] - allowed
        if not (excess > 0).any():
            return None
        facet, node = np.unravel_index(excess.argmax(), excess.shape)
        return AXES[int(abs(velocities[facet, node] * self._normals[facet]).argmax())], place(self.points[facet, node])

    def constrain(self, velocity: Floats, of_walls: Floats | float = 0.0) -> None:
        """Makes a velocity T w + g, in place. It has the axes (local or owned nodes, components)."""
        count = self._count_in(velocity)
        nodes, given = self.nodes[:count], of_walls[:count] if isinstance(of_walls, np.ndarray) else of_walls
        velocity[nodes] = np.einsum("nab,nb->na", self.free[:count], velocity[nodes]) + given

    def held_part(self, velocity: Floats) -> Floats:
        """w − T w at the nodes on walls, for a velocity as in `constrain`."""
        count = self._count_in(velocity)
        on_walls = velocity[self.nodes[:count]]
        return on_walls - np.einsum("nab,nb->na", self.free[:count], on_walls)

    def _count_in(self, velocity: Floats) -> int:
        return len(self.nodes) if len(velocity) > self._space.owned else self.owned

    def constrain_matrices(self, nodes: Ints, matrices: Floats, first: int) -> Floats:
        """Makes element matrices T A T, in place. The velocities at their `nodes` begin at the entry `first`."""
        places, d = self._place[nodes], self._space.dimension
        for node in range(nodes.shape[1]):
            cells, own = np.flatnonzero(places[:, node] >= 0), slice(first + d * node, first + d * (node + 1))
            free = self.free[places[cells, node]]
            matrices[cells, own] = free @ matrices[cells, own]
            matrices[cells, :, own] = matrices[cells, :, own] @ free
        return matrices

    def free_motions(self) -> list[Floats]:
        """Collective. The rigid motions that no wall stops, at the local nodes. No viscous stress resists them."""
        space, d = self._space, self._space.dimension
        arms, axes = (space.positions - space.mesh.bounds.mean(axis=0)) / space.mesh.diameter, np.eye(d)
        motions = [np.tile(axis, (space.local, 1)) for axis in axes]
        for a, b in itertools.combinations(range(d), 2):
            if not space.mesh.periods.reshape(-1, d)[:, [a, b]].any():
                motions.append(np.outer(arms[:, a], axes[b]) - np.outer(arms[:, b], axes[a]))
        whole = np.array(motions)[:, self.nodes[: self.owned]]
        stopped = whole - np.einsum("nab,mnb->mna", self.free[: self.owned], whole)
        grams = summed(space.comm, np.array([np.einsum("mna,kna->mk", one, one) for one in (stopped, whole)]))
        if not grams[1].any():
            return motions
        whitening = np.linalg.inv(np.linalg.cholesky(grams[1]))
        shares, combinations = np.linalg.eigh(whitening @ grams[0] @ whitening.T)
        free = list(np.tensordot(combinations.T[shares < FREE_MOTION] @ whitening, motions, 1))
        for motion in free:
            self.constrain(motion)
        return free
