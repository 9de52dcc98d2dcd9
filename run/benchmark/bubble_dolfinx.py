"""The rising bubble in DOLFINx 0.11, as fast as we could make it. It runs in the peers' environment.

Usage: python -m benchmark.bubble_dolfinx CASE.json FOLDER. It writes FOLDER/morphology.csv, and no fields.

The model is Abels, Garcke and Grün's, with biquadratic φ and μ, and Taylor-Hood elements. A step of BDF2 extrapolates
every field. It then corrects φ and μ once, and the flow once, each with a factorisation that serves many steps.
"""

import json
import sys
from functools import partial
from pathlib import Path
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix, create_matrix
from petsc4py import PETSc
from ufl import div, dot, grad, inner, sym

from benchmark import hysing
from benchmark.bubble_box import COMM, WINDOW, BubbleRecord, at_corner, graded_mesh, on_lids, on_sides

compiled = partial(fem.form, jit_options={"cffi_extra_compile_args": ["-O3", "-march=native", "-ffast-math"]})
lagrange = partial(basix.ufl.element, "Lagrange", "quadrilateral")
dx = ufl.dx(degree=5)
# The weight of a penalty on ∇·u. Without it, the explicit surface tension is unstable at these steps.
GRAD_DIV = 100.0
# The start changes the matrices quickly, so these steps factor them too.
FIRST_FACTORISATIONS = 1, 2, 4


class HalfStep:
    """Two fields that are solved for together, with their extrapolation and their time derivative."""

    def __init__(self, domain: mesh.Mesh, elements: list[Any], dt: float) -> None:
        self.space = fem.functionspace(domain, basix.ufl.mixed_element(elements))
        self.state, self.guess, self._past, self._misfit, self._change = (fem.Function(self.space) for _ in range(5))
        self._weight = fem.Constant(domain, 1.0)
        self._before: np.ndarray | None = None
        self.rate = (self._weight * self.state - self._past) / fem.Constant(domain, dt)

    def pose(self, residual: ufl.Form, walls: list[fem.DirichletBC], factorisation: str) -> None:
        self._residual, self._jacobian = compiled(residual), compiled(ufl.derivative(residual, self.state))
        self._walls, self._matrix = walls, create_matrix(self._jacobian)
        self._solver = PETSc.KSP().create(COMM)
        self._solver.setOperators(self._matrix)
        self._solver.setType("preonly")
        self._solver.pc.setType(factorisation)
        self._solver.pc.setFactorSolverType("mumps")
        self._solver.setFromOptions()

    def extrapolate(self) -> None:
        now = self.state.x.array.copy()
        if self._before is None:
            self._past.x.array[:] = now
        else:
            self._weight.value = 1.5
            self._past.x.array[:] = 2 * now - self._before / 2
            self.state.x.array[:] = 2 * now - self._before
        self.guess.x.array[:], self._before = self.state.x.array, now

    def correct(self, factor: bool) -> None:
        if factor:
            self._matrix.zeroEntries()
            assemble_matrix(self._matrix, self._jacobian, bcs=self._walls).assemble()
        misfit, change = self._misfit.x, self._change.x
        misfit.array[:] = 0
        fem.assemble_vector(misfit.array, self._residual)
        misfit.petsc_vec.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        for wall in self._walls:
            wall.set(misfit.array)
        self._solver.solve(misfit.petsc_vec, change.petsc_vec)
        change.scatter_forward()
        self.state.x.array[:] -= change.array


class RisingMesh:
    """Lifts the fine cells with the bubble. So few are needed, and the matrices change slowly."""

    def __init__(self, domain: mesh.Mesh, weight: Any, rise: Any, dt: float) -> None:
        ramp = partial(np.interp, xp=[0, *WINDOW, hysing.HEIGHT], fp=[0, 1, 1, 0])
        share = fem.Function(fem.functionspace(domain, lagrange(1)))
        share.interpolate(lambda points: ramp(points[1]))
        self._heights = domain.geometry.x[:, 1]
        self._shares, self._dt, self._lift = ramp(self._heights), dt, 0.0
        self._speed, self._moments = fem.Constant(domain, 0.0), compiled([weight * dx, weight * rise * dx])
        self.velocity = ufl.as_vector([0, self._speed * share])

    def move(self) -> None:
        total, moment = COMM.allreduce(np.array([fem.assemble_scalar(form) for form in self._moments]))
        self._speed.value = moment / total
        self._lift = (2 * self._dt * moment / total + self._lift) / 3  # BDF2 of the heights then gives this speed.
        self._heights += self._lift * self._shares


