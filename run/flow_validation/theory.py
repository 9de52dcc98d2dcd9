"""Closed forms for sharp interfaces. Pairs are for the phases of low and of high c. Nothing here uses chcda."""

import math

import numpy as np
from numpy.polynomial import Legendre
from scipy import integrate, optimize, special

from chcda.support.arrays import Floats

Pair = tuple[float, float]


def quartic_tension(epsilon: float) -> float:
    """Of f = (c² − 1)²/4 with κ = ε²."""
    return 2 * math.sqrt(2) / 3 * epsilon


def flory_huggins(chi: float, kappa: float) -> tuple[float, float]:
    """The lower phase and the tension ∫ √(2κΔf) dc of f = c ln c + (1 − c) ln(1 − c) + χ c (1 − c)."""

    def energy(c: float) -> float:
        return c * math.log(c) + (1 - c) * math.log(1 - c) + chi * c * (1 - c)

    low = optimize.brentq(lambda c: math.log(c / (1 - c)) + chi * (1 - 2 * c), 1e-9, 0.49)
    return low, integrate.quad(lambda c: math.sqrt(2 * kappa * abs(energy(c) - energy(low))), low, 1 - low)[0]


def sheared_layers(y: Floats, viscosity: Pair, epsilon: float = 0.0) -> Floats:
    """The speed between a wall at rest at y = 0 and one of speed 1 at y = 1, with the interface midway.

    The stress is uniform, so u is proportional to ∫ dy/η. With an ε, η is linear in tanh(y/(√2 ε)).
    """
    fine = np.linspace(0, 1, 20_001)
    middles = (fine[1:] + fine[:-1]) / 2 - 0.5
    c = np.tanh(middles / (math.sqrt(2) * epsilon)) if epsilon else np.sign(middles)
    fluidity = np.append(0, np.cumsum(1 / np.interp(c, (-1, 1), viscosity)))
    return np.interp(y, fine, fluidity / fluidity[-1])


def stokes_wave_rate(k: float, depth: float, viscosity: Pair, tension: float, buoyancy: float = 0.0) -> float:
    """The decay of a wave between two layers of one depth, whose walls slip. `buoyancy` is (ρ below − ρ above) g."""
    s = k * depth
    return (tension * k + buoyancy / k) / (2 * sum(viscosity)) * (math.tanh(s) - s / math.cosh(s) ** 2)


def capillary_wave(times: Floats, k: float, density: Pair, nu: float, tension: float) -> Floats:
    """The share of its height that a wave has after a start from rest, if both deep fluids have the same ν = η/ρ.

    Prosperetti, Phys. Fluids 24, 1217 (1981). erfcx(z) is exp(z²) erfc(z).
    """
    beta, square, v = math.prod(density) / sum(density) ** 2, tension * k**3 / sum(density), nu * k**2
    roots = np.roots(
        [1, -4 * beta * v**0.5, 2 * (1 - 6 * beta) * v, 4 * (1 - 3 * beta) * v**1.5, (1 - 4 * beta) * v**2 + square]
    )
    viscous = 4 * (1 - 4 * beta) * v**2
    total = viscous / (2 * viscous + square) * special.erfc(np.sqrt(v * times))
    for root in roots:
        weight = root / np.prod(roots[roots != root] - root) * square / (root**2 - v)
        total = total + weight * np.exp(-v * times) * special.erfcx(root * np.sqrt(times))
    return np.real(total)


def drop_rate(radius: float, viscosity: Pair, tension: float, slips: bool) -> float:
    """The decay of an elliptic drop of high c in Stokes flow, in the middle of the unit disc.

    The stream function is Σ aₘ rᵐ sin 2θ. In a large disc the rate tends to σ/(R (η + η′)).
    """

    def traces(r: float, eta: float) -> Floats:
        """The radial and the angular velocity, and the shear and the normal stress, of each power."""
        m = np.array([2.0, 4.0, -2.0, 0.0])
        stresses = eta / r * np.array([2 * m - m**2 - 4, 4 * (m - 1) - (m**2 - 4) * (m - 2) / 2])
        return np.vstack([2 + 0 * m, -m, stresses]) * r ** (m - 1)

    inside, outside = traces(radius, viscosity[1])[:, :2], traces(radius, viscosity[0])
    wall = traces(1.0, viscosity[0])[[0, 2 if slips else 1]]
    conditions = np.block([[-inside, outside], [np.zeros((2, 2)), wall]])
    amounts = np.linalg.solve(conditions, [0, 0, 0, 3 * tension / radius**2, 0, 0])
    return float(-inside[0] @ amounts[:2])


def confinement(radius: float, gap: float, period: float, modes: int = 80) -> float:
    """The factor by which walls and periodic images raise a sheared drop's small deformation, for equal viscosities.

    Shear stretches the drop as it would a free one, and tension pulls it back more slowly. That flow is found by
    Galerkin's method, for stream functions exp(ikx) (1 − s²)² Pⱼ(s), where s = ±1 on the walls.
    """
    shapes = [Legendre.fromroots([-1, -1, 1, 1]) * Legendre.basis(j) for j in range(modes)]
    s, weights = np.polynomial.legendre.leggauss(modes + 5)
    angles = np.linspace(0, 2 * np.pi, 4 * modes, endpoint=False)
    x, y = radius * np.cos(angles), radius * np.sin(angles)

    def derivative(order: int, places: Floats) -> Floats:
        return np.array([shape.deriv(order)(places) for shape in shapes]) * (2 / gap) ** order

    values, bends, on_drop, slopes = derivative(0, s), derivative(2, s), *(derivative(n, 2 * y / gap) for n in (0, 1))
    work = 0.0
    for k in 2 * np.pi / period * np.arange(round(modes * period / gap / 2)):
        laplacians = bends - k**2 * values
        friction = period * gap / 2 * (laplacians * weights) @ laplacians.T
        normal = (slopes * x - 1j * k * on_drop * y) * np.exp(1j * k * x)
        load = 2 * np.pi * np.mean(normal * np.sin(2 * angles), axis=1)
        work += (2 if k else 1) * np.vdot(load, np.linalg.solve(friction, load)).real
    return math.pi * radius**2 / 6 / work  # The numerator is the work of the same force in an unbounded fluid.


def brinkman_profile(y: Floats, force: float, viscosity: float, drag: float) -> Floats:
    """Between walls at y = 0 and 1. Without drag it is Poiseuille's parabola."""
    if not drag:
        return force * y * (1 - y) / (2 * viscosity)
    k = math.sqrt(drag / viscosity)
    return force / drag * (1 - np.cosh(k * (y - 0.5)) / math.cosh(k / 2))


def couette_start(y: Floats, age: float) -> Floats:
    """After the wall at y = 1 has begun to slide at speed 1. The `age` is ν t."""
    k = np.pi * np.arange(1, 200)
    return y + np.sin(np.outer(y, k)) @ (2 * np.cos(k) / k * np.exp(-age * k**2))


def circular_couette(r: Floats, inner: float, slips: bool) -> Floats:
    """The speed if the inner circle turns at the rate 1, and that of radius 1 is at rest or slips."""
    return r if slips else inner**2 * (1 / r - r) / (1 - inner**2)
