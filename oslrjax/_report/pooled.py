"""What is shown of a test that was pooled over imputations.

Intervals and p-values from one completed set would leave out the imputation's error, so only what
describes that set is shown beside the pooled test, and is marked as such.
"""

import dataclasses
from typing import Any

from .._imputation import Pooled, pooled_tipping_point
from .._util import Table
from .findings import Findings

FIRST_SET = "This is from the first completed set, and does not allow for the imputation."


def of_first_set(findings: Findings, table: Table) -> Table:
    notes = [*table.notes, FIRST_SET] if findings.pooled else table.notes
    return dataclasses.replace(table, notes=notes)


def methods(pooled: Pooled) -> str:
    how = f"The analysis was repeated in {len(pooled.results)} completed data sets"
    if pooled.missing:
        how = (
            f"Missing covariates were imputed {len(pooled.results)} times by chained equations "
            "that are compatible with the analysis (Bartlett et al. 2015). Each value was drawn "
            "from those of the same cohort, given the patient's other covariates and follow-up, in "
            "a hazard model with the analysis's terms. This takes the values to be missing at "
            "random. The whole analysis was repeated in each set"
        )
    return (
        f"{how}, and its estimates were pooled by Rubin's rules. Any figure in this paragraph is "
        "that of the first set."
    )


def as_json(findings: Findings, pooled: Pooled) -> dict[str, Any]:
    """The keys of an analysis that pooling changes. Counts and variances are the sets' means."""
    means = ["observed", "expected", "v1", "v2", "reference_share"]
    means += ("between_study_sd", "between_study_share")
    own = ("df", "se", "within", "between", "missing_information", "missing")

    def brief(result: Any) -> dict[str, Any]:
        return {name: getattr(result, name) for name in ("hazard_ratio", "statistic", "pvalue")}

    return {
        **{name: getattr(pooled, name) for name in means},
        **brief(pooled),
        "tipping_point": pooled_tipping_point(pooled),
        "e_value": pooled.e_value()._asdict(),
        "notes": pooled.notes,
        "imputation": {
            "m": len(pooled.results),
            "seed": findings.spec.seed,
            **{name: getattr(pooled, name) for name in own},
            "sets": list(map(brief, pooled.results)),
            "complete_case": pooled.complete_case
            and brief(pooled.complete_case) | {"n": pooled.complete_case.n},
        },
    }
