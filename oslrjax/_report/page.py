"""The report: one HTML page that needs no other file and runs no script."""

import dataclasses
import datetime
import platform
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path

import jinja2

from .._models import format_family_name
from .._util import Table, cell, printable
from .._version import __version__
from .comparability import comparability_tables
from .findings import Findings
from .headline import conclusion
from .looks import design_tables
from .drawing import pictures
from .prose import methods
from .survival import cohorts_table, effects_table, periods_table
from .tables import (
    beside_tables,
    chosen_table,
    comparison_tables,
    data_table,
    described_reference,
    without_warnings,
)

_HEADINGS = {
    "loglik": "log-likelihood",
    "aic": "AIC",
    "bic": "BIC",
    "delta": "above best",
    "se": "standard error",
}


def page(
    findings: Findings,
    command: str,
    reworded: Callable[[str], str] = str,
) -> bytes:
    """The page. `reworded` is applied to warnings and notes, so that they name flags."""
    environment = jinja2.Environment(
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: value if hasattr(value, "__html__") else printable(value),
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"cell": cell, "reworded": reworded, "sentence": _capital}
    template = environment.from_string(Path(__file__).with_name("page.html").read_text("utf-8"))

    def tables(*given: Table) -> list[Table]:
        return [_in_words(table, findings) for table in without_warnings(given, findings.warnings)]

    (paragraph, references), look = methods(findings), findings.look
    libraries = {name: version(name) for name in ("jax", "numpy", "scipy", "matplotlib")}
    text = template.render(
        words=findings.words,
        date=datetime.date.today().isoformat(),
        conclusion=conclusion(findings),
        warnings=findings.warnings,
        release=__version__,
        cohorts=[cohorts_table(findings)],
        chosen=tables(chosen_table(findings)),
        effects=tables(effects_table(findings)),
        periods=tables(periods_table(findings)) if findings.periods else [],
        stages=tables(*design_tables(look)) if look else [],
        data=tables(data_table(findings)),
        reference=tables(*described_reference(findings)),
        comparisons=tables(*comparison_tables(findings)),
        beside=tables(*beside_tables(findings)),
        is_cox=findings.spec.method.uses_controls,
        comparability={k: tables(own) for k, own in comparability_tables(findings).items()},
        pictures=pictures(findings),
        methods=paragraph,
        references=references,
        command=command,
        sources=findings.sources,
        versions={"oslrjax": __version__, "Python": platform.python_version(), **libraries},
    )
    return text.encode("utf-8", "backslashreplace")


def _capital(text: str) -> str:
    return text if text.startswith("p-") else text[:1].upper() + text[1:]


def _in_words(table: Table, findings: Findings) -> Table:
    """A terminal shows the names that its flags take, and a page shows words."""
    rows, title, fit = table.rows, table.title, findings.reference.fit
    if list(table.header[:1]) == ["family"]:
        rows = [(_capital(format_family_name(str(name))), *others) for name, *others in rows]
    elif not table.header or table.title.startswith("Beside"):
        rows = [(_capital(str(name).replace("_", " ")), *others) for name, *others in rows]
    if fit is not None and (title.startswith((f"{fit.family.name} fit", "Published", "Known"))):
        title = _capital(title.replace(fit.family.name, format_family_name(fit.family.name), 1))
    header = [_capital(_HEADINGS.get(name, name)) for name in table.header]
    return dataclasses.replace(table, title=title, header=header, rows=rows)
