"""From the settings to the equation that is solved: its material, readings, domain, walls and form.

The order of the work matters, because defaults depend on what came before. The mesh follows the material and the size
of any images. The scale of a single well follows the start on that mesh. The steps follow the times of the readings.
"""

import copy
import functools
import math
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import cast

from chcda.observations.sensors import Placer
from chcda.options.request import Request
from chcda.options.settings import JOBS, Settings, parse_settings
from chcda.options.truth import TruthReporter, blaming_the_truth, own_options, prefixed, truth_options
from chcda.physics.cahn_hilliard.forms import InteriorPenalty
from chcda.physics.cahn_hilliard.material import Material
from chcda.physics.cahn_hilliard.surroundings import Surroundings
from chcda.physics.flow.two_phase import TwoPhaseFlow
from chcda.problem import step_defaults
from chcda.problem.defaults import USUAL_BOXES, end_time_of
from chcda.problem.domain import Domain, Shape, make_domain
from chcda.problem.flow import FlowChoice, warn_of_free_fall
from chcda.problem.flow_scales import FlowScales
from chcda.problem.initial_state import parse_state
from chcda.problem.limits import Capacity, CellLimit, check_scales
from chcda.problem.material import describe_material, material_of
from chcda.problem.mesh_defaults import COARSE_BOX, mesh_defaults
from chcda.problem.observations import Observations, shape_of_mask
from chcda.problem.own_truth import gap_between, has_the_same_mesh, mesh_for_both, steps_for_both
from chcda.problem.scheme import SchemeChoice, check_given_penalty, reason_not_to_factor
from chcda.problem.single_well import scale_defaults
from chcda.problem.walls_and_sources import check_commas, describe_conditions, parse_conditions, require_two_phases
from chcda.results.checkpoint import Checkpoint
from chcda.results.handover import Handover, SavedRun
from chcda.results.layout import FileOrder
from chcda.support.arrays import Floats
from chcda.support.errors import InputError
from chcda.support.reporter import Reporter
from chcda.support.runtime import PETSc, stage
from chcda.support.words import counted
from chcda.verdicts.size_gauge import DEFAULT_RTOL

# A nudged run has three factors: its own, that of the verdict's second run, and that of the analysis of rare readings.
FACTORS_OF_A_NUDGED_RUN = 3


