"""The entry point: starts PETSc with its options, runs a command, and ends every rank in the same way."""

import difflib
import importlib
import os
import signal
import sys
from collections.abc import Sequence
from contextlib import suppress

from chcda import __version__
from chcda.cli import help
from chcda.cli.arguments import read_arguments, wants_help
from chcda.cli.interrupts import Interrupts
from chcda.cli.options import COMMANDS, JOBS
from chcda.errors import InputError

RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "SLURM_PROCID")


def main(words: Sequence[str] | None = None) -> int:
    _fill_closed_streams()
    words = list(sys.argv[1:] if words is None else words)
    command = words[0].lower() if words else "help"
    if wants_help(words) or command.lstrip("-") in ("help", "version"):
        return _inform(words)
    interrupts = Interrupts()
    if command in JOBS:
        interrupts.listen()
    else:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        from chcda.bootstrap import MPI
    except (ImportError, RuntimeError) as error:
        print(f"chcda: error: cannot load MPI and PETSc: {error}. See docs/installation.md.", file=sys.stderr)
        return 1
    from chcda.cli.failure import fail

    failures = MPI.COMM_WORLD.Dup()
    try:
        return _run(command, words[1:], interrupts)
    except Exception as error:
        return fail(failures, error)


def _fill_closed_streams() -> None:
    """Otherwise a file of results could get the number of a closed stream, and with it what libraries print."""
    for number, name in enumerate(("stdin", "stdout", "stderr")):
        if getattr(sys, name) is None:
            os.dup2(os.open(os.devnull, os.O_RDWR), number)
            setattr(sys, name, os.fdopen(number, "w" if number else "r", closefd=False))


def _inform(words: list[str]) -> int:
    """Help needs neither MPI nor PETSc, so it works on any login node."""
    command = next((word.lower() for word in words[:2] if word.lower() in COMMANDS), None)
    text = help.command_help(command) if command else help.overview()
    if all(os.environ.get(name, "0") == "0" for name in RANK_VARIABLES):
        with suppress(OSError):
            print(f"chcda {__version__}" if words and words[0].lstrip("-") == "version" else text, flush=True)
    return 0 if words else InputError.exit_status


def _run(command: str, words: list[str], interrupts: Interrupts) -> int:
    from chcda.bootstrap import MPI
    from chcda.parallel import from_root

    if command not in COMMANDS:
        near = difflib.get_close_matches(command, COMMANDS, 1)
        advice = f"Did you mean {near[0]}?" if near else f"Start with one of: {', '.join(COMMANDS)}."
        raise InputError(f"{command!r} is not a command. {advice}")
    # PETSc gets what PETSC_OPTIONS holds from us, with the rest.
    environment = os.environ.pop("PETSC_OPTIONS", "")
    arguments = from_root(MPI.COMM_WORLD, lambda: read_arguments(words, environment))
    from chcda.cli.database import start_petsc

    start_petsc(arguments)
    if command in JOBS:
        interrupts.listen()
    from chcda.cli.invocation import Invocation

    invocation = Invocation.of(command, arguments, interrupts)
    return int(importlib.import_module(f"chcda.cli.{command}").main(invocation))
