"""All that the forecasts on one tile need at one spacing of the nodes, whatever the material."""

import math
from dataclasses import replace

import numpy as np

from chcda.inference.shooting.analysis import FrameAnalysis
from chcda.inference.shooting.flow.tile_liquid import TileLiquid
from chcda.inference.shooting.known_physics import KnownPhysics
from chcda.inference.shooting.movie_scales import MovieScales
from chcda.inference.shooting.open_edges import EdgeMatrices, OpenEdges
from chcda.inference.shooting.patch import Patch
from chcda.inference.shooting.rival_terms import RivalTerms
from chcda.inference.shooting.sample import Tile
from chcda.observations.pixels import place_camera
from chcda.physics.cahn_hilliard.forms import Mixed
from chcda.physics.cahn_hilliard.material import Material
from chcda.physics.cahn_hilliard.surroundings import Surroundings
from chcda.support.arrays import Floats, Ints, Mask

# The next five lengths are in widths δ of the interface, and δ counts as at least this many pixels. A judgement: a
# shorter length would hold too few readings.
LEAST_WIDTH = 1.5
# The nudged strip at an open edge. A judgement: it holds one whole interface.
STRIP = 2.0
# The margin at an open edge that is not fitted. A judgement: it is the strip, and what the strip's errors reach.
MARGIN = 3.5
# The margin at a mask's outline that is not fitted. A judgement: the outline is known only to a pixel.
OUTLINE_MARGIN = 2.0
# The length of the analysis' corrections. A judgement: they then shift an interface, and add no finer detail.
CORRECTION_LENGTH = 1.0
# The side of a block, whose errors the loss weighs together. A judgement: it is about the size of a neck that breaks.
BLOCK = 4.0
# A block has at least so many readings. Its mean square error then has a deviation of about a third of itself.
LEAST_READINGS_A_BLOCK = 16
# Blocks are merged into about so many regions for the jackknife. That is three for each parameter, by judgement.
REGIONS = 48


class TileProblem:
    """`fitted` says which of the camera's readings count, and `blocks` has the block of each."""

    def __init__(self, tile: Tile, scales: MovieScales, spacing: float, known: KnownPhysics) -> None:
        self.scales, self.known, width = scales, known, max(scales.width, LEAST_WIDTH)
        self.patch = patch = Patch(tile, spacing, scales.pixel, known.origin)
        self.camera = place_camera(
            patch.placer, patch.positions(tile.points), tile.footprint * scales.pixel, scales.airy
        )
        self.rivals = RivalTerms(patch, tile, self.camera.points, scales, spacing)
        self.edge_matrices = EdgeMatrices(patch, STRIP * width) if len(patch.open_edges) else None
        # The analysis counts a bin as one reading, with the noise of its mean.
        length, noise = CORRECTION_LENGTH * width * scales.pixel, scales.noise / tile.binning
        self.analysis = FrameAnalysis(self.camera, self.rivals, length, noise)

        self.fitted = self._away_from_edges(width, float(np.ptp(tile.box, axis=0).min()))
        side = max(BLOCK * width, tile.binning * math.sqrt(LEAST_READINGS_A_BLOCK / scales.density))
        places = patch.places(self.camera.points)
        self.blocks, self.region_of_block = _blocks(
            places, places[self.fitted] if self.fitted.any() else tile.box, side
        )
        self.liquid = TileLiquid(tile, patch, spacing, known, self.camera, self.fitted) if known.liquid else None
        self._made: tuple[Mixed, Surroundings] | None = None

    def _away_from_edges(self, width: float, shorter_side: float) -> Mask:
        """Which readings lie beyond the margins. No margin takes more than half of the way to the middle."""
        depth, clearance = self.patch.depth(self.camera.points), self.patch.clearance(self.camera.points)
        is_deep = depth > min(MARGIN * width, shorter_side / 4)
        return is_deep & (clearance >= min(OUTLINE_MARGIN * width, clearance.max(initial=0) / 2))

    def equation(self, material: Material) -> tuple[Mixed, Surroundings, OpenEdges | None]:
        """For one trajectory: the form with all its walls, the source of its other terms, and its open edges."""
        patch, known = self.patch, self.known
        if self._made is None:  # All materials of a fit have one scale of c, so they share what the first one makes.
            surroundings = Surroundings(patch.space, known.conditions, material, known.start, patch.wall)
            self._made = Mixed(patch.space, material), surroundings
        form, surroundings = self._made
        edges = OpenEdges(self.edge_matrices, material, patch.space.size) if self.edge_matrices else None
        walls = replace(surroundings.energy(material), linear_laws=[edges.slope_load] if edges else [])
        return form.with_material(material, walls), surroundings, edges


def _blocks(places: Floats, covered: Floats, side: float) -> tuple[Ints, Ints]:
    """The block of each place, and the region of each block. Blocks of about this side tile the `covered` places."""
    slack = 1e-6  # of a pixel, which keeps the outermost places inside
    corner, extent = covered.min(axis=0) - slack, np.ptp(covered, axis=0) + 2 * slack
    counts = np.maximum(np.round(extent / side), 1).astype(int)
    indices = ((places - corner) / extent * counts).astype(int).clip(0, counts - 1)
    regions = np.indices(counts).reshape(2, -1) // max(round(math.sqrt(counts.prod() / REGIONS)), 1)
    blocks = np.ravel_multi_index(tuple(indices.T), counts)
    return np.asarray(blocks), np.asarray(np.ravel_multi_index(tuple(regions), regions.max(axis=1) + 1))
