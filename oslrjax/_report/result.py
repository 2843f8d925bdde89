"""`TrialAnalysis`, the public face of the findings that `oj.analyze` returns."""

import html
import textwrap
from dataclasses import dataclass
from typing import Any

from .._data import Balance
from .._imputation import Pooled
from .._inference import Interval, OslrResult
from .._io import FileCohort
from .._references import ReferenceLike
from .._util import LINE_WIDTH, Note, make_printable, spell_for_console
from .conclusion import write_conclusion
from .findings import Findings
from .tables import tabulate_findings


@dataclass(frozen=True, repr=False, eq=False)
class TrialAnalysis:
    """The result of `oj.analyze`. It prints as the command line does, and `oj.report` takes it.

    It also has every attribute and method of its `test`, such as `statistic`, `tipping_point()`,
    `effects()` and `by_period()`.
    """

    _findings: Findings
    # The call that made it, as a report quotes it.
    _call: str

    @property
    def test(self) -> OslrResult | Pooled:
        """The test from which the conclusion comes."""
        return self._findings.test

    @property
    def pvalue(self) -> float:
        return self.test.pvalue

    @property
    def hazard_ratio(self) -> float:
        return self.test.hazard_ratio

    def confidence_interval(self, confidence_level: float | None = None) -> Interval:
        """The test's interval, by default the one that is printed, whose level is 1 − alpha."""
        return self.test.confidence_interval(confidence_level)

    @property
    def paper(self) -> OslrResult | Pooled | None:
        """The paper's corrected test of the same hypothesis; None if it cannot be made."""
        return self._findings.paper.test

    @property
    def cox(self) -> OslrResult | Pooled | None:
        """The test that needs no family; None if it cannot be made, as without control rows."""
        return self._findings.cox.test

    @property
    def conclusion(self) -> str:
        """What the result means, in a few sentences."""
        return write_conclusion(self._findings)

    @property
    def warnings(self) -> tuple[Note, ...]:
        """Every warning on the cohorts, the reference and the test."""
        return self._findings.warnings

    @property
    def reference(self) -> ReferenceLike:
        """The fit, or the ranking of families. After imputation it is that of the first set."""
        return self._findings.reference.source

    @property
    def controls(self) -> FileCohort | None:
        """The controls as they were read; None if a ready reference was given."""
        return self._findings.controls

    @property
    def trial(self) -> FileCohort:
        """The trial as it was read."""
        assert self._findings.trial is not None
        return self._findings.trial

    @property
    def balance(self) -> Balance | None:
        """The balance of the covariates, if any were named."""
        return self._findings.balance

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(self.test, name):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return getattr(self.test, name)

    def __dir__(self) -> list[str]:
        test_names = (name for name in dir(self.test) if not name.startswith("_"))
        return sorted({*super().__dir__(), *test_names})

    def _list_paragraphs(self) -> list[str]:
        warnings = (f"Warning: {warning}" for warning in self.warnings)
        return [make_printable(text) for text in (self.conclusion, *warnings)]

    def __repr__(self) -> str:
        tables = [table.text() for table in tabulate_findings(self._findings)]
        paragraphs = [textwrap.fill(text, LINE_WIDTH) for text in self._list_paragraphs()]
        return spell_for_console("\n\n".join(tables + paragraphs))

    def _repr_html_(self) -> str:
        tables = [table.html() for table in tabulate_findings(self._findings)]
        return "".join(tables + [f"<p>{html.escape(text)}</p>" for text in self._list_paragraphs()])


def unpack_findings(result: TrialAnalysis) -> Findings:
    return result._findings
