"""From -initial and -truth_initial to the scaled field at a rank's nodes."""

import functools
import math
from collections.abc import Callable
from pathlib import Path

import numpy as np

from chcda.fem.jump_mass import with_mass_at_jumps
from chcda.fem.space import Space
from chcda.inputs.expression import Expression
from chcda.inputs.images.files import is_movie
from chcda.inputs.tables.columns import read_table
from chcda.observations import sampled_fields
from chcda.observations.file_feed import span_of
from chcda.observations.movies.filters import calibrated
from chcda.observations.readings.calibration import Calibration
from chcda.observations.readings.files import is_hdf5
from chcda.options import values
from chcda.options.settings import Settings
from chcda.physics.base import Physics
from chcda.physics.cahn_hilliard import initial
from chcda.physics.flow.two_phase import TwoPhaseFlow
from chcda.problem.flat_field import evenly_lit, full_scale
from chcda.problem.material import check_start, material_of
from chcda.problem.mesh_defaults import finest_box_of
from chcda.problem.movie import open_still
from chcda.problem.observations import Observations
from chcda.results.layout import FileOrder
from chcda.results.saved_field import saved_field, saved_velocity
from chcda.stepping.levels import Levels
from chcda.support.arrays import Floats
from chcda.support.errors import InputError
from chcda.support.parallel import from_root, on_root
from chcda.support.reporter import Reporter
from chcda.support.runtime import MPI

# A start may lie this many half gaps from the middle of the wells. Past that, the cubic term drowns all else.
FARTHEST_STATE = 1e6
# The values of an image or a table that lie this many half gaps away are taken to be in other units. A judgement.
FARTHEST_SAMPLE = 5.0
# A longer text is a formula, and is not looked up as a file. A judgement: it is below any system's limit on a name.
LONGEST_NAME = 200
# A table's points cover the domain if those near it span this part of each side. A judgement, to catch wrong units.
LEAST_COVER = 0.4
# A point is near the domain within this many of its sides from its middle. A judgement.
NEAR = 1.5
# Cells resolve noise(L) if no edge is longer than this many L. Measured: its interpolant is then within 10%.
LONGEST_EDGE_IN_NOISE = 1.5
# A box of the built-in meshes has so many nodes, and by dimension this longest edge, in sides.
NODES_A_BOX, LONGEST_EDGE_OF_A_BOX = 8, {2: 1.0, 3: math.sqrt(3)}
SAVED_STATES = (".h5", ".hdf5", ".xdmf")
SAMPLES = (".npy", ".png", ".tif", ".tiff", ".jpg", ".jpeg", ".gif", ".csv", ".tsv", ".txt", ".dat", ".xlsx")

State = str | Path | Expression


def parse_state(comm: MPI.Comm, option: str, text: str) -> State:
    """Collective. Tells whether the option's text is a name, a file or an expression, and parses it."""
    if text.lower() in ("cross", "random"):
        return text.lower()
    try:
        return Expression(text)
    except InputError as error:
        is_file = from_root(comm, lambda: len(text) < LONGEST_NAME and values.path(text).exists())
        if is_file or text.lower().endswith((*SAVED_STATES, *SAMPLES)):
            return values.path(text)
        raise InputError(f"-{option} is not cross, random or a file, and as an expression: {error}") from None


def state_of(
    comm: MPI.Comm, settings: Settings, field: str, nudged: bool, observations: Observations | None
) -> State | None:
    """Collective. The start of the trajectory whose field has this name. None stands for a movie's first frame."""
    if settings.initial is None and observations is not None and observations.movie is not None:
        return None
    option = _option_of(field)
    return parse_state(comm, option, getattr(settings, option) or ("random" if nudged else "cross"))


def has_nodal_noise(state: State | None) -> bool:
    return "noise" in state.variables if isinstance(state, Expression) else state == "random"


def _option_of(field: str) -> str:
    return "truth_initial" if field == "truth" else "initial"


def _is_saved_state(comm: MPI.Comm, path: Path) -> bool:
    return from_root(comm, lambda: path.is_dir() or path.suffix.lower() in SAVED_STATES or is_hdf5(path))


def at_nodes(space: Space, make: Callable[[], sampled_fields.Function]) -> Floats:
    """Collective. A function's values at the owned nodes. Rank 0 alone makes it, and serves one rank at a time."""
    comm, nodes = space.comm, space.drawn_positions
    function = on_root(comm, make)
    if function is None:
        comm.send(nodes, 0)
        return comm.recv(source=0)
    for rank in range(1, comm.size):
        comm.send(function(comm.recv(source=rank)), rank)
    return function(nodes)


