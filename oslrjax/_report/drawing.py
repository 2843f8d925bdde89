"""The report's pictures, as data URLs."""

import base64
import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .. import plot
from .._fitting import Selection
from .._inference import OslrResult, Spec, get_analysis
from .._util import InputError
from ..plot import draw_panels, draw_process, draw_survival, is_slow_to_repeat, literal, rendered
from .findings import Findings
from .pooled import FIRST_SET

# A cohort's steps and marks are put on a grid of this many places along each axis.
_PLACES = 500


class Picture(NamedTuple):
    # None if the caption says why there is no picture.
    source: str | None
    caption: str


def pictures(findings: Findings) -> dict[str, Picture]:
    reference, words = findings.reference, findings.words
    level, time = findings.two_sided_level, literal(words.in_unit("Time"))

    def encoded(caption: str, height: float, draw: Callable[[Figure], Any]) -> Picture:
        figure = Figure((6.8, height), layout="constrained")
        try:
            draw(figure)
        except InputError as error:
            return Picture(None, f"No plot: {str(error).split('. ')[0]}.")
        for ax in figure.axes:
            ax.set_xlabel(time if ax.get_xlabel().startswith("Time") else ax.get_xlabel())
            _round_steps(ax)
        caption += f" {FIRST_SET}" * bool(findings.pooled)
        content = base64.b64encode(_repeatable(rendered(figure, "svg"))).decode()
        return Picture(f"data:image/svg+xml;base64,{content}", caption)

    def picture(
        caption: str, draw: Callable[..., Any], *given: Any, height: float = 3.5, **options: Any
    ) -> Picture:
        return encoded(caption, height, lambda own: draw(*given, ax=own.subplots(), **options))

    caption = _survival_caption(findings)
    names = words.control, words.trial
    found = {
        "survival": picture(
            caption, draw_survival, findings.analysis, level, names=names, height=4.2
        )
    }
    if findings.look:
        caption = "The trial's Z at each look, with the bounds. Open marks are planned ones."
        found["bounds"] = picture(caption, plot.bounds, findings.look)
    elif not findings.pooled:
        analysis, is_slow = findings.analysis, is_slow_to_repeat(findings.analysis)
        if is_slow and isinstance(paper := findings.paper.test, OslrResult):
            analysis = get_analysis(paper)
        if findings.result.method != "milestone":
            caption = _process_caption(analysis.spec)
            found["process"] = picture(caption, draw_process, analysis, level, steps=False)
        caption = (
            "The p-value if the trial's patients had this ratio to the controls' hazard without "
            "any treatment, for several SDs of the log hazard between studies."
        )
        fewer_lines = {"between_study_sd": 0.2} if is_slow else {}
        found["sensitivity"] = picture(
            caption, plot.sensitivity, findings.result, alpha=findings.alpha, **fewer_lines
        )
    if own := findings.balance:
        caption, lines = (
            "The differences in covariates between the cohorts.",
            len(own._table().rows),
        )
        found["balance"] = picture(caption, plot.balance, own, height=1.2 + 0.22 * lines)
    if reference.fit and (studies := reference.fit.studies):
        caption, lines = "Each study's events over those expected of it.", len(studies.labels)
        found["studies"] = picture(
            caption, plot.studies, reference.fit, height=min(1.2 + 0.2 * lines, 9)
        )
    if isinstance(ranked := reference.curve, Selection):
        caption = "Each candidate family over the controls' Kaplan-Meier curve, from best to worst."
        height = 0.7 + 1.5 * math.ceil(len(ranked.fits) / 4)
        found["candidates"] = encoded(caption, height, lambda own: draw_panels(ranked, own, time))
    if reference.fit and findings.analysis.control is not None:
        caption = (
            "The fitted hazard over the controls' rate of events in each period. A family that "
            "suits them passes through most of the boxes."
        )
        found["hazards"] = picture(caption, plot.hazards, reference.curve)
    return found


def _survival_caption(findings: Findings) -> str:
    if findings.result.method == "milestone":
        return "The trial's Kaplan-Meier curve with numbers at risk, and the published figure."
    if findings.spec.method.uses_controls:
        raw = "" if findings.analysis.trial.covariates is None else ", not adjusted for covariates"
        return (
            f"Kaplan-Meier curves with numbers at risk{raw}. "
            "The dashed curve and its band belong to the paper's test, and not to the conclusion."
        )
    return "Kaplan-Meier curves with numbers at risk, over the reference and its band."


def _process_caption(spec: Spec) -> str:
    test = f"the paper's unweighted test (w = {spec.w:g})"
    if spec.method.uses_controls:
        test = "the score of Cox's model, which nearly agree with its test"
    return (
        f"Observed minus expected events in the trial, with the bounds of {test}. They apply at "
        "one time chosen in advance, not to the whole line."
    )


def _round_steps(ax: Axes) -> None:
    """A drawing stores more digits than it shows, which would give away each patient's time."""
    spacing = np.ptp([ax.get_xlim(), ax.get_ylim()], axis=1) / _PLACES
    for line in ax.lines:
        if line.get_drawstyle() == "steps-post" or line.get_marker() == "|":
            line.set_data(*(np.round(line.get_xydata() / spacing) * spacing).T)


def _repeatable(svg: bytes) -> bytes:
    """Without matplotlib's time of day and random names, so that one result has one page."""
    names: dict[bytes, bytes] = {}

    def renamed(match: re.Match[bytes]) -> bytes:
        return names.setdefault(match[0], b"shape%d" % len(names))

    svg = re.sub(rb"<dc:date>.*?</dc:date>", b"", svg)
    return re.sub(
        rb"""(?:(?<=id=")|(?<=#))(?:[mp]|C[0-9a-f]+_[0-9a-f]+_)[0-9a-f]{10}\b""", renamed, svg
    )
