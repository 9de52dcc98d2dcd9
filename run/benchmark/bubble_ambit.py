"""The rising bubble as an input for Ambit's `fluid_multiphase` problem. It runs in the peers' environment.

Usage: python -m benchmark.bubble_ambit CASE.json FOLDER. It writes FOLDER/morphology.csv, and no fields.

Ambit's model has a mass-averaged velocity and a mobility in proportion to |1 − φ²|. It solves for all four fields at
once, by Newton's method. The elements are those of bubble_dolfinx.py, on a fixed mesh that is fine along the path.
"""

import json
import sys
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
from ambit_fe.ambit_main import Ambit
from dolfinx.io import XDMFFile
from petsc4py import PETSc

from benchmark import hysing
from benchmark.bubble_box import COMM, PATH, BubbleRecord, at_corner, graded_mesh, on_lids, on_sides

QUADRATURE = {"quad_degree": 5}
FORMULATION = {"fluid_formulation": "conservative", "mass_formulation": "reduced_mass"}
# Any residual and any change will do, so that a step takes one iteration of Newton's method.
ONE_ITERATION = {"tol_res": [1e9] * 4, "tol_inc": [1e9] * 4}
KRYLOV_TOLERANCE = 1e-2


def held(where: Any, direction: str) -> dict[str, Any]:
    return {"id": [SimpleNamespace(evaluate=where)], "dir": direction, "val": 0.0}


def problem(case: dict[str, Any], mesh_file: Path) -> Ambit:
    """Where Ambit takes two lists, the first is for the fluid and the second for the phase field."""
    epsilon, scale = case["epsilon"], hysing.ENERGY_SCALE
    start = partial(SimpleNamespace, evaluate=partial(hysing.initial_phase, epsilon=epsilon))
    everywhere = {"id": SimpleNamespace(evaluate=lambda points: np.ones(points.shape[1], bool))}
    fluid = {
        "newtonian": dict(zip(("eta1", "eta2"), hysing.VISCOSITIES)),
        "inertia": dict(zip(("rho1", "rho2"), hysing.DENSITIES)),
        "bodyforce": {"dir": [0.0, -1.0, 0.0], "val": hysing.GRAVITY, "scale_density": True},
    }
    mixture = {"mobility": "degenerate", "M0": case["mobility"], "D": scale / 4 / epsilon, "kappa": scale * epsilon}
    walls = {"dirichlet": [held(on_lids, "all"), held(on_sides, "x")], "dirichlet_pres": [held(at_corner, "all")]}
    files = {"mesh_domain": str(mesh_file), "mesh_encoding": "HDF5", "output_path": str(mesh_file.parent)}
    no_results = {"simname": "bubble", "write_results_every": 0, "results_to_write": []}
    steps = {"maxtime": hysing.END, "numstep": case["steps"], "numstep_stop": case.get("stop", case["steps"])}
    return Ambit(
        io_params={"problem_type": "fluid_multiphase", **files, **no_results},
        ctrl_params={"initial_fields": [start, None], **steps},
        time_params=[[{"timint": "bdf2", "fluid_governing_type": "navierstokes_transient"}], [{"timint": "bdf2"}]],
        solver_params={"solve_type": "direct", **ONE_ITERATION},
        fem_params=[
            [{"order_vel": 2, "order_pres": 1, **FORMULATION, **QUADRATURE}],
            [{"order_phi": 2, "order_mu": 2, **QUADRATURE}],
        ],
        constitutive_params=[[{"MAT1": everywhere | fluid}], [{"MAT1": everywhere | {"mat_cahnhilliard": mixture}}]],
        boundary_conditions=[[walls], [{}]],
    )


def main() -> None:
    case, folder = json.loads(Path(sys.argv[1]).read_text()), Path(sys.argv[2])
    domain = graded_mesh(case["size"], PATH)
    domain.name = "Grid"
    with XDMFFile(COMM, folder / "mesh.xdmf", "w") as file:
        file.write_mesh(domain)
    ambit = problem(case, folder / "mesh.xdmf")
    model, solver = ambit.mp, ambit.ms.solnln.ksp[0]
    record = BubbleRecord(model.io.mesh, model.pbp.phi, model.pbf.v[1], case["steps"])

    # Ambit's direct solver factors in every iteration. GMRES on an older factorisation saves about 30% of the time.
    PETSc.Options()["mat_mumps_icntl_7"] = 0
    solver.setFromOptions()
    solver.setType("gmres")
    solver.setTolerances(rtol=KRYLOV_TOLERANCE)

    # It also starts each step from the last. From an extrapolation, one iteration is enough.
    fluid, phase, prepare = model.pbf, model.pbp, model.evaluate_pre_solve

    def before_step(time: float, step: int, dt: float) -> None:
        prepare(time, step, dt)
        for new, old, older in (fluid.v, fluid.v_old, fluid.v_veryold), (phase.phi, phase.phi_old, phase.phi_veryold):
            new.x.array[:] = 2 * old.x.array - older.x.array

    def after_step(step: int, _time: float) -> None:
        record.take(step)
        solver.pc.setReusePreconditioner(step > 2 and step % case["factor_every"] > 0)

    model.evaluate_pre_solve, model.write_output = before_step, after_step
    ambit.solve_problem()
    record.write(folder, unknowns=model.numdof)


main()
