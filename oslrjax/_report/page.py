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
from .._version import __version__
from ..plot._style import rendered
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
        pictures=_pictures(findings),
        methods=paragraph,
        references=references,
        sources=findings.sources,
        versions={"oslrjax": __version__, "Python": platform.python_version(), **libraries},
    )
    return text.encode("utf-8", "backslashreplace")


def _pictures(findings: Findings) -> dict[str, _Picture]:
    reference, trial, chosen = findings.reference, findings.trial, findings.procedure
    given = (reference.curve, trial.time, trial.event)
    options = {"entry": trial.entry, "data": findings.data}
    # A one-sided test at alpha has the bound of a two-sided test at twice that.
    tails = findings.alpha * (1 if findings.result.alternative == "two-sided" else 2)
    test = {"w": chosen.w, "t_max": chosen.t_max, "variance": chosen.variance, "level": 1 - tails}

    def picture(caption: str, draw: Callable[..., Any], *given: Any, **options: Any) -> _Picture:
        figure = Figure((6.8, 4.2 if draw is plot.survival else 3.6), layout="constrained")
        try:
            ax = draw(*given, ax=figure.subplots(), **options)
        except InputError as error:
            return _Picture(None, f"No plot: {str(error).split('. ')[0]}.")
        units = {cohort._unit for cohort in (findings.control or trial, trial)}
        if len(units) == 1 and trial._unit:
            ax.set_xlabel(f"Time ({trial._unit})")
        content = base64.b64encode(rendered(figure, "svg")).decode()
        return _Picture(f"data:image/svg+xml;base64,{content}", caption)

    pictures = {
        "survival": picture(
            "Kaplan-Meier curves with numbers at risk, over the reference and its band.",
            plot.survival,
            *given,
            **options,
        ),
        "process": picture(
            "Observed minus expected events in the trial, with the bounds of the unweighted "
            f"one-sample log-rank test (w = {chosen.w:g}). They apply at one time chosen in "
            "advance, not to the whole line.",
            plot.observed_minus_expected,
            *given,
            **options | test,
        ),
    }
    if reference.selection:
        caption = "The candidate families over the controls' Kaplan-Meier curve."
        pictures["candidates"] = picture(caption, plot.candidates, reference.selection)
    return pictures
