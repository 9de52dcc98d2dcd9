"""Sets the verdict `resolved` beside refined runs. docs/reference/validation.md sums its table up.

Usage: python run/resolution_validation.py FOLDER [CASE ...]. It goes on where it stopped, and works under mpiexec.
An event is the time at which the energy has made half of its fall, counted from a time when the start has relaxed.
"""

import contextlib
import io
import math
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

import chcda

Options = dict[str, Any]

MUST_PASS, MUST_FAIL = 0.02, 0.10
STEPS: Options = {"ts_type": "bdf", "ts_adapt_type": "basic", "ts_rtol": 3e-5, "ts_atol": 3e-5, "output_interval": 0}
GRADED = """SetFactory("OpenCASCADE");
{shape}
Field[1] = MathEval; Field[1].F = "{size}"; Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0; Mesh.MeshSizeFromPoints = 0;
"""
STRIP = "Rectangle(1) = {0, 0, 0, 1.4, 0.4};"
HALF_DISC = (
    "Disk(1) = {0, 0, 0, 0.6}; Rectangle(2) = {-1, -1, 0, 2, 1};\n"
    "BooleanDifference{Surface{1}; Delete;}{Surface{2}; Delete;}"
)
TO_THE_DROPS = "Min(Sqrt((x-0.37)^2+y^2), Sqrt((x-1.04)^2+y^2))"


@dataclass(frozen=True)
class Case:
    """The first mesh is the refined one."""

    options: Options
    relaxed: float
    meshes: dict[str, Options]


def drops(epsilon: float, *balls: tuple[float, ...]) -> str:
    """Each ball is a centre and a radius."""
    depths = [
        f"{ball[-1]}-sqrt({'+'.join(f'({axis}-({x}))^2' for axis, x in zip('xyz', ball[:-1]))})" for ball in balls
    ]
    deepest = depths[0]
    for depth in depths[1:]:
        deepest = f"max({deepest},{depth})"
    return f"tanh(({deepest})/{math.sqrt(2) * epsilon:.6g})"


def boxes(length: float, epsilon: float, *meshes: tuple[str, float]) -> dict[str, Options]:
    """Each mesh is a form, and the side of a box in ε."""
    return {f"{form}, {box} ε": {"scheme": form, "mesh_n": round(length / (box * epsilon))} for form, box in meshes}


def graded(shape: str, **sizes: tuple[str, str]) -> dict[str, Options]:
    return {
        f"{form}, {name.replace('_', ' ')}": {"scheme": form, "mesh": GRADED.format(shape=shape, size=size)}
        for name, (form, size) in sizes.items()
    }


