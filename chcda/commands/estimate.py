"""chcda estimate: fits the coefficients of the Cahn-Hilliard equation to readings, and judges the fit."""

from chcda.inference.filtering.fitted_run import fitted_run
from chcda.inference.filtering.passes import Passes
from chcda.inference.filtering.stages import Fit
from chcda.jobs.cadence import DEFAULT_SNAPSHOTS
from chcda.jobs.fit_run import FitRun
from chcda.jobs.job import Job, results_rows
from chcda.problem import estimation
from chcda.problem.coefficients import FittedCoefficients
from chcda.problem.defaults import numerics_of
from chcda.problem.problem import Problem
from chcda.problem.window import is_a_window
from chcda.results.estimate import write_estimate
from chcda.support.errors import SolveError
from chcda.verdicts import estimates
from chcda.verdicts.fit import judge_fit
from chcda.verdicts.validation import gather_evidence


def main(job: Job) -> int:
    fit = FitRun(job)
    if fit.had_finished:
        return fit.leave_as_it_is()
    estimation.check_options(fit.request)
    problem = Problem(fit.request, job.texts, estimation.TRAJECTORIES)
    settings, setup = problem.settings, estimation.set_up(problem)
    spin_up = estimation.given_spin_up(settings, setup.frames)
    start, velocity = estimation.start_of_passes(problem, setup)
    parameters = FittedCoefficients(settings.estimate, problem.form, problem.walls.energy, problem.walls.terms)
    fit.begin(estimation.header(problem, setup, parameters), estimation.digest(problem, setup))

    passes = Passes(setup, parameters, start, fit, velocity)
    try:
        outcome = Fit(passes, spin_up, problem.material.half_gap).run()
        history, fields, forecasts = fitted_run(passes, outcome, DEFAULT_SNAPSHOTS)
        evidence = gather_evidence(passes, outcome, forecasts, start_is_given=bool(settings.initial))
    except SolveError as error:
        raise SolveError(f"{error}. Try other starting values, or a smaller -ts_dt.") from None
    material = parameters.model(outcome.point).form.material
    if is_a_window(problem):
        estimates.doubt_the_walls(outcome, evidence)
    edge, viscosities = problem.space.mesh.longest_edge, settings.viscosity or (0.0, 0.0)
    verdict = judge_fit(material, evidence, settings.estimate, numerics_of(settings), edge, any(viscosities))

    fit.clear_results()
    files = write_estimate(
        job.comm, job.folder, problem.file_order, estimates.entries(outcome, verdict, viscosities), history, fields
    )
    job.write_report([verdict])
    for warning in estimates.warnings(outcome, verdict, setup.frames, start_is_given=bool(settings.initial)):
        job.reporter.warn(warning)
    rows = estimates.rows(outcome, verdict, setup.frames, viscosities) | results_rows(
        [verdict], [job.folder.report, *files]
    )
    return fit.finish(rows, keep_passes=False)
