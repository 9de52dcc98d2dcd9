"""From the options of the sensors to the instrument that takes simulated readings. Every function is collective."""

import functools
import math
from collections.abc import Callable

import numpy as np

from chcda.assimilation.instrument import Instrument, Placed, Trail
from chcda.inputs.tables.paths import SensorPaths
from chcda.mesh.geometry import place
from chcda.observations.file_feed import require_some_inside
from chcda.observations.motion import AlongPaths, Jumps, Motion, Occasion, Raster
from chcda.observations.operator import ObservationOperator
from chcda.observations.pixels import place_pixels, place_windows
from chcda.observations.scott_zhang import CoarseMesh, interpolants
from chcda.observations.sensors import lattice
from chcda.physics.flow.two_phase import TwoPhaseFlow
from chcda.problem.defaults import end_time_of, reads_velocity
from chcda.problem.limits import check_lattice
from chcda.problem.observations import warn_of_outside
from chcda.problem.problem import Problem
from chcda.problem.sensor_table import SensorTable, load_sensor_table
from chcda.support.arrays import Floats, Mask
from chcda.support.errors import InputError
from chcda.support.parallel import from_root

# The dataset of a checkpoint that holds the rows of a `Trail`.
TRAIL = "sensor_trail"
# Paths are tested for leaving the domain at their waypoints, and at about so many points between those. A judgement.
PATH_SAMPLES = 10_000
# A coarse mesh may leave this part of the domain uncovered without a warning, as at a curved wall. A judgement.
MOST_UNCOVERED = 0.01


def sensor_table_of(problem: Problem) -> SensorTable | None:
    return load_sensor_table(problem.request, problem.settings, problem.saved, problem.space.dimension)


def instrument_of(problem: Problem, grid: int, table: SensorTable | None, subject: Problem) -> Instrument:
    """Sensors that nudge the problem, and read the field of `subject`."""
    return _Builder(problem, grid, table, subject).instrument()


