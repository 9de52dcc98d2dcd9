"""The parameter p by which a fit seeks the viscosity η. It is 0 where nothing flows, and goes as −ln η where much does.

In pixels and frames, the fluidity is F = κ half_range² T / (η L²), and the drag is Γ = γ L⁴ / (κ half_range² T). A wave
of the pattern flows in proportion to 1 / (1/F + Γ/k²), and that is `unit` × sinh p. So the movie stays sensitive to p
even where the drag rules, and the band of η then reaches down to 0.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from chcda.inference.shooting.known_physics import KnownPhysics
from chcda.inference.shooting.movie_scales import MovieScales

# The unit is this times m/δ². A judgement: flow then makes about a third of a quench's dissipation at p = 1.
UNIT = 0.1
# k δ of the waves that move most in a pattern. A judgement: they are about as long as two domains are wide.
WAVE = 0.5
# The viscosity makes at least this part of those waves' friction. A judgement: no movie could tell less from none.
LEAST_VISCOUS = 1e-3
# A search starts from this p, at which flow makes about a quarter of the motion.
FIRST = 0.7
# With a drag, it starts where that makes this part of the friction, but at no larger p than the second. Judgements.
FIRST_OF_DRAG, LARGEST_FIRST = 0.75, 2.0
# No p is larger. A judgement: diffusion would then make a ten-thousandth of the motion.
LARGEST = 12.0


class Viscosity(NamedTuple):
    """What a fit found of η, with its 95% band. Where it found no flow, it has only the band's low end."""

    value: float | None
    low: float | None
    high: float | None


@dataclass(frozen=True)
class Fluidity:
    """The map from p to F, for one movie."""

    unit: float
    drag: float  # Γ
    wave: float  # k
    viscosity_at_one: float  # the η at which F is 1, in the user's units

    @classmethod
    def of(cls, scales: MovieScales, known: KnownPhysics, mobility: float) -> "Fluidity":
        """`mobility` is a first guess at m."""
        assert known.liquid is not None
        viscosity = known.kappa * scales.half_range**2 * scales.interval / scales.pixel**2
        drag = known.liquid.drag * scales.pixel**2 / viscosity
        return cls(UNIT * mobility / scales.width**2, drag, WAVE / scales.width, viscosity)

    @property
    def largest(self) -> float:
        """The bound on p."""
        most = (1 - LEAST_VISCOUS) * self.wave**2 / (self.drag * self.unit) if self.drag else math.inf
        return min(math.asinh(most), LARGEST)

    @property
    def first(self) -> float:
        """The p from which a search starts.

        With a drag, a small p makes quite another flow, of only long waves. So p = 0 can be a false minimum, and the
        search starts where the drag matters, if that leaves a flow of a likely size.
        """
        if not self.drag:
            return FIRST
        return min(math.asinh(FIRST_OF_DRAG * self.wave**2 / (self.drag * self.unit)), LARGEST_FIRST)

    def at(self, p: float) -> tuple[float, float]:
        """F and dF/dp."""
        p = min(max(p, 0.0), self.largest)
        mobility = self.unit * math.sinh(p)
        viscous = 1 - mobility * self.drag / self.wave**2
        return mobility / viscous, self.unit * math.cosh(p) / viscous**2

    def viscosity(self, p: float) -> float | None:
        """η in the user's units: None if nothing flows, and 0 if the drag alone resists."""
        if p <= 0:
            return None
        fluidity = self.at(p)[0]
        is_nothing = self.wave**2 < 2 * LEAST_VISCOUS * fluidity * self.drag
        return 0.0 if is_nothing else self.viscosity_at_one / fluidity

    def band(self, p: float, half_width: float) -> Viscosity:
        """η with its band, from p with the half width of its own."""
        low, high = self.viscosity(p + half_width), self.viscosity(p - half_width)
        return Viscosity(None if high is None else self.viscosity(p), low, high)
