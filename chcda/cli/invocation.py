"""What a command is given."""

import os
from dataclasses import dataclass

from chcda.cli.arguments import Arguments
from chcda.cli.interrupts import Interrupts
from chcda.cli.options import OPTIONS, Settings, parse_settings
from chcda.cli.terminal import Terminal
from chcda.errors import InputError
from chcda.runtime import MPI

SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE")


@dataclass(frozen=True)
class Invocation:
    command: str
    given: dict[str, str]  # our options, as typed
    petsc_options: dict[str, str]
    settings: Settings
    comm: MPI.Comm
    terminal: Terminal
    interrupts: Interrupts

    @classmethod
    def of(cls, command: str, arguments: Arguments, interrupts: Interrupts) -> "Invocation":
        comm, given, stray = MPI.COMM_WORLD, dict(arguments.ours), list(arguments.positional)
        if command == "plot" and stray:
            given["output"] = stray.pop(0)
        if stray:
            raise InputError(
                f"{stray[0]!r} belongs to no option. Options start with a dash, and a value with spaces needs quotes."
            )
        if "observations" in given and command in ("twin", "sweep"):
            raise InputError(f"{command} takes its readings from its own truth. For -observations, use chcda run.")
        terminal = Terminal(comm.rank == 0, parse_settings(given).progress)
        if comm.size == 1 and any(os.environ.get(name, "1") != "1" for name in SIZE_VARIABLES):
            terminal.warn(
                "the launcher started several processes, but each is a job of its own with one rank. "
                "Use the mpiexec of the MPI that mpi4py and PETSc were built with."
            )
        # One options file often serves several commands.
        unused = [name for name in given if command not in OPTIONS[name].commands]
        if unused and command != "plot":
            terminal.warn(f"{command} does not use {', '.join(f'-{name}' for name in unused)}.")
        given = {name: text for name, text in given.items() if name not in unused}
        return cls(command, given, arguments.petsc, parse_settings(given), comm, terminal, interrupts)
