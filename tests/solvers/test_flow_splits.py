"""The iterative solver of a flow: flat iterations, the direct solver's answers, PETSc's options, and its choice."""

import math
import re
from dataclasses import replace

import numpy as np
import pytest
from iterative_ranks import options
from launch import history
from processes import all_done, assert_refused, many
from scipy.spatial import Delaunay
from spaces import box
from test_graded_multigrid import graded

from chcda.linalg.cholesky.factorisation import Cholesky
from chcda.physics.cahn_hilliard.forms import Mixed
from chcda.physics.cahn_hilliard.material import Material
from chcda.physics.flow.fluid import GRAD_DIV, FlowCoefficients, Fluid
from chcda.physics.flow.momentum import Momentum
from chcda.physics.flow.two_phase import TwoPhaseFlow
from chcda.physics.flow.walls import WallMotions
from chcda.problem import limits
from chcda.solvers.choice import Size, reason_to_iterate
from chcda.solvers.flow_blocks import StokesFactor
from chcda.solvers.snes import Effort
from chcda.solvers.stokes_split import StokesSplit

GIB = 2**30
STOKES = FlowCoefficients(viscosity=(1, 1), grad_div=GRAD_DIV, pressure=3)
# Each with whether its box is periodic, and whether its walls slip.
KINDS = {
    "Stokes": (STOKES, False, False),
    "periodic": (STOKES, True, False),
    "slip": (STOKES, False, True),
    "contrast": (replace(STOKES, viscosity=(1, 1000)), False, False),
    "bubble": (replace(STOKES, viscosity=(10, 0.1), density=(1000, 1), shift=100, convection=1), False, False),
    "Brinkman": (replace(STOKES, drag=1000), False, False),
    "Hele-Shaw": (replace(STOKES, viscosity=(0, 0), drag=1), False, True),
    "given": (FlowCoefficients(density=(1, 1), shift=1, pressure=3), False, True),
}
WITHOUT_HYPRE = {"fieldsplit_velocity_mg_coarse_pc_type": "gamg", "fieldsplit_pressure_sub_0_pc_type": "gamg"}


def iterations(space, kind, **choice):
    """Those of a solve to six digits, for a force on some drops. Its velocity must be that of a factor."""
    coefficients, _, slips = KINDS[kind]
    momentum, effort = Momentum(space, WallMotions([None] if slips else []), True), Effort()
    waves = 2 * np.pi * space.positions
    phi = np.tanh(3 * np.cos(waves).prod(axis=1) - 1)
    force = momentum.mass_times(phi[:, None] * np.sin(waves + 1) + np.sin(waves[:, ::-1]))
    motions, loads = momentum.free_motions
    load = np.append(force.ravel() - motions @ force.ravel() @ loads, np.zeros(momentum.linears.size))
    solutions = np.empty((2, len(load)))
    with options(flow_ksp_rtol=1e-6, **choice):
        for solver, solution in zip((StokesSplit(momentum, effort, ""), StokesFactor(momentum)), solutions):
            solver.renew(coefficients, phi, ())
            solver.solve(load, solution)
    found, exact = solutions[:, : force.size]
    assert np.linalg.norm(found - exact) < 2e-3 * np.linalg.norm(exact)
    return effort.flow_iterations


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "Brinkman"])
def test_iterations_stay_flat_as_the_mesh_is_refined(kind):
    counts = [iterations(box(2, n, KINDS[kind][1], seed=0), kind) for n in (10, 20, 40)]
    assert max(counts[1:]) <= 1.2 * counts[0] + 1 and counts[-1] <= (50 if kind == "contrast" else 32), counts


def test_brinkman_flow_takes_no_more_than_stokes_flow_which_it_is_on_fine_cells():
    for space in (box(2, n, seed=0) for n in (10, 40)):
        assert iterations(space, "Brinkman") <= iterations(space, "Stokes")


@pytest.mark.parametrize("kind", ["slip", "Hele-Shaw"])
def test_iterations_stay_flat_on_tetrahedra(kind):
    coarse, fine = (iterations(box(3, n), kind) for n in (4, 8))
    assert fine <= min(1.2 * coarse + 1, 32), (coarse, fine)


