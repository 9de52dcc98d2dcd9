"""The words of a job's header, progress and summary."""

import math
import shlex
from collections.abc import Mapping, Sequence

from chcda import __version__
from chcda.cli.experiment import Experiment
from chcda.cli.problem import Problem
from chcda.cli.recorder import Recorder
from chcda.cli.terminal import Terminal, counted, duration
from chcda.stepping.clock import Clock
from chcda.stepping.loop import TimeLoop

SUMMARISED = ("mass", "energy", "error_l2", "misfit")


def print_header(problem: Problem, experiment: Experiment) -> None:
    checkpoint, solver = problem.checkpoint, experiment.simulation.members[0].stepper.solver
    rows = problem.describe() | experiment.header | {"solver": solver.description}
    if checkpoint is not None:
        rows["restart"] = f"from step {checkpoint.clock.step:,}, t = {checkpoint.clock.time:g}, in {checkpoint.path}"
    problem.terminal.table(f"chcda {__version__} {problem.invocation.command}", rows)


def warn_of_unused(terminal: Terminal, names: Sequence[str]) -> None:
    if names:
        listed = ", ".join(f"-{name}" for name in names)
        terminal.warn(f"PETSc has not used {listed} so far. Check the spelling, and that the solver in use takes it.")


def print_step(problem: Problem, clock: Clock, share: float, row: Mapping[str, float]) -> None:
    if problem.settings.ts_monitor:
        problem.terminal.say(f"{clock.step} TS dt {clock.last_size:g} time {clock.time:g}")
    shown = next(name for name in ("error_l2", "energy", "truth_energy") if name in row)
    problem.terminal.progress(share, f"step {clock.step}  t {clock.time:<7.5g} {shown} {row[shown]:<9.4g}")


def print_summary(
    problem: Problem,
    experiment: Experiment,
    recorder: Recorder,
    loop: TimeLoop,
    first: Clock,
    reason_to_stop: str | None,
    more: dict[str, str],
) -> None:
    clock, row, invocation = loop.clock, recorder.row, problem.invocation
    rows = {name: f"{row[name]:.10g}" for name in SUMMARISED if not math.isnan(row.get(name, math.nan))} | more
    if clock.step > first.step:
        rows["solver"] = _effort(experiment, clock.step - first.step, loop.rejected)
    command = f"chcda {invocation.command} -restart -output" if reason_to_stop else "chcda plot"
    rows |= {
        "results": ", ".join(map(str, recorder.files)),
        "checkpoint": str(recorder.checkpoint_path),
        "next": f"{command} {shlex.quote(str(problem.settings.output))}",
    }
    verb, elapsed = f"Stopped by {reason_to_stop}" if reason_to_stop else "Done", invocation.interrupts.elapsed
    problem.terminal.table(f"{verb} at step {clock.step:,}, t = {clock.time:g}, after {duration(elapsed)}", rows)


def _effort(experiment: Experiment, steps: int, rejected: int) -> str:
    efforts = [one.stepper.solver.effort for one in experiment.simulation.trajectories.values()]
    rescues, cycles = sum(effort.rescues for effort in efforts), sum(effort.cycles for effort in efforts)
    parts = [
        f"{sum(effort.iterations for effort in efforts) / (steps * len(efforts)):.1f} iterations a step",
        f"{cycles / (steps * len(efforts)):.1f} pairs of multigrid cycles a step" if cycles else "",
        counted(sum(effort.renewals for effort in efforts), "preconditioner set-up"),
        f"Newton took over in {counted(rescues, 'step')}" if rescues else "",
        f"{counted(rejected, 'step')} rejected" if rejected else "",
    ]
    return ", ".join(filter(None, parts))
