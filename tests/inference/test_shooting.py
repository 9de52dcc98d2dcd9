"""The parts of a material's fit: its runs, their derivatives, the analysis, the sample and the bands."""

import dataclasses

import numpy as np
import pytest
from movies import INTERVAL, SPECIMEN, quench, rms
from scipy.special import j1

from chcda.inference.misfit import NormalEquations
from chcda.inference.rivals import TERMS
from chcda.inference.shooting import curves as columns
from chcda.inference.shooting.bands import CurvePosterior
from chcda.inference.shooting.curves import Curves, across
from chcda.inference.shooting.forward_model import ForwardModel
from chcda.inference.shooting.known_physics import KnownPhysics
from chcda.inference.shooting.movie_scales import MovieScales, measure_scales
from chcda.inference.shooting.prior import CurvePrior
from chcda.inference.shooting.rival_terms import OF_WETTING
from chcda.inference.shooting.sample import BUDGET, Chain, Tile, draw_sample
from chcda.inference.shooting.tile_problem import TileProblem
from chcda.inference.shooting.tile_runs import Resolution
from chcda.observations.movies.grid import PixelGrid
from chcda.observations.movies.movie import Movie
from chcda.options.settings import parse_settings
from chcda.problem.walls_and_sources import parse_conditions
from chcda.verification.synthetic import evolve, film

SHAPE = (28, 36)
# With these, u = 2c − 1, and the fit's units are the movie's.
SCALES = MovieScales(pixel=1.0, interval=1.0, middle=0.5, half_range=0.5, noise=0.0, width=1.6, density=1.0)
ALL_COLUMNS = columns.COLUMNS + TERMS
CURVES = Curves((-0.9, 0.9), (-0.9, 0.9), (-1.0, 1.0), 1.0)
KNOWN = KnownPhysics(SPECIMEN.kappa)


def footage(frames, walls=True, noise=0.0):
    times, grid = np.arange(float(len(frames))), PixelGrid.of_pixels(1.0, frames[0].shape)
    return Movie(times, grid, frames.__getitem__, walls=walls, noise=noise, levels=(0.07, 0.93))


def true_point():
    u, point = across(CURVES.seen, 50), np.zeros(columns.COLUMNS)
    c, design = (1 + u) / 2, CURVES.design(u)
    potential = np.column_stack([design[:, :5], np.ones(len(u))])
    point[:5] = np.linalg.lstsq(potential, 2 * SPECIMEN.potential(c) / SPECIMEN.kappa, rcond=None)[0][:5]
    point[9:12] = np.linalg.lstsq(design[:, 9:12], np.log(SPECIMEN.kappa * SPECIMEN.mobility(c)), rcond=None)[0]
    return point


def forecasts(
    frames,
    point,
    spacing=0.6,
    tolerance=1e-3,
    walls=True,
    noise=0.0,
    airy=False,
    count=columns.COLUMNS,
    known=KNOWN,
    scales=SCALES,
):
    """The errors in u of the last frame's forecast, their sensitivities, and which readings are fitted."""
    tile = Tile.of(footage(frames, walls), SCALES, tuple(slice(0, side) for side in frames.shape[1:]))
    problem = TileProblem(tile, dataclasses.replace(scales, noise=noise, airy=airy), spacing, known)
    chain = Chain(0, 3 * INTERVAL * np.arange(len(frames)), SCALES.scaled(frames).reshape(len(frames), -1))
    material, resolution = CURVES.material(point, scales, known.kappa), Resolution(spacing, tolerance, 0.08)
    *_, ((u, of_u), frame) = ForwardModel(material, point[-1], resolution, lambda: None).along(problem, chain, count)
    camera = problem.camera.with_blur(point[-1])
    sensitivities = problem.analysis.sensitivities_of_readings(camera, u, of_u, frame.time) if count else None
    return camera.read(u) - frame.values, sensitivities, problem.fitted


def test_a_run_of_the_true_material_converges_to_the_spectral_solution():
    frames = quench(SHAPE, 22, seed=1)[:4:3]
    coarse, fine = (rms(forecasts(frames, true_point(), spacing)[0]) for spacing in (1.0, 0.5))
    assert fine < coarse / 4 and fine < 0.02 * rms(2 * (frames[1] - frames[0]))


