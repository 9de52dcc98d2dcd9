"""How far readings of the velocity are from the model's own flow.

Weak nudging leaves a contradiction in the misfit. Strong nudging hides it there, and shows it in the force instead.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from chcda.assimilation.velocity_nudging import StokesResponse, VelocitySensors
from chcda.physics.flow.two_phase import TwoPhaseFlow
from chcda.results.levels import Functions
from chcda.stepping.levels import Levels
from chcda.support.arrays import Floats
from chcda.verdicts.check import FollowedRun

# A fluid with inertia needs a force to get going. So the force's mean looks back over only this part of the record,
# and the first third of that has a weight of 0.4%. A judgement.
RECENT = 0.2


class Disagreement(NamedTuple):
    """Root mean squares, in the user's units."""

    misfit: float  # without its noise
    forced: float  # the flow that the force of nudging keeps up
    unforced: float  # the run's flow without that


class ReadingsOfVelocity:
    """The evidence of the last readings. It is part of a check, and has the same duties.

    `measures` are the volumes that the owned nodes stand for, and `memory` is the longest time to average over.
    """

    def __init__(
        self,
        run: FollowedRun,
        form: TwoPhaseFlow,
        name: str,
        stored: dict[str, Any] | None,
        measures: Floats,
        memory: float,
    ) -> None:
        self._form, self._name, self._measures, self._memory = form, name, measures[:, None], memory
        self._first, self._axes = run.simulation.members[0], form.layout.fields["velocity"]
        start, self._misfits = run.first.time, [0.0] * len(self._axes)
        self._origin, self._last, self._are_rare = start, start, False
        # The force is held for each unit of volume, so that it can move to another mesh.
        self._force, self._velocity = np.zeros((2, form.space.owned, len(self._axes)))
        if stored:
            self._origin, self._last, self._misfits = stored["origin"], stored["last"], stored["misfits"]
            self._are_rare = stored["are_rare"]
            self._force, self._velocity = (
                np.column_stack([run.stored_function(f"{name}/{kind}_{axis}", axis) for axis in self._axes])
                for kind in ("force", "last")
            )

    @property
    def _span(self) -> float:
        return min(self._memory, RECENT * (self._last - self._origin))

    def follow(self, sensors: VelocitySensors, levels: Levels) -> None:
        if not (misfits := sensors.systematic_misfits(levels)):
            return
        interval, self._last = levels.times[0] - self._last, levels.times[0]
        share = -math.expm1(-interval / self._span) if self._form.fluid.has_inertia else 1.0
        self._force += share * (sensors.load(levels) / self._measures - self._force)
        self._velocity, self._are_rare = self._form.velocity(levels.states[0]).copy(), sensors.are_rare
        self._misfits = [misfits.get(axis, earlier) for axis, earlier in enumerate(self._misfits)]

    def state(self) -> dict[str, Any]:
        return {"origin": self._origin, "last": self._last, "misfits": self._misfits, "are_rare": self._are_rare}

    def functions(self) -> Functions:
        return {
            f"{self._name}/{kind}_{axis}": (axis, component.copy())
            for kind, vectors in (("force", self._force), ("last", self._velocity))
            for axis, component in zip(self._axes, vectors.T)
        }

    def disagreement(self) -> Disagreement | None:
        """None if the velocity has not been read yet."""
        form, sensors = self._form, self._first.velocity
        if sensors is None or self._last == self._origin:
            return None
        response = StokesResponse(form, sensors.iterative)
        # The analysis takes the fluid as uniform, and its force must meet the same one here.
        phi = None if self._are_rare else form.space.with_ghosts(self._first.levels.phi())
        response.renew(1 / (form.time_scale * self._span), phi, [])
        state = response.to(self._force * self._measures)
        forced = form.speed_and_kinetic_energy(state)[0]
        form.velocity(state)[:] -= self._velocity
        return Disagreement(math.hypot(*self._misfits), forced, form.speed_and_kinetic_energy(state)[0])
