"""Checks of the flow's weak form that hold on any number of ranks. Run it as a script, or call them in one process."""

from dataclasses import replace

import numpy as np
import pytest
from spaces import box_mesh

from chcda.fem.space import Space
from chcda.inputs.expression import Expression
from chcda.mesh.distributed import distribute
from chcda.physics.base import TimeTerms
from chcda.physics.cahn_hilliard.material import Material
from chcda.physics.flow.fluid import FlowCoefficients, Fluid
from chcda.physics.flow.kernels import LocalFields
from chcda.physics.flow.two_phase import TwoPhaseFlow
from chcda.physics.flow.walls import WallMotions
from chcda.support.runtime import MPI

COMM = MPI.COMM_WORLD
SHIFT = 7.0
BOXES = {2: 5, 3: 3}


def form_in(dimension):
    """Every term acts, on a shaken mesh with walls that stick, slip and slide."""
    mesh = box_mesh(dimension, BOXES[dimension], seed=1) if COMM.rank == 0 else None
    fluid = Fluid((0.3, 0.05), (1.0, 6.0), 0.7, (0.2, -1.0, 0.4)[:dimension])
    motions = WallMotions(["left"], [{"top": Expression("x*(1-x)", tuple("xyzt"))}])
    return TwoPhaseFlow(Space(distribute(COMM, mesh, 0)), Material(0.04, mobility=0.5), fluid, motions, speed=1.5)


def noise(seed, *shape):
    """It keeps φ between the phases, where ρ and η have no kink."""
    return np.random.default_rng([seed, COMM.rank]).uniform(-0.4, 0.4, shape)


def dot(one, other):
    return COMM.allreduce(float(np.vdot(one, other)))


def residuals(form, coefficients, phi, mu, velocity):
    """The kernel's three residuals at the owned nodes, for fields at those nodes."""
    space, momentum = form.space, form.momentum
    both = space.with_ghosts(np.column_stack(np.broadcast_arrays(phi, mu)).ravel(), 2)
    outs = np.zeros(space.local), np.zeros((space.local, space.dimension)), np.zeros(momentum.linears.local)
    momentum.kernels.add_residual(coefficients, LocalFields(both, momentum.local(velocity), potential=(0, 1)), *outs)
    return space.sum_ghosts(outs[0]), momentum.owned(outs[1]), momentum.linears.sum_ghosts(outs[2])


def check_the_jacobian_is_the_derivative_of_the_residual(dimension):
    form = form_in(dimension)
    layout, state = form.layout, noise(1, form.layout.owned)
    form.momentum.walls.constrain(form.velocity(state), form.momentum.walls.velocities(0.0) / form.speed)
    lagged = SHIFT * state  # The Jacobian is exact where ∂w/∂t is 0.
    layout.of(lagged, "c")[:] = 1.0
    residual, jacobian = form.residual(TimeTerms(SHIFT, lagged, None)), form.jacobian(SHIFT, False, state, ())
    direction, product = jacobian.createVecs()
    for column in layout.names:
        step = direction.array_w[:] = layout.packed({column: layout.of(noise(2, layout.owned), column)})
        jacobian.mult(direction, product)
        exact = (residual(state + 1e-5 * step, None) - residual(state - 1e-5 * step, None)) / 2e-5
        for row in layout.names:
            wanted, error = layout.of(exact, row), layout.of(product.array_r - exact, row)
            # The matrix lets the fluid be compressed a little.
            floor = 1e-7 if row == column == "pressure" else 1e-10
            assert dot(error, error) ** 0.5 <= 1e-7 * dot(wanted, wanted) ** 0.5 + floor, (row, column)


def check_transport_keeps_mass_and_pure_phases(dimension):
    form, unit = form_in(dimension), FlowCoefficients(transport=1.0, pressure=1.0)
    phi, velocity = noise(3, form.space.owned), noise(4, form.space.owned, dimension)
    balance = residuals(form, unit, phi, 0.0, velocity)[0]
    assert abs(COMM.allreduce(balance.sum())) < 1e-13 * dot(balance, balance) ** 0.5
    # For a constant φ, testing with any ψ gives the equation of continuity tested with its linear interpolant.
    balance, _, continuity = residuals(form, unit, np.full(len(phi), 0.7), 0.0, velocity)
    outflow = dot(continuity, form.momentum.linears.at_vertices(phi))
    assert abs(outflow) > 1e-4 and dot(balance, phi) == pytest.approx(-0.7 * outflow, rel=1e-11)


def check_the_two_couplings_cancel_and_a_uniform_potential_drives_nothing(dimension):
    form, unit = form_in(dimension), FlowCoefficients(transport=1.0, capillarity=1.0)
    (phi, mu), velocity = noise(5, 2, form.space.owned), noise(6, form.space.owned, dimension)
    balance, force, _ = residuals(form, unit, phi, mu, velocity)
    assert abs(dot(balance, mu)) > 1e-5 and dot(force, velocity) == pytest.approx(-dot(balance, mu), rel=1e-11)
    assert not residuals(form, unit, phi, 0.3, velocity)[1].any()


def check_convection_does_no_work(dimension):
    form = form_in(dimension)
    phi, velocity = noise(7, form.space.owned), noise(8, form.space.owned, dimension)
    form.momentum.walls.constrain(velocity)
    force = residuals(form, FlowCoefficients(density=(2.0, 2.0), convection=1.0), phi, 0.0, velocity)[1]
    assert abs(dot(force, velocity)) < 1e-13 * (dot(force, force) * dot(velocity, velocity)) ** 0.5


def check_the_speed_and_the_kinetic_energy_are_exact_for_polynomials(dimension):
    form = form_in(dimension)
    x, y = form.space.positions[: form.space.owned, :2].T
    state = form.layout.packed({"c": 2 * x - 1, "velocity_x": y * y, "velocity_y": x})
    # ρ = 1 + 5x, and |w|² = y⁴ + x².
    wanted = 1.5 * (1 / 5 + 1 / 3) ** 0.5, 1.5**2 / 2 * (3.5 / 5 + 1 / 3 + 5 / 4)
    assert form.speed_and_kinetic_energy(state) == pytest.approx(wanted, rel=1e-12)
    assert form.with_fluid(replace(form.fluid, inertia=False)).speed_and_kinetic_energy(state)[1] == 0


CHECKS = [check for name, check in list(globals().items()) if name.startswith("check_")]

if __name__ == "__main__":
    for check in CHECKS:
        for dimension in BOXES:
            check(dimension)
    if COMM.rank == 0:
        print(len(CHECKS), "checks passed")
