"""From the parameters of a fit to its curves and their bands, in the user's units.

With the pixel L, the interval T and c = middle + half_range u:  f′ = κ half_range g / L²  and  M = m L⁴ / (κ T).
No movie fixes the constant of f′, so it is given a mean of zero over the middle of the compositions seen.
"""

import math
from contextlib import suppress

import numpy as np
from scipy.interpolate import CubicSpline

from chcda.inference.learned import LearnedCurves, LearnedFlow
from chcda.inference.shooting import curves as columns
from chcda.inference.shooting.curves import SAMPLES, across
from chcda.inference.shooting.fit_warnings import fit_warnings_of, optics_width
from chcda.inference.shooting.movie_scales import MovieScales
from chcda.inference.shooting.ranges import FRACTIONS
from chcda.inference.shooting.sample import Sample
from chcda.inference.shooting.stages import Fitted
from chcda.observations.blur import OPTICS
from chcda.support.arrays import Floats
from chcda.support.errors import InputError

# The rows of the tables. A judgement: a spline through so many is far closer to the curves than their bands are wide.
ROWS = 241
# The tables reach over this many times the extent. A judgement: small drops overshoot the phases by less.
REACH = 1.3
# A table of fractions ends this part of the way from the extent to the pure components. A judgement.
TOWARD_PURE = 0.8
# f′ has a mean of zero over this part of the range seen. A judgement: it leaves out the ends, which are least sure.
GAUGE = 0.8
# Smooth curves in the movie prove nothing beyond it. At a half range further out, g may be off by this many times the
# stiffness, and ln m by the second number. Both are judgements.
UNSEEN_POTENTIAL, UNSEEN_MOBILITY = 1.0, 0.5
# The fluidity's p may be off by this much, which is about 2.5% of η, for causes that no residual shows. A judgement: it
# is about how far p moved when the prior of the unseen flow was made three times as wide or as narrow.
UNSEEN_FLUIDITY = 0.025
# The band of ln m is this much wider if nothing moves. A judgement: a factor of a million says "unknown".
UNKNOWN_MOBILITY = math.log(1e6)


def usual_kappa(scales: MovieScales) -> float:
    """The κ that is used unless one is given: δ², to one digit. Then f″ is near 1, and M near a diffusivity."""
    return float(f"{(scales.width * scales.pixel) ** 2:.0e}")


def learned_curves(fitted: Fitted, sample: Sample) -> LearnedCurves:
    """The curves over the first range of compositions in which a run can use them, or else over the very first."""
    candidates = [_on_rows(fitted, sample, _rows(ends)) for ends in _ranges(fitted)]
    for curves in candidates:
        with suppress(InputError):
            if curves.material:
                return curves
    return candidates[0]


def _on_rows(fitted: Fitted, sample: Sample, u: Floats) -> LearnedCurves:
    scales, curves, point, kappa = fitted.scales, fitted.curves, fitted.point, fitted.known.kappa
    grid, sampled_g, sampled_m = curves.sampled(point)
    g, gauge = CubicSpline(grid, sampled_g), across(curves.seen, SAMPLES, GAUGE)
    potential, mobility = g(u) - g(gauge).mean(), np.interp(u, grid, sampled_m)
    bulk = g.antiderivative()(u) - g(gauge).mean() * u

    design = curves.design(u)
    of_g, of_m = np.zeros((2, *design.shape))
    of_g[:, columns.POTENTIAL] = (design - curves.design(gauge).mean(axis=0))[:, columns.POTENTIAL]
    of_m[:, columns.MOBILITY] = design[:, columns.MOBILITY]
    unfitted_g, unfitted_m = _unfitted_variances(fitted, u, gauge)
    # Where the curves were altered to keep runs well-posed, the band takes in that change too.
    band_of_g = fitted.posterior.half_widths(of_g, unfitted_g) + abs(potential - of_g @ point)
    band_of_m = fitted.posterior.half_widths(of_m, unfitted_m) + abs(np.log(mobility) - of_m @ point)
    if "still_pattern" in (fit_warnings := fit_warnings_of(fitted, sample)):
        band_of_m += UNKNOWN_MOBILITY

    unit = kappa * scales.half_range / scales.pixel**2  # of f′
    return LearnedCurves(
        c=scales.unscaled(u),
        free_energy=unit * scales.half_range * (bulk - bulk.min()),
        potential=unit * potential,
        mobility=mobility * scales.pixel**4 / (kappa * scales.interval),
        half_widths=np.array([unit * band_of_g, band_of_m]),
        sensitivities=np.array([unit * of_g, of_m]),
        kappa=kappa,
        misfit=scales.half_range * math.sqrt(fitted.sums.mean_square),
        evidence=fitted.evidence,
        fit_warnings=fit_warnings,
        details={
            "converged": fitted.converged,
            "compositions_seen": scales.unscaled(np.array(curves.seen)).tolist(),
            "tiles": len(sample.tiles),
            "frame_pairs": sample.pairs,
            "readings": fitted.sums.readings,
            "pixel_blur": float(point[columns.BLUR]),
            "optics": OPTICS[scales.airy],
            "optics_width": optics_width(fitted, sample) * scales.pixel,
            "node_spacing": fitted.resolution.spacing * scales.pixel,
        },
        flow=_learned_flow(fitted),
    )


def _learned_flow(fitted: Fitted) -> LearnedFlow | None:
    if (fluidity := fitted.curves.fluidity) is None:
        return None
    (half_width,) = fitted.posterior.half_widths(
        np.eye(len(fitted.point))[columns.FLUIDITY :], np.array([UNSEEN_FLUIDITY**2])
    )
    return LearnedFlow(fluidity, float(fitted.point[columns.FLUIDITY]), float(half_width))


def _unfitted_variances(fitted: Fitted, u: Floats, gauge: Floats) -> tuple[Floats, Floats]:
    """The variances of g and of ln m that no parameter has: from the rougher spline modes, and beyond what was seen."""
    curves, deviations = fitted.curves, fitted.posterior.deviations
    rough_g, rough_m = curves.unfitted(u)
    rough_g = (rough_g - curves.unfitted(gauge)[0].mean(axis=0)) * deviations[columns.POTENTIAL_MODES][0]
    rough_m = rough_m * deviations[columns.MOBILITY_MODES][0]
    beyond = (abs(2 * u - sum(curves.seen)) / np.ptp(curves.seen) - 1).clip(0)
    return (
        (rough_g**2).sum(axis=1) + (UNSEEN_POTENTIAL * curves.stiffness * beyond**2) ** 2,
        (rough_m**2).sum(axis=1) + (UNSEEN_MOBILITY * beyond) ** 2,
    )


def _ranges(fitted: Fitted) -> list[Floats]:
    """The ranges of u that the tables may cover, best first. That for fractions stays short of the pure components."""
    extent, pure = np.array(fitted.curves.extent), np.array(fitted.curves.pure)
    usual, widest = (across(fitted.curves.extent, 2, reach) for reach in (REACH, columns.TABLE_REACH))
    if any(np.allclose(fitted.scales.unscaled(pure), fraction, atol=1e-9) for fraction in FRACTIONS):
        return [(extent + TOWARD_PURE * (pure - extent)).clip(*widest), usual, widest]
    return [usual, widest]


def _rows(ends: Floats) -> Floats:
    """Values of u between two ends. They are closer together near those, where logarithms bend the curves."""
    along = np.linspace(-1, 1, ROWS)
    return np.asarray(ends.mean() + np.ptp(ends) / 2 * (along + 2 * np.sin(np.pi * along / 2)) / 3)
