"""The parts of learn's flow: its velocity, its derivatives, the flow from outside a window, and the band of η."""

import dataclasses
import functools

import numpy as np
import pytest
from movies import SPECIMEN, rms
from test_shooting import CURVES, SCALES, footage, true_point

from chcda.inference.misfit import CauchyLoss
from chcda.inference.shooting.curves import BLUR, FLUIDITY, LEVEL
from chcda.inference.shooting.flow.fluidity import Fluidity
from chcda.inference.shooting.flow.trial_flow import FlowOfPass
from chcda.inference.shooting.forward_model import ForwardModel
from chcda.inference.shooting.known_physics import KnownPhysics, Liquid
from chcda.inference.shooting.sample import Chain, Tile
from chcda.inference.shooting.tile_problem import TileProblem
from chcda.inference.shooting.tile_runs import Resolution
from chcda.stepping import sensitivities
from chcda.verification.synthetic import _CosineModes, simulate

SIDES, INTERVAL = ("left", "right", "bottom", "top"), 30.0


@functools.cache
def quench(shape, viscosity, drag=0.0):
    liquid = dataclasses.replace(SPECIMEN, viscosity=viscosity, drag=drag)
    return simulate(liquid, shape, 70 + INTERVAL * np.arange(3), cells_a_pixel=1)


class Trial:
    """The true material on a window of a movie, in pixels and the movie's time."""

    def __init__(self, frames, viscosity, liquid, window=None, spacing=0.7, tolerance=2e-3):
        window = window or tuple(slice(0, side) for side in frames.shape[1:])
        known = KnownPhysics(SPECIMEN.kappa, liquid=liquid)
        self.tile = Tile.of(footage(frames, liquid.has_walls), SCALES, window)
        self.problem = TileProblem(self.tile, SCALES, spacing, known)
        self.fluidity, self.resolution = Fluidity.of(SCALES, known, 0.75), Resolution(spacing, tolerance, 0.08)
        scan = np.linspace(0.01, min(self.fluidity.largest, 6), 3000)
        p = np.interp(self.fluidity.viscosity_at_one / viscosity, [self.fluidity.at(one)[0] for one in scan], scan)
        self.point = np.append(true_point(), p)
        readings = np.array([self.tile.readings(frame) for frame in SCALES.scaled(frames)])
        self.chain = Chain(0, INTERVAL * np.arange(len(frames)), readings)

    def forecast(self, move=0.0, columns=0):
        """The last forecast's errors at the fitted readings, with their sensitivities. It keeps `u` and `flow`."""
        point, problem = self.point + move, self.problem
        choice = FlowOfPass(self.fluidity, point[FLUIDITY], self.point[FLUIDITY], CauchyLoss(0.02**2))
        material = CURVES.material(point, SCALES, SPECIMEN.kappa)
        model = ForwardModel(material, point[BLUR], self.resolution, lambda: None, choice)
        self.flow = model.flow_on(problem)
        *_, ((self.u, of_u), frame) = model.along(problem, self.chain, columns, self.flow)
        errors = (problem.camera.read(self.u) - frame.values)[problem.fitted]
        return errors, problem.camera.read(of_u)[problem.fitted] if columns else None

    def velocity(self):
        return self.flow.velocity(self.u, self.tile.points.reshape(-1, 2))[:, self.problem.fitted]


def true_velocity(c, viscosity, drag=0.0):
    modes = _CosineModes(c.shape, 1.0)
    down, right = modes.velocity(c, SPECIMEN.potential(c) - SPECIMEN.kappa * modes.laplacian(c), viscosity, drag)
    return np.array([right, -down])


@pytest.mark.parametrize("drag", [0.0, 0.5])
def test_the_flow_in_a_box_is_that_of_cosine_modes_and_keeps_the_mass(drag):
    frames = quench((24, 32), 5.0, drag)
    trial = Trial(frames, 5.0, Liquid(drag, SIDES, has_walls=True), spacing=0.55)
    assert rms(trial.forecast()[0]) < 0.005
    truth = true_velocity(frames[-1], 5.0, drag).reshape(2, -1)
    assert rms(trial.velocity() - truth) < 0.04 * rms(truth)
    for seed in range(5):
        advected = np.zeros(len(trial.u))
        trial.flow.add_residual(np.random.default_rng(seed).normal(size=len(advected)), advected)
        assert abs(advected.sum()) < 1e-12 * abs(advected).sum()


@pytest.mark.parametrize("is_a_tile", [False, True])
def test_a_window_finds_the_flow_that_comes_from_outside_it(is_a_tile):
    """The tile knows of the walls of its box, and touches one."""
    frames, window = quench((64, 72), 5.0), (slice(0, 36), slice(20, 56))
    if is_a_tile:
        trial = Trial(frames, 5.0, Liquid(0.0, SIDES, has_walls=True), window)
    else:
        trial = Trial(frames[:, *window], 5.0, Liquid())
    errors, truth = trial.forecast()[0], true_velocity(frames[-1], 5.0)[:, *window].reshape(2, -1)
    truth, found = truth[:, trial.problem.fitted], trial.velocity()
    trial.flow.let_in(0 * trial.flow.amplitudes)
    assert rms(errors) < 0.01 and rms(found - truth) < 0.25 * rms(truth) < 0.5 * rms(trial.velocity() - truth)


@pytest.mark.parametrize(
    ("shape", "viscosity", "liquid", "allowed"),
    [
        ((24, 32), 8.0, Liquid(0.3, has_walls=True), 0.06),
        ((24, 32), 0.3, Liquid(has_walls=True), 0.1),
        ((44, 48), 5.0, Liquid(), 0.4),
    ],
    ids=["drag", "stiff", "open"],
)
def test_sensitivities_are_the_differences_of_forecasts(shape, viscosity, liquid, allowed, monkeypatch):
    """A stiff flow makes them iterate. In a window they only approximate how the unseen flow responds."""
    trial, iterated = Trial(quench(shape, 5.0)[1:], viscosity, liquid, spacing=0.9), sensitivities._iterated
    solves = []

    def counted(physics, solved, *others):
        return iterated(physics, lambda *both: solves.append(1) or solved(*both), *others)

    monkeypatch.setattr(sensitivities, "_iterated", counted)
    derivatives = trial.forecast(columns=len(trial.point))[1]
    assert solves or viscosity > 1
    for column in (FLUIDITY, LEVEL):
        move = 0.05 * np.eye(len(trial.point))[column]
        difference = (trial.forecast(move)[0] - trial.forecast(-move)[0]) / 2
        assert rms(derivatives @ move - difference) < allowed * rms(difference)


@pytest.mark.parametrize("seed", range(10))
def test_the_band_of_the_viscosity_holds_its_value_and_opens_at_both_ends(seed):
    random = np.random.default_rng(seed)
    unit, drag, scale = np.exp(random.normal(size=3))
    fluidity = Fluidity(unit, drag * (seed % 2), 0.3, scale)
    p = random.uniform(0.1, 0.9) * min(fluidity.largest, 5)
    value, low, high = fluidity.band(p, 0.05 * p)
    assert 0 < low < value < high and value == pytest.approx(scale / fluidity.at(p)[0])
    slope = (fluidity.at(p * (1 + 1e-6))[0] - fluidity.at(p)[0]) / (1e-6 * p)
    assert fluidity.at(p)[1] == pytest.approx(slope, rel=1e-4)
    value, low, high = fluidity.band(p, 100.0)
    assert value is high is None and (low == 0) == bool(fluidity.drag)
