"""Jobs that a test watches, signals or kills while they run, and many command lines in one job."""

import atexit
import fcntl
import os
import pickle
import signal
import socket
import subprocess
import tempfile
import time
import uuid
from contextlib import ExitStack, suppress
from multiprocessing.connection import Connection, wait
from pathlib import Path
from types import SimpleNamespace

import launch

PATIENCE = 120
MANY_LINES = Path(__file__).with_name("many_lines.py")
OPEN_MPI = "hydra" not in subprocess.run([launch.MPIEXEC, "--version"], capture_output=True, text=True).stdout.lower()


class Running:
    """`chcda LINE` in the background, with both its streams in `log`. On leaving, nothing of it is left running."""

    def __init__(self, line, cwd, ranks=1, env=None, program=("-m", "chcda")):
        self._tag = uuid.uuid4().hex
        self._log = Path(cwd).resolve() / f"{self._tag}.log"
        self.folders = {self._log.parent}  # Where its processes may be working.
        with self._log.open("w") as log:
            self.process = subprocess.Popen(
                launch.command([*program, *line.split()], ranks),
                cwd=cwd,
                env=launch.ENVIRONMENT | (env or {}) | {"CHCDA_TEST_JOB": self._tag},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.send(signal.SIGKILL, self.members())
        self.process.wait()

    @property
    def log(self):
        return self._log.read_text()

    def members(self):
        """The environment of each of this job's living processes, even of those whose launcher has died."""
        found = {}
        for entry in Path("/proc").glob("[0-9]*"):
            with suppress(OSError):
                if (entry / "cwd").readlink() not in self.folders:
                    continue
                if self._tag.encode() in (environment := (entry / "environ").read_bytes()):
                    found[int(entry.name)] = environment.split(b"\0")
        return found

    def ranks(self):
        """The process of each rank."""
        return {
            int(variable.partition(b"=")[2]): pid
            for pid, environment in self.members().items()
            for variable in environment
            if variable.startswith((b"OMPI_COMM_WORLD_RANK=", b"PMI_RANK="))
        }

    @staticmethod
    def send(number, pids):
        for pid in pids:
            with suppress(ProcessLookupError):
                os.kill(pid, number)

    def wait_until(self, condition):
        """False if the job ends first."""
        deadline = time.monotonic() + PATIENCE
        while not condition():
            assert time.monotonic() < deadline, self.log
            if self.process.poll() is not None:
                return False
            time.sleep(0.004)
        return True

    def wait_for_steps(self, count):
        """Needs -ts_monitor."""
        return self.wait_until(lambda: self.log.count(" TS dt ") >= count)

    def status(self):
        """Waits for every process of the job to end."""
        status, deadline = self.process.wait(PATIENCE), time.monotonic() + PATIENCE
        while self.members():
            assert time.monotonic() < deadline, f"ranks outlive their launcher\n{self.log}"
            time.sleep(0.05)
        assert "Traceback" not in self.log, self.log
        return status


class StandingJob:
    """A job of many_lines.py that serves test after test. Starting Python and MPI costs more than most runs do."""

    def __init__(self, ranks, program=(MANY_LINES,)):
        self._ranks, self._connections, self._leaving = ranks, [], ExitStack()
        # Not in pytest's folder, since the path of a socket must be short.
        folder = self._leaving.enter_context(tempfile.TemporaryDirectory())
        self._listener = self._leaving.enter_context(socket.create_server(f"{folder}/lines", family=socket.AF_UNIX))
        program = [*program, self._listener.getsockname()]
        self._job = self._leaving.enter_context(Running("", folder, ranks, program=program))

    def outcomes(self, lines, cwd):
        """What rank 0 has seen of each list of words. A failure to get that kills the job."""
        self._job.folders.add(folder := Path(cwd).resolve())
        try:
            return [SimpleNamespace(**outcome) for outcome in self._exchange(folder, lines)]
        except BaseException:
            self._leaving.close()
            raise

    def _exchange(self, folder, lines):
        deadline = time.monotonic() + launch.TIMEOUT
        while len(self._connections) < self._ranks:
            self._wait_for(self._listener, deadline)
            self._connections.append(Connection(self._listener.accept()[0].detach()))
        try:
            for connection in self._connections:
                connection.send((folder, lines))
            return dict(self._wait_for(connection, deadline).recv() for connection in self._connections)[0]
        except (EOFError, ConnectionError):
            raise AssertionError(f"exit status {self._job.process.wait(PATIENCE)}\n{self._job.log}") from None

    def _wait_for(self, source, deadline):
        while not wait([source], timeout=1):
            assert self._job.process.poll() is None, f"exit status {self._job.process.returncode}\n{self._job.log}"
            assert time.monotonic() < deadline, f"the job hangs\n{self._job.log}"
        return source

    def end(self):
        """PETSc and MPI must end well after all that the job has run."""
        with self._leaving:
            for connection in self._connections:
                connection.close()
            assert self._job.status() == 0, self._job.log


_standing_jobs = {}


@atexit.register  # For scripts. conftest.py calls it earlier, so that a failure counts.
def end_standing_jobs():
    with ExitStack() as stack:
        while _standing_jobs:
            stack.callback(_standing_jobs.popitem()[1].end)


def many(lines, cwd, ranks=1):
    """Runs the command lines of a dict in turn, in the standing job of so many ranks.

    A line is a string to split at spaces, or a list of words. Each gives its `status`, `stdout` and `stderr`, and
    what was printed `by_petsc`. A test of how a process starts or ends needs `launch.chcda` instead.
    """
    words = [line.split() if isinstance(line, str) else line for line in lines.values()]
    job = _standing_jobs.pop(ranks, None) or StandingJob(ranks)
    outcomes = job.outcomes(words, cwd)
    _standing_jobs[ranks] = job  # After a failure, the next test gets a new one.
    return dict(zip(lines, outcomes))


def all_done(lines, cwd, ranks=1):
    outcomes = many(lines, cwd, ranks)
    failed = {name: outcome.stderr for name, outcome in outcomes.items() if outcome.status}
    assert not failed, failed
    return outcomes


def assert_refused(outcome, *words):
    assert outcome.status == 2, outcome
    assert outcome.stderr.count("chcda: error:") == 1, outcome.stderr
    for word in words:
        assert word in outcome.stderr.partition("chcda: error:")[2], outcome.stderr


def once(tmp_path_factory, name, make):
    """A folder and what `make` returns for it, made by only one of the workers that run the tests."""
    base = tmp_path_factory.getbasetemp()
    base = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    made = base / f"{name}.pickle"
    with (base / f"{name}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not made.exists():
            folder = tmp_path_factory.mktemp(name)
            made.touch()  # If making it fails, the other tests do not try again.
            made.write_bytes(pickle.dumps((folder, make(folder))))
        assert made.stat().st_size, f"an earlier test failed to make {name}"
        return pickle.loads(made.read_bytes())
