"""The life of a Simulation: its calls on all ranks, and what it holds between them.

Between calls it has no signal handler and no option in PETSc's database. Closing is collective, but Python may drop an
object on each rank at another time. So on several ranks, one that is dropped waits until the next run starts.
"""

import atexit
import functools
import itertools
import os
import signal
import tempfile
import time
import warnings
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from chcda.api import call, step_arguments
from chcda.api.arrays import ArrayFiles
from chcda.api.keywords import TAKE_ARRAYS
from chcda.cli.launcher import load_mpi, warn_of_wrong_launcher
from chcda.cli.terminal import Terminal
from chcda.options.settings import parse_settings
from chcda.results.report import plain
from chcda.support.arrays import Floats
from chcda.support.errors import ChcdaError, InputError
from chcda.support.interrupts import SIGNALS, CallInterrupts, handled_signals
from chcda.verdicts.verdict import report_of

if TYPE_CHECKING:
    from chcda.jobs.steered_run import SteeredRun
    from chcda.support.bootstrap import MPI

Result = TypeVar("Result")
Arguments = Callable[[], dict[str, Any]]

# All ranks start simulations in the same order, so a number names the same one on all.
_numbers = itertools.count()
_open: "dict[int, Session]" = {}
_dropped: set[int] = set()


class QuietReporter(Terminal):
    """It prints only what an option asks for, and keeps warnings for the end of the call, where they may be raised."""

    def __init__(self, speaks: bool) -> None:
        super().__init__(speaks, "none")
        self.warnings: list[str] = []

    def notice(self, text: str) -> None: ...

    def table(self, title: str, rows: Mapping[str, str]) -> None: ...

    def warn(self, text: str) -> None:
        self.warnings.append(text)


