"""The verdict of report.json: a banner with its reason and advice, and the curves on which it rests."""

import textwrap
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure

from chcda.figures import curves, style
from chcda.figures.curves import Line
from chcda.results.reader import SavedResults
from chcda.results.tables import LARGEST, Columns
from chcda.support.arrays import Floats
from chcda.support.errors import InputError

# By the key of the report: the headline for no, and for yes.
HEADLINES = {
    "recovered": ("NOT RECOVERED", "RECOVERED"),
    "fits": ("THE MODEL DOES NOT FIT", "THE MODEL FITS"),
    "explains": ("THE EQUATION DOES NOT EXPLAIN THE MOVIE", "THE EQUATION EXPLAINS THE MOVIE"),
    "skill": ("THE FORECAST HAS NO SKILL", "THE FORECAST HAS SKILL"),
}
SKILL = {True: "The forecast has skill", False: "The forecast has no skill", None: "Skill is not known"}
# The ink and the background, for no, for yes, and for neither.
COLOURS = {False: ("#A63A00", "#FBE6DA"), True: ("#00684C", "#DFF3EC"), None: (style.INK, style.SHADE)}
EVIDENCE = {
    "held_out_rms": ("held-out misfit", style.PURPLE, "-"),
    "distance": ("between two runs", style.GREEN, "--"),
    "error_estimate": ("error estimate", style.INK, "none"),  # One point, at the last reading.
}
EVIDENCE_TITLE = "Evidence for the verdict, RMS"
LETTERS_IN_A_LINE, MOST_LINES = 155, 5
LINE_HEIGHT = 0.185  # inches


@dataclass(frozen=True)
class Verdict:
    is_good: bool | None
    headline: str
    lines: list[str]  # the reason and the advice, wrapped
    evidence: Columns
    threshold: float

    @property
    def height(self) -> float:
        return 0.48 + LINE_HEIGHT * len(self.lines)

    def draw_banner(self, area: SubFigure) -> None:
        ink, background = COLOURS[self.is_good]
        area.set_facecolor(background)
        top = {"va": "top", "in_layout": False}
        area.text(0.01, 1 - 0.09 / self.height, self.headline, color=ink, size=13, weight="bold", **top)
        area.text(0.01, 1 - 0.37 / self.height, "\n".join(self.lines), linespacing=1.3, **top)

    def draw_evidence(self, times: Floats, axes: Axes) -> None:
        """On the axis of the run's own `times`."""
        lines = [
            Line(self.evidence[name], *look, times=self.evidence["time"])
            for name, look in EVIDENCE.items()
            if np.isfinite(self.evidence.get(name, np.nan)).any()
        ]
        if self.threshold > 0:
            lines.append(Line(np.full(len(times), self.threshold), "threshold", style.INK, ":", marked=False))
        curves.draw_lines(axes, times, lines, EVIDENCE_TITLE, log=True)
        for drawn in axes.lines:
            drawn.set_clip_on(drawn.get_linestyle() != "None")  # The estimate lies on the frame.
        if lines:  # The top is left to the word "forecast".
            axes.margins(y=0.15)
            axes.legend(bbox_to_anchor=(0, 0, 1, 0.9))


def verdict_of(results: SavedResults) -> Verdict | None:
    report = results.report or {}
    key = next((key for key in HEADLINES if isinstance(report.get(key), bool)), None)
    if key is None and "skill" not in report:
        return None
    try:
        listed = report.get("evidence") or {}
        evidence = {name: np.array(listed[name], float, ndmin=1) for name in ("time", *EVIDENCE) if name in listed}
        if len(evidence.get("time", ())) and report.get("error_estimate") is not None:
            evidence["error_estimate"] = np.full(len(evidence["time"]), np.nan)
            evidence["error_estimate"][-1] = float(report["error_estimate"])
        threshold = float(report.get("threshold") or 0)
        when = "" if report.get("time") is None else f" at {curves.at_time(results.history, float(report['time']))}"
        if any(line.shape != (len(evidence["time"]),) or (abs(line) > LARGEST).any() for line in evidence.values()):
            raise ValueError
    except (ValueError, TypeError, KeyError, OverflowError):
        raise InputError(f"the evidence in {results.path / 'report.json'} is damaged. Restore the file.") from None
    sentences = [" ".join(str(report.get(part) or "").split()) for part in ("reason", "advice")]
    if key == "explains":
        skill = SKILL[report["skill"]] if isinstance(report.get("skill"), bool) else SKILL[None]
        sentences = [" ".join(str(report.get("explanation") or "").split()), f"{skill}: {sentences[0]}"]
    sentences += map(str, warnings.values()) if isinstance(warnings := report.get("warnings"), dict) else ()
    lines = banner_lines(sentences)
    has_curves = any(np.isfinite(line).any() for name, line in evidence.items() if name != "time")
    if key is None:
        return Verdict(None, "THE FORECAST IS NOT SCORED", lines, {}, 0.0)
    if key == "explains" and report[key] and report.get("skill") is False:
        return Verdict(None, f"{HEADLINES[key][True]}, BUT {HEADLINES['skill'][False]}", lines, {}, 0.0)
    return Verdict(report[key], HEADLINES[key][report[key]] + when, lines, evidence if has_curves else {}, threshold)


def banner_lines(sentences: list[str]) -> list[str]:
    """Ready to draw. Each sentence begins a line."""
    sentences = [f"{one[0].upper()}{one[1:].removesuffix('.')}." for one in sentences if one]
    wrapped = (textwrap.wrap(one, LETTERS_IN_A_LINE, max_lines=MOST_LINES, break_on_hyphens=False) for one in sentences)
    return [style.literal(line, LETTERS_IN_A_LINE) for sentence in wrapped for line in sentence]
