"""The built-in mesh that is used where none is given, as options that checkpoints keep like any others."""

import math
from dataclasses import replace

import numpy as np

from chcda.jobs.defaults import grid_of
from chcda.jobs.material import in_papers_units, material_of
from chcda.jobs.settings import Settings
from chcda.support.arrays import Floats
from chcda.support.errors import InputError

# Sides of a box, in ε: the one that we choose, and the largest that is left alone in the paper's units.
GOOD_BOX, TOLERABLE_BOX = 1.25, 1.6
FEWEST_BOXES_ON_AN_IMAGE = 16
# A general material gets sides down to this, which hold all growing waves' rates to 0.1%, while the boxes are so few.
FINE_BOX, CHEAP_BOXES = 0.6, 64**2
# A larger mesh than this, by dimension, more likely comes from a slip in the units, and must be asked for.
MOST_CHOSEN_BOXES = {2: 1024**2, 3: 64**3}


def mesh_defaults(settings: Settings, image_extent: Floats | None) -> dict[str, str]:
    """`image_extent` is given if the domain is to be an image's rectangle."""
    texts = {}
    if image_extent is not None:
        settings = replace(settings, mesh_length=tuple(image_extent.tolist()))
        texts["mesh_length"] = ",".join(map(repr, settings.mesh_length))
    if (grid := grid_of(settings)) is None or settings.mesh_n is not None:
        return texts
    if not material_of(settings).free_energy.gaps:  # A single well has no interface to resolve.
        return texts
    epsilon, lengths = material_of(settings).finest_length, np.array(grid.lengths)
    side = GOOD_BOX * epsilon * 2**settings.dm_refine
    if material_of(settings).is_general and len(lengths) == 2 and image_extent is None:
        side *= np.clip(math.sqrt(lengths.prod() / CHEAP_BOXES) / (GOOD_BOX * epsilon), FINE_BOX / GOOD_BOX, 1)
    if image_extent is not None:
        side = min(side, lengths.max() / FEWEST_BOXES_ON_AN_IMAGE)
    elif (lengths / grid.counts).max() <= side * (TOLERABLE_BOX / GOOD_BOX if in_papers_units(settings) else 1):
        return texts
    counts = np.maximum(np.ceil(lengths / side - 1e-9), np.where(grid.periodic, 3, 1))
    listed = ",".join(f"{count:.0f}" for count in counts)
    if counts.prod() > MOST_CHOSEN_BOXES[len(counts)]:
        option = "-mesh_length" if image_extent is None else "-observations_pixel"
        raise InputError(
            f"the domain is {lengths.max():.3g} long and the interface length is {epsilon:.3g}, which takes -mesh_n "
            f"{listed}. Give that if you mean it, or give {option} and the material in the same units."
        )
    return texts | {"mesh_n": listed}
