"""The verdict `resolved`: when to look at a run's states, and what to say of the mesh. resolution.py has the method.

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
from chcda.solvers.linear_elements import are_too_many_to_factor
from chcda.stepping.step_size import Clock
from chcda.verdicts.advice import Numerics
from chcda.verdicts.check import Check, FollowedRun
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


@dataclass(frozen=True)
class JudgedMesh:
    """A discretisation, and the trajectories by which it is judged."""

    form: Form
    watched: Sequence[Truth | Member]
    numerics: Numerics
    advised_box: float  # the side of a box that resolves this material's interfaces
    name: str = "the mesh"
    mesh_rtol: float | None = None  # if the mesh adapts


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

    def _age(self, time: float) -> float:
        return (time - self._start) * self._rate

    def follow(self, clock: Clock) -> None:
        self._clock, age, last, due = clock, self._age(clock.time), self.records[0].last, FIRST_AGE
        if last is not None:
            is_early = age < EARLY_SHARE * self._age(self._run.schedule.end_time) < math.inf
            due = last.age * (LARGER_AGE_FACTOR if is_early or last.roughness < SMOOTH else AGE_FACTOR)
            if self._mesh.mesh_rtol and not is_early and clock.step >= self._last_step + STEPS_OF_A_SOONER_LOOK:
                due = last.age * ADAPTIVE_AGE_FACTOR
        if age >= due and clock.step >= self._last_step + FEWEST_STEPS_BETWEEN:
            self._last_step, self.records = clock.step, self._with_the_present()

    def _with_the_present(self) -> list[ResolutionRecord]:
        age = self._age(self._clock.time)
        return [
            record.with_sample(self._gauge.sample(one.levels.states[0], age), self.form.name)
            for one, record in zip(self._watched, self.records)
        ]

    def note_refinement(self) -> None:
        """Notes that the interfaces are about to get finer cells."""
        self.records = [record.after_refinement() for record in self.records]

    def state(self) -> dict[str, Any]:
        return {"step": self._last_step, "records": [dataclasses.asdict(record) for record in self.records]}

    def conclude(self) -> Verdict:
        records = self._with_the_present() if self._clock.step > self._last_step else self.records
        record = max((record.concluded() for record in records), key=lambda record: record.worst_error)
        worst, error = record.worst, record.worst_error
        figures: dict[str, Any] = {"error_estimate": error, "threshold": THRESHOLD}
        if worst is None:
            return Verdict(RESOLVED, True, "no step was taken, so the mesh has changed nothing", "", figures)
        time = self._start + worst.age / self._rate
        figures = {"time": time, "place": worst.place, "box": worst.box} | figures
        if error <= THRESHOLD:
            amount = "less than 0.1%" if error < 0.001 else f"about {100 * error:.1g}%"
            return Verdict(RESOLVED, True, f"{self._mesh.name} shifts the times of events by {amount}", "", figures)
        reason = (
            f"by t = {time:.4g} {self._mesh.name} has shifted the times of events by roughly {error:.0%}, or has "
            "frozen them"
        )
        return Verdict(RESOLVED, False, reason, self._advice(worst), figures)

    def _advice(self, worst: ResolutionSample) -> str:
        numerics, refinement = self._mesh.numerics, max(worst.box / self._mesh.advised_box, LEAST_REFINEMENT)
        scheme = " -scheme mixed" if self.form.name == "c0ip" else ""
        if rtol := self._mesh.mesh_rtol:
            return f"Run it again with -mesh_rtol {min(rtol / LEAST_TIGHTENING, DEFAULT_RTOL):.2g}{scheme}"
        options = numerics.finer_mesh(refinement) + scheme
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
