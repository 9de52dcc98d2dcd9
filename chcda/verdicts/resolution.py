"""Whether a mesh resolves a run: an estimate, from the states alone, of how far it shifts the times of events.

At any moment the mesh takes away some share of the speed of things. The mean of that share since the start is the
*lag*: the part by which an event that happened now would be late. Interfaces lose the share that `mesh_force.py`
finds. Waves that have yet to become interfaces lose one that follows from their *roughness*: the jumps of second
derivatives between cells, relative to those derivatives.

The constants were fitted to some 90 runs on meshes from 0.8 ε to 3 ε, beside refined ones. run/resolution_validation.py
tests them on others.
"""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from chcda.fem.roughness import roughness_indicators
from chcda.physics.cahn_hilliard.forms import Form
from chcda.physics.flow.two_phase import TwoPhaseFlow
from chcda.support.arrays import Floats
from chcda.support.parallel import summed
from chcda.support.runtime import MPI, logged
from chcda.verdicts.mesh_force import MeshForce

# By form, the factor and the power of the roughness that give the relative error in a wave's rate of growth. The power
# follows from the order, which is 2 for C0-IP and 4 for the mixed form. The factors come from the fit above.
GROWTH_ERROR = {"c0ip": (0.41, 1), "mixed": (0.028, 2)}
# The same for the error in the tension of an interface.
TENSION_ERROR = {"c0ip": (0.04, 1), "mixed": (0.028, 2)}
# Where nothing happens, nothing is late. So a lag counts in full only once interfaces have moved this many ε. From the
# fit above.
EVENTFUL_DISTANCE = 4.0
# The lag of waves counts in full once they have had this many natural times to grow. From the fit above.
EVENTFUL_AGE = 20.0
# Interfaces that should have moved less than this many ε are at rest, and have no speed to lose. From the fit above.
AT_REST = 0.01
# Interfaces have formed once φ spans this part of the gap between two phases. A judgement.
SEPARATED = 0.75
# Stable ripples of φ below this size are no event, and may be the solver's. A judgement.
FAINT = 1e-3
# Even unstable ripples below this size are round-off.
ROUND_OFF = 1e-13
# Forces are averaged over at least this many ε, which is across the whole interface.
LEAST_AVERAGING = 2.5
# A computed flow relaxes bumps of so many ε, however slow diffusion is. A judgement, tried on drops that oscillate.
REACH_OF_A_FLOW = 5.0
# A flow that tension alone drives has its speed as a result, however little its interfaces move. That holds from this
# distance on, in ε. Drops at rest showed a fifth of it, and a wave whose decay was 6% off twice as much.
LEAST_RELAXATION = 0.005
# A smaller loss of buoyancy is not counted. Bubbles whose speed was right to 0.5% showed up to 2%.
LEAST_LOST_BUOYANCY = 0.025
# Cells within this part of the roughest count as equally rough, since mirror images differ by round-off.
NEARLY_ROUGHEST = 0.99


@dataclass(frozen=True)
class ResolutionSample:
    """What one state shows of the mesh's error."""

    age: float  # the time since the start, in natural times
    has_interfaces: bool
    lost_speed: float  # as a share
    eventfulness: float  # from 0 to 1
    roughness: float
    # The cell that adds most to the roughness: its centre, and the side of a box of the built-in mesh with such cells.
    place: tuple[float, ...]
    box: float


@dataclass(frozen=True)
class ResolutionRecord:
    """What the samples of one trajectory add up to. Integrals are over its age, from `start` on."""

    start: float = 0.0
    lost_time: float = 0.0
    tension_integral: float = 0.0
    last: ResolutionSample | None = None
    worst_error: float = 0.0
    worst: ResolutionSample | None = None

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "ResolutionRecord":
        seen: dict[str, Any] = {name: ResolutionSample(**stored[name]) for name in ("last", "worst") if stored[name]}
        return cls(**stored | seen)

    def with_sample(self, seen: ResolutionSample, form: str) -> "ResolutionRecord":
        before = self.last or replace(seen, age=self.start)
        half_span = (seen.age - before.age) / 2
        tensions = (one.has_interfaces * _power_law(TENSION_ERROR[form], one.roughness) for one in (before, seen))
        # Early waves are judged only by how late they bring the first interfaces.
        judged = self._judged() if self.last and (before.has_interfaces or seen.has_interfaces) else self
        return replace(
            judged,
            lost_time=self.lost_time + half_span * (before.lost_speed + seen.lost_speed),
            tension_integral=self.tension_integral + half_span * sum(tensions),
            last=seen,
        )

    def after_refinement(self) -> "ResolutionRecord":
        """The record once the interfaces have finer cells, to which the last sample's loss does not apply."""
        return replace(self, last=self.last and replace(self.last, lost_speed=0.0))

    @property
    def lag(self) -> float:
        assert self.last is not None
        return abs(self.lost_time) / (self.last.age - self.start)

    def _judged(self, least_error: float = 0.0) -> "ResolutionRecord":
        assert self.last is not None
        error = max(self.lag * self.last.eventfulness, least_error)
        return replace(self, worst_error=error, worst=self.last) if error >= self.worst_error else self

    def concluded(self) -> "ResolutionRecord":
        """The record with its last sample judged too. A tension that is far off spoils even a state at rest."""
        return self._judged(self.tension_error) if self.last else self

    @property
    def tension_error(self) -> float:
        return self.tension_integral / (self.last.age - self.start) if self.last else 0.0


