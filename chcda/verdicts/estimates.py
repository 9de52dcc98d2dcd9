"""Whether each parameter of an estimate is determined, as estimate.json, the warnings and the summary say it.

A value is determined if the readings fix it and the model fits them.
"""

from collections.abc import Iterator
from typing import Any

from chcda.inference.filtering.record import Frames
from chcda.inference.filtering.stages import Estimate, FitOutcome
from chcda.physics.flow.fluid import Pair
from chcda.support.words import counted
from chcda.verdicts.validation import ValidationErrors
from chcda.verdicts.verdict import Verdict

ADVICE_ON_THE_MOBILITY = "It shows only while the state changes, so give readings of a transient."
ADVICE_ON_THE_INTERFACE = "It shows in interfaces and in growing patterns, so give readings that cross them."
ADVICE_ON_THE_VISCOSITY = "It shows only while interfaces are carried along. If the sample does not flow, leave it out."
ADVICE = {"mobility": ADVICE_ON_THE_MOBILITY, "viscosity": ADVICE_ON_THE_VISCOSITY}
# The edges of a movie may be walls if free forecasts miss by at most this part of what the readings change. Closed
# cells had up to 0.04, and windows on a larger sample over 0.5.
CLOSED_SHARE_OF_THE_CHANGE = 0.15
OPEN_WINDOW = (
    "the movie may be a window on a larger sample, and flow from beyond its edges would pass for another viscosity; "
    "chcda learn -learn_flow allows for that"
)


def doubt_the_walls(outcome: FitOutcome, evidence: ValidationErrors) -> None:
    """The passes have walls at the edges of a movie. Only close forecasts show that the sample has them too."""
    is_closed = evidence.unexplained <= max(CLOSED_SHARE_OF_THE_CHANGE * evidence.change, evidence.chance)
    if "viscosity" in outcome.estimates and not is_closed:
        outcome.estimates["viscosity"].doubt = OPEN_WINDOW


def _why_undetermined(estimate: Estimate, fits: Verdict) -> str | None:
    return estimate.doubt if fits.answer else "; and ".join(filter(None, [fits.reason, estimate.doubt]))


def _of_both_phases(name: str, estimate: Estimate, viscosities: Pair) -> list[float]:
    """The fitted viscosities, if the user gave two. They have kept their ratio."""
    is_a_pair = name == "viscosity" and viscosities[0] != viscosities[1]
    return [estimate.value / estimate.start * one for one in viscosities] if is_a_pair else []


def entries(outcome: FitOutcome, fits: Verdict, viscosities: Pair) -> dict[str, Any]:
    """The contents of estimate.json."""
    found = {}
    for name, one in outcome.estimates.items():
        reason = _why_undetermined(one, fits)
        entry: dict[str, Any] = {"value": one.value, "std": one.std, "start": one.start, "determined": reason is None}
        entry |= {"phases": pair} if (pair := _of_both_phases(name, one, viscosities)) else {}
        found[name] = entry | ({"reason": reason} if reason else {}) | {"path": one.path}
    return found


def warnings(outcome: FitOutcome, fits: Verdict, frames: Frames, start_is_given: bool) -> Iterator[str]:
    if not outcome.start_forgotten:
        yield (
            f"the run still depends on its start at t = {frames.time(outcome.window.spin_up - 1):g}, halfway "
            "through the readings, and that widens the standard errors. "
            f"Give a longer record or more sensors{'' if start_is_given else ', or the true -initial'}."
        )
    for name, estimate in outcome.estimates.items():
        if estimate.doubt:
            advice = ADVICE.get(name, ADVICE_ON_THE_INTERFACE)
            is_apt = fits.answer and estimate.doubt != OPEN_WINDOW
            yield f"the data cannot fix {name}: {estimate.doubt}.{f' {advice}' if is_apt else ''}"


def rows(outcome: FitOutcome, fits: Verdict, frames: Frames, viscosities: Pair) -> dict[str, str]:
    """The rows of the summary that come before the verdict."""
    first = frames.time(outcome.window.spin_up)
    return {
        name: _shown(one, fits, _of_both_phases(name, one, viscosities)) for name, one in outcome.estimates.items()
    } | {
        "fitted": f"{counted(fits.figures['readings'], 'reading')} from t = {first:g} on, once the state was found",
        "misfit": f"{fits.figures['misfit']:.4g}",
    }


def _shown(estimate: Estimate, fits: Verdict, pair: list[float]) -> str:
    if estimate.std is None:
        return f"not determined; left at {estimate.value:g}"
    remark = ", not determined" if _why_undetermined(estimate, fits) else ""
    other = f", and so {pair[1]:.7g} in the phase of high c" if pair else ""
    return f"{estimate.value:.7g} +- {estimate.std:.2g}{other}{remark}"
