"""morphology.csv: for each snapshot, the phase of high c, as the set where c is above the middle of the two phases.

length = |Ω| / interface is the usual measure of a coarsening structure; it grows as t^(1/3).
With boxes of 1.25 ε, a circle of radius 5 ε has its area and perimeter within 0.03%, and a sphere within 0.2%.
With flow, the table also has the phase's circularity, its centre and its velocity.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress

import numpy as np

from chcda.fem import level_set
from chcda.fem.space import Space
from chcda.results.atomic import writing
from chcda.results.blocks import verify_together
from chcda.results.checkpoint import Checkpoint
from chcda.results.field_names import further_name
from chcda.results.folder import Folder, step_file
from chcda.results.history import History
from chcda.results.layout import FileOrder
from chcda.results.phase_motion import centre_and_velocity
from chcda.results.store import DamagedFile, reading
from chcda.results.tables import ResultTable
from chcda.support.arrays import Floats
from chcda.support.errors import InputError
from chcda.support.parallel import from_root, together
from chcda.support.runtime import MPI, logged

QUANTITIES = ("phase_fraction", "interface", "length", "domains")
COLUMNS = ["time", *QUANTITIES]
DATASET = "morphology"
# A value this near the middle, in φ or in parts of the largest value, is on it. Otherwise round-off would
# give a uniform state an interface, and decide whether the squares of a chequerboard touch.
ROUND_OFF, SOLVER_ERROR = 1e-12, 1e-8


def quantities_of_flow(dimension: int) -> list[str]:
    return ["circularity", *(f"{name}_{axis}" for name in ("centre", "velocity") for axis in "xyz"[:dimension])]


@logged("chcdaMorphology")
def measure(space: Space, phi: Floats, velocity: Floats | None = None) -> list[float]:
    """Collective. The QUANTITIES of a field whose phases are ±1, and with a velocity those of flow after them.

    Without an interface, the length and the circularity are NaN.
    """
    largest = space.comm.allreduce(float(abs(phi).max(initial=0)), MPI.MAX)
    local = space.with_ghosts(np.where(abs(phi) > max(ROUND_OFF, SOLVER_ERROR * largest), phi, 0.0))
    inside, interface = level_set.measures(space, local)
    # The two sums of the cells' measures differ by round-off, and one phase alone should give exactly 1.
    fraction = round(inside / space.measure, 10) if not interface else inside / space.measure
    length = space.measure / interface if interface else math.nan
    row = [fraction, interface, length, level_set.count_components(space, local)]
    if velocity is None:
        return row
    # The circumference of the circle with this area, or the area of the sphere with this volume.
    least = math.sqrt(4 * math.pi * inside) if space.dimension == 2 else (36 * math.pi * inside**2) ** (1 / 3)
    return [*row, least / interface if interface else math.nan, *centre_and_velocity(space, local, velocity)]


def rows_in(folder: Folder) -> Floats:
    """The rows of a folder's morphology.csv for a single field, or none if it cannot be read."""
    with suppress(InputError):
        if folder.morphology.exists():
            columns = ResultTable(folder.morphology, COLUMNS).columns([], COLUMNS[:1], COLUMNS[1:])
            return np.column_stack([columns[name] for name in COLUMNS])
    return np.empty((0, len(COLUMNS)))


def joined(earlier: Floats, later: Floats, time: float) -> Floats:
    """The earlier rows up to this time, and then the later ones, which may have the columns of flow too."""
    earlier = earlier[earlier[:, 0] <= time]
    earlier = np.pad(earlier, ((0, 0), (0, later.shape[1] - earlier.shape[1])), constant_values=np.nan)
    return np.vstack([earlier, later[later[:, 0] > earlier[:, 0].max(initial=-np.inf)]])


class Morphology:
    """The table for `phi`, or for each member of a sweep. Every method but `datasets` is collective."""

    def __init__(self, comm: MPI.Comm, folder: Folder, names: Sequence[str], flow_dimension: int = 0) -> None:
        self._comm, self._folder = comm, folder
        self._names = [name for name in names if name.startswith("phi")]
        quantities = [*QUANTITIES, *(quantities_of_flow(flow_dimension) if flow_dimension else ())]
        columns = [quantity + name.removeprefix("phi") for name in self._names for quantity in quantities]
        self._table = History(["time", *columns], np.empty(0))  # It has its rows on rank 0 alone.
        self._is_open = False

    def take(self, time: float, space: Space, fields: Mapping[str, Floats], results: Mapping[str, Floats]) -> None:
        """Adds a row. The `fields` are scaled, so that their phases are ±1, and the `results` beside them are not."""
        row = self._row(time, space, fields, results)
        with together(self._comm):
            if self._comm.rank == 0:
                self._table.append(row)
                self._open()

    def _row(
        self, time: float, space: Space, fields: Mapping[str, Floats], results: Mapping[str, Floats]
    ) -> list[float]:
        rows = (measure(space, fields[name], results.get(further_name(name, "velocity"))) for name in self._names)
        return [time, *(value for row in rows for value in row)]

    def _open(self) -> None:
        if not self._is_open:
            self._table.open(self._folder.morphology)
            self._is_open = True

    def resume(
        self,
        checkpoint: Checkpoint,
        snapshots: Sequence[tuple[int, float]],
        layout: FileOrder,
        scaled: Callable[[Floats], Floats],
        warn: Callable[[str], None],
    ) -> None:
        """Goes back to the checkpoint's rows. One of the first release has none, so its snapshots are measured."""
        rows = from_root(self._comm, lambda: checkpoint.array(DATASET))
        if rows is None:
            rows = np.empty((0, len(self._table.columns)))
            for step, time in snapshots:
                try:
                    fields = self._saved_fields(step, layout)
                except DamagedFile as damage:
                    warn(f"{damage}. {self._folder.morphology.name} has no row for it.")
                    continue
                fields = {name: scaled(field) for name, field in fields.items()}
                rows = np.vstack([rows, self._row(time, layout.space, fields, {})])
        with together(self._comm), writing(self._folder.morphology):
            if self._comm.rank == 0 and len(rows):
                if self._folder.fit.exists():  # The rows of learn's movie stand before those of its forecast.
                    rows = joined(rows_in(self._folder), rows, rows[0, 0])
                self._table = History(self._table.columns, rows)
                self._open()
            elif self._comm.rank == 0:
                self._folder.morphology.unlink(missing_ok=True)

    def _saved_fields(self, step: int, layout: FileOrder) -> dict[str, Floats]:
        path = self._folder.fields / step_file(step)
        verify_together(self._comm, path, ["snapshot"])
        with together(self._comm), reading(path) as file:
            datasets = {name: file[f"fields/{name}"] for name in self._names}
            if any(len(dataset) != layout.point_count for dataset in datasets.values()):
                raise DamagedFile(f"{path} belongs to another run")
            blocks = {name: dataset[layout.block] for name, dataset in datasets.items()}
        return {name: layout.from_block(block) for name, block in blocks.items()}

    def datasets(self) -> dict[str, Floats]:
        """The table as a checkpoint keeps it, on rank 0."""
        return {DATASET: self._table.rows}
