"""Whether a nudged run has recovered the velocity too. That does not follow from c.

A fluid with inertia remembers its start, nudging can hold c in place against a wrong viscosity, and a window on a
larger sample does not show what drives its flow. Three root mean squares estimate the error:

    distance   from the velocity of the second run of cross_validation.py: what the readings leave open
    missed     the smooth flow whose work the nudging has lately had to do, from assimilation/missed_flow.py
    conflict   between any readings of the velocity and the model's own flow, from velocity_readings.py

The first two see no flow along the interfaces that both runs lack, such as one that stirs the inside of a round drop.
"""

import math
from typing import Any

import numpy as np

from chcda.assimilation.missed_flow import MeanMissedFlow, SmoothFlows
from chcda.physics.flow.two_phase import TwoPhaseFlow
from chcda.results.levels import Functions
from chcda.stepping.step_size import Clock
from chcda.support.arrays import Floats
from chcda.verdicts.check import Check, FollowedRun
from chcda.verdicts.recovery_check import RecoveryCheck
from chcda.verdicts.velocity_readings import ReadingsOfVelocity
from chcda.verdicts.verdict import VELOCITY_RECOVERED, Verdict

# The largest error that passes, as a part of the speed. A judgement.
THRESHOLD = 0.2
# The missed flow is a mean over about so many natural times, to lessen its noise. A judgement: flows last that long.
MEMORY = 2.0
# It also spans so many rare readings, unless the flow goes farther than ε in that time. A judgement.
FEWEST_READINGS = 4
# The error is about so many times the missed flow, which lacks its fine detail. On readings of spectral runs, with
# right and wrong viscosities and with inertia, the ratio was 1.2 to 3.6.
MISSED_FACTOR = 2.0
# The error in a window is at least this part of the flow from outside, without inertia and with it. Windows of spectral
# runs had 0.36 to 0.6, and 1.1.
SHARE_OF_THE_OUTSIDE_FLOW = {False: 0.5, True: 1.0}
# It is largest within so many ε of the edges.
DOUBTFUL_RIM = 5.0
# Errors are measured against at least this speed, in ε for each natural time. A judgement: diffusion far outruns it.
AT_REST = 0.01

CHECK_READINGS = (
    "Check their units, signs and axes, and then the fluid and its walls. If they are only noisy, lower -nudge_omega. "
    "-nudge_fields c leaves them out"
)


class VelocityCheck(Check):
    """It follows `of_c`, whose second run it looks at."""

    name = "velocity_check"

    def __init__(self, run: FollowedRun, form: TwoPhaseFlow, of_c: RecoveryCheck) -> None:
        self._form, self._of_c, self._first = form, of_c, run.simulation.members[0]
        self._flows = self._first.outside.flows if self._first.outside else SmoothFlows(form.space, form.epsilon)
        stored = run.stored_state(self.name) or {"speed": 0.0, "distance": 0.0, "missed": [0.0] * self._flows.count}
        self._speed, self._distance = stored["speed"], stored["distance"]
        self._missed = MeanMissedFlow(self._flows, np.array(stored["missed"]), **stored.get("mean", {}))
        self._memory, self._readings = MEMORY / form.material.rate, None
        if self._first.velocity is not None:
            self._readings = ReadingsOfVelocity(
                run, form, self.name, stored.get("readings"), self._flows.measures, self._memory
            )

    def follow(self, clock: Clock) -> None:
        first = self._first
        if self._readings is not None and first.velocity is not None:
            self._readings.follow(first.velocity, first.levels)
        if (correction := first.correction()) is None:
            return
        own = first.outside.added_to(first.levels, -1.0) if first.outside else first.levels
        self._speed = self._speed_of(first.levels.states[0])
        self._distance = self._speed_of(own.states[0] - self._of_c.second.levels.states[0])
        lasting = min((FEWEST_READINGS - 1) * correction.interval, self._form.epsilon / max(self._speed, self._at_rest))
        self._missed.take(correction, max(self._memory, lasting))

    def _speed_of(self, state: Floats) -> float:
        return self._form.speed_and_kinetic_energy(state)[0]

    @property
    def _at_rest(self) -> float:
        return AT_REST * self._form.material.epsilon * self._form.material.rate

    def state(self) -> dict[str, Any]:
        own = {"speed": self._speed, "distance": self._distance, "missed": self._missed.amplitudes.tolist()}
        return own | {"mean": self._missed.state(), "readings": self._readings and self._readings.state()}

    def functions(self) -> Functions:
        return self._readings.functions() if self._readings else {}

    def conclude(self) -> Verdict:
        material, outside, has_inertia = self._form.material, self._first.outside, self._form.fluid.has_inertia
        figures: dict[str, Any] = {"velocity_error_estimate": None, "velocity_threshold": THRESHOLD}
        speed, conflict = self._speed, 0.0
        if read := self._readings and self._readings.disagreement():
            # Readings may have inflated the speed. With inertia that needs little force, but the interfaces show it.
            speed, conflict = min(speed, read.unforced, self._speed_of_interfaces()), read.misfit + read.forced
        scale = max(speed, self._at_rest)
        if not self._of_c.conclude().answer:
            reason = "it rests on c, which is not recovered"
            if conflict > THRESHOLD * scale:
                reason += f". The readings of the velocity contradict the model too, which may be why. {CHECK_READINGS}"
            return Verdict(VELOCITY_RECOVERED, False, reason, None, figures)
        missed = MISSED_FACTOR * self._missed.speed
        from_outside = self._flows.speed(outside.amplitudes) if outside else 0.0
        error = math.hypot(self._distance, max(missed, conflict, SHARE_OF_THE_OUTSIDE_FLOW[has_inertia] * from_outside))
        share = figures["velocity_error_estimate"] = error / scale
        reason = f"its error is about {error:.2g}"
        reason += f", or {share:.0%} of the speed" if speed > self._at_rest else ", in a fluid that is nearly at rest"
        if share <= THRESHOLD:
            reason += ". That is no proof: a flow along the interfaces does not show in c"
        elif self._distance > error / math.sqrt(2) and conflict <= THRESHOLD * scale:
            reason += ", as the second run has another flow. Give a longer record"
            reason += ", or readings of the velocity" * (not read)
        elif self._missed.is_fading and conflict <= THRESHOLD * scale and not outside:
            reason += ", as c is still settling from its start. Raise -nudge_omega, or give a longer record"
        elif read and (has_inertia or conflict > min(missed, THRESHOLD * scale)):
            reason += f", as the readings of the velocity contradict the model or the motion of c. {CHECK_READINGS}"
        elif from_outside > THRESHOLD * speed:
            reason += (
                f". A flow of {from_outside:.2g} comes from beyond the edges of the image, and is known only roughly. "
                f"Trust its large features in the middle, and nothing within {DOUBTFUL_RIM * material.epsilon:.3g} "
                "of an edge"
            )
        else:
            reason += (
                ", as the interfaces do not move with it, or noise hides so slow a flow. Check the fluid "
                "(chcda estimate fits -viscosity)"
            )
            reason += ", or give a longer record, or readings of the velocity" * has_inertia
        return Verdict(VELOCITY_RECOVERED, share <= THRESHOLD, reason, None, figures)

    def _speed_of_interfaces(self) -> float:
        """That of the run's flow together with the missed one."""
        form, state = self._form, self._first.levels.states[0].copy()
        form.velocity(state)[:] += self._flows.velocity(self._missed.amplitudes) / form.speed
        return self._speed_of(state)
