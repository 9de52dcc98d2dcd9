"""A velocity that the user gives as formulas. It must be one that an incompressible fluid could have."""

from collections.abc import Sequence

import numpy as np

from chcda.fem.element import node_coordinates
from chcda.fem.space import Space
from chcda.inputs.expression import Expression
from chcda.mesh.geometry import place
from chcda.physics.flow.walls import AXES, FlowWalls
from chcda.support.arrays import Floats
from chcda.support.errors import InputError
from chcda.support.parallel import summed, together
from chcda.support.runtime import MPI

# The flow may diverge, cross a wall or jump at a seam by this share of its size. A judgement: it allows for constants
# that are typed with four digits, and the projection then changes the flow by no more.
MOST_DEFECT = 1e-3


class GivenVelocity:
    """Calling it with a time gives the velocity at the owned nodes, in the user's units. That is collective."""

    def __init__(self, space: Space, walls: FlowWalls, laws: Sequence[Expression]) -> None:
        self._space, self._walls, self._laws = space, walls, laws
        self._stretches = [law.derivative(axis) for law, axis in zip(laws, AXES)]
        self.is_steady = not any("t" in law.variables for law in laws)
        self._last: tuple[float, Floats] | None = None

    def __call__(self, time: float) -> Floats:
        if self._last is None or not (self.is_steady or self._last[0] == time):
            self._last = time, self._checked(time)
        return self._last[1]

    def _at(self, points: Floats, time: float) -> Floats:
        return np.column_stack([law(points, t=time) for law in self._laws])

    def _checked(self, time: float) -> Floats:
        space, when = self._space, "" if self.is_steady else f" at t = {time:g}"
        points = space.drawn_positions
        with together(space.comm):
            velocity = self._at(points, time)
            for node, axis in np.argwhere(~np.isfinite(velocity))[:1]:
                raise InputError(f"-velocity_{AXES[axis]} is not a finite number at {place(points[node])}{when}.")
        fastest = space.comm.allreduce(abs(velocity).max(initial=0), MPI.MAX)
        self._require_incompressible(time, fastest, when)
        on_walls = self._at(self._walls.points.reshape(-1, space.dimension), time).reshape(self._walls.points.shape)
        with together(space.comm):
            if crossing := self._walls.crossing(on_walls, MOST_DEFECT * fastest):
                raise InputError(
                    f"-velocity_{crossing[0]} goes through the wall at {crossing[1]}{when}, and there are no inlets. "
                    "Give a flow that runs along the walls, or join them with -mesh_periodic."
                )
        if len(space.mesh.periods):
            self._require_periodic(velocity, time, MOST_DEFECT * fastest)
        return velocity

    def _require_incompressible(self, time: float, fastest: float, when: str) -> None:
        space = self._space
        centres, volumes = (of_cells[: space.mesh.owned_cells] for of_cells in (space.mesh.corners, space.volumes))
        stretches = np.nan_to_num([law(centres.mean(axis=1), t=time) for law in self._stretches], posinf=0, neginf=0)
        sums = [abs(stretches.sum(axis=0)) @ volumes, abs(stretches).sum(axis=0) @ volumes]
        divergence, size = summed(space.comm, sums) / space.measure
        if divergence > MOST_DEFECT * (size + fastest / space.mesh.diameter):
            raise InputError(
                f"the flow of -velocity_x and its like compresses the fluid{when}: the size of its divergence is "
                f"{divergence:.3g} on average. Give one without divergence, such as (ds/dy, -ds/dx) for any s(x, y)."
            )

    def _require_periodic(self, velocity: Floats, time: float, allowed: float) -> None:
        """A node on a seam has several places, and the formulas must agree at them."""
        space, d = self._space, self._space.dimension
        points = (node_coordinates(d) @ space.mesh.corners).reshape(-1, d)
        nodes, places = space.cell_nodes.ravel(), space.with_ghosts(space.drawn_positions.ravel(), d).reshape(-1, d)
        apart = np.flatnonzero(abs(points - places[nodes]).max(axis=1) > abs(space.mesh.periods).max(axis=1).min() / 2)
        there = space.with_ghosts(velocity.ravel(), d).reshape(-1, d)[nodes[apart]]
        with together(space.comm):
            for index, axis in np.argwhere(abs(self._at(points[apart], time) - there) > allowed)[:1]:
                raise InputError(
                    f"-velocity_{AXES[axis]} differs between {place(points[apart[index]])} and "
                    f"{place(places[nodes[apart[index]]])}, which the mesh joins. Give a periodic formula, or join "
                    "fewer sides with -mesh_periodic."
                )
