"""The built-in mesh that is used where none is given, as options that checkpoints keep like any others.

The paper's mesh stays while it resolves an interface, and is refined until it does. Sides of boxes are in ε here.
"""

import math
from dataclasses import replace

import numpy as np

from chcda.mesh.builtin import FEWEST_PERIODIC_CELLS
from chcda.options.flow import COEFFICIENTS
from chcda.options.settings import Settings
from chcda.physics.cahn_hilliard.material import Material
from chcda.problem.defaults import USUAL_BOXES, grid_of
from chcda.support.arrays import Floats
from chcda.support.errors import InputError
from chcda.verdicts.mesh_policy import coarsest_counts
from chcda.verdicts.size_gauge import DEFAULT_RTOL, finest_box

# With these sides, each form times the ripening of two drops whose radii differ by 0.7% to within 1%. With boxes of
# 1.25, C0-IP is 5% off, and with 1.6 it may freeze the drops.
LARGEST_BOX = {"c0ip": 0.8, "mixed": 1.0}
# An interface's energy depends on its place among the cells, by 2e-5 of itself with sides of 1, and by 1e-6 with these.
# That pins the small waves of a flow: with sides of 1, one that is 100 ε long and ε/2 high decays 6% too fast.
LARGEST_BOX_IN_A_FLOW = 0.8
# No side is longer than this many times the material's finest length. Sides are this long where finer ones would cost
# too much, as on tetrahedra, and where the frames of a movie keep correcting the run.
COARSE_BOX = 1.25
# Even an image of wide interfaces gets so many boxes along its longer side. A judgement.
FEWEST_BOXES_ON_AN_IMAGE = 16
# A general material gets sides down to this, which hold the rates of all growing waves to 0.1%.
FINE_BOX = 0.6
# It gets them only while there are at most as many boxes as the paper's mesh has.
CHEAP_BOXES = 64**2
# A larger mesh than this, by dimension, more likely comes from a slip in the units, and must be asked for. A
# judgement.
MOST_CHOSEN_BOXES = {2: 1280**2, 3: 64**3}


def mesh_defaults(
    settings: Settings, material: Material, image_extent: Floats | None, image_scale: str = ""
) -> dict[str, str]:
    """The options of the mesh that the user has left open.

    `image_extent` is given if the domain is to be an image's rectangle, and `image_scale` says its units.
    """
    texts = {"mesh_rtol": repr(DEFAULT_RTOL)} if settings.mesh_adapt else {}
    if image_extent is not None:
        settings = replace(settings, mesh_length=tuple(image_extent.tolist()))
        texts["mesh_length"] = ",".join(map(repr, settings.mesh_length))
    if (grid := grid_of(settings)) is None or settings.mesh_n is not None:
        return texts
    lengths = np.array(grid.lengths)
    if settings.mesh_adapt and settings.observations_mask is None:  # Bisection would not refine a mask's outline.
        side = finest_box_of(settings, material, len(lengths))
        side = side if material.free_energy.gaps else lengths.max() / USUAL_BOXES[len(lengths)]
        return texts | {"mesh_n": ",".join(map(str, coarsest_counts(grid.lengths, side * 2**settings.dm_refine)))}
    if not material.free_energy.gaps:  # A single well has no interface to resolve.
        return texts
    is_coarse = len(lengths) == 3 or image_extent is not None
    side = COARSE_BOX * material.finest_length if is_coarse else _box_in_the_plane(settings, material, lengths.prod())
    side *= 2**settings.dm_refine
    if image_extent is not None:
        side = min(side, lengths.max() / FEWEST_BOXES_ON_AN_IMAGE)
    elif (lengths / grid.counts).max() <= side:
        return texts
    counts = np.maximum(np.ceil(lengths / side - 1e-9), np.where(grid.periodic, FEWEST_PERIODIC_CELLS, 1))
    listed = ",".join(f"{count:.0f}" for count in counts)
    if counts.prod() > MOST_CHOSEN_BOXES[len(counts)]:
        option = "-mesh_length" if image_extent is None else "-observations_pixel"
        raise InputError(
            f"the domain is {lengths.max():.3g} long and the interface length is {material.finest_length:.3g}, which "
            f"takes -mesh_n {listed}. Give that if you mean it, or give {option} and the material in the same units."
            + (f" The images have: {image_scale}." if image_scale else "")
        )
    return texts | {"mesh_n": listed}


def finest_box_of(settings: Settings, material: Material, dimension: int) -> float:
    """The side of a box whose cells are as large as those that an adaptive mesh gives an interface."""
    form = "c0ip" if _asks_for_c0ip(settings) else "mixed"
    return finest_box(material, form, dimension, settings.mesh_rtol or DEFAULT_RTOL)


def _box_in_the_plane(settings: Settings, material: Material, area: float) -> float:
    largest = LARGEST_BOX["c0ip" if _asks_for_c0ip(settings) else "mixed"]
    if any(getattr(settings, name) is not None for name in COEFFICIENTS):
        largest = LARGEST_BOX_IN_A_FLOW
    side = min(largest * material.epsilon, COARSE_BOX * material.finest_length)
    return (
        min(side, max(math.sqrt(area / CHEAP_BOXES), FINE_BOX * material.finest_length))
        if material.is_general
        else side
    )


def _asks_for_c0ip(settings: Settings) -> bool:
    return settings.scheme == "c0ip" or (settings.scheme == "auto" and settings.penalty is not None)


def too_coarse_for_c0ip(settings: Settings, material: Material) -> str | None:
    """Why -scheme auto takes the mixed form on a mesh that `mesh_defaults` chose, in the place of more boxes."""
    if (grid := grid_of(settings)) is None or _asks_for_c0ip(settings):
        return None
    box = max(np.divide(grid.lengths, grid.counts)) / 2**settings.dm_refine / material.epsilon
    return f"boxes of {box:.2g} epsilon are too coarse for c0ip" if box > LARGEST_BOX["c0ip"] * (1 + 1e-9) else None
