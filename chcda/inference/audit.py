"""What a fit leaves unexplained: the size and persistence of its errors, and how well each rival would explain them.

A rival's coefficients are fitted together with the material's, by one Gauss-Newton step from zero: Rao's score test.
Their scatter comes from a jackknife over regions of the image, as the bands' does. This knows no solver.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from chcda.inference.posterior import EXCESS_WITH_FLOW, Linearisation, definite_inverse
from chcda.support.arrays import Floats, Ints

# A rival's terms get this part of their own curvature as a prior, and its square times the mean curvature. That holds a
# term with no effect, such as a current along stripes. A judgement: it is far above round-off, and moves no other term.
RIDGE = 1e-9
# The errors are smoothed over this part of the interfaces' width. A judgement: that keeps the error of a misplaced
# interface, and takes out most of the white noise.
SMOOTHING = 0.5
# They are smoothed over at least so many pixels, below which a Gaussian's samples no longer damp noise as it does.
LEAST_SMOOTHING = 0.7
# Smoothed errors are cut at so many deviations. A judgement: Gaussian noise loses a thousandth of its power by that.
OUTLIER = 3.5
# The movie calls for a rival whose strength, the square of a number of standard errors, is above this. A
# judgement: chance gives about 1, and three standard errors give 9.
WANTED = 10.0


@dataclass(frozen=True)
class FitResiduals:
    """The misfit and the errors of the forecasts from each fitted frame to the next.

    The columns are the fit's parameters, and then the terms of rivals.py.
    """

    gradients: Floats  # (regions, columns): of the cost, which is about Σ e²/2s² for errors of the size s
    matrices: Floats  # (regions, columns, columns): its Gauss-Newton matrix
    pull: Floats  # the prior's gradient, in the parameters
    precision: Floats  # the prior's matrix
    errors: Sequence[Floats]  # for each series of frames (frames, rows, columns), in u. NaN where not fitted
    noise: float  # of one pixel of those images
    width: float  # δ, in such pixels
    has_flow: bool = False  # whether the fit had a flow


class RivalFit(NamedTuple):
    """What fitting a rival together with the material would give."""

    strength: float  # the coefficients' squared size over their variance, which is about 1 if they are truly 0
    gain: float  # in the cost
    coefficients: Floats
    shift: Floats  # of the material's parameters
    spread: Floats  # rows whose squares sum to the variance of that shift


def fit_rival(evidence: FitResiduals, terms: Ints, beside: Sequence[int] = ()) -> RivalFit:
    """Fits these terms of rivals.py. Those `beside` them are fitted too, as if they were the material's."""
    count, size = len(evidence.pull), len(terms)
    columns = np.concatenate([np.arange(count), count + np.array(beside, int), count + terms])
    gradients, matrices = evidence.gradients[:, columns], evidence.matrices[:, columns[:, None], columns]
    curvatures = matrices.sum(axis=0).diagonal() + np.pad(evidence.precision.diagonal(), (0, len(columns) - count))
    precision = np.diag(RIDGE * (curvatures + RIDGE * curvatures.mean()))
    precision[:count, :count] = evidence.precision
    model = Linearisation(gradients, matrices, np.pad(evidence.pull, (0, len(columns) - count)), precision)
    inverse, step, moves = model.inverse, model.step, model.jackknife_moves[:, -size:]
    moves = moves * math.sqrt(EXCESS_WITH_FLOW if evidence.has_flow else 1.0)
    information, found = definite_inverse(inverse[-size:, -size:]), step[-size:]
    response, square = inverse[:count, -size:] @ information, float(found @ information @ found)
    variance = float(np.einsum("ri,ij,rj->", moves, information, moves))
    return RivalFit(square / variance if variance > 0 else 0.0, square / 2, found, response @ found, moves @ response.T)


class Leftover(NamedTuple):
    """The errors' power on the scale of an interface, as the variance of white noise that has as much."""

    whole: float
    lasting: float  # the covariance of successive frames' errors. Noise of any kind has none. NaN for a single pair


def leftover_of(evidence: FitResiduals) -> Leftover:
    """Measures the errors that the fit leaves."""
    smoothing = max(SMOOTHING * evidence.width, LEAST_SMOOTHING)
    squares, products = np.zeros(2), np.zeros(2)  # a sum, and what white noise of variance 1 would give
    for series in evidence.errors:
        known = np.isfinite(series)
        smooth = ndimage.gaussian_filter(np.nan_to_num(series), (0, smoothing, smoothing), mode="constant")
        for _ in range(2):  # A speck of dirt, or a neck that breaks a little late, is not what the fit follows.
            limit = OUTLIER * math.sqrt(np.sum(smooth**2) / max(known.sum(), 1))
            smooth = smooth.clip(-limit, limit)
        whites = known.sum(axis=(1, 2)) / (4 * math.pi * smoothing**2)
        squares += np.sum(smooth.astype(float) ** 2), whites.sum()
        for (one, white), (other, next_white) in itertools.pairwise(zip(smooth, whites)):
            products += np.vdot(one, other), math.sqrt(white * next_white)
    return Leftover(*(total / white if white else math.nan for total, white in (squares.tolist(), products.tolist())))
