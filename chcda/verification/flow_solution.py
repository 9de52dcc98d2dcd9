"""The manufactured solution with flow, and the source and the force that make it solve the model of fluid.py.

    c = middle + half_gap HEIGHT a(t) u(x),      velocity = a(t) (∇ ∂χ/∂y − Δχ e_y),      p = a(t) q(x).

That velocity has no divergence. It sticks to the walls across y, and slips along the others. Everything is worked out
in the user's units, none of which is 1, and every term of the equations has about the same size.
"""

import functools

import numpy as np
from numpy.polynomial import Polynomial

from chcda.fem.assembly import chunks
from chcda.fem.element import basis
from chcda.fem.quadrature import simplex_rule
from chcda.fem.space import Space
from chcda.physics.cahn_hilliard.material import Material
from chcda.physics.flow.fluid import Fluid, Pair
from chcda.physics.flow.momentum import Force
from chcda.physics.flow.two_phase import TwoPhaseFlow
from chcda.physics.flow.walls import WallMotions
from chcda.physics.terms import Term
from chcda.support.arrays import Floats
from chcda.verification.solution import DEGREE, Amplitude, Profile

WELLS, BARRIER, KAPPA, MOBILITY = (0.1, 0.9), 40.0, 2.3, 0.004
MATERIAL = Material(KAPPA, WELLS, BARRIER, MOBILITY)
VISCOSITY, DENSITY, DRAG, GRAVITY = (0.3, 0.1), (1.5, 4.0), 2.0, (0.5, -2.0, 1.0)
UNIT_OF_SPEED = 1.7
# c stays between the phases, beyond which the fluid's properties have a kink.
HEIGHT = 0.8
# χ and q, as the modes of a `Profile`.
POTENTIAL = {2: ((0.05, (1, 0)), (-0.05, (1, 2))), 3: ((0.05, (1, 0, 1)), (-0.05, (1, 2, 1)))}
PRESSURE = {2: ((2.0, (1, 0)), (1.5, (1, 1))), 3: ((2.0, (1, 0, 0)), (1.5, (1, 1, 1)))}
SLIPPING = {2: ("left", "right"), 3: ("left", "right", "back", "front")}


def flow_form(space: Space) -> TwoPhaseFlow:
    """Collective. The equations that a run solves."""
    d = space.dimension
    fluid = Fluid(VISCOSITY, DENSITY, DRAG, GRAVITY[:d])
    return TwoPhaseFlow(space, MATERIAL, fluid, WallMotions(SLIPPING[d]), UNIT_OF_SPEED)


class FlowProfile:
    """The fields for a = 1 at `points`, of shape (..., d). A vector has its components along the first axis."""

    def __init__(self, points: Floats) -> None:
        d = points.shape[-1]
        self._axes, self._u = range(d), Profile(points)
        self._potential, self.pressure = Profile(points, POTENTIAL[d]), Profile(points, PRESSURE[d])

    def phi(self, *axes: int, laplacians: int = 0) -> Floats:
        return HEIGHT * self._u(*axes, laplacians=laplacians)

    def velocity(self, *axes: int, laplacians: int = 0) -> Floats:
        velocity = np.array([self._potential(x, 1, *axes, laplacians=laplacians) for x in self._axes])
        velocity[1] -= self._potential(*axes, laplacians=laplacians + 1)
        return velocity


