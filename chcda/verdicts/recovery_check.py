"""Runs the cross-validation of a nudged run, keeps it in checkpoints, and has recovery.py judge it."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from chcda.assimilation.design.states import ample_omega
from chcda.assimilation.trajectory_set import Member, TrajectorySet
from chcda.assimilation.velocity_nudging import is_computed_flow
from chcda.fem.space import Space
from chcda.observations.batch import Feed
from chcda.observations.coverage import share_farther_than
from chcda.observations.file_feed import FileFeed
from chcda.observations.readings.series import time_tolerance
from chcda.physics.cahn_hilliard import initial
from chcda.results.levels import Functions, LevelDatasets
from chcda.stepping.levels import Levels
from chcda.stepping.step_size import Clock
from chcda.support.arrays import Floats
from chcda.verdicts.check import Check, FollowedRun
from chcda.verdicts.cross_validation import (
    CURVE_COLUMNS,
    DISTANCE,
    HELD_OUT,
    TIME,
    CrossValidationErrors,
    Folds,
    HoldingOut,
    SecondRun,
)
from chcda.verdicts.recovery import SIGHT, THRESHOLD, SensorSetup, judge_recovery
from chcda.verdicts.verdict import Verdict

# The random stream of the second run's start, which no other start uses.
START_STREAM = 5
# The second start has this part of the first one's mirror image. A judgement.
MIRRORED = 0.8
# Noise makes up the rest, which breaks any symmetry that the two starts would share.
STIRRED = 0.2
# Where the first start is midway between the phases, the second leans this far toward one, in half gaps. A judgement.
LEAN = 0.5
# It leans away from the first start's mean, unless that is below this, where its sign is chance. A judgement.
NEARLY_EVEN = 0.05
# A pixel sees all that it covers: to half of its diagonal, and a little more for round-off.
SIGHT_OF_A_PIXEL = 0.51
# report.json keeps the evidence at so many times at most. A judgement: more than a figure can show.
MOST_REPORTED_TIMES = 2000


class CheckedReadings(NamedTuple):
    """The readings that the run is nudged toward."""

    feed: FileFeed
    pixel: float  # the diagonal of a block of pixels, or 0 for a table
    lost_detail: Callable[[float], float]  # collective: what averaging the pixels took from the frame near a time, in c


class RecoveryCheck(Check):
    """The check of whether the readings have brought the run to the true state."""

    name = "check"

    def __init__(
        self, run: FollowedRun, readings: CheckedReadings, nudged: Callable[[Levels, Feed, float], Member], seed: int
    ) -> None:
        """`nudged` makes a trajectory like the run's own, from a start, a feed and a nudging rate."""
        self._run, self._readings, self._first = run, readings, run.simulation.members[0]
        form, material, feed = run.simulation.form, run.simulation.material, readings.feed
        self._datasets = LevelDatasets.in_group(form, "check/levels")
        if stored := run.stored_state(self.name):
            levels, clock = self._datasets.levels(stored["level_times"], run.stored_function), Clock(**stored["clock"])
            curves, residuals = run.stored_array("check/curves"), run.stored_array("check/residuals")
            folds = Folds(**stored["folds"])
            evidence = CrossValidationErrors(curves.tolist(), residuals, stored["failure"])
        else:
            phi = _opposite_start(form.space, self._first.levels.phi(), seed)
            levels, clock = Levels.starting(form, [run.first.time], [phi]), dataclasses.replace(run.first, step=0)
            folds, evidence = Folds.of(feed.points[feed.inside], clock.time), CrossValidationErrors()
        assert self._first.feed is not None
        # With too weak an ω of its own, the second run could not tell that fault from the others.
        member = nudged(levels, HoldingOut(self._first.feed, folds), max(run.omega, material.rate))
        self._second = SecondRun(TrajectorySet(form, [member]), run.schedule, clock, evidence)

    @property
    def second(self) -> Member:
        return self._second.member

    def follow(self, clock: Clock) -> None:
        self._second.follow(self._first, clock)

    def trajectories(self) -> list[Levels]:
        return [] if self._second.evidence.failure else [self._second.member.levels]

    def functions(self) -> Functions:
        return self._datasets.functions(self._second.member.levels)

    def state(self) -> dict[str, Any]:
        second = self._second
        return {
            "clock": dataclasses.asdict(second.clock),
            "level_times": second.member.levels.times,
            "folds": dataclasses.asdict(second.feed.folds),
            "failure": second.evidence.failure,
        }

    def arrays(self) -> dict[str, Floats]:
        return {"check/curves": self._curves, "check/residuals": self._second.evidence.residuals}

    @property
    def _curves(self) -> Floats:
        return np.reshape(self._second.evidence.curves, (-1, CURVE_COLUMNS))

    def conclude(self) -> Verdict:
        half_gap, curves, times = self._run.simulation.material.half_gap, self._curves, self._readings.feed.times
        verdict = judge_recovery(self._second.evidence, self._sensor_setup(curves[:, TIME]))
        advice = verdict.advice
        if not verdict.answer and times[-1] > self._first.levels.times[0] + time_tolerance(times[0], times[-1]):
            advice = f"There are later readings: go on with -restart -ts_max_time {times[-1]:.15g}. {advice}"
        drawn = curves[np.unique(np.linspace(0, len(curves) - 1, min(len(curves), MOST_REPORTED_TIMES)).astype(int))]
        figures = {
            **verdict.figures,
            "time": curves[-1, TIME] if len(curves) else self._run.schedule.start_time,
            "threshold": THRESHOLD * half_gap,
            "evidence": {
                "time": drawn[:, TIME],
                "held_out_rms": half_gap * drawn[:, HELD_OUT],
                "distance": half_gap * drawn[:, DISTANCE],
            },
        }
        reason = f"for c, {verdict.reason}" if is_computed_flow(self._run.simulation.form) else verdict.reason
        return dataclasses.replace(verdict, reason=reason, advice=advice, figures=figures)

    def _sensor_setup(self, times: Floats) -> SensorSetup:
        """What the sensors could see. `times` are those of the readings that have been checked."""
        simulation, feed = self._run.simulation, self._readings.feed
        material, points = simulation.material, feed.points[feed.inside]
        if len(times) > 2:
            # A sensor that has been silent for the later half of the record no longer sees the state.
            later = feed.points_read(min((times[0] + times[-1]) / 2, times[-3]), times[-1])
            points = later if len(later) else points
        sight = max(SIGHT * material.epsilon, SIGHT_OF_A_PIXEL * self._readings.pixel)
        blind = share_farther_than(simulation.space, points, sight)
        lost = self._readings.lost_detail(times[-1]) / material.half_gap if len(times) else 0.0
        return SensorSetup(
            points, blind, material.epsilon, material.half_gap, self._run.omega, ample_omega(material), lost
        )


def _opposite_start(space: Space, phi: Floats, seed: int) -> Floats:
    """The start of the second run. Where no sensor has a say, a mirror image leads to the state that differs most.

    A start midway between the phases is its own mirror image, as noise is once it has been smoothed. So the second
    run also leans toward one phase.
    """
    phi = phi.clip(-1, 1)
    lean = LEAN * (1 - abs(phi)) * (-1 if space.mean(phi) > NEARLY_EVEN else 1)
    return lean - MIRRORED * phi + STIRRED * initial.noise(space, seed, START_STREAM)
