"""The summary that chcda export prints: what the file holds, and the options that would read it back."""

import shlex

import numpy as np

from chcda.figures.export import MOVIES, Export
from chcda.mesh.geometry import place
from chcda.results.field_names import Quantity
from chcda.support.units import with_unit
from chcda.support.words import counted

# A judgement: a longer list of times is no line that anyone would copy.
MOST_TIMES_TO_LIST = 50
# Times that span less than this part of their size, as dates do, are shown with 14 digits in the place of 10.
NARROW_SPAN = 1e-5
COLOURS = {
    Quantity.CONCENTRATION: "blue at {:g}, red at {:g}",
    Quantity.SIGNED: "purple at {:.3g}, brown at {:.3g}",
    Quantity.VELOCITY: "purple at the speed {:g}, yellow at {:.3g}",
}


def describe_export(export: Export, name: str) -> dict[str, str]:
    """The rows of the summary. `name` is that of the exported field."""
    stack, sampler, times = export.stack, export.sampler, export.stack.times

    def shown(time: float) -> str:
        digits = 10 if np.ptp(times) > NARROW_SPAN * abs(time) or len(times) == 1 else 14
        return with_unit(f"{time:.{digits}g}", stack.units.time)

    spacing = f", {shown(stack.interval)} apart" if stack.interval else ", unevenly spaced"
    span = (
        f"from t = {shown(times[0])} to {shown(times[-1])}{spacing}" if len(times) > 1 else f"at t = {shown(times[0])}"
    )
    corner = export.corner
    size = " x ".join(map(str, stack.shape[::-1]))
    rows = {
        "frames": f"{counted(len(times), 'frame')} of {name}, {span}",
        "pixels": f"{size} of side {with_unit(f'{stack.pixel:.10g}', stack.units.length)}, from {place(corner)}"
        + (f" on {sampler.plane}" if sampler and sampler.plane else ""),
    }
    if stack.first_forecast < len(times):
        rows["forecast"] = (
            f"from frame {stack.first_forecast + 1:,} on, at t = {shown(times[int(stack.first_forecast)])}"
        )
    if export.suffix in MOVIES:
        return rows | {"colours": f"{COLOURS[stack.quantity].format(*stack.wells)}, grey outside the domain"}
    if stack.quantity is Quantity.VELOCITY:
        where = "along the last axis" if export.suffix == ".npy" else "as channels"
        rows["components"] = f"{', '.join('xyz'[: stack.components])}, {where}"
    if (
        stack.quantity is Quantity.CONCENTRATION
        and (sampler is None or sampler.mesh.dimension == 2)
        and len(times) > 1
        and (options := _options_to_read_back(export)) is not None
    ):
        moved = ", with the -mesh of this run" if abs(corner).max() > 1e-6 * stack.pixel else ""
        rows["read back"] = f"-observations {shlex.quote(str(export.file))}{options}{moved}"
    return rows


def _options_to_read_back(export: Export) -> str | None:
    """The options that give an array the pixel and the times that it lacks. None if the times are too many."""
    if export.suffix != ".npy":
        return ""
    stack, options = export.stack, f" -observations_pixel {export.stack.pixel!r}"
    if stack.interval:
        return f"{options} -observations_dt {stack.interval!r}"
    listed = ",".join(f"{time:.14g}" for time in stack.times - stack.times[0])
    return f"{options} -observations_times {listed}" if len(stack.times) <= MOST_TIMES_TO_LIST else None
