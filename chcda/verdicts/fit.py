"""The verdict `fits` on an estimate: whether the model explains the readings, and whether the mesh resolves the result.

It rests on the free forecasts of validation.py. The limits on them are judgements, which
tests/inference/test_estimate_verdict.py checks on right and on wrong models.
"""

import math
from collections.abc import Collection
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from chcda.physics.cahn_hilliard.material import Material
from chcda.verdicts.advice import Numerics
from chcda.verdicts.validation import ValidationErrors
from chcda.verdicts.verdict import FITS, Verdict

# A free forecast fails if it misses by this part of what the readings changed meanwhile.
SHARE_OF_THE_CHANGE = 0.6
# It also fails if it misses by this part of their spread, whatever they changed.
GROSS_SHARE_OF_THE_SIGNAL = 0.4
# A miss below this part of their spread always passes, since readings at rest have no change to measure it by.
SHARE_OF_THE_SIGNAL = 0.05
# A fit that passes is called rough if it misses by this part of the change. With such a miss, 8² sensors with a noise
# of 0.05 gave ε = 0.0221 ± 0.0004 for a true 0.02.
ROUGH_SHARE_OF_THE_CHANGE = 0.3
# Readings only fade if mere fading forecasts them to this part of their change.
FADING_SHARE = 0.3
# Runs from two starts that end this many half gaps apart have not found the state.
FARTHEST_STARTS = 0.1
# If they end this far apart, the advice is to give more sensors.
FAR_STARTS = 0.01
# Readings show nothing if their signal is below this part of their noise.
LEAST_SIGNAL_TO_NOISE = 0.4
# Nor do they if it is below this many half gaps, which is the solver's error.
LEAST_SIGNAL = 1e-9
# Readings whose range ends this many half gaps from a well, beyond their noise, cast doubt on that well.
OFF_THE_WELL = 0.15
# Steps longer than this many natural times get a word of caution.
NOTABLE_STEP = 2.0

# From clean readings of a spectral solution with ε = 0.06, C0-IP with BDF found ε 2% low on a mesh with edges of ε,
# 3 to 4% low at 1.4 ε, 6% at 2.1 ε, and 8 to 13% from 2.4 to 3.3 ε. So a longest edge over this many ε fails.
COARSEST_EDGE = 2.4
# A longest edge over this many ε gets a word of caution.
NOTABLE_EDGE = 1.5
# The advised mesh has a longest edge of this many ε.
ADVISED_EDGE = 1.25

# The figures of the evidence that are scaled back to the user's c.
IN_HALF_GAPS = [
    "misfit",
    "noise",
    "signal",
    "forecast_error",
    "error_from_noise",
    "unexplained",
    "change",
    "fading_error",
    "start_distance",
]


class Fault(NamedTuple):
    """One reason for a no, with its advice."""

    reason: str
    advice: str


def judge_fit(
    fitted: Material,
    evidence: ValidationErrors,
    names: Collection[str],
    numerics: Numerics,
    edge: float,
    has_viscosity: bool = False,
) -> Verdict:
    """The verdict `fits`. `names` are those of the fitted parameters, and `edge` is the mesh's longest."""
    resolved = edge <= COARSEST_EDGE * fitted.epsilon
    figures: dict[str, Any] = {"wells": fitted.wells} | asdict(evidence) | {"unexplained": evidence.unexplained}
    figures |= {name: figures[name] and fitted.half_gap * figures[name] for name in IN_HALF_GAPS}
    figures["span"] = fitted.unscaled(np.array(evidence.span)).tolist()
    figures |= {"resolved": resolved, "interface_length": fitted.epsilon, "longest_edge": edge}

    faults = list(filter(None, [_fault_of_model(evidence, figures, names, numerics, has_viscosity)]))
    finer = numerics.finer_mesh(edge / (ADVISED_EDGE * fitted.epsilon))
    if not resolved:
        reason = f"epsilon = {fitted.epsilon:.3g} is too small for the mesh, whose longest edge is {edge:.3g}"
        faults.append(Fault(reason, f"Edges over {COARSEST_EDGE:g} epsilon bias the fit, so fit again with {finer}."))
    if faults:
        reasons, advice = zip(*faults)
        return Verdict(FITS, False, "; and ".join(reasons), " ".join(advice), figures)
    cautions = []
    if evidence.unexplained > max(ROUGH_SHARE_OF_THE_CHANGE * evidence.change, *_harmless(evidence)):
        cautions.append("The fit is rough, and its values may be 10% off or more: give more sensors if you can.")
    if edge > NOTABLE_EDGE * fitted.epsilon:
        cautions.append(
            f"The mesh can bias epsilon by 4 to 8%, which the standard error leaves out: check with {finer}."
        )
    if numerics.step * fitted.rate > NOTABLE_STEP:
        cautions.append(f"Steps this long can bias the fit: check with {numerics.shorter_steps()}.")
    return Verdict(FITS, True, _scores(figures), " ".join(cautions), figures)


