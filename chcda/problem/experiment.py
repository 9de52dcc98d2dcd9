"""What a job steps and reads, and how a run or an ensemble builds it."""

import hashlib
from dataclasses import dataclass, field

from chcda.assimilation.instrument import Instrument
from chcda.assimilation.member_names import member_suffix, seed_suffix
from chcda.assimilation.outside_flow import OUTSIDE_FLOW
from chcda.assimilation.trajectory_set import Member, TrajectorySet
from chcda.assimilation.velocity_nudging import is_computed_flow
from chcda.observations.file_feed import FileFeed, RunFeed
from chcda.options.settings import Settings, parse_settings
from chcda.options.truth import truth_options
from chcda.problem.defaults import omegas_of, reads_velocity
from chcda.problem.instruments import TRAIL, instrument_of, sensor_table_of
from chcda.problem.observations import idle_without_a_movie
from chcda.problem.problem import Problem
from chcda.problem.sensor_table import SensorTable, table_datasets
from chcda.problem.trajectories import nudged_member, start_of, stepper_of
from chcda.problem.window import OPEN_EDGES, outside_flow_of, with_outside_flow
from chcda.support.arrays import Floats
from chcda.support.errors import InputError

# A checkpoint keeps at most so many sensors for the figure. A judgement: more would only blacken it.
MOST_SENSORS_TO_DRAW = 100_000


