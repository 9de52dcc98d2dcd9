"""From the options of chcda design to its eigenproblem, on a mesh that is fine enough. All of it is collective."""

import math
from collections.abc import Iterator
from dataclasses import fields, replace
from typing import cast

import numpy as np

from chcda.assimilation.design.growth import ErrorGrowth
from chcda.assimilation.design.mesh_error import MeshError, mesh_size
from chcda.assimilation.design.states import IMMOBILE, SHARP_SPACING, UniformState, hardest_states
from chcda.assimilation.nudging import OPERATORS
from chcda.fem.space import Space
from chcda.inputs.tables.paths import SensorPaths
from chcda.mesh.builtin import FEWEST_PERIODIC_CELLS, BoxGrid
from chcda.mesh.distributed import distribute
from chcda.mesh.whole import WholeMesh
from chcda.observations.operator import ObservationOperator
from chcda.observations.pixels import place_pixels
from chcda.options.request import Request
from chcda.options.settings import parse_settings
from chcda.physics.cahn_hilliard.rate import Integrals
from chcda.problem.defaults import constant_omega, grid_of, numerics_of
from chcda.problem.instruments import instrument_of, sensor_table_of
from chcda.problem.material import material_of
from chcda.problem.mesh_defaults import MOST_CHOSEN_BOXES
from chcda.problem.problem import Problem
from chcda.problem.scheme import reason_not_to_factor
from chcda.support.arrays import Floats
from chcda.support.errors import InputError
from chcda.support.parallel import on_root
from chcda.support.reporter import Reporter, UnrepeatingReporter
from chcda.support.runtime import MPI

LAYOUT_OPTIONS = ("sensors", "sensors_grid", "sensors_count")
# The factor and the Lanczos vectors take about the memory of this many trajectories.
TRAJECTORIES = 2
# The default mesh has boxes of this side, in ε, by dimension. They are enough at the threshold, and cheap.
DEFAULT_BOX = {2: 1.0, 3: 1.1}
# A built-in mesh that design makes has at least so many boxes along its longest side. A judgement.
FEWEST_BOXES = 8
# A mesh is refined by this factor more than the estimate asks, so that once is enough.
SPARE_REFINEMENT = 1.1
# It is not refined unasked beyond so many nodes, by dimension. A judgement: a factorisation then takes a minute.
MOST_REFINED_NODES = {2: 1_000_000, 3: 150_000}
# Up to so many it takes a second or two.
CHEAP_NODES = {2: 200_000, 3: 25_000}
# Sensors are placed on a built-in mesh of so many boxes to their spacing, or on a file's with edges up to 1.5 boxes.
BOXES_A_SPACING, EDGE_IN_BOXES = 2.4, 1.5
# A judgement: more than this take longer to place than to run a twin with, and a lattice serves as well.
MOST_PLACED = 20_000
# The states at which a wall's energy is looked at, and a supply that is not linear in c is judged.
THROUGHOUT = np.linspace(-1, 1, 11)
# A wall's Γ″, over ε, may be this large. It moves a rate by about half as much, over ε², which is the mesh's error too.
MOST_WALL_CURVATURE = 0.01


def check_options(request: Request) -> None:
    """Refuses what can be refused without a mesh."""
    settings = request.settings
    if len(layouts := [f"-{name}" for name in LAYOUT_OPTIONS if name in request.given]) > 1:
        raise InputError(f"{' and '.join(layouts)} each say where the sensors are. Give only one of them.")
    for name in ("sensors_grid", "nudge_omega"):
        if len(getattr(settings, name) or ()) > 1:
            raise InputError(f"design takes one -{name}, and {request.given[name]} is a list. Give one of its values.")
    constant_omega(settings, "design")
    if settings.nudge_type not in ("point", "average"):
        cause = "its strength depends on the mesh" if settings.nudge_type == "paper" else "it is not symmetric"
        raise InputError(
            f"design has no growth rate for -nudge_type {settings.nudge_type}, as {cause}. Give point or average, or "
            "try that operator in chcda sweep."
        )
    if settings.solver == "iterative":
        raise InputError("design needs a factorisation, to be sure of the largest rate. Leave -solver iterative out.")
    if (settings.sensors_count or 0) > MOST_PLACED:
        raise InputError(f"design places at most {MOST_PLACED:,} sensors. Give fewer, or judge a -sensors_grid.")


