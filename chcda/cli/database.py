"""Starts PETSc with the user's options, and puts its errors into words."""

import re
import sys

from chcda.bootstrap import petsc4py
from chcda.cli.arguments import Arguments
from chcda.cli.options import ALIASES, OPTIONS
from chcda.errors import ChcdaError, InputError

# PETSc's codes for what a user's options can cause: no support, a wrong or out-of-range argument, a file that cannot
# be opened, an unknown type, a missing package, and bad input.
CAUSED_BY_OPTIONS = {56, 62, 63, 65, 86, 92, 95}
OUT_OF_MEMORY = 55
_given_to_petsc: list[str] = []


def start_petsc(arguments: Arguments) -> None:
    """Every option ends up in PETSc's database, and ours that PETSc found elsewhere (a .petscrc) in `arguments`."""
    _given_to_petsc[:] = arguments.petsc_words
    # PETSc's signal handlers would replace ours, and print a page where one line is wanted.
    petsc4py.init(["chcda", *_given_to_petsc, "-no_signal_handler"])
    from chcda.runtime import PETSc

    database = PETSc.Options()
    for name in [*OPTIONS, *ALIASES]:
        if database.hasName(name):
            arguments.ours.setdefault(ALIASES.get(name, name), database.getString(name, ""))
    for name, text in arguments.ours.items():
        database.setValue(name, text.encode(errors="replace").decode() or None)
        database.hasName(name)  # Marks it as used, for -options_left.


def explain(error: Exception) -> ChcdaError:
    """One message for an exception that we did not raise ourselves."""
    code = getattr(error, "ierr", None) if "petsc4py.PETSc" in sys.modules else None
    if isinstance(error, MemoryError) or code == OUT_OF_MEMORY:
        return ChcdaError("out of memory. Use a coarser mesh, or more nodes.")
    text = str(error)
    if code is not None:
        lines = [re.sub(r"^\[\d+\] *", "", line) for line in text.splitlines()[1:]]
        text = " ".join(line for line in lines if not re.match(r"\w+\(\) (at|line) ", line)) or text
    if code in CAUSED_BY_OPTIONS and _given_to_petsc:
        return InputError(
            f"PETSc refused its options ({' '.join(_given_to_petsc)}): {text.rstrip('.')}. Mend or remove them."
        )
    return ChcdaError(f"{type(error).__name__}: {text}. To see where, run again with CHCDA_TRACEBACK=1.")
