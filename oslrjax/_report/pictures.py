"""The report's pictures, as data URLs of SVG with their captions.

A report is passed on, so a picture must not give away a patient's time. It is also the same from
run to run, so that two reports can be compared.
"""

import base64
import math
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .. import plot
from .._inference import OslrResult, Spec, get_analysis
from .._plotting import (
    draw_candidate_panels,
    draw_curves,
    draw_process,
    is_slow_to_repeat,
    quote_for_plot,
    render_figure,
)
from .._protocol import Capability
from .._util import InputError, tabulate_result
from .findings import Findings
from .tables import FIRST_SET

# In inches.
_WIDTH, _USUAL_HEIGHT, _MAX_HEIGHT = 6.8, 3.5, 9
# A cohort's steps and marks are rounded to a grid of this many places along each axis.
_GRID_PLACES = 500
# The names that matplotlib makes up for markers and clipping paths.
_RANDOM_NAME = re.compile(rb"""(?:(?<=id=")|(?<=#))(?:[mp]|C[0-9a-f]+_[0-9a-f]+_)[0-9a-f]{10}\b""")


class Picture(NamedTuple):
    """If `source` is None, the caption says why there is no picture."""

    source: str | None
    caption: str


def make_picture(
    caption: str, draw: Callable[[Figure], object], height: float = _USUAL_HEIGHT
) -> Picture:
    """Draw on a new figure. A plot that refuses to be drawn gives its cause as the caption."""
    figure = Figure((_WIDTH, min(height, _MAX_HEIGHT)), layout="constrained")
    try:
        draw(figure)
    except InputError as error:
        return Picture(source=None, caption=f"No plot: {error.cause}")
    for ax in figure.axes:
        _round_steps(ax)
    content = base64.b64encode(_make_repeatable(render_figure(figure, "svg"))).decode()
    return Picture(source=f"data:image/svg+xml;base64,{content}", caption=caption)


def draw_pictures(findings: Findings) -> dict[str, Picture]:
    """Return the pictures that this analysis has, by the names that trial.html uses."""
    pictures = {"survival": _draw_survival(findings)}
    if look := findings.look:
        pictures["bounds"] = make_picture(
            "The trial's Z at each look, with the bounds. Open marks are planned ones.",
            lambda figure: plot.bounds(look, ax=figure.subplots()),
        )
    elif not findings.pooled:
        if not findings.analysis.outcome.spec.method.uses_milestone:
            pictures["process"] = _draw_process(findings)
        pictures["sensitivity"] = _draw_sensitivity(findings)
    pictures |= _draw_comparability(findings) | _draw_fits(findings)
    if findings.pooled:
        for name, picture in pictures.items():
            if picture.source is not None:
                pictures[name] = picture._replace(caption=f"{picture.caption} {FIRST_SET}")
    return pictures


def _label_time(findings: Findings) -> str:
    return quote_for_plot(findings.labels.add_unit("Time"))


def _draw_survival(findings: Findings) -> Picture:
    analysis, labels = findings.analysis, findings.labels
    curves = "Aalen-Johansen curves" if findings.has_competing else "Kaplan-Meier curves"
    if findings.has_competing and not analysis.reference.can(Capability.COMPETING):
        caption = "The cumulative incidence by Aalen-Johansen, with numbers at risk."
    elif analysis.outcome.spec.method.uses_milestone:
        caption = "The trial's Kaplan-Meier curve with numbers at risk, and the published figure."
    elif analysis.spec.method.uses_controls:
        unadjusted = "" if analysis.trial.covariates is None else ", not adjusted for covariates"
        caption = (
            f"{curves} with numbers at risk{unadjusted}. "
            "The dashed curve and its band belong to the paper's test, and not to the conclusion."
        )
    else:
        caption = f"{curves} with numbers at risk, over the reference and its band."

    def draw(figure: Figure) -> None:
        names = (labels.controls, labels.trial)
        level, controls = findings.confidence_level, findings.shown_controls
        ax = draw_curves(analysis, controls, level, figure.subplots(), names)
        ax.set_xlabel(_label_time(findings))

    return make_picture(caption, draw, height=4.2)


