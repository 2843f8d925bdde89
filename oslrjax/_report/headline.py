"""What an analysis means, in the few sentences with which it is summed up."""

import math

from .._design import Look
from .._imputation import pooled_tipping_point, ratio_in_words
from .._inference import HAZARD_RATIO, Evidence, OslrResult, describe_effect, find_tipping_point
from .._models import format_family_name
from .._util import p_equals, shown, with_interval
from .beside import Test, curve_in_words
from .findings import Findings
from .words import rounded_time

# A family this far above the best in AIC or BIC has next to no support.
_IMPLAUSIBLE = 10
_NOT_CONSTANT = 0.05


def conclusion(findings: Findings) -> str:
    if findings.look:
        return " ".join([_of_look(findings, findings.look), *_by_period(findings)])
    sentences = [
        _evidence(findings) + _allowance(findings),
        *_effect(findings),
        *_by_period(findings),
        *_complete_cases(findings),
        *_other_test(findings),
        *_by_family(findings),
        _assumption(findings),
    ]
    return " ".join(sentences)


def _of_look(findings: Findings, look: Look) -> str:
    if look.decision == "continue":
        return "At this interim look no bound was crossed, so the trial continues."
    bound = "futility" if look.decision == "futility" else "efficacy"
    crossed = "not crossed" if look.decision == "no efficacy" else "crossed"
    evidence = "evidence" if look.decision == "efficacy" else "no clear evidence"
    margin = "" if findings.spec.null_ratio == 1 else f" {findings.spec.null_ratio:g} times"
    comparator = "controls" if findings.spec.method.uses_controls else "reference"
    low, high = (shown(limit, "infinity") for limit in look.confidence_interval())
    return (
        f"At the {look.stage} analysis the bound for {bound} was {crossed}: there is {evidence} of "
        f"a lower hazard in the trial than{margin} that of the {comparator} (one-sided "
        f"{p_equals(look.pvalue)}, hazard ratio {shown(look.hazard_ratio)}, "
        f"{100 * findings.two_sided_level:g}% interval {low} to {high}, allowing for the stopping "
        "rule)."
    )


def _evidence(findings: Findings) -> str:
    spec, pvalue = findings.spec, findings.test.pvalue
    noun, (less, greater) = spec.method.effect.subject, spec.method.effect.directions
    words = {"less": less, "greater": greater, "two-sided": "different"}
    first, *others = _components(findings)
    against = f"in the {findings.analysis.record.comparator}"
    if spec.null_ratio != 1:
        against += f", once their hazard is multiplied by {spec.null_ratio:g}"
    where = f" {first.where}" if first.where else ""
    if pvalue <= findings.alpha:
        # The most extreme component decides, and one on the other side must not be hidden.
        claim = f"evidence of a {words[first.side]} {noun} in the trial than {against}{where}"
        opposed = [x for x in others if x.side != first.side and x.pvalue <= findings.alpha]
        claim += "".join(f", but of a {words[x.side]} one {x.where}" for x in opposed[:1])
    else:
        than = "from that" if spec.alternative == "two-sided" else "than"
        claim = f"no clear evidence of a {words[spec.alternative]} {noun} in the trial {than} "
        claim += against if others else against + where
    sides = "two-sided" if spec.alternative == "two-sided" else "one-sided"
    level = f"{100 * findings.alpha:g}%"
    return f"At the {sides} {level} level there is {claim}{_period(findings)} ({p_equals(pvalue)})"


def _components(findings: Findings) -> list[Evidence]:
    """From the most extreme to the least."""
    components = sorted(findings.analysis.evidence(), key=lambda component: component.pvalue)
    if not (pooled := findings.pooled):
        return components
    side = pooled.alternative
    if side == "two-sided":
        side = "less" if pooled.statistic < 0 else "greater"
    return [Evidence(components[0].where, side, pooled.pvalue)]


def _period(findings: Findings) -> str:
    """The follow-up that was compared, unless that is all of the trial's."""
    ran, words = findings.analysis.outcome.spec, findings.words
    if findings.result.method == "milestone":
        return f", judged by survival at {words.at(findings.analysis.period[1])} alone"
    limits = [
        f"{word} {words.at(rounded_time(time))}"
        for word, time in (("from", ran.t_min), ("to", ran.t_max))
        if time
    ]
    return f", in follow-up {' '.join(limits)}" if limits else ""


def _allowance(findings: Findings) -> str:
    test, record, spec = findings.test, findings.analysis.record, findings.spec
    others = []
    if "studies" in record.applied:
        others.append(f"variation between studies ({test.between_study_share:.0%} of the variance)")
    if findings.pooled:
        lost = findings.pooled.missing_information
        others.append(f"the imputed values ({lost:.0%} of the information)")
    further = " and for ".join(others)
    if spec.method.uses_controls or not record.estimated:
        basis = "by Cox's test" if spec.method.uses_controls else "taking the reference as known"
        return f", {basis}, and allowing for {further}." if further else f", {basis}."
    error = f"the reference's uncertainty, which is {test.reference_share:.0%} of the variance"
    if not spec.correct:
        return f", but this ignores {error}{further and f', and allows only for {further}'}."
    return f", allowing for {error}{further and f', and for {further}'}{_if_ignored(findings)}."


