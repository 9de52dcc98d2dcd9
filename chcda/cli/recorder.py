"""Writes all that a run, a twin or a sweep leaves in its folder, each thing when it is due."""

import math
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from chcda.arrays import Floats
from chcda.assimilation.truth import Moment
from chcda.cli.experiment import LAST_READ, Experiment
from chcda.cli.problem import Problem
from chcda.parallel import together
from chcda.results.checkpoint import Contents, level_name, write_checkpoint
from chcda.results.fields import Snapshots
from chcda.results.folder import Folder
from chcda.results.history import History, write_csv
from chcda.results.spool import Spool
from chcda.runtime import MPI
from chcda.stepping.clock import Clock
from chcda.stepping.schedule import Schedule

DEFAULT_SNAPSHOTS = 20
SECONDS_BETWEEN_CHECKPOINTS = 300.0
MOST_SENSORS_TO_DRAW = 100_000


class Recorder:
    """Every method is collective. `history` has its rows on rank 0 alone, and `row` is the latest on every rank."""

    def __init__(
        self, problem: Problem, experiment: Experiment, schedule: Schedule, folder: Folder, run: Mapping[str, Any]
    ) -> None:
        self._problem, self._experiment, self._schedule, self._folder, self._run = (
            problem,
            experiment,
            schedule,
            folder,
            run,
        )
        self._settings, self._comm, self._simulation = problem.settings, problem.comm, experiment.simulation
        self._root = problem.comm.rank == 0
        taken = problem.checkpoint.snapshots if problem.checkpoint else []
        self.snapshots = Snapshots(self._comm, folder, problem.layout, list(self._simulation.trajectories), taken)
        self.history, self.row = History([], np.empty(0)), dict[str, float]()
        self._spool: Spool | None = None
        self._last_time = 0.0
        self._checkpoint_step, self._checkpoint_time = -1, time.monotonic()
        self.checkpoint_path, self.checkpoint_seconds = Path(), 0.0

    def begin(self, clock: Clock) -> None:
        """A folder gets its first checkpoint before anything else, so whatever it holds can be gone on from."""
        for member in self._simulation.members:
            member.look(clock.time)
        self._measure(clock)
        self.history = History(list(self.row), np.array([list(self.row.values())]))
        self._checkpoint(clock, first=True)
        self._open(rows=0)
        self._take_readings(clock)
        self._take_snapshot(clock)

    def resume(self, clock: Clock) -> None:
        checkpoint = self._problem.checkpoint
        assert checkpoint is not None
        with together(self._comm):
            if self._root:
                checkpoint.set_damaged_aside()
                self.history = checkpoint.history()
        self.row = self._comm.bcast(
            dict(zip(self.history.columns, self.history.rows[-1].tolist())) if self._root else None
        )
        self._checkpoint_step, self.checkpoint_path, self._last_time = clock.step, checkpoint.path, clock.time
        self._open(checkpoint.run["spooled_readings"])
        self.snapshots.resume()
        if checkpoint.run["before_output"]:
            self._take_readings(clock)
            self._take_snapshot(clock)

    def _open(self, rows: int) -> None:
        instrument = self._experiment.instrument
        with together(self._comm):
            if self._root:
                self.history.open(self._folder.history)
                if self._settings.observations_out and instrument:
                    self._spool = Spool(self._folder.spool, instrument.sensors.points, rows)

    def _measure(self, clock: Clock) -> None:
        self.row = {"step": clock.step, "time": clock.time, "dt": clock.last_size} | self._simulation.diagnostics()

    def record(self, clock: Clock) -> None:
        self._measure(clock)
        with together(self._comm):
            if self._root:
                self.history.append(list(self.row.values()))
        self._take_readings(clock)
        self._take_snapshot(clock)
        if self._checkpoint_is_due(clock):
            self._checkpoint(clock)

    def finish(self, clock: Clock) -> None:
        """For the end of the run, and for any stop before it."""
        if self._checkpoint_step != clock.step:
            self._checkpoint(clock)
        self.snapshots.write_index()
        truth = self._simulation.truth
        if truth is not None and truth.next_read.step > clock.step and self._schedule.is_over(clock):
            self._spool_reading(truth.next_read)  # The last steps were nudged with it.
        with together(self._comm):
            if self._spool is not None and self._settings.observations_out:
                self._spool.export(self._settings.observations_out)
            if self._root and self._settings.output_pfhub:
                table = np.column_stack([self.history.column("time"), self.history.column("energy")])
                write_csv(
                    self._folder.path / f"free_energy_{self._settings.output_pfhub}.csv", ["time", "free_energy"], table
                )

    def _take_readings(self, clock: Clock) -> None:
        if self._settings.observations_out and clock.step % self._settings.observations_every == 0:
            subject = self._simulation.truth or self._simulation.members[0]
            self._spool_reading(Moment(clock.step, clock.time, self._problem.space.with_ghosts(subject.levels.phi())))

    def _spool_reading(self, moment: Moment) -> None:
        if self._settings.observations_out and self._experiment.instrument:
            readings = self._problem.material.unscaled(self._experiment.instrument.read(moment))
            with together(self._comm):
                if self._spool is not None:
                    self._spool.append(moment.time, readings)

    def _take_snapshot(self, clock: Clock) -> None:
        if self._snapshot_is_due(clock):
            self.snapshots.take(clock.step, clock.time, self._simulation.fields())
        self._last_time = clock.time

    def _snapshot_is_due(self, clock: Clock) -> bool:
        interval, times, schedule = self._settings.output_interval, self._settings.output_times, self._schedule
        if times is not None and clock.is_at_one_of(schedule.landings):
            return True
        if interval == 0 or (interval is None and times is not None):
            return False
        if clock.step == 0 or schedule.is_over(clock):
            return True
        if interval is None and schedule.adaptivity is not None and schedule.end_step is None:
            period = schedule.end_time / DEFAULT_SNAPSHOTS
            return clock.time // period > self._last_time // period
        steps = min(
            schedule.end_time / clock.size if schedule.adaptivity is None else math.inf, schedule.end_step or math.inf
        )
        return clock.step % (interval or max(1, round(steps / DEFAULT_SNAPSHOTS))) == 0

    def _checkpoint_is_due(self, clock: Clock) -> bool:
        interval = self._settings.checkpoint_interval
        if interval is None:
            late = time.monotonic() - self._checkpoint_time > SECONDS_BETWEEN_CHECKPOINTS
            return bool(self._comm.allreduce(late, MPI.LOR))
        return interval > 0 and clock.step % interval == 0

    def _checkpoint(self, clock: Clock, first: bool = False) -> None:
        start, problem, trajectories = time.monotonic(), self._problem, self._simulation.trajectories
        functions = {
            level_name(name, age): problem.material.unscaled(one.levels.phi(age))
            for name, one in trajectories.items()
            for age in range(len(one.levels.times))
        }
        truth, feed = self._simulation.truth, self._experiment.observations
        if truth is not None and truth.last_read.step != clock.step:
            functions[LAST_READ] = problem.material.unscaled(truth.last_read.phi[: problem.space.owned])
        run = dict(self._run) | {
            "before_output": first,
            "last_read": truth and [truth.last_read.step, truth.last_read.time],
            "observations_digest": feed and feed.fingerprint(clock.time),
            "spooled_readings": self._spool.rows if self._spool else 0,
        }
        contents = None
        with together(self._comm):
            if problem.domain.source is not None:
                self.history.sync()
                if self._spool is not None:
                    self._spool.sync()
                times = self._simulation.members[0].levels.times
                contents = Contents(
                    clock, run, times, problem.domain.source, self.history, self.snapshots.taken, self._sensors()
                )
        self.checkpoint_path = write_checkpoint(self._comm, self._folder, problem.layout, clock, contents, functions)
        self._checkpoint_step, self._checkpoint_time = -1 if first else clock.step, time.monotonic()
        self.checkpoint_seconds = self._checkpoint_time - start

    def _sensors(self) -> dict[str, Floats]:
        experiment, arrays = self._experiment, {}
        if experiment.sensor_table is not None:
            arrays["sensor_table"] = experiment.sensor_table
        if experiment.observations is not None:
            points = experiment.observations.points[experiment.observations.inside]
            arrays["sensors"] = points[:: -(-len(points) // MOST_SENSORS_TO_DRAW)]
        elif experiment.instrument is not None:
            arrays["sensors"] = experiment.instrument.sensors.points
        return arrays
