"""What an analysis means, in the few sentences with which it is summed up.

Each function gives its sentences as a list, which is empty where it has nothing to say.
"""

import math

from .._imputation import describe_pooled_ratio, find_pooled_tipping_point
from .._inference import (
    HAZARD_RATIO,
    Evidence,
    FamilyRow,
    OslrResult,
    describe_effect,
    find_tipping_point,
)
from .._models import format_family_name
from .._protocol import Capability
from .._util import format_estimate, format_number, state_pvalue
from .findings import Findings
from .labels import round_time
from .other_tests import TestResult, name_curve

# A family this far above the best in AIC or BIC has next to no support (Burnham & Anderson 2002).
_IMPLAUSIBLE_DELTA = 10
# The p-value below which the conclusion says that the hazard ratio is not constant.
_NOT_CONSTANT = 0.05


def write_conclusion(findings: Findings) -> str:
    if findings.look:
        return " ".join([*_state_decision(findings), *_state_change_over_time(findings)])
    sentences = [
        f"{_state_evidence(findings)}, {_state_allowances(findings)}.",
        *_state_effect(findings),
        *_state_incidence(findings),
        *_state_change_over_time(findings),
        *_state_interactions(findings),
        *_state_complete_cases(findings),
        *_state_other_test(findings),
        *_state_role_of_family(findings),
        _state_assumption(findings),
    ]
    return " ".join(sentences)


def _state_decision(findings: Findings) -> list[str]:
    """What a look of a design decided."""
    look, spec = findings.look, findings.spec
    assert look is not None
    if look.decision == "continue":
        return ["At this interim look no bound was crossed, so the trial continues."]
    bound = "futility" if look.decision == "futility" else "efficacy"
    crossed = "not crossed" if look.decision == "no efficacy" else "crossed"
    evidence = "evidence" if look.decision == "efficacy" else "no clear evidence"
    margin = "" if spec.null_ratio == 1 else f" {spec.null_ratio:g} times"
    comparator = "controls" if spec.method.uses_controls else "reference"
    low, high = (format_number(limit, "infinity") for limit in look.confidence_interval())
    return [
        f"At the {look.stage} analysis the bound for {bound} was {crossed}: there is {evidence} of "
        f"a lower {findings.tested_hazard} in the trial than{margin} that of the {comparator} "
        "(one-sided "
        f"{state_pvalue(look.pvalue)}, hazard ratio {format_number(look.hazard_ratio)}, "
        f"{100 * findings.confidence_level:g}% interval {low} to {high}, allowing for the "
        "stopping rule)."
    ]


def _state_evidence(findings: Findings) -> str:
    """The first half of the first sentence: whether the test rejects, and in which direction."""
    spec, pvalue = findings.spec, findings.test.pvalue
    subject, (less, greater) = spec.method.effect.subject, spec.method.effect.directions
    if spec.method.effect == HAZARD_RATIO:
        subject = findings.tested_hazard
    adjectives = {"less": less, "greater": greater, "two-sided": "different"}
    strongest, *others = _rank_components(findings)
    comparator = f"in the {findings.analysis.record.comparator}"
    if spec.null_ratio != 1:
        comparator += f", once their hazard is multiplied by {spec.null_ratio:g}"
    where = f" {strongest.where}" if strongest.where else ""

    if pvalue <= findings.alpha:
        # The most extreme component decides, and one on the other side must not be hidden.
        adjective = adjectives[strongest.side]
        claim = f"evidence of a {adjective} {subject} in the trial than {comparator}{where}"
        for component in others:
            if component.side != strongest.side and component.pvalue <= findings.alpha:
                claim += f", but of a {adjectives[component.side]} one {component.where}"
                break
    else:
        adjective = adjectives[spec.alternative]
        than = "from that" if spec.alternative == "two-sided" else "than"
        claim = f"no clear evidence of a {adjective} {subject} in the trial {than} {comparator}"
        if not others:
            claim += where
    sides = "two-sided" if spec.alternative == "two-sided" else "one-sided"
    return (
        f"At the {sides} {100 * findings.alpha:g}% level there is {claim}"
        f"{_describe_period(findings)} ({state_pvalue(pvalue)})"
    )


def _rank_components(findings: Findings) -> list[Evidence]:
    """Return the test's components, of which a max-combo test has several, most extreme first."""
    components = sorted(findings.analysis.evidence(), key=lambda component: component.pvalue)
    pooled = findings.pooled
    if pooled is None:
        return components
    side = pooled.alternative
    if side == "two-sided":
        side = "less" if pooled.statistic < 0 else "greater"
    return [Evidence(where=components[0].where, side=side, pvalue=pooled.pvalue)]


