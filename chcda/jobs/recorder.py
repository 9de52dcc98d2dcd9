"""Writes all that a run, a twin or a sweep leaves in its folder, in an order that a kill at any moment cannot spoil."""

import itertools
import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from chcda.assimilation.truth import Moment
from chcda.jobs.cadence import checkpoint_is_due, snapshot_is_due, takes_regular_snapshots
from chcda.jobs.job import Job
from chcda.jobs.readings_out import ReadingsOut
from chcda.jobs.run_state import RunState, restore_solvers
from chcda.physics.base import Physics
from chcda.physics.flow.two_phase import TwoPhaseFlow
from chcda.problem.experiment import Experiment
from chcda.problem.problem import Problem
from chcda.results.checkpoint import Adaptation, Contents, OnMesh, write_checkpoint
from chcda.results.field_names import with_vectors
from chcda.results.fields import Snapshots
from chcda.results.history import History, write_csv
from chcda.results.layout import FileOrder
from chcda.results.levels import Functions, in_user_units, names_of_results
from chcda.results.morphology import Morphology
from chcda.results.spool import Mark
from chcda.stepping.schedule import Schedule
from chcda.stepping.step_size import Clock
from chcda.support.arrays import Floats
from chcda.support.parallel import from_root, on_root
from chcda.support.runtime import stage
from chcda.verdicts.check import Check