def _if_ignored(findings: Findings) -> str:
    """What the same test would say uncorrected, if it is among those shown and would disagree."""
    result, paper = findings.result, findings.paper.test
    is_default = result.method == "default" and not findings.spec.weights
    pvalue = paper.pvalue if is_default and paper else result.pvalue
    for w in ("w0", "wu"):
        same, other = (findings.comparisons.get(f"{x}_{w}") for x in ("corrected", "uncorrected"))
        if isinstance(same, OslrResult) and isinstance(other, OslrResult):
            disagrees = other.pvalue <= findings.alpha < result.pvalue
            if disagrees and same.pvalue == pvalue:
                return f"; ignoring it would overstate the evidence ({p_equals(other.pvalue)})"
    return ""


def _effect(findings: Findings) -> list[str]:
    spec, pooled = findings.spec, findings.pooled
    if spec.is_combination:
        return []
    if pooled:
        estimate = ratio_in_words(pooled, 1 - findings.alpha)
        tipping_point = pooled_tipping_point(pooled)
    else:
        estimate = describe_effect(findings.result)
        tipping_point = find_tipping_point(findings.result)
    is_weighted = "sampling_weights" in findings.analysis.record.applied
    adjusted = "adjusted " if is_weighted or findings.analysis.trial.covariates is not None else ""
    sentences = [f"The {adjusted}{spec.method.effect.label} is {estimate}."]
    if tipping_point:
        bias = tipping_point / spec.null_ratio
        sentences.append(
            f"The tipping point is {shown(tipping_point)}: a bias of {abs(bias - 1):.1%} in the "
            "hazard would undo the result."
        )
    return sentences


def _by_period(findings: Findings) -> list[str]:
    if not (findings.periods and findings.periods.pvalue < _NOT_CONSTANT):
        return []
    ranked = sorted(findings.periods.rows, key=lambda period: period.hazard_ratio)
    ends = (
        f"{with_interval(period.hazard_ratio, period.low, period.high, 'infinity')} "
        + findings.words.period(period.start, period.end)
        for period in sorted((ranked[0], ranked[-1]))
    )
    is_one_ratio = findings.spec.method.effect == HAZARD_RATIO
    return [
        f"{'One ratio misleads here' if is_one_ratio else 'Beside that'}: the hazard ratio changes "
        f"over time ({p_equals(findings.periods.pvalue)}), and is {' but '.join(ends)}."
    ]


def _complete_cases(findings: Findings) -> list[str]:
    if not (findings.pooled and findings.pooled.complete_case):
        return []
    return [f"The complete cases alone give {_in_brief(findings.pooled.complete_case)}."]


def _in_brief(test: Test) -> str:
    return f"{shown(test.hazard_ratio, 'infinity')} ({p_equals(test.pvalue)})"


def _other_test(findings: Findings) -> list[str]:
    """The paper's test beside Cox's, and Cox's beside any other if it points elsewhere."""
    spec, paper, cox = findings.spec, findings.paper.test, findings.cox.test
    if spec.method.uses_controls:
        if paper is None:
            return []
        sentence = f"The paper's corrected test, against {curve_in_words(paper)}, gives "
        agrees = _verdict(findings, paper) == _verdict(findings, findings.test)
        caution = "" if agrees else ", which would be another conclusion, but rests on that curve"
        return [f"{sentence}{_in_brief(paper)}{caution}."]
    # A weighted test or a restricted mean asks another question, so Cox's may rightly differ.
    if cox is None or spec.weights or spec.method.effect != HAZARD_RATIO:
        return []
    if _verdict(findings, cox) == _verdict(findings, findings.test):
        return []
    return [f"Cox's test, which needs no family, would conclude otherwise: {_in_brief(cox)}."]


def _verdict(findings: Findings, test: Test) -> str:
    return _verdict_of(findings, test.pvalue, test.hazard_ratio)


def _verdict_of(findings: Findings, pvalue: float, hazard_ratio: float) -> str:
    if not pvalue <= findings.alpha:
        return "unclear"
    return "benefit" if hazard_ratio < findings.spec.null_ratio else "harm"


def _by_family(findings: Findings) -> list[str]:
    families = findings.families or []
    tested = [family for family in families if not math.isnan(family.pvalue)]
    if len(tested) < 2 or not findings.spec.method.uses_curve:
        return []
    verdicts = [_verdict_of(findings, family.pvalue, family.hazard_ratio) for family in tested]
    others = [x for x, verdict in zip(tested, verdicts, strict=True) if verdict != verdicts[0]]
    if plausible := [family for family in others if family.delta < _IMPLAUSIBLE]:
        named = ", ".join(
            f"{format_family_name(x.family)} ({p_equals(x.pvalue)})" for x in plausible
        )
        return [f"The conclusion depends on the family: it would be different with the {named}."]
    if others:
        return ["Only families that fit the controls far worse would change the conclusion."]
    which = "were tried" if len(tested) == len(families) else "could be tested"
    return [f"All {len(tested)} families that {which} give this conclusion."]


def _assumption(findings: Findings) -> str:
    """What no data can decide."""
    record = findings.analysis.record
    further = "" if findings.spec.null_ratio == 1 else "further "
    assumed = f"All this assumes no {further}unrecorded difference from the {record.comparator}"
    if "studies" in record.applied:
        return f"{assumed}, beyond the variation between studies."
    return f"{assumed}, and no variation between studies."
