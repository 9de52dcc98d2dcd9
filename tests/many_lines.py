"""`python many_lines.py SOCKET` runs the command lines that it is sent, and answers with their outcomes.

Every rank has its own connection, so that it sleeps while it waits. In a call of MPI it would spin.
"""

import gc
import io
import os
import sys
import tempfile
import warnings
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from multiprocessing.connection import Client

from chcda.cli.main import main
from chcda.support.runtime import MPI, collect_garbage


@contextmanager
def printing_to(file):
    """PETSc prints from C, past sys.stdout."""
    kept = os.dup(1)
    os.dup2(file.fileno(), 1)
    try:
        yield
    finally:
        os.dup2(kept, 1)
        os.close(kept)


def outcome_of(words):
    modules = len(sys.modules)
    stdout, stderr = (io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True) for _ in range(2))
    with tempfile.TemporaryFile() as file, printing_to(file), redirect_stdout(stdout), redirect_stderr(stderr):
        with warnings.catch_warnings():  # Python would not repeat a warning that an earlier line has had.
            status = main(words)
        file.seek(0)
        by_petsc = file.read().decode(errors="replace")
    gc.collect()  # Lifts the lock on the output folder.
    if len(sys.modules) > modules:
        gc.freeze()  # Spares later collections the new modules.
    texts = {"stdout": stdout.buffer.getvalue().decode(), "stderr": stderr.buffer.getvalue().decode()}
    return {"status": status, "by_petsc": by_petsc, **texts}


gc.freeze()
home = os.getcwd()
with Client(sys.argv[1]) as tests, suppress(EOFError):
    while True:
        folder, lines = tests.recv()
        os.chdir(folder)
        outcomes = [outcome_of(words) for words in lines]
        os.chdir(home)
        collect_garbage(MPI.COMM_WORLD)
        tests.send((MPI.COMM_WORLD.rank, outcomes))
