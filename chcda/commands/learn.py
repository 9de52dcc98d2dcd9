"""chcda learn: fits a material to the first frames of a movie, scores its forecast of the others, and forecasts on."""

from dataclasses import replace

from chcda.inference.lighting import Lighting
from chcda.inference.movie_fit import MovieFit, describe_fit
from chcda.inference.shooting.fitted_curves import learned_curves, usual_kappa
from chcda.inference.shooting.known_physics import KnownPhysics
from chcda.inference.task_pool import TaskPool
from chcda.jobs.fit_run import FitRun
from chcda.jobs.job import Job
from chcda.jobs.learn_forecast import forecast_past_the_end, require_no_earlier_end, require_usable_mesh
from chcda.jobs.learn_results import conclude
from chcda.options.settings import parse_settings
from chcda.problem.learn_liquid import describe_liquid, liquid_of
from chcda.problem.learn_movie import prepare_movie
from chcda.problem.walls_and_sources import conditions_of_movie, describe_conditions
from chcda.verdicts.explanation import with_rivals_allowed_for
from chcda.verdicts.learning import LearningOutcome
from chcda.verdicts.skill import score_held_out


def main(job: Job) -> int:
    fit, settings = FitRun(job), job.settings
    if fit.had_finished and job.earlier and settings.ts_max_time == parse_settings(job.earlier.options).ts_max_time:
        return fit.leave_as_it_is()
    require_no_earlier_end(job)
    movie, pool = prepare_movie(fit.request), TaskPool(job.comm, fit)
    conditions = conditions_of_movie(settings, movie, job.reporter.warn)
    liquid = liquid_of(settings, movie)
    movie = movie.noting(**describe_conditions(conditions), **describe_liquid(liquid, movie))
    forecasts = settings.ts_max_time is not None and settings.ts_max_time > movie.times[-1]
    if fit.had_finished and not forecasts:
        return fit.leave_as_it_is()
    if forecasts:
        require_usable_mesh(job, conditions)
    fitter = MovieFit(pool, settings.seed, settings.learn_optics, job.reporter.notice)
    scales, sample = fitter.look_at(movie.fitted_part())
    fit.begin({**movie.header, **describe_fit(movie, scales, sample)}, movie.digest)

    kappa = settings.kappa or usual_kappa(scales)
    known = KnownPhysics(kappa, conditions, movie.bounds[0].tolist(), float(movie.times[0]), liquid)
    fitted, sample, lighting = fitter.run(known, Lighting(movie), scales, sample)
    scorer = score_held_out(pool, lighting.evened, fitted) if movie.held_out else None
    if forecasts and movie.held_out:
        job.reporter.notice("the frames that were held out now join the fit, for the forecast past the last one.")
        lighting = replace(lighting, movie=lighting.movie.whole())
        fitted, sample, lighting = fitter.run(known, lighting, *fitter.look_at(lighting.evened))
        lighting = replace(lighting, movie=replace(lighting.movie, withheld=movie.withheld))
    learned, movie, forecast = learned_curves(fitted, sample), lighting.evened, None
    banded = with_rivals_allowed_for(learned)  # Its band says whether there is a flow.
    velocity = scorer.velocity if scorer and banded.flows else None
    if banded.flows and not movie.held_out:
        velocity = fitter.last_velocity(movie, fitted)
    if forecasts:
        forecast = forecast_past_the_end(fit, movie, banded, fitter.last_state(movie.whole(), fitted))
    outcome = LearningOutcome(lighting, learned, scorer, fitted.scales.width, fitted.is_rough, velocity)
    return conclude(fit, outcome, forecast)