def walls_of(space: fem.FunctionSpace) -> list[fem.DirichletBC]:
    """No slip on the lids, free slip on the sides, and the pressure at a corner."""
    held = [(space.sub(0).sub(0), 1, on_sides), (space.sub(0).sub(0), 1, on_lids), (space.sub(0).sub(1), 1, on_lids)]
    space.mesh.topology.create_connectivity(0, 2)
    walls = []
    for part, dimension, where in [*held, (space.sub(1), 0, at_corner)]:
        entities = mesh.locate_entities_boundary(space.mesh, dimension, where)
        walls.append(fem.dirichletbc(0.0, fem.locate_dofs_topological(part, dimension, entities), part))
    return walls


def main() -> None:
    case, folder = json.loads(Path(sys.argv[1]).read_text()), Path(sys.argv[2])
    PETSc.Options()["mat_mumps_icntl_7"] = 0  # AMD is the fastest of its orderings here.
    domain, dt = graded_mesh(case["size"], WINDOW), hysing.END / case["steps"]
    phase = HalfStep(domain, [lagrange(2), lagrange(2)], dt)
    flow = HalfStep(domain, [lagrange(2, shape=(2,)), lagrange(1)], dt)
    # Curvature raises φ in both phases by this much (Gibbs-Thomson). Without it the bubble would shrink to supply it.
    shift = hysing.TENSION * case["epsilon"] / (4 * hysing.RADIUS * hysing.ENERGY_SCALE)
    phase.state.sub(0).interpolate(lambda points: hysing.initial_phase(points, case["epsilon"]) + shift)
    (phi, mu), (psi, chi) = ufl.split(phase.state), ufl.TestFunctions(phase.space)
    (u, p), (v, q) = ufl.split(flow.state), ufl.TestFunctions(flow.space)
    epsilon, mobility = (fem.Constant(domain, case[name]) for name in ("epsilon", "mobility"))
    inside = (1 + ufl.max_value(-1, ufl.min_value(1, phi))) / 2
    rho, eta = (outer + (bubble - outer) * inside for outer, bubble in (hysing.DENSITIES, hysing.VISCOSITIES))
    grid = RisingMesh(domain, inside**2, u[1], dt)

    transport = (phase.rate[0] - dot(grid.velocity, grad(phi))) * psi + dot(mobility * grad(mu) - phi * u, grad(psi))
    potential = (phi**3 - phi) / epsilon * chi + epsilon * dot(grad(phi), grad(chi))
    phase.pose((transport + mu * chi - hysing.ENERGY_SCALE * potential) * dx, [], "lu")

    # Convection is explicit, which keeps the matrix symmetric.
    ahead, (heavy, light) = ufl.split(flow.guess)[0], hysing.DENSITIES
    mass_flux = rho * (ahead - grid.velocity) + (heavy - light) / 2 * mobility * grad(mu)
    inertia = rho * ufl.as_vector([flow.rate[0], flow.rate[1]]) + grad(ahead) * mass_flux
    forces = dot(inertia + phi * grad(mu), v) + (rho - heavy) * hysing.GRAVITY * v[1]
    stresses = 2 * eta * inner(sym(grad(u)), sym(grad(v))) + (GRAD_DIV * div(u) - p) * div(v)
    flow.pose((forces + stresses - q * div(u)) * dx, walls_of(flow.space), "cholesky")

    record = BubbleRecord(domain, phi, u[1], case["steps"])
    for step in range(1, case.get("stop", case["steps"]) + 1):
        grid.move()
        for half in (phase, flow):
            half.extrapolate()
        for half in (phase, flow):
            half.correct(factor=step in FIRST_FACTORISATIONS or step % case["factor_every"] == 0)
        record.take(step)
    record.write(folder, unknowns=sum(half.space.dofmap.index_map.size_global for half in (phase, flow)))


main()
