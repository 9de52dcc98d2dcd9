"""Writing files so that a kill or a full disk spoils nothing that was there."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from chcda.errors import ChcdaError

UNFINISHED = ".unfinished"


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turns the system's complaint about a write into our one message."""
    try:
        yield
    except OSError as error:
        raise ChcdaError(
            f"cannot write {path}: {error.strerror or error}. What was written before is whole. "
            "Make room or mend the cause, then go on with -restart."
        ) from None


@contextmanager
def replacing(path: Path, sync_later: bool = False) -> Iterator[Path]:
    """Gives a temporary name to write to. The file is then synced and renamed, so `path` is always whole.

    A viewer that has the old file open keeps it, and holds no lock on the new one.
    With `sync_later`, the disk works while the run goes on, and the file is safe from a power cut only after `sync`.
    """
    target = Path(os.path.realpath(path))  # A link that the user made stays one.
    temporary = target.with_name(f".{target.name}{UNFINISHED}")
    try:
        with writing(path):
            yield temporary
            _with_descriptor(temporary, _start_writing if sync_later else os.fsync)
            os.replace(temporary, target)
        if not sync_later:
            _sync_folder(target.parent)
    finally:
        with suppress(OSError):
            temporary.unlink()


def replace_text(path: Path, text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def sync(paths: Sequence[Path]) -> None:
    """Waits until these files of one folder are on the disk. The user may have moved some away."""
    for path in paths:
        with writing(path), suppress(FileNotFoundError):
            _with_descriptor(path, os.fsync)
    if paths:
        _sync_folder(paths[0].parent)


def _sync_folder(folder: Path) -> None:
    with suppress(OSError):  # Some file systems cannot.
        _with_descriptor(folder, os.fsync)


def _start_writing(descriptor: int) -> None:
    """Linux takes this advice by writing the file out, without waiting."""
    with suppress(AttributeError, OSError):
        os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)


def _with_descriptor(path: Path, action: Callable[[int], None]) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        action(descriptor)
    finally:
        os.close(descriptor)


class Appender:
    """Adds whole records to the end of a file. A record that does not fit is taken back."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with writing(path):
            self._file = path.open("ab", buffering=0)
            self._size = self._file.tell()

    def append(self, record: bytes) -> None:
        with writing(self.path):
            try:
                written = 0
                while written < len(record):
                    written += self._file.write(record[written:])
            except OSError:
                self._file.truncate(self._size)
                raise
        self._size += len(record)

    def sync(self) -> None:
        with writing(self.path):
            os.fsync(self._file.fileno())