@pytest.mark.parametrize("kind", ["Stokes", "bubble", "Hele-Shaw"])
def test_iterations_stay_flat_as_the_grading_deepens(kind):
    shallow, deep = (iterations(graded(2, halvings), kind) for halvings in (2, 8))
    assert deep <= 1.2 * shallow + 1, (shallow, deep)


@pytest.mark.parametrize("kind", ["periodic", "bubble", "Hele-Shaw"])
def test_iterations_stay_flat_without_hypre(kind):
    coarse, fine = (iterations(box(2, n, KINDS[kind][1]), kind, **WITHOUT_HYPRE) for n in (12, 36))
    assert fine <= min(1.2 * coarse + 1, 32), (coarse, fine)


START = "-initial 0.6*cos(2*pi*x)*cos(4*pi*y)+0.3*sin(2*pi*(x+y))"
SMALL = f"-mesh_n 8 -epsilon 0.1 -mobility 0.01 {START} -ts_adapt_type none -ts_dt 0.01 -ts_max_steps 2"
FLOWS = {
    "periodic": f"run {SMALL} -viscosity 0.02,20 -mesh_periodic",
    "bubble": f"run {SMALL} -viscosity 0.1,0.01 -density 100,1 -gravity 0,-1 -wall_slip left,right",
    "sheared": f"run {SMALL} -viscosity 1 -drag 100 -wall_velocity_x top=1",
    "Hele-Shaw": f"run {SMALL} -drag 30",
    "given": f"run {SMALL} -velocity_x sin(pi*x)*cos(pi*y) -velocity_y -cos(pi*x)*sin(pi*y)",
    "free to turn": f"run {SMALL.replace('-mesh_n 8', '-mesh disc.msh')} -viscosity 0.02,0.2 -wall_slip all",
    "nudged": f"twin {SMALL} -viscosity 0.02 -density 1 -sensors_grid 4 -nudge_omega 200 -nudge_fields c,velocity",
    "cube": f"run {SMALL} -mesh cube -mesh_n 3 -epsilon 0.3 -viscosity 0.1,1 -density 1",
    "few cells": f"run {SMALL} -mesh_n 1 -epsilon 1 -viscosity 1 -wall_velocity_x top=1",
}


def write_disc(path, rings=14):
    turns = [ring * np.exp(1j * (ring + np.arange(6 * ring) * np.pi / 3 / ring)) for ring in range(1, rings + 1)]
    points = np.concatenate([[0], *turns]).view(float).reshape(-1, 2) / (2 * rings)
    nodes = [f"{number} {x!r} {y!r} 0" for number, (x, y) in enumerate(points.tolist(), 1)]
    cells = [f"{number} 2 2 1 1 {a} {b} {c}" for number, (a, b, c) in enumerate(Delaunay(points).simplices + 1, 1)]
    parts = "$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", len(nodes), *nodes, "$EndNodes"
    path.write_text("\n".join(map(str, (*parts, "$Elements", len(cells), *cells, "$EndElements\n"))))


def with_outputs(lines):
    return {name: f"{line} -output {index}" for index, (name, line) in enumerate(lines.items())}


def assert_alike(lines, one, other, tmp_path):
    found, exact = (history(tmp_path / str(list(lines).index(name))) for name in (one, other))
    np.testing.assert_allclose(found["energy"], exact["energy"], rtol=1e-6, err_msg=str(one))
    np.testing.assert_allclose(found["speed"], exact["speed"], rtol=2e-5, atol=1e-9, err_msg=str(one))


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_both_solvers_give_the_same_flow(ranks, tmp_path):
    write_disc(tmp_path / "disc.msh")
    names = {1: list(FLOWS), 2: ["periodic", "free to turn", "nudged"], 3: ["bubble", "cube", "few cells"]}[ranks]
    lines = {(name, solver): f"{FLOWS[name]} -solver {solver}" for name in names for solver in ("iterative", "direct")}
    done = all_done(with_outputs(lines), tmp_path, ranks)
    for name in names:
        assert_alike(lines, (name, "iterative"), (name, "direct"), tmp_path)
        assert "fieldsplit iterations" in done[name, "iterative"].stdout
        assert "Newton took over" not in done[name, "iterative"].stdout


