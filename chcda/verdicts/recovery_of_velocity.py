"""Whether a nudged run has recovered the velocity too. That does not follow from c.

A fluid with inertia remembers its start, nudging can hold c in place against a wrong viscosity, and a window on a
larger sample does not show what drives its flow. Two root mean squares estimate the error:

    distance   from the velocity of the second run of cross_validation.py: what the readings leave open
    missed     the smooth flow whose work the nudging has lately had to do, from assimilation/missed_flow.py

Neither sees a flow along the interfaces that both runs lack, such as one that stirs the inside of a round drop.
"""

import math
from typing import Any

import numpy as np

from chcda.assimilation.missed_flow import SmoothFlows
from chcda.physics.flow.two_phase import TwoPhaseFlow
from chcda.stepping.step_size import Clock
from chcda.support.arrays import Floats
from chcda.verdicts.check import Check, FollowedRun
from chcda.verdicts.recovery_check import RecoveryCheck
from chcda.verdicts.verdict import VELOCITY_RECOVERED, Verdict

# The largest error that passes, as a part of the speed. A judgement.
THRESHOLD = 0.2
# The missed flow is a mean over about so many natural times, to lessen its noise. A judgement: flows last that long.
MEMORY = 2.0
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


class VelocityCheck(Check):
    """It follows `of_c`, whose second run it looks at."""

    name = "velocity_check"

    def __init__(self, run: FollowedRun, form: TwoPhaseFlow, of_c: RecoveryCheck) -> None:
        self._form, self._of_c, self._first = form, of_c, run.simulation.members[0]
        self._flows = self._first.outside.flows if self._first.outside else SmoothFlows(form.space, form.epsilon)
        stored = run.stored_state(self.name) or {"speed": 0.0, "distance": 0.0, "missed": [0.0] * self._flows.count}
        self._speed, self._distance, self._missed = stored["speed"], stored["distance"], np.array(stored["missed"])

    def follow(self, clock: Clock) -> None:
        first = self._first
        if (correction := first.correction()) is None:
            return
        share = -math.expm1(-correction.interval * self._form.material.rate / MEMORY)
        self._missed += share * (self._flows.fit(correction) - self._missed)
        own = first.outside.added_to(first.levels, -1.0) if first.outside else first.levels
        self._speed = self._speed_of(first.levels.states[0])
        self._distance = self._speed_of(own.states[0] - self._of_c.second.levels.states[0])

    def _speed_of(self, state: Floats) -> float:
        return self._form.speed_and_kinetic_energy(state)[0]

    def state(self) -> dict[str, Any]:
        return {"speed": self._speed, "distance": self._distance, "missed": self._missed.tolist()}

    def conclude(self) -> Verdict:
        material, outside = self._form.material, self._first.outside
        figures: dict[str, Any] = {"velocity_error_estimate": None, "velocity_threshold": THRESHOLD}
        if not self._of_c.conclude().answer:
            return Verdict(VELOCITY_RECOVERED, False, "it rests on c, which is not recovered", None, figures)
        missed = MISSED_FACTOR * self._flows.speed(self._missed)
        from_outside = self._flows.speed(outside.amplitudes) if outside else 0.0
        has_inertia = self._form.fluid.has_inertia
        error = math.hypot(self._distance, max(missed, SHARE_OF_THE_OUTSIDE_FLOW[has_inertia] * from_outside))
        at_rest = AT_REST * material.epsilon * material.rate
        share = figures["velocity_error_estimate"] = error / max(self._speed, at_rest)
        reason = f"its error is about {error:.2g}"
        reason += f", or {share:.0%} of the speed" if self._speed > at_rest else ", in a fluid that is nearly at rest"
        if share <= THRESHOLD:
            reason += ". That is no proof: a flow along the interfaces does not show in c"
        elif self._distance > error / math.sqrt(2):
            reason += ", as the second run has another flow. Give a longer record, or readings of the velocity"
        elif from_outside > THRESHOLD * self._speed:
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
