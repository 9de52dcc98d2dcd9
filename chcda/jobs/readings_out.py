"""-observations_out: the readings that a run takes of itself, or a twin of its truth."""

import os

from chcda.assimilation.instrument import Instrument
from chcda.assimilation.truth import Moment
from chcda.jobs.job import Job
from chcda.problem.problem import Problem
from chcda.results.folder import Folder
from chcda.results.spool import Mark, Moving, Spool
from chcda.support.errors import InputError
from chcda.support.parallel import on_root


def check_readings_target(job: Job) -> None:
    """For one rank. Checks the file of -observations_out, since the run's stop is too late to find it unusable."""
    settings, folder, path = job.settings, job.folder, job.settings.observations_out
    if path is None:
        return
    target = os.path.realpath(path)
    needed = {os.path.realpath(other) for other in (settings.observations, settings.sensors) if other}
    if target in needed or folder.is_result(path) or (os.path.exists(target) and not os.path.isfile(target)):
        raise InputError(f"-observations_out {path} is a folder, or a file that this run needs. Give another name.")
    earlier = job.earlier.options.get("observations_out") if job.earlier else None
    if os.path.exists(target) and not settings.overwrite and not (earlier and os.path.realpath(earlier) == target):
        raise InputError(f"-observations_out {path} exists. Replace it with -overwrite, or give another name.")
    parent = os.path.dirname(target)
    if parent != os.path.realpath(folder.path) and not (os.path.isdir(parent) and os.access(parent, os.W_OK)):
        raise InputError(f"-observations_out {path} is not in a folder that we can write to. Make that folder first.")


class ReadingsOut:
    """Takes the readings into a spool, from which each stop makes the user's file.

    Making it checks the readings so far and changes nothing. Every method but `mark` is collective.
    """

    def __init__(self, problem: Problem, instrument: Instrument, folder: Folder) -> None:
        self._problem, self._instrument, self._comm = problem, instrument, problem.comm
        mark = Mark(*problem.checkpoint.run["spooled_readings"]) if problem.checkpoint else Mark()
        moving = instrument.motion and Moving(instrument.motion.most, problem.space.dimension)
        fields = 1 + (problem.space.dimension if instrument.as_points else 0)
        self._spool = Spool(folder.spool, moving or instrument.sensors.points, mark, fields)
        on_root(self._comm, self._spool.check)

    def move_to(self, problem: Problem, instrument: Instrument) -> None:
        """Reads on another mesh from now on."""
        self._problem, self._instrument = problem, instrument

    def open(self) -> None:
        on_root(self._comm, self._spool.open)

    def take(self, moment: Moment) -> None:
        (sensors, of_c), *of_velocity = self._instrument.read(moment)
        fields = [self._problem.material.unscaled(of_c), *(values for _, values in of_velocity)]
        on_root(self._comm, lambda: self._spool.append(moment.time, sensors.points, fields))

    def mark(self) -> Mark:
        """For rank 0. Syncs the spool, and says how much of it a checkpoint may vouch for."""
        return self._spool.synced()

    def export(self) -> None:
        if target := self._problem.settings.observations_out:
            on_root(self._comm, lambda: self._spool.export(target))
