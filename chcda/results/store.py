"""HDF5 files with a format version and a CRC-32 on every dataset. It needs neither MPI nor PETSc."""

import io
import json
import stat
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import h5py
import numpy as np

from chcda import __version__
from chcda.results.atomic import replacing, writing
from chcda.support.errors import InputError, Warn

Content = TypeVar("Content")
# The newest version of each kind of file. A file has the oldest version that can hold its contents.
FORMAT_VERSIONS = {"checkpoint": 2, "snapshot": 2, "mesh": 2, "fit": 1, "pass": 1, "forecast": 1}
# From version 2 on, a trajectory may have a mesh of its own, whose datasets are in the group meshes/NAME.
# A run may also adapt its mesh. Its checkpoints then have the group `forest`, and each snapshot names its mesh's file.
# And it may have a flow, whose fields a reader of version 1 would take for concentrations.
MESHES, FOREST = "meshes", "forest"
# Checksums are made in pieces of this many rows, which bounds their memory.
ROWS_AT_ONCE = 1 << 18


class DamagedFile(InputError):
    """A file that is not what was written."""


def version_for(has_several_meshes: bool, has_flow: bool) -> dict[str, int]:
    """The attribute that gives a file of fields or meshes its version."""
    return {"format_version": 2 if has_several_meshes or has_flow else 1}


def group_of_mesh(file: h5py.File, trajectory: str) -> str:
    """What stands before `mesh/` and `source_mesh/` in the names of the datasets of a trajectory's mesh."""
    return f"{MESHES}/{trajectory}/" if trajectory in file.get(MESHES, ()) else ""


