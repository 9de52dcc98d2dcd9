"""Scores a forecast on the held-out frames, beside baselines that need no model, and tests the differences.

The baselines are the last fitted frame (persistence), its best Gaussian blur, and the best blur of the mean of the last
few fitted frames, which is what a model gains by merely averaging noise away. Each blur is chosen with the held-out
frame in hand, so it is as good as a blur can be. Errors are correlated in space and in time, so the test is Student's
on batch means: tiles that are larger than the correlation length, each pooled over all held-out frames.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage, special

from chcda.observations.movies.movie import Movie
from chcda.observations.movies.statistics import blurred, busiest_square, filled
from chcda.support.arrays import Floats, Mask

BASELINES = ("persistence", "blur", "average")
# Matter enters unseen at an open edge, so this many pixels are not scored there. A judgement.
MARGIN = 8
# The margin is at most this part of the shorter side, so that two thirds of a small movie's width are scored.
WIDEST_MARGIN = 1 / 6
# The mesh of a mask may miss this many pixels within the outline.
PIXELS_THAT_A_MESH_MAY_MISS = 2
# At most so many pixels a side are scored. A judgement, which bounds the time and the memory.
LARGEST_SIDE = 384
# The blurs that are tried start at this width in pixels, below which a Gaussian leaves an image as it is.
NARROWEST_BLUR = 0.25
# Each is this many times as wide as the one before, up to a third of the image. The best is then refined.
BLUR_RATIO = 2**0.5
# The best width is found to this part of itself. A judgement: the error is flat near its minimum.
BLUR_TOLERANCE = 0.01
# Intervals within this factor of the shortest count as equally short, since times may be rounded.
NEARLY_SHORTEST = 1.01
# The baseline `average` takes the best of the means of so many last frames.
FRAMES_AVERAGED = (2, 4, 8, 16)
# The correlation length is the distance at which the covariance has fallen to this part of the neighbours'. This and
# the next three are judgements, whose rate of false alarms tests/inference/test_skill.py checks.
DECORRELATED = 0.3
# A tile's side is this many correlation lengths, where the image allows.
TILE_LENGTHS = 3.0
# Along a side there are at least so many tiles.
FEWEST_TILES = 3
# Along a side there are at most so many tiles.
MOST_TILES = 12


@dataclass(frozen=True)
class Comparison:
    """The test of one mean square against another. `chance` is the probability of so large a `gain` by luck."""

    gain: float  # the part by which the one is below the other
    chance: float
    tiles: int


def compare(lower: Floats, higher: Floats) -> Comparison:
    """Tests whether one image of squared errors is below another. Both have NaN in the same pixels."""
    if not np.nansum(higher) > 0:
        return Comparison(0.0, 1.0, 0)
    box = bounding_box(~np.isnan(higher))
    lower, higher, known = lower[box], higher[box], ~np.isnan(higher[box])
    length = _correlation_length(higher - lower)
    side = TILE_LENGTHS * length
    rows, columns = (np.arange(n) * int(np.clip(n // side, FEWEST_TILES, MOST_TILES)) // n for n in known.shape)
    tiles = (rows[:, None] * MOST_TILES + columns)[known]
    counts, one, other = (np.bincount(tiles, weights) for weights in (None, lower[known], higher[known]))
    # A tile's gain is relative to its own errors, or the few tiles in which domains merge would be the whole test.
    gains, count = (other - one) / (other + one).clip(1e-300), np.count_nonzero(counts)
    mean = np.average(gains, weights=counts)
    error = np.linalg.norm(counts * (gains - mean)) / counts.sum() * math.sqrt(count / max(count - 1, 1))
    error *= 1 + (length - 1) * math.sqrt(count / known.size)  # Neighbouring tiles still share that much of their rims.
    chance = float(special.stdtr(count - 1, -mean / (error or 1e-300))) if count > 1 else 1.0
    return Comparison(float(1 - one.sum() / other.sum()), chance, int(count))


def bounding_box(known: Mask) -> tuple[slice, slice]:
    rows, columns = ndimage.find_objects(known.astype(np.uint8))[0]
    return rows, columns


def _correlation_length(image: Floats) -> float:
    """The correlation length in pixels, from the neighbours' covariance, which white noise does not enter."""
    size, known = [2 * n for n in image.shape], ~np.isnan(image)
    products, pairs = (
        fft.irfft2(abs(fft.rfft2(values, size)) ** 2, size)
        for values in (np.where(known, image - np.nanmean(image), 0.0), known.astype(float))
    )
    distances = (
        np.hypot(*np.meshgrid(*(fft.fftfreq(n, 1 / n) for n in size), indexing="ij")).round().astype(int).ravel()
    )
    covariances = (np.bincount(distances, products.ravel()) / np.bincount(distances, pairs.ravel()).clip(0.5))[1:]
    return 1.0 + float(np.argmax(covariances <= DECORRELATED * max(covariances[:2].max(), 0.0)))