class _Builder:
    """A sensor counts only where it is in the meshes of both the problem and the subject."""

    def __init__(self, problem: Problem, grid: int, table: SensorTable | None, subject: Problem) -> None:
        check_lattice(grid if table is None else 1, problem.space.dimension)
        self._problem, self._subject, self._settings = problem, subject, problem.settings
        self._meshed = [problem] if subject.space is problem.space else [problem, subject]
        self._bounds, self._grid = problem.space.mesh.bounds, grid if table is None else None
        self._table = lattice(self._bounds, grid) if table is None else table
        self._source = f"-sensors_grid {grid}" if table is None else f"-sensors {problem.settings.sensors}"
        self._extent = self._bounds[1] - self._bounds[0]
        self._as_points_of: tuple[Placed, Placed] | None = None

    def instrument(self) -> Instrument:
        problem, settings, motion = self._problem, self._settings, self._motion()
        place_at, remark, replay = self._point_sensors, "", "-nudge_type average"
        seed = settings.seeds[0] if settings.seeds and problem.request.command == "sweep" else settings.seed
        if motion is None:
            first = self._fixed()
        else:
            self._check_that_they_can_move()
            if settings.nudge_type == "average":
                # All pixels together are as large as the bounding box, as those of a fixed lattice are.
                width = (self._extent.prod() / motion.most) ** (1 / len(self._extent))
                place_at = functools.partial(self._windows, np.full(len(self._extent), width))
                remark, replay = f" with pixels {width:.12g} wide", f"{replay} -observations_pixel {width:.12g}"
            first = place_at(motion.points(Occasion(0, settings.ts_init_time, seed)))
        if settings.observations_out and settings.nudge_type == "average" and problem.saved is None:
            problem.reporter.notice(f"the saved readings are means over pixels. To nudge toward them, give {replay}.")
        stored = from_root(problem.comm, lambda: problem.saved.array(TRAIL) if problem.saved else None)
        trail = Trail(np.empty((0, 1 + len(self._extent))) if stored is None else stored, seed)
        deviation = settings.sensors_noise / problem.material.half_gap
        as_points = self._as_points if reads_velocity(settings) else None
        form = self._subject.form
        is_known = not isinstance(form, TwoPhaseFlow) or form.fluid.has_inertia
        return Instrument(
            first, deviation, settings.seed, self._rescaled, motion, place_at, trail, remark, as_points, is_known
        )

    def _as_points(self, placed: Placed) -> Placed:
        """Point sensors in the places of these. They are kept while these stay the same, so that no matrix changes."""
        if placed.nudging.stencils is not None:
            return placed
        if self._as_points_of is None or self._as_points_of[0] is not placed:
            points = placed.nudging.points
            self._as_points_of = placed, self._point_sensors(points[self._inside(points)])
        return self._as_points_of[1]

    def _rescaled(self, readings: Floats) -> Floats:
        ours, theirs = self._problem.material, self._subject.material
        return readings if ours.wells == theirs.wells else ours.scaled(theirs.unscaled(readings))

    def _inside(self, points: Floats) -> Mask:
        return np.all([one.placer.inside(points) for one in self._meshed], axis=0)

    def _in_both(self, operator: Callable[[Problem], ObservationOperator]) -> Placed:
        operators = [operator(one) for one in self._meshed]
        return Placed(operators[0], operators[-1])

    def _point_sensors(self, points: Floats) -> Placed:
        return self._in_both(lambda one: one.placer.place(points))

    def _windows(self, sides: Floats, points: Floats) -> Placed:
        return self._in_both(lambda one: place_windows(one.space, points, sides))

    def _fixed(self) -> Placed:
        problem, points = self._problem, self._table
        assert not isinstance(points, SensorPaths)
        if self._settings.nudge_type == "scott_zhang":
            return self._scott_zhang(points)
        inside = self._inside(points)
        require_some_inside(inside, points, problem.placer, self._source)
        if self._grid is None and not inside.all():
            warn_of_outside(problem.reporter, points[~inside], self._source)
        if self._settings.nudge_type != "average":
            return self._point_sensors(points[inside])
        pitch = None if self._grid is None else self._extent / self._grid
        return self._in_both(lambda one: place_pixels(one.space, points[inside], pitch))

    def _scott_zhang(self, points: Floats) -> Placed:
        space, grid = self._problem.space, self._grid
        coarse = CoarseMesh.of_points(space, points) if grid is None else CoarseMesh.of_boxes(self._bounds, grid)
        operators = interpolants([one.space for one in self._meshed], coarse)
        require_some_inside(np.ones(len(operators[0]), bool), points, self._problem.placer, self._source)
        if (uncovered := 1 - operators[0].weights.sum() / space.measure) > MOST_UNCOVERED:
            self._problem.reporter.warn(
                f"{self._source}: {uncovered:.0%} of the domain is outside the mesh whose vertices are the sensors, "
                "and is not nudged. Add sensors on the walls or beyond them."
            )
        return Placed(operators[0], operators[-1])

    def _motion(self) -> Motion | None:
        kind, table = self._settings.sensors_motion, self._table
        if isinstance(table, SensorPaths):
            if kind != "none":
                raise InputError(f"{self._source} has paths, and -sensors_motion {kind} would move them too. Drop one.")
            self._check_paths(table)
            return AlongPaths(table, self._inside)
        if kind == "jump":
            return Jumps(len(table), self._problem.space, self._inside)
        if kind == "raster":
            cell = self._extent / (self._grid or 1)
            return Raster(table, cell, self._bounds, self._settings.observations_every, self._inside)
        return None

    def _check_paths(self, paths: SensorPaths) -> None:
        reporter, points = self._problem.reporter, paths.sampled(math.ceil(PATH_SAMPLES / len(paths.rows)))
        inside = self._inside(points)
        if not inside.any():
            require_some_inside(inside, paths.waypoints, self._problem.placer, self._source)
        if not inside.all():
            where = place(points[~inside][0])
            reporter.warn(f"{self._source}: a sensor reads nothing while it is outside the domain, as at {where}.")
        first, last = paths.times.min(), paths.times.max()
        if first >= end_time_of(self._settings) or last <= self._settings.ts_init_time:
            reporter.warn(
                f"{self._source} has paths from t = {first:.12g} to {last:.12g}, so its sensors stand still in this "
                "run. Check the times, or give -ts_init_time and -ts_max_time."
            )

    def _check_that_they_can_move(self) -> None:
        settings = self._settings
        if settings.nudge_type == "scott_zhang":
            raise InputError(
                "-nudge_type scott_zhang has a fixed coarse mesh, so its sensors cannot move. Use -nudge_type point or "
                "average."
            )
        is_twin = self._problem.request.command != "run"
        if is_twin and settings.observations_every > 1 and settings.observations_bridge == "linear":
            raise InputError(
                "a sensor that moves has no two readings of one place for a linear bridge to join. Leave out "
                "-observations_bridge."
            )
