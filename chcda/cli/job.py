"""What run, twin and sweep share: the folder, restarts, the loop, and stopping in good order."""

import dataclasses
import math
import os
import shlex
import time
from collections.abc import Callable
from pathlib import Path

from chcda import __version__
from chcda.cli.experiment import Experiment, check_experiment, combinations
from chcda.cli.invocation import Invocation
from chcda.cli.options import parse_settings
from chcda.cli.problem import Problem
from chcda.cli.recorder import Recorder
from chcda.cli.restart import options_to_store, resumed_options, solver_options
from chcda.cli.terminal import counted, duration
from chcda.errors import InputError, SolveError
from chcda.parallel import from_root
from chcda.results.checkpoint import Checkpoint, newest_checkpoint
from chcda.results.folder import RESTART_PATIENCE, Folder
from chcda.results.spool import check_spool
from chcda.stepping.clock import Clock
from chcda.stepping.loop import TimeLoop

STOPPED_EARLY = 75
SUMMARISED = ("mass", "energy", "error_l2", "misfit")


class Job:
    """Making it checks all input and changes no result. Every method is collective."""

    def __init__(self, invocation: Invocation, build: Callable[[Problem], Experiment]) -> None:
        self.invocation, self.comm, self.terminal = invocation, invocation.comm, invocation.terminal
        self.folder = Folder(invocation.settings.output)
        checkpoint = from_root(self.comm, self._inspect_folder)
        texts = invocation.given if checkpoint is None else resumed_options(invocation, checkpoint)
        self.settings = parse_settings(texts)
        check_experiment(invocation.command, self.settings, texts)
        from_root(self.comm, lambda: self._check_observations_out(checkpoint))

        trajectories = 1 if invocation.command == "run" else 1 + len(combinations(self.settings))
        self.problem = Problem(invocation, self.settings, trajectories, checkpoint)
        self.experiment = build(self.problem)
        feed = self.experiment.observations
        schedule = self.problem.schedule(() if feed is None else feed.times.tolist())
        self.loop = TimeLoop(self.experiment.simulation, schedule, self._first_clock(checkpoint))
        if checkpoint is not None:
            self._check_readings(checkpoint)
        run = {
            "command": invocation.command,
            "options": options_to_store(invocation.command, texts),
            "solver_options": solver_options(invocation),
            "scheme": self.problem.form.name,
            "c0ip_obstacle": self.problem.domain.c0ip_obstacle,
        }
        self.recorder = Recorder(self.problem, self.experiment, schedule, self.folder, run)

    def _inspect_folder(self) -> Checkpoint | None:
        settings = self.invocation.settings
        if not os.path.exists(self.folder.path):
            return None
        self.folder.claim(RESTART_PATIENCE if settings.restart else 0.0)
        if settings.restart:
            return newest_checkpoint(self.folder, self.terminal.warn)
        if not settings.overwrite:
            self.folder.require_no_results()
        return None

    def _prepare_folder(self) -> None:
        if not self.folder.is_claimed:
            self.folder.claim()
            self.folder.require_no_results()  # Another job may have come and gone since we looked.
        self.folder.sweep_up()
        if self.problem.checkpoint is None:
            self.folder.clear()

    def _check_observations_out(self, checkpoint: Checkpoint | None) -> None:
        settings, path = self.settings, self.settings.observations_out
        if path is None:
            return
        inputs = [
            Path(os.path.realpath(other))
            for other in (settings.observations, settings.sensors, self.folder.history)
            if other
        ]
        if Path(os.path.realpath(path)) in inputs or path.is_dir():
            raise InputError(f"-observations_out {path} is a folder, or a file that this run needs. Give another name.")
        ours = checkpoint is not None and checkpoint.run["options"].get("observations_out") == os.path.abspath(path)
        if path.exists() and not (ours or settings.overwrite):
            raise InputError(f"-observations_out {path} exists. Replace it with -overwrite, or give another name.")
        in_folder = os.path.abspath(path.parent) == os.path.abspath(self.folder.path)
        if not in_folder and not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
            raise InputError(
                f"-observations_out {path} is not in a folder that we can write to. Make that folder first."
            )

    def _check_readings(self, checkpoint: Checkpoint) -> None:
        feed, instrument = self.experiment.observations, self.experiment.instrument
        if feed is not None and feed.fingerprint(checkpoint.clock.time) != checkpoint.run["observations_digest"]:
            raise InputError(
                f"cannot restart: the readings in -observations {feed.path} up to t = {checkpoint.clock.time:g} are not "
                f"those that the run used. Add only later ones, or start anew with -initial {checkpoint.path}."
            )
        if instrument is not None and self.settings.observations_out:
            rows = checkpoint.run["spooled_readings"]
            from_root(self.comm, lambda: check_spool(self.folder.spool, len(instrument.sensors), rows))

    def _first_clock(self, checkpoint: Checkpoint | None) -> Clock:
        settings, clock = self.settings, Clock(self.settings.ts_dt)
        if checkpoint is not None:
            before, clock = parse_settings(checkpoint.run["options"]), checkpoint.clock
            if (before.ts_dt, before.ts_adapt_type) != (settings.ts_dt, settings.ts_adapt_type):
                self.terminal.notice(f"from t = {clock.time:g} on, steps follow the new -ts_dt and -ts_adapt_type.")
                clock = dataclasses.replace(clock, size=settings.ts_dt, origin=clock.time)
        if settings.ts_adapt_type == "none":
            return clock
        size = min(max(clock.size, settings.ts_adapt_dt_min or 0), settings.ts_adapt_dt_max or math.inf)
        return dataclasses.replace(clock, size=size)

    def run(self, conclude: Callable[["Job"], dict[str, str]] | None = None) -> int:
        """`conclude` runs on rank 0 when the run is complete, and gives further lines of the summary."""
        from_root(self.comm, self._prepare_folder)
        self._print_header()
        first = self.loop.clock
        (self.recorder.begin if self.problem.checkpoint is None else self.recorder.resume)(first)
        try:
            reason = self._march()
        except SolveError as error:
            self.recorder.finish(self.loop.clock)
            raise SolveError(
                f"{error}. The last good state is in {self.recorder.checkpoint_path}. "
                "Go on with -restart and a smaller -ts_dt or other solver options."
            ) from None
        self.recorder.finish(self.loop.clock)
        lines = from_root(self.comm, lambda: conclude(self)) if conclude and not reason else {}
        self._print_summary(self.loop.clock.step - first.step, reason, lines)
        return STOPPED_EARLY if reason else 0

    def _march(self) -> str | None:
        """Why the loop stopped early, if it did."""
        schedule, last_tick, slowest_step = self.loop.schedule, time.monotonic(), 0.0
        self.terminal.begin_progress(schedule.progress(self.loop.clock))
        try:
            for clock in self.loop:
                self.recorder.record(clock)
                if self.settings.ts_monitor:
                    self.terminal.say(f"{clock.step} TS dt {clock.last_size:g} time {clock.time:g}")
                self.terminal.progress(schedule.progress(clock), self._status(clock))
                now = time.monotonic()
                slowest_step, last_tick = max(0.9 * slowest_step, now - last_tick), now
                needed = slowest_step + self.recorder.checkpoint_seconds
                own = self.invocation.interrupts.reason_to_stop(self.settings.max_wall_time, needed)
                if self.comm.allreduce(own is not None) and not schedule.is_over(clock):
                    return next(filter(None, self.comm.allgather(own)))
        finally:
            self.terminal.end_progress()
        return None

    def _status(self, clock: Clock) -> str:
        row = self.recorder.row
        shown = next(name for name in ("error_l2", "energy", "truth_energy") if name in row)
        return f"step {clock.step}  t {clock.time:<7.5g} {shown} {row[shown]:<9.4g}"

    def _print_header(self) -> None:
        checkpoint, solver = self.problem.checkpoint, self.experiment.simulation.members[0].stepper.solver
        rows = self.problem.describe() | self.experiment.header | {"solver": solver.description}
        if checkpoint is not None:
            rows["restart"] = (
                f"from step {checkpoint.clock.step:,}, t = {checkpoint.clock.time:g}, in {checkpoint.path}"
            )
        self.terminal.table(f"chcda {__version__} {self.invocation.command}", rows)

    def _print_summary(self, steps: int, reason: str | None, more: dict[str, str]) -> None:
        clock, row, folder = self.loop.clock, self.recorder.row, self.folder
        efforts = [one.stepper.solver.effort for one in self.experiment.simulation.trajectories.values()]
        work = [f"{sum(effort.iterations for effort in efforts) / max(steps * len(efforts), 1):.1f} iterations a step"]
        work.append(counted(sum(effort.renewals for effort in efforts), "preconditioner set-up"))
        rescues = sum(effort.rescues for effort in efforts)
        work += [f"Newton took over in {counted(rescues, 'step')}"] if rescues else []
        work += [f"{counted(self.loop.rejected, 'step')} rejected"] if self.loop.rejected else []
        rows = {name: f"{row[name]:.10g}" for name in SUMMARISED if not math.isnan(row.get(name, math.nan))}
        files = [
            folder.history,
            *([folder.xdmf] if self.recorder.snapshots.taken else []),
            self.settings.observations_out,
        ]
        rows |= more | {"solver": ", ".join(work), "results": ", ".join(map(str, filter(None, files)))}
        rows["checkpoint"] = str(self.recorder.checkpoint_path)
        command = f"chcda {self.invocation.command} -restart -output" if reason else "chcda plot"
        rows["next"] = f"{command} {shlex.quote(str(folder.path))}"
        verb, elapsed = f"Stopped by {reason}" if reason else "Done", duration(self.invocation.interrupts.elapsed)
        self.terminal.table(f"{verb} at step {clock.step:,}, t = {clock.time:g}, after {elapsed}", rows)
