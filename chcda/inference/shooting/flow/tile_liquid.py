"""All that the flow on one tile needs at one spacing of the nodes, whatever the material and the viscosity."""

# The splines' knots are this many spacings of the nodes apart. Measured on a quench, beside cosine modes: the velocity
# is then right to 1.2% on the mesh of the search and 0.4% on the finest, and closer knots gain nothing.

from chcda.inference.shooting.flow.coupling import Advection, CapillaryLoad
from chcda.inference.shooting.flow.friction import Friction
from chcda.inference.shooting.flow.stream_splines import StreamSplines
from chcda.inference.shooting.flow.unseen_flow import UnseenFlow
from chcda.inference.shooting.known_physics import KnownPhysics
from chcda.inference.shooting.patch import Patch
from chcda.inference.shooting.sample import Tile
from chcda.observations.operator import ObservationOperator
from chcda.support.arrays import Mask

KNOT_SPACING = 3.5


class TileLiquid:
    """`unseen` is None where no flow comes from outside: the tile has only walls, and the frames were not shifted."""

    def __init__(
        self, tile: Tile, patch: Patch, spacing: float, known: KnownPhysics, camera: ObservationOperator, fitted: Mask
    ) -> None:
        liquid = known.liquid
        assert liquid is not None
        splines = StreamSplines(tile, liquid, KNOT_SPACING * spacing)
        is_wetted = any(one.option in ("contact_angle", "wall_energy") for one in known.conditions)
        wetted = [wall for wall in map(patch.wall, liquid.slips) if is_wetted and len(wall)]
        self.load, self.advection = CapillaryLoad(patch, splines, wetted), Advection(patch)
        self.friction = Friction(splines, tile, patch, liquid)
        self.unseen = UnseenFlow(patch, splines, self.friction, camera, fitted)
        self.drifts = liquid.is_registered or bool(len(patch.open_edges))
