"""Two-phase flow: the rising bubble beside DOLFINx and Ambit, and what Stokes flow adds to the time of a run."""

import json
import re
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmark import hysing
from benchmark.measure import MIB, Measured, Runner, print_row
from benchmark.peer_environment import ambit_folder, peer_programs

BUBBLE, STOKES = Path("run/cases/rising_bubble.opts"), Path("run/cases/stokes_flow.opts")
# The cheapest settings that we found to meet the tolerance. ε is that of the energy in hysing.py, and `size` the side
# of a fine cell. A factorisation serves `factor_every` steps.
DOLFINX = {"epsilon": 0.014, "size": 0.025, "steps": 100, "mobility": 7e-6, "factor_every": 8}
AMBIT = {"epsilon": 0.014, "size": 0.025, "steps": 150, "mobility": 8e-5, "factor_every": 4}
SHORT_STEPS, SHORT_RUN = 3, " -ts_max_time 0.1 -output_times 0.1"


def _peer(bench: Runner, script: str, case: dict[str, Any], *libraries: Path) -> Callable[[], Measured]:
    """A run of a peer. Its forms are compiled here, so that their time does not count."""
    programs, path = peer_programs(), ":".join(map(str, [Path(__file__).parents[1], *libraries]))
    launcher: list[str | Path] = ["env", f"PYTHONPATH={path}", programs / "mpiexec", "-n", str(bench.ranks)]

    def run(name: str, changes: dict[str, Any]) -> Measured:
        folder = bench.folder / name
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "case.json").write_text(json.dumps(case | changes, indent=1))
        module: list[str | Path] = [programs / "python", "-s", "-m", f"benchmark.bubble_{script}"]
        return bench.time(name, [*launcher, *module, folder / "case.json", folder])

    run(f"bubble-{script}-compile", {"stop": 1})
    return partial(run, f"bubble-{script}", {"stop": SHORT_STEPS} if bench.short else {})


def _chcda(bench: Runner) -> Callable[[], Measured]:
    line = f"run -options_file {BUBBLE}" + SHORT_RUN * bench.short
    return partial(bench.chcda, "bubble-chcda", line)


def _dolfinx(bench: Runner) -> Callable[[], Measured]:
    return _peer(bench, "dolfinx", DOLFINX)


def _ambit(bench: Runner) -> dict[str, Measured]:
    return {"Ambit (one run)": _peer(bench, "ambit", AMBIT, ambit_folder())()}


def print_bubbles(runs: Mapping[str, Measured]) -> None:
    """A run counts if it reaches the end with every figure within the tolerance. Only those are compared."""
    print_row("Program", "Seconds", "Unknowns", "MiB a rank", *hysing.PUBLISHED, "Counts", header=True)
    counted = {}
    for label, run in runs.items():
        table = np.genfromtxt(run.folder / "morphology.csv", delimiter=",", names=True, ndmin=1)
        figures = [f"{figure:.4f} ({error:+.2%})" for figure, error in zip(hysing.figures(table), hysing.errors(table))]
        if hysing.is_accurate(table):
            counted[label] = run.seconds
        sizes = f"{run.unknowns:,}", run.peak_bytes // MIB
        print_row(label, f"{run.seconds:.1f}", *sizes, *figures, "yes" if label in counted else "no")
    if len(runs) == 1:
        return
    ours = counted.pop("chcda", None)
    if ours is None or not counted:
        print(f"\nThere is no ratio: it needs chcda and a peer to end within {hysing.TOLERANCE:.0%} on each figure.")
    else:
        fastest = min(counted, key=counted.__getitem__)
        print(
            f"\nThe fastest peer that counts is {fastest}. It takes {counted[fastest] / ours:.2f} times chcda's time."
        )


def bubble(bench: Runner) -> None:
    """Hysing's rising bubble to 1%, beside a tuned DOLFINx script and Ambit"""
    runs = bench.in_turn({"chcda": _chcda(bench), "DOLFINx": _dolfinx(bench)})
    print_bubbles(runs | (_ambit(bench) if bench.plain else {}))


def bubble_chcda(bench: Runner) -> None:
    """chcda's row of `bubble`"""
    print_bubbles(bench.in_turn({"chcda": _chcda(bench)}))


def bubble_dolfinx(bench: Runner) -> None:
    """DOLFINx's row of `bubble`"""
    print_bubbles(bench.in_turn({"DOLFINx": _dolfinx(bench)}))


def bubble_ambit(bench: Runner) -> None:
    """Ambit's row of `bubble`"""
    print_bubbles(_ambit(bench))


def stokes(bench: Runner) -> None:
    """a periodic mixture with Stokes flow, beside the same run without flow"""
    bench.folder.mkdir(parents=True, exist_ok=True)
    still = bench.folder / "no_flow.opts"
    still.write_text(re.sub(r"^-viscosity .*\n", "", STOKES.read_text(), flags=re.MULTILINE))
    end = SHORT_RUN * bench.short
    lines = {
        "Stokes flow": ("stokes", f"{STOKES}"),
        "No flow": ("stokes-still", f"{still}"),
        "No flow, adaptive BDF": ("stokes-still-bdf", f"{still} -ts_type bdf -ts_adapt_type basic"),
    }
    runs = bench.in_turn(
        {label: partial(bench.chcda, name, f"run -options_file {line}{end}") for label, (name, line) in lines.items()}
    )
    print_row("Run", "Seconds", "Flow's time over this", "Steps", "Unknowns", "MiB a rank", "Last energy", header=True)
    for label, run in runs.items():
        times = f"{run.seconds:.2f}", f"{runs['Stokes flow'].seconds / run.seconds:.1f}"
        sizes = run.steps, f"{run.unknowns:,}", run.peak_bytes // MIB
        print_row(label, *times, *sizes, f"{run.history['energy'][-1]:.6f}")
