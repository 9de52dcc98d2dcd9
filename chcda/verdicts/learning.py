"""All that chcda learn says of its material: the verdicts `explains` and `skill`, the properties, and the warnings."""

import json
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from chcda import __version__
from chcda.inference.learned import LearnedCurves
from chcda.inference.lighting import Lighting
from chcda.inference.shading import lighting_errors
from chcda.observations.movies import movie_warnings
from chcda.observations.movies.movie import Movie
from chcda.support.arrays import Floats
from chcda.support.errors import InputError
from chcda.support.units import with_unit
from chcda.verdicts.explanation import MIDDLE, judge_explanation, with_rivals_allowed_for
from chcda.verdicts.learned_flow import flow_details
from chcda.verdicts.scores import Scorer
from chcda.verdicts.skill import judge_skill
from chcda.verdicts.verdict import Verdict

# The material separates if f′ falls by this part of its range. A judgement: a smaller dip may be the spline's ripple.
LEAST_DIP = 0.05
# The dip is sought at so many compositions, which is one for each hundredth of those seen.
DIP_SAMPLES = 81
# A phase is called extrapolated if it lies beyond the compositions seen by this part of their range. A judgement: the
# domains of a clean quench came within 4% of their phases.
FAR_BEYOND = 0.05


class LearningOutcome(NamedTuple):
    """What the fit of a movie has found. Only rank 0 has the `scorer`, and only if frames are held out."""

    lighting: Lighting
    learned: LearnedCurves
    scorer: Scorer | None
    width: float  # δ of the interface tanh(x/δ), in pixels
    is_rough: bool
    velocity: Floats | None = None  # on rank 0, if a flow was found: its images at the last fitted frame


@dataclass(frozen=True)
class LearningReport:
    """All that report.json says of a learned material."""

    explains: Verdict
    skill: Verdict
    details: dict[str, Any]  # the other entries of report.json


def judge_learning(outcome: LearningOutcome, kappa_is_given: bool, is_supplied: bool) -> LearningReport:
    """The verdicts and the rest of the report, for rank 0. The mean of a sample that `is_supplied` may drift."""
    lighting, movie, learned = outcome.lighting, outcome.lighting.evened, outcome.learned
    properties, refusal = _properties(movie, learned)
    width = properties["interface_width"]
    warnings = {
        "saturated": movie_warnings.saturated(movie),
        "drifting_mean": None if is_supplied else movie_warnings.drifting_mean(movie),
        "moving_sample": None if learned.flow and movie.is_open else movie_warnings.moving_sample(movie),
        "thin_interface": movie_warnings.thin_interface(movie, 0.0 if outcome.is_rough else width),
        "unusable_material": refusal,
    } | dict(learned.fit_warnings)
    warnings = {name: text for name, text in warnings.items() if text}
    source = "as -kappa gave it" if kappa_is_given else "an arbitrary choice; -kappa gives another"
    scale = (
        "No movie can fix the scale of the energy: (kappa, f, M) and (s kappa, s f + a + b c, M / s) move alike. It "
        f"fixes f'/kappa up to a constant, and M kappa. Here kappa is {learned.kappa:g}, {source}. Forecasts, the "
        "phases and the interface's width do not depend on it, but energies and the tension do."
    )
    if learned.flow is not None:
        scale += " With flow, the viscosity and any drag become s times as large too. So a movie fixes only eta/kappa."
    details = properties | flow_details(with_rivals_allowed_for(learned).flow)
    details |= {
        "kappa": float(learned.kappa),
        "scale": scale,
        "units": {name: unit or None for name, unit in movie.units._asdict().items()},
        "lighting": None if lighting.is_even else list(lighting.extremes),
        "compositions_seen": list(movie.levels),
        "noise": movie.noise,
        "misfit": float(learned.misfit),
        "warnings": warnings,
        "movie": dict(movie.header),
        "fit": dict(learned.details),
    }
    explains = judge_explanation(movie, learned, warnings.keys(), width)
    return LearningReport(explains, judge_skill(movie, outcome.scorer, _separates(movie, learned)), details)


