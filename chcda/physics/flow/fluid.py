"""A fluid of two phases, and the scaled coefficients of its equations.

    ∂c/∂t + ∇·(c u) = ∇·(M ∇μ),        ∇·u = 0,
    ρ ∂u/∂t + (ρ u + J)·∇u + γ u = −∇p + ∇·(η (∇u + ∇uᵀ)) + μ ∇c + ρ g.

J = −(dρ/dc) M ∇μ is the mass that diffusion carries. See Abels, Garcke and Grün, Math. Models Methods Appl. Sci. 22
(2012). Without inertia the terms in ρ on the left are dropped.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from chcda.inputs.expression import Expression
from chcda.physics.cahn_hilliard.material import Material
from chcda.support.arrays import Floats

# Values for the phases of low and of high c. A property is linear in c between them, and constant beyond.
Pair = tuple[float, float]
# The typical speed is that of a drop whose radius is so many ε. A judgement: it is about the smallest that is round.
TYPICAL_RADIUS = 10.0
# The factor of flow.h's grad-div term. Measured on a spinodal decomposition in a Hele-Shaw cell, beside a spectral run:
# the speed was off by up to 18% with 0, 0.3% with 2, 0.07% with 8 and 0.05% with 32.
GRAD_DIV = 8.0


@dataclass(frozen=True)
class Fluid:
    """All is in the user's units. A `given` velocity, with a formula for each axis, takes the place of the rest."""

    viscosity: Pair = (0.0, 0.0)
    density: Pair = (0.0, 0.0)
    drag: float = 0.0
    gravity: Sequence[float] = ()
    inertia: bool = True
    given: Sequence[Expression] | None = None

    @property
    def moving_density(self) -> Pair:
        """The density that resists acceleration."""
        return self.density if self.inertia else (0.0, 0.0)

    @property
    def has_inertia(self) -> bool:
        return max(self.moving_density) > 0

    @property
    def is_uniform(self) -> bool:
        """Whether both phases resist motion alike."""
        return self.viscosity[0] == self.viscosity[1] and self.moving_density[0] == self.moving_density[1]

    @property
    def buoyancy(self) -> float:
        """Δρ g, the force on a unit volume of one phase in the other."""
        return abs(self.density[1] - self.density[0]) * math.hypot(*self.gravity)

    def own_speed(self, material: Material, largest: float) -> float:
        """The speed at which tension and buoyancy move a small drop, in a domain whose diameter is `largest`.

        It solves ρ U²/ℓ + η U/ℓ² + γ U = σ/ℓ² + Δρ g, with σ ≈ ε times the scale of the energy.
        """
        radius = min(TYPICAL_RADIUS * material.epsilon, largest / 4)
        force = material.energy_scale * material.epsilon / radius**2 + self.buoyancy
        inertia, friction = sum(self.moving_density) / 2 / radius, sum(self.viscosity) / 2 / radius**2 + self.drag
        return 2 * force / (friction + math.sqrt(friction**2 + 4 * inertia * force))

    def quality_of_waves(self, material: Material, speed: float, step: float) -> float:
        """The largest ratio of frequency to damping among waves of the frequency 1/`step`, in a flow of this speed.

        A wave that moves at U has the wavenumber k = 1/(U step). Ripples of c are carried, and damped by diffusion.
        With inertia there are eddies, and waves of tension and of gravity too, which viscosity and drag damp.
        """
        square = (speed * step) ** 2
        quality = square**2 / (step * material.diffusivity * (square + material.epsilon**2))
        if not self.has_inertia:
            return quality
        tension = material.energy_scale * material.epsilon
        fastest = max(speed, (tension * step / sum(self.density)) ** (1 / 3), self.buoyancy * step / sum(self.density))
        frictions = [eta / (fastest**2 * step) + self.drag * step for eta in self.viscosity]
        return max(quality, *(rho / one if one else math.inf for rho, one in zip(self.density, frictions)))


@dataclass(frozen=True)
class FlowCoefficients:
    """The equations in φ, the scaled time and w = u/U. The pressure is in units of the material's energy.

    Both are multiplied so that the two coupling terms have the same factor, α = U/diffusivity, as in flow.h.
    """

    density: Pair = (0.0, 0.0)  # in the inertia
    viscosity: Pair = (0.0, 0.0)
    weight: Pair = (0.0, 0.0)  # the density that gravity pulls on
    drag: float = 0.0
    shift: float = 0.0
    convection: float = 0.0  # α, in the momentum that the flow carries
    mass_flux: float = 0.0  # dρ/dφ, in J
    transport: float = 0.0  # α, in the φ that the flow carries
    capillarity: float = 0.0  # α, in the force of the interfaces
    pressure: float = 0.0  # α, in the pressure's force and in incompressibility
    grad_div: float = 0.0
    gravity: tuple[float, float, float] = (0.0, 0.0, 0.0)

    @classmethod
    def of(cls, fluid: Fluid, material: Material, speed: float) -> "FlowCoefficients":
        """For the unit U = `speed`. A given velocity is projected, by a step of size 1 with no force."""
        diffusivity = material.diffusivity
        alpha, factor = speed / diffusivity, speed**2 / material.energy_scale
        if fluid.given is not None:
            return cls(density=(alpha**2, alpha**2), shift=1.0, transport=alpha, pressure=alpha)
        density, (x, y, z) = _times(factor, fluid.moving_density), [*fluid.gravity, 0.0, 0.0, 0.0][:3]
        return cls(
            density=density,
            viscosity=_times(factor / diffusivity, fluid.viscosity),
            weight=_times(factor / (speed * diffusivity), fluid.density),
            drag=factor / diffusivity * fluid.drag,
            convection=alpha,
            mass_flux=(density[1] - density[0]) / 2,
            transport=alpha,
            capillarity=alpha,
            pressure=alpha,
            grad_div=GRAD_DIV,
            gravity=(x, y, z),
        )

    def resistance(self, phi: Floats, wavenumber: float) -> Floats:
        """η k² + γ + shift ρ, the force that a wave of speed 1 needs."""
        low, high = (eta * wavenumber**2 + self.shift * rho for eta, rho in zip(self.viscosity, self.density))
        return in_the_mixture((low + self.drag, high + self.drag), phi)


def in_the_mixture(pair: Pair, phi: Floats) -> Floats:
    """A property of the phases, at these values of φ."""
    return pair[0] + (pair[1] - pair[0]) / 2 * (np.clip(phi, -1, 1) + 1)


def _times(factor: float, pair: Pair) -> Pair:
    return factor * pair[0], factor * pair[1]
