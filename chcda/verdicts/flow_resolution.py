"""Whether a mesh and fixed steps resolve a flow: estimates, from the states alone, of the share of speed that is wrong.

For the mesh it is the velocity's error, as flow_gauge.py finds it, over the speed. For the steps it is the error in
BDF2's time derivative, which the formula of third order shows, over that derivative. An interface that long steps carry
is also smeared, and that adds up until diffusion restores its profile.

The factors were fitted to 75 runs of 16 flows, beside refined ones.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from chcda.linalg.vectors import combination
from chcda.mesh.geometry import boxes
from chcda.physics.flow.two_phase import TwoPhaseFlow
from chcda.stepping import bdf
from chcda.stepping.levels import Levels
from chcda.support.arrays import Floats
from chcda.support.parallel import summed
from chcda.support.runtime import MPI, logged
from chcda.verdicts.flow_gauge import AT_REST, crossing_rate, velocity_errors
from chcda.verdicts.resolution import FAINT

# The mean error of the velocity, as a part of the mean of its cells' largest errors. From the fit above.
MEAN_OF_THE_LARGEST = 0.5
# The error of the speed for each share of error in ∂φ/∂t, and that of an interface's energy for each ε by which its
# profile is smeared. From the fit above.
OF_THE_RATE, OF_SMEARING = 1.5, 0.13
# One phase has no interface to stir false currents, so it is at rest only below this part of the unit of speed. A
# judgement: it is the default tolerance of a step.
ONE_PHASE_AT_REST = 1e-4


@dataclass(frozen=True)
class FlowSample:
    """What a trajectory's last step shows. Values are scaled means over the domain, and times are the user's."""

    time: float
    speed: float
    velocity_error: float
    rate: float = 0.0  # of φ
    rate_error: float = 0.0
    steepness: float = FAINT  # ε |∇φ|, which is the change of φ when interfaces move by ε
    acceleration_error: float = 0.0  # as a share


@dataclass(frozen=True)
class FlowRecord:
    """What the samples of one trajectory add up to, from the time `start` on. The sums are over time."""

    start: float
    last: FlowSample | None = None
    speed: float = 0.0
    velocity_error: float = 0.0
    rate: float = 0.0
    rate_error: float = 0.0
    acceleration_error: float = 0.0
    smear: float = 0.0  # in ε
    worst_smear: float = 0.0

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "FlowRecord":
        seen: dict[str, Any] = {"last": FlowSample(**stored["last"])} if stored["last"] else {}
        return cls(**stored | seen)

    def with_sample(self, seen: FlowSample, restoring_rate: float) -> "FlowRecord":
        before = self.last or replace(seen, time=self.start)
        span = seen.time - before.time
        sums = {
            name: getattr(self, name) + span * (getattr(before, name) + getattr(seen, name)) / 2
            for name in ("speed", "velocity_error", "rate", "rate_error", "acceleration_error")
        }
        smearing = sum(one.rate_error / one.steepness for one in (before, seen)) / 2
        smear = self.smear - math.expm1(-restoring_rate * span) * (smearing / restoring_rate - self.smear)
        return replace(self, last=seen, smear=smear, worst_smear=max(self.worst_smear, smear), **sums)

    @property
    def error_of_the_mesh(self) -> float:
        return self.velocity_error / self.speed if self.speed else 0.0

    @property
    def error_of_the_steps(self) -> float:
        """Interfaces that have moved by less than ε count as if they had moved so far."""
        if self.last is None:
            return 0.0
        of_phi = OF_THE_RATE * self.rate_error / max(self.rate, self.last.steepness)
        return max(of_phi, OF_SMEARING * self.worst_smear, self.acceleration_error / (self.last.time - self.start))


class FlowGauge:
    """Takes the samples on one mesh, of a run that began at the time `start`. Every method is collective."""

    def __init__(self, form: TwoPhaseFlow, start: float) -> None:
        self._form, self._space, self._start = form, form.space, start
        self._volumes = form.space.volumes[: form.space.mesh.owned_cells]

    @logged("chcdaResolution")
    def sample(self, levels: Levels, judges_steps: bool) -> FlowSample:
        form, space, state, phi = self._form, self._space, levels.states[0], levels.phi()
        speeds = np.linalg.norm(form.momentum.local(form.velocity(state)), axis=1)
        speeds = speeds[space.cell_nodes[: len(self._volumes), space.dimension + 1 :]].mean(axis=1)
        errors = MEAN_OF_THE_LARGEST * velocity_errors(form, state, boxes(self._volumes, space.dimension))
        speed, error = (summed(space.comm, [self._volumes @ speeds, self._volumes @ errors]) / space.measure).tolist()
        span = sum(space.comm.allreduce((sign * phi).max(initial=-math.inf), MPI.MAX) for sign in (1, -1))
        seen = FlowSample(levels.times[0], max(speed, AT_REST * min(span / 2, 1.0), ONE_PHASE_AT_REST), error)
        return self._with_the_step(seen, levels) if judges_steps and len(levels.times) > 1 else seen

    def _with_the_step(self, seen: FlowSample, levels: Levels) -> FlowSample:
        form, space, times = self._form, self._space, levels.times
        rate, finer = (
            combination(bdf.derivative_weights(times[:count]), levels.states[:count])
            for count in (bdf.FIXED_ORDER + 1, bdf.FIXED_ORDER + 2)
        )
        error = finer - rate
        if len(times) < bdf.FIXED_ORDER + 2:  # Then only the flow tells it: BDF2 misses (ω Δt)²/3 of a wave's rate.
            error = rate * min((crossing_rate(form, levels.states[0]) * (times[0] - times[1])) ** 2 / 3, 1.0)
        gradient = summed(space.comm, form.kernels.integrals(space.with_ghosts(levels.phi())))[2]
        steepness = max(form.epsilon * math.sqrt(max(gradient, 0) / space.measure), FAINT)
        seen = replace(seen, rate=self._size(rate, "c"), rate_error=self._size(error, "c"), steepness=steepness)
        if not form.fluid.has_inertia:
            return seen
        # The error of a flow that hardly changes any more dies with the change.
        pace = max(self._size(rate, "velocity"), seen.speed / (times[0] - self._start))
        return replace(seen, acceleration_error=self._size(error, "velocity") / pace)

    def _size(self, vector: Floats, field: str) -> float:
        """The root mean square of a field in a vector."""
        space, layout = self._space, self._form.layout
        parts = (space.with_ghosts(layout.of(vector, name)) for name in layout.fields[field])
        squares = summed(space.comm, [sum(self._form.kernels.integrals(part)[0] for part in parts)])[0]
        return math.sqrt(max(squares, 0) / space.measure)
