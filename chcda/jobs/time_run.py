"""The work of run, twin and sweep inside their job: a time loop that checks follow and a recorder writes down."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, cast

from chcda.jobs.adaptation import MeshAdapter, OutOfCells, handover_to
from chcda.jobs.checks import checks_of
from chcda.jobs.job import Job, Stopped, results_rows
from chcda.jobs.readings_out import check_readings_target
from chcda.jobs.recorder import Recorder
from chcda.jobs.run_state import restore_solvers
from chcda.jobs.stored_options import stored_form
from chcda.options.petsc_database import warn_of_unused
from chcda.options.settings import parse_settings
from chcda.problem.domain import Domain, Shape
from chcda.problem.experiment import Experiment, check_experiment, seeds_of
from chcda.problem.limits import check_lookahead
from chcda.problem.problem import Problem
from chcda.problem.steps import describe_steps, schedule_of
from chcda.problem.twins import combinations
from chcda.solvers.petsc_defaults import changes_a_solver
from chcda.stepping.bdf import FIXED_ORDER
from chcda.stepping.loop import TimeLoop
from chcda.stepping.schedule import Schedule
from chcda.stepping.step_size import Clock
from chcda.stepping.view import StepperView
from chcda.support.errors import InputError, SolveError
from chcda.support.parallel import from_root
from chcda.support.reporter import Reporter, UnrepeatingReporter
from chcda.support.runtime import PETSc, collect_garbage, logged, stage
from chcda.support.words import counted
from chcda.verdicts.verdict import Verdict

# The columns of the history whose last values the summary shows.
SUMMARISED = [
    "mass",
    "energy",
    "speed",
    "truth_speed",
    "error_l2",
    "error_2h",
    "error_velocity",
    "misfit",
    "misfit_velocity",
]


class TimeRun:
    """A run from its start or its checkpoint. Making it checks all input, and every method is collective."""

    @stage("Set-up")
    def __init__(self, job: Job, build: Callable[[Problem], Experiment], shape: Shape | None = None) -> None:
        """`shape` makes the mesh, for a run on the sample of a movie."""
        self.job, self._checkpoint = job, job.earlier.checkpoint if job.earlier else None
        if job.earlier and (solver_options := job.earlier.stored["solver_options"]) and not self._solver_options():
            job.reporter.notice(f"PETSc's options are not stored. This run had: {' '.join(solver_options)}")
        self._view = StepperView(job.comm)
        check_experiment(job.command, job.settings, job.texts)
        from_root(job.comm, lambda: check_readings_target(job))

        trajectories = len(seeds_of(job.settings)) if job.command == "run" else 1 + len(combinations(job.settings))
        self._builder, self._reporter = build, UnrepeatingReporter(job.reporter)
        request = dataclasses.replace(job.request, reporter=cast(Reporter, self._reporter))
        problem = Problem(request, self._texts(), trajectories, self._checkpoint, shape)
        self._adapter = adapter = MeshAdapter.of(problem)
        if adapter is not None:
            problem = adapter.first(problem, self._reporter.begin_build)
        self._take_up(problem)
        self._require_the_same_readings()
        self._plan = schedule = self._schedule()
        if self.experiment.simulation.truth is not None:
            check_lookahead(problem.capacity, problem.settings, schedule, problem.subject.form.layout.size)
        self._first = self._first_clock(schedule)
        self.loop = TimeLoop(self.experiment.simulation, schedule, self._first, self if adapter else None)
        self._checks = checks_of(problem, self.experiment, schedule, self._first)
        meshes = (lambda: adapter.saved(self.problem)) if adapter else None
        self.recorder = Recorder(job, problem, self.experiment, schedule, self._description(), self._checks, meshes)

    def _take_up(self, problem: Problem) -> None:
        self.problem, self.experiment = problem, self._builder(problem)
        self.experiment.simulation.adapts = self._adapter is not None

    def change_mesh_if_due(self) -> None:
        assert self._adapter is not None
        self._move(self._adapter.due(self.problem, self.experiment.simulation.accepted, self._checks, self.loop.clock))

    def change_mesh_if_outrun(self) -> bool:
        assert self._adapter is not None
        domains = self._adapter.outrun(
            self.problem, self.experiment.simulation.attempted, self._checks, self.loop.clock
        )
        self._move(domains)
        return bool(domains)

    def _move(self, domains: Mapping[str, Domain]) -> None:
        if domains:
            self._rebuild_on(domains)
            collect_garbage(self.job.comm)  # The old factors must be gone before the next step makes new ones.

    @logged("chcdaRebuild")
    def _rebuild_on(self, domains: Mapping[str, Domain]) -> None:
        """Goes on from the last accepted step, where some meshes have become these."""
        assert self._adapter is not None
        clock, before = self.loop.clock, self.experiment.simulation
        self._reporter.begin_build()
        handover = handover_to(domains, self.problem, self.experiment, self._checks, clock)
        self._take_up(self.problem.on(domains, handover))
        self.loop.system = simulation = self.experiment.simulation
        restore_solvers(self.problem, simulation)
        for old, new in zip(before.trajectories.values(), simulation.trajectories.values()):
            vars(new.stepper.solver.effort).update(vars(old.stepper.solver.effort))
        self._checks = checks_of(self.problem, self.experiment, self._plan, clock)
        handover.functions.clear()
        self.recorder.move_to(self.problem, self.experiment, self._checks)
        self._adapter.note(self.problem)

    def _texts(self) -> dict[str, str]:
        """The options of the problem."""
        return self.job.texts

    def _schedule(self) -> Schedule:
        feed = self.experiment.observations
        return schedule_of(self.problem, () if feed is None else feed.times.tolist())

    def _solver_options(self) -> list[str]:
        """The options of PETSc's that change how steps are solved."""
        return sorted(
            f"-{name} {text}".strip() for name, text in self.job.request.petsc_options.items() if changes_a_solver(name)
        )

    def _description(self) -> dict[str, Any]:
        """What every checkpoint of this run says of it."""
        problem = self.problem
        return stored_form(self.job.command, problem.texts, self.job.folder.path) | {
            "solver_options": self._solver_options(),
            "phases": problem.material.wells,
            "scheme": problem.form.name,
            "c0ip_obstacle": problem.domain.c0ip_obstacle,
            "ranks": problem.comm.size,
            "petsc_version": ".".join(map(str, PETSc.Sys.getVersion())),
        }

    def _require_the_same_readings(self) -> None:
        feed, checkpoint = self.experiment.observations, self._checkpoint
        if feed and checkpoint and feed.fingerprint(checkpoint.clock.time) != checkpoint.run["observations_digest"]:
            raise InputError(
                f"cannot restart: the readings in -observations {feed.path} up to t = {checkpoint.clock.time:g} are "
                f"not those that the run used. Add only later ones, or start anew with -initial {checkpoint.path} "
                f"-ts_init_time {checkpoint.clock.time:.15g}"
            )

    def _first_clock(self, schedule: Schedule) -> Clock:
        settings, notice = self.problem.settings, self.job.reporter.notice
        clock = Clock(settings.ts_dt, time=settings.ts_init_time, origin=settings.ts_init_time)
        if self._checkpoint is not None:
            before, clock = parse_settings(self._checkpoint.run["options"]), self._checkpoint.clock
            if schedule.is_over(clock):
                notice("the run has reached its end. A later -ts_max_time or -ts_max_steps lengthens it.")
            if (before.ts_dt, before.ts_adapt_type) != (settings.ts_dt, settings.ts_adapt_type):
                notice(f"from t = {clock.time:g} on, steps follow the new -ts_dt and -ts_adapt_type.")
                clock = dataclasses.replace(clock, size=settings.ts_dt, origin=clock.time, order=FIXED_ORDER)
        if settings.ts_adapt_type == "none":
            return clock
        size = min(max(clock.size, settings.ts_adapt_dt_min or 0), settings.ts_adapt_dt_max or math.inf)
        return dataclasses.replace(clock, size=size)

    @property
    def is_over(self) -> bool:
        return self.loop.schedule.is_over(self.loop.clock)

    def header(self) -> dict[str, str]:
        solver = self.experiment.simulation.members[0].stepper.solver
        rows = (
            self.problem.describe()
            | {"time": describe_steps(self.problem)}
            | self.experiment.header
            | {"solver": solver.description}
        )
        if (checkpoint := self._checkpoint) is not None:
            clock = checkpoint.clock
            rows["restart"] = f"from step {clock.step:,}, t = {clock.time:g}, in {checkpoint.path}"
        return rows

    def carry_out(self, conclude: Callable[[], Mapping[str, str]] = dict) -> int:
        """The whole job. `conclude` runs on rank 0 once the run is complete, and gives further rows of the summary."""
        self.job.begin(self.header())
        cause = self.march()
        more = {} if cause else from_root(self.job.comm, conclude)
        verdicts = self.verdicts()
        self.job.write_report(verdicts)
        clock, row = self.loop.clock, self.recorder.row
        rows = {name: f"{row[name]:.10g}" for name in SUMMARISED if not math.isnan(row.get(name, math.nan))}
        rows |= self._adapter.summary(self.problem) if self._adapter else {}
        rows |= {**more, **self._effort(), **results_rows(verdicts, self.recorder.files)}
        rows["checkpoint"] = str(self.recorder.checkpoint_path)
        extent = f"at step {clock.step:,}, t = {clock.time:g}"
        if cause:
            raise Stopped(cause, extent, rows)
        return self.job.finish(extent, rows)

    def march(self) -> str | None:
        """Takes the steps, and leaves a checkpoint of the last however they end. Returns the cause of an early stop."""
        self.recorder.start(self._first)
        try:
            cause = self._take_steps()
        except SolveError as error:
            other = "-solver direct" if self.problem.iterative else "other solver options"
            advice = f"Go on with -restart and a smaller -ts_dt or {other}."
            raise SolveError(f"{error}. {self._save_last_good_state()} {advice}") from None
        except OutOfCells as error:
            advice = "Go on with -restart and a larger -mesh_max_cells or -mesh_rtol, or on more machines."
            raise OutOfCells(f"{error}. {self._save_last_good_state()} {advice}") from None
        except InputError as error:  # A file of readings is read as the run goes, and may go bad under it.
            if self.loop.clock is self._first:
                raise
            raise InputError(f"{error} {self._save_last_good_state()}") from None
        self.recorder.finish()
        self._show_stepper()
        return cause

    def _show_stepper(self) -> None:
        trajectories = self.experiment.simulation.trajectories
        self._view.show(self.loop, {name: one.stepper for name, one in trajectories.items()})

    def _save_last_good_state(self) -> str:
        self.recorder.finish()
        return f"The last good state is in {self.recorder.checkpoint_path}."

    @stage("Stepping")
    def _take_steps(self) -> str | None:
        job = self.job
        if (cause := job.signal_received()) and not self.is_over:
            return cause
        with job.reporter.progress_from(self.loop.schedule.progress(self._first)):
            for clock in self.loop:
                self._follow(clock)
                self._show_progress(clock)
                if (cause := job.reason_to_stop(self.recorder.checkpoint_seconds)) and not self.is_over:
                    return cause
        return None

    def _follow(self, clock: Clock) -> None:
        """Has a step that was just accepted checked and recorded."""
        job = self.job
        with stage("Checks"):
            for check in self._checks:
                check.follow(clock)
        if job.writes:
            self.recorder.record(clock)
        if clock.step == self._first.step + 1 and job.comm.rank == 0:
            warn_of_unused(job.reporter, job.request.petsc_options, job.comm.size)
        if self.problem.settings.ts_monitor:
            job.reporter.say(f"{clock.step} TS dt {clock.last_size:g} time {clock.time:g}")

    def _show_progress(self, clock: Clock) -> None:
        reporter, row = self.job.reporter, self.recorder.row
        shown = next(name for name in ("error_l2", "energy", "truth_energy") if name in row)
        status = f"step {clock.step}  t {clock.time:<7.5g} {shown} {row[shown]:<9.4g}"
        reporter.progress(self.loop.schedule.progress(clock), status)

    @stage("Checks")
    def verdicts(self) -> list[Verdict]:
        """What the checks have found, in the whole run so far."""
        return [verdict for check in self._checks if (verdict := check.conclude()) is not None]

    def _effort(self) -> dict[str, str]:
        """The rows of the summary on this job's own steps."""
        if not (steps := self.loop.clock.step - self._first.step):
            return {}
        efforts = [one.stepper.solver.effort for one in self.experiment.simulation.trajectories.values()]
        rescues, cycles = sum(effort.rescues for effort in efforts), sum(effort.cycles for effort in efforts)
        of_flow = sum(effort.flow_iterations for effort in efforts)
        coupled = sum(effort.coupled for effort in efforts)
        parts = [
            f"{sum(effort.iterations for effort in efforts) / (steps * len(efforts)):.1f} iterations a step",
            f"{cycles / (steps * len(efforts)):.1f} pairs of multigrid cycles a step" if cycles else "",
            f"{of_flow / (steps * len(efforts)):.1f} fieldsplit iterations a step" if of_flow else "",
            counted(sum(effort.renewals for effort in efforts), "preconditioner set-up"),
            f"Newton took over in {counted(rescues, 'step')}" if rescues else "",
            f"the Jacobian's factor took {counted(coupled, 'solve')}" if coupled else "",
            f"{counted(self.loop.rejected, 'step')} rejected" if self.loop.rejected else "",
        ]
        defect = max(effort.mass_defect for effort in efforts) * self.problem.material.half_gap
        return {
            "solver": ", ".join(filter(None, parts)),
            "mass check": f"every step kept the balance of the mean of c to {defect:.1e}",
        }
