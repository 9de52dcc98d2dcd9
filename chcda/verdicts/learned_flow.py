"""What chcda learn says of the flow that it has fitted."""

from typing import Any

from chcda.inference.learned import LearnedFlow

# A band that reaches this p leaves room for a flow that matters: about a third of the motion.
MATTERS = 1.0


def flow_details(flow: LearnedFlow | None) -> dict[str, Any]:
    """The entries of report.json, which has none unless the flow was fitted."""
    if flow is None:
        return {}
    value, low, high = flow.viscosity
    if value is None:
        words = "found no flow" + (f", so the viscosity is at least {low:.3g}" if low else ", but cannot rule one out")
        if flow.p + flow.half_width > MATTERS:
            words += ". The movie could hide a flow that matters: film a wider field, or for longer"
    elif not low:
        words = f"the drag alone may resist it, so the viscosity is anywhere from 0 to {high:.3g}"
    else:
        words = f"the viscosity is {value:.3g}, with a 95% band from {low:.3g} to {high:.3g}"
    return {"viscosity": value, "viscosity_low": low, "viscosity_high": high, "flow": words}
