"""Requests to stop early: a signal, or the wall time running out."""

import signal
import time
from types import FrameType

SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)
# Seconds kept for starting Python and for ending MPI, which we cannot time.
WALL_MARGIN = 1.0


class Interrupts:
    """A signal is only noted. The loop looks after each step, when all ranks can agree to stop."""

    def __init__(self) -> None:
        self.start = time.monotonic()
        self.received: str | None = None

    def listen(self) -> None:
        for number in SIGNALS:
            signal.signal(number, self._note)

    def _note(self, number: int, _: FrameType | None) -> None:
        self.received = signal.Signals(number).name

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self.start

    def reason_to_stop(self, wall_time: float | None, time_needed: float) -> str | None:
        """`time_needed` is for one more step and then a checkpoint."""
        if wall_time is not None and self.elapsed + 2 * time_needed + min(WALL_MARGIN, wall_time / 10) > wall_time:
            return self.received or "-max_wall_time"
        return self.received
