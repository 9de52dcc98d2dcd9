"""Refuses, before any large allocation, what cannot fit or cannot be meant. See docs/reference/cluster.md."""

import math
import os
import resource
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from chcda.assimilation.omega import VaryingOmega
from chcda.options.settings import MOST_STEPS, Settings
from chcda.physics.cahn_hilliard.material import Material
from chcda.problem.defaults import omegas_of
from chcda.stepping.schedule import Schedule
from chcda.support.errors import InputError
from chcda.support.runtime import MPI, PETSc

# The quadratic nodes for each cell of a large mesh, by dimension.
NODES_A_CELL = {2: 2.0, 3: 4 / 3}
# The same for the points of its DMPlex: cells, faces, edges and vertices.
POINTS_A_CELL = {2: 3.0, 3: 13 / 3}
# A margin for ghost rows, an uneven partition and the boundary's nodes, which the counts here leave out. A judgement.
INDEX_MARGIN = 1.2
# Figures of memory are set below what runs take, so one that passes may still need more. For each cell before
# -dm_refine, rank 0 takes 160 bytes on the square, 220 on the cube, and 330 or 530 from a file in 2D or 3D.
BYTES_A_SOURCE_CELL = 150
# By default an adaptive mesh may grow until it would take all memory at this many times the least figures.
MARGIN_OF_AN_ADAPTIVE_MESH = 2.5
# A judgement: a finer lattice of sensors is a slip of the pen.
MOST_SENSORS = 10**7
# A twin may read its truth this rarely even in a shorter run, which a restart may lengthen. A judgement.
FREE_LOOKAHEAD = 1000
# Ratios of lengths past this leave double precision only four digits.
WIDEST_RATIO = 1e12
# Times go as the squares of lengths.
WIDEST_TIME_RATIO = WIDEST_RATIO**2
# The same limit for ω, beside the largest of the equation's own rates.
STRONGEST_NUDGING = 1e12
# A step must be this many round-offs of the time at its start, which leaves its size three digits.
LEAST_STEP_IN_ROUND_OFFS = 1e3


class NodeCost(NamedTuple):
    """What each node of the refined mesh takes."""

    unknowns: float
    entries: int  # of the largest matrix
    least_bytes: int  # in any run
    bytes_a_trajectory: int  # the least that each adds to that

    def bytes_for(self, trajectories: int) -> int:
        return self.least_bytes + trajectories * self.bytes_a_trajectory


# By dimension. The counts are the mixed form's. C0-IP has one unknown, and 23 or 63 entries.
WITHOUT_FLOW = {2: NodeCost(2, 46, 1200, 800), 3: NodeCost(2, 115, 3000, 2000)}
# The entries are the Jacobian's. Measured: one trajectory takes 4,700 bytes in 2D, and 15,000 with multigrid in 3D.
WITH_FLOW = {2: NodeCost(4.25, 224, 2100, 2300), 3: NodeCost(5.125, 802, 5500, 9000)}


def _memory_of_this_machine() -> float:
    """The physical memory, or less if a control group, as Slurm and containers use, says so."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            # Versions 2 and 1 of control groups. The limit of any enclosing group holds too.
            file = {"": "memory.max", "memory": "memory.limit_in_bytes"}.get(controllers)
            group = Path(f"/sys/fs/cgroup/{controllers}{name}")
            for folder in (group, *group.parents) if file else ():
                with suppress(OSError, ValueError):
                    limits.append(int((folder / str(file)).read_text()))
    return float(min(limits))


def _memory_of_this_process() -> float:
    """The limit on this process's memory, as `ulimit -v` sets it."""
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return math.inf if limit == resource.RLIM_INFINITY else float(limit)


class Capacity:
    """What the job's machines can hold. Making it is collective."""

    def __init__(self, comm: MPI.Comm, has_flow: bool = False) -> None:
        self._costs = WITH_FLOW if has_flow else WITHOUT_FLOW
        own = MPI.Get_processor_name(), _memory_of_this_machine(), _memory_of_this_process()
        names, of_machines, of_processes = zip(*comm.allgather(own))
        self.ranks, self.root_memory = comm.size, min(of_machines[0], of_processes[0])
        self.memory = min(sum(dict(zip(names, of_machines)).values()), sum(of_processes))

    def room_for_cells(self, dimension: int, trajectories: int) -> int:
        """The most cells of an adaptive mesh that the memory and PETSc's integers surely hold."""
        cost = self._costs[dimension]
        a_node = cost.bytes_for(trajectories)
        indexed = np.iinfo(PETSc.IntType).max / INDEX_MARGIN / max(cost.unknowns, cost.entries / self.ranks)
        return int(min(self.memory / (MARGIN_OF_AN_ADAPTIVE_MESH * a_node), indexed) / NODES_A_CELL[dimension])

    def check_mesh(self, what: str, cells: float, dimension: int, refinements: int, trajectories: int) -> None:
        """Refuses a mesh that is too large for the memory or for PETSc's integers. `what` names its options."""
        nodes, cost = cells * 2.0 ** (dimension * refinements) * NODES_A_CELL[dimension], self._costs[dimension]
        what += f" with -dm_refine {refinements}" if refinements else ""
        # PETSc numbers the unknowns of all ranks, the points of the mesh on rank 0, and the entries of a rank's rows.
        in_all = max(nodes * cost.unknowns, cells * POINTS_A_CELL[dimension])
        on_a_rank, room = nodes * cost.entries / self.ranks, np.iinfo(PETSc.IntType).max / INDEX_MARGIN
        needed = nodes * cost.bytes_for(trajectories)
        if needed > self.memory:
            raise InputError(
                f"{what} has about {nodes:.2g} unknowns, which need at least {gibibytes(needed)} of memory, "
                f"and this job has {gibibytes(self.memory)}. Use a coarser mesh, or more machines. The default mesh "
                "follows the interface's width, so check that -mesh_length is in the units of -epsilon or -kappa."
            )
        if max(in_all, on_a_rank) > room:
            ranks = f"{math.ceil(self.ranks * on_a_rank / room):,} ranks or more, " if in_all <= room else ""
            raise InputError(
                f"{what} has about {nodes:.2g} unknowns, too many for this PETSc's 32-bit integers. "
                f"Use a coarser mesh, {ranks}or a PETSc built --with-64-bit-indices."
            )
        if cells * BYTES_A_SOURCE_CELL > self.root_memory:
            raise InputError(
                f"{what} has {cells:.2g} cells before refinement, more than rank 0 can hold while it partitions them. "
                "Start from a coarser mesh, and refine it with -dm_refine."
            )


