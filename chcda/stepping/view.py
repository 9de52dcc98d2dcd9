"""What -ts_view prints once the steps are taken: the time scheme, its controller and its solver, in PETSc's style."""

import math

from chcda.stepping import bdf
from chcda.stepping.loop import RETRY_SHARE, TimeLoop
from chcda.stepping.step_size import MOST_GROWTH, MOST_SHRINKAGE, RUNG, SAFETY
from chcda.stepping.stepper import Stepper
from chcda.support.errors import InputError
from chcda.support.runtime import MPI, PETSc


class StepperView:
    """Making it reads -ts_view [ascii][:FILE[:FORMAT[:append]]], and refuses any other viewer."""

    def __init__(self, comm: MPI.Comm) -> None:
        options = PETSc.Options()
        self._comm, self._is_wanted = comm, options.hasName("ts_view")
        text = options.getString("ts_view", "") if self._is_wanted else ""
        kind, self._file, self._format, self._mode = [*text.split(":"), "", "", ""][:4]
        has_format = not self._format or hasattr(PETSc.Viewer.Format, self._format.upper())
        if kind not in ("", "ascii") or not has_format or self._mode not in ("", "write", "append"):
            raise InputError(f"-ts_view {text}: the time stepper is shown as text. Give -ts_view, or -ts_view :FILE.")

    def show(self, loop: TimeLoop, steppers: dict[str, Stepper]) -> None:
        """Collective. The `steppers` of all trajectories, by name, have the same scheme and the same kind of solver."""
        if not self._is_wanted:
            return
        viewer, first = self._open(), next(iter(steppers.values()))
        viewer.pushFormat(getattr(PETSc.Viewer.Format, self._format.upper() or "DEFAULT"))
        processes = f"{self._comm.size} MPI process{'es' * (self._comm.size > 1)}"
        lines = [f"TS Object: (chcda) {processes}", *_scheme(loop, first), *_work(loop, steppers)]
        for line in [*lines, f"  TSAdapt Object: (chcda) {processes}", *_controller(loop, first)]:
            viewer.printfASCII(f"{line}\n")
        viewer.pushASCIITab()
        first.solver.snes.view(viewer)
        viewer.popASCIITab()
        viewer.popFormat()
        viewer.flush()
        viewer.destroy()

    def _open(self) -> PETSc.Viewer:
        if self._file in ("", "stdout"):
            return PETSc.Viewer.STDOUT(self._comm)
        return PETSc.Viewer().createASCII(self._file, "a" if self._mode == "append" else "w", self._comm)


def _scheme(loop: TimeLoop, stepper: Stepper) -> list[str]:
    schedule = loop.schedule
    if stepper.split:
        lines = ["  type: split", "    Eyre's convex splitting, of order 1"]
    elif schedule.adaptivity:
        orders = f"order {bdf.FIXED_ORDER} to {max(MOST_GROWTH)}, and {loop.clock.order} for the next step"
        lines = ["  type: bdf", f"    BDF of {orders}; started by backward Euler"]
    else:
        lines = ["  type: bdf", f"    BDF of order {bdf.FIXED_ORDER}, started by backward Euler"]
    lines.append(f"  fields: {', '.join(stepper.physics.layout.fields)}")
    if schedule.end_step is not None:
        lines.append(f"  maximum steps={schedule.end_step}")
    if schedule.end_time < math.inf:
        lines.append(f"  maximum time={schedule.end_time:g}")
    return [*lines, f"  reached step {loop.clock.step}, time {loop.clock.time:g}"]


def _work(loop: TimeLoop, steppers: dict[str, Stepper]) -> list[str]:
    efforts = [stepper.solver.effort for stepper in steppers.values()]
    has_fallback = all(stepper.solver.has_fallback for stepper in steppers.values())
    taken_over = sum(effort.rescues + effort.coupled + effort.overruled for effort in efforts)
    return [
        f"  trajectories: {', '.join(steppers)}",
        f"  total number of nonlinear solver iterations={sum(effort.iterations for effort in efforts)}",
        f"  total number of preconditioner set-ups={sum(effort.renewals for effort in efforts)}",
        f"  total number of rejected steps={loop.rejected}",
        f"  total number of solves that another solver took over={taken_over}"
        if has_fallback
        else "  no other solver takes over (-solver_fallback 0)",
    ]


def _controller(loop: TimeLoop, stepper: Stepper) -> list[str]:
    if loop.schedule.adaptivity is None or stepper.control is None:
        return ["    type: none", f"    step size {loop.clock.size:g}"]
    (least, largest), accuracy = loop.schedule.adaptivity, stepper.control.accuracy
    return [
        "    type: basic",
        f"    using relative error tolerance of {accuracy.rtol:g}, using absolute error tolerance of {accuracy.atol:g}",
        f"    safety factor {SAFETY:g}",
        f"    clip fastest increase {max(MOST_GROWTH.values()):g}",
        f"    clip fastest decrease {MOST_SHRINKAGE:g}",
        f"    step sizes are the first times a power of {RUNG:.4g}",
        f"    a step that is not solved is tried again at {RETRY_SHARE:g} of its size",
        f"    maximum allowed timestep {largest:g}",
        f"    minimum allowed timestep {least:g}",
        f"    next step size {loop.clock.size:g}",
    ]
