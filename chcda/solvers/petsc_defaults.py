"""PETSc's options database, as the solvers use it: what the user gave, and defaults for the rest."""

import contextlib
import re
from collections.abc import Iterator, Mapping

from chcda.support.runtime import PETSc

Defaults = Mapping[str, object]

# The prefix of chcda's own solvers, such as the one that checks the user's. No option may reach them.
NO_OPTIONS = "chcda_private_"
# How the names of the options that reach a step's solver begin.
STEP_SOLVER = "snes_|ksp_|pc_|npc_|fieldsplit_|inner_|helmholtz_|flow_"
# Monitors and viewers, which print what a solver does and do not change it.
ONLY_WATCHES = re.compile("_(monitor|view|converged_reason|converged_rate)")
# The option that makes GMRES orthogonalise twice. PETSc 3.26 renamed it, and prints a warning for the old name.
REFINEMENT_OPTION = f"ksp_{'orthogonalization' if PETSc.Sys.getVersion() >= (3, 26) else 'gmres'}_cgs_refinement_type"


def changes_a_solver(name: str, prefixes: str = STEP_SOLVER) -> bool:
    """Whether an option's name starts with this regular expression, and is not that of a monitor or a viewer."""
    return bool(re.match(prefixes, name)) and not ONLY_WATCHES.search(name)


def given_options(prefixes: str) -> list[str]:
    """The names in the database that start with this regular expression, and that can change what a solver does."""
    return sorted(name for name in map(str.lower, PETSc.Options().getAll()) if changes_a_solver(name, prefixes))


def is_watched(prefixes: str) -> bool:
    """Whether a monitor or a viewer is among the names that start with this regular expression."""
    names = (name.lower() for name in PETSc.Options().getAll())
    return any(re.match(prefixes, name) and ONLY_WATCHES.search(name) for name in names)


@contextlib.contextmanager
def defaults(prefix: str, values: Defaults) -> Iterator[None]:
    """Puts options that the user has not given into PETSc's database for a while. petsc4py has no setters for them."""
    options = PETSc.Options(prefix)
    added = [name for name in values if not options.hasName(name)]
    for name in added:
        options.setValue(name, values[name])
    try:
        yield
    finally:
        for name in added:
            options.delValue(name)
