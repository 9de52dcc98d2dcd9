"""chcda verify: runs the convergence studies, prints their tables, and writes them as CSV."""

import functools

from chcda.jobs.job import Job, results_rows
from chcda.support.errors import ChcdaError, InputError
from chcda.support.parallel import from_root
from chcda.support.runtime import PETSc
from chcda.support.words import counted
from chcda.verification.forced import StudySetup
from chcda.verification.studies import plan_studies, run_studies
from chcda.verification.tables import write_tables


def main(job: Job) -> int:
    settings = job.settings
    schemes = ("c0ip", "mixed") if settings.scheme == "auto" else (settings.scheme,)
    ts_types = (settings.ts_type,) if "ts_type" in job.texts else ("split", "bdf")
    iterative = settings.solver == "iterative"  # Every mesh here is small enough for -solver auto to factor.
    names = settings.verify_study
    if "flow" in names and not ("mixed" in schemes and "bdf" in ts_types):
        if "verify_study" in job.texts:
            given = "-ts_type split" if "mixed" in schemes else "-scheme c0ip"
            raise InputError(f"-verify_study flow needs the mixed form and BDF steps. Leave out {given}.")
        names = tuple(name for name in names if name != "flow")
    header = {
        "studies": ", ".join(names),
        "schemes": f"{', '.join(schemes)}; {', '.join(ts_types)}",
        "domains": ", ".join("unit square" if d == 2 else "unit cube" for d in sorted(settings.verify_dimension)),
        "solver": "iterative (multigrid)" if iterative else "direct (Cholesky)",
        "ranks": f"{job.comm.size}, PETSc {'.'.join(map(str, PETSc.Sys.getVersion()))}",
    }
    job.begin(header)
    setup = StudySetup(job.comm, iterative, functools.cache(job.reporter.warn), settings.solver_fallback)
    studies = plan_studies(setup, names, settings.verify_dimension, schemes, ts_types, settings.verify_steps)
    series, runs = run_studies(studies, job.reporter)

    from_root(job.comm, job.folder.clear)
    files = from_root(job.comm, lambda: write_tables(job.folder.path, series, runs))
    passed = [one.passed for one in series] + [finding.passed for run in runs for finding in run.findings()]
    job.reporter.say()
    status = job.finish(f"with {sum(passed)} of {counted(len(passed), 'check')} passed", results_rows([], files))
    if not all(passed):
        raise ChcdaError(
            f"{counted(passed.count(False), 'check')} FAILED: see the tables. "
            "If you gave solver options, such as a loose -snes_stol, try without them."
        )
    return status