class Recorder:
    """The writer of a run's history, snapshots, readings and checkpoints. Every method is collective.

    `history` has its rows on rank 0 alone, and `row` is the latest on every rank.

    It leaves the folder alone until a step is solved or the job stops. PETSc finds fault with some options only in the
    first solve, and that must not cost the user the results that -overwrite replaces.
    """

    def __init__(
        self,
        job: Job,
        problem: Problem,
        experiment: Experiment,
        schedule: Schedule,
        description: Mapping[str, Any],
        checks: Sequence[Check],
        adaptivity: Callable[[], Adaptation] | None = None,
    ) -> None:
        """`adaptivity` is for a run whose mesh adapts. It is called on all ranks, for each checkpoint."""
        self._job, self._folder, self._description, self._schedule = job, job.folder, description, schedule
        self._settings, self._comm, self._adaptivity = problem.settings, problem.comm, adaptivity
        self._checkpoint = problem.checkpoint
        self._attach(problem, experiment, checks)
        taken = problem.checkpoint.snapshots if problem.checkpoint else []
        names = [name for one, form in self._forms.items() for name in names_of_results(form, one)]
        self._snapshots = Snapshots(self._comm, job.folder, names, taken, list(self._apart), adaptivity is not None)
        self._has_flow = any(isinstance(form, TwoPhaseFlow) for form in self._forms.values())
        flow_dimension = problem.space.dimension if isinstance(problem.form, TwoPhaseFlow) else 0
        self._morphology = Morphology(self._comm, job.folder, list(self._simulation.trajectories), flow_dimension)
        instrument = experiment.instrument if self._settings.observations_out else None
        self._readings = ReadingsOut(problem, instrument, job.folder) if instrument else None
        self.history, self.row = History([], np.empty(0)), dict[str, float]()
        self._is_open, observations = False, problem.observations
        self._last_frame = float(observations.feed.times[-1]) if observations and observations.movie else math.inf
        self._state: RunState  # from `start` on
        self._saved_step, self._saved_at = -1, time.monotonic()
        self.checkpoint_path, self.checkpoint_seconds = Path(), 0.0

    def _attach(self, problem: Problem, experiment: Experiment, checks: Sequence[Check]) -> None:
        """Holds all that belongs to the present meshes."""
        self._problem, self._experiment, self._checks = problem, experiment, checks
        self._simulation = experiment.simulation
        self._forms = {name: problem.of(name).form for name in self._simulation.trajectories}
        # The problems of the trajectories that have a mesh of their own.
        self._apart = {name: problem.of(name) for name, form in self._forms.items() if form.space is not problem.space}

    def move_to(self, problem: Problem, experiment: Experiment, checks: Sequence[Check]) -> None:
        """Follows the run to another mesh, once the state of the last step that was recorded lies on it."""
        self._attach(problem, experiment, checks)
        if self._readings is not None and experiment.instrument is not None:
            self._readings.move_to(problem, experiment.instrument)
        if self.row:
            self._state = RunState.of(self._simulation, self._state.clock)

    def _layouts(self) -> dict[str, FileOrder]:
        return {"": self._problem.file_order} | {name: own.file_order for name, own in self._apart.items()}

    @property
    def files(self) -> list[Path]:
        of_snapshots = (self._folder.morphology, *self._snapshots.indexes.values()) if self._snapshots.taken else ()
        return [path for path in (self._folder.history, *of_snapshots, self._settings.observations_out) if path]

    @stage("Output")
    def start(self, clock: Clock) -> None:
        """Takes note of the state before the first step."""
        restore_solvers(self._problem, self._simulation)
        self._state, checkpoint = RunState.of(self._simulation, clock), self._checkpoint
        if checkpoint is None:
            for member in self._simulation.members:
                member.compare_start()
            self.row = self._measure(clock)
            self.history = History(list(self.row), np.array([list(self.row.values())]))
            return
        self.history = on_root(self._comm, checkpoint.history) or self.history
        self.row = from_root(self._comm, self.history.last_row)
        self._saved_step, self.checkpoint_path = clock.step, checkpoint.path

    @stage("Output")
    def record(self, clock: Clock) -> None:
        """Writes what is due after a step. The checkpoint comes last, so all that it vouches for is there."""
        self._open()
        time_before = self._state.clock.time
        self._state, self.row = RunState.of(self._simulation, clock), self._measure(clock)
        on_root(self._comm, lambda: self.history.append(list(self.row.values())))
        self._write_output(time_before)
        if checkpoint_is_due(self._comm, self._settings, clock, time.monotonic() - self._saved_at):
            self._save()

    def amend(self) -> None:
        """Takes note of a state that the user has set since the last step. Only checkpoints will hold it."""
        self._state, self._saved_step = RunState.of(self._simulation, self._state.clock), -1

    @stage("Output")
    def take_last_snapshot(self) -> None:
        """For a run that its user ends, at a step that no schedule knew to be the last."""
        self._open()
        if takes_regular_snapshots(self._settings) and self._state.clock.step not in dict(self._snapshots.taken):
            self._take_snapshot()
            self._saved_step = -1  # A checkpoint lists the snapshots.

    @stage("Output")
    def finish(self) -> None:
        """Writes a last checkpoint and the files of a stop, at the end of the run or at any stop before it."""
        self._open()
        clock, truth = self._state.clock, self._simulation.truth
        if self._saved_step != clock.step:
            self._save()
        self._snapshots.write_index()
        if self._readings is not None:
            if truth is not None and truth.looks_ahead and clock.step % truth.every and self._schedule.is_over(clock):
                # The last steps were nudged toward a reading that lies past the end.
                self._readings.take(self._reading_ahead(clock))
            self._readings.export()
        if self._settings.output_pfhub:
            from_root(self._comm, self._write_pfhub)

    def _reading_ahead(self, clock: Clock) -> Moment:
        truth = self._simulation.truth
        assert truth is not None
        if truth.farthest.step <= clock.step:  # A restart of a finished run has not looked ahead yet.
            truth.attempt(self._schedule.next_clock(clock), self._schedule)
        return truth.farthest

    def _measure(self, clock: Clock) -> dict[str, float]:
        return {"step": clock.step, "time": clock.time, "dt": clock.last_size} | self._simulation.diagnostics()

    def _open(self) -> None:
        """Starts to write. A new run's first file is a checkpoint, so a restart can go on from whatever follows."""
        if self._is_open:
            return
        self._is_open, checkpoint = True, self._checkpoint
        from_root(self._comm, self._folder.clear if checkpoint is None else checkpoint.set_damaged_aside)
        if checkpoint is None:
            self._save(before_output=True)
        from_root(self._comm, lambda: self.history.open(self._folder.history))
        if self._readings is not None:
            self._readings.open()
        if checkpoint is not None:
            self._snapshots.resume(self._layouts())
            problem, taken = self._problem, self._snapshots.taken
            self._morphology.resume(
                checkpoint, taken, problem.file_order, problem.material.scaled, problem.reporter.warn
            )
            self._job.withdraw_report()
        if checkpoint is None or checkpoint.run["before_output"]:
            self._write_output(self._state.clock.time)
        if checkpoint is not None and checkpoint.run["options"] != self._description["options"]:
            self._save()  # Or a kill before the next checkpoint would forget, say, a later end.

    def _write_output(self, time_before: float) -> None:
        state, clock, problem = self._state, self._state.clock, self._problem
        if self._readings is not None and clock.step % self._settings.observations_every == 0:
            self._readings.take(Moment.of(problem.subject.form, clock.step, state.subject))
        if snapshot_is_due(self._settings, self._schedule, clock, time_before, self._last_frame):
            self._take_snapshot()

    def _take_snapshot(self) -> None:
        state, clock = self._state, self._state.clock
        fields = dict(self._functions(state.snapshot_functions, self._forms))
        phis = {name: levels.phi() for name, levels in state.levels.items()}
        self._snapshots.take(clock.step, clock.time, fields, self._layouts())
        space = self._problem.space
        self._morphology.take(clock.time, space, phis, with_vectors(fields, space.dimension))

    def _functions(
        self, select: Callable[[Physics, str], Functions], trajectories: Iterable[str]
    ) -> Iterator[tuple[str, Floats]]:
        """The selected functions of these trajectories, in the user's units."""
        for name in trajectories:
            yield from in_user_units(self._forms[name], select(self._forms[name], name))

    def _write_pfhub(self) -> None:
        table = zip(self.history.column("time"), self.history.column("energy"))
        write_csv(self._folder.path / f"free_energy_{self._settings.output_pfhub}.csv", ["time", "free_energy"], table)

    def _save(self, before_output: bool = False) -> None:
        start, problem, state, feed = time.monotonic(), self._problem, self._state, self._experiment.observations
        adaptation = self._adaptivity() if self._adaptivity else Adaptation({}, {})
        entries: dict[str, Any] = {
            **adaptation.run,
            "before_output": before_output,
            "last_read": state.last_read and [state.last_read.step, state.last_read.time],
            "solvers": state.solver_states(),
            "observations_digest": feed and feed.fingerprint(state.clock.time),
        }
        if (truth := problem.truth) is not None:
            choices = {"scheme": truth.form.name, "c0ip_obstacle": truth.domain.c0ip_obstacle}
            entries["truth"] = choices | {"phases": truth.material.wells}
        contents = on_root(self._comm, lambda: self._contents(entries))
        functions = itertools.chain(
            self._functions(state.saved_functions, [name for name in self._forms if name not in self._apart]),
            *(in_user_units(problem.form, check.functions()) for check in self._checks),
        )

        def on_mesh(owner: str, own: Problem, functions: Iterable[tuple[str, Floats]]) -> OnMesh:
            return OnMesh(own.file_order, own.domain.source, functions, adaptation.leaves.get(owner, {}))

        shared = on_mesh("", problem, functions)
        apart = {
            name: on_mesh(name, own, self._functions(state.saved_functions, [name]))
            for name, own in self._apart.items()
        }
        path = write_checkpoint(self._comm, self._folder, state.clock, contents, shared, apart, self._has_flow)
        self.checkpoint_path, self._saved_step, self._saved_at = path, state.clock.step, time.monotonic()
        self.checkpoint_seconds = self._saved_at - start

    def _contents(self, entries: dict[str, Any]) -> Contents:
        state = self._state
        self.history.sync()
        run = {**self._description, **entries, "spooled_readings": self._readings.mark() if self._readings else Mark()}
        arrays = self._experiment.sensor_datasets() | self._morphology.datasets()
        observations = self._problem.observations
        if observations and observations.movie and (image := observations.frame_near(state.clock.time)):
            images, (taken, arrays["image"]) = observations.movie, image
            run["image"] = {"time": taken, "extent": images.grid.extent.tolist(), "corner": images.bounds[0].tolist()}
            del arrays["sensors"]
        for check in self._checks:
            run[check.name], arrays = check.state(), arrays | check.arrays()
        return Contents(state.clock, run, state.subject.times, self.history, self._snapshots.taken, arrays)
