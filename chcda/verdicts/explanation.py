"""The verdict `explains`: whether the equation accounts for the fitted frames, so that the bands can be believed.

It rests on the evidence of inference/audit.py. A *rival* is an effect that the equation leaves out, such as flow. Its
strength is the square of a number of standard errors. A rival that the movie calls for, and that would move a curve, is
named as the cause. Errors that are too large for the noise count against the equation even without such a rival. A
rival that is only hinted at widens the bands by its shift.

The limits below were set by the movies that run/learning_validation.py makes.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from chcda.inference.audit import WANTED, FitResiduals, RivalFit, leftover_of
from chcda.inference.learned import LearnedCurves
from chcda.inference.posterior import Z_95
from chcda.inference.rivals import rival_fits
from chcda.observations.movies.movie import Movie
from chcda.support.arrays import Floats
from chcda.verdicts.verdict import EXPLAINS, Verdict

# A rival of this strength, which is less than WANTED, is still named as the cause of errors that are too large.
SUSPECT = 5.0
# A rival is harmful if it passes the next three limits. It must move a curve by this part of the curve's band.
HARMFUL = 0.75
# It must move that curve by this part of its size, which the mesh and the steps can feign where there is no noise.
NEGLIGIBLE = 0.02
# It must change the forecasts by this much in u. A clean movie of small waves feigned 0.001.
FEIGNED = 0.0025
# A wrong contact angle harms even if it moves no curve, since it shifts the phases and is passed on to forecasts. It
# counts from this error in cos θ. A judgement: that is 6° near a right angle. An error of 0.22 moved a phase by 20%.
WRONG_COSINE = 0.1
# Harmful wetting is the cause if it has this part of the best rival's gain. A judgement: one step from an angle that is
# far off gains only a part of what it could, and from one 80° off it gained 0.76 of what a reaction did.
SHARE_FOR_WETTING = 0.5
# The power of the smoothed errors may be this many times the noise's, since a forecast starts from a noisy frame too.
# Movies that follow the equation gave up to 1.5.
MOST_POWER = 2.5
# The part of it that successive frames share may be this many times the noise's power. Such movies gave up to 0.1.
MOST_LASTING = 0.5
# Errors of this size in u, whose phases are near ±1, are allowed to the mesh and the steps. Half of it may last.
NUMERICAL_ERROR = 0.03
# Errors of which less than this part lasts are taken for fluctuations.
FLEETING = 0.25
# The thinnest interface, in pixels. No mesh is finer than for this one. At 1.6, the band of M held the truth at only
# half of the compositions.
THINNEST = 2.0
# Curves are compared over this middle part of the compositions seen, over which f′ has its mean of zero too.
MIDDLE = 0.8

CAUSES = {
    "flow": (
        "the likely cause is flow. The pattern moves as its own capillary forces would drive a liquid, and the fit has "
        "taken some of that for diffusion. Give -learn_flow, which fits the viscosity too."
    ),
    "current": (
        "the likely cause is a steady flow that carries or shears the pattern, or a stage that drifts. If it is the "
        "stage, give -learn_drift, and if the sample is a liquid, -learn_flow."
    ),
    "reaction": (
        "the likely cause is a reaction, evaporation or an exchange with another layer, since c is not conserved. Fit "
        "a part of the movie in which it is."
    ),
    "wetting": (
        "the likely cause is that the phases wet the walls otherwise than the fit assumed. Give -contact_angle, or "
        "correct it: it is measured through the phase of high c, and is 90 degrees unless it is given."
    ),
    "response": (
        "the likely cause is a camera's gamma or a change of contrast, since the readings are not linear in c. Give "
        "raw frames, or undo that first."
    ),
    "bleaching": (
        "the likely cause is bleaching, since the signal changes with time. Give -learn_bleaching, and the dark level "
        "as -observations_dark."
    ),
    "lighting": "the likely cause is uneven lighting that could not be fitted. Give an image as -observations_flat.",
    "fluctuations": (
        "the errors are larger than the camera's noise, and new in each frame. The likely cause is thermal noise; or "
        "else a shaking stage, frames out of order, or a smoothing that hides the noise. Give raw frames, of a later "
        "stage with larger domains."
    ),
    "unknown": (
        "the errors are larger than the camera's noise, and do not change at random. Look for uneven lighting, "
        "dirt, elasticity or anisotropy, and check -learn_edges, the times, and the -contact_angle of any walls."
    ),
    "thin_interface": "the interfaces are too thin for the readings. Film so that they span three pixels or more.",
    "saturated": "too many readings are clipped.",
    "still_pattern": "the pattern does not move.",
    "unsettled": "the search did not settle. Look for frames that are too far apart.",
    "failed_runs": "some runs between frames could not be solved. Look for jumps, and for frames too far apart.",
}
# These causes may hide a flow, so a fit without one advises it.
MAY_BE_FLOW = ("unknown", "unsettled")
# A fit with a flow has other words for some causes.
CAUSES_DESPITE_FLOW = {
    "flow": (
        "the likely cause is a flow other than the fitted one. Check -wall_slip and -drag: a thin cell needs a drag. "
        "Inertia, gravity and unequal viscosities are outside the model."
    ),
    "current": (
        "the likely cause is a stage that drifts, or a flow that the interfaces do not drive. Check -learn_drift, "
        "-learn_edges and -wall_slip."
    ),
    "unknown": f"{CAUSES['unknown']} Check -wall_slip and -drag too.",
}
# The shapes of the interfaces fix f′, however these causes move them. So f′ stands, if no rival moves it by its band.
SPARES_THE_POTENTIAL = ("flow", "current", "reaction")
# These warnings are causes too. They would mislead the audit, so they come before any rival.
OVERRIDING = ("thin_interface", "saturated", "still_pattern")
# These may be a rival's effects, so they are causes only if no rival is.
LESSER = ("unsettled", "failed_runs")


@dataclass(frozen=True)
class Effect:
    """How far a rival moves f′ and ln M, in root mean squares, as parts of their bands and of their sizes."""

    fit: RivalFit
    of_bands: Floats
    of_sizes: Floats
    of_forecasts: float  # in u, beyond what other curves could mimic

    @classmethod
    def of(cls, fit: RivalFit, learned: LearnedCurves, movie: Movie) -> "Effect":
        middle = _middle(learned, movie)
        shifts, bands = (_rms(curves[:, middle]) for curves in (learned.sensitivities @ fit.shift, learned.half_widths))
        sizes = [learned.potential[middle].std(), 1.0]
        assert learned.evidence is not None
        errors = np.concatenate([series[np.isfinite(series)] for series in learned.evidence.errors]).astype(float)
        return cls(fit, shifts / bands, shifts / sizes, math.sqrt(2 * abs(fit.gain) * np.mean(errors**2) / len(errors)))

    @property
    def is_present(self) -> bool:
        return self.fit.strength > WANTED and self.of_forecasts > FEIGNED

    @property
    def is_harmful(self) -> bool:
        return self.is_present and bool(((self.of_bands > HARMFUL) & (self.of_sizes > NEGLIGIBLE)).any())


class ErrorPowers(NamedTuple):
    """The power of a fit's errors and its lasting part, each over what the noise and the mesh would give."""

    power: float = math.nan
    lasting: float = math.nan
    are_fleeting: bool = False

    @classmethod
    def of(cls, evidence: FitResiduals) -> "ErrorPowers":
        (whole, lasting), noise = leftover_of(evidence), evidence.noise**2
        usual = noise + NUMERICAL_ERROR**2 / MOST_POWER, noise + (NUMERICAL_ERROR / 2) ** 2 / MOST_LASTING
        return cls(whole / usual[0], lasting / usual[1], lasting < FLEETING * whole)

    @property
    def are_too_large(self) -> bool:
        return self.power > MOST_POWER or self.lasting > MOST_LASTING


