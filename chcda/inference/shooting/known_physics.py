"""What the user knows of the equation behind a movie, and the fit does not seek."""

from collections.abc import Sequence
from typing import NamedTuple

from chcda.physics.cahn_hilliard.surroundings import Condition


class Liquid(NamedTuple):
    """What is known of a sample whose flow is fitted."""

    drag: float = 0.0  # γ, in the user's units
    slips: Sequence[str] = ()  # the walls along which it slips. It sticks to the others
    has_walls: bool = False  # whether the image's edges are walls
    is_registered: bool = False  # whether a drift was taken out of the frames, and with it some of the flow

    def sticks_to(self, wall: str) -> bool:
        return wall not in self.slips


class KnownPhysics(NamedTuple):
    """The laws of walls and sources are in the user's units, so the runs of a fit need the movie's place and time."""

    kappa: float  # fixes the scale of the energy, which only a wall's energy and a drag feel
    conditions: Sequence[Condition] = ()
    origin: Sequence[float] = (0.0, 0.0)  # the position of the image's lower left corner
    start: float = 0.0  # the time of the first frame
    liquid: Liquid | None = None  # if the flow is fitted