def _draw_process(findings: Findings) -> Picture:
    analysis, paper = findings.analysis, findings.paper.test
    if is_slow_to_repeat(analysis) and isinstance(paper, OslrResult):
        analysis = get_analysis(paper)

    def draw(figure: Figure) -> None:
        ax = draw_process(analysis, findings.confidence_level, figure.subplots(), with_steps=False)
        ax.set_xlabel(_label_time(findings))

    caption = (
        f"Observed minus expected events in the trial, with the bounds of "
        f"{_name_bounds(analysis.spec)}. They apply at one time chosen in advance, not to the "
        "whole line."
    )
    if findings.has_competing:
        caption += " The events are expected from the cause-specific hazard."
    return make_picture(caption, draw)


def _name_bounds(spec: Spec) -> str:
    if spec.method.uses_controls:
        return "the score of Cox's model, which nearly agree with its test"
    return f"the paper's unweighted test (w = {spec.w:g})"


def _draw_sensitivity(findings: Findings) -> Picture:
    sds = (0.2,) if is_slow_to_repeat(findings.analysis) else (0, 0.1, 0.2, 0.4)
    return make_picture(
        "The p-value if the trial's patients had this ratio to the controls' hazard without "
        "any treatment, for several SDs of the log hazard between studies.",
        lambda figure: plot.sensitivity(
            findings.result, between_study_sd=sds, alpha=findings.alpha, ax=figure.subplots()
        ),
    )


def _fit_height_to(n_lines: int) -> float:
    return 1.2 + 0.22 * n_lines


def draw_forests(findings: Findings) -> list[Picture]:
    """Return a forest plot for each variable whose subgroups were asked for."""

    def draw_forest(variable: str) -> Picture:
        table = findings.subgroups[variable].to_frame(variable)
        return make_picture(
            f"The {findings.tested_hazard} ratio in each subgroup, with its "
            f"{100 * findings.confidence_level:g}% interval.",
            lambda figure: plot.forest(table, ax=figure.subplots()),
            height=_fit_height_to(len(table) + 1),
        )

    return [draw_forest(variable) for variable in findings.subgroups]


def _draw_comparability(findings: Findings) -> dict[str, Picture]:
    pictures, balance, fit = {}, findings.balance, findings.reference.fit
    if balance is not None:
        pictures["balance"] = make_picture(
            "The differences in covariates between the cohorts.",
            lambda figure: plot.balance(balance, ax=figure.subplots()),
            height=_fit_height_to(len(tabulate_result(balance).rows)),
        )
    if fit is not None and fit.studies:
        pictures["studies"] = make_picture(
            "Each study's events over those expected of it.",
            lambda figure: plot.studies(fit, ax=figure.subplots()),
            height=_fit_height_to(len(fit.studies.labels)),
        )
    return pictures


def _draw_fits(findings: Findings) -> dict[str, Picture]:
    pictures, selection, fit = {}, findings.reference.selection, findings.reference.fit
    if selection is not None:
        has_two_causes = findings.analysis.reference.can(Capability.COMPETING)
        curve = "cumulative cause-specific hazard" if has_two_causes else "Kaplan-Meier curve"
        pictures["candidates"] = make_picture(
            f"Each candidate family over the controls' {curve}, from best to worst.",
            lambda figure: draw_candidate_panels(selection, figure, _label_time(findings)),
            height=0.7 + 1.5 * math.ceil(len(selection.fits) / 4),
        )
    if fit is not None and findings.analysis.control is not None:

        def draw_hazards(figure: Figure) -> None:
            plot.hazards(selection or fit, ax=figure.subplots()).set_xlabel(_label_time(findings))

        pictures["hazards"] = make_picture(
            "The fitted hazard over the controls' rate of events in each period. A family that "
            "suits them passes through most of the boxes.",
            draw_hazards,
        )
    return pictures


def _round_steps(ax: Axes) -> None:
    """A drawing stores more digits than it shows, which would give away each patient's time."""
    spacing = np.ptp([ax.get_xlim(), ax.get_ylim()], axis=1) / _GRID_PLACES
    for line in ax.lines:
        if line.get_drawstyle() == "steps-post" or line.get_marker() == "|":
            rounded = np.round(line.get_xydata() / spacing) * spacing
            line.set_data(rounded[:, 0], rounded[:, 1])


def _make_repeatable(svg: bytes) -> bytes:
    """Take out matplotlib's time of day, and number its random names in order."""
    numbered: dict[bytes, bytes] = {}

    def number(match: re.Match[bytes]) -> bytes:
        return numbered.setdefault(match[0], b"shape%d" % len(numbered))

    return _RANDOM_NAME.sub(number, re.sub(rb"<dc:date>.*?</dc:date>", b"", svg))