def judge_explanation(movie: Movie, learned: LearnedCurves, warnings: Collection[str], width: float | None) -> Verdict:
    """The verdict `explains`.

    `warnings` are names, of which only those from the fitted frames count. `width` is the learned interface's.
    """
    if movie.averaged and width is not None and width < THINNEST * math.sqrt(math.prod(movie.pixel)):
        warnings = {*warnings, "thin_interface"}
    effects = {name: Effect.of(fit, learned, movie) for name, fit in rival_fits(learned.evidence).items()}
    errors = ErrorPowers() if learned.evidence is None else ErrorPowers.of(learned.evidence)
    audit = {name: effect.fit.strength for name, effect in effects.items()}
    audit |= {"power": errors.power, "lasting": errors.lasting}
    if (cause := _cause(effects, errors, warnings)) is None:
        potential_stands = True
        reason = (
            "its forecasts from frame to frame miss by no more than the noise and the mesh allow, so the bands can be "
            "believed."
        )
    else:
        potential_stands = (
            cause in SPARES_THE_POTENTIAL
            and not any(name in warnings for name in LESSER)
            and not _angle_is_wrong(effects)
            and all(effect.of_bands[0] < 1 for effect in effects.values() if effect.fit.strength > WANTED)
        )
        curves = "Neither f' nor M can be trusted to its band."
        if potential_stands:
            curves = "M cannot be trusted. f' still can, though it may lie a little outside its band."
        if learned.flow is None:
            advice = " If the sample is a liquid, give -learn_flow." * (cause in MAY_BE_FLOW)
            reason = f"{CAUSES[cause]}{advice} {curves}"
        else:
            reason = f"{(CAUSES | CAUSES_DESPITE_FLOW)[cause]} {curves} The viscosity cannot be trusted."
    stands = {"potential": potential_stands, "mobility": cause is None}
    stands |= {} if learned.flow is None else {"viscosity": cause is None}
    return Verdict(EXPLAINS, cause is None, reason, figures={"cause": cause, "stands": stands, "audit": audit})


