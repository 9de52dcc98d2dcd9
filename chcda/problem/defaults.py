"""The settings whose defaults depend on other settings."""

import itertools
import math
from collections.abc import Iterator

from chcda.assimilation.omega import Omega, VaryingOmega
from chcda.inputs.expression import Expression
from chcda.mesh.builtin import DIMENSIONS, FEWEST_PERIODIC_CELLS, BoxGrid
from chcda.options.settings import Settings
from chcda.problem.material import material_of
from chcda.support.errors import InputError
from chcda.verdicts.advice import Numerics

# The boxes along the longest side, by dimension. 64 is the paper's mesh, and 16 gives a cube about as many nodes.
USUAL_BOXES = {2: 64, 3: 16}


def omegas_of(settings: Settings) -> tuple[Omega, ...]:
    """The nudging rates. The default is the material's natural rate."""
    # Rounding gives the paper's 400 for ε = 0.05, and not its neighbour in binary.
    rate, numbers = float(f"{material_of(settings).rate:.14g}"), itertools.count(1)
    given = settings.nudge_omega or (rate,)
    return tuple(_formula(one, numbers, rate) if isinstance(one, str) else one for one in given)


def _formula(text: str, numbers: Iterator[int], rate: float) -> Omega:
    """The ω of a formula, which is a number if the formula has no t. Otherwise it takes the next of the `numbers`."""
    try:
        varies = bool(Expression(text, ("t",)).variables)
    except InputError as error:
        raise InputError(f"-nudge_omega is neither a number nor a formula in t. {error}") from None
    return VaryingOmega(text, next(numbers), rate) if varies else VaryingOmega(text, 0, rate).of_step(0.0, 0.0)


def constant_omega(settings: Settings, command: str) -> float:
    """The first nudging rate, for a command that cannot let it vary."""
    if isinstance(omega := omegas_of(settings)[0], VaryingOmega):
        raise InputError(f"{command} needs a constant rate, and -nudge_omega {omega} varies in time. Give a number.")
    return omega


def reads_velocity(settings: Settings) -> bool:
    """Whether the user has asked for readings of the velocity."""
    return "velocity" in (settings.nudge_fields or ())


def end_time_of(settings: Settings) -> float:
    if settings.ts_max_time is not None:
        return settings.ts_max_time
    return settings.ts_init_time + 1.0 if settings.ts_max_steps is None else math.inf


def grid_of(settings: Settings) -> BoxGrid | None:
    """The built-in mesh, or None for a file."""
    name, lengths, counts, axes = settings.mesh.lower(), settings.mesh_length, settings.mesh_n, settings.mesh_periodic
    if name not in DIMENSIONS:
        return None
    dimension = DIMENSIONS[name]
    for option, count in (("mesh_length", len(lengths)), ("mesh_n", len(counts or lengths))):
        if count not in (1, dimension):
            other = "-mesh cube" if dimension == 2 else "-mesh square"
            raise InputError(f"-{option} has {count} numbers, and a {name} takes 1 or {dimension}. Or give {other}.")
    if isinstance(axes, str) and "z" in axes and dimension == 2:
        raise InputError("-mesh_periodic names z, which a square does not have. Leave it out, or give -mesh cube.")
    lengths *= dimension // len(lengths)
    periodic = tuple(axis in axes if isinstance(axes, str) else bool(axes) for axis in "xyz"[:dimension])
    if counts is None or len(counts) == 1:
        side = lengths[0] / counts[0] if counts else max(lengths) / USUAL_BOXES[dimension]
        others = [max(round(length / side), FEWEST_PERIODIC_CELLS * seam, 1) for length, seam in zip(lengths, periodic)]
        counts = (counts[0] if counts else others[0], *others[1:])
    return BoxGrid(counts, lengths, periodic)


def numerics_of(settings: Settings) -> Numerics:
    return Numerics(grid_of(settings), settings.dm_refine, settings.ts_type == "split", settings.ts_dt)
