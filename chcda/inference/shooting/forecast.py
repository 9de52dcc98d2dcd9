"""The fitted material's forecast: a state is assimilated from the last fitted frames, and then runs freely.

A large movie is forecast on a window in its middle. Nothing is known of what crosses an open edge after the last
fitted frame, so the edge keeps the slopes that it has then. Any flow from beyond it fades, as fast as it has changed.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy.spatial import cKDTree

from chcda.inference.shooting.curves import BLUR
from chcda.inference.shooting.forward_model import ForwardModel
from chcda.inference.shooting.movie_scales import MovieScales
from chcda.inference.shooting.residuals import flow_of_pass, usual_loss
from chcda.inference.shooting.sample import Chain, Tile, middle_window
from chcda.inference.shooting.stages import Fitted
from chcda.inference.shooting.tile_problem import TileProblem
from chcda.observations.blur import unbinned
from chcda.observations.movies.movie import Movie
from chcda.observations.pixels import place_camera
from chcda.support.arrays import Floats
from chcda.support.errors import SolveError

# The largest movie that is forecast whole, in squares of the interface's width. A judgement: it is twice the largest
# that is fitted whole, since a forecast is one run and has no sensitivities.
LARGEST_WHOLE = 20_000.0
# The area of the window on a larger movie, in the same unit. A judgement: it is twice that of a tile of the fit.
WINDOW_AREA = 6000.0
# The state is assimilated from so many frames. A judgement: earlier ones are all but forgotten by then.
SPIN_UP_FRAMES = 5
# The error that a step aims at, in u. A judgement: it is a third of the fit's finest, since no frame corrects this run.
TOLERANCE = 1e-3


def covers(movie: Movie, scales: MovieScales) -> bool:
    """Whether a forecast is of the whole image."""
    return math.prod(movie.shape) <= LARGEST_WHOLE * scales.width_squared


class Forecast:
    """The forecast from the end of `movie`, on one rank. `pulse` is called before each step. It raises SolveError."""

    def __init__(self, movie: Movie, fitted: Fitted, pulse: Callable[[], None]) -> None:
        self._movie, self._scales = movie, (scales := fitted.scales)
        area = math.prod(movie.shape) if covers(movie, scales) else WINDOW_AREA * scales.width_squared
        self._tile = tile = Tile.of(movie, scales, middle_window(movie, area))
        self._problem = problem = TileProblem(tile, scales, fitted.resolution.spacing, fitted.known)
        resolution = fitted.resolution if fitted.is_rough else fitted.resolution._replace(tolerance=TOLERANCE)
        material = fitted.curves.material(fitted.point, scales, fitted.known.kappa)
        choice = flow_of_pass(fitted.curves, fitted.point, fitted.point, usual_loss(fitted.sums.typical_square))
        self._model = model = ForwardModel(material, float(fitted.point[BLUR]), resolution, pulse, choice)
        self._flow = flow = model.flow_on(problem)
        numbers = range(len(movie.times))[-SPIN_UP_FRAMES:]
        frames = np.array([tile.readings(scales.scaled(movie.frame(number))) for number in numbers])
        *_, (forecast, frame) = model.along(problem, Chain(0, self._in_frames(movie.times[numbers]), frames), 0, flow)
        if forecast is None:
            raise SolveError("the fitted material cannot be run up to the last fitted frame")
        self._start, self._time = problem.analysis.next(frame, *forecast, model.blur), frame.time

    def _in_frames(self, times: Floats) -> Floats:
        return np.asarray((times - self._movie.times[0]) / self._scales.interval)

    def start(self, points: Floats) -> Floats:
        """c at these points at the time of the last frame. A point outside the mesh gets the nearest node's value."""
        patch, nodal = self._problem.patch, self._start[0]
        sensors = patch.placer.place(points)
        u, outside = sensors.image(sensors.read(nodal)), ~sensors.inside
        u[outside] = nodal[cKDTree(patch.space.positions).query(points[outside])[1]]
        return self._scales.unscaled(u)

    def velocity(self) -> Floats | None:
        """(x and y, rows, columns): any fitted flow at the last frame. It is NaN outside the window and its sample."""
        movie, scales, patch, window = self._movie, self._scales, self._problem.patch, self._tile.window
        if self._flow is None:
            return None
        points, images = movie.points[window].reshape(-1, 2), np.full((2, *movie.shape), np.nan)
        velocity = self._flow.velocity(self._start[0], patch.places(points)) * scales.pixel / scales.interval
        images[:, *window] = np.where(patch.placer.inside(points), velocity, np.nan).reshape(images[:, *window].shape)
        return images

    def images(self, times: Floats) -> Iterator[Floats]:
        """The image of c that the camera would take at each of these later times. It is NaN outside the window."""
        movie, scales, tile = self._movie, self._scales, self._tile
        pixel = tile.footprint / tile.binning * scales.pixel
        camera = place_camera(self._problem.patch.placer, movie.points[tile.window], pixel, scales.airy)
        camera = camera.with_blur(unbinned(self._model.blur, tile.binning))
        with self._model.runs(self._problem, flow=self._flow) as runs:
            runs.lead_edges(self._start, self._start, (self._time, self._time + 1), 0.0)
            ends = self._in_frames(times).tolist()
            forecasts = runs.run(self._start, self._time, ends)
            for duration in np.diff([self._time, *ends]):
                if self._flow is not None:
                    self._flow.fade(duration)
                u, _ = next(forecasts)
                image = np.full(movie.shape, np.nan)
                image[tile.window] = camera.image(scales.unscaled(camera.read(u)))
                yield image