def _describe_period(findings: Findings) -> str:
    """A clause on the follow-up that was compared, unless that is all of the trial's."""
    applied, labels = findings.analysis.outcome.spec, findings.labels
    if applied.method.uses_milestone or applied.method.name == "survival":
        return f", judged by survival at {labels.format_time(findings.analysis.period[1])} alone"
    if applied.method.name == "incidence":
        return f", at {labels.format_time(applied.t_max or 0)}"
    limits = []
    if applied.t_min:
        limits.append(f"from {labels.format_time(round_time(applied.t_min))}")
    if applied.t_max:
        limits.append(f"to {labels.format_time(round_time(applied.t_max))}")
    return f", in follow-up {' '.join(limits)}" if limits else ""


def _state_allowances(findings: Findings) -> str:
    """The second half of the first sentence: the errors that the p-value includes."""
    test, record, spec = findings.test, findings.analysis.record, findings.spec
    further = []
    if "studies" in record.applied:
        further.append(
            f"variation between studies ({test.between_study_share:.0%} of the variance)"
        )
    if findings.pooled:
        lost = findings.pooled.missing_information
        further.append(f"the imputed values ({lost:.0%} of the information)")
    uncertainty = (
        f"the reference's uncertainty, which is {test.reference_share:.0%} of the variance"
    )

    link, ending = "and allowing for", ""
    if spec.method.uses_controls:
        clause = "by Cox's test"
    elif not record.estimated:
        clause = "taking the reference as known"
    elif not spec.correct:
        clause, link = f"but this ignores {uncertainty}", "and allows only for"
    else:
        clause, link = f"allowing for {uncertainty}", "and for"
        ending = _describe_if_uncorrected(findings)
    if further:
        clause += f", {link} {' and for '.join(further)}"
    return clause + ending


def _describe_if_uncorrected(findings: Findings) -> str:
    """What the same test would say uncorrected, if it is among those shown and would disagree."""
    result, paper = findings.result, findings.paper.test
    is_default = result.method == "default" and not findings.spec.weights
    pvalue = paper.pvalue if is_default and paper else result.pvalue
    for variant in ("w0", "wu"):
        corrected = findings.standard_tests.get(f"corrected_{variant}")
        uncorrected = findings.standard_tests.get(f"uncorrected_{variant}")
        if isinstance(corrected, OslrResult) and isinstance(uncorrected, OslrResult):
            disagrees = uncorrected.pvalue <= findings.alpha < result.pvalue
            if disagrees and corrected.pvalue == pvalue:
                overstated = state_pvalue(uncorrected.pvalue)
                return f"; ignoring it would overstate the evidence ({overstated})"
    return ""


def _state_effect(findings: Findings) -> list[str]:
    spec, analysis = findings.spec, findings.analysis
    if spec.is_combination:
        return []
    if findings.pooled:
        estimate = describe_pooled_ratio(findings.pooled, 1 - findings.alpha)
        tipping_point = find_pooled_tipping_point(findings.pooled)
    else:
        estimate = describe_effect(findings.result)
        tipping_point = find_tipping_point(findings.result)
    label = spec.method.effect.label
    if spec.method.effect == HAZARD_RATIO:
        label = f"{findings.tested_hazard} ratio"
    if "sampling_weights" in analysis.record.applied or analysis.trial.covariates is not None:
        label = f"adjusted {label}"
    sentences = [f"The {label} is {estimate}."]
    if tipping_point:
        bias = abs(tipping_point / spec.null_ratio - 1)
        sentences.append(
            f"The tipping point is {format_number(tipping_point)}: a bias of {bias:.1%} in the "
            "hazard would undo the result."
        )
    return sentences


def _state_incidence(findings: Findings) -> list[str]:
    """With competing risks, give the share of patients with the event, and what moves it."""
    if not findings.has_competing:
        return []
    sentences = []
    if isinstance(findings.effects, list) and findings.effects:
        row = max(findings.effects, key=lambda row: row.time)
        low, high = (format_number(100 * end) for end in (row.difference_low, row.difference_high))
        sentences.append(
            f"By {findings.labels.format_time(row.time)} the cumulative incidence is "
            f"{format_number(100 * row.trial)}% in the trial, where "
            f"{format_number(100 * row.reference)}% is expected from the reference's curves "
            f"(difference {format_number(100 * row.difference)} points, "
            f"{100 * findings.confidence_level:g}% interval {low} to {high})."
        )
    if _tests_incidence(findings):
        sentences.append("More competing events would lower the incidence too, so test those also.")
    else:
        sentences.append("The test says nothing of the competing event.")
    return sentences


