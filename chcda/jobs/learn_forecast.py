"""learn's forecast past the last frame: an ordinary run of the learned material, in the fit's own folder."""

import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np

from chcda.assimilation.trajectory_set import Member, TrajectorySet
from chcda.inference.learned import LearnedCurves
from chcda.jobs.fit_run import FitRun
from chcda.jobs.job import Job
from chcda.jobs.time_run import TimeRun
from chcda.mesh.builtin import BoxGrid
from chcda.mesh.loaded import LoadedMesh
from chcda.observations.movies.movie import Movie
from chcda.observations.movies.statistics import blurred, filled
from chcda.observations.sampled_fields import from_pixels
from chcda.options.request import Request
from chcda.options.settings import Settings, parse_settings
from chcda.physics.cahn_hilliard.surroundings import Condition
from chcda.problem.defaults import grid_of
from chcda.problem.domain import read_mesh_file
from chcda.problem.experiment import Experiment, build_run
from chcda.problem.initial_state import at_nodes
from chcda.problem.learn_liquid import flow_options
from chcda.problem.mask import mesh_for, read_mask, require_plane_with_walls
from chcda.problem.mesh_defaults import mesh_defaults
from chcda.problem.problem import Problem
from chcda.problem.trajectories import stepper_of
from chcda.problem.walls_and_sources import condition_options, require_walls_off_seams
from chcda.results.checkpoint import newest_checkpoint
from chcda.stepping.levels import Levels
from chcda.support.arrays import Floats
from chcda.support.errors import InputError
from chcda.support.parallel import on_root
from chcda.verdicts.verdict import Verdict

# It gives c at some points, at the time of the last frame.
Start = Callable[[Floats], Floats]

# The start keeps this part of the curves' range away from its ends, beyond which a run has no laws. A judgement.
CLEARANCE = 0.02
# Snapshots skip frames' times so as to be no more than this many. A judgement: twice what a run writes by default.
MOST_SNAPSHOTS = 40
# A start from the last frame is smoothed over this many pixels for each unit of noise over contrast, and over one pixel
# at most. A judgement: it takes out the ripples that would make the first steps short.
SMOOTHING = 6.0
# The fit's options that hold for its forecast too.
PASSED_ON = ("solver", "solver_fallback", "max_wall_time", "progress", "mesh_n", "mesh_periodic", "dm_refine")


def forecast_past_the_end(
    fit: FitRun, movie: Movie, learned: LearnedCurves, start: Start | None = None
) -> Callable[[], list[Verdict]]:
    """A collective function that makes the run and returns its verdicts. Only rank 0's `start` is called."""
    job = fit.job

    def run() -> list[Verdict]:
        if movie.is_open and not job.settings.mesh_periodic:
            job.reporter.notice("past the last frame nothing is known beyond the image, so its edges become walls.")
        forecast = TimeRun(Job(_request(job, movie, learned), job.folder), build, shape)
        header = {name: text for name, text in forecast.header().items() if name in ("mesh", "time", "restart")}
        forecast.job.begin(header, "The forecast past the last frame")
        if cause := forecast.march():
            raise fit.stopped(cause)
        return forecast.verdicts()

    def shape(grid: BoxGrid) -> LoadedMesh:
        if (path := job.settings.observations_mask) is not None:
            return mesh_for(read_mask(path, movie.shape, np.ptp(movie.bounds, axis=0)), movie.bounds, grid)
        mesh = grid.mesh()
        return LoadedMesh(dataclasses.replace(mesh, vertices=mesh.vertices + movie.bounds[0]))

    def build(problem: Problem) -> Experiment:
        if problem.checkpoint is not None:
            return build_run(problem)
        inset = CLEARANCE * np.ptp(learned.c)
        c = at_nodes(problem.space, lambda: start or _last_frame(movie)).clip(
            learned.c[0] + inset, learned.c[-1] - inset
        )
        levels = Levels.starting(problem.form, [problem.settings.ts_init_time], [problem.material.scaled(c)])
        return Experiment(TrajectorySet(problem.form, [Member(stepper_of(problem), levels)]))

    return run