@dataclass
class Experiment:
    """The trajectories of a job, with the sensors that read them and the readings that nudge them."""

    simulation: TrajectorySet
    instrument: Instrument | None = None  # takes this run's own readings
    observations: FileFeed | None = None
    header: dict[str, str] = field(default_factory=dict)  # its own rows
    sensor_table: SensorTable | None = None  # as -sensors gave it

    def sensor_datasets(self) -> dict[str, Floats]:
        """What a checkpoint keeps: the table of -sensors and any outside flow, and positions for the figure."""
        arrays = table_datasets(self.sensor_table)
        if self.observations is not None:
            points = self.observations.points[self.observations.inside]
            arrays["sensors"] = points[:: -(-len(points) // MOST_SENSORS_TO_DRAW)]
        elif self.instrument is not None:
            arrays["sensors"] = self.instrument.sensors.points
            if len(trail := self.instrument.trail.rows):
                arrays["sensors"], arrays[TRAIL] = trail[trail[:, 0] == trail[-1, 0], 1:], trail
        if (outside := self.simulation.members[0].outside) is not None:
            arrays[OUTSIDE_FLOW] = outside.amplitudes
        return arrays


def seeds_of(settings: Settings) -> tuple[int, ...]:
    return settings.seeds or (settings.seed,)


def check_experiment(command: str, settings: Settings, given: dict[str, str]) -> None:
    """Refuses options that contradict one another, before anything is built."""
    for name in () if command == "sweep" else ("sensors_grid", "nudge_omega"):
        if len(getattr(settings, name) or ()) > 1:
            raise InputError(
                f"-{name} {given[name]} is a list, which only chcda sweep takes. Give one number, with a decimal point."
            )
    if len({member_suffix(0, omega) for omega in omegas_of(settings)}) < len(omegas_of(settings)):
        raise InputError(f"-nudge_omega {given['nudge_omega']} has values that agree to 14 digits. Drop one.")
    if "sensors" in given and "sensors_grid" in given:
        raise InputError("-sensors and -sensors_grid both place the sensors. Give only one of them.")
    if settings.seeds and settings.observations:
        raise InputError("-observations nudges one trajectory, and -seeds asks for several. Give -seed instead.")
    if "c" not in (settings.nudge_fields or ("c",)):
        raise InputError(
            "readings of the velocity alone do not say where the phases are. Give -nudge_fields c,velocity"
        )
    if "truth_viscosity" in given and not _resists_flow(parse_settings(truth_options(given))):
        raise InputError(
            "nothing would resist the truth's flow. Give a positive -truth_viscosity, or for a truth that does not "
            "flow, -truth_velocity_x 0 in its place."
        )
    twin = command in ("twin", "sweep")
    if settings.nudge_type == "paper" and (
        settings.observations or (twin and (settings.sensors_noise or settings.observations_every > 1))
    ):
        raise InputError(
            "-nudge_type paper reads the exact truth around each sensor at every step, so it cannot use -observations, "
            "-sensors_noise or -observations_every. Use -nudge_type point."
        )
    if settings.nudge_type == "paper" and twin and settings.mesh_adapt:
        raise InputError(
            "-nudge_type paper acts on the cells around each sensor, so with -mesh_adapt its strength would change "
            "with the mesh. Use -nudge_type point, or adapt only the truth's mesh with -truth_mesh_adapt."
        )
    looks_ahead = twin and settings.observations_every > 1 and settings.observations_bridge == "linear"
    if settings.nudge_type == "scott_zhang":
        _check_scott_zhang(settings, twin, looks_ahead)
    if looks_ahead and settings.ts_adapt_type != "none":
        raise InputError(
            "a twin with -observations_every and a linear bridge needs fixed steps, since its truth runs ahead to the "
            "next reading. Leave out -observations_bridge or -ts_adapt_type."
        )


def _resists_flow(settings: Settings) -> bool:
    return any([*(settings.viscosity or ()), *(settings.density or ()), settings.drag])


def _check_scott_zhang(settings: Settings, twin: bool, looks_ahead: bool) -> None:
    if settings.observations or settings.observations_out or not twin:
        raise InputError(
            "-nudge_type scott_zhang integrates the truth over a coarse mesh, so it is for twin and sweep, and cannot "
            "use -observations or -observations_out. Use -nudge_type point or average."
        )
    if settings.observations_every > 1 and not looks_ahead:
        raise InputError(
            "-nudge_type scott_zhang is a term of every step. With -observations_every, give -observations_bridge "
            "linear, or use -nudge_type point."
        )


def check_fields(problem: Problem) -> None:
    """Refuses -nudge_fields velocity where no velocity can be read, or none can be nudged."""
    settings, observations = problem.settings, problem.observations
    if not reads_velocity(settings):
        return
    is_nudged = problem.request.command != "run" or (observations and not settings.observations_out)
    if not (is_computed_flow(problem.form) if is_nudged else problem.flow):
        raise InputError(
            f"-nudge_fields names the velocity, and {'the nudged run computes' if is_nudged else 'there is'} no flow. "
            "Give -viscosity, -density or -drag, or else -nudge_fields c"
        )
    if is_nudged and observations and not observations.feed.velocity:
        raise InputError(
            f"-nudge_fields names the velocity, and {observations.path} has no readings of it. Name their columns u, v "
            "and w, or with -observations_columns u=NAME,v=NAME. Or leave -nudge_fields out."
        )


def _warn_of_idle_options(problem: Problem) -> None:
    """Whoever gives a run sensors or a rate, and no readings, may well believe that it is nudged."""
    settings, needs = problem.settings, dict[str, tuple[str, ...]]()
    if not settings.observations_out:
        needs["-observations_out"] = ("sensors_grid", "sensors_motion", "sensors_noise", "observations_every")
        needs["-observations_out"] += () if settings.observations else ("sensors", "nudge_fields")
    if not settings.observations:
        needs["-observations"] = ("nudge_omega", "observations_columns", "observations_bridge")
        needs["-observations"] += idle_without_a_movie(settings)
    for needed, names in needs.items():
        if idle := [f"-{name}" for name in names if name in problem.request.given]:
            problem.reporter.warn(f"without {needed}, run does not use {', '.join(idle)}.")


def build_run(problem: Problem) -> Experiment:
    """Collective. One nudged trajectory, or a free one for each seed."""
    settings = problem.settings
    check_fields(problem)
    _warn_of_idle_options(problem)
    if (observations := problem.observations) is None:
        experiment = _ensemble(problem)
    else:
        levels = start_of(problem, "phi", nudged=True)
        if problem.saved is None:
            observations.require_use(settings)
        linear, fixed = settings.observations_bridge == "linear", settings.ts_adapt_type == "none"
        feed = RunFeed(observations.feed, settings.ts_init_time, linear, fixed)
        outside = outside_flow_of(problem)
        levels = with_outside_flow(problem, levels, outside) if outside else levels
        member = nudged_member(problem, levels, feed, omegas_of(settings)[0], terms=[outside] if outside else [])
        member.outside = outside
        experiment = Experiment(TrajectorySet(problem.form, [member]), observations=observations.feed)
        nudging = f"{settings.nudge_type}, omega {omegas_of(settings)[0]:g}"
        experiment.header = {"nudging": nudging} | observations.describe() | ({"edges": OPEN_EDGES} if outside else {})
    if settings.observations_out:
        experiment.sensor_table = sensor_table_of(problem)
        experiment.instrument = instrument_of(problem, settings.sensors_grid[0], experiment.sensor_table, problem)
    return experiment


def _ensemble(problem: Problem) -> Experiment:
    """A free trajectory for each seed. The first has the plain names, so every reader of results shows that one."""
    members, seeds = list[Member](), seeds_of(problem.settings)
    for seed in seeds:
        suffix = seed_suffix(seed) if members else ""
        members.append(Member(stepper_of(problem), start_of(problem, f"phi{suffix}", False, seed), suffix=suffix))
    advice = "Give -initial random, an expression with noise, or a saved ensemble that has these seeds"
    require_different_starts(problem, members, advice)
    first = "; the summary, the pictures and outputs without a suffix are of the first" if len(seeds) > 1 else ""
    header = {"seeds": ", ".join(map(str, seeds)) + first} if problem.settings.seeds else {}
    if problem.settings.seeds and "seed" in problem.request.given:
        problem.reporter.warn("with -seeds, run does not use -seed.")
    return Experiment(TrajectorySet(problem.form, members), header=header)


def require_different_starts(problem: Problem, members: list[Member], advice: str) -> None:
    """Refuses seeds that give the same start. The first members differ in their seeds alone."""
    seeds, seen = seeds_of(problem.settings), dict[tuple[bytes, ...], int]()
    for seed, member in zip(seeds, members) if len(seeds) > 1 and problem.saved is None else ():
        start = tuple(problem.comm.allgather(hashlib.sha256(member.levels.phi().tobytes()).digest()))
        if (first := seen.setdefault(start, seed)) != seed:
            raise InputError(
                f"-seeds {first} and {seed} have the same start, so they would be one run twice. {advice}."
            )