def _tests_incidence(findings: Findings) -> bool:
    return Capability.COMPETING in findings.spec.method.requires


def _state_change_over_time(findings: Findings) -> list[str]:
    """Name the periods with the lowest and the highest ratio, if they differ beyond chance."""
    periods = findings.periods
    if periods is None or not periods.pvalue < _NOT_CONSTANT:
        return []
    by_ratio = sorted(periods.rows, key=lambda period: period.hazard_ratio)
    extremes = []
    for period in sorted((by_ratio[0], by_ratio[-1]), key=lambda period: period.start):
        ratio = format_estimate(period.hazard_ratio, period.low, period.high, "infinity")
        extremes.append(f"{ratio} {findings.labels.format_period(period.start, period.end)}")
    is_one_ratio = findings.spec.method.effect == HAZARD_RATIO
    opening = "One ratio misleads here" if is_one_ratio else "Beside that"
    return [
        f"{opening}: the {findings.ordinary_hazard} ratio changes over time "
        f"({state_pvalue(periods.pvalue)}), and is {' but '.join(extremes)}."
    ]


def _state_interactions(findings: Findings) -> list[str]:
    """Name the variables whose subgroups differ beyond chance, out of all that were tested."""
    pvalues = {variable: subgroups.pvalue for variable, subgroups in findings.subgroups.items()}
    differing = [
        f"{variable} ({state_pvalue(pvalue)})"
        for variable, pvalue in pvalues.items()
        if pvalue < _NOT_CONSTANT
    ]
    if not differing:
        return []
    among = f", of {len(pvalues)} variables that were tested" if len(pvalues) > 1 else ""
    return [f"The ratio differs among the subgroups of {' and '.join(differing)}{among}."]


def _state_complete_cases(findings: Findings) -> list[str]:
    if not (findings.pooled and findings.pooled.complete_case):
        return []
    return [f"The complete cases alone give {_summarise(findings.pooled.complete_case)}."]


def _summarise(test: TestResult) -> str:
    return f"{format_number(test.hazard_ratio, 'infinity')} ({state_pvalue(test.pvalue)})"


def _classify(findings: Findings, test: TestResult | FamilyRow) -> str:
    """Return what a test would conclude at this analysis's level."""
    if not test.pvalue <= findings.alpha:
        return "unclear"
    return "benefit" if test.hazard_ratio < findings.spec.null_ratio else "harm"


def _state_other_test(findings: Findings) -> list[str]:
    """Give the paper's test beside Cox's, and Cox's beside any other if it points elsewhere."""
    spec, paper, cox = findings.spec, findings.paper.test, findings.cox.test
    verdict = _classify(findings, findings.test)
    if spec.method.uses_controls:
        if paper is None:
            return []
        sentence = (
            f"The paper's corrected test, against {name_curve(paper)}, gives {_summarise(paper)}"
        )
        if _classify(findings, paper) != verdict:
            sentence += ", which would be another conclusion, but rests on that curve"
        return [f"{sentence}."]
    # These ask another question, so Cox's test may rightly differ.
    if spec.weights or spec.method.effect != HAZARD_RATIO or _tests_incidence(findings):
        return []
    if cox is None or _classify(findings, cox) == verdict:
        return []
    return [f"Cox's test, which needs no family, would conclude otherwise: {_summarise(cox)}."]


def _state_role_of_family(findings: Findings) -> list[str]:
    families = findings.families or []
    tested = [row for row in families if not math.isnan(row.pvalue)]
    if len(tested) < 2 or not findings.spec.method.uses_curve:
        return []
    verdict = _classify(findings, tested[0])
    dissenting = [row for row in tested if _classify(findings, row) != verdict]
    if plausible := [row for row in dissenting if row.delta < _IMPLAUSIBLE_DELTA]:
        named = ", ".join(
            f"{format_family_name(row.family)} ({state_pvalue(row.pvalue)})" for row in plausible
        )
        return [f"The conclusion depends on the family: it would be different with the {named}."]
    if dissenting:
        return ["Only families that fit the controls far worse would change the conclusion."]
    which = "were tried" if len(tested) == len(families) else "could be tested"
    return [f"All {len(tested)} families that {which} give this conclusion."]


def _state_assumption(findings: Findings) -> str:
    """What no data can decide."""
    record = findings.analysis.record
    further = "" if findings.spec.null_ratio == 1 else "further "
    assumed = f"All this assumes no {further}unrecorded difference from the {record.comparator}"
    if "studies" in record.applied:
        return f"{assumed}, beyond the variation between studies."
    return f"{assumed}, and no variation between studies."