class FlowDefects:
    """What the solution leaves over in the model's two balances at these points, in the user's units."""

    def __init__(self, points: Floats) -> None:
        exact, axes, half_gap = FlowProfile(points), range(points.shape[-1]), (WELLS[1] - WELLS[0]) / 2
        self._c = [half_gap * exact.phi(laplacians=power) for power in range(3)]
        self._slopes = [half_gap * np.array([exact.phi(x, laplacians=power) for x in axes]) for power in range(2)]
        self._u = [exact.velocity(laplacians=power) for power in range(2)]
        self._gradient = np.array([exact.velocity(x) for x in axes])  # [i, j] is ∂uⱼ/∂xᵢ
        self._pressure_slope = np.array([exact.pressure(x) for x in axes])
        self._gravity = np.reshape(GRAVITY[: len(axes)], (-1,) + (1,) * (points.ndim - 1))

    def __call__(self, a: float, rate: float) -> tuple[Floats, Floats]:
        """The source of c and the force, for this amplitude and its rate of change."""
        c, laplacian, bilaplacian = sum(WELLS) / 2 + a * self._c[0], a * self._c[1], a * self._c[2]
        slope, slope_of_laplacian = (a * one for one in self._slopes)
        u, laplacian_of_u, gradient = a * self._u[0], a * self._u[1], a * self._gradient
        first, second, third = ((BARRIER * Polynomial.fromroots(2 * WELLS)).deriv(order)(c) for order in (1, 2, 3))
        mu, slope_of_mu = first - KAPPA * laplacian, second * slope - KAPPA * slope_of_laplacian
        laplacian_of_mu = third * (slope**2).sum(axis=0) + second * laplacian - KAPPA * bilaplacian
        source = rate * self._c[0] + (u * slope).sum(axis=0) - MOBILITY * laplacian_of_mu

        (rho, rho_slope), (eta, eta_slope) = _linear(DENSITY, c), _linear(VISCOSITY, c)
        mass_flux = rho * u - rho_slope * MOBILITY * slope_of_mu
        inertia = rho * rate * self._u[0] + (mass_flux[:, None] * gradient).sum(axis=0)
        strain = gradient + gradient.swapaxes(0, 1)
        viscous = eta * laplacian_of_u + eta_slope * (slope[:, None] * strain).sum(axis=0)
        return source, inertia + DRAG * u + a * self._pressure_slope - viscous - mu * slope - rho * self._gravity


def _linear(pair: Pair, c: Floats) -> tuple[Floats, float]:
    """A property of the phases in the mixture, and its derivative in c."""
    slope = (pair[1] - pair[0]) / (WELLS[1] - WELLS[0])
    return pair[0] + slope * (c - WELLS[0]), slope


class FlowLoads:
    """The defects times the test functions, over this rank's cells, in the local form and in the equations' units."""

    # Both are polynomials in a of this degree, as μ∇c is, and linear in its rate. So a few samples give all times.
    DEGREE_IN_A = 4

    def __init__(self, space: Space) -> None:
        samples = [(a, rate) for a in np.linspace(-1, 1, self.DEGREE_IN_A + 1) for rate in (0.0, 1.0)]
        points, weights = simplex_rule(space.dimension, DEGREE)
        loads, tests = np.zeros((len(samples), space.local, 1 + space.dimension)), weights[:, None] * basis(points)
        for some in chunks(space.mesh.owned_cells):
            defects = FlowDefects(points @ space.mesh.corners[some])
            for load, sample in zip(loads, samples):
                source, force = defects(*sample)
                parts = np.array([source / MATERIAL.half_gap, *(force * UNIT_OF_SPEED / MATERIAL.energy_scale)])
                np.add.at(load, space.cell_nodes[some], np.moveaxis(parts @ tests * space.volumes[some, None], 0, -1))
        to_powers = np.linalg.inv([self._powers(*sample) for sample in samples])
        self._of_powers = np.tensordot(to_powers, loads / MATERIAL.diffusivity, 1)

    def _powers(self, a: float, rate: float) -> Floats:
        return np.kron(a ** np.arange(self.DEGREE_IN_A + 1), [1, rate])

    def at(self, amplitude: Amplitude, time: float) -> Floats:
        """A column for the source, and then one for each component of the force."""
        return np.tensordot(self._powers(amplitude(time), amplitude.rate(time)), self._of_powers, 1)


class FlowSource(Term):
    """The source on the right of the balance of c."""

    def __init__(self, loads: FlowLoads, amplitude: Amplitude) -> None:
        self._loads, self._amplitude = loads, amplitude

    def begin_step(self, start: float, end: float) -> None:
        self._load = self._loads.at(self._amplitude, end)[:, 0]

    def add_residual(self, phi: Floats, residual: Floats) -> None:
        residual -= self._load


class FlowForce(Force):
    """The force on the right of the balance of momentum."""

    def __init__(self, loads: FlowLoads, amplitude: Amplitude) -> None:
        self._load = functools.lru_cache(1)(lambda time: loads.at(amplitude, time)[:, 1:])

    def add_residual(self, time: float, velocity: Floats, residual: Floats) -> None:
        residual -= self._load(time)