TWO_DROPS = {"epsilon": 0.02, "initial": drops(0.02, (0.37, 0, 0.23), (1.04, 0, 0.226)), "ts_max_time": 16}
MIXED, C0IP = "mixed", "c0ip"
CASES = {
    "two drops": Case(
        TWO_DROPS | {"mesh_length": (1.4, 0.4)},
        0.5,
        boxes(1.4, 0.02, (MIXED, 0.6), (MIXED, 1.0), (MIXED, 1.8), (MIXED, 2.5), (C0IP, 0.7), (C0IP, 1.4), (C0IP, 2.0)),
    ),
    "two drops, graded": Case(
        TWO_DROPS,
        0.5,
        graded(
            STRIP,
            refined=(MIXED, "0.011"),
            fine_in_the_drops=(MIXED, f"Min(0.12, 0.015 + 0.7 * Max(0, {TO_THE_DROPS} - 0.36))"),
            fine_at_their_first_outlines=(MIXED, f"Min(0.12, 0.014 + Max(0, Abs({TO_THE_DROPS} - 0.23) - 0.04))"),
            coarser_to_the_right=(MIXED, "0.012 + 0.035 * x"),
            slightly_coarser_to_the_right=(C0IP, "0.01 + 0.012 * x"),
            even=(C0IP, "0.013"),
        ),
    ),
    "three drops, periodic": Case(
        {
            "epsilon": 0.015,
            "mesh_length": (0.9, 0.2),
            "mesh_periodic": "x",
            "initial": drops(0.015, (0.15, 0, 0.1), (0.44, 0, 0.103), (0.75, 0, 0.108)),
            "ts_max_time": 0.9,
        },
        0.05,
        boxes(0.9, 0.015, (MIXED, 0.6), (MIXED, 1.3), (MIXED, 2.8), (C0IP, 0.9), (C0IP, 2.2)),
    ),
    "drops in a disc": Case(
        {"epsilon": 0.025, "initial": drops(0.025, (-0.27, 0, 0.2), (0.26, 0, 0.19)), "ts_max_time": 3},
        0.1,
        graded(HALF_DISC, refined=(MIXED, "0.014"), fine=(MIXED, "0.027"), coarse=(MIXED, "0.07")),
    ),
    "drops on a wetted wall": Case(
        {
            "epsilon": 0.02,
            "mesh_length": (0.9, 0.3),
            "contact_angle": "bottom=60",
            "initial": drops(0.02, (0, -0.15, 0.3), (0.9, -0.145, 0.29)),
            "ts_max_time": 12,
        },
        0.3,
        boxes(0.9, 0.02, (MIXED, 0.6), (MIXED, 1.0), (MIXED, 2.0), (MIXED, 3.0)),
    ),
    "Flory-Huggins drops": Case(
        {
            "free_energy": "c*log(c)+(1-c)*log(1-c)+2.6*c*(1-c)",
            "mobility": "c*(1-c)",
            "kappa": 1.2,
            "mesh_length": (28, 14),
            "initial": "0.5+0.37*" + drops(1, (0, 0, 9), (28, 0, 8.7)),
            "ts_max_time": 40000,
        },
        1000,
        boxes(28, 1, (MIXED, 0.6), (MIXED, 1.1), (MIXED, 2.0), (MIXED, 3.2)),
    ),
    "spinodal decomposition": Case(
        {
            "epsilon": 0.04,
            "initial": "0.2+0.003*cos(5*pi*x)*cos(2*pi*y)+0.002*cos(pi*x)*cos(5*pi*y)",
            "ts_max_time": 0.07,
        },
        0.0,
        boxes(1, 0.04, (MIXED, 0.6), (MIXED, 1.5), (MIXED, 5.0), (C0IP, 0.5), (C0IP, 1.8)),
    ),
    "a wavy interface": Case(
        {
            "epsilon": 0.02,
            "mesh_length": (0.6, 0.5),
            "initial": "tanh((y-0.24-0.08*cos(pi*x/0.6))/0.02828)",
            "ts_max_time": 4,
        },
        0.02,
        boxes(0.6, 0.02, (MIXED, 0.6), (MIXED, 1.0), (MIXED, 3.0), (C0IP, 0.8), (C0IP, 2.0)),
    ),
    "two balls": Case(
        {
            "epsilon": 0.05,
            "mesh": "cube",
            "mesh_length": (0.8, 0.4, 0.4),
            "initial": drops(0.05, (0, 0, 0, 0.29), (0.8, 0, 0, 0.28)),
            "ts_max_time": 2,
        },
        0.05,
        boxes(0.8, 0.05, (MIXED, 0.8), (MIXED, 1.15), (MIXED, 2.0), (MIXED, 4.0)),
    ),
    "a ring that closes": Case(
        {
            "epsilon": 0.02,
            "mesh_length": 0.6,
            "initial": "tanh((0.13-abs(hypot(x,y)-0.35))/0.02828)",
            "ts_max_time": 1.5,
        },
        0.01,
        boxes(0.6, 0.02, (MIXED, 0.6), (MIXED, 1.5), (MIXED, 3.3), (C0IP, 1.0), (C0IP, 2.5)),
    ),
    "a bar that rounds off": Case(
        {
            "epsilon": 0.015,
            "mesh_length": (0.5, 0.3),
            "initial": "tanh((0.07-hypot(max(x-0.33,0),y))/0.02121)",
            "ts_max_time": 2,
        },
        0.005,
        boxes(0.5, 0.015, (MIXED, 0.6), (MIXED, 1.2), (MIXED, 2.8), (C0IP, 0.8), (C0IP, 2.1)),
    ),
}


def run(folder: Path, options: Options) -> chcda.Results:
    if "Field" in str(options.get("mesh")):
        if MPI.COMM_WORLD.rank == 0:
            folder.with_suffix(".geo").write_text(options["mesh"])
        options = options | {"mesh": folder.with_suffix(".geo")}
    with contextlib.redirect_stdout(io.StringIO()):
        return chcda.run(**STEPS | options, output=folder, restart=True)


def time_of_the_event(results: chcda.Results, relaxed: float, fall: float) -> float:
    times, energies = results.history["time"], results.history["energy"]
    level = np.interp(relaxed, times, energies) - fall / 2
    after = int(np.argmax(energies < level))
    return float(np.interp(level, energies[[after, after - 1]], times[[after, after - 1]])) if after else math.inf


def main(folder: Path, names: list[str]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    say = print if MPI.COMM_WORLD.rank == 0 else lambda *_, **__: None
    say("| Case | Mesh | The event is late by | Estimate | `resolved` |\n|---|---|---|---|---|")
    for number, name in enumerate(CASES):
        if names and name not in names:
            continue
        case = CASES[name]
        refined, *others = (
            run(folder / f"case{number}_mesh{index}", case.options | mesh)
            for index, mesh in enumerate(case.meshes.values())
        )
        energies = refined.history["energy"]
        fall = float(np.interp(case.relaxed, refined.history["time"], energies) - energies[-1])
        right = time_of_the_event(refined, case.relaxed, fall)
        for mesh, results in zip(list(case.meshes)[1:], others):
            late, report = time_of_the_event(results, case.relaxed, fall) / right - 1, results.report or {}
            is_wrong = abs(late) > MUST_FAIL if report["resolved"] else abs(late) < MUST_PASS
            cells = [name, mesh, f"{late:.1%}" if late < math.inf else "it never comes"]
            cells += [f"{report['resolution']['error_estimate']:.1%}", "yes" if report["resolved"] else "no"]
            say(f"| {' | '.join(cells)}{', wrongly' if is_wrong else ''} |", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
