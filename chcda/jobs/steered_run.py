"""A run whose steps its user asks for, one call at a time. It is the job behind `chcda.start`."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from chcda.fem.assembly import interior_penalty_matrix, mass_matrix, stiffness_matrix
from chcda.jobs.feedback import Feedback, FeedbackTerms
from chcda.jobs.job import Job
from chcda.jobs.time_run import TimeRun
from chcda.options.settings import MOST_STEPS, OPTIONS
from chcda.problem.domain import Domain
from chcda.problem.experiment import Experiment, build_run
from chcda.problem.initial_state import FARTHEST_STATE
from chcda.problem.limits import LEAST_STEP_IN_ROUND_OFFS, WIDEST_TIME_RATIO
from chcda.problem.material import check_start
from chcda.problem.problem import Problem
from chcda.problem.trajectories import stepper_of
from chcda.results.field_names import with_vectors
from chcda.results.levels import in_user_units, result_functions
from chcda.results.whole_order import WholeOrder
from chcda.stepping.bdf import FIXED_ORDER
from chcda.stepping.levels import Levels
from chcda.stepping.schedule import Schedule
from chcda.stepping.step_size import SLACK
from chcda.support.arrays import Floats
from chcda.support.errors import ChcdaError, InputError
from chcda.support.runtime import PETSc, stage
from chcda.verdicts.verdict import Verdict

ENDS = frozenset({"ts_max_time", "ts_max_steps"})
FREE = Feedback()


class SteeredRun(TimeRun):
    """One trajectory, with the steps, checks and records of any run. Its methods are collective, but no property is.

    It has no end unless it is given one, and its steps are fixed unless it is asked to adapt them. So the user knows
    where each step will end. Whatever it refuses, and any step that fails, leaves the state as it was.
    An adaptive mesh changes only within a step, and `order` is always that of the present one.
    """

    def __init__(self, job: Job) -> None:
        _check_options(job)
        self._has_end = bool(ENDS & job.request.given.keys())
        # A plain run would warn that it has no use for an ω.
        given = {name: text for name, text in job.request.given.items() if name != "nudge_omega"}
        job.request = dataclasses.replace(job.request, given=given)
        super().__init__(job, self._build)
        self._coming, self._keeps_its_size = (FREE, 0.0, 0.0), False  # of the step that is being taken
        self._last_feedback, self._was_set, self._is_out_of_time = FREE, False, False
        self._gathered: tuple[Levels, dict[str, Floats]] | None = None
        job.begin({})

    def _texts(self) -> dict[str, str]:
        texts = {"ts_adapt_type": "none"} | self.job.texts
        return texts if self._has_end else _without_end(texts) | {"ts_max_steps": str(MOST_STEPS)}

    def _schedule(self) -> Schedule:
        schedule = dataclasses.replace(super()._schedule(), is_steered=True)
        return schedule if self._has_end else dataclasses.replace(schedule, end_step=None)

    def _description(self) -> dict[str, Any]:
        """A command that restarts this run must not go on for ever."""
        description = super()._description()
        return description if self._has_end else description | {"options": _without_end(description["options"])}

    def _build(self, problem: Problem) -> Experiment:
        experiment = build_run(problem)
        self.order = WholeOrder(problem.space, problem.file_order)
        self._feedback, member = FeedbackTerms(problem, self.order), experiment.simulation.members[0]
        member.stepper.solver.close()
        member.stepper = stepper_of(
            problem, *filter(None, [member.nudging, member.outside]), *self._feedback.terms, forces=member.forces
        )
        self._member = member
        return experiment

    def _rebuild_on(self, domains: Mapping[str, Domain]) -> None:
        """The step's feedback was given on the old mesh."""
        old, order, (feedback, start, end) = self.problem.domain, self.order, self._coming
        super()._rebuild_on(domains)

        def project(local: Floats) -> Floats:
            return old.projection_to(self.problem.domain)(local[: old.space.owned])

        self._apply(feedback.carried(order, self.order, project), start, end)
        self._keep_the_size(self._keeps_its_size)

    def _apply(self, feedback: Feedback, start: float, end: float) -> None:
        self._feedback.apply(feedback, start, end)
        self._coming = feedback, start, end

    @property
    def has_stepped(self) -> bool:
        return self.loop.clock.step > self._first.step

    @property
    def next_size(self) -> float:
        """The size of the coming step. An adaptive one may turn out shorter."""
        return self.loop.schedule.next_clock(self.loop.clock).last_size

    @property
    def snes(self) -> PETSc.SNES:
        return self._member.stepper.solver.snes

    def fields(self) -> dict[str, Floats]:
        """The results at all points, in arrays that nothing changes. Collective only the first time for each state."""
        levels, form = self._member.levels, self.problem.form
        if self._gathered is None or self._gathered[0] is not levels:
            own = in_user_units(form, result_functions(form, "phi", levels))
            whole = with_vectors({name: self.order.gathered(values) for name, values in own}, form.space.dimension)
            self._gathered = levels, {name: _locked(values) for name, values in whole.items()}
        return self._gathered[1]

    def values(self) -> Floats:
        return self.fields()["phi"]

    def set_values(self, values: Floats) -> None:
        """Starts the time scheme anew from this state, since the earlier ones do not lead to it."""
        problem, order, material = self.problem, self.order, self.problem.material
        if np.array_equal(values, self.values()):
            return
        if abs(material.scaled(values)).max() > FARTHEST_STATE:
            low, high = material.wells
            raise InputError(f"values lie far outside the wells at {low:g} and {high:g}. Give them in their units.")
        phi = material.scaled(order.local(values)[: problem.space.owned])
        try:
            check_start(material, problem.space, phi, "values")
        except InputError as error:  # It speaks of an option.
            raise InputError(str(error).removeprefix("-")) from None
        form, before = problem.form, self._member.levels
        state = form.initial_state(phi)
        if len(form.layout.unknowns) > 1:  # A fluid goes on as it was, and so does the μ in its pressure.
            state += before.states[0] - form.initial_state(before.phi())
            state[form.layout.leading] = phi
        self._member.levels = Levels((self.loop.clock.time,), (state,), form.layout, before.supplied)
        self._was_set = True
        self.loop.clock = dataclasses.replace(self.loop.clock, order=FIXED_ORDER)
        self.fields()["phi"] = _locked(order.at_nodes(values)[order.rows])

    def matrix(self, name: str) -> PETSc.Mat:
        space = self.problem.space
        makers: dict[str, Callable[[], PETSc.Mat]] = {
            "mass": lambda: mass_matrix(space),
            "stiffness": lambda: stiffness_matrix(space),
            "c0ip": lambda: interior_penalty_matrix(space, self.problem.settings.penalty),
        }
        if (make := makers.get(name.lower().replace("-", ""))) is None:
            raise InputError(f"there is no matrix {name!r}. Give one of {', '.join(map(repr, makers))}.")
        return self.order.reordered(make())

    def step(self, feedback: Feedback, size: float | None) -> None:
        """One step: of this size, or else the one that the schedule gives."""
        schedule, clock = self.loop.schedule, self.loop.clock
        self._require_room()
        if size is None and feedback.nudges and schedule.adaptivity:
            raise InputError(
                "readings belong to the end of a step, and adaptive steps choose their own. Give dt, the time from "
                "now to the readings, or start without ts_adapt_type."
            )
        if size is not None and not schedule.adaptivity and abs(size - self.next_size) <= SLACK * size:
            size = None  # It keeps to the grid, on which round-off does not add up.
        if size is not None:
            self._require_within_reach(clock.time + size, size)
        self._take(feedback, size)
        landing, after = clock.next_of(schedule.landings), self.loop.clock
        if size is not None and landing < after.time and not after.is_at_one_of([landing]):
            self.job.reporter.warn(f"a step of dt = {size:g} has passed over t = {landing:g} of output_times.")

    def advance(self, time: float) -> None:
        """Free steps, of which the last ends at this time."""
        schedule, clock = self.loop.schedule, self.loop.clock
        if clock.is_at_one_of([time]):
            return
        if time < clock.time:
            raise InputError(f"t = {time:.15g} is before the present, t = {clock.time:.15g}. Give a later time.")
        self._require_within_reach(time, time - clock.time)
        if not schedule.adaptivity and (steps := (time - clock.time) / clock.size) > MOST_STEPS:
            raise InputError(f"reaching t = {time:g} takes {steps:.2g} steps. Start with a larger ts_dt.")
        self.loop.schedule = dataclasses.replace(schedule, pause=time)
        try:
            while self.loop.clock.time < time:
                self._require_room()
                if (cause := self._take(FREE, None)) and self.loop.clock.time < time and not self._is_out_of_time:
                    raise ChcdaError(f"{cause} has stopped the steps at t = {self.loop.clock.time:g}.")
        finally:
            self.loop.schedule = schedule

    def _require_room(self) -> None:
        clock = self.loop.clock
        if self.is_over:
            raise InputError(
                f"the simulation has reached its end, at step {clock.step}, t = {clock.time:g}. Start it with a later "
                "ts_max_time or ts_max_steps, or with neither."
            )
        if self._is_out_of_time:
            mend = "Go on with restart=True." if self.job.writes else "Give an output to keep the state."
            raise ChcdaError(f"max_wall_time has stopped the steps at t = {clock.time:g}. {mend}")

    def _require_within_reach(self, time: float, span: float) -> None:
        now, end, rate = self.loop.clock.time, self.loop.schedule.end_time, self.problem.material.rate
        if time > end + SLACK * min(span, self.loop.clock.size):
            raise InputError(f"t = {time:.15g} is past ts_max_time, {end:.15g}. Start with a later one, or with none.")
        if span < max(LEAST_STEP_IN_ROUND_OFFS * math.ulp(now), 1 / (WIDEST_TIME_RATIO * rate)):
            raise InputError(f"a step of {span:g} from t = {now:.15g} is lost in round-off. Give a longer one.")
        if span * rate > WIDEST_TIME_RATIO:
            raise InputError(f"an interface forms in a time of {1 / rate:.3g}, and {span:g} is too long beside that.")

    @stage("Stepping")
    def _take(self, feedback: Feedback, size: float | None) -> str | None:
        """Takes a step, and has it checked and recorded. Returns any reason to stop, for which it has saved the run."""
        loop = self.loop
        levels, clock = self._member.levels, loop.clock
        span = size or (self.next_size if feedback.nudges else clock.size)  # Only an ω in t needs it exactly.
        self._apply(feedback, clock.time, clock.time + span)
        self._record_the_start()
        try:
            if self._starts_anew(feedback, span, is_judged=size is None and loop.schedule.adaptivity is not None):
                self._member.levels, loop.clock = levels.newest(), dataclasses.replace(clock, order=FIXED_ORDER)
            self._keep_the_size(size is not None)
            loop.step(None if size is None else clock.time + size)
        except BaseException:
            if self._member.levels.layout is levels.layout:  # On another mesh, the state is its projection.
                self._member.levels, loop.clock = levels, clock
            raise
        self._last_feedback, self._was_set = self._coming[0], False
        self._follow(loop.clock)
        if cause := self.job.reason_to_stop(self.recorder.checkpoint_seconds):
            self._is_out_of_time = cause == "-max_wall_time"
            if self.job.writes:
                self.recorder.finish()
        return cause

    def _starts_anew(self, feedback: Feedback, span: float, is_judged: bool) -> bool:
        """Whether the earlier states would mislead the coming step.

        BDF would carry the old rate past the start or the end of a source, and magnify the noise of a sliver of a step.
        Error control would take any change of the feedback for an error, and shorten each step more than the last.
        """
        source, last = feedback.source, self._last_feedback
        if (source is None) != (last.source is None) or 0 < self.loop.clock.last_size < SLACK * span:
            return True
        has_changed = source is not None and last.source is not None and not np.array_equal(source, last.source)
        return is_judged and (last.nudges or has_changed)

    def _keep_the_size(self, is_given: bool) -> None:
        """Error control must not give up on a step whose size `is_given`, in the hope of a shorter one."""
        self._keeps_its_size = is_given
        if control := self._member.stepper.control:
            least = math.inf if is_given else self.problem.settings.ts_adapt_dt_min or 0.0
            control.accuracy = dataclasses.replace(control.accuracy, least_step=least)

    def _record_the_start(self) -> None:
        """It waits for the first step, since the user may set the start."""
        if self.job.writes and not self.has_stepped:
            self.recorder.start(self.loop.clock)

    def finish(self) -> list[Verdict]:
        """Completes the folder, if there is one, and gives the verdicts."""
        if self.job.writes:
            self._record_the_start()
            if self._was_set:
                self.recorder.amend()
            self.recorder.take_last_snapshot()
            self.recorder.finish()
        self._show_stepper()
        verdicts = self.verdicts()
        if self.job.writes:
            self.job.write_report(verdicts)
        return verdicts


def _locked(values: Floats) -> Floats:
    """NumPy would let a user unlock an array that owns its memory, but not one whose memory is a `bytes`."""
    return np.frombuffer(values.tobytes()).reshape(values.shape)


def _without_end(texts: dict[str, str]) -> dict[str, str]:
    return {name: text for name, text in texts.items() if name not in ENDS}


def _check_options(job: Job) -> None:
    if len(job.settings.seeds or ()) > 1:
        raise InputError("a Simulation is one trajectory, and seeds asks for several. Start one for each seed.")
    if job.writes:
        return
    for name in ("restart", "observations_out"):
        if getattr(job.settings, name):
            raise InputError(f"{name} needs the folder of the run. Give it as output.")
    if idle := [name for name in job.texts if OPTIONS[name].group == "Output"]:
        job.reporter.warn(f"without output, nothing is written for {', '.join(idle)}.")
