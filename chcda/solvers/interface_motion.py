"""A correction to P⁻¹ for the motion of interfaces, which otherwise converges slowly in long steps.

To move an interface by a smooth g is to add w g to φ, where w = 1 − φ² is the slope of its profile. For a wave k along
the interface, the Jacobian's stiffness is only λ + ε²k², where λ is about (ε² shift)^(2/3). P's is of order 1. So that
part of each correction is found, smoothed over the length ε/√λ on linear elements, and added again, magnified by 1/λ.

The smoother has constant coefficients, so its factor serves wherever the interfaces go.
"""

import functools
import math

import numpy as np

from chcda.fem.linears import LinearSpace
from chcda.physics.base import Physics
from chcda.physics.cahn_hilliard.forms import Mixed
from chcda.solvers.linear_elements import LinearElementSolver
from chcda.support.arrays import Floats
from chcda.support.native import kernel
from chcda.support.parallel import on_any_rank, summed
from chcda.support.runtime import logged

# λ is this many times (ε² shift)^(2/3), which is the least stiffness that the Mullins-Sekerka law gives to any wave.
SOFTNESS = 3.0
# Above this λ, which steps of 30 natural times have, the correction saves no iterations. Measured on PFHub 1b.
MOST_SOFTNESS = 0.3
# λ is taken as at least this, since w is not exact. A judgement.
LEAST_SOFTNESS = 0.01
# The last iteration then cuts the error by more than this, so the solve may stop so much sooner. Measured on two drops
# and a thin ellipse: the error that is left is then no larger than without the correction.
LAST_GAIN = 2.0
# ∫ w²/ε across a flat interface.
PROFILE_INTEGRAL = 4 * math.sqrt(2) / 3
# The quartic's spinodal ends at this φ, and its phases have this F″.
SPINODAL, CONVEXITY = 3**-0.5, 2.0


def _softness(physics: Physics, shift: float) -> float:
    """λ for a step with this shift."""
    return float(SOFTNESS * (physics.natural_time * shift) ** (2 / 3))


class InterfaceMotion:
    """The correction for one trajectory of the mixed form with the quartic. Every method is collective."""

    def __init__(self, form: Mixed) -> None:
        self._form, self._screening = form, math.nan
        self._profile = self._tested = self._shares = np.empty(0)
        self._mean_profile = self._growth_share = 0.0

    @classmethod
    def of(cls, physics: Physics) -> "InterfaceMotion | None":
        """None if it does not suit the physics. Fixed meshes go without, and so keep their released results."""
        if type(physics) is not Mixed or physics.preconditioner_follows_state:
            return None
        return cls(physics) if physics.space.is_adapted and physics.space.dimension == 2 else None

    @functools.cached_property
    def _linears(self) -> LinearSpace:
        return LinearSpace(self._form.space)

    @functools.cached_property
    def _smoother(self) -> LinearElementSolver:
        return LinearElementSolver(self._linears, iterative=False)

    def follow(self, state: Floats, shift: float) -> float | None:
        """Prepares for a fully implicit step near this state. Returns how much it magnifies motion, if that gains."""
        return self._follow(state, shift) if _softness(self._form, shift) < MOST_SOFTNESS else None

    @logged("chcdaMotion")
    def _follow(self, state: Floats, shift: float) -> float | None:
        form, softness = self._form, max(_softness(self._form, shift), LEAST_SOFTNESS)
        phi, slope = np.array(form.layout.of(state, "c")), form.typical_slope(split=False)
        is_stable = abs(phi) > SPINODAL
        if not on_any_rank(form.space.comm, bool(is_stable.any())):
            return None
        mu = slope * phi + form.epsilon * form.layout.of(state, "mu")
        # A curved interface has its phases at ±1 + μ/2. A flat region, whatever its φ, has ε²Δφ = F′ − μ = 0.
        profile, bending = (1 - (phi - mu / 2) ** 2).clip(0), 2 * abs(phi * (phi * phi - 1) - mu)
        self._profile = np.where(is_stable, np.minimum(profile, bending), profile)
        masses = self._linears.restricted(form.space.weights * self._profile)
        total, squares = summed(form.space.comm, [masses.sum(), float(form.space.weights @ self._profile**2)])
        if not min(total, squares) > 0:
            return None
        self._shares, self._mean_profile = masses / total, total / form.space.measure
        # If all interfaces advance, the phases must give up that mass, which makes this one motion stiffer.
        self._growth_share = softness / (softness + CONVEXITY * self._mean_profile * total / squares)
        if (screening := 2.0 ** round(math.log2(2 * softness))) != self._screening:
            ones, self._screening = np.ones(form.space.mesh.owned_cells), screening
            self._smoother.set_coefficients(screening * ones, form.epsilon**2 * ones)
        # Two solves with z − ε²Δ turn a sheet of unit strength into 1/(4εz^(3/2)) on it.
        magnification = 1 / softness / (1 + softness)
        gain = magnification * 4 * screening**1.5 / PROFILE_INTEGRAL
        # A correction is tested with P w = (s − ε²Δ) w = (s − F″) w, which gives the residual's own part along w.
        self._tested = gain * form.space.weights * self._profile * (slope + 1 - 3 * phi * phi)
        return 1 + slope * magnification

    @logged("chcdaMotion")
    def add_to(self, correction: Floats) -> None:
        """Magnifies the motion in a correction of φ and ν, and leaves its mass as it is."""
        linears, form, types = self._linears, self._form, "long, int[], double[], double[], "
        nodes, load = (form.space.owned, linears.ends), np.zeros(linears.local)
        kernel("restrict_motion", types + "double[]")(*nodes, self._tested, correction, load)
        motion = self._smoother.solve(linears.weights * self._smoother.solve(linears.sum_ghosts(load)))
        growth, slope = form.space.comm.allreduce(self._shares @ motion), form.typical_slope(split=False)
        motion -= (1 - self._growth_share) * growth
        uniform = -self._growth_share * growth * self._mean_profile
        add = kernel("add_motion", types + "double, double, double, double[]")
        # ν = (μ − s φ)/ε. Motion leaves μ as it is, and a uniform change of φ moves it by F″.
        of_nu = -slope / form.epsilon, (CONVEXITY - slope) / form.epsilon * uniform
        add(*nodes, self._profile, linears.with_ghosts(motion), uniform, *of_nu, correction)