class Problem:
    """The equation of a job's trajectories. Making it, and every method, is collective.

    `texts` and `settings` are the options, with the defaults that follow the material and the readings. A restart has
    those already, and takes its mesh from the `checkpoint`. If a twin's truth has options of its own, then `truth` is
    its problem.

    `saved` is what the trajectories go on from: the checkpoint, or after a change of the mesh its handover.
    """

    @stage("Set-up")
    def __init__(
        self,
        request: Request,
        texts: dict[str, str],
        trajectories: int,
        checkpoint: Checkpoint | None = None,
        shape: Shape | None = None,
        domain: Domain | None = None,
    ) -> None:
        """`trajectories` says how much memory the job needs. `shape` makes a mesh in the place of the built-in one.

        A `domain` that is made already is shared.
        """
        self.request, self.checkpoint, self.comm, self.reporter = request, checkpoint, request.comm, request.reporter
        self.texts, self.settings, self._trajectories = texts, parse_settings(texts), trajectories
        self.saved: SavedRun | None = checkpoint
        self.warn_once = functools.cache(self.reporter.warn)  # Each trajectory would give the same warnings.
        self.material = request.material or material_of(self.settings)
        self.conditions, self.flow = parse_conditions(self.settings), FlowChoice.of(self.settings)
        self.observations: Observations | None = None
        if checkpoint is None:
            check_commas(self.settings, self.reporter.warn)
            for option in ("initial", "truth_initial"):  # A misspelling should not wait for the mesh.
                parse_state(self.comm, option, texts.get(option, "cross"))
        if "observations" in texts:
            self.observations = Observations(self.comm, self.settings, request.given, self.reporter)

        if checkpoint is None:
            self._default_the_mesh()
        self.capacity = Capacity(self.comm, self.flow is not None)
        shape = shape or shape_of_mask(self.settings, self.observations)
        self.domain = domain or make_domain(request, self.settings, self.capacity, trajectories, checkpoint, shape)
        if self.mesh_rtol is not None and checkpoint is None and not self.material.free_energy.gaps:
            self.domain = self.domain.even(self.usual_box, self.cell_limit.trial)  # The scale of c is sampled on it.
        self.space = self.domain.space
        if checkpoint is None and (scale := scale_defaults(request.command, self.settings, self.material, self.space)):
            self._default_to(scale)
            self.material = material_of(self.settings)
        if self.observations is not None:
            self.observations.open(self.placer, self.material, self.settings.nudge_type == "average", self._pixels_box)
        if checkpoint is None:
            self._default_the_steps()
        # A fit ends with its readings, and counts its steps once it knows them.
        duration = 0.0 if request.command == "estimate" else end_time_of(self.settings) - self.settings.ts_init_time
        check_scales(self.settings, self.material, self.space.mesh.diameter, duration)

        if self.flow and self.settings.ts_type == "split":
            raise InputError("-ts_type split would act as a friction on interfaces that a flow moves. Leave it out.")
        require_two_phases(self.conditions, self.material)
        self._discretise(checkpoint.run["scheme"] if checkpoint else self.settings.scheme, is_first=True)
        self.truth = self._problem_of_the_truth(trajectories) if own_options(texts) else None

    def on(self, domains: Mapping[str, Domain], handover: Handover | None = None) -> "Problem":
        """The same problem, where some `meshes` have become these domains. The readings move to the new one."""
        moved = self.alone_on(domains.get("phi", self.domain), handover)
        if self.truth is not None:
            with blaming_the_truth():
                moved.truth = self.truth.alone_on(domains.get("truth", self.truth.domain), handover)
        if self.observations is not None and moved.domain is not self.domain:
            self.observations.feed.move_to(moved.placer)
        return moved

    def alone_on(self, domain: Domain, handover: Handover | None = None) -> "Problem":
        """The same equation on this domain, with no thought for a truth or for readings."""
        moved = copy.copy(self)
        moved.saved = handover
        if domain is not self.domain:
            moved.domain, moved.space = domain, domain.space
            for cached in ("file_order", "placer"):
                vars(moved).pop(cached, None)
            moved._discretise(self.form.name, is_first=False)
        return moved

    def _problem_of_the_truth(self, trajectories: int) -> "Problem":
        texts, reporter = truth_options(self.texts), cast(Reporter, TruthReporter(self.reporter))
        request = replace(self.request, given=truth_options(self.request.given), reporter=reporter)
        checkpoint = self.checkpoint and self.checkpoint.of_truth(truth_options(self.checkpoint.run["options"]))
        with blaming_the_truth():
            domain = self.domain if has_the_same_mesh(parse_settings(texts), self.settings) else None
            truth = Problem(request, texts, trajectories, checkpoint, domain=domain)
        # A restart needs the defaults that the truth took for itself. Its -wells alone would bring back the quartic.
        chosen = truth.texts.keys() - texts.keys()
        chosen |= {"free_energy"} if "wells" in chosen else set()
        self._default_to(prefixed({name: truth.texts[name] for name in chosen}))
        return truth

    @property
    def subject(self) -> "Problem":
        """The problem of what a twin's sensors read."""
        return self.truth or self

    def of(self, trajectory: str) -> "Problem":
        """The problem of the trajectory with this name."""
        return self.subject if trajectory == "truth" else self

    @property
    def meshes(self) -> dict[str, "Problem"]:
        """A problem for each mesh. The shared one has the name `phi`, and the truth's own the name `truth`."""
        return {"phi": self} | ({"truth": self.subject} if self.subject.domain is not self.domain else {})

    def blame(self, own: "Problem") -> AbstractContextManager[None]:
        """Inside, a refusal names the options of the truth if `own` is its problem."""
        return nullcontext() if own is self else blaming_the_truth()

    @functools.cached_property
    def gap_to_the_truth(self) -> float:
        """How far apart the boundaries of the two meshes may be. Bisection moves neither."""
        if (own := self.subject).domain is self.domain:
            return 0.0
        return gap_between((own.domain.coarsest, own.settings), (self.domain.coarsest, self.settings))

    @property
    def mesh_rtol(self) -> float | None:
        """None unless the mesh adapts."""
        return (self.settings.mesh_rtol or DEFAULT_RTOL) if self.settings.mesh_adapt else None

    @property
    def flow_scales(self) -> FlowScales | None:
        return self.flow.scales(self.space, self.material, self.settings.ts_init_time) if self.flow else None

    @property
    def usual_box(self) -> float:
        """The side of a box of the mesh that is used where no interface asks for a finer one."""
        mesh = self.domain.space.mesh
        return float((mesh.bounds[1] - mesh.bounds[0]).max()) / USUAL_BOXES[mesh.dimension] * (1 + 1e-9)

    @property
    def cell_limit(self) -> CellLimit:
        room = self.capacity.room_for_cells(self.domain.space.dimension, self._factors)
        return CellLimit(self.settings.mesh_max_cells, room)

    @property
    def _pixels_box(self) -> float | None:
        """For an adaptive mesh, the side of a box that pixels are averaged to suit. No restart changes it."""
        if (forest := self.domain.forest) is None:
            return None
        coarsest = math.sqrt(4 * self.space.measure / forest.base.total_cells)
        return min(
            coarsest, COARSE_BOX * self.material.finest_length if self.material.free_energy.gaps else self.usual_box
        )

    @property
    def _factors(self) -> int:
        """How many Cholesky factors the job's own would come to. An LU is twice as large as one."""
        is_nudged_run = self.observations and self.request.command == "run"
        return (FACTORS_OF_A_NUDGED_RUN if is_nudged_run else self._trajectories) * (1 + self.material.is_general)

    def _default_to(self, texts: dict[str, str]) -> None:
        self.texts = texts | self.texts
        self.settings = parse_settings(self.texts)

    def _default_the_mesh(self) -> None:
        movie = self.observations and self.observations.movie
        if movie and not {"mesh", "mesh_length"} & self.request.given.keys():
            self._default_to(mesh_defaults(self.settings, self.material, movie.grid.extent, movie.header["images"]))
        else:
            self._default_to(mesh_for_both(self.texts, mesh_defaults(self.settings, self.material, None)))
        if movie:
            self._default_to(step_defaults.image_defaults(self.material, movie.times))

    def _default_the_steps(self) -> None:
        command, observations = self.request.command, self.observations
        times, is_movie = observations.feed.times if observations else None, bool(observations and observations.movie)
        if observations is not None:
            has_own_clock = is_movie or bool(observations.feed.epoch)
            self._default_to(step_defaults.end_defaults(self.settings, observations.feed.times, has_own_clock))

        def defaults_of(settings: Settings, material: Material) -> dict[str, str]:
            flow = FlowChoice.of(settings)
            of_flow = flow.scales(self.space, material, settings.ts_init_time).rate if flow else None
            return step_defaults.step_defaults(command, settings, material, self.texts, times, is_movie, of_flow)

        self._default_to(steps_for_both(self.texts, self.material, defaults_of))
        if command in JOBS and step_defaults.wastes_steps(self.settings, self.texts, self.material.rate):
            self.reporter.notice(
                "these steps are short for the material: -ts_type bdf -ts_adapt_type basic is quicker."
            )

    def _discretise(self, scheme: str, is_first: bool) -> None:
        """Lays the walls on the present mesh, and chooses the form and the solver."""
        settings, checkpoint, warn = self.settings, self.checkpoint, self.reporter.warn
        self.walls = Surroundings(self.space, self.conditions, self.material, settings.ts_init_time)
        is_free = self._trajectories == 1 and not self.observations and scheme != "c0ip" and settings.penalty is None
        memory, has_flow = self.capacity.memory, self.flow is not None
        against_factoring = reason_not_to_factor(settings, self.space, self._factors, memory, is_free, has_flow)
        mesh_is_default = checkpoint is not None or "mesh_n" not in self.request.given
        self._scheme = SchemeChoice(settings, self.domain, self.material, self.walls, mesh_is_default, self.flow)
        self.form = self._scheme.form(scheme, warn)
        if is_first:
            self.form.layout.view_from_options()
            if isinstance(self.form, TwoPhaseFlow) and (scales := self.flow_scales):
                warn_of_free_fall(self.form, warn)
                scales.warn_of_a_large_mobility(warn)
        has_multigrid = has_flow or self.form.layout.primary == ("c",)
        self.iterative = settings.solver == "iterative" or (has_multigrid and against_factoring is not None)
        if isinstance(self.form, InteriorPenalty) and settings.penalty is not None and checkpoint is None and is_first:
            check_given_penalty(self.form, settings.penalty, against_factoring, warn)

    @functools.cached_property
    def file_order(self) -> FileOrder:
        """The order of the nodes in files."""
        return FileOrder(self.space)

    @functools.cached_property
    def placer(self) -> Placer:
        """What finds the cells of sensors."""
        return Placer(self.space)

    def stored(self, dataset: str, field: str = "c") -> Floats:
        """A dataset of `saved` that has the units of this field, scaled, at the owned nodes."""
        if isinstance(self.saved, Handover):
            return self.saved.functions[dataset]
        assert self.checkpoint is not None
        return self.form.scale_of(field).scaled(self.checkpoint.function(self.comm, self.file_order, dataset))

    def describe(self) -> dict[str, str]:
        """The rows of the header, with those in which the truth differs."""
        rows, of_truth = self._rows(), self.truth._rows() if self.truth else {}
        own = [f"{name}: {text}" for name, text in of_truth.items() if text != rows.get(name)]
        return rows | ({"truth": "\n".join(own)} if own else {})

    def _rows(self) -> dict[str, str]:
        version = ".".join(map(str, PETSc.Sys.getVersion()))
        fields, of_flow = self.form.layout.evolving, {}
        if isinstance(self.form, TwoPhaseFlow) and (scales := self.flow_scales):
            fields, of_flow = (), scales.describe(self.form, end_time_of(self.settings))
        adaptation = f"rtol {self.mesh_rtol or 0:g}, up to {self.cell_limit.most:,} cells"
        return {
            "mesh": self.domain.describe(),
            **({"adaptation": adaptation} if self.mesh_rtol else {}),
            "unknowns": f"{self.form.layout.size:,} on {counted(self.comm.size, 'rank')}, PETSc {version}",
            **({"fields": f"{', '.join(fields)}; verdicts and errors judge c alone"} if len(fields) > 1 else {}),
            **describe_material(self.settings, self.material),
            **describe_conditions(self.conditions),
            **of_flow,
            "scheme": self._scheme.describe(self.form),
        }
