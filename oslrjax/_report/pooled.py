"""What is shown of a test that was pooled over imputations.

Intervals and p-values from one completed set would leave out the imputation's error, so only what
describes that set is shown beside the pooled test, and is marked as such.
"""

import dataclasses
from typing import Any

from .._base.display import Table
from .._base.numbers import p_equals, shown
from .._imputation.pooling import Pooled, pooled_tipping_point, ratio_in_words
from .findings import Findings

FIRST_SET = "This is from the first completed set, and does not allow for the imputation."


def of_first_set(findings: Findings, table: Table) -> Table:
    notes = [*table.notes, FIRST_SET] if findings.pooled else table.notes
    return dataclasses.replace(table, notes=notes)


def conclusion(findings: Findings, pooled: Pooled) -> str:
    spec, significant = findings.spec, pooled.pvalue <= findings.alpha
    found = ("higher", "lower")[int(pooled.statistic < 0)]
    if not significant:
        found = {"less": "lower", "greater": "higher"}.get(spec.alternative, "different")
    against = f"{'from that' if found == 'different' else 'than'} in the controls"
    if spec.null_ratio != 1:
        against += f", once their hazard is multiplied by {spec.null_ratio:g}"
    against += f", in follow-up to time {spec.t_max:g}" if spec.t_max else ""
    sides = "two-sided" if spec.alternative == "two-sided" else "one-sided"
    allowed = [f"the imputed values ({pooled.missing_information:.0%} of the information)"]
    allowed += ["the reference's uncertainty"] * bool(findings.result.v2)
    allowed += ["variation between studies"] * bool(findings.result.between_study_sd)
    ignoring = "" if spec.correct else ", but not for the reference's uncertainty"
    sentences = [
        f"At the {sides} {100 * findings.alpha:g}% level there is {'no clear ' * (not significant)}"
        f"evidence of a {found} hazard in the trial {against} ({p_equals(pooled.pvalue)}), "
        f"allowing for {' and '.join(allowed)}{ignoring}.",
        f"The hazard ratio is {ratio_in_words(pooled, 1 - findings.alpha)}.",
    ]
    if own := pooled.complete_case:
        sentences.append(
            f"The complete cases alone give {shown(own.hazard_ratio)} ({p_equals(own.pvalue)})."
        )
    return " ".join(sentences)


def methods(pooled: Pooled) -> str:
    how = f"The analysis was repeated in {len(pooled.results)} completed data sets"
    if pooled.missing:
        how = (
            f"Missing covariates were imputed {len(pooled.results)} times by chained equations, "
            "given each other, the cohort, the event and the Nelson-Aalen cumulative hazard, with "
            "predictive mean matching for numbers and multinomial regression for categories. This "
            "takes them to be missing at random. The whole analysis was repeated in each set"
        )
    return (
        f"{how}, and the log hazard ratios were pooled by Rubin's rules. Any estimate in this "
        "paragraph is that of the first set."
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
