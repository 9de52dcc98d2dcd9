"""Starts the real command, or a script, under the real mpiexec."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).resolve().parent.parent
# MPI_Init in the test process leaves variables behind that would make a child think it is part of our job.
ENVIRONMENT = dict(os.environ)
MPIEXEC = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
TIMEOUT = 300


def outside_data(name):
    """A folder of optional data that is not part of the repository, or a skip."""
    folder = Path(os.environ.get("CHCDA_TEST_DATA", ROOT.parent / "shared")) / name
    if not folder.is_dir():
        pytest.skip(f"no optional test data: set CHCDA_TEST_DATA to a folder that holds {name}/")
    return folder


def command(arguments, ranks=1):
    launcher = [MPIEXEC, "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, *map(str, arguments)]


def python(*arguments, ranks=1, status=0, cwd=None, env=None, timeout=TIMEOUT):
    """Runs Python and checks its exit status. One rank runs without mpiexec."""
    done = subprocess.run(
        command(arguments, ranks),
        cwd=cwd,
        env=ENVIRONMENT | (env or {}),
        capture_output=True,
        text=True,
        timeout=timeout,
        stdin=subprocess.DEVNULL,
    )
    assert done.returncode == status, f"exit status {done.returncode}\n{done.stdout}\n{done.stderr}"
    return done


def chcda(line, *more, **how):
    """Runs `chcda LINE MORE...`, where LINE is split at spaces and each of MORE is one argument."""
    done = python("-m", "chcda", *line.split(), *more, **how)
    assert "Traceback" not in done.stderr + done.stdout, done.stderr
    return done


def refused(line, *more, **how):
    """The one message with which the command refuses its input."""
    done = chcda(line, *more, status=2, **how)
    assert done.stderr.count("chcda: error:") == 1, done.stderr
    return done.stderr


def table(path):
    return np.atleast_1d(np.genfromtxt(path, delimiter=",", names=True))


def history(folder):
    return table(Path(folder) / "history.csv")
