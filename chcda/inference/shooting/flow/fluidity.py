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

    def at(self, p: float) -> tuple[float, float]:
        """F and dF/dp."""
        p = min(max(p, 0.0), self.largest)
        mobility = self.unit * math.sinh(p)
        viscous = 1 - mobility * self.drag / self.wave**2
        return mobility / viscous, self.unit * math.cosh(p) / viscous**2

    def viscosity(self, p: float) -> float | None:
        """η in the user's units, or None if nothing flows."""
        return self.viscosity_at_one / self.at(p)[0] if p > 0 else None

    def band(self, p: float, half_width: float) -> Viscosity:
        """η with its band, from p with the half width of its own."""
        low = 0.0 if p + half_width >= self.largest else self.viscosity(p + half_width)
        high = self.viscosity(p - half_width)
        return Viscosity(None if high is None else self.viscosity(p), low, high)
