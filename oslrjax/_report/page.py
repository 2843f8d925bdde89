"""The report: one HTML page that needs no other file and runs no script.

page.html has the style and the list of inputs, and trial.html the sections of a trial's report.
The paragraph on methods is written here, from the analysis's record.
"""

import dataclasses
import datetime
import platform
from collections.abc import Iterable, Sequence
from importlib.metadata import version
from pathlib import Path

import jinja2

from .._imputation import Pooled
from .._inference import HAZARD_RATIO, PAPER_CITATION
from .._models import format_family_name
from .._util import Table, format_cell, make_printable
from .._version import __version__
from .conclusion import write_conclusion
from .designs import tabulate_history
from .effect_tables import (
    tabulate_cohorts,
    tabulate_milestones,
    tabulate_periods,
    tabulate_subgroups,
)
from .findings import Findings, InputFile
from .other_tests import is_papers_test, name_curve
from .pictures import draw_forests, draw_pictures
from .tables import (
    drop_warned_notes,
    tabulate_chosen_test,
    tabulate_comparability,
    tabulate_data,
    tabulate_secondary_tests,
    tabulate_standard_tests,
    tabulate_used_reference,
)

_LIBRARIES = ("jax", "numpy", "scipy", "matplotlib")
_HEADINGS = {
    "loglik": "log-likelihood",
    "aic": "AIC",
    "bic": "BIC",
    "delta": "above best",
    "se": "standard error",
}
_PAPER = (
    "Danzer MF, Schmidt R. Correcting for sampling variability in maximum likelihood-based "
    "one-sample log-rank tests. arXiv:2512.02878."
)
# Each is listed if the paragraph on methods cites it, in the words of its key.
_FURTHER_SOURCES = {
    "Breslow 1975": "Breslow (1975), for the one-sample log-rank test.",
    "Cox 1972": "Cox (1972), for the proportional hazards model.",
    "Aalen & Johansen 1978": "Aalen and Johansen (1978), for the cumulative incidence.",
    "Gray 1988": "Gray (1988), for the test of subdistribution hazards.",
    "Wu 2014": "Wu (2014), for the variance with w = 0.5.",
    "Danzer et al. 2022": "Danzer et al. (2022), for the correction of a non-parametric reference.",
    "White 1982": "White (1982), for the sandwich covariance.",
    "Chu 2020": "Chu (2020), for weighted one-sample tests.",
    "Szurewsky 2025": "Szurewsky (2025), for their combination.",
}


def render_page(
    template_name: str, *, title: str, command: str, inputs: Sequence[InputFile], **content: object
) -> bytes:
    """Fill a template of this folder that extends page.html. All text is escaped."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: value if hasattr(value, "__html__") else make_printable(value),
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"cell": format_cell, "sentence": _capitalise}
    versions = {"oslrjax": __version__, "Python": platform.python_version()}
    versions |= {name: version(name) for name in _LIBRARIES}
    text = environment.get_template(template_name).render(
        title=title,
        command=command,
        inputs=inputs,
        date=datetime.date.today().isoformat(),
        release=__version__,
        versions=versions,
        **content,
    )
    return text.encode("utf-8", "backslashreplace")


def render_trial_page(findings: Findings, command: str) -> bytes:
    """Return the report of a trial's test, or of one of its looks."""

    def prepare(tables: Iterable[Table]) -> list[Table]:
        return [reword_for_page(table) for table in drop_warned_notes(tables, findings.warnings)]

    look, methods = findings.look, _write_methods(findings)
    sources = [source for citation, source in _FURTHER_SOURCES.items() if citation in methods]
    comparability = tabulate_comparability(findings)
    return render_page(
        "trial.html",
        title=findings.labels.title,
        command=command,
        inputs=findings.inputs,
        labels=findings.labels,
        conclusion=write_conclusion(findings),
        warnings=findings.warnings,
        cohorts=[tabulate_cohorts(findings)],
        chosen=prepare([tabulate_chosen_test(findings)]),
        secondary=prepare(tabulate_secondary_tests(findings)),
        periods=prepare(tabulate_periods(findings)),
        subgroups=zip(prepare(tabulate_subgroups(findings)), draw_forests(findings), strict=True),
        effects=prepare([tabulate_milestones(findings)]),
        design=prepare([tabulate_history(look), *look.design.tables()] if look else []),
        data=prepare([tabulate_data(findings)]),
        reference=prepare(_tabulate_reference_in_words(findings)),
        comparability={name: prepare([table]) for name, table in comparability.items()},
        standard_tests=prepare(tabulate_standard_tests(findings)),
        pictures=draw_pictures(findings),
        has_competing=findings.has_competing,
        is_cox=findings.spec.method.uses_controls,
        methods=methods,
        references=[_PAPER, *sources],
    )


