"""Every option of ours, declared once. The help, docs/options.md and the checks on a restart all come from here."""

import dataclasses
import enum
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from chcda.options import values
from chcda.options.values import choice, flag, per_axis, real, several, whole
from chcda.support.errors import InputError

COMMANDS = {
    "run": "Run one simulation, nudged toward any -observations.",
    "twin": "Simulate a true state, and recover it from its sensors by nudging a second simulation.",
    "sweep": "Run twins for every combination of -sensors_grid, -nudge_omega and -seeds.",
    "design": "Find how many sensors a mesh and a material need, where, and with what omega.",
    "estimate": "Fit the interface parameter or the mobility to -observations.",
    "learn": "Fit the free energy and the mobility to a movie, and test their forecast on its last frames.",
    "verify": "Measure the orders of convergence against an exact solution.",
    "plot": "Draw the results in DIR, as DIR/summary.png or -export_file.",
    "export": "Write the snapshots in DIR as a TIFF stack, an array or a movie.",
}
# The sets of commands that options belong to.
JOBS = ("run", "twin", "sweep")
MODELS = (*JOBS, "estimate")
FITS = ("estimate", "learn")
RESTARTABLE = (*JOBS, *FITS)
MESHED = (*RESTARTABLE, "design")
SOLVERS = (*MESHED, "verify")
TWINS = ("twin", "sweep")
OBSERVERS = ("run", *FITS)
READERS = ("plot", "export")
# Of two options that say the same thing, the one from the stronger source silences the other.
RIVALS = ({"epsilon", "kappa"}, {"truth_epsilon", "truth_kappa"}, {"sensors", "sensors_grid"})
ALIASES = {"ts_time_step": "ts_dt"}
# A judgement: no run that was meant takes more steps, and their numbers fit the ten digits in the names of files.
MOST_STEPS = 10**9


class OnRestart(enum.Enum):
    """What a restart does with an option."""

    FIXED = "must stay the same"
    FREE = "is kept unless given anew"
    FORGOTTEN = "is not kept"


@dataclass(frozen=True)
class Option:
    """The declaration of one option."""

    parse: Callable[[str], Any]
    value_name: str  # in brackets if the value may be left out
    help: str
    default: str | None  # as a user would type it
    shown_default: str
    commands: tuple[str, ...]
    on_restart: OnRestart
    group: str

    @property
    def needs_value(self) -> bool:
        return not (self.value_name.startswith("[") and self.value_name.endswith("]"))


def _group(group: str, usual_commands: tuple[str, ...], usual_restart: OnRestart) -> Callable[..., Any]:
    """The function that declares a field of `Settings` as an option of this group."""

    def declare(
        parse: Callable[[str], Any],
        value_name: str,
        help: str,
        default: str | None = None,
        shown: str = "",
        commands: tuple[str, ...] = usual_commands,
        restart: OnRestart = usual_restart,
    ) -> Any:
        option = Option(parse, value_name, help, default, shown or default or "", commands, restart, group)
        return dataclasses.field(default=None if default is None else parse(default), metadata={"option": option})

    return declare


_mesh = _group("Mesh", MESHED, OnRestart.FIXED)
_model = _group("Model", (*MODELS, "design"), OnRestart.FIXED)
_walls = _group("Walls and sources", MESHED, OnRestart.FIXED)
_flow = _group("Flow", MODELS, OnRestart.FIXED)
_start = _group("Initial state", MODELS, OnRestart.FIXED)
_time = _group("Time", MODELS, OnRestart.FREE)
_solver = _group("Solver", MODELS, OnRestart.FREE)
_nudging = _group("Nudging and sensors", (*MODELS, "design"), OnRestart.FIXED)
_readings = _group("Observations", OBSERVERS, OnRestart.FIXED)
_fit = _group("Estimation", ("estimate",), OnRestart.FIXED)
_learning = _group("Learning", ("learn",), OnRestart.FIXED)
_verify = _group("Verification", ("verify",), OnRestart.FORGOTTEN)
_output = _group("Output", JOBS, OnRestart.FREE)
_export = _group("Export", ("export",), OnRestart.FORGOTTEN)
_job = _group("Job", RESTARTABLE, OnRestart.FORGOTTEN)

