"""What an analysis found, as tables, sentences and a page."""

from . import pooled
from .beside import Beside, family_of
from .findings import (
    Examined,
    Findings,
    Source,
    assess,
    examine,
    listed_times,
    sources_of,
    warnings_of,
)
from .headline import conclusion
from .looks import path_table
from .report import check_report, check_report_path, report, write_page
from .result import TrialAnalysis, findings_of
from .tables import all_tables, beside_tables, reading_table, reference_tables, without_warnings

__all__ = [
    "Beside",
    "Examined",
    "Findings",
    "Source",
    "TrialAnalysis",
    "all_tables",
    "assess",
    "beside_tables",
    "check_report",
    "check_report_path",
    "conclusion",
    "examine",
    "family_of",
    "findings_of",
    "listed_times",
    "path_table",
    "pooled",
    "reading_table",
    "reference_tables",
    "report",
    "sources_of",
    "warnings_of",
    "without_warnings",
    "write_page",
]
