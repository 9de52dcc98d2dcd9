"""How fast the error of a nudged run falls."""

import math

import numpy as np

from chcda.arrays import Floats

# Below this part of the gap between the wells, the error is the solver's.
SOLVER_FLOOR = 1e-9


def decay_rate(times: Floats, errors: Floats) -> float:
    """λ of the least-squares fit error ≈ C exp(−λt), up to where the error levels off. It is negative for growth.

    `errors` are root mean squares of the scaled field.
    """
    floor = SOLVER_FLOOR
    late = errors[len(errors) // 2 :]
    # Noise, or readings that are rare, leave a level that the error reaches early and then keeps.
    if np.median(late[: max(1, len(late) // 2)]) < 1.5 * np.median(late[len(late) // 2 :]) < 0.15 * errors[0]:
        floor = max(floor, 2 * float(np.median(late)))
    count = int(np.argmax(errors <= floor)) + 1 if (errors <= floor).any() else len(errors)
    if count < 2:
        return math.nan
    return -float(
        np.polyfit(times[:count] / times[count - 1], np.log(np.maximum(errors[:count], 1e-16)), 1)[0] / times[count - 1]
    )