STATE = "cross|random|EXPRESSION|FILE"


# fmt: off
@dataclass(frozen=True)
class Settings:
    """The parsed options. None is "not given", where the default depends on other options.

    Each declaration has a parser, the name of the value, the help, and the default as a user would type it. The help
    is one or two plain, whole sentences. `shown` says the default in words, where other options decide it.
    """

    mesh: str = _mesh(
        str, "square|cube|FILE", "Use a built-in mesh, or a gmsh or meshio file.", "square")
    mesh_n: tuple[int, ...] | None = _mesh(
        per_axis(whole(1, 10**6)), "NX[,NY[,NZ]]",
        "Cut a built-in mesh into this many boxes along each axis. NX alone keeps them nearly square.",
        shown="64 (cube: 16), or more for thin interfaces; few with -mesh_adapt")
    mesh_length: tuple[float, ...] = _mesh(
        per_axis(real(1e-20, 1e20)), "LX[,LY[,LZ]]", "A built-in mesh has these sides.", "1")
    mesh_periodic: bool | str | None = _mesh(
        values.periodic_axes, "[0|1|x,y,z]",
        "Join opposite sides, across all axes or the named ones. 0 turns a file's periodic sides into walls.",
        shown="0, or as the file says")
    dm_refine: int = _mesh(
        whole(0, 20), "K", "Refine the partitioned mesh K times.", "0")
    mesh_adapt: bool | None = _mesh(
        flag, "[0|1]", "Refine and coarsen the mesh during the run. -mesh or -mesh_n is then the coarsest mesh.",
        shown="0", commands=JOBS)
    mesh_rtol: float | None = _mesh(
        real(1e-8, 1e-2), "R",
        "Let an adaptive mesh have about this relative error in the energy of an interface, and in c elsewhere.",
        shown="5e-4", commands=JOBS, restart=OnRestart.FREE)
    mesh_max_cells: int | None = _mesh(
        whole(1, 10**15), "N", "Save and end the run if an adaptive mesh needs more than N cells.",
        shown="what the memory holds", commands=JOBS, restart=OnRestart.FREE)

    scheme: str = _model(
        choice("auto", "c0ip", "mixed"), "auto|c0ip|mixed",
        "Use the paper's C0 interior penalty method or the mixed form. auto takes c0ip where it is accurate.",
        "auto", commands=(*MODELS, "design", "verify"))
    penalty: float | None = _model(
        real(1e-6, 1e8), "SIGMA", "Give c0ip the paper's penalty, SIGMA over a facet's size.",
        shown="safe for each facet")
    epsilon: float | None = _model(
        real(1e-20, 1e20), "E", "Set the interface parameter; kappa is E^2.", shown="0.05")
    kappa: float | None = _model(
        real(), "K", "Set the gradient energy coefficient. In learn it fixes the scale of the energy.",
        commands=MESHED)
    wells: tuple[float, float] = _model(
        values.wells, "A,B", "The free energy has its minima here.", "-1,1")
    barrier: float = _model(
        real(), "RHO", "The free energy is RHO (c-A)^2 (B-c)^2.", "0.25")
    free_energy: str | None = _model(
        str, "EXPRESSION|FILE", "Use this f(c), or a table c,f, instead of -wells and -barrier.")
    mobility: float | str = _model(
        values.number_or_law, "M|EXPRESSION|FILE", "The mobility is a number, a formula in c, or a table c,mobility.",
        "1")

    contact_angle: str | None = _walls(
        str, "[WALL=]DEGREES,...", "The phase of high c meets walls at this angle.", shown="90")
    wall_energy: str | None = _walls(
        str, "[WALL=]EXPRESSION,...", "Walls have this energy per area, a formula in c,x,y,z.")
    wall_flux: str | None = _walls(
        str, "[WALL=]EXPRESSION,...", "Walls let in this much per area and time, a formula in c,x,y,z,t.")
    source: str | None = _walls(
        str, "EXPRESSION", "Add this formula in c,x,y,z,t to dc/dt.")

    viscosity: tuple[float, float] | None = _flow(
        values.of_both_phases, "A[,B]",
        "The mixture flows, with this viscosity. A pair is for the phases of low and of high c.", shown="0")
    density: tuple[float, float] | None = _flow(
        values.of_both_phases, "A[,B]", "The mixture flows, with this density.", shown="0")
    drag: float | None = _flow(
        values.coefficient, "G", "The mixture flows against a drag of G times its velocity, as between two plates.",
        shown="0", commands=RESTARTABLE)
    inertia: bool | None = _flow(
        flag, "[0|1]", "With 0, the density gives the fluid a weight but no inertia.", shown="1")
    gravity: tuple[float, ...] | None = _flow(
        per_axis(real(-values.LARGEST)), "GX,GY[,GZ]", "Gravity gives this acceleration.")
    wall_slip: str | None = _flow(
        str, "WALL,...", "The fluid slips along these walls, or along all. It sticks to the others.",
        commands=RESTARTABLE)
    wall_velocity_x: str | None = _flow(
        str, "[WALL=]EXPRESSION,...", "Walls slide along themselves with this velocity in x, a formula in x,y,z,t.")
    wall_velocity_y: str | None = _flow(
        str, "[WALL=]EXPRESSION,...", "Walls slide with this velocity in y.")
    wall_velocity_z: str | None = _flow(
        str, "[WALL=]EXPRESSION,...", "Walls slide with this velocity in z.")
    velocity_x: str | None = _flow(
        str, "EXPRESSION", "A given flow stirs the mixture, with this velocity in x, a formula in x,y,z,t.")
    velocity_y: str | None = _flow(
        str, "EXPRESSION", "The given flow has this velocity in y.")
    velocity_z: str | None = _flow(
        str, "EXPRESSION", "The given flow has this velocity in z.")

    initial: str | None = _start(
        str, STATE,
        "Start from an expression in x,y,z, noise and noise(L), earlier results, an image, an array or a table.",
        shown="cross, a plus-shaped drop; if nudged, random or the first frame")
    truth_initial: str = _start(
        str, STATE, "Start the truth, in any way that -initial can.", "cross", commands=TWINS)
    initial_projection: str = _start(
        choice("interpolate", "ritz"), "interpolate|ritz",
        "Interpolate the initial expression, or take its Ritz projection.", "interpolate")
    seed: int = _start(
        whole(0, 2**63 - 1), "N", "Seed all random choices with N.", "0", commands=MESHED)
    seeds: tuple[int, ...] | None = _start(
        several(whole(0, 2**53)), "N,...", "Run one simulation for each seed.", commands=("run", "sweep"))

    ts_type: str = _time(
        choice("split", "bdf"), "split|bdf", "Step by the paper's first-order convex splitting, or by BDF.",
        "split", shown="to suit the material", commands=(*MODELS, "verify"), restart=OnRestart.FIXED)
    ts_dt: float = _time(
        real(), "DT", "Take steps of DT; adaptive steps start there. -ts_time_step is the same.",
        "0.002", shown="0.002, or to suit the material")
    ts_init_time: float = _time(
        real(-values.LARGEST), "T", "Start the clock at T.", "0", restart=OnRestart.FIXED)
    ts_max_time: float | None = _time(
        real(-values.LARGEST), "T", "End at time T. learn forecasts to T if that is past the last frame.",
        shown="1, or the last frame or dated reading; in learn, none", commands=RESTARTABLE)
    ts_max_steps: int | None = _time(
        whole(0, MOST_STEPS), "N",
        "End at step N, counting the steps before any restart too. On a restart, a new end replaces both stored ones.")
    ts_adapt_type: str = _time(
        choice("none", "basic"), "none|basic", "Keep the step fixed (none), or adapt it to its error (basic).",
        "none", shown="to suit the material", commands=JOBS)
    ts_rtol: float = _time(
        real(0, 1), "R", "Allow this relative error in an adaptive step.", "1e-4", commands=JOBS)
    ts_atol: float = _time(
        real(0, 1), "A", "Allow this absolute error in an adaptive step, on a scale where the phases are -1 and 1.",
        "1e-4", commands=JOBS)
    ts_adapt_dt_min: float | None = _time(
        real(), "DT", "No adaptive step is shorter than DT.", commands=JOBS)
    ts_adapt_dt_max: float | None = _time(
        real(), "DT", "No adaptive step is longer than DT.", commands=JOBS)
    ts_monitor: bool = _time(
        flag, "[0|1]", "Print a line for each step.", "0", commands=JOBS, restart=OnRestart.FORGOTTEN)

    solver: str = _solver(
        choice("auto", "direct", "iterative"), "auto|direct|iterative",
        "Solve by factorisation or multigrid. auto goes by size and memory.", "auto", commands=SOLVERS)
    solver_fallback: bool = _solver(
        flag, "[0|1]", "Use the default solver where your PETSc options fail on a step. With 0 the step fails.", "1",
        commands=SOLVERS)

    nudge_type: str = _nudging(
        choice("point", "paper", "average", "scott_zhang"), "point|paper|average|scott_zhang",
        "Sensors read points, or means over pixels. Twins can also use the paper's operator, or a Scott-Zhang "
        "interpolant.",
        "point", shown="point; average for images")
    nudge_fields: tuple[str, ...] | None = _nudging(
        several(choice("c", "velocity")), "c[,velocity]", "Sensors read these fields.",
        shown="c; with a flow, all that -observations holds", commands=JOBS)
    nudge_omega: tuple[float | str, ...] | None = _nudging(
        values.numbers_or_formulas, "W|EXPRESSION",
        "Pull toward the readings at rate W, which run, twin and sweep let be a formula in t. sweep takes a list.",
        shown="1 / natural time, which is 1/E^2")
    sensors_grid: tuple[int, ...] = _nudging(
        several(whole(1, 10**4)), "M", "Place M sensors along each axis. sweep takes a list.", "32",
        commands=(*JOBS, "design"))
    sensors: Path | None = _nudging(
        values.path, "FILE", "Read the sensors from a table [name,]x,y[,z]. A time column gives their paths.",
        commands=MESHED)
    sensors_motion: str = _nudging(
        choice("none", "jump", "raster"), "none|jump|raster",
        "At each reading the sensors jump to random places, or their lattice shifts so that it scans the domain.",
        "none", commands=JOBS)
    sensors_count: int | None = _nudging(
        whole(1, 10**6), "N", "Place N sensors.", shown="as few as will do", commands=("design",))
    sensors_noise: float = _nudging(
        real(0), "S", "Add Gaussian noise of deviation S to simulated readings.", "0", commands=JOBS)
    observations_every: int = _nudging(
        whole(1, 10**6), "K", "Take simulated readings every K steps.", "1", commands=JOBS)
    observations_out: Path | None = _nudging(
        values.readings_path, "FILE", "Write the simulated readings as .csv or .h5.",
        commands=("run", "twin"), restart=OnRestart.FREE)

    observations: Path | None = _readings(
        values.path, "FILE",
        "Read a movie (TIFF, .npy, GIF, video or folder of images) or a table (text, workbook or HDF5).")
    observations_channel: int | None = _readings(
        whole(1, 10**6), "K", "Use this channel or colour, counted from 1.", commands=RESTARTABLE)
    observations_slice: int | None = _readings(
        whole(1, 10**6), "K", "Use this z slice, counted from 1.", commands=RESTARTABLE)
    observations_frames: str = _readings(
        choice("declared", "all", "0.1"), "declared|all|0.1",
        "Take as frames the images that the files declare, all images, or those that chcda 0.1 took.", "declared")
    observations_columns: dict[str, str] | None = _readings(
        values.column_names, "time=NAME,value=NAME",
        "Name the table's columns for time, x, y, z, value, sigma, u, v and w.")
    observations_missing: tuple[float, ...] | None = _readings(
        several(real(-values.ANY, values.ANY)), "CODE,CODE", "These numbers mean no reading.")
    observations_map: values.LinearMap | None = _readings(
        values.linear_map, "R1:C1,R2:C2", "Convert readings to c linearly, so that R1 becomes C1 and R2 becomes C2.",
        shown="none; learn scales grey levels to about 0 to 1", commands=RESTARTABLE)
    observations_pixel: float | None = _readings(
        real(1e-20, 1e20), "SIZE", "A pixel is this wide, in your unit of length.", shown="from the file, or 1")
    observations_dt: float | None = _readings(
        real(), "DT", "Frames are DT apart.", shown="from the file, or 1")
    observations_times: tuple[float, ...] | None = _readings(
        values.rising, "T1,T2", "The frames have these times.", restart=OnRestart.FREE)
    observations_mask: Path | None = _readings(
        values.path, "FILE", "The sample is where this image is bright. Its edge becomes the wall named outline.")
    observations_flat: Path | None = _readings(
        values.path, "FILE", "Divide the frames by this image of the lighting.")
    observations_dark: float | None = _readings(
        real(-values.LARGEST), "R", "The camera reads R with no light.", shown="0")
    observations_drift: bool = _readings(
        flag, "[0|1]", "Remove the drift of the stage from the frames.", "0")
    observations_bleaching: bool = _readings(
        flag, "[0|1]", "Remove the fading of the signal.", "0")
    observations_bridge: str = _readings(
        choice("model", "linear"), "model|linear", "Between readings, follow the model or a straight line.",
        "model", commands=JOBS)
    observations_check: bool = _readings(
        flag, "[0|1]", "Judge whether the state was recovered.", "1", commands=("run",), restart=OnRestart.FREE)

    estimate: tuple[str, ...] = _fit(
        several(choice("epsilon", "kappa", "mobility", "viscosity")), "NAMES",
        "Fit any of epsilon (or kappa), mobility and viscosity.",
        "epsilon")
    estimate_spinup: float | None = _fit(
        real(0), "T", "For this long, readings only find the state, and are not fitted.",
        shown="until the start no longer matters")

    learn_until: float | None = _learning(
        real(-values.LARGEST), "T", "Fit the frames up to time T. Later ones test the forecast.",
        shown="the first three quarters")
    learn_edges: str = _learning(
        choice("open", "walls"), "open|walls",
        "Matter crosses the image's edges if they are open, as in a window on a larger sample.", "open")
    learn_optics: str = _learning(
        choice("unknown", "gaussian", "airy"), "unknown|gaussian|airy",
        "The optical blur has this shape; a wide-field lens gives airy.", "unknown")
    learn_flow: bool | None = _learning(
        flag, "[0|1]", "The sample is a liquid in Stokes flow. Fit its viscosity too.", shown="0")
    learn_drift: bool = _learning(
        flag, "[0|1]", "This is another name for -observations_drift.", "0")
    learn_bleaching: bool = _learning(
        flag, "[0|1]", "This is another name for -observations_bleaching.", "0")
    learn_dark: float = _learning(
        real(-values.LARGEST), "R", "This is another name for -observations_dark.", "0")

    verify_study: tuple[str, ...] = _verify(
        several(choice("space", "time", "mobility", "flow", "theorem")), "NAMES",
        "Study the order in h, in dt, or in both with M(c) or with flow, or the error of a long nudged run.",
        "space,time,mobility,flow,theorem")
    verify_dimension: tuple[int, ...] = _verify(
        several(whole(2, 3)), "D", "Use the square (2), the cube (3), or both.", "2,3")
    verify_steps: int = _verify(
        whole(500, 10**6), "N", "The long nudged run takes N steps.", "10000")

    output: Path = _output(
        values.path, "DIR", "Keep the results in DIR.", "chcda-out",
        commands=tuple(COMMANDS), restart=OnRestart.FORGOTTEN)
    output_interval: int | None = _output(
        whole(0, MOST_STEPS), "K", "Take a snapshot every K steps; 0 takes none.", shown="about 20 snapshots")
    output_times: tuple[float, ...] | None = _output(
        several(real(0)), "T1,T2", "Take snapshots at these times.", commands=(*JOBS, "learn"))
    output_pfhub: str | None = _output(
        values.label, "CASE", "Also write free_energy_CASE.csv for PFHub.", commands=("run",))
    error_2h: bool | None = _output(
        flag, "[0|1]", "Also write the error in the paper's broken H2 norm, as the column error_2h.", shown="0",
        commands=TWINS, restart=OnRestart.FIXED)
    checkpoint_interval: int | None = _output(
        whole(0, MOST_STEPS), "K", "Write a checkpoint every K steps; 0 writes only the first and last.",
        shown="every 5 minutes")

    export_file: Path | None = _export(
        values.path, "FILE", "Write this file: .tif, .npy, .gif or .mp4 in export; .png, .pdf or .svg in plot.",
        commands=READERS)
    export_pixels: int | None = _export(
        whole(1, 2**14), "N", "The longest side has N pixels.", shown="to suit the mesh")
    export_field: str = _export(
        str, "NAME",
        "Write phi (which is c), velocity, pressure, truth, a sweep's member, or learn's movie or forecast.", "phi")
    export_slice: str | None = _export(
        str, "AXIS[=LEVEL]", "Cut a 3D domain at a plane, such as z=0.5.",
        shown="the volume; in a movie, the middle")

    overwrite: bool = _job(
        flag, "[0|1]", "Replace the results in DIR.", "0", commands=(*SOLVERS, "export"))
    restart: bool = _job(
        flag, "[0|1]", "Continue the job in DIR, or start one if there is none.", "0")
    max_wall_time: float | None = _job(
        real(1e-9, 1e9), "SECONDS", "Save and stop within this time.")
    progress: str = _job(
        choice("auto", "bar", "lines", "none"), "auto|bar|lines|none",
        "Choose how progress shows. auto gives a bar on a terminal, and lines in a log.", "auto", commands=SOLVERS)
    # fmt: on

    @property
    def dark_reading(self) -> float:
        return self.learn_dark if self.observations_dark is None else self.observations_dark