def _capitalise(text: str) -> str:
    return text if text == "p-value" else text[:1].upper() + text[1:]


def reword_for_page(table: Table) -> Table:
    """A terminal shows the names that flags and code take, and a page shows words."""
    first_heading = table.header[0] if table.header else ""
    rows = []
    for name, *cells in table.rows:
        if first_heading == "family":
            name = _capitalise(format_family_name(str(name)))
        elif not first_heading:  # The first column labels the rows.
            name = _capitalise(str(name).replace("_", " "))
        rows.append((name, *cells))
    header = [_capitalise(_HEADINGS.get(heading, heading)) for heading in table.header]
    return dataclasses.replace(table, header=header, rows=rows)


def _tabulate_reference_in_words(findings: Findings) -> list[Table]:
    """The fit's title has its family's name, which a page spells out."""
    *ranking, table = tabulate_used_reference(findings)
    if fit := findings.reference.fit:
        title = table.title.replace(fit.family.name, format_family_name(fit.family.name), 1)
        table = dataclasses.replace(table, title=_capitalise(title))
    return [*ranking, table]


def _write_methods(findings: Findings) -> str:
    """Write a paragraph that a paper on the trial could use."""
    spec, sentences = findings.spec, list(findings.analysis.record.applied.values())
    sides = "two-sided" if spec.alternative == "two-sided" else "one-sided"
    sentences.append(f"The test was {sides} at the {100 * findings.alpha:g}% level.")
    if findings.pooled:
        sentences.append(_describe_imputation(findings.pooled))
    elif findings.interval and spec.method.effect == HAZARD_RATIO:
        sentences.append(
            "The interval holds the constant hazard ratios that the test would not reject; this "
            "construction is oslrjax's own."
        )
    if findings.has_competing:
        sentences.append(
            "Each cohort's cumulative incidence was estimated with both events as outcomes (Aalen "
            "& Johansen 1978)."
        )
    if findings.subgroups:
        sentences.append(
            f"The test was repeated in the subgroups of {' and '.join(findings.subgroups)}, with "
            "no adjustment for multiplicity. The test of interaction allowed for their shared "
            "reference; it is oslrjax's own."
        )
    sentences += _describe_secondary_tests(findings)
    if findings.reference.goodness:
        sentences.append(
            "The family's fit was checked by a supremum test on the controls' observed minus "
            "expected events, in oslrjax's own implementation."
        )
    if any(not isinstance(test, str) for test in findings.standard_tests.values()):
        sentences.append(f"The standard tests of {PAPER_CITATION} are shown for comparison.")
    sentences.append("No test allows for differences between the cohorts that were not recorded.")
    return " ".join(sentences)


def _describe_imputation(pooled: Pooled) -> str:
    n_sets = len(pooled.results)
    # Only `oj.impute` says what was missing. Other sets are the user's.
    if pooled.missing:
        repetition = (
            f"Missing covariates were imputed {n_sets} times by chained equations "
            "that are compatible with the analysis (Bartlett et al. 2015). Each value was drawn "
            "from those of the same cohort, given the patient's other covariates and follow-up, in "
            "a hazard model with the analysis's terms. This takes the values to be missing at "
            "random. The whole analysis was repeated in each set"
        )
    else:
        repetition = f"The analysis was repeated in {n_sets} completed data sets"
    return (
        f"{repetition}, and its estimates were pooled by Rubin's rules. Any figure in this "
        "paragraph is that of the first set."
    )


def _describe_secondary_tests(findings: Findings) -> list[str]:
    sentences, is_cox = [], findings.spec.method.uses_controls
    if findings.paper.test and findings.paper.test.method == "gray":
        sentences.append(
            f"The same test with the statistic of {PAPER_CITATION} is shown beside it."
        )
    elif findings.paper.test and not is_papers_test(findings.test):
        sentences.append(
            f"The corrected one-sample log-rank test of {PAPER_CITATION}, against "
            f"{name_curve(findings.test)}, is shown beside it."
        )
        if is_cox and (selection := findings.reference.selection):
            sentences.append(
                f"That family had the lowest {selection.criterion.upper()} of "
                f"{len(selection.fits) + len(selection.failed)} candidates for the controls."
            )
    if findings.cox.test and not is_cox:
        sentences.append(
            "A comparison with the controls' rows by a proportional hazards model (Cox 1972), "
            "which assumes no family, is shown too."
        )
    return sentences
