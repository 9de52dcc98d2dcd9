"""Which settings a checkpoint keeps, and which of them a restart may change."""

import math
import os
from typing import Any

from chcda.cli.arguments import RIVALS
from chcda.cli.domain import boxes_a_side, is_built_in
from chcda.cli.invocation import Invocation
from chcda.cli.options import OPTIONS, OnRestart, Settings, parse_settings
from chcda.cli.problem import material_of, omegas_of
from chcda.errors import InputError
from chcda.results.checkpoint import Checkpoint

# Giving one of a group anew drops the stored value of the others.
GROUPS = (*RIVALS, {"ts_max_time", "ts_max_steps"})
# A restart may come from another working folder.
PATHS = ("observations", "observations_out", "sensors")
SOLVER_FAMILIES = ("snes", "ksp", "pc")


def options_to_store(command: str, texts: dict[str, str]) -> dict[str, str]:
    """With the defaults, so that a later release with other defaults goes on with these."""
    defaults = {
        name: option.default
        for name, option in OPTIONS.items()
        if option.default is not None
        and command in option.commands
        and not (name == "sensors_grid" and "sensors" in texts)
    }
    kept = {name: text for name, text in (defaults | texts).items() if OPTIONS[name].on_restart != OnRestart.FORGOTTEN}
    settings = parse_settings(kept)
    return kept | {name: os.path.abspath(path) for name in PATHS if (path := getattr(settings, name))}


def solver_options(invocation: Invocation) -> list[str]:
    """Those that change how steps are solved."""
    return sorted(
        f"-{name} {text}".strip()
        for name, text in invocation.petsc_options.items()
        if name.split("_")[0] in SOLVER_FAMILIES and not any(word in name for word in ("monitor", "view", "reason"))
    )


def resumed_options(invocation: Invocation, checkpoint: Checkpoint) -> dict[str, str]:
    """The stored options with the given ones on top. Refuses those that would make it another run."""
    stored, given, folder = checkpoint.run["options"], invocation.given, invocation.settings.output
    if checkpoint.run["command"] != invocation.command:
        raise InputError(
            f"cannot restart: {folder} holds the results of chcda {checkpoint.run['command']}, not of chcda "
            f"{invocation.command}. Use that command, or give another -output."
        )
    dropped = {name for group in GROUPS if group & given.keys() for name in group}
    texts = {name: text for name, text in stored.items() if name not in dropped} | given
    before, now = (_identity(parse_settings(options), invocation, checkpoint) for options in (stored, texts))
    changes = [
        f"-{name} was {_shown(before[name])} and is now {_shown(now[name])}"
        for name in before
        if name in now and not _same(before[name], now[name]) and (name in given or name in dropped)
    ]
    if changes:
        raise InputError(
            f"cannot restart the run in {folder} with another mesh, model or scheme: {'; '.join(changes)}. "
            f"Leave that out to go on, or start a new run from this one with -initial {checkpoint.path}."
        )
    if (earlier := checkpoint.run["solver_options"]) and not solver_options(invocation):
        invocation.terminal.notice(f"PETSc's options are not stored. This run had: {' '.join(earlier)}")
    return texts


def _identity(settings: Settings, invocation: Invocation, checkpoint: Checkpoint) -> dict[str, Any]:
    """The fixed options, by what they mean and not by how they were typed. Files are compared by content, elsewhere."""
    identity = {
        name: getattr(settings, name) for name, option in OPTIONS.items() if option.on_restart == OnRestart.FIXED
    }
    kappa, nudged = material_of(settings).kappa, invocation.command != "run" or settings.observations is not None
    del identity["epsilon"], identity["kappa"]
    identity |= {"kappa": kappa} if "kappa" in invocation.given else {"epsilon": math.sqrt(kappa)}
    identity["nudge_omega"] = omegas_of(settings)
    identity["initial"] = "".join((settings.initial or ("random" if nudged else "cross")).split())
    identity["truth_initial"] = "".join(settings.truth_initial.split())
    if settings.scheme == "auto":
        identity["scheme"] = checkpoint.run["scheme"]
    identity |= {name: "a file" if identity[name] else None for name in ("sensors", "observations")}
    if is_built_in(settings):
        identity |= {"mesh": settings.mesh.lower(), "mesh_n": boxes_a_side(settings)}
        return identity | {"mesh_periodic": bool(settings.mesh_periodic)}
    return {name: value for name, value in identity.items() if not name.startswith("mesh")} | {"mesh": "a file"}


def _same(before: Any, now: Any) -> bool:
    if isinstance(before, tuple) and isinstance(now, tuple):
        return len(before) == len(now) and all(map(_same, before, now))
    if isinstance(before, float) and isinstance(now, float):
        return math.isclose(before, now, rel_tol=1e-13)
    return bool(before == now)


def _shown(value: Any) -> str:
    if isinstance(value, tuple):
        return ",".join(map(_shown, value))
    return "not given" if value is None else f"{value:.14g}" if isinstance(value, float | bool) else str(value)
