"""sweep.csv: a row for each member of a sweep, with its last error and the rate at which its error fell."""

import math
from collections.abc import Sequence

from chcda.assimilation.decay_rate import decay_rate
from chcda.assimilation.instrument import TruthFeed
from chcda.assimilation.omega import Omega, VaryingOmega
from chcda.assimilation.trajectory_set import TrajectorySet
from chcda.results.folder import Folder
from chcda.results.history import History, write_csv

# The columns, each with its format on the terminal.
COLUMNS = {"sensors_grid": "d", "nudge_omega": "g", "error_l2": ".3e", "decay_rate": ".4g", "sensors": "d"}
COLUMNS |= {"seed": "d", "error_2h": ".3e", "error_velocity": ".3e", "omega_formula": "s"}
COLUMN_WIDTH = 14


def write_sweep(
    folder: Folder,
    history: History,
    simulation: TrajectorySet,
    combinations: Sequence[tuple[int, Omega, int]],
    with_seeds: bool,
) -> str:
    """For rank 0. `combinations` has each member's lattice, ω and seed. Returns the table as text for the terminal."""
    half_gap_in_l2, rows = simulation.material.half_gap * math.sqrt(simulation.space.measure), []
    times, last = history.column("time"), history.last_row()
    has_formulas = any(isinstance(omega, VaryingOmega) for _, omega, _ in combinations)
    for (grid, omega, seed), member in zip(combinations, simulation.members):
        assert isinstance(member.feed, TruthFeed)
        errors = history.column(f"error_l2{member.suffix}")
        row: dict[str, float | str] = {
            "sensors_grid": grid,
            "nudge_omega": omega.mean(times[0], times[-1]) if isinstance(omega, VaryingOmega) else omega,
            "error_l2": errors[-1],
            "decay_rate": decay_rate(times, errors / half_gap_in_l2),
            "sensors": member.feed.instrument.count,
        }
        row |= {"seed": seed} if with_seeds else {}
        further = ("error_2h", "error_velocity")
        row |= {name: last[name + member.suffix] for name in further if name + member.suffix in last}
        rows.append(row | ({"omega_formula": _as_cell(omega)} if has_formulas else {}))
    write_csv(folder.sweep, list(rows[0]), (row.values() for row in rows))
    lines = [list(rows[0]), *([format(value, COLUMNS[name]) for name, value in row.items()] for row in rows)]
    return "\n".join("".join(f" {cell}".rjust(COLUMN_WIDTH) for cell in line) for line in lines)


def _as_cell(omega: Omega) -> str:
    """A formula as `f1=…`, which no spreadsheet evaluates. Semicolons stand for commas, since NumPy knows no quotes."""
    if not isinstance(omega, VaryingOmega):
        return "constant"
    return f"f{omega.number}=" + "".join(omega.text.split()).replace(",", ";")
