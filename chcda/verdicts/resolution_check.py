"""The verdict `resolved`: when to look at a run's states, and what to say of the mesh. resolution.py has the method.

With a flow it also judges the velocity and any fixed steps, by flow_resolution.py.

The verdict is an estimate and no bound. It does not see a detail of the start that lies between the nodes, nor the
error of a polygon that stands for a curved wall. A nudged run is judged as if it were free.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from chcda.assimilation.trajectory_set import Member
from chcda.assimilation.truth import Truth
from chcda.physics.cahn_hilliard.forms import Form
from chcda.physics.flow.two_phase import TwoPhaseFlow
from chcda.solvers.linear_elements import are_too_many_to_factor
from chcda.stepping.step_size import Clock
from chcda.verdicts.advice import Numerics
from chcda.verdicts.check import Check, FollowedRun
from chcda.verdicts.flow_resolution import FlowGauge, FlowRecord
from chcda.verdicts.resolution import ResolutionGauge, ResolutionRecord, ResolutionSample
from chcda.verdicts.size_gauge import DEFAULT_RTOL
from chcda.verdicts.verdict import RESOLVED, Verdict

# The largest relative shift of the times of events that passes. It lies between 2%, which must pass, and 10%, which
# must not, since the estimate is good to a factor of about 2. In run/resolution_validation.py it passes 20 of 22 runs
# that are off by under 2% (the others have boxes of 2.1 ε and 3.3 ε), and none of 13 that are off by over 10%.
THRESHOLD = 0.04

# A look at a state costs about a step. The next six values are judgements, which give 5 to 20 looks and so keep the
# cost to a few percent of a run.
# The first look comes at this age, in natural times since the start.
FIRST_AGE = 5.0
# Each later look comes when the age has grown by this factor.
AGE_FACTOR = 1.25
# At least so many steps lie between two looks.
FEWEST_STEPS_BETWEEN = 4
# This factor serves instead early in the run, and while the state is smooth.
LARGER_AGE_FACTOR = 2.5
# This first part of the run counts as early.
EARLY_SHARE = 1 / 30
# A state is smooth below the roughness of boxes of 0.6 ε, whose force does not swing as an interface crosses them.
SMOOTH = 0.1
# An adaptive mesh answers a loss only once it is seen. So it is looked at after this factor too, if that has taken so
# many steps. Judgements.
ADAPTIVE_AGE_FACTOR, STEPS_OF_A_SOONER_LOOK = 1.1, 30

# The advised boxes are at least this many times smaller, which divides an error of fourth order by 5.
LEAST_REFINEMENT = 1.5
# An advised -mesh_rtol is at least this many times smaller, which bisects the finest triangles once more.
LEAST_TIGHTENING = 4
# Roughness stops growing once cells have lost an interface or a layer, so then they are advised to be half as large.
REFINEMENT_OF_THE_THINNED, TIGHTENING_FOR_A_FLOW = 2.0, 16


@dataclass(frozen=True)
class JudgedMesh:
    """A discretisation, and the trajectories by which it is judged."""

    form: Form
    watched: Sequence[Truth | Member]
    numerics: Numerics
    advised_box: float  # the side of a box that resolves this material's interfaces
    name: str = "the mesh"
    mesh_rtol: float | None = None  # if the mesh adapts
    rate_of_flow: float = 0.0  # at which it moves an interface by its own length
    quickest_swing: float = math.inf  # the time in which a flow's formulas rise and fall, if steps are fixed


class ResolutionCheck(Check):
    """The check of one mesh."""

    name = "resolution"

    def __init__(self, run: FollowedRun, mesh: JudgedMesh, memory: float, stored: dict[str, Any] | None) -> None:
        """`memory` is the job's, and `stored` is the `state` to go on from."""
        self._run, self._clock, self._mesh, self.form, self._watched = run, run.first, mesh, mesh.form, mesh.watched
        self._rate, self._start = mesh.form.material.rate, run.schedule.start_time
        self._gauge = ResolutionGauge(mesh.form, are_too_many_to_factor(mesh.form.space, memory))
        self._last_step = run.first.step
        self.records = [ResolutionRecord(self._age(run.first.time)) for _ in self._watched]
        if stored:
            self._last_step, self.records = stored["step"], list(map(ResolutionRecord.restored, stored["records"]))
        self._flow_gauge = FlowGauge(self.form, self._start) if isinstance(self.form, TwoPhaseFlow) else None
        self._flows = [FlowRecord(run.first.time) for _ in self._watched if self._flow_gauge]
        if stored and "flows" in stored:
            self._flows = list(map(FlowRecord.restored, stored["flows"]))

    def _age(self, time: float) -> float:
        return (time - self._start) * self._rate

    def follow(self, clock: Clock) -> None:
        self._clock, age, last = clock, self._age(clock.time), self.records[0].last
        due = FIRST_AGE / max(self._mesh.rate_of_flow / self._rate, 1.0)
        if last is not None:
            is_early = age < EARLY_SHARE * self._age(self._run.schedule.end_time) < math.inf
            is_smooth = last.roughness < SMOOTH and not self._flows
            due = last.age * (LARGER_AGE_FACTOR if is_early or is_smooth else AGE_FACTOR)
            if self._mesh.mesh_rtol and not is_early and clock.step >= self._last_step + STEPS_OF_A_SOONER_LOOK:
                due = last.age * ADAPTIVE_AGE_FACTOR
        if age >= due and clock.step >= self._last_step + FEWEST_STEPS_BETWEEN:
            self._last_step, (self.records, self._flows) = clock.step, self._with_the_present()

    def _with_the_present(self) -> tuple[list[ResolutionRecord], list[FlowRecord]]:
        age = self._age(self._clock.time)
        records = [
            record.with_sample(self._gauge.sample(one.levels.states[0], age), self.form.name)
            for one, record in zip(self._watched, self.records)
        ]
        if self._flow_gauge is None:
            return records, []
        # Readings make a state jump, which would pass for an error of its step. They also make up for such errors.
        are_free = (not isinstance(one, Member) or one.feed is None for one in self._watched)
        return records, [
            flow.with_sample(
                self._flow_gauge.sample(one.levels, is_free and not self._run.schedule.adaptivity), self._rate
            )
            for one, flow, is_free in zip(self._watched, self._flows, are_free)
        ]

    def note_refinement(self) -> None:
        """Notes that the interfaces are about to get finer cells."""
        self.records = [record.after_refinement() for record in self.records]

    def state(self) -> dict[str, Any]:
        state = {"step": self._last_step, "records": [dataclasses.asdict(record) for record in self.records]}
        return state | ({"flows": [dataclasses.asdict(flow) for flow in self._flows]} if self._flows else {})

    def conclude(self) -> Verdict:
        is_new = self._clock.step > self._last_step
        records, flows = self._with_the_present() if is_new else (self.records, self._flows)
        record = max((record.concluded() for record in records), key=lambda record: record.worst_error)
        worst, errors = record.worst, self._errors(record, flows)
        cause = max(errors, key=errors.__getitem__)
        figures: dict[str, Any] = {"error_estimate": errors[cause], "threshold": THRESHOLD}
        if worst is None:
            return Verdict(RESOLVED, True, "no step was taken, so the mesh has changed nothing", "", figures)
        time = self._start + worst.age / self._rate
        figures = {"time": time, "place": worst.place, "box": worst.box} | figures
        figures |= {"cause": cause, "errors": errors} if flows else {}
        if failed := [name for name, error in errors.items() if error > THRESHOLD]:
            is_thinned = bool(flows) and record.tension_error > THRESHOLD
            reason = "; ".join(self._reason(name, errors[name], time, is_thinned) for name in failed)
            return Verdict(RESOLVED, False, reason, self._advice(failed, worst, is_thinned), figures)
        amount = "less than 0.1%" if errors[cause] < 0.001 else f"about {100 * errors[cause]:.1g}%"
        effect = "changes the flow" if flows else "shifts the times of events"
        effect = "and the steps change the flow" if errors.get("steps") else effect
        return Verdict(RESOLVED, True, f"{self._mesh.name} {effect} by {amount}", "", figures)

    def _errors(self, record: ResolutionRecord, flows: Sequence[FlowRecord]) -> dict[str, float]:
        """The errors by their causes. The mesh's two add up, and the larger takes the blame."""
        errors = {"interfaces": record.worst_error}
        if not flows:
            return errors
        errors["velocity"] = max(one.error_of_the_mesh for one in flows)
        errors[max(errors, key=errors.__getitem__)] = math.hypot(*errors.values())
        is_skipped = self._mesh.numerics.step > self._mesh.quickest_swing
        return errors | {"steps": 1.0 if is_skipped else min(max(one.error_of_the_steps for one in flows), 1.0)}

    def _reason(self, cause: str, error: float, time: float, is_thinned: bool) -> str:
        mesh = self._mesh.name
        if cause == "steps":
            return f"the steps are too long for the flow, and change it by roughly {error:.0%}"
        if cause == "velocity":
            return f"the flow has layers or eddies too thin for {mesh}, so its velocity is off by {error:.0%} or more"
        if is_thinned:
            return f"the interfaces in this flow are too thin for {mesh}, so their energy is off by roughly {error:.0%}"
        return f"by t = {time:.4g} {mesh} has shifted the times of events by roughly {error:.0%}, or has frozen them"

    def _advice(self, failed: list[str], worst: ResolutionSample, is_thinned: bool) -> str:
        numerics, refinement = self._mesh.numerics, max(worst.box / self._mesh.advised_box, LEAST_REFINEMENT)
        if is_thinned:
            refinement = REFINEMENT_OF_THE_THINNED * max(worst.box / self._mesh.advised_box, 1.0)
        further = " -scheme mixed" * (self.form.name == "c0ip") + " -ts_adapt_type basic" * ("steps" in failed)
        if failed == ["steps"]:
            return f"Run it again with{further}"
        if rtol := self._mesh.mesh_rtol:
            tightening = TIGHTENING_FOR_A_FLOW if is_thinned or "velocity" in failed else LEAST_TIGHTENING
            return f"Run it again with -mesh_rtol {min(rtol / tightening, DEFAULT_RTOL):.2g}{further}"
        further += " -mesh_adapt" * ("velocity" in failed)  # The errors do not show how thin a missed layer is.
        if "interfaces" not in failed:
            return f"Run it again with{further}"
        options = numerics.finer_mesh(refinement) + further
        if numerics.grid:
            return f"Run it again with {options}"
        where = ", ".join(f"{x:.3g}" for x in worst.place)
        return (
            f"Make the cells {refinement:.2g} times smaller wherever the solution varies, first of all near ({where}). "
            f"Or run it again with {options}"
        )