@dataclass(frozen=True)
class CellLimit:
    """The limit on the cells of an adaptive mesh: that of -mesh_max_cells, or else the `room` in the memory."""

    given: int | None
    room: int

    @property
    def most(self) -> int:
        return self.given or self.room

    @property
    def trial(self) -> int:
        """No step is solved on a trial mesh, so it may pass a given limit that is below the memory's."""
        return max(self.most, self.room)

    def refusal(self, subject: str, cells: int) -> str:
        of_memory = f"this job's memory holds about {self.room:,}, the default of -mesh_max_cells"
        limit = f"-mesh_max_cells {self.given} allows fewer" if self.given else of_memory
        return f"{subject} needs {cells:,} cells or more, and {limit}"


def gibibytes(size: float) -> str:
    return f"{size / 2**30:.3g} GiB"


def check_lookahead(capacity: Capacity, settings: Settings, schedule: Schedule, unknowns: int) -> None:
    """Refuses a twin's readings if they are too rare. For a linear bridge, its truth keeps each state up to one."""
    every, memory = settings.observations_every, capacity.memory
    steps = min(
        (schedule.end_time - schedule.start_time) / settings.ts_dt,
        math.inf if schedule.end_step is None else schedule.end_step,
    )
    if every > max(steps, FREE_LOOKAHEAD):
        raise InputError(f"-observations_every {every} is more than the run's {steps:,.0f} steps. Give a smaller one.")
    if settings.observations_bridge == "linear" and 8.0 * every * unknowns > memory:
        raise InputError(
            f"-observations_every {every} keeps as many states of the truth, in {gibibytes(8.0 * every * unknowns)}, "
            f"and this job has {gibibytes(memory)}. Leave -observations_bridge linear out."
        )


def check_lattice(per_side: int, dimension: int) -> None:
    if per_side**dimension > MOST_SENSORS:
        raise InputError(f"-sensors_grid {per_side} gives more than {MOST_SENSORS:,} sensors. Use a coarser lattice.")


def check_scales(settings: Settings, material: Material, diameter: float, duration: float) -> None:
    """Refuses lengths, times and rates that are too far apart. The limits are on ratios, so they hold in any units."""
    epsilon, step = material.epsilon, settings.ts_dt
    if not 1 / WIDEST_RATIO <= epsilon / diameter <= WIDEST_RATIO:
        raise InputError(
            f"the interface length is {epsilon:.3g}, and the domain is {diameter:.3g} across. "
            "Give -epsilon (or -kappa and -barrier) in the mesh's units."
        )
    if not 1 / WIDEST_TIME_RATIO <= step * material.rate <= WIDEST_TIME_RATIO:
        raise InputError(
            f"-ts_dt is {step:g}, and an interface forms in a time of {1 / material.rate:.3g}. "
            "Give -ts_dt and -mobility in the same units."
        )
    _check_step_count(settings, duration)
    most = STRONGEST_NUDGING / min(step, 1 / material.rate)
    if settings.ts_adapt_type == "none" and settings.ts_max_steps is not None:
        duration = min(duration, settings.ts_max_steps * step)
    for omega in omegas_of(settings) if settings.nudge_omega else ():
        if isinstance(omega, VaryingOmega):  # Where the end is not known, each step checks its own.
            omega.check(settings.ts_init_time, settings.ts_init_time + (duration if duration < math.inf else 0), most)
        elif omega > most:
            raise InputError(f"-nudge_omega {omega:g} would drown the equation in round-off. Keep it below {most:.3g}.")


def _check_step_count(settings: Settings, duration: float) -> None:
    start = settings.ts_init_time
    if settings.ts_max_time is not None and settings.ts_max_time <= start:
        raise InputError(
            f"-ts_max_time {settings.ts_max_time:.15g} is not after the start, at t = {start:.15g}. "
            "Give the time at the end, on the same clock as -ts_init_time."
        )
    if settings.ts_dt < LEAST_STEP_IN_ROUND_OFFS * math.ulp(start):
        raise InputError(
            f"steps of {settings.ts_dt:g} are lost in the round-off of t = {start:.15g}. "
            "Count the time from a nearer origin than this -ts_init_time, or give a larger -ts_dt."
        )
    fixed = settings.ts_adapt_type == "none"
    name, step = ("ts_dt", settings.ts_dt) if fixed else ("ts_adapt_dt_max", settings.ts_adapt_dt_max)
    if step is not None and settings.ts_max_steps is None and duration / step > MOST_STEPS:
        raise InputError(
            f"reaching t = {start + duration:g} with -{name} {step:g} takes {duration / step:.2g} steps; the limit is "
            f"{MOST_STEPS:.0e}. Give a larger -{name}, or an earlier -ts_max_time."
        )