def _properties(movie: Movie, learned: LearnedCurves) -> tuple[dict[str, Any], str | None]:
    """The material's phases and interface, and why a run would refuse it, if it would."""
    found: dict[str, Any] = dict.fromkeys(("phases", "spinodal", "interface_width", "tension"))
    try:
        material = learned.material
    except InputError as error:
        cause = str(error).split(". ")[0].rstrip(".")  # Its own advice is for a table that a user typed.
        return found, f"a run will refuse material.opts: {cause}. Give a longer or cleaner movie."

    def overlap(ends: tuple[float, float]) -> float:
        return min(ends[1], movie.levels[1]) - max(ends[0], movie.levels[0])

    if material.free_energy.gaps:
        phases, spinodal = max(material.free_energy.gaps, key=overlap), max(material.free_energy.spinodals, key=overlap)
        found = dict(zip(found, (list(phases), list(spinodal), *material.interface(phases))))
    return found, None


def _separates(movie: Movie, learned: LearnedCurves) -> bool:
    """Whether f′ falls anywhere in the middle of the histogram, where a fit's ends play no part."""
    low, high = movie.levels
    potential = np.interp(
        low + (high - low) * (0.5 + MIDDLE * np.linspace(-0.5, 0.5, DIP_SAMPLES)), learned.c, learned.potential
    )
    return bool((np.maximum.accumulate(potential) - potential).max() > LEAST_DIP * np.ptp(potential))


def with_whole_bands(outcome: LearningOutcome) -> LearnedCurves:
    """The material, with bands that allow for the rivals that the movie hints at, and for a fitted lighting."""
    errors = [] if outcome.lighting.is_even else lighting_errors(outcome.learned, outcome.lighting)
    return with_rivals_allowed_for(outcome.learned).widened(errors)


def comments(movie: Movie, report: LearningReport) -> list[str]:
    """The paragraphs that open material.opts. That file is made to be copied, so it carries the verdicts."""
    length, time = movie.units.length or "the movie's unit", movie.units.time or "the movie's unit"
    return [
        *(
            f"{one.statement.upper() if one.answer is False else one.statement} "
            f"({one.question.key}: {json.dumps(one.answer)}): {one.reason}"
            for one in (report.explains, report.skill)
        ),
        *(f"Warning: {warning}" for warning in report.details["warnings"].values()),
        *([f"Flow: {report.details['flow']}."] if "flow" in report.details else []),
        f"A material that chcda {__version__} learned, for chcda run -options_file. Its tables list c:value.",
        *(
            ["The walls and sources are those that the fit was given."]
            if {"walls", "source"} & set(movie.header)
            else []
        ),
        f"The movie showed c from {movie.levels[0]:.3g} to {movie.levels[1]:.3g}, and the rest is extrapolated.",
        f"Lengths are in {length} and times in {time}. The scale of the energy is kappa's, which no movie can fix.",
    ]


def _extrapolation(movie: Movie, phases: list[float]) -> str:
    """A remark on the phases that lie well outside the compositions seen, or nothing."""
    low, high = movie.levels
    far = [phase for phase in phases if max(low - phase, phase - high) > FAR_BEYOND * (high - low)]
    if not far:
        return ""
    which = "both are" if len(far) > 1 else f"{far[0]:.4g} is"
    return f"; {which} extrapolated, since the movie shows only c from {low:.3g} to {high:.3g}"


def rows(movie: Movie, report: LearningReport) -> dict[str, str]:
    """The rows of the summary that come before the verdicts."""
    details = report.details
    shown = {"misfit": f"{details['misfit']:.4g}, where the noise is about {movie.noise:.2g}"}
    if details["phases"]:
        width = details["interface_width"]
        shown["phases"] = "c = {:.4g} and {:.4g}".format(*details["phases"]) + _extrapolation(movie, details["phases"])
        shown["interface"] = f"{with_unit(f'{width:.3g}', movie.units.length)} wide"
        shown["interface"] += f", or {width / max(movie.pixel):.1f} pixels" * movie.averaged
    if details["lighting"]:
        shown["lighting"] = "corrected: it runs from {:.0%} to {:.0%} of that in the middle".format(
            *details["lighting"]
        )
    kappa = with_unit(f"{details['kappa']:g}", movie.units.area)
    if "flow" in details:
        shown["flow"] = details["flow"]
    proportional = "f and the viscosity are" if "flow" in details else "f is"
    scale = f"kappa {kappa}, which no movie can fix: {proportional} proportional to it, and M to its inverse"
    return shown | {"scale": scale}