def _cause(effects: dict[str, Effect], errors: ErrorPowers, warnings: Collection[str]) -> str | None:
    if overriding := [name for name in OVERRIDING if name in warnings]:
        return overriding[0]
    needs_a_cause = errors.are_too_large and not errors.are_fleeting
    gains = {
        name: effect.fit.gain
        for name, effect in effects.items()
        if effect.is_harmful or (needs_a_cause and effect.fit.strength > SUSPECT)
    }
    if _angle_is_wrong(effects) and effects["wetting"].fit.gain > SHARE_FOR_WETTING * max(gains.values(), default=0):
        return "wetting"
    if gains:
        likeliest = max(gains, key=gains.__getitem__)
        # The flow that interfaces beyond the image drive passes for a current.
        return "flow" if likeliest == "current" and "flow" in gains else likeliest
    if errors.are_too_large and errors.are_fleeting:
        return "fluctuations"
    if lesser := [name for name in LESSER if name in warnings]:
        return lesser[0]
    if errors.are_too_large:
        return "unknown"
    return None if effects else "failed_runs"


def _angle_is_wrong(effects: dict[str, Effect]) -> bool:
    wetting = effects.get("wetting")
    return wetting is not None and wetting.is_present and abs(float(wetting.fit.coefficients[0])) > WRONG_COSINE


def with_rivals_allowed_for(learned: LearnedCurves) -> LearnedCurves:
    """The curves with wider bands. Each rival's shift is one more deviation, less what chance would give."""
    shifts = [
        Z_95 * math.sqrt(1 - 1 / fit.strength) * fit.shift
        for fit in rival_fits(learned.evidence).values()
        if fit.strength > 1
    ]
    learned = replace(learned, flow=learned.flow and learned.flow.widened(shifts))
    return learned.widened([learned.sensitivities @ shift for shift in shifts])


def _middle(learned: LearnedCurves, movie: Movie) -> np.ndarray:
    return abs(2 * learned.c - sum(movie.levels)) <= MIDDLE * (movie.levels[1] - movie.levels[0])


def _rms(curves: Floats) -> Floats:
    return np.sqrt(np.mean(curves**2, axis=1))