def _request(job: Job, movie: Movie, learned: LearnedCurves) -> Request:
    """Collective. The request for a new run of the learned material, or for the restart of the run that has begun."""
    last, end = float(movie.times[-1]), job.settings.ts_max_time
    given = {name: text for name, text in job.texts.items() if name in PASSED_ON}
    given |= {"output": str(job.folder.path), "ts_max_time": repr(end)}
    if last >= 0:  # The option takes no earlier times.
        given["output_times"] = ",".join(map(repr, _snapshot_times(movie, job.settings)))
    if _time_reached(job) is not None:
        material, given["restart"] = None, "1"  # The checkpoint has its material.
    else:
        material = learned.material
        given |= learned.options | condition_options(job.settings, movie) | flow_options(job.settings, learned)
        if "viscosity" in given and movie.is_open and movie.mask is None:
            given["wall_slip"] = "all"  # An edge that was open should at least not brake the liquid.
        given |= {"ts_init_time": repr(last), "overwrite": "1"}
        if job.settings.mesh.lower() != "square":
            given["mesh"] = job.settings.mesh
        else:
            given = mesh_defaults(parse_settings(given), material, np.ptp(movie.bounds, axis=0)) | given
    return dataclasses.replace(
        job.request, command="run", given=given, settings=parse_settings(given), material=material
    )


def require_usable_mesh(job: Job, conditions: Sequence[Condition]) -> None:
    """Collective. Refuses, before the fit, options of the mesh that the forecast would refuse for any material."""
    settings = parse_settings({name: text for name, text in job.texts.items() if name in ("mesh", *PASSED_ON)})
    if grid := grid_of(settings):
        if job.settings.observations_mask is not None:
            require_plane_with_walls(grid)
        require_walls_off_seams(conditions, grid.periodic)
    elif settings.mesh_periodic:
        on_root(job.comm, lambda: read_mesh_file(settings))


def require_no_earlier_end(job: Job) -> None:
    """Collective. A restart must not take back a forecast, or the material that it was made with."""
    end = job.settings.ts_max_time
    if end is None or job.earlier is None:
        return
    reached = _time_reached(job)
    if reached is not None and end < reached:
        raise InputError(
            f"the forecast in {job.settings.output} has reached t = {reached:.14g}, and -ts_max_time {end:.14g} would "
            "take it back. Nothing was changed. Give a later time; or another -output, without -restart."
        )


def _snapshot_times(movie: Movie, settings: Settings) -> list[float]:
    """The times that -output_times gives, or else those at which the movie would have had its next frames."""
    assert settings.ts_max_time is not None
    last, end, interval = float(movie.times[-1]), settings.ts_max_time, float(np.median(np.diff(movie.times)))
    interval *= math.ceil((end - last) / interval / MOST_SNAPSHOTS)
    frames = (last + interval * np.arange(math.ceil((end - last) / interval - 1e-6))).tolist()
    return sorted({end, *(time for time in settings.output_times or frames if last <= time < end)})


def _time_reached(job: Job) -> float | None:
    """Collective. The time of the forecast's newest checkpoint, if it has one."""
    try:
        checkpoint = newest_checkpoint(job.comm, job.folder, job.reporter.warn)
    except InputError:  # The folder has only the fit, or damage. The forecast can be made again.
        return None
    return None if checkpoint is None else checkpoint.clock.time


def _last_frame(movie: Movie) -> Start:
    """A start from the last frame that has readings, with as little smoothing as its noise allows."""
    frames = (movie.frame(index) for index in reversed(range(len(movie.times))))
    frame = filled(next(frame for frame in frames if not np.isnan(frame).all()))
    smooth = blurred(frame, min(SMOOTHING * movie.noise / (movie.levels[1] - movie.levels[0]), 1.0))
    return from_pixels(smooth, movie.bounds, np.zeros(2), min(movie.pixel) / 2)
