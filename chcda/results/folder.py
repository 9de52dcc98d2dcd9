"""The output folder: where things go in it, and who may write there."""

import errno
import fcntl
import os
import time
from pathlib import Path

from chcda.errors import InputError
from chcda.results.atomic import UNFINISHED, writing

# Ranks of a killed job can outlive their launcher by a moment, so a restart waits this many seconds for the folder.
RESTART_PATIENCE = 6.0
# What chcda writes, in the order of deletion. Checkpoints go last: while they remain, the rest can be made again.
RESULTS = (
    "fields.xdmf",
    "fields/step_*.h5",
    "fields/mesh.h5",
    "history.csv",
    "readings.spool",
    "sweep.csv",
    "estimate.json",
    "verify.csv",
    "verify_theorem.csv",
    "free_energy*.csv",
    "summary.png",
    "checkpoints/step_*.h5*",
)


def step_file(step: int) -> str:
    return f"step_{step:010d}.h5"


class Folder:
    """For one rank."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.history, self.xdmf, self.spool = path / "history.csv", path / "fields.xdmf", path / "readings.spool"
        self.fields, self.checkpoints = path / "fields", path / "checkpoints"
        self._lock: int | None = None

    @property
    def is_claimed(self) -> bool:
        return self._lock is not None

    def results(self) -> list[Path]:
        return [path for pattern in RESULTS for path in sorted(self.path.glob(pattern))]

    def checkpoint_files(self) -> list[Path]:
        """Oldest first."""
        return sorted(self.checkpoints.glob("*.h5"))

    def claim(self, patience: float = 0.0) -> None:
        """Makes the folder and locks it. The system lifts the lock when this process ends, however it ends."""
        if self._lock is not None:
            return
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock = os.open(self.path / ".lock", os.O_RDWR | os.O_CREAT, 0o666)
        except OSError as error:
            cause = "it is a file" if self.path.is_file() else error.strerror
            raise InputError(f"cannot use {self.path} as the output folder: {cause}. Give another -output.") from None
        deadline = time.monotonic() + patience
        while not _try_lock(lock):
            if time.monotonic() >= deadline:
                raise InputError(f"another job is writing to {self.path}. Wait for it to end, or give another -output.")
            time.sleep(0.1)
        self._lock = lock

    def require_no_results(self) -> None:
        if self.results():
            raise InputError(
                f"{self.path} already holds results. Go on from them with -restart, replace them with -overwrite, "
                "or give another -output."
            )

    def clear(self) -> None:
        """Deletes our results, and none of the user's other files."""
        self._delete(self.results())

    def sweep_up(self) -> None:
        """Deletes what a killed job left half written."""
        places = (self.path, self.fields, self.checkpoints)
        self._delete([path for place in places for path in place.glob(f".*{UNFINISHED}")])

    @staticmethod
    def _delete(paths: list[Path]) -> None:
        for path in paths:
            with writing(path):
                path.unlink(missing_ok=True)


def _try_lock(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        # A file system without locks, such as Lustre mounted with noflock, must still be usable.
        return error.errno not in (errno.EWOULDBLOCK, errno.EACCES)
    return True
