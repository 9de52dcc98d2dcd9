"""Keeps the arrays of a call as files in its output folder, where the job and its restarts read them.

A file is named after its content, so a new one never replaces one that earlier results depend on.
"""

import hashlib
import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from chcda.figures.public import Field
from chcda.options.truth import prefixed
from chcda.results.atomic import replacing
from chcda.results.field_names import Quantity, quantity_of
from chcda.results.folder import Folder
from chcda.support.errors import InputError

# A file's name has so many hexadecimal digits of its hash, which leaves no real chance that two collide.
DIGITS = 16
# The options that take a table of a law, each with the heading of its second column.
LAWS = {"free_energy": "f", "mobility": "mobility"}
LAWS |= prefixed(LAWS)


class ArrayFiles:
    """The files in the folder `inputs` of one call. For one rank."""

    def __init__(self, output: Path) -> None:
        self._folder, self._place = Folder(output), Path(os.path.realpath(output), "inputs")
        self._made: list[Path] = []
        self._earlier_results: list[tuple[Path, int]] = []

    def write(self, arrays: Mapping[str, Any]) -> dict[str, str]:
        """Writes the arrays, and returns the name of each option's file."""
        contents = {name: _content(name, value) for name, value in arrays.items()}
        if contents:
            self._folder.exists()  # Refuses a folder that cannot be made.
            self._earlier_results = self._results()
            self._made += [folder for folder in (self._place, *self._place.parents) if not os.path.lexists(folder)]
            try:
                self._place.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise InputError(f"cannot make {self._place}: {error.strerror}. Give another output.") from None
        return {name: str(self._write(name, content)) for name, content in contents.items()}

    def _write(self, name: str, content: np.ndarray | str) -> Path:
        if isinstance(content, str):
            digest, ending = hashlib.sha256(content.encode()), "csv"
        else:
            digest, ending = hashlib.sha256(f"{content.dtype}{content.shape}".encode()), "npy"
            digest.update(content.data)
        path = self._place / f"{name}_{digest.hexdigest()[:DIGITS]}.{ending}"
        if not path.exists():
            self._made.insert(0, path)
        with replacing(path) as temporary, temporary.open("wb") as file:
            if isinstance(content, str):
                file.write(content.encode())
            else:
                np.save(file, content)
        return path

    def _results(self) -> list[tuple[Path, int]]:
        return [(path, path.stat().st_mtime_ns) for path in self._folder.results()]

    def take_back(self) -> None:
        """Removes the new files after a failure, unless the job has written results that need them."""
        with suppress(OSError):
            if self._made and self._results() == self._earlier_results:
                if self._place.parent in self._made:
                    (self._place.parent / ".lock").unlink(missing_ok=True)
                for path in self._made:
                    path.rmdir() if path.is_dir() else path.unlink(missing_ok=True)

    def prune(self, replaced: Iterable[str], in_use: Iterable[str]) -> None:
        """Deletes the older files of these options, after a success."""
        kept = {os.path.basename(text) for text in in_use}
        with suppress(OSError):
            for name in replaced:
                for path in self._place.glob(f"{name}_{'[0-9a-f]' * DIGITS}.???"):
                    if path.name not in kept:
                        path.unlink()
                        with suppress(OSError):  # Only if it is empty.
                            self._place.rmdir()


def _content(name: str, value: Any) -> np.ndarray | str:
    """An array for a .npy file, or the text of a table."""
    if isinstance(value, Field):
        if quantity_of(value.name) is not Quantity.CONCENTRATION:
            raise InputError(
                f"{name} takes a concentration, and this Field is {value.name}. Give that of c, or Results."
            )
        return _table(np.column_stack([value.points, value.values]), "value")
    if name in LAWS and (isinstance(value, Mapping) or (hasattr(value, "to_csv") and value.ndim == 1)):
        return _law_table(name, value)
    if name == "observations" and len(dimensions := getattr(value, "dims", ())) > 2:  # An xarray names its axes.
        value = _in_time(value, dimensions)
    if hasattr(value, "to_csv") and not all(isinstance(heading, int) for heading in getattr(value, "columns", ())):
        return str(value.to_csv(index=any(value.index.names)))  # A pandas table with headings.
    try:
        array = value.astype(float).filled(np.nan) if np.ma.is_masked(value) else np.ascontiguousarray(value)
    except (TypeError, ValueError):
        array = np.empty(0, object)
    if array.dtype.kind not in "biuf" or not array.size:
        raise InputError(f"{name} is not an array of real numbers, with rows of one length. Give one, or a file.")
    if name in LAWS:
        if array.ndim != 2 or array.shape[1] != 2:
            raise InputError(f"{name} has the shape {array.shape}. Give a row c, {LAWS[name]} for each composition.")
        return _table(array, "c", LAWS[name])
    if name != "sensors":
        return np.ascontiguousarray(array)
    if array.ndim != 2 or array.shape[1] not in (2, 3):
        raise InputError(f"sensors has the shape {array.shape}. Give a row x, y or x, y, z for each sensor.")
    return _table(array)


def _law_table(name: str, value: Any) -> str:
    """The table of a law, from columns by their headings, or from values by their c, as in a pandas Series."""
    items = list(value.items())
    if not all(isinstance(key, str) for key, _ in items):
        return str(_content(name, items))
    columns = [np.ravel(column) for _, column in items]
    if len({len(column) for column in columns}) != 1:
        raise InputError(f"{name} needs the columns c and {LAWS[name]}, of one length.")
    return _table(np.column_stack(columns), *(key for key, _ in items))


def _in_time(array: Any, dimensions: tuple) -> Any:
    """The array with time as its first axis, and y before x."""
    names = {str(dimension).lower(): dimension for dimension in dimensions}
    if len(names) == 3 and (others := names.keys() & {"c", "channel", "z"}):
        raise InputError(f"observations runs along {names[min(others)]}, and not in time. Give an array (time, y, x).")
    array = array.transpose(*(names[name] for name in ("time", "t") if name in names), ...)
    return array.transpose(..., names["y"], names["x"]) if len(names) == 3 and {"x", "y"} <= {*names} else array


def _table(rows: np.ndarray, *more: str) -> str:
    headings = [*"xyz"[: rows.shape[1] - len(more)], *more]
    return "".join(",".join(map(str, row)) + "\n" for row in [headings, *rows.tolist()])
