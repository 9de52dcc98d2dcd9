"""How well the cells follow a flow, and the sizes that it asks of an adaptive mesh.

The jumps of fem/roughness.py estimate each cell's error in the velocity. Where a sliding wall meets another, the
velocity jumps, and no cell is small enough to lessen its error. But what an error does to the rest of the flow goes
with the cell's volume. So the verdict sums the errors by volume, and small cells may have larger ones.
"""

import functools
import math

import numpy as np

from chcda.fem.roughness import local_errors
from chcda.physics.flow.two_phase import TwoPhaseFlow
from chcda.support.arrays import Floats, Mask
from chcda.support.runtime import MPI

# A cell's error may be so many times -mesh_rtol of the greatest speed.
ERROR_IN_TOLERANCES = 4.0
# In boxes below this part of the domain, by dimension, it may be larger by the ratio of the volumes. Judgements.
SMALL_PART_OF_THE_DOMAIN = {2: 0.02, 3: 0.06}
# In an interface that holds from so many finest boxes down. Its cells so keep one size, unless the flow is far off.
SMALL_BOXES_IN_AN_INTERFACE = 4.0
# Errors count against at least this part of the unit of speed, which lets go of a fluid at rest. A judgement.
AT_REST = 0.01
# A layer is steepest at its wall, where no jump shows it. In Brinkman's layers the error was at least so many times
# what the jumps gave, so cells that touch a wall without slip count that much more.
AT_A_WALL = 2.0


def velocity_errors(form: TwoPhaseFlow, state: Floats, boxes: Floats) -> Floats:
    """Collective. The largest error of the scaled velocity in each own cell, whose sizes are the `boxes`."""
    components = form.momentum.local(form.velocity(state)).T
    errors = functools.reduce(np.hypot, (local_errors(form.space, one, boxes) for one in components))
    walls, factors = form.momentum.walls, np.ones(form.space.local)
    factors[walls.nodes[~walls.free.any(axis=(1, 2))]] = AT_A_WALL
    return errors * factors[form.space.cell_nodes[: len(boxes), : form.space.dimension + 1]].max(axis=1)


def top_speed(form: TwoPhaseFlow, state: Floats) -> float:
    """Collective. It is scaled."""
    return math.sqrt(form.space.comm.allreduce((form.velocity(state) ** 2).sum(axis=1).max(initial=0), MPI.MAX))


def crossing_rate(form: TwoPhaseFlow, state: Floats) -> float:
    """Collective. How often in the user's unit of time the fastest fluid moves by ε."""
    return top_speed(form, state) * form.speed / form.epsilon


class FlowSizes:
    """What flows ask of the cells with these `boxes`. `in_interface` marks some of them. Methods are collective."""

    def __init__(self, form: TwoPhaseFlow, rtol: float, boxes: Floats, finest: float, least_speed: float) -> None:
        """`finest` is the box of interfaces."""
        self.form, self._boxes, self._least_speed = form, boxes, max(least_speed, AT_REST)
        self._allowed, small = ERROR_IN_TOLERANCES * rtol, SMALL_PART_OF_THE_DOMAIN[form.space.dimension]
        self._small = small * form.space.mesh.diameter
        self._small_in_an_interface = max(self._small, SMALL_BOXES_IN_AN_INTERFACE * finest)

    def excesses(self, state: Floats, in_interface: Mask) -> Floats:
        """Each own cell's error, as a multiple of what it may have."""
        errors, volumes = self._errors_and_volumes(state, in_interface)
        return errors * volumes.clip(max=1)

    def limits(self, state: Floats, in_interface: Mask) -> Floats:
        """The size with which each own cell would have that error, if the flow is smooth there."""
        errors, volumes = self._errors_and_volumes(state, in_interface)
        errors = errors.clip(np.finfo(float).eps)
        return self._boxes / np.minimum(np.cbrt(errors), (errors * volumes) ** (1 / (3 + self.form.space.dimension)))

    def _errors_and_volumes(self, state: Floats, in_interface: Mask) -> tuple[Floats, Floats]:
        """As multiples of a large cell's allowed error, and of the volume from which a cell is large."""
        allowed = self._allowed * max(top_speed(self.form, state), self._least_speed)
        small = np.where(in_interface, self._small_in_an_interface, self._small)
        volumes = (self._boxes / small) ** self.form.space.dimension
        return velocity_errors(self.form, state, self._boxes) / allowed, volumes