class _Blurs:
    """The Gaussian blurs of one image, on a ladder of widths that starts at none."""

    def __init__(self, image: Floats) -> None:
        rungs = math.ceil(math.log(max(image.shape) / (3 * NARROWEST_BLUR), BLUR_RATIO))
        self._image, self._widths = image, [0.0, *(NARROWEST_BLUR * BLUR_RATIO ** np.arange(rungs + 1))]
        self.sharp = filled(image)
        self._ladder = np.array([self._blur(width) for width in self._widths], np.float32)

    def _blur(self, width: float) -> Floats:
        return np.where(np.isnan(blur := blurred(self._image, width)), self.sharp, blur) if width else self.sharp

    def nearest_to(self, frame: Floats, refined: bool) -> Floats:
        """The blur that is nearest to a frame, which is NaN where it is not scored."""
        scored = ~np.isnan(frame)
        rung = int(((self._ladder[:, scored] - frame[scored]) ** 2).sum(axis=1).argmin())
        if not (refined and rung):
            return self._ladder[rung].astype(float)
        from scipy.optimize import minimize_scalar

        width = self._widths[rung]
        found = minimize_scalar(
            lambda width: np.sum((self._blur(width) - frame)[scored] ** 2),
            bounds=(width / BLUR_RATIO, width * BLUR_RATIO),
            options={"xatol": BLUR_TOLERANCE * width},
            method="bounded",
        )
        return min((self._blur(found.x), self._blur(width)), key=lambda blur: np.sum((blur - frame)[scored] ** 2))


