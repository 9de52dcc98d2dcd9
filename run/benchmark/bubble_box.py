"""What both peers share for the rising bubble: a graded mesh, and the record. It runs in the peers' environment."""

from pathlib import Path
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

from benchmark import hysing

COMM = MPI.COMM_WORLD
# The interface stays within ACROSS in x and within PATH in y, or within WINDOW if that rises with the bubble.
ACROSS, PATH, WINDOW = (0.15, 0.85), (0.23, 1.29), (0.23, 0.77)
# Beyond those, each cell is this many times as wide as the last.
GROWTH = 1.6
# For measuring, a cell is cut into this many strips each way.
STRIPS = 3
# The published curves, read at this interval, have their extremes within 0.1%.
RECORD_EVERY = 0.1


def _grid_lines(low: float, high: float, length: float, size: float) -> np.ndarray:
    def widening(gap: float) -> np.ndarray:
        offsets = np.cumsum(GROWTH ** np.arange(round(np.log1p(gap / size * (1 - 1 / GROWTH)) / np.log(GROWTH))))
        return np.asarray(offsets * gap / offsets[-1])

    fine = np.linspace(low, high, round((high - low) / size) + 1)
    return np.concatenate([low - widening(low)[::-1], fine, high + widening(length - high)])


def graded_mesh(size: float, heights: tuple[float, float]) -> mesh.Mesh:
    """Rectangles, which are squares of this size between the two heights."""
    lines = _grid_lines(*ACROSS, hysing.WIDTH, size), _grid_lines(*heights, hysing.HEIGHT, size)
    counts = [len(line) - 1 for line in lines]
    domain = mesh.create_rectangle(
        COMM, [(0, 0), counts], counts, mesh.CellType.quadrilateral, ghost_mode=mesh.GhostMode.none
    )
    for coordinate, line in zip(domain.geometry.x.T, lines):
        coordinate[:] = line[np.rint(coordinate).astype(int)]
    return domain


def on_lids(points: np.ndarray) -> np.ndarray:
    return np.asarray(np.isclose(points[1], 0) | np.isclose(points[1], hysing.HEIGHT))


def on_sides(points: np.ndarray) -> np.ndarray:
    return np.asarray(np.isclose(points[0], 0) | np.isclose(points[0], hysing.WIDTH))


def at_corner(points: np.ndarray) -> np.ndarray:
    return np.asarray(np.isclose(points[0], 0) & np.isclose(points[1], hysing.HEIGHT))


class BubbleRecord:
    """The rows of morphology.csv. They describe the zero level set of φ, and the means over its inner side."""

    def __init__(self, domain: mesh.Mesh, phi: Any, rise: Any, steps: int) -> None:
        ticks, side = np.linspace(0, 1, STRIPS + 1), STRIPS + 1
        fields = ufl.as_vector([*ufl.SpatialCoordinate(domain), rise, phi])
        self._fields = fem.Expression(fields, np.array([(x, y) for y in ticks for x in ticks]))
        first = np.arange(side**2).reshape(side, side)[:-1, :-1].reshape(-1, 1, 1)
        self._triangles = (first + np.array([[0, 1, side + 1], [0, side + 1, side]])).reshape(-1, 3)
        self._domain, self._steps = domain, steps
        self._cells = np.arange(domain.topology.index_map(2).size_local, dtype=np.int32)
        self._rows: list[tuple[float, ...]] = []

    def take(self, step: int) -> None:
        if step % max(round(RECORD_EVERY / hysing.END * self._steps), 1) and 1 < step < self._steps:
            return
        values = self._fields.eval(self._domain, self._cells)
        triangles = values[values[..., 3].max(axis=1) > 0][:, self._triangles].reshape(-1, 3, 4)
        length, area, *moments = COMM.allreduce(hysing.bubble_integrals(triangles))
        if not length > 0:
            raise SystemExit(f"The bubble is lost at step {step}.")
        time = step / self._steps * hysing.END
        self._rows.append((time, 2 * np.sqrt(np.pi * area) / length, *np.divide(moments, area)))

    def write(self, folder: Path, unknowns: int) -> None:
        if COMM.rank == 0:
            print(f"unknowns {unknowns}")
            header = ",".join(hysing.COLUMNS)
            np.savetxt(folder / "morphology.csv", self._rows, delimiter=",", header=header, comments="")