def test_a_fluid_that_is_free_to_turn_takes_no_more_iterations(tmp_path):
    write_disc(tmp_path / "disc.msh")
    line = f"run {SMALL.replace('-mesh_n 8', '-mesh disc.msh')} -viscosity 0.02 -solver iterative"
    done = all_done(with_outputs({"held": line, "free": f"{line} -wall_slip all"}), tmp_path)
    held, free = (float(re.search(r"([\d.]+) fieldsplit iterations", one.stdout)[1]) for one in done.values())
    assert free < 1.3 * held


PLAIN = f"run {SMALL} -mesh_n 5 -epsilon 0.15 -viscosity 0.02,0.2 -density 1,3"
OURS, THEIRS = f"{PLAIN} -solver iterative", f"{PLAIN} -pc_type fieldsplit -pc_fieldsplit_0_fields"
# Each with what -ts_view then shows.
TUNED = {
    OURS: r"\(flow_\).*type: fieldsplit.*velocity_\) [^\n]*\s*type: mg.*pressure_\) [^\n]*\s*type: composite",
    f"{OURS} -fieldsplit_velocity_pc_type gamg": r"velocity_\) [^\n]*\s*type: gamg",
    f"{OURS} -fieldsplit_pressure_pc_type jacobi": r"pressure_\) [^\n]*\s*type: jacobi",
    f"{OURS} -fieldsplit_velocity_ksp_type cg": r"type: fgmres.*velocity_\) [^\n]*\s*type: cg",
    f"{OURS} -pc_fieldsplit_schur_fact_type full": "factorization FULL",
    f"{OURS} -snes_type newtonls": "type: newtonls.*type: fieldsplit",
    f"{PLAIN} -pc_type redundant": "type: lu",
    f"{THEIRS} 0,1,2 -pc_fieldsplit_1_fields 3 -pc_fieldsplit_type schur -fieldsplit_0_pc_type redundant "
    "-fieldsplit_0_ksp_type preonly -fieldsplit_pressure_ksp_type preonly": "from user provided matrix",
    f"{THEIRS} c,mu -pc_fieldsplit_1_fields velocity,pressure -fieldsplit_0_pc_type redundant -fieldsplit_1_pc_type "
    "fieldsplit -fieldsplit_1_fieldsplit_velocity_pc_type redundant": r"\(fieldsplit_1_fieldsplit_pressure_\)",
}


@pytest.mark.parametrize("ranks", [1, 2])
def test_options_reach_the_splits(ranks, tmp_path):
    tuned = list(TUNED) if ranks == 1 else [OURS, *list(TUNED)[-2:]]
    lines = {line: f"{line} -solver_fallback 0 -ts_view" for line in tuned} | {PLAIN: PLAIN}
    done = all_done(with_outputs(lines), tmp_path, ranks)
    for line in tuned:
        assert re.search(TUNED[line], done[line].by_petsc, re.DOTALL) and "not used" not in done[line].stderr, line
        assert_alike(lines, line, PLAIN, tmp_path)


def test_monitors_count_what_the_summary_does_and_change_nothing(tmp_path):
    lines = {"plain": OURS, "watched": f"{OURS} -flow_ksp_converged_reason -flow_ksp_monitor -ksp_view -dm_view"}
    watched = all_done(with_outputs(lines), tmp_path)["watched"]
    assert (tmp_path / "0/history.csv").read_bytes() == (tmp_path / "1/history.csv").read_bytes()
    total = sum(map(int, re.findall(r"Linear flow_ solve converged.* iterations (\d+)", watched.by_petsc)))
    summarised = 2 * float(re.search(r"([\d.]+) fieldsplit iterations a step", watched.stdout)[1])
    assert 0.8 * total <= summarised <= total  # The monitor also sees the solves of the verdict on the time error.
    assert "velocity" in watched.by_petsc.partition("KSP")[0]


