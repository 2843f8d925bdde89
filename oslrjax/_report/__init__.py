"""What an analysis found, as tables, sentences, JSON and a page.

findings.py computes everything once. The other modules only put those `Findings` into words and
tables, so that the terminal, the JSON and the page cannot disagree.
"""

from .conclusion import write_conclusion
from .designs import (
    MonitoredTrial,
    PlannedTrial,
    encode_design,
    encode_looks,
    tabulate_design,
    tabulate_looks,
)
from .findings import (
    InputFile,
    Request,
    check_reference,
    collect_findings,
    collect_warnings,
    has_competing_events,
    list_cohort_files,
    list_times,
)
from .json_output import (
    encode_cohort,
    encode_findings,
    encode_fit,
    encode_reconstruction,
    encode_reference,
)
from .labels import GivenLabels
from .result import TrialAnalysis, unpack_findings
from .simulations import (
    Hypothesis,
    count_failures,
    stack_rates,
    tabulate_failures,
    tabulate_performance,
    tabulate_rates,
)
from .subgroups import SubgroupChoice
from .tables import drop_warned_notes, tabulate_findings, tabulate_fitted_controls
from .writing import check_report_name, check_report_path, report, write_design_page, write_page
