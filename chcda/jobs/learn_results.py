"""Records the results of chcda learn, in an order that keeps the material even if its forecast stops."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from chcda.jobs.fit_run import FitRun
from chcda.jobs.job import results_rows
from chcda.observations.movies.statistics import busiest_square
from chcda.options.settings import Settings
from chcda.problem.learn_liquid import flow_options
from chcda.problem.walls_and_sources import condition_options
from chcda.results.folder import Folder
from chcda.results.learning import write_forecast_errors, write_frames, write_material, write_morphology
from chcda.support.errors import ChcdaError
from chcda.support.parallel import from_root
from chcda.verdicts import learning
from chcda.verdicts.learning import LearningOutcome, LearningReport
from chcda.verdicts.scores import LARGEST_SIDE
from chcda.verdicts.verdict import RESOLVED, Verdict


def conclude(fit: FitRun, outcome: LearningOutcome, forecast: Callable[[], list[Verdict]] | None) -> int:
    """Collective, and so is `forecast`, which makes the run past the last frame and returns its verdicts."""
    job, failure = fit.job, None
    kappa_is_given, is_supplied = job.settings.kappa is not None, bool(job.settings.source or job.settings.wall_flux)
    report = from_root(job.comm, lambda: learning.judge_learning(outcome, kappa_is_given, is_supplied))
    verdicts = [report.skill, report.explains]
    fit.clear_results(goes_on=forecast is not None)
    try:
        if forecast is not None:
            of_the_forecast = replace(RESOLVED, label="forecast")
            verdicts[:0] = [replace(one, question=of_the_forecast) for one in forecast() if one.question == RESOLVED]
    except ChcdaError as error:
        failure = error
    files = from_root(job.comm, lambda: _write(job.folder, job.settings, outcome, report))
    job.write_report(verdicts, report.details)
    for warning in report.details["warnings"].values():
        job.reporter.warn(warning)
    rows = learning.rows(outcome.lighting.evened, report) | results_rows(verdicts, [job.folder.report, *files])
    if failure is not None:
        job.reporter.table("The material is written, but its forecast is not complete", rows)
        raise failure
    return fit.finish(rows, keep_passes=True)


def _write(folder: Folder, settings: Settings, outcome: LearningOutcome, report: LearningReport) -> list[Path]:
    movie, learned, scorer = outcome.lighting.evened, outcome.learned, outcome.scorer
    banded = learning.with_whole_bands(outcome)
    options = learned.options | condition_options(settings, movie) | flow_options(settings, banded)
    files = [
        *write_material(folder, learning.comments(movie, report), options, banded.table),
        write_forecast_errors(folder, scorer.rows if scorer else []),
        write_morphology(folder, movie, report.details["phases"], outcome.width),
    ]
    if scorer and scorer.forecasts:
        write_frames(folder, movie, learned.c, scorer.window, scorer.forecasts, scorer.region, outcome.velocity)
    else:
        window = busiest_square(~np.isnan(movie.frame(0)), LARGEST_SIDE)
        write_frames(folder, movie, learned.c, window, {}, None, outcome.velocity)
    return files + ([folder.xdmf] if folder.xdmf.exists() else [])
