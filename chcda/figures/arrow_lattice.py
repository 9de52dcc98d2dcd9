"""Where the arrows of a flow stand in a picture, and the speeds that set their scale. It needs no matplotlib."""

import math

import numpy as np

from chcda.results.reader import SavedResults
from chcda.support.arrays import Floats

# Arrows along the longer and at least along the shorter side, and the longest arrow in parts of their spacing.
# Judgements: enough to show an eddy a fifth of the domain wide, and few enough to leave the phases in view.
ALONG, LEAST_ACROSS, LONGEST_ARROW = 24, 7, 1.25
# A fluid is at rest if the whole run would move it less than this part of the domain, which no picture could show.
LEAST_TRAVEL = 1e-5


def arrow_counts(aspect: float) -> tuple[int, int]:
    """The columns and rows of arrows in a picture that is so many times as wide as it is tall."""
    ratio = max(aspect, 1 / aspect)
    across = min(max(LEAST_ACROSS, round(ALONG / ratio**0.75)), max(1, round(2.5 * ALONG / ratio)))
    along = min(round(across * ratio), 3 * ALONG)
    return (along, across) if aspect >= 1 else (across, along)


def speed_of_rest(results: SavedResults) -> float:
    """The speed below which the fluid of this run counts as at rest."""
    duration = np.ptp(results.history["time"]) if results.history else 0.0
    return LEAST_TRAVEL * np.ptp(results.mesh.bounds, axis=0).max() / duration if duration and results.mesh else 0.0


def key_speed(top: float) -> float:
    """The largest of 1, 2 and 5 times a power of ten that is at most this speed, but for round-off."""
    power = 10.0 ** math.floor(math.log10(1.01 * top))
    return power * max(digit for digit in (1, 2, 5) if digit == 1 or digit * power <= 1.01 * top)


def top_speed(velocity: Floats) -> float:
    """The largest length among vectors whose components come last. Those outside the domain are NaN."""
    return float(np.nan_to_num(np.linalg.norm(velocity, axis=-1)).max(initial=0))
