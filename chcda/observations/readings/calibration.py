"""From what an instrument wrote to concentrations: missing-value codes, a linear map, and a gross error check."""

import math
from dataclasses import dataclass

import numpy as np

from chcda.support.arrays import Floats

# A code still matches after it has been stored in single precision, whose epsilon this is.
CODE_TOLERANCE = 1.2e-7
# So few distinct wild values are likely to be codes for no reading, and a refusal names them. A judgement.
FEW_CODES = 2


@dataclass
class Tally:
    """Counts of the readings that are not missing. `lowest` and `highest` are as the file has them."""

    given: int = 0
    wild: int = 0
    first_wild: float = math.nan
    wild_values: frozenset[float] = frozenset()  # all of them, if they are no more than FEW_CODES
    lowest: float = math.inf
    highest: float = -math.inf


class Calibration:
    """c = offset + gain × reading. A *wild* reading, whose c is outside `plausible`, becomes a missing one."""

    def __init__(
        self,
        missing: tuple[float, ...] = (),
        pairs: tuple[tuple[float, float], tuple[float, float]] | None = None,
        plausible: tuple[float, float] = (-math.inf, math.inf),
    ) -> None:
        (first, low), (second, high) = pairs or ((0.0, 0.0), (1.0, 1.0))
        self.gain = (high - low) / (second - first)
        self._offset, self._missing, self._plausible = low - self.gain * first, missing, plausible
        self.tally = Tally()

    def of_codes_alone(self) -> "Calibration":
        """That of another quantity in the same file, which shares only the codes for no reading."""
        return Calibration(self._missing)

    def converted(self, readings: Floats) -> Floats:
        """The readings under the linear map alone."""
        return readings * self.gain + self._offset

    def inverse(self, concentrations: Floats) -> Floats:
        """The readings that stand for these concentrations."""
        return (concentrations - self._offset) / self.gain

    def __call__(self, readings: Floats) -> Floats:
        """The concentrations, with NaN where there is none. Each call adds to `tally`."""
        with np.errstate(over="ignore", invalid="ignore"):
            values = self.converted(readings)
            for code in self._missing:
                values[abs(readings - code) <= CODE_TOLERANCE * abs(code)] = np.nan
        given, wild = ~np.isnan(values), (values < self._plausible[0]) | (values > self._plausible[1])
        tally = self.tally
        tally.given += np.count_nonzero(given)
        if wild.any():
            tally.first_wild = tally.first_wild if tally.wild else float(readings[wild][0])
            if len(tally.wild_values) <= FEW_CODES:
                tally.wild_values |= set(np.unique(readings[wild])[: FEW_CODES + 1].tolist())
            tally.wild += int(wild.sum())
            values[wild] = np.nan
        counted = readings if given.all() else readings[given]
        tally.lowest, tally.highest = (
            float(counted.min(initial=tally.lowest)),
            float(counted.max(initial=tally.highest)),
        )
        return values