@pytest.mark.parametrize(
    ("blur", "airy", "walls"), [(0.0, False, True), (0.5, False, False), (4.0, False, True), (3.0, True, True)]
)
def test_the_sensitivities_are_those_of_the_forecast_through_runs_and_analyses(blur, airy, walls):
    """The material is wrong and the noise is the true one, so the gain of the nudging moves with the material."""
    frames, point = film(quench(SHAPE, 22, seed=1)[:7:3], 0.02, missing=0.3), true_point()
    point[columns.BLUR], point[columns.LEVEL], point[0] = blur, point[columns.LEVEL] + 0.5, point[0] - 0.03
    how = {"spacing": 1.0, "tolerance": 2e-4, "noise": 0.04, "airy": airy, "walls": walls}
    sensitivities = forecasts(frames, point, **how)[1]
    for part, size in ((columns.POTENTIAL, 0.01), (columns.MOBILITY, 0.05), (columns.BLUR, 0.4)):
        move = np.zeros(columns.COLUMNS)
        move[part] = size * np.random.default_rng(0).choice([-1, 1], columns.COLUMNS)[part]
        more, less = (forecasts(frames, point + sign * move, **how, count=0)[0] for sign in (1, -1))
        assert rms((more - less) / 2 - sensitivities @ move) < 0.02 * rms((more - less) / 2)


@pytest.mark.parametrize(("friction", "term"), [("viscosity", 0), ("drag", 1)])
def test_the_sensitivities_of_a_rival_flow_are_what_a_slow_flow_does_to_a_spectral_run(friction, term):
    """In the fit's units the force is κ/4 times μ∇u."""
    start, size = quench(SHAPE, 22, seed=1)[3], {"viscosity": 2000.0, "drag": 400.0}[friction]
    still, flowing = (
        next(evolve(one, start, 1.0, [3 * INTERVAL], 0.25))
        for one in (SPECIMEN, dataclasses.replace(SPECIMEN, **{friction: size}))
    )
    sensitivities = forecasts(np.array([start, still]), true_point(), count=ALL_COLUMNS)[1]
    change = 2 * (flowing - still).ravel()
    assert rms(sensitivities[:, columns.COLUMNS + term] * SPECIMEN.kappa / (4 * size) - change) < 0.2 * rms(change)


@pytest.mark.parametrize("airy", [False, True])
def test_the_camera_convolves_with_the_pattern_of_its_optics(airy):
    def field(x, y):
        return np.cos(np.pi * 5 * x / SHAPE[1]) * np.cos(np.pi * 3 * y / SHAPE[0])

    tile = Tile.of(footage(np.zeros((2, *SHAPE))), SCALES, tuple(slice(0, side) for side in SHAPE))
    problem, width = TileProblem(tile, dataclasses.replace(SCALES, airy=airy), 0.5, KNOWN), 1.5
    u, offsets = field(*problem.patch.space.positions.T), np.meshgrid(*[np.arange(-300, 300) + 0.5] * 2)
    radii = np.hypot(*offsets) / width
    pattern = (j1(2 * np.pi * 0.21 * radii) / radii) ** 2 if airy else np.exp(-(radii**2) / 2)
    contrast = np.sum(pattern * field(*offsets)) / pattern.sum()
    assert contrast < 0.8
    assert problem.camera.with_blur(1 + 12 * width**2).read(u) == pytest.approx(
        contrast * problem.camera.with_blur(1.0).read(u), abs=5e-3
    )


WALLS_AND_SOURCE = {"contact_angle": "left=50,top=120", "wall_energy": "bottom=0.01*x*c", "source": "2e-6*t*(0.5-c)"}


def known_of(options, **more):
    return KnownPhysics(SPECIMEN.kappa, parse_conditions(parse_settings(options)), **more)


def test_the_sensitivities_follow_the_walls_and_sources_that_are_known():
    frames, point = quench(SHAPE, 22, seed=1)[:4:3, :20, :20], true_point()
    how = {"spacing": 1.0, "tolerance": 2e-4, "known": known_of(WALLS_AND_SOURCE)}
    move = 0.005 * np.random.default_rng(0).choice([-1, 1], columns.COLUMNS) * (np.arange(columns.COLUMNS) < 9)
    more, less = (forecasts(frames, point + sign * move, **how, count=0)[0] for sign in (1, -1))
    assert rms((more - less) / 2 - forecasts(frames, point, **how)[1] @ move) < 0.02 * rms((more - less) / 2)


def test_the_sensitivity_to_wetting_is_the_derivative_in_the_cosine_of_the_angle():
    frames, point, how = quench(SHAPE, 22, seed=1)[:4:3, :20, :20], true_point(), {"spacing": 1.0, "tolerance": 2e-4}
    more, less = (
        forecasts(frames, point, **how, count=0, known=known_of({"contact_angle": angle}))[0] for angle in ("88", "92")
    )
    derivative = (more - less) / (2 * np.cos(np.radians(88)))
    walled, window = (forecasts(frames, point, **how, walls=walls, count=ALL_COLUMNS)[1] for walls in (True, False))
    assert rms(walled[:, OF_WETTING] - derivative) < 0.02 * rms(derivative) and not window[:, OF_WETTING].any()