class Session:
    """What a `Simulation` holds. `open`, `call`, `step`, `report` and `close` are collective."""

    def __init__(self) -> None:
        self._run: SteeredRun | None = None
        self._interrupts, self._held = CallInterrupts(), ExitStack()
        self._has_failed, self._last_time = False, 0.0
        self._last_report: dict[str, Any] | None = None

    @property
    def is_open(self) -> bool:
        return self._run is not None

    def require_open(self) -> None:
        if self._run is None:
            raise InputError("this Simulation is closed. Take its field() before closing it, or start another.")

    @property
    def run(self) -> "SteeredRun":
        self.require_open()
        assert self._run is not None
        return self._run

    @property
    def nodes(self) -> Floats:
        return self.run.order.mesh.points

    @property
    def time(self) -> float:
        return self._last_time if self._run is None else self._run.loop.clock.time

    def open(self, keywords: Mapping[str, Any]) -> None:
        close_dropped()
        try:
            with call.alone(self._interrupts), call.environment_kept():
                self._comm = load_mpi()
                self._number, self._reporter = next(_numbers), QuietReporter(self._comm.rank == 0)
                if self._comm.size > 1:
                    self._interrupts.borrow([signal.SIGINT])
                try:
                    self._on_all_ranks(lambda: self._set_up(keywords))
                except BaseException:
                    self._release()
                    raise
                _open[self._number] = self
                _close_all_at_exit()
            self._warn()
        except BaseException:
            self._has_failed = True
            raise

    def _set_up(self, keywords: Mapping[str, Any]) -> None:
        from chcda.options.petsc_database import OwnDatabase
        from chcda.options.request import Request
        from chcda.support.parallel import from_root

        arguments, arrays = call.arguments_of(self._comm, "start", keywords)
        settings, writes = parse_settings(arguments.ours), "output" in arguments.ours
        warn_of_wrong_launcher(self._reporter)
        self._database = OwnDatabase.started(self._comm, arguments.petsc)
        self._held.callback(self._database.destroy)
        from chcda.jobs.job import Job  # It needs PETSc, which the database has started.
        from chcda.jobs.steered_run import SteeredRun

        with ExitStack() as set_up:
            folder = settings.output
            if not writes and arrays and self._comm.rank == 0:
                # Arrays are read as files. Only those of observations are still read once the run has begun.
                owner = self._held if any(name.startswith("observations") for name in arrays) else set_up
                folder = Path(owner.enter_context(tempfile.TemporaryDirectory(prefix="chcda-")))
            files = ArrayFiles(folder)
            try:
                given = arguments.ours | from_root(self._comm, lambda: files.write(arrays))
                request = Request.of("run", given, arguments.petsc, self._reporter, self._interrupts)
                with self._database.in_force():
                    self._run = SteeredRun(Job(request, writes=writes))
            except BaseException:
                files.take_back()
                raise
        self._gather()
        self._prune = functools.partial(files.prune, [*(arrays if settings.restart else TAKE_ARRAYS)], given.values())

    def step(self, arguments: Arguments) -> None:
        from chcda.jobs.feedback import Feedback

        def work(dt: float | None = None, **feedback: Any) -> None:
            self.run.step(Feedback(**feedback), dt)

        self._call("step", arguments, work)

    def call(self, method: str, arguments: Arguments) -> Any:
        """Calls a method of the run. `arguments` checks and gives its keywords."""
        return self._call(method, arguments, lambda **checked: getattr(self.run, method)(**checked))

    def report(self) -> dict[str, Any]:
        if self._last_report is not None:
            return self._last_report
        return self._call("report", dict, lambda: dict(plain(report_of(self.run.verdicts()))))

    def _call(self, name: str, arguments: Arguments, work: Callable[..., Result]) -> Result:
        def task() -> Result:
            with self._database.in_force():
                try:
                    result = work(**checked)
                except ChcdaError:
                    self._gather()
                    raise
            self._gather()
            return result

        self.require_open()
        try:
            with call.alone(self._interrupts):
                # Borrowing every signal would cost a short step a tenth of its time.
                self._interrupts.borrow(SIGNALS if name == "advance" and self.run.job.writes else handled_signals())
                checked = self._agreed(name, arguments)
                return self._on_all_ranks(task)
        except BaseException:
            self._has_failed = True
            raise
        finally:
            self._warn(stacklevel=5)

    def _gather(self) -> None:
        """Brings the fields to all ranks now, so that one alone may read them later."""
        if self._comm.size > 1:
            self.run.fields()

    def _agreed(self, name: str, arguments: Arguments) -> dict[str, Any]:
        """The checked arguments, if all ranks make the same call with the same ones."""
        if self._comm.size == 1:
            return arguments()
        try:
            checked, fault = arguments(), None
        except InputError as error:
            checked, fault = {}, str(error)
        digests = {key: step_arguments.digest(value) for key, value in checked.items()}
        calls, faults, everyone = zip(*self._announced(name, fault, digests))
        if len(set(calls)) > 1:
            raise _different_calls(calls)
        for fault in filter(None, faults):
            raise InputError(fault)
        keys = sorted({key for theirs in everyone for key in theirs})
        if differing := [key for key in keys if any(theirs.get(key) != everyone[0].get(key) for theirs in everyone)]:
            raise InputError(
                f"the ranks give different {' and '.join(differing)}. They share one simulation, so give all the same."
            )
        return checked

    def _announced(self, name: str, fault: str | None, digests: Any, error: BaseException | None = None) -> list[Any]:
        """What each rank is about to do. One that is leaving with an `error` tells it, if it has to wait long."""
        from chcda.support.failure import tell

        channel, deadline = _channel(), time.monotonic() + call.SECONDS_TO_AGREE
        arrival = channel.Ibarrier()
        while error is not None and not arrival.Test():
            if time.monotonic() > deadline:
                tell(error, f"rank {channel.rank} waits for the others to close a Simulation, after ")
                break
            time.sleep(0.001)
        arrival.Wait()
        return list(channel.allgather(((name, self._number), fault, digests)))

    def _on_all_ranks(self, task: Callable[[], Result]) -> Result:
        """Afterwards all ranks have any signal that one has had, and the warnings of rank 0."""
        from chcda.support.failure import settled

        channel, interrupts, reporter = _channel(), self._interrupts, self._reporter
        try:
            return settled(channel, task, call.SECONDS_TO_AGREE)
        finally:
            if channel.size > 1:
                signals, said = zip(*channel.allgather((interrupts.received, reporter.warnings)))
                interrupts.received, reporter.warnings = next(filter(None, signals), interrupts.received), said[0]

    def _warn(self, stacklevel: int = 4) -> None:
        said, self._reporter.warnings = self._reporter.warnings, []
        for text in said:
            warnings.warn(text, RuntimeWarning, stacklevel=stacklevel)

    def close(self, error: BaseException | None = None) -> None:
        """`error` is what the user's block has raised on this rank."""
        if self._run is None:
            return
        try:
            with call.alone(self._interrupts):
                self._interrupts.borrow(SIGNALS)
                has_failed = self._wait_for_all_to_close(error)
                try:
                    self._on_all_ranks(lambda: self._finish(has_failed))
                finally:
                    self._release()
        finally:
            self._warn()

    def _wait_for_all_to_close(self, error: BaseException | None) -> bool:
        """Whether anything has failed on any rank. A rank that makes another call is refused, and so comes to close."""
        has_failed = self._has_failed or error is not None
        while self._comm.size > 1:
            calls, _, failures = zip(*self._announced("close", None, has_failed, error))
            if len(set(calls)) == 1:
                return any(failures)
            if all(name == "close" for name, _ in calls):
                raise _different_calls(calls)
        return has_failed

    def _finish(self, has_failed: bool) -> None:
        run = self.run
        if has_failed and not run.has_stepped:  # It must not cost the user the results that overwrite would replace.
            return
        with self._database.in_force():
            verdicts = run.finish()
        self._last_report = plain(report_of(verdicts))
        if run.job.writes and self._comm.rank == 0:
            self._prune()
        for verdict in (verdict for verdict in verdicts if verdict.answer is False):
            self._reporter.warn(f"{verdict.statement}: {verdict.reason}. {verdict.advice or ''}".rstrip(". ") + ".")

    def _release(self) -> None:
        self._last_time, self._run = self.time, None
        _open.pop(self._number, None)
        _dropped.discard(self._number)
        call.collect_garbage(self._comm)
        self._held.close()

    def drop(self) -> None:
        """Is called once nothing refers to the Simulation, which may be in the middle of any other work."""
        if self._run is not None and os.getpid() == _close_all_at_exit():
            _dropped.add(self._number)
            if self._comm.size == 1 and not call.is_busy() and _petsc_is_running():
                self.close()