def _scores(figures: dict[str, Any]) -> str:
    # Sensors that move read no place twice, so they show no change.
    change = ", while the readings change by {change:.2g}" if figures["change"] else ""
    return (
        "without nudging, forecasts over a time of {lead_time:.3g} miss the readings by {unexplained:.2g} beyond their "
        "noise of {noise:.2g}" + change
    ).format_map(figures)


def _harmless(evidence: ValidationErrors) -> tuple[float, float]:
    """Errors of a free forecast that pass however little the readings change."""
    return SHARE_OF_THE_SIGNAL * evidence.signal, evidence.chance


def _fault_of_model(
    evidence: ValidationErrors, figures: dict[str, Any], names: Collection[str], numerics: Numerics, has_viscosity: bool
) -> Fault | None:
    signal, change, noise = evidence.signal, evidence.change, evidence.noise
    if signal < max(LEAST_SIGNAL_TO_NOISE * noise, LEAST_SIGNAL):
        return Fault(
            f"the readings show no pattern beyond their noise of {figures['noise']:.2g}, so they test no model",
            "Give readings that cross an interface or a growing pattern, and check that the right column is read.",
        )
    if (evidence.start_distance or 0.0) > FARTHEST_STARTS:
        return Fault(
            f"the readings do not fix the state: runs from two starts end {figures['start_distance']:.2g} apart",
            "Give more sensors, spread over the whole domain, a longer record, or the true -initial.",
        )
    if math.isinf(evidence.forecast_error):
        return Fault("the fitted model's steps cannot be solved without nudging", f"Try {numerics.shorter_steps()}.")
    if change > noise and evidence.fading_error < min(FADING_SHARE * change, evidence.forecast_error + noise / 2):
        return Fault(
            "the pattern of the readings only fades, which diffusion explains as well as this model does",
            "Give readings in which phases separate or coarsen.",
        )
    allowed = min(SHARE_OF_THE_CHANGE * change, GROSS_SHARE_OF_THE_SIGNAL * signal)
    if evidence.unexplained > max(allowed, *_harmless(evidence)):
        pattern = "the misfits correlate by {correlation_in_time:.2f} in time and {correlation_in_space:.2f} in space"
        pattern = f"; {pattern.format_map(figures)}" if evidence.correlation_in_time else ""
        return Fault(_scores(figures) + pattern, _what_to_try(evidence, figures, names, numerics, has_viscosity))
    return None


def _what_to_try(
    evidence: ValidationErrors, figures: dict[str, Any], names: Collection[str], numerics: Numerics, has_viscosity: bool
) -> str:
    """The advice for forecasts that fail. The readings seldom say which of these is the cause."""
    advice = []
    if max(abs(evidence.span[0] + 1), abs(evidence.span[1] - 1)) > OFF_THE_WELL + 2 * evidence.noise:
        spans = "The readings span {:.2g} to {:.2g}, and the wells are {:g} and {:g}"
        spans = spans.format(*figures["span"], *figures["wells"])
        advice.append(f"{spans}: if the phases have formed, check -wells and -observations_map.")
    if (evidence.start_distance or 0.0) > FAR_STARTS:
        advice.append("The sensors barely fix the state: give more of them.")
    every = ["kappa" if "kappa" in names else "epsilon", "mobility", *["viscosity"] * has_viscosity]
    if len(set(names)) < len(every):
        advice.append(f"A fixed value may be wrong: try -estimate {','.join(every)}.")
    advice.append(f"Long steps change the dynamics: try {numerics.shorter_steps()}.")
    return " ".join([*advice, "Check the sensors' positions. If all that is right, the readings follow another law."])
