"""How finely the place of each of a rank's cells is to be bisected."""

from typing import NamedTuple

import numpy as np

from chcda.mesh.geometry import boxes, determinants
from chcda.support.arrays import Floats, Ints

# A cell that is larger than wanted by less than this share counts as small enough, so round-off decides nothing.
SLACK = 1e-9


class Wishes(NamedTuple):
    """Each cell's place is wanted at its entry of `levels`.

    With `sizes`, a part of it is bisected only while it is also larger than a linear function at one of its corners.
    A row has that function's origin, gradient and value there. Its unit is the size of the cell's root.
    """

    levels: Ints
    sizes: Floats | None = None

    def of(self, cells: Ints) -> "Wishes":
        return Wishes(self.levels[cells], None if self.sizes is None else self.sizes.take(cells, axis=0))


def wishes_of_sizes(corners: Floats, levels: Ints, at_corners: Floats, finest: Floats | float) -> tuple[Wishes, Ints]:
    """The wishes for sizes that are linear in each cell, and the level that all of a cell's place then has at least."""
    dimension, columns = corners.shape[2], list(at_corners.T)
    measures = abs(determinants(corners)) / (2 if dimension == 2 else 6)
    units = boxes(np.ldexp(measures, levels.astype(np.int32)), dimension) / (1 + SLACK)
    most, least = (
        np.ceil(dimension * np.log2(units / np.maximum(extreme.reduce(columns), finest))).astype(np.int64)
        for extreme in (np.minimum, np.maximum)
    )
    sizes, cut = np.zeros((len(levels), 2 * dimension + 1)), np.flatnonzero(most > levels)
    corners, values = corners[cut], at_corners[cut] / units[cut, None]
    gradients = np.linalg.solve(corners[:, 1:] - corners[:, :1], (values[:, 1:] - values[:, :1])[..., None])[..., 0]
    sizes[cut] = np.column_stack([corners[:, 0], gradients, values[:, 0]])
    return Wishes(most, sizes), least