DECLARED: dict[str, Option] = {field.name: field.metadata["option"] for field in dataclasses.fields(Settings)}
# The truth of a twin may have its own value of each option in these groups. options/truth.py says what it inherits.
TRUTH_GROUPS = ("Mesh", "Model", "Walls and sources", "Flow")
OF_THE_TRUTH = {f"truth_{name}": name for name, option in DECLARED.items() if option.group in TRUTH_GROUPS}
OPTIONS = DECLARED | {
    name: dataclasses.replace(DECLARED[plain], default=None, commands=TWINS) for name, plain in OF_THE_TRUTH.items()
}
_ANY_OF_THE_TRUTH = Option(
    parse=str,
    value_name="VALUE",
    help="Give the truth alone any option of the mesh, the model, the walls or the flow, as in -truth_epsilon.",
    default=None,
    shown_default="as -NAME",
    commands=TWINS,
    on_restart=OnRestart.FIXED,
    group="The truth of a twin",
)
# The entries of the help and the docs, where one stands for all of the truth's.
LISTED = {name: option for name, option in DECLARED.items() if option.group in TRUTH_GROUPS}
LISTED |= {"truth_NAME": _ANY_OF_THE_TRUTH} | DECLARED
# A fit replays its passes, so an option that any pass depends on must stay the same. These are the others.
FREE_IN_A_FIT = {
    "estimate": ("solver", "solver_fallback"),
    "learn": ("solver", "solver_fallback", "ts_max_time", "output_times", "mesh_n", "mesh_periodic", "dm_refine"),
}


def is_fixed(name: str, command: str) -> bool:
    """Whether a restart of the command must keep the option's value."""
    rule = OPTIONS[name].on_restart
    if command in FITS:
        return rule != OnRestart.FORGOTTEN and name not in FREE_IN_A_FIT[command]
    return rule == OnRestart.FIXED


def parse_settings(texts: Mapping[str, str]) -> Settings:
    """Checks all options. Those of the truth alone are left for the truth's own settings."""
    parsed = {name: _parse(name, text) for name, text in texts.items()}
    return Settings(**{name: value for name, value in parsed.items() if name in DECLARED})


def _parse(name: str, text: str) -> Any:
    option = OPTIONS[name]
    if option.needs_value and not text.strip():
        raise InputError(f"-{name} needs a value: -{name} {option.value_name}")
    try:
        return option.parse(text)
    except ValueError as error:
        shown = text if len(text) <= 60 else text[:57] + "..."
        raise InputError(f"-{name} is {shown!r}, but it must be {error}.") from None