def _power_law(law: tuple[float, int], roughness: float) -> float:
    return law[0] * roughness ** law[1]


def _is_driven_by_tension(form: TwoPhaseFlow) -> bool:
    fluid = form.fluid
    is_buoyant = any(fluid.gravity) and fluid.density[0] != fluid.density[1]
    return fluid.given is None and not is_buoyant and not form.momentum.walls.slide


class ResolutionGauge:
    """Measures the share of their speed that the mesh takes from a state's motions. Every method is collective."""

    def __init__(self, form: Form, iterative: bool) -> None:
        self._form, self._space, self._iterative = form, form.space, iterative
        gaps = [(high - low) / form.material.half_gap for low, high in form.material.free_energy.gaps]
        self._span_of_interfaces = SEPARATED * min(gaps, default=math.inf)
        self._least_reach = REACH_OF_A_FLOW if isinstance(form, TwoPhaseFlow) and form.given is None else 0.0
        self._is_driven_by_tension = isinstance(form, TwoPhaseFlow) and _is_driven_by_tension(form)

    @functools.cached_property
    def _mesh_force(self) -> MeshForce:
        return MeshForce(self._form, self._iterative)

    @logged("chcdaResolution")
    def sample(self, state: Floats, age: float) -> ResolutionSample:
        space, phi = self._space, state[self._form.layout.leading]
        low = space.comm.allreduce(phi.min(initial=math.inf), MPI.MIN)
        span = space.comm.allreduce(phi.max(initial=-math.inf), MPI.MAX) - low
        jumps, bends = roughness_indicators(space, space.with_ghosts(phi))
        all_jumps, all_bends = summed(space.comm, [jumps.sum(), bends.sum()])
        is_unstable = self._form.free_energy.second_derivative(np.array([low + span / 2]))[0] < 0
        # Jumps between cells in which φ is nearly linear say nothing, so there the least bend of its span counts.
        least_bends = (span / space.mesh.diameter**2) ** 2 * space.measure
        roughness = all_jumps / (all_bends + least_bends) if span > (ROUND_OFF if is_unstable else FAINT) else 0.0
        if has_interfaces := bool(span > self._span_of_interfaces):
            lost, eventfulness = self._on_interfaces(state, age)
        else:
            lost, eventfulness = _power_law(GROWTH_ERROR[self._form.name], roughness), age / EVENTFUL_AGE
        return ResolutionSample(
            age, has_interfaces, min(max(lost, -1.0), 1.0), min(eventfulness, 1.0), roughness, *self._roughest(jumps)
        )

    def _on_interfaces(self, state: Floats, age: float) -> tuple[float, float]:
        """The lost share of speed, and the eventfulness, of a state with interfaces.

        A bump of length ℓ relaxes in 2 (ℓ/ε)³ natural times, and a force μ on it gives a speed of μ/ℓ. That is
        the law of Mullins and Sekerka. Once ℓ is the domain's diameter, there is nothing more to wait for.
        """
        epsilon = self._form.epsilon
        reach = min(max((age / 2) ** (1 / 3), self._least_reach), self._space.mesh.diameter / epsilon)
        forces = self._mesh_force.forces(state, epsilon * max(reach, LEAST_AVERAGING))
        true, acting = (2 * force * reach**2 for force in (forces.true, forces.acting))  # as distances, in ε
        # A drop that a flow has yet to deform feels so little true force that the mesh's may be many times that.
        share = min(max(forces.lost, -1.0), 1.0) if self._least_reach else forces.lost
        if self._is_driven_by_tension:
            return share * true**4 / (true**4 + LEAST_RELAXATION**4), 1.0
        lost = share * true**2 / (true**2 + AT_REST**2)
        # The root lets a slight drift count that the mesh has stopped altogether, since ripening would feed on it.
        eventfulness = math.sqrt(max(true, acting) / EVENTFUL_DISTANCE)
        is_held = forces.lost_buoyancy > max(abs(lost) * min(eventfulness, 1.0), LEAST_LOST_BUOYANCY)
        return (forces.lost_buoyancy, 1.0) if is_held else (lost, eventfulness)

    def _roughest(self, jumps: Floats) -> tuple[tuple[float, ...], float]:
        """The centre of the roughest cell, and the side of a box of 4 such triangles or 6 such tetrahedra."""
        space, mesh, own = self._space, self._space.mesh, None
        # The lowest global id chooses among them, alike on any ranks.
        near = np.flatnonzero(jumps >= NEARLY_ROUGHEST * space.comm.allreduce(jumps.max(initial=0), MPI.MAX))
        if len(near):
            cell = near[mesh.cell_ids[near].argmin()]
            box = float((4 if space.dimension == 2 else 6) * space.volumes[cell]) ** (1 / space.dimension)
            own = mesh.cell_ids[cell], tuple(mesh.corners[cell].mean(axis=0).tolist()), box
        return min(filter(None, space.comm.allgather(own)))[1:]