class InitialStates:
    """Makes the starts of a problem's trajectories. Every method is collective.

    `layout` and `ritz`, the Ritz projection, are called only if they are needed.
    """

    def __init__(
        self,
        space: Space,
        settings: Settings,
        reporter: Reporter,
        layout: Callable[[], FileOrder],
        ritz: Callable[[Expression], Floats],
    ) -> None:
        self._space, self._settings, self._reporter, self._layout, self._ritz = space, settings, reporter, layout, ritz
        self._material = material_of(settings)
        # Half the distance between nodes. An adaptive mesh counts as if it had its finest cells everywhere.
        self._box = finest_box_of(settings, self._material, space.dimension) if settings.mesh_adapt else math.inf
        self._finest = 0.5 * min(space.measure / space.size, self._box**space.dimension / NODES_A_BOX) ** (
            1 / space.dimension
        )

    def levels(self, form: Physics, field: str, nudged: bool, observations: Observations | None) -> Levels:
        """The whole start. A fluid with inertia takes the velocity of saved results, and is otherwise at rest."""
        state, comm = form.initial_state(self.phi(field, nudged, observations)), self._space.comm
        if isinstance(form, TwoPhaseFlow) and form.fluid.has_inertia:
            source = state_of(comm, self._settings, field, nudged, observations)
            if isinstance(source, Path) and _is_saved_state(comm, source):
                form.velocity(state)[:] = saved_velocity(source, self._space, self._layout(), field) / form.speed
        return Levels((self._settings.ts_init_time,), (state,), form.layout).admissible(form)

    def phi(self, field: str, nudged: bool, observations: Observations | None) -> Floats:
        """Where the trajectory whose field has this name starts."""
        space, settings, material = self._space, self._settings, self._material
        option, state = _option_of(field), state_of(space.comm, settings, field, nudged, observations)
        if state is None:
            assert observations is not None
            return material.scaled(self._first_frame(observations))
        if isinstance(state, Expression):
            phi = material.scaled(self._from_expression(state, nudged))
        elif isinstance(state, Path):
            phi = material.scaled(self._from_file(state, option, field))
        else:
            # A nudged run has its own stream, so that it never starts from the very noise of the run that it observes.
            phi = initial.cross(space) if state == "cross" else initial.noise(space, settings.seed, nudged)
        is_interpolated = settings.initial_projection == "interpolate" or not isinstance(state, Expression)
        # An adaptive mesh stops at cells that suit an interface, and the mass of the start would hang on their nodes.
        if settings.mesh_adapt and is_interpolated and (function := self.between_nodes(state, nudged)):
            phi = with_mass_at_jumps(space, phi, function)
        if settings.initial_projection == "ritz" and not isinstance(state, Expression):
            self._reporter.warn(f"the Ritz projection needs a smooth expression, so -{option} {state} is interpolated.")
        if space.comm.allreduce(abs(phi).max(initial=0), MPI.MAX) > FARTHEST_STATE:
            low, high = material.wells
            raise InputError(f"-{option} lies far outside the wells at {low:g} and {high:g}. Give it in their units.")
        check_start(material, space, phi, option)
        return phi

    def between_nodes(self, state: State | None, nudged: bool) -> Callable[[Floats], Floats] | None:
        """φ at any points, for a start that is a function. Where that is not finite, it gives a finite value."""
        if state == "cross":
            return functools.partial(initial.cross_at, self._space.mesh.bounds)
        if not isinstance(state, Expression) or has_nodal_noise(state):
            return None
        function, scaled = initial.seeded(state, self._space.mesh, self._settings.seed, nudged), self._material.scaled
        return lambda points: scaled(np.nan_to_num(function(points))).clip(-FARTHEST_STATE, FARTHEST_STATE)

    def _from_expression(self, function: Expression, nudged: bool) -> Floats:
        function = initial.seeded(function, self._space.mesh, self._settings.seed, nudged)
        self._warn_of_short_noise(function)
        noise = initial.noise(self._space, self._settings.seed, nudged) if "noise" in function.variables else None
        at_nodes = initial.interpolant(self._space, function, noise)
        if self._settings.initial_projection == "interpolate":
            return at_nodes
        if noise is not None:
            raise InputError(
                "the Ritz projection needs smooth data, and noise is not. "
                "Write noise(L) with a correlation length L, or leave -initial_projection out."
            )
        return self._ritz(function)

    def _warn_of_short_noise(self, function: Expression) -> None:
        if not function.noise_lengths:
            return
        length, edge = function.noise_lengths[-1], self._space.mesh.longest_edge
        edge = min(edge, self._box * LONGEST_EDGE_OF_A_BOX[self._space.dimension])
        if edge > LONGEST_EDGE_IN_NOISE * length:
            mend = "Lower -mesh_rtol" if self._settings.mesh_adapt else "Refine the mesh"
            self._reporter.warn(
                f"cells up to {edge:.3g} long cannot resolve noise({length:g}), so the start depends on the mesh. "
                f"{mend}, or give a correlation length of {1.01 * edge / LONGEST_EDGE_IN_NOISE:.3g} or more."
            )

    def _from_file(self, path: Path, option: str, field: str) -> Floats:
        comm = self._space.comm
        if _is_saved_state(comm, path):
            return saved_field(path, self._space, self._layout(), field)
        read = self._read_image if from_root(comm, lambda: is_movie(path)) else self._read_table
        return at_nodes(self._space, lambda: read(path, f"-{option} {path}"))

    def _first_frame(self, observations: Observations) -> Floats:
        def function() -> sampled_fields.Function:
            frame, images = observations.frame_near(self._settings.ts_init_time), observations.movie
            assert frame is not None and images is not None
            return sampled_fields.from_pixels(frame[1], images.bounds, np.zeros(2), self._finest)

        return at_nodes(self._space, function)

    def _read_image(self, path: Path, name: str) -> sampled_fields.Function:
        mesh, still = self._space.mesh, open_still(path, name, self._settings)
        pixels, white = still.frame(0), still.white
        if pixels.ndim != mesh.dimension:
            axes = "(rows, columns)" if mesh.dimension == 2 else "a .npy array (layers, rows, columns)"
            raise InputError(f"{name} has the shape {pixels.shape}, and the mesh is {mesh.dimension}D. Give {axes}.")
        pairs, (low, high) = self._settings.observations_map, self._material.wells
        is_array = path.suffix.lower() == ".npy"
        if (white is None or is_array) and self._is_plausible(pixels) and not (white == 1 or (white and pairs)):
            pairs = None
        elif white is not None and pairs is None and white <= 2**16:
            white = full_scale(pixels, white)
            pairs = (0, low), (white, high)
            self._reporter.notice(
                f"{name}: 0 stands for {low:g} and {white} for {high:g}; -observations_map sets that."
            )
        if pairs is not None and pairs == self._settings.observations_map:
            still = evenly_lit(still, self._settings)
        still = calibrated(still, Calibration(self._settings.observations_missing or (), pairs))
        pixels = self._checked(still.frame(0), name)
        return sampled_fields.from_pixels(pixels, mesh.bounds, abs(mesh.periods).sum(axis=0) > 0, self._finest)

    def _read_table(self, path: Path, name: str) -> sampled_fields.Function:
        axes, bounds = "xyz"[: self._space.dimension], self._space.mesh.bounds
        table = read_table(path, [*axes, "value"])
        columns = table.columns
        for notice in table.notices:
            self._reporter.notice(notice)
        pairs = None if self._is_plausible(columns["value"]) else self._settings.observations_map
        samples = self._checked(Calibration(self._settings.observations_missing or (), pairs)(columns["value"]), name)
        places, extent = np.column_stack([columns[axis] for axis in axes])[~np.isnan(samples)], np.ptp(bounds, axis=0)
        near = places[(abs(places - bounds.mean(axis=0)) <= NEAR * extent).all(axis=1)].clip(*bounds)
        if len(near) == 0 or (np.ptp(near, axis=0) < LEAST_COVER * extent).any():
            raise InputError(
                f"the points of {name} do not cover the domain. They span {span_of(places)}, and the mesh spans "
                f"{span_of(bounds)}. Check their units, or give a -mesh_length to match."
            )
        return sampled_fields.from_points(places, samples[~np.isnan(samples)])

    def _is_plausible(self, samples: Floats) -> bool:
        return not (abs(self._material.scaled(samples)) > FARTHEST_SAMPLE).any()

    def _checked(self, samples: Floats, name: str) -> Floats:
        if np.isnan(samples).all():
            raise InputError(f"{name} has no value that is not missing. Check the file.")
        if not self._is_plausible(samples):
            low, high = self._material.wells
            raise InputError(
                f"{name} runs from {np.nanmin(samples):g} to {np.nanmax(samples):g}, far outside the wells at {low:g} "
                f"and {high:g}. Give -observations_map R1:C1,R2:C2 to convert it, or -wells in its units."
            )
        return samples
