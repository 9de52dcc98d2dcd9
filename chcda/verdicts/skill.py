"""The verdict `skill`: whether a learned material forecasts the held-out frames better than any blur does.

Each test stops something that could pass for skill:

    the frames change                       a still movie, or shuffled frames
    the model beats persistence and blur    a wrong material, or another physics
    it beats the blurred average            a model that only averages noise away
    f′ falls somewhere                      plain diffusion
"""

from chcda.inference.shooting.forecast import Forecast
from chcda.inference.shooting.stages import Fitted
from chcda.inference.task_pool import TaskPool
from chcda.observations.movies.movie import Movie
from chcda.support.errors import SolveError
from chcda.verdicts.scores import Comparison, Scorer
from chcda.verdicts.verdict import SKILL, Verdict

# A gain counts if chance would give it less often than this. tests/inference/test_skill.py checks the rate of false
# alarms on correlated noise.
SIGNIFICANCE = 0.01
# It must also be this part of the mean square error. A judgement: a large movie makes even a trifling gain significant.
LEAST_GAIN = 0.02
NAMES = {
    "persistence": "the last fitted frame",
    "blur": "the best blur of the last fitted frame",
    "average": "the best blur of the mean of the last fitted frames",
}


def score_held_out(pool: TaskPool, movie: Movie, fitted: Fitted) -> Scorer | None:
    """Collective. Forecasts the held-out frames from the fitted ones. Rank 0 gets the scores."""
    scorer = Scorer(movie) if pool.comm.rank == 0 else None

    def score() -> None:
        assert scorer is not None
        try:
            forecast = Forecast(movie.fitted_part(), fitted, pool.pulse)
            scorer.velocity = forecast.velocity()
            for index, image in zip(movie.held_out, forecast.images(movie.times[movie.fitted :])):
                scorer.add(index, image)
                pool.advance(1 / len(movie.held_out))
        except SolveError as error:
            scorer.failure = str(error)

    pool.map("forecast", [score])
    return scorer


def judge_skill(movie: Movie, scorer: Scorer | None, separates: bool) -> Verdict:
    """The verdict `skill`.

    `separates` says whether the learned f has a spinodal among the compositions that the movie shows.
    """
    figures: dict[str, object] = {"frames_fitted": movie.fitted, "frames_held_out": len(movie.held_out)}
    figures["held_out_rms"] = None
    if scorer is not None and scorer.rows:
        chances = {name: comparison.chance for name, comparison in scorer.comparisons.items()}
        figures |= {"held_out_rms": scorer.errors, "p_values": chances, "margin": scorer.margin}
    return Verdict(SKILL, *_answer_and_reason(movie, scorer, separates), figures=figures)


def _answer_and_reason(movie: Movie, scorer: Scorer | None, separates: bool) -> tuple[bool | None, str]:
    if not movie.held_out:
        mend = "Give three frames or more." if len(movie.times) == 2 else "Give an earlier -learn_until."
        return None, f"no frame was held out, so the forecast is not scored. {mend}"
    assert scorer is not None
    if scorer.failure:
        return False, f"the learned material could not forecast the held-out frames: {scorer.failure.rstrip('.')}."
    if not scorer.rows:
        return None, "the held-out frames have no readings where they were forecast, so the forecast is not scored."
    errors, comparisons = scorer.errors, scorer.comparisons
    if not _counts(scorer.change()):
        return False, (
            "late frames differ no more from early ones than from their neighbours, so there is nothing to forecast: "
            "the movie stands still, or its frames are out of order."
        )
    for name, comparison in comparisons.items():
        if not _counts(comparison):
            how = "no lower than" if comparison.gain <= 0 else "not clearly lower than"
            detail = "" if comparison.gain <= 0 else f": {_shown(comparison)}"
            return False, (
                f"the forecast's error on the held-out frames, {errors['model']:.3g}, is {how} that of {NAMES[name]}, "
                f"{errors[name]:.3g}{detail}."
            )
    if not separates:
        return False, (
            "the learned free energy has no spinodal among the compositions seen, so the movie shows diffusion, and "
            "not phase separation."
        )
    worst = max(comparisons.values(), key=lambda comparison: comparison.chance)
    return True, (
        f"the forecast's error on the held-out frames is {errors['model']:.3g}, against {errors['persistence']:.3g} "
        f"for the last fitted frame and {errors['blur']:.3g} for its best blur (p = {worst.chance:.1g}, from "
        f"{worst.tiles} tiles)."
    )


def _counts(comparison: Comparison) -> bool:
    return comparison.chance < SIGNIFICANCE and comparison.gain >= LEAST_GAIN


def _shown(comparison: Comparison) -> str:
    if comparison.chance < SIGNIFICANCE:
        return f"its mean square is only {comparison.gain:.1%} lower"
    return f"chance would give that with p = {comparison.chance:.2g}"