def test_a_wrong_option_gives_no_wrong_answer(tmp_path):
    unsound = ["-flow_ksp_atol 1e10", "-flow_ksp_type preonly -fieldsplit_pressure_pc_type none -snes_rtol 0.1"]
    lines = {(words, on): f"{OURS} {words} -solver_fallback {on}" for words in unsound for on in (0, 1)}
    lines |= {"plain": PLAIN, "no type": f"{OURS} -fieldsplit_velocity_pc_type nonsense"}
    lines |= {"four": f"{PLAIN} -pc_type fieldsplit -pc_fieldsplit_type schur"}
    done = many(with_outputs(lines), tmp_path)
    for words in unsound:
        assert done[words, 0].status == 1 and done[words, 1].status == 0, words
        assert_alike(lines, (words, 1), "plain", tmp_path)
    assert_refused(done["no type"], "nonsense")
    assert_refused(done["four"], "needs two splits", "3 (pressure)")


@pytest.mark.parametrize(
    ("size", "reason"),
    [
        (Size(33**3, 3, 1, 2, 16 * GIB), None),
        (Size(33**3, 3, 1, 2, 2 * GIB), "memory"),
        (Size(49**3, 3, 1, 2, 64 * GIB), "3D"),
        (Size(39**3, 3, 1, 2, 64 * GIB, is_mixed_and_free=True), None),
        (Size(39**3, 3, 1, 2, 64 * GIB, is_adapted=True), "3D"),
        (Size(1_000_000, 2, 1, 2, 16 * GIB), None),
        (Size(150_000, 2, 2, 2, 2 * GIB), "memory"),
    ],
)
def test_the_choice_with_a_flow(size, reason):
    found = reason_to_iterate(replace(size, has_flow=True), True)
    assert found is None if reason is None else reason in found


@pytest.mark.parametrize(("dimension", "n"), [(2, 48), (3, 8)])
def test_the_estimate_of_a_flows_factors(dimension, n):
    space = box(dimension, n)
    momentum, mixture, stored = Momentum(space, WallMotions(), False), Mixed(space, Material(0.1**2)), 0
    matrices = momentum.matrix(STOKES, None), mixture.preconditioning_matrix(1.0, False, None, ())
    for matrix, layout in zip(matrices, (momentum.layout, mixture.layout)):
        factor = Cholesky(matrix, layout.positions, layout.is_auxiliary)
        factor.factor(matrix)
        stored += factor.stored_bytes
    assert 0.9 < Size(space.size, dimension, 1, 1, GIB, has_flow=True).factor_bytes / stored < 1.6


@pytest.mark.parametrize("dimension", [2, 3])
def test_the_counts_of_a_node_with_flow(dimension):
    space = box(dimension, 4, periodic=True)
    form = TwoPhaseFlow(space, Material(0.1**2), Fluid((1, 1)), WallMotions(), 1.0)
    entries = form.jacobian(1.0, False, np.zeros(form.layout.size), ()).getInfo()["nz_used"]
    cost = limits.WITH_FLOW[dimension]
    assert (form.layout.size, entries) == pytest.approx(
        (cost.unknowns * space.size, cost.entries * space.size), rel=0.01
    )


def test_a_flow_that_cannot_fit_is_refused_or_iterates(tmp_path, monkeypatch, capsys):
    from chcda.cli.main import main

    def outcome(memory, words):
        monkeypatch.setattr(limits, "_memory_of_this_machine", lambda: memory)
        line = f"run -mesh cube -mesh_n 4 -epsilon 0.3 -ts_max_steps 1 {words} -output {tmp_path}/{memory} -overwrite"
        return main(line.split()), "".join(capsys.readouterr())

    assert outcome(5e6, "")[0] == 0
    status, text = outcome(5e6, "-viscosity 1")
    assert status == 2 and "of memory" in text
    status, text = outcome(1e7, "-viscosity 1")
    assert status == 0 and "fieldsplit" in text
    assert "fieldsplit" not in outcome(math.inf, "-viscosity 1")[1]
    monkeypatch.setattr(Size, "factor_bytes", 2e7)
    status, text = outcome(1e7, "-viscosity 1 -solver direct")
    assert status == 2 and "-solver direct would need" in text
