"""Turns Python keywords into the words of a command line, so that both get the same parsers and checks."""

import numbers
import os
from collections.abc import Iterable, Iterator, Mapping, Sized
from typing import Any

import numpy as np

from chcda.api.arrays import LAWS
from chcda.api.functions import COMMAND_OF
from chcda.cli.arguments import is_petscs, nearest_name
from chcda.figures.public import Field, Results
from chcda.options.settings import ALIASES, OPTIONS
from chcda.support.errors import InputError

TAKE_ARRAYS = ("initial", "truth_initial", "observations", "observations_mask", "observations_flat", "sensors", *LAWS)
# A dictionary for these is written NAME=VALUE,NAME=VALUE.
TAKE_NAMES: tuple[str, ...] = ("observations_columns", "contact_angle", "wall_energy", "wall_flux")
TAKE_NAMES += tuple(f"wall_velocity_{axis}" for axis in "xyz")
# To these PETSc takes any value for the name of a file, even "false".
VIEWERS = ("monitor", "view", "reason")


def split_arrays(keywords: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The keywords that can be typed, and those whose value must go into a file first."""
    given = {name: value.path if isinstance(value, Results) else value for name, value in keywords.items()}
    arrays = {name: value for name, value in given.items() if name in TAKE_ARRAYS and _is_array(name, value)}
    return {name: value for name, value in given.items() if name not in arrays}, arrays


def _is_array(name: str, value: Any) -> bool:
    if name in LAWS:  # A list of one number is that number.
        return isinstance(value, Mapping) or (isinstance(value, Sized) and np.array(value, object).size > 1)
    return isinstance(value, list | tuple | Field) or getattr(value, "ndim", 0) > 0


def words_of(command: str, keywords: Mapping[str, Any]) -> list[str]:
    options = dict(keywords)
    files, petsc = options.pop("options_file"), options.pop("petsc_options")
    for name in options.keys() - OPTIONS.keys() - ALIASES.keys():
        raise _unknown(command, name)
    if not isinstance(petsc, Mapping | None):
        raise InputError('petsc_options must be a dictionary, such as {"snes_monitor": True, "pc_type": "lu"}.')
    files = [] if files is None else files if isinstance(files, list | tuple) else [files]
    pairs = [
        *(("options_file", _text("options_file", file)) for file in files),
        *_petsc_pairs(petsc or {}),
        *((name, _text(name, value)) for name, value in sorted(options.items()) if value is not None),
    ]
    return [f"-{name}={text}" for name, text in pairs]


def _unknown(command: str, name: str) -> InputError:
    candidates = [known for known, option in OPTIONS.items() if COMMAND_OF.get(command, command) in option.commands]
    if is_petscs(name) and name not in ("petsc_option", "options"):
        advice = f'If it is PETSc\'s, give it as petsc_options={{"{name}": ...}}.'
    elif near := nearest_name(name.lower(), [*candidates, "options_file", "petsc_options"]):
        advice = f"Did you mean {near}?"
    else:
        advice = f"help(chcda.{command}) lists them."
    return InputError(f"{name} is not a keyword of chcda.{command}. {advice}")


def _petsc_pairs(options: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    """Yields PETSc's options as names and texts.

    As in petsc4py, None gives an option with no value. A dictionary inside puts its key in front of its own.
    """
    for key, value in options.items():
        name = prefix + str(key).lstrip("-")
        if not name.isascii() or not name.replace("-", "_").isidentifier():
            raise InputError(f"petsc_options has the key {key!r}, which is not a name. Give its value apart.")
        if isinstance(value, Mapping):
            yield from _petsc_pairs(value, f"{name.rstrip('_')}_")
        elif (text := "True" if value is None else _text(name, value)) != "False":
            yield name, "" if text == "True" else text
        elif not any(word in name for word in VIEWERS):
            yield name, "0"


def _text(name: str, value: Any, separators: str = ",:") -> str:
    """A list is joined by commas, and a pair inside it by a colon."""
    if isinstance(value, str | bytes | os.PathLike):
        text = os.fsdecode(value)
    elif isinstance(value, numbers.Number | np.generic) or getattr(value, "shape", None) == ():
        text = str(np.asarray(value)[()] if hasattr(value, "shape") else value)  # The shortest that reads back.
    elif isinstance(value, Mapping) and name.removeprefix("truth_") in TAKE_NAMES:
        text = ",".join(f"{key}={_text(name, part, '')}" for key, part in value.items())
    elif isinstance(value, Iterable) and separators:
        parts = [_text(name, part, separators[1:]) for part in (value.items() if isinstance(value, Mapping) else value)]
        if name.endswith("mesh_periodic") and 0 < len(parts) <= 3 and set(parts) <= {"True", "False"}:
            parts = [axis for axis, part in zip("xyz", parts) if part == "True"] or ["0"]
        text = separators[0].join(parts)
    else:
        arrays = ", an array" if name in TAKE_ARRAYS else ""
        raise InputError(f"{name} cannot take a {type(value).__name__}. Give a number{arrays}, a text or a list.")
    if "\0" in text:
        raise InputError(f"{name} holds a null character. Remove it.")
    return text
