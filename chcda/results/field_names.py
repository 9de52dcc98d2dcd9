"""The names of a trajectory's fields, and the two forms of a velocity in files. It needs neither MPI nor PETSc.

A checkpoint holds each component as the scalar that the solver knows. A snapshot holds one vector, which has three
components even in 2D, since ParaView takes nothing else for a vector.
"""

import enum
import re
from collections.abc import Collection, Mapping

import numpy as np

from chcda.support.arrays import Floats

_OF_FLOW = re.compile(r"(?P<truth>truth_)?(?P<field>velocity|pressure)(_(?P<axis>[xyz]))?(?P<suffix>_.*)?")


class Quantity(enum.Enum):
    """What a field holds, which decides its colours."""

    CONCENTRATION = "lies between the phases"
    VELOCITY = "is a vector"
    SIGNED = "lies about zero, as the pressure and a component of the velocity do"


def quantity_of(name: str) -> Quantity:
    if not (parts := _OF_FLOW.fullmatch(name)):
        return Quantity.CONCENTRATION
    return Quantity.SIGNED if parts["axis"] or parts["field"] == "pressure" else Quantity.VELOCITY


def further_name(trajectory: str, field: str) -> str:
    """The name of a field beside c: `velocity` for `phi`, `velocity_seed1` for `phi_seed1`, or `truth_velocity`."""
    return trajectory.replace("phi", field, 1) if trajectory.startswith("phi") else f"{trajectory}_{field}"


def velocity_beside(name: str) -> str:
    """The name of the velocity of the trajectory that has this field."""
    parts = _OF_FLOW.fullmatch(name)
    return f"{parts['truth'] or ''}velocity{parts['suffix'] or ''}" if parts else further_name(name, "velocity")


def whole_of(name: str) -> tuple[str, int | None]:
    """The field that a name is all of or a component of, and the component's axis."""
    parts = _OF_FLOW.fullmatch(name)
    if parts and parts["axis"] and parts["field"] == "velocity":
        return velocity_beside(name), "xyz".index(parts["axis"])
    return name, None


def whole_names(names: Collection[str]) -> list[str]:
    """These names, with a vector in the place of its components."""
    return list(dict.fromkeys(whole_of(name)[0] for name in names))


def with_vectors(fields: Mapping[str, Floats], width: int) -> dict[str, Floats]:
    """The fields, with each vector in one array (nodes, `width`), in whichever form it was given."""
    joined: dict[str, Floats] = {}
    for name, values in fields.items():
        whole, axis = whole_of(name)
        if axis is None:
            joined[name] = values[:, :width] if values.ndim > 1 else values
        else:
            joined.setdefault(whole, np.zeros((len(values), width)))[:, axis] = values
    return joined


def selected(fields: Mapping[str, Floats], name: str) -> Floats | None:
    """The field or the component of this name, if there is one."""
    whole, axis = whole_of(name)
    if (values := fields.get(whole)) is None or axis is None:
        return values
    return values[:, axis] if axis < values.shape[1] else None