def test_walls_and_sources_are_in_the_users_units():
    """The same movie with pixels of 1e-6, frames of 1e3, another origin and a later start has the same forecast."""
    frames, point = quench(SHAPE, 22, seed=1)[:4:3, :20, :20], true_point()
    scaled = WALLS_AND_SOURCE | {"wall_energy": "bottom=1e10*(x-5e-6)*c", "source": "2e-12*(t-7e3)*(0.5-c)"}
    plain, neutral = (forecasts(frames, point, 1.0, known=known)[:2] for known in (known_of(WALLS_AND_SOURCE), KNOWN))
    scales = dataclasses.replace(SCALES, pixel=1e-6, interval=1e3)
    other = forecasts(frames, point, 1.0, known=known_of(scaled, origin=(5e-6, -1e-6), start=7e3), scales=scales)
    assert rms(other[0] - plain[0]) < 1e-3 * rms(neutral[0] - plain[0])
    assert rms(other[1] - plain[1]) < 1e-3 * rms(plain[1])


def test_open_edges_are_held_better_than_walls_would_hold_them():
    frames = quench()[:4:3, 8:40, 10:50]
    (held, _, fitted), walled = forecasts(frames, true_point(), walls=False), forecasts(frames, true_point())[0]
    assert 0.3 < fitted.mean() < 0.6
    assert rms(held[fitted]) < 0.5 * rms(walled[fitted])


def test_a_forecast_makes_a_cleaner_start_than_a_frame_with_holes_does():
    clean = quench(SHAPE, 22, seed=1)[:10:3]
    frames = np.concatenate([film(clean[:-1], 0.02, missing=0.7), clean[-1:]])
    chained, alone = (rms(forecasts(some, true_point(), noise=0.04)[0]) for some in (frames, frames[-2:]))
    assert chained < 0.8 * alone


@pytest.mark.parametrize("width", [1.2, 3.0, 9.0])
@pytest.mark.parametrize(("noise", "missing"), [(0.0, 0.0), (0.1, 0.0), (0.02, 0.7)])
def test_the_survey_finds_the_width_of_an_interface(width, noise, missing):
    rows, across_rows = np.indices((160, 160))
    profile = 0.5 + 0.43 * np.tanh((np.hypot(rows - 80, across_rows - 80) - 45) / width)
    movie = footage(film(np.array([profile] * 2), noise, missing), noise=noise)
    assert measure_scales(movie).width == pytest.approx(width, rel=0.35)


def test_a_large_movie_gives_a_sample_of_bounded_size_that_follows_the_seed():
    class Drifting:
        def __len__(self):
            return 150

        def __getitem__(self, index):
            wave = np.sin(np.arange(600) / 2 + index / 50)
            return 0.5 + 0.4 * np.outer(wave, wave)

    movie = footage(Drifting())
    one, again, other = (draw_sample(movie, SCALES, seed) for seed in (0, 0, 1))
    assert 0.4 < sum(chain.frames[1:].size for chain in one.chains) / (BUDGET * SCALES.width**2) < 1.05
    assert max(chain.times[-1] for chain in one.chains) > 100
    windows = [[tile.window for tile in sample.tiles] for sample in (one, again, other)]
    assert windows[0] == windows[1] != windows[2]


def test_the_bands_hold_the_truth_where_errors_are_correlated():
    """A linear model, in which all readings of a region share half of their error's variance."""
    random, held, point = np.random.default_rng(0), [], np.zeros(columns.COLUMNS)
    point[columns.BLUR] = 0.7
    prior, rows = CurvePrior.vague(0.0), np.eye(columns.COLUMNS)[columns.CUBIC]
    for _ in range(60):
        sensitivities = 30 * (
            random.normal(size=(60, 30, columns.COLUMNS)) + random.normal(size=(60, 1, columns.COLUMNS))
        )
        errors = (random.normal(size=(60, 30)) + random.normal(size=(60, 1))) / np.sqrt(2)
        gradients, matrices = (
            np.einsum("rni,rn->ri", sensitivities, errors),
            sensitivities.transpose(0, 2, 1) @ sensitivities,
        )
        sums = NormalEquations(0.0, np.arange(60), gradients, matrices, np.full(60, 30), np.ones(60))
        posterior = CurvePosterior(prior, sums, point, np.zeros((1, columns.COLUMNS)))
        held.append(abs(rows @ posterior.mean) < posterior.half_widths(rows, np.zeros(3)))
    assert 0.9 < np.mean(held) < 0.995


@pytest.mark.parametrize("seed", range(5))
def test_any_coefficients_give_laws_that_a_run_can_take(seed):
    _, g, m = CURVES.sampled(np.random.default_rng(seed).normal(0, 3, columns.COLUMNS))
    assert np.isfinite([g, m]).all() and (m > 0).all() and g[1] > g[0] and g[-1] > g[-2]