def _grid_of_side(grid: BoxGrid, side: float) -> BoxGrid:
    side = min(side, max(grid.lengths) / FEWEST_BOXES)
    fewest = np.where(grid.periodic, FEWEST_PERIODIC_CELLS, 1)
    return replace(grid, counts=tuple(map(int, np.maximum(np.ceil(np.divide(grid.lengths, side) - 1e-9), fewest))))


def _design_defaults(texts: dict[str, str]) -> dict[str, str]:
    """The mixed form, whose rates are far more accurate; a mesh to suit it; and a step that no check can object to."""
    settings = parse_settings(texts)
    material, grid = material_of(settings), grid_of(settings)
    defaults = {"ts_dt": repr(1 / material.rate), "ts_max_steps": "1"}
    if settings.scheme == "auto":
        defaults["scheme"] = "mixed" if settings.penalty is None else "c0ip"
    if grid and settings.mesh_n is None and material.free_energy.gaps:
        counts = _grid_of_side(grid, DEFAULT_BOX[len(grid.counts)] * material.epsilon).counts
        if math.prod(counts) <= MOST_CHOSEN_BOXES[len(counts)]:  # The usual default refuses a larger one.
            defaults["mesh_n"] = ",".join(map(str, counts))
    return defaults


class DesignProblem:
    """A problem, the uniform states about which its errors are judged, and the eigenproblem for that."""

    def __init__(self, request: Request, texts: dict[str, str], unrepeating: UnrepeatingReporter) -> None:
        """The problem speaks through `unrepeating`, since it may be made again on a finer mesh."""
        self._request, self._unrepeating = request, unrepeating
        unrepeating.begin_build()
        request = replace(request, reporter=cast(Reporter, unrepeating))
        self.problem = problem = Problem(request, texts | _design_defaults(texts), TRAJECTORIES)
        self.settings, self.space, self.material, self._texts = problem.settings, problem.space, problem.material, texts
        if reason := reason_not_to_factor(self.settings, self.space, TRAJECTORIES, problem.capacity.memory, False):
            raise InputError(
                f"design needs a factorisation, and {reason}. Design a part of the domain, on a mesh with edges as "
                f"long as epsilon, {self.material.epsilon:.3g}, and repeat its spacing; or insist with -solver direct."
            )
        if problem.form.name == "c0ip" and problem.domain.c0ip_obstacle:
            raise InputError("the rates of c0ip would be wrong on this domain. Leave -scheme and -penalty out.")
        self.states = hardest_states(self.material)
        self._require_plain_walls()
        if any(part.varies and not part.is_linear for rate in problem.walls.rates for part in rate.parts):
            others = (UniformState.of(self.material, phi) for phi in THROUGHOUT)
            self.states += [one for one in others if one.diffusivity > IMMOBILE * self.material.diffusivity]
        nudging, scheme = OPERATORS[self.settings.nudge_type](0.0), problem.form.name
        self.growth = ErrorGrowth(
            self.space, self.material.epsilon, scheme, self.settings.penalty, nudging, list(self._supplies())
        )
        self.mesh_error = MeshError(self.space, scheme)

    @classmethod
    def resolving_growth(cls, request: Request, texts: dict[str, str]) -> "DesignProblem":
        """The problem, on a mesh that shows every wave that grows."""
        design = cls(request, texts, UnrepeatingReporter(request.reporter))
        factor = design.mesh_error.at_the_threshold(design.states[0])
        return design if factor == 1 else design.finer(factor, "the waves that grow")

    def finer(self, factor: float, subject: str) -> "DesignProblem":
        """The problem on a mesh that is finer by this factor, which `subject` needs."""
        option = numerics_of(self.settings).finer_mesh(factor * SPARE_REFINEMENT)
        name, text = option[1:].split()
        if self._nodes_if_finer(factor) > MOST_REFINED_NODES[self.space.dimension]:
            raise InputError(
                f"the mesh is too coarse for {subject}, and needs {option}. Give that if you mean it, or check that "
                f"the mesh and the interface length, {self.material.epsilon:.3g}, are in the same units."
            )
        request = self._request  # Its own reporter tells of every refinement, though they differ only in numbers.
        if name == "dm_refine" or name in request.given:
            request.reporter.notice(f"the mesh is too coarse for {subject}, so design takes {option}.")
        return DesignProblem(request, self._texts | {name: text}, self._unrepeating)

    def is_cheap_to_refine(self, factor: float) -> bool:
        return self._nodes_if_finer(factor) <= CHEAP_NODES[self.space.dimension]

    def _nodes_if_finer(self, factor: float) -> float:
        factor *= SPARE_REFINEMENT
        factor = factor if grid_of(self.settings) else 2.0 ** math.ceil(math.log2(factor))
        return self.space.size * factor**self.space.dimension

    def _require_plain_walls(self) -> None:
        """Refuses a wall's energy that changes the linear equation, which would then not be symmetric."""
        epsilon, worst = self.material.epsilon, 0.0
        for region, law in self.problem.walls.energy(self.material).laws:
            places = region.sample_places()
            for state in self.states if len(places) else ():
                worst = max(worst, abs(law(2, places, np.full(len(places), state.phi))).max() / epsilon)
            # About any state, a wall with Γ″ < 0 holds a wave for which F″ is lower by (Γ″/ε)².
            for state in (UniformState.of(self.material, phi) for phi in THROUGHOUT if len(places)):
                softening = min(law(2, places, np.full(len(places), state.phi)).min() / epsilon, 0.0) ** 2
                worst = max(worst, self.states[0].slope - (state.slope - softening))
        if self.space.comm.allreduce(worst, MPI.MAX) > MOST_WALL_CURVATURE:
            given = " and ".join(f"-{name}" for name in ("contact_angle", "wall_energy") if name in self._texts)
            raise InputError(
                f"with {given}, the walls' energy is not linear in c about the least stable state, and design has no "
                "growth rate for that. Design with neutral walls, and try the sensors in chcda twin."
            )

    def _supplies(self) -> Iterator[tuple[float, Integrals]]:
        """The parts of the sources and fluxes that depend on c. The others cancel in the error."""
        for part in (part for rate in self.problem.walls.rates for part in rate.parts if part.varies):
            if not part.is_steady:
                raise InputError(
                    "a -source or -wall_flux that depends on both c and t gives an error no steady growth rate. Put a "
                    "number in the place of t."
                )
            span = part.over(0.0, 1.0)
            yield float(span.amounts.sum()), span.integrals

    def given_sensors(self) -> ObservationOperator | None:
        """The layout of -sensors or -sensors_grid, as a twin has it."""
        if not {"sensors", "sensors_grid"} & self._texts.keys():
            return None
        table = sensor_table_of(self.problem)
        if isinstance(table, SensorPaths):
            raise InputError(
                f"the sensors of {self.settings.sensors} move, and design judges only fixed ones. Give a table without "
                "a time column, or try these in chcda twin."
            )
        return instrument_of(self.problem, self.settings.sensors_grid[0], table, self.problem).sensors

    def sensors_at(self, points: Floats) -> ObservationOperator:
        """The operator that a twin would make of a table of these points."""
        is_image = self.settings.nudge_type == "average"
        return place_pixels(self.space, points) if is_image else self.problem.placer.place(points)

    @property
    def spacing(self) -> float:
        """About that of the sensors that will be placed."""
        shared = (self.space.measure / (self.settings.sensors_count or 1)) ** (1 / self.space.dimension)
        return float(
            f"{min(shared, SHARP_SPACING * self.material.epsilon if self.states[0].slope < 0 else shared):.9g}"
        )

    def whole_space(self) -> Space | None:
        """On rank 0, a space on the whole domain to place sensors in. So no partition can change where they go."""
        comm, side, grid = self.space.comm, self.spacing / BOXES_A_SPACING, grid_of(self.settings)
        blocks = {one.name: comm.gather(self.problem.domain.source[one.name]) for one in fields(WholeMesh) if not grid}
        coarseness = mesh_size(self.space) * 2**self.settings.dm_refine / (EDGE_IN_BOXES * side)

        def make() -> Space:
            if grid:
                return Space(distribute(MPI.COMM_SELF, _grid_of_side(grid, side).mesh()))
            whole = WholeMesh(**{name: np.concatenate(parts) for name, parts in blocks.items()})
            return Space(distribute(MPI.COMM_SELF, whole, max(math.ceil(math.log2(coarseness)), 0)))

        return on_root(comm, make)
