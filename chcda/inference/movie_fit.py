"""The fit of a material to a movie, together with the lighting where that is uneven."""

import functools
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

from chcda.inference.lighting import Lighting
from chcda.inference.shading import lighting_step
from chcda.inference.shooting.forecast import Forecast, covers
from chcda.inference.shooting.known_physics import KnownPhysics
from chcda.inference.shooting.movie_scales import MovieScales, measure_scales
from chcda.inference.shooting.sample import Sample, draw_sample
from chcda.inference.shooting.stages import Fitted, Stages
from chcda.inference.task_pool import TaskPool
from chcda.observations.movies.movie import Movie
from chcda.support.arrays import Floats
from chcda.support.errors import SolveError
from chcda.support.parallel import from_root
from chcda.support.units import with_unit
from chcda.support.words import counted

# The lighting is corrected at most so often. Each round leaves about the square of the error before it, so this is
# enough for corners with half the light.
LIGHTING_ROUNDS = 3
# A fit that missed a change of the lighting this large, in u, begins anew. A judgement: it may have gone astray.
GROSS = 0.1
# The header calls interfaces barely resolved if δ is below this, in pixels. No mesh is finer than for a δ of 1.
BARELY_RESOLVED = 1.1


@dataclass(frozen=True)
class MovieFit:
    """The steps of a fit, with the user's choices. Every method is collective."""

    pool: TaskPool
    seed: int
    optics: str
    notice: Callable[[str], None]

    def look_at(self, movie: Movie) -> tuple[MovieScales, Sample]:
        """The movie's scales, and the part of it that the fit uses."""

        def look() -> tuple[MovieScales, Sample]:
            scales = measure_scales(movie)
            return scales, draw_sample(movie, scales, self.seed)

        return from_root(self.pool.comm, look)

    def run(
        self, known: KnownPhysics, lighting: Lighting, scales: MovieScales, sample: Sample
    ) -> tuple[Fitted, Sample, Lighting]:
        """Fits the material, and any lighting that the errors call for. `sample` is of the movie under `lighting`.

        Gross shading would lead the search astray, so that is taken out first, and the fit begins anew.
        """

        def relit(step: Floats) -> Lighting:
            if lighting.is_even:
                self.notice("the lighting is uneven, so it is fitted too.")
            return lighting.plus(step, scales.half_range)

        for beginnings_left in reversed(range(LIGHTING_ROUNDS + 1)):
            stages = Stages(self.pool, sample, scales, self.optics, known)
            if (step := lighting_step(stages.glance(), is_rough=True) if beginnings_left else None) is None:
                fitted = stages.run(refines=lighting.is_even)
                if (step := lighting_step(fitted.evidence)) is None or abs(step).max() < GROSS or not beginnings_left:
                    break
            lighting = relit(step)
            levels = from_root(self.pool.comm, lighting.measured_levels)
            lighting = replace(lighting, movie=replace(lighting.movie, levels=levels))
            scales, sample = self.look_at(lighting.evened.fitted_part())
        for _ in range(LIGHTING_ROUNDS):
            if (step := lighting_step(fitted.evidence)) is None:
                break
            lighting = relit(step)
            draw = functools.partial(draw_sample, lighting.evened.fitted_part(), scales, self.seed)
            fitted = stages.again(sample := from_root(self.pool.comm, draw))
        return fitted if lighting.is_even or fitted.is_rough else stages.refined(), sample, lighting

    def last_state(self, movie: Movie, fitted: Fitted) -> Callable[[Floats], Floats] | None:
        """Rank 0 gets the assimilated state, unless the movie is too large for one or the runs fail."""
        forecast = self._assimilated(movie, fitted) if covers(movie, fitted.scales) else None
        return forecast.start if forecast else None

    def last_velocity(self, movie: Movie, fitted: Fitted) -> Floats | None:
        """Rank 0 gets the images of the velocity's components at the last frame, unless the runs fail."""
        forecast = self._assimilated(movie, fitted)
        return forecast.velocity() if forecast else None

    def _assimilated(self, movie: Movie, fitted: Fitted) -> Forecast | None:
        found: list[Forecast] = []

        def assimilate() -> None:
            with suppress(SolveError):
                found.append(Forecast(movie, fitted, self.pool.pulse))

        self.pool.map("last state", [assimilate])
        return found[0] if found else None


def describe_fit(movie: Movie, scales: MovieScales, sample: Sample) -> dict[str, str]:
    """The rows that the fit adds to the header."""
    return {"interface": _describe_interface(movie, scales), "fit": _describe_sample(sample, scales)}


def _describe_interface(movie: Movie, scales: MovieScales) -> str:
    unit = "pixels" if movie.averaged else "spacings of the sensors"
    if scales.is_thin:
        return (
            f"TOO THIN: no wider than about {2 * scales.width:.1f} {unit}, so the shapes of f and M cannot be learned"
        )
    width = with_unit(f"{2 * scales.width * scales.pixel:.2g}", movie.units.length)
    remark = ": thin, and barely resolved" * (scales.width < BARELY_RESOLVED)
    return f"about {width} wide, or {2 * scales.width:.1f} {unit}{remark}"


def _describe_sample(sample: Sample, scales: MovieScales) -> str:
    tile = sample.tiles[0]
    rows, columns = (part.stop - part.start for part in tile.window)
    place = f"{counted(len(sample.tiles), 'tile')} of {columns} x {rows} pixels"
    binned = f", binned {tile.binning} x {tile.binning}" * (tile.binning > 1)
    if scales.is_thin:
        return f"only a rough one, to a pair or two of frames, on {place}"
    return f"{counted(sample.pairs, 'pair')} of frames, on {place}{binned}"
