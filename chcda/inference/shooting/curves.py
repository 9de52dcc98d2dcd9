"""The family of materials that `learn` searches: two curves, each a sum of basis functions of u.

In pixels and frames the curves are g = f′/κ and m = Mκ, which are all that a movie can fix:

    g    = a cubic + the two logarithms of mixing + 4 spline modes
    ln m = a line  + the logarithm of c (1 − c)   + 3 spline modes

The spline modes are the smoothest ones of a penalised spline over the compositions that were seen (Demmler and Reinsch,
Numer. Math. 24, 1975). The rougher modes are not fitted. They are small where there are data and large elsewhere, so
their prior widens the bands there. The constant of g has no effect, and is left out.

The logarithms have their poles at the pure components. Those are 0 and 1, ±1, or 0 and 100 if the readings lie between
such a pair, and otherwise just beyond the phases.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import eigh

from chcda.inference.shooting.flow.fluidity import Fluidity
from chcda.inference.shooting.movie_scales import MovieScales
from chcda.physics.cahn_hilliard.material import Material
from chcda.physics.cahn_hilliard.sampled_laws import SampledEnergy, SampledMobility, grid_over
from chcda.support.arrays import Floats

# The number of parameters. A pass over a factor takes 16 right-hand sides, so a 17th would need a second pass.
COLUMNS = 16
# The places of the parameters: the coefficients of g, those of ln m, and the camera's blur.
POTENTIAL, MOBILITY, BLUR = slice(0, 9), slice(9, 15), 15
CUBIC, ENTROPY, ASYMMETRY, POTENTIAL_MODES = slice(0, 3), 3, 4, slice(5, 9)
LEVEL, TILT, CROWDING, MOBILITY_MODES = 9, 10, 11, slice(12, 15)
# A fit of the flow has one more, which is the p of flow/fluidity.py.
FLUIDITY = COLUMNS

# No camera sharpens, and a fit that may would use that to damp noise. A judgement: this little is allowed, since the
# interpolation of thin interfaces needs it.
LEAST_BLUR = -0.25

# The penalty of g's spline is on its fourth derivative and that of ln m on its second, so the polynomials go free.
POTENTIAL_PENALTY, MOBILITY_PENALTY = 4, 2
# The splines reach this many times as far as the compositions seen. A judgement: the phases seldom lie further out.
SPLINE_REACH = 1.6
# They are quintics on so many intervals. A judgement: that is far finer than the modes that are fitted.
SPLINE_DEGREE, SPLINE_INTERVALS = 5, 32
# The curves are sampled over this many times the extent, and go on as straight lines. A judgement, as for the splines.
TABLE_REACH = 1.6
# A logarithm goes on as a parabola from this part of the way between its pole and the compositions seen. A judgement.
LOGARITHM_ENDS = 0.5
# The parabola goes on as a line after so many times that distance, or noise beyond the pole would be too stiff to step.
PARABOLA_ENDS = 2.0

# The next four keep every point of a search runnable. All are judgements, and act only beyond what the movie shows.
# From this many times the extent on, g must rise.
RISES_FROM = 1.05
# Its least slope grows by so many times the stiffness for each further half of the extent, up to the second number.
STEEPENING, STEEPEST = 10.0, 3.0
# m stays within this factor of its values among the compositions seen.
MOBILITY_RANGE = 10.0
# |ln m| is at most this, so that no product of it overflows.
LARGEST_LOGARITHM = 60.0
# A mixture that is stable, or nearly so, takes its scales from a fall of g of this part of the stiffness. A judgement.
LEAST_FALL = 0.1

# In the length of a move, a change of g counts so many times as much as one of ln m. A judgement: g is mostly far
# smaller than its stiffness, so a third of that is as large a change as a factor of e in m.
POTENTIAL_WEIGHT = 3.0
# The square of the weight of the blur. A judgement: a change of 10 in it counts as a factor of e in m.
BLUR_WEIGHT = 0.01
# The same of the fluidity. A judgement: a factor of e in η counts for half as much as one in m.
FLUIDITY_WEIGHT = 0.25
# This keeps the metric definite for combinations of the basis that cancel over the compositions seen.
LEAST_WEIGHT = 1e-6
# The prior's weight when curves are carried to another basis. A judgement: it decides only what they leave open.
CARRYING_PRIOR = 1e-3
# Means over the compositions seen are taken at so many points.
SAMPLES = 101


@dataclass(frozen=True)
class Curves:
    """The basis functions, for three ranges of u of which each lies within the next."""

    seen: tuple[float, float]  # what the movie shows
    extent: tuple[float, float]  # that, and the phases
    pure: tuple[float, float]  # the pure components
    stiffness: float  # a typical |g′|, which scales the coefficients of g to about 1
    fluidity: Fluidity | None = None

    @property
    def count(self) -> int:
        """The number of parameters."""
        return COLUMNS + (self.fluidity is not None)

    def material(self, point: Floats, scales: MovieScales, kappa: float) -> Material:
        """The material with these parameters, in the user's units. Its scaled field φ is u."""
        phases = scales.middle - scales.half_range, scales.middle + scales.half_range
        energies = dict[bytes, SampledEnergy]()  # Neighbours in m share one, whose phases a contact angle must find.

        def family(point: Floats) -> Material:
            u, g, m = self.sampled(point)
            fall, rate = self._instability(g, m)
            if (key := point[POTENTIAL].tobytes()) not in energies:
                energies[key] = SampledEnergy(phases, kappa * fall / scales.pixel**2, u, g / fall)
            energy = energies[key]
            unit = scales.pixel**4 / (kappa * scales.interval)
            mobility = SampledMobility(unit * 4 * rate / fall**2, u, unit * m)
            return Material(kappa, phases, mobility=mobility.reference, general_energy=energy, mobility_law=mobility)

        return Material.parametrised(family, point[:COLUMNS])

    def width(self, point: Floats) -> float:
        """The width δ of the quartic that is as unstable, in pixels."""
        return math.sqrt(2 / self._instability(*self.sampled(point)[1:])[0])

    def growth_rate(self, point: Floats) -> float:
        """The rate of the fastest growing wave, for each frame."""
        return self._instability(*self.sampled(point)[1:])[1]

    def sampled(self, point: Floats) -> tuple[Floats, Floats, Floats]:
        """A fine grid of u, with g and m. Past the extent, g is made to rise and m is bounded, so any point can run."""
        u, basis, is_seen = self._table
        g, log_m = basis[:, POTENTIAL] @ point[POTENTIAL], basis[:, MOBILITY] @ point[MOBILITY]
        spacing, outward = u[1] - u[0], abs(u[1:] + u[:-1] - sum(self.extent)) / np.ptp(self.extent)
        least_slope = self.stiffness * (STEEPENING * (outward - RISES_FROM)).clip(None, STEEPEST)
        shortfall = np.where(outward > 1, (least_slope - np.diff(g) / spacing).clip(0), 0.0)
        lift = np.append(0.0, np.cumsum(shortfall)) * spacing
        margin = math.log(MOBILITY_RANGE)
        log_m = log_m.clip(log_m[is_seen].min() - margin, log_m[is_seen].max() + margin)
        return u, g + lift - lift[len(lift) // 2], np.exp(log_m.clip(-LARGEST_LOGARITHM, LARGEST_LOGARITHM))

    def _instability(self, g: Floats, m: Floats) -> tuple[float, float]:
        """The largest −g′ over the compositions seen, and the largest growth rate m g′²/4 of a wave."""
        u, _, is_seen = self._table
        falls = np.maximum(-np.diff(g) / (u[1] - u[0]), LEAST_FALL * self.stiffness)[is_seen[1:]]
        return float(falls.max()), float((m[1:][is_seen[1:]] * falls**2 / 4).max())

    @functools.cached_property
    def _table(self) -> tuple[Floats, Floats, np.ndarray]:
        """The grid, the basis on it, and which of its points were seen."""
        u = grid_over(*across(self.extent, 2, TABLE_REACH))
        return u, self.design(u), abs(self._x(u)) <= 1

    def _x(self, u: Floats) -> Floats:
        """The coordinate that runs from −1 to 1 over the compositions seen."""
        return (2 * np.asarray(u, float) - sum(self.seen)) / (self.seen[1] - self.seen[0])

    def design(self, u: Floats) -> Floats:
        """The basis functions of g in the columns POTENTIAL, and those of ln m in MOBILITY, with a row for each u."""
        x, (low, high), design = self._x(u), self._x(np.array(self.pure)), np.zeros((len(u), self.count))
        below, above = _logarithm(x - low, -1 - low), _logarithm(high - x, high - 1)
        design[:, CUBIC] = np.column_stack([x, x**2, x**3])
        design[:, ENTROPY], design[:, ASYMMETRY] = below - above, below + above
        design[:, POTENTIAL_MODES] = _modes(POTENTIAL_PENALTY, x)[:, : _count(POTENTIAL_MODES)]
        design[:, POTENTIAL] *= self.stiffness
        design[:, LEVEL], design[:, TILT] = 1.0, x
        design[:, CROWDING] = below + above - math.log(-low * high)
        design[:, MOBILITY_MODES] = _modes(MOBILITY_PENALTY, x)[:, : _count(MOBILITY_MODES)]
        return design

    def unfitted(self, u: Floats) -> tuple[Floats, Floats]:
        """The spline modes of g and of ln m that are not fitted, as columns on the scale of those that are."""
        of_potential = _modes(POTENTIAL_PENALTY, self._x(u))[:, _count(POTENTIAL_MODES) :]
        return self.stiffness * of_potential, _modes(MOBILITY_PENALTY, self._x(u))[:, _count(MOBILITY_MODES) :]

    def metric(self) -> Floats:
        """The square of a move's length: the mean square change of g over its stiffness, of ln m, and of the blur."""
        design, metric = self.design(across(self.seen, SAMPLES)), np.diag(np.full(self.count, LEAST_WEIGHT))
        potential = (design[:, POTENTIAL] - design[:, POTENTIAL].mean(axis=0)) * POTENTIAL_WEIGHT / self.stiffness
        for part, basis in ((POTENTIAL, potential), (MOBILITY, design[:, MOBILITY])):
            metric[part, part] += basis.T @ basis / len(basis)
        metric[BLUR, BLUR] = BLUR_WEIGHT
        metric[FLUIDITY:, FLUIDITY:] = FLUIDITY_WEIGHT
        return metric

    def bounds(self) -> tuple[Floats, Floats]:
        """The lowest and the highest value of each parameter."""
        lowest, highest = np.outer([-np.inf, np.inf], np.ones(self.count))
        lowest[BLUR] = LEAST_BLUR
        if self.fluidity is not None:
            lowest[FLUIDITY], highest[FLUIDITY] = 0.0, self.fluidity.largest
        return lowest, highest

    def quartic(self, mobility: float) -> Floats:
        """The parameters of the quartic whose phases are the ends of what was seen, with a constant m."""
        point = np.zeros(self.count)
        point[CUBIC], point[LEVEL] = np.array([-1.0, 0.0, 1.0]) * (self.seen[1] - self.seen[0]) / 2, math.log(mobility)
        return point

    def nearest(self, other: "Curves", point: Floats, deviations: Floats) -> Floats:
        """The likeliest parameters with about the curves that `point` gives in `other`, for these prior deviations."""
        u, found = across(self.seen, SAMPLES), point.copy()
        for part, unit in ((POTENTIAL, self.stiffness), (MOBILITY, 1.0)):
            basis, values = self.design(u)[:, part] / unit, other.design(u)[:, part] @ point[part] / unit
            basis = basis - basis.mean(axis=0) if part is POTENTIAL else basis
            prior = np.diag(CARRYING_PRIOR / deviations[part] ** 2)
            found[part] = np.linalg.solve(basis.T @ basis + prior, basis.T @ values)
        return found


def across(span: tuple[float, float], count: int, reach: float = 1.0) -> Floats:
    """Equally spaced values over `reach` times the span, about its middle."""
    return (sum(span) + (span[1] - span[0]) * np.linspace(-reach, reach, count)) / 2


def _count(part: slice) -> int:
    return int(part.stop - part.start)


def _logarithm(distance: Floats, gap: float) -> Floats:
    """The logarithm of the distance from a pole that is `gap` from the compositions seen, continued past the pole."""
    end = LOGARITHM_ENDS * gap
    beyond = (distance / end - 1).clip(None, 0)
    bent = beyond.clip(-PARABOLA_ENDS)
    return np.log(distance.clip(end)) + beyond - bent**2 / 2 - bent * (beyond - bent)


def _modes(order: int, x: Floats) -> Floats:
    """The spline modes at x, smoothest first. Coefficients of deviation 1 give the first a mean square of 1."""
    return np.asarray(_spline_modes(order)(x.clip(-SPLINE_REACH, SPLINE_REACH)))


@functools.cache
def _spline_modes(order: int) -> BSpline:
    """The principal components of the spline prior that penalises the derivative of this order."""
    degree, spacing = SPLINE_DEGREE, 2 * SPLINE_REACH / SPLINE_INTERVALS
    knots, count = spacing * np.arange(-degree, SPLINE_INTERVALS + degree + 1) - SPLINE_REACH, SPLINE_INTERVALS + degree
    x = np.linspace(-1, 1, 4 * (SAMPLES - 1) + 1)
    values, polynomials = BSpline(knots, np.eye(count), degree)(x), np.vander(np.linspace(-1, 1, count), order)
    # Coefficients whose differences are white noise, less the polynomial that is nearest where there are data.
    rough = np.linalg.pinv(np.diff(np.eye(count), order, axis=0))
    rough -= polynomials @ np.linalg.lstsq(values @ polynomials, values @ rough, rcond=None)[0]
    variances, vectors = eigh((values @ rough).T @ (values @ rough) / len(x))
    modes = rough @ vectors[:, ::-1] / math.sqrt(variances[-1])
    if order == MOBILITY_PENALTY:  # So weak a penalty alone would allow kinks.
        modes /= np.arange(1, modes.shape[1] + 1)
    return BSpline(knots, modes * np.where(values[-1] @ modes < 0, -1, 1), degree)
