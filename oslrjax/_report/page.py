"""The report: one HTML page that needs no other file and runs no script."""

import base64
import datetime
import platform
from collections.abc import Callable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
from matplotlib.figure import Figure

from .. import plot
from .._base.display import Table, cell, printable
from .._base.errors import InputError
from .._fitting.selection import best_of
from .._version import __version__
from ..plot._curves import draw_survival
from ..plot._process import draw_process
from ..plot._style import rendered
from .comparability import comparability_tables, effects_table
from .findings import Findings
from .prose import conclusion, methods
from .tables import chosen_table, comparison_table, data_table, reference_tables, without_warnings


class _Picture(NamedTuple):
    # A data URL, or None if the caption says why there is no picture.
    source: str | None
    caption: str


def page(findings: Findings, warnings: Sequence[str], reworded: Callable[[str], str]) -> bytes:
    """The page. `reworded` is applied to warnings and notes, so that they name flags."""
    environment = jinja2.Environment(
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: value if hasattr(value, "__html__") else printable(value),
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"cell": cell, "reworded": reworded}
    template = environment.from_string(Path(__file__).with_name("page.html").read_text("utf-8"))

    def tables(*given: Table) -> list[Table]:
        return without_warnings(given, warnings)

    paragraph, references = methods(findings)
    libraries = {name: version(name) for name in ("jax", "numpy", "scipy", "matplotlib")}
    text = template.render(
        trial=findings.trial.path.name,
        date=datetime.date.today().isoformat(),
        conclusion=conclusion(findings),
        warnings=warnings,
        chosen=tables(chosen_table(findings)),
        data=tables(data_table(findings)),
        reference=tables(*reference_tables(findings.reference)),
        comparisons=tables(comparison_table(findings)),
        effects=tables(effects_table(findings)),
        comparability={k: tables(own) for k, own in comparability_tables(findings).items()},
        pictures=_pictures(findings),
        methods=paragraph,
        references=references,
        sources=findings.sources,
        versions={"oslrjax": __version__, "Python": platform.python_version(), **libraries},
    )
    return text.encode("utf-8", "backslashreplace")


def _pictures(findings: Findings) -> dict[str, _Picture]:
    reference, trial, chosen = findings.reference, findings.trial, findings.procedure
    given, level = (
        (best_of(reference.curve), findings.result._request.trial),
        findings.two_sided_level,
    )

    def picture(
        caption: str, draw: Callable[..., Any], *given: Any, height: float = 3.6, **options: Any
    ) -> _Picture:
        figure = Figure((6.8, height), layout="constrained")
        try:
            ax = draw(*given, ax=figure.subplots(), **options)
        except InputError as error:
            return _Picture(None, f"No plot: {str(error).split('. ')[0]}.")
        units = {cohort._unit for cohort in (findings.control or trial, trial)}
        if len(units) == 1 and trial._unit and ax.get_xlabel() == "Time":
            ax.set_xlabel(f"Time ({trial._unit})")
        content = base64.b64encode(rendered(figure, "svg")).decode()
        return _Picture(f"data:image/svg+xml;base64,{content}", caption)

    pictures = {
        "survival": picture(
            "Kaplan-Meier curves with numbers at risk, over the reference and its band.",
            draw_survival,
            *given,
            0.95,
            height=4.2,
        ),
        "process": picture(
            "Observed minus expected events in the trial, with the bounds of the unweighted "
            f"one-sample log-rank test (w = {chosen.w:g}). They apply at one time chosen in "
            "advance, not to the whole line.",
            draw_process,
            *given,
            chosen,
            level,
        ),
        "sensitivity": picture(
            "The p-value if the trial's patients had this ratio to the controls' hazard without "
            "any treatment, for several SDs of the log hazard between studies.",
            plot.sensitivity,
            findings.result,
            alpha=findings.alpha,
        ),
    }
    if own := findings.balance:
        caption, lines = (
            "The differences in covariates between the cohorts.",
            len(own._columns["trial"]),
        )
        pictures["balance"] = picture(caption, plot.balance, own, height=1.2 + 0.22 * lines)
    if reference.fit and (studies := reference.fit.studies):
        caption, height = (
            "Each study's events over those expected of it.",
            1.2 + 0.2 * len(studies.labels),
        )
        pictures["studies"] = picture(caption, plot.studies, reference.fit, height=min(height, 9))
    if reference.selection:
        caption = "The candidate families over the controls' Kaplan-Meier curve."
        pictures["candidates"] = picture(caption, plot.candidates, reference.selection)
    return pictures
