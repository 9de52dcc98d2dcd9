"""Where the arrows of a flow stand in a picture, and the speeds that set their scale. It needs no matplotlib."""

import numpy as np

from chcda.results.reader import SavedResults
from chcda.support.arrays import Floats

# Arrows along the side of a square, and at least across a strip. Judgements: enough to show an eddy a fifth of the
# domain wide, and few enough to leave the phases in view. Primes keep them off a lattice of sensors.
ALONG, LEAST_ACROSS = 19, 7
# An arrow is as long as their spacing at this quantile of the speed, unless the longest would pass so many spacings.
FULL_QUANTILE, LONGEST_ARROW = 0.9, 1.7
# A fluid is at rest if the whole run would move it less than this part of the domain, which no picture could show.
LEAST_TRAVEL = 1e-5


def arrow_counts(aspect: float) -> tuple[int, int]:
    """The columns and rows of arrows in a picture that is so many times as wide as it is tall."""
    ratio = max(aspect, 1 / aspect)
    across = min(max(LEAST_ACROSS, round(ALONG / ratio**0.5)), max(1, round(3 * ALONG / ratio)))
    along = min(round(across * ratio), 3 * ALONG)
    return (along, across) if aspect >= 1 else (across, along)


def speed_of_rest(results: SavedResults) -> float:
    """The speed below which the fluid of this run counts as at rest."""
    duration = np.ptp(results.history["time"]) if results.history else 0.0
    return LEAST_TRAVEL * np.ptp(results.mesh.bounds, axis=0).max() / duration if duration and results.mesh else 0.0


def full_speed(velocity: Floats) -> float:
    """The speed whose arrow is as long as their spacing. It has one digit, since the key shows it."""
    speeds = np.linalg.norm(velocity, axis=-1)
    return float(f"{max(np.nanquantile(speeds, FULL_QUANTILE), np.nanmax(speeds) / LONGEST_ARROW):.1g}")


def top_speed(velocity: Floats) -> float:
    """The largest length among vectors whose components come last. Those outside the domain are NaN."""
    return float(np.nan_to_num(np.linalg.norm(velocity, axis=-1)).max(initial=0))