class Scorer:
    """Scores the forecasts of the held-out frames one by one, on rank 0.

    Each of its `rows` has a frame's time, and the root mean square errors of the model, persistence and the blur.
    """

    def __init__(self, movie: Movie) -> None:
        self._movie, self.rows = movie, list[list[float]]()
        self.forecasts: dict[int, Floats] = {}  # by the frame's index, in the `window`
        self.window = slice(0, 0), slice(0, 0)
        self.failure: str | None = None  # why the forecast could not be made, or not to its end
        self.velocity: Floats | None = None  # the images of a fitted flow, at the start of the forecast

    def add(self, index: int, forecast: Floats) -> None:
        """Scores the forecast of a held-out frame, which is NaN outside the part that it covers."""
        if not self.forecasts:
            self._begin(~np.isnan(forecast))
        self.forecasts[index] = (forecast := forecast[self.window]).astype(np.float32)
        frame = np.where(self.region & ~np.isnan(forecast), self._movie.frame(index)[self.window], np.nan)
        if np.isnan(frame).all():
            return
        averages = [blurs.nearest_to(frame, refined=False) for blurs in self._averages]
        candidates = forecast, self._last.sharp, self._last.nearest_to(frame, refined=True)
        squares = [(candidate - frame) ** 2 for candidate in candidates]
        squares.append(min(((average - frame) ** 2 for average in averages), key=np.nansum, default=squares[-1]))
        self._sums += np.nan_to_num(squares)
        self._counts += ~np.isnan(frame)
        self.rows.append([self._movie.times[index], *np.sqrt(np.nanmean(squares[:3], axis=(1, 2)))])

    def _begin(self, covered: Mask) -> None:
        """Chooses the window and the pixels in it that are scored, and prepares the baselines there."""
        movie = self._movie
        sample = np.ones(movie.shape, bool) if movie.mask is None else movie.mask
        box = bounding_box(covered) if covered.any() else (slice(0, movie.shape[0]), slice(0, movie.shape[1]))
        unforeseen = np.pad(sample, 1, "edge") & np.pad(np.ones(movie.shape, bool), 1, constant_values=not movie.walls)
        unforeseen[1:-1, 1:-1][box] = False
        if movie.mask is not None:
            unforeseen &= np.pad(
                ndimage.binary_erosion(sample, iterations=PIXELS_THAT_A_MESH_MAY_MISS, border_value=1), 1, "edge"
            )
        self.margin = int(min(MARGIN, WIDEST_MARGIN * min(covered[box].shape))) if unforeseen.any() else 0
        region = sample & ~ndimage.maximum_filter(unforeseen, 2 * self.margin + 1, mode="constant")[1:-1, 1:-1]
        rows, columns = (
            slice(outer.start + inner.start, outer.start + inner.stop)
            for outer, inner in zip(box, busiest_square(covered[box], LARGEST_SIDE))
        )
        self.window = rows, columns
        self.region: Mask = region[self.window]
        self._sums, self._counts = np.zeros((1 + len(BASELINES), *self.region.shape)), np.zeros(self.region.shape)
        self._averages, sums, counts, taken = list[_Blurs](), 0 * self._counts, 0 * self._counts, 0
        for index in reversed(range(movie.fitted)):
            if taken < FRAMES_AVERAGED[-1] and not np.isnan(frame := movie.frame(index)[self.window]).all():
                sums, counts, taken = sums + np.nan_to_num(frame), counts + ~np.isnan(frame), taken + 1
                if taken == 1:
                    self._last = _Blurs(frame)
                elif taken in FRAMES_AVERAGED or index == 0:
                    self._averages.append(_Blurs(sums / np.where(counts, counts, np.nan)))
        if not taken:
            self.region[:] = False

    @functools.cached_property
    def comparisons(self) -> dict[str, Comparison]:
        """The test of the model against each baseline, once all frames have been added."""
        model, *others = np.where(self._counts > 0, self._sums, np.nan)
        return {name: compare(model, other) for name, other in zip(BASELINES, others)}

    @property
    def errors(self) -> dict[str, float]:
        """The root mean square errors of the model and the baselines, over all held-out frames."""
        return dict(zip(("model", *BASELINES), np.sqrt(self._sums.sum(axis=(1, 2)) / self._counts.sum()).tolist()))

    def change(self) -> Comparison:
        """Whether frames far apart in time differ more than neighbours do: not in a still or a shuffled movie."""
        movie = self._movie

        def smooth(index: int) -> Floats:
            return np.where(self.region, blurred(movie.frame(index)[self.window], 1.0), np.nan)

        shown = list[int]()  # back to the last fitted frame, and three at least
        for index in reversed(range(len(movie.times))):
            if len(shown) >= 3 and shown[0] < movie.fitted:
                break
            shown[:0] = [] if np.isnan(movie.frame(index)[self.window]).all() else [index]
        intervals = np.diff(movie.times[shown])
        nearest = int(np.flatnonzero(intervals < NEARLY_SHORTEST * intervals.min())[-1])
        near, far = ((smooth(a) - smooth(b)) ** 2 for a, b in (shown[nearest : nearest + 2], (shown[0], shown[-1])))
        return compare(near + 0 * far, far + 0 * near)