class TwoMeshesCheck(Check):
    """The check of a twin whose truth has its own mesh or material. It passes if both the truth and the members do."""

    name = ResolutionCheck.name

    def __init__(
        self, run: FollowedRun, nudged: JudgedMesh, truth: JudgedMesh, memory: float, reworded: Callable[[str], str]
    ) -> None:
        """`reworded` turns advice into that for the truth, whose mesh may have options of its own."""
        stored, self._reworded = run.stored_state(self.name) or {}, reworded
        self.checks = {
            name: ResolutionCheck(run, mesh, memory, stored.get(name))
            for name, mesh in (("nudged", nudged), ("truth", truth))
        }

    def follow(self, clock: Clock) -> None:
        for check in self.checks.values():
            check.follow(clock)

    def state(self) -> dict[str, Any]:
        return {name: check.state() for name, check in self.checks.items()}

    def conclude(self) -> Verdict:
        verdicts = {name: check.conclude() for name, check in self.checks.items()}
        verdicts["truth"] = dataclasses.replace(
            verdicts["truth"], advice=self._reworded(verdicts["truth"].advice or "")
        )
        failed = [verdict for verdict in verdicts.values() if not verdict.answer]
        worst = max(verdicts.values(), key=lambda verdict: verdict.figures["error_estimate"])
        reason = "; ".join(dict.fromkeys(verdict.reason for verdict in failed or verdicts.values()))
        advice = ". For the truth: ".join(verdict.advice or "" for verdict in failed)
        each = {name: {"resolved": verdict.answer, **verdict.figures} for name, verdict in verdicts.items()}
        return Verdict(RESOLVED, not failed, reason, advice, {**worst.figures, **each})


def judges_of(form: Form, checks: Sequence[Check]) -> list[ResolutionCheck]:
    """Those among a run's checks, and their parts, that judge a form's mesh."""
    parts = (part for one in checks for part in (one.checks.values() if isinstance(one, TwoMeshesCheck) else [one]))
    return [part for part in parts if isinstance(part, ResolutionCheck) and part.form.space is form.space]