def _different_calls(calls: tuple[tuple[str, int], ...]) -> InputError:
    other = next(rank for rank, theirs in enumerate(calls) if theirs != calls[0])
    first, second = calls[0][0], calls[other][0] + " of another Simulation" * (calls[other][1] != calls[0][1])
    return InputError(f"rank 0 calls {first}, while rank {other} calls {second}. All ranks must make the same calls.")


@functools.cache
def _channel() -> "MPI.Comm":
    """The communicator on which ranks agree, where no call of the user's own can be mistaken for ours."""
    return load_mpi().Dup()


def _petsc_is_running() -> bool:
    from chcda.support.runtime import MPI, PETSc

    return not (MPI.Is_finalized() or PETSc.Sys.isFinalized())


def close_dropped() -> None:
    """Collective. Closes the simulations that all ranks have dropped."""
    if _open:
        for number in sorted(set.intersection(*_channel().allgather(set(_dropped)))):
            _open[number].close()


@functools.cache
def _close_all_at_exit() -> int:
    """Has Python close what is left as it exits, before PETSc ends. Returns the process, as a fork must not do so."""
    process = os.getpid()

    @atexit.register
    def close_all() -> None:
        if os.getpid() == process and _petsc_is_running():
            with ExitStack() as stack:
                for session in list(_open.values()):
                    stack.callback(session.close)

    return process
