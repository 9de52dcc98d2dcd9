"""`Simulation`: a run whose loop the user owns."""

import copy
import weakref
from collections.abc import Mapping
from types import TracebackType
from typing import TYPE_CHECKING, Any, Self

from numpy.typing import ArrayLike

from chcda.api import step_arguments
from chcda.figures.public import Field
from chcda.results.field_names import selected
from chcda.support.arrays import Floats, Ints
from chcda.support.errors import InputError
from chcda.support.words import counted

if TYPE_CHECKING:
    from scipy import sparse

    from chcda.api.session import Session
    from chcda.support.runtime import PETSc

__all__ = ["Simulation"]


class Simulation:
    """One simulation that takes a step when it is told to. `chcda.start` makes it. All is in the user's units.

    Under mpiexec, all ranks call `step`, `advance`, `matrix` and `close`, set `values` and read `report` together, with
    the same arguments. Any one rank may read the rest, and sees whole arrays. Bad arguments raise InputError, and a
    step that cannot be solved raises SolveError. Either leaves the state as it was, and the simulation can go on.

    With `mesh_adapt`, any step may change the mesh. `values`, `field()`, `rows`, `matrix`, `snes` and `dm` are those of
    the present one, and so must be an `operator` or a `source`. Readings at `points` need no such care.
    """

    __slots__ = ("__weakref__", "_session")  # So a slip such as `simulation.value = ...` is an error.

    def __init__(self, session: "Session") -> None:
        self._session = session
        weakref.finalize(self, session.drop).atexit = False

    def step(
        self,
        *,
        points: ArrayLike | None = None,
        operator: "sparse.spmatrix | sparse.sparray | ArrayLike | None" = None,
        values: ArrayLike | None = None,
        omega: float | None = None,
        source: ArrayLike | None = None,
        dt: float | None = None,
    ) -> None:
        """Takes one step, of the size `dt` if that is given. All arguments hold for this step alone.

        `values` are readings at the step's end, toward which it is nudged at the rate `omega`; by default
        `nudge_omega`. They were read at `points`, of shape (..., 2 or 3), or by `operator`, a matrix H with a column
        for each of `field().points`. The step gains the term −ω Hᵀ W (H c − values). A reading's weight in W is the
        measure of the part of the domain that is nearest to it. A row of H counts as a point at its centre, and its
        weight is divided by the square of its sum, so ω means the same for points and for an operator. A row whose
        entries cancel, as those of a Fourier mode do, has the weight with which its own reading relaxes at the rate ω.

        `source` has a value for each of `field().points`, which is added to ∂c/∂t at the step's end.
        """
        nodes = self._session.nodes
        self._session.step(lambda: step_arguments.of_step(nodes, points, operator, values, omega, source, dt))

    def advance(self, time: float) -> None:
        """Takes free steps until `time`, and ends exactly there."""
        self._session.call("advance", lambda: {"time": step_arguments.number("time", time)})

    @property
    def time(self) -> float:
        """The time of the present state. It can be read after closing too."""
        return self._session.time

    @property
    def dt(self) -> float:
        """The size of the coming step, unless `step` is given another. An adaptive step may turn out shorter."""
        return self._session.run.next_size

    @property
    def values(self) -> Floats:
        """c at `field().points`. The array is read-only, so assign a new one to change the state.

        The time scheme then starts anew, as from `initial`. The points of a node on a periodic seam get their mean.
        A fluid keeps its velocity, and its pressure until the next step.
        """
        return self._session.run.values()

    @values.setter
    def values(self, values: ArrayLike) -> None:
        nodes = self._session.nodes
        self._session.call("set_values", lambda: {"values": step_arguments.nodal("values", values, nodes)})

    def field(self, name: str = "phi") -> Field:
        """The present c, or with flow "velocity", "velocity_x" or "pressure". Neither steps nor closing change it."""
        run = self._session.run
        if not isinstance(name, str) or (values := selected(run.fields(), name)) is None:
            raise InputError(f"this Simulation has no field {name!r}. Name one of: {', '.join(run.fields())}.")
        return Field(name, self.time, values, run.order.mesh, run.problem.material.wells)

    @property
    def report(self) -> Mapping[str, Any]:
        """The verdicts on the steps so far, as in report.json, such as "resolved". It can be read after closing too."""
        return self._session.report()

    def matrix(self, name: str) -> "PETSc.Mat":
        """A new PETSc matrix: "mass" of ∫ u v, "stiffness" of ∫ ∇u·∇v, or "c0ip" of the paper's a(u, v), without ε².

        Its rows and columns are in the order of `values` on any ranks, which is not that of `dm`. See `rows`.
        """
        matrix: PETSc.Mat = self._session.call("matrix", lambda: {"name": str(name)})
        return matrix

    @property
    def rows(self) -> Ints:
        """The row of `matrix` for each of `values`. It is 0, 1, 2, … unless points share a node on a periodic seam."""
        return self._session.run.order.rows

    @property
    def snes(self) -> "PETSc.SNES":
        """The solver of the steps. Its unknowns have c scaled so that the phases are ±1."""
        return copy.copy(self._session.run.snes)  # Another reference to it, which the user may destroy.

    @property
    def dm(self) -> "PETSc.DMPlex":
        """The distributed mesh, with the section of the solver's unknowns. With flow, a DMComposite of three such."""
        return self._session.run.snes.getDM()

    def close(self) -> None:
        """Completes any folder, warns of a verdict that is negative, and frees all. Closing again does nothing."""
        self._session.close()

    def __enter__(self) -> Self:
        self._session.require_open()
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: TracebackType | None) -> None:
        self._session.close(error)

    def __reduce__(self) -> str:
        raise TypeError("a Simulation cannot be copied or pickled. Start another, and set its values.")

    def __repr__(self) -> str:
        state = counted(len(self._session.nodes), "node") if self._session.is_open else "closed"
        return f"<chcda.Simulation at t = {self.time:.10g}: {state}>"