def in_group_of(trajectory: str, datasets: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The datasets of a mesh, by the names that they have if it is that trajectory's own."""
    return {f"{MESHES}/{trajectory}/{name}": values for name, values in datasets.items()}


def as_json(value: Any) -> np.ndarray:
    """A value as JSON in a string of fixed length. HDF5 keeps no checksum of the heap that holds other strings."""
    return np.array(np.bytes_(json.dumps(value, indent=1)))


def from_json(dataset: h5py.Dataset) -> Any:
    return json.loads(bytes(dataset[()]))


class _DeferredErrorFile(io.FileIO):
    """Keeps a failed write from HDF5, which cannot close a file after one, and may crash."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        view = memoryview(data).cast("B")
        try:
            written = 0
            while self.failure is None and written < len(view):
                written += super().write(view[written:])
        except OSError as error:
            self.failure = error
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return 0


@contextmanager
def deferring_write_errors(path: Path) -> Iterator[io.FileIO]:
    """A new file for HDF5 to write to. A write that failed is raised once HDF5 has finished."""
    with _DeferredErrorFile(path, "w+") as raw:
        yield raw
        if raw.failure is not None:
            raise raw.failure


@contextmanager
def new_file(path: Path, kind: str, attributes: Mapping[str, Any]) -> Iterator[h5py.File]:
    """A file of this `kind` to write, with its folder. It takes the place of any other only once it is whole."""
    with writing(path.parent):
        path.parent.mkdir(exist_ok=True)
    with replacing(path) as temporary, new_hdf5(temporary, kind, attributes) as file:
        yield file


@contextmanager
def new_hdf5(path: Path, kind: str, attributes: Mapping[str, Any]) -> Iterator[h5py.File]:
    """A file of this `kind` to write under this very name."""
    header = {"format": f"chcda {kind}", "format_version": 1, "chcda_version": __version__}
    # From its 1.8 format on, HDF5 keeps checksums of its own metadata.
    with deferring_write_errors(path) as raw, h5py.File(raw, "w", libver=("v108", "v110")) as file:
        for name, value in (header | dict(attributes)).items():
            file.attrs[name] = np.bytes_(value) if isinstance(value, str) else value
        yield file


def add_datasets(file: h5py.File, arrays: Mapping[str, np.ndarray]) -> None:
    """Stores each array under its name, with its checksum."""
    for name, array in arrays.items():
        file.create_dataset(name, data=array).attrs["crc32"] = zlib.crc32(array.tobytes())


@contextmanager
def reading(path: Path) -> Iterator[h5py.File]:
    """Opens a file of ours without taking or minding a lock. Whatever HDF5 stumbles on is damage."""
    try:
        if not stat.S_ISREG(path.stat().st_mode):  # Opening a pipe would wait for ever.
            raise DamagedFile(f"{path} is not a file")
        with open(path, "rb") as raw, h5py.File(raw, "r") as file:
            yield file
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Mend its permissions.") from None
    except (OSError, KeyError, ValueError, RuntimeError, OverflowError, TypeError) as error:
        cause = str(error).partition("\n")[0].strip("'\"")
        raise DamagedFile(f"{path} is damaged ({cause})") from None


@contextmanager
def verified(path: Path, kinds: Sequence[str]) -> Iterator[h5py.File]:
    """Opens a file of one of `kinds`, once its version and every checksum have been checked."""
    with reading(path) as file:
        checked_kind(path, file, kinds)
        for name, dataset in datasets_in(file).items():
            checksum = checksum_of_rows(dataset, slice(0, len(dataset) if dataset.ndim else 1))
            require_checksum(path, name, checksum, dataset.attrs["crc32"])
        yield file


def checked_kind(path: Path, file: h5py.File, kinds: Sequence[str]) -> str:
    """Which of `kinds` a file is, once its version has been checked."""
    if (kind := _kind(file)) not in kinds:
        raise DamagedFile(f"{path} is not a {' or '.join(kinds)} that chcda wrote")
    if file.attrs["format_version"] > FORMAT_VERSIONS[kind]:
        raise InputError(
            f"{path} has format version {file.attrs['format_version']}, and this chcda ({__version__}) reads "
            f"up to version {FORMAT_VERSIONS[kind]}. Use the newer chcda that wrote it."
        )
    return kind


def datasets_in(file: h5py.File) -> dict[str, h5py.Dataset]:
    found: dict[str, h5py.Dataset | h5py.Group] = {}
    file.visititems(found.__setitem__)
    return {name: item for name, item in found.items() if not isinstance(item, h5py.Group)}


def checksum_of_rows(dataset: h5py.Dataset, rows: slice) -> int:
    """A single value counts as one row."""
    checksum = 0
    for first in range(rows.start, rows.stop, ROWS_AT_ONCE):
        piece = dataset[first : min(first + ROWS_AT_ONCE, rows.stop)] if dataset.ndim else dataset[()]
        checksum = zlib.crc32(np.asarray(piece).tobytes(), checksum)
    return checksum


def require_checksum(path: Path, name: str, found: int, stored: int) -> None:
    if found != stored:
        raise DamagedFile(f"{path} is damaged (the checksum of /{name} is wrong)")


def newest_whole(
    paths: Sequence[Path], read: Callable[[Path], Content], warn: Warn
) -> tuple[Content | None, dict[Path, DamagedFile]]:
    """What `read` gives for the last file that is whole, if there is one, and the damage of the files after it."""
    damaged: dict[Path, DamagedFile] = {}
    for path in reversed(paths):
        try:
            content = read(path)
        except DamagedFile as damage:
            damaged[path] = damage
        else:
            for cause in damaged.values():
                warn(f"{cause}. Using {path.name} in its place.")
            return content, damaged
    return None, damaged


def _kind(file: h5py.File) -> str:
    name = file.attrs.get("format", b"")
    return next((kind for kind in FORMAT_VERSIONS if isinstance(name, bytes) and name == f"chcda {kind}".encode()), "")


def write_record(path: Path, kind: str, content: Any) -> None:
    """Writes a small file whose `content` is made of dictionaries, lists, tuples, arrays, numbers, strings and None."""
    arrays: dict[str, np.ndarray] = {}
    outline = as_json(_outline(content, arrays))
    with new_file(path, kind, {}) as file:
        add_datasets(file, {"content": outline} | arrays)


def read_record(path: Path, kind: str) -> Any:
    with verified(path, [kind]) as file:
        return _filled(from_json(file["content"]), file)


def _outline(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(value, np.ndarray) and value.ndim:
        arrays[name := f"arrays/{len(arrays)}"] = value
        return {"array": name}
    if isinstance(value, Mapping):
        return {"dict": {name: _outline(item, arrays) for name, item in value.items()}}
    if isinstance(value, list | tuple):
        return {"list" if isinstance(value, list) else "tuple": [_outline(item, arrays) for item in value]}
    return value.item() if isinstance(value, np.generic | np.ndarray) else value


def _filled(outline: Any, file: h5py.File) -> Any:
    if not isinstance(outline, dict):
        return outline
    ((kind, items),) = outline.items()
    if kind == "array":
        return file[items][()]
    if kind == "dict":
        return {name: _filled(item, file) for name, item in items.items()}
    return (list if kind == "list" else tuple)(_filled(item, file) for item in items)
