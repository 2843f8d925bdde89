"""What an analysis means, in the few sentences with which it is summed up."""

import math

from .._base.numbers import p_equals, shown, with_interval
from .._design.look import Look
from .._inference.result import OslrResult, effect_in_words, usable_tipping_point
from .._inference.statistic import HAZARD_RATIO
from ..families._names import in_words
from . import pooled
from .findings import Findings

# A family this far above the best in AIC or BIC has next to no support.
_IMPLAUSIBLE = 10
_NOT_CONSTANT = 0.05


def conclusion(findings: Findings) -> str:
    if findings.pooled:
        return pooled.conclusion(findings, findings.pooled)
    if findings.look:
        return " ".join([_of_look(findings, findings.look), *_by_period(findings)])
    sentences = [_evidence(findings) + _allowance(findings), *_effect(findings)]
    return " ".join([*sentences, *_by_period(findings), *_by_family(findings)])


def _of_look(findings: Findings, look: Look) -> str:
    if look.decision == "continue":
        return "At this interim look no bound was crossed, so the trial continues."
    bound, margin = (
        "futility" if look.decision == "futility" else "efficacy",
        findings.spec.null_ratio,
    )
    found = f"At the {look.stage} analysis the bound for {bound} was "
    found += "not " * (look.decision == "no efficacy") + "crossed: there is"
    found += " no clear" * (look.decision != "efficacy")
    low, high = (shown(x, "infinity") for x in look.confidence_interval())
    times, level = f" {margin:g} times" * (margin != 1), f"{100 * findings.two_sided_level:g}%"
    return (
        f"{found} evidence of a lower hazard in the trial than{times} that of the reference "
        f"(one-sided {p_equals(look.pvalue)}, hazard ratio {shown(look.hazard_ratio)}, {level} "
        f"interval {low} to {high}, allowing for the stopping rule)."
    )


def _evidence(findings: Findings) -> str:
    spec, analysis = findings.spec, findings.analysis
    noun, (less, greater) = spec.method.effect.subject, spec.method.effect.directions
    words = {"less": less, "greater": greater, "two-sided": "different"}
    each = sorted(analysis.evidence(), key=lambda own: own.pvalue)
    against = f"in the {analysis.record.comparator}"
    if spec.null_ratio != 1:
        against += f", once their hazard is multiplied by {spec.null_ratio:g}"
    if findings.result.pvalue <= findings.alpha:
        # The most extreme component decides, and one on the other side must not be hidden.
        first, *others = each
        found = f"evidence of a {words[first.side]} {noun} in the trial than {against}"
        found += f" {first.where}" * bool(first.where)
        opposed = [x for x in others if x.side != first.side and x.pvalue <= findings.alpha]
        found += "".join(f", but of a {words[x.side]} one {x.where}" for x in opposed[:1])
    else:
        than = "from that" if spec.alternative == "two-sided" else "than"
        found = (
            f"no clear evidence of a {words[spec.alternative]} {noun} in the trial {than} {against}"
        )
        found += f" {each[0].where}" * bool(len(each) == 1 and each[0].where)
    found += f", in follow-up to time {spec.t_max:g}" if spec.t_max else ""
    sides = "two-sided" if spec.alternative == "two-sided" else "one-sided"
    level = f"{100 * findings.alpha:g}%"
    return f"At the {sides} {level} level there is {found} ({p_equals(findings.result.pvalue)})"


def _allowance(findings: Findings) -> str:
    result, record, correct = findings.result, findings.analysis.record, findings.spec.correct
    error = f"the reference's uncertainty, which is {result.reference_share:.0%} of the variance"
    varying = f"variation between studies ({result.between_study_share:.0%} of the variance)"
    if not record.estimated:
        more = f" and allowing for {varying}" * ("studies" in record.applied)
        return f", taking the reference as known{more}."
    if "studies" in record.applied:
        error += f", and for {varying}" if correct else f", and allows only for {varying}"
    return (
        f", allowing for {error}{_if_ignored(findings)}."
        if correct
        else f", but this ignores {error}."
    )


def _if_ignored(findings: Findings) -> str:
    """What the same test would say uncorrected, if it is among those shown and would disagree."""
    for w in ("w0", "wu"):
        same, other = (findings.comparisons[f"{x}_{w}"] for x in ("corrected", "uncorrected"))
        if isinstance(same, OslrResult) and isinstance(other, OslrResult):
            disagrees = other.pvalue <= findings.alpha < findings.result.pvalue
            if disagrees and same.pvalue == findings.result.pvalue:
                return f"; ignoring it would overstate the evidence ({p_equals(other.pvalue)})"
    return ""


def _effect(findings: Findings) -> list[str]:
    result, spec = findings.result, findings.spec
    if spec.is_combination:
        return []
    sentences = [f"The {spec.method.effect.label} is {effect_in_words(result)}."]
    if tipping_point := usable_tipping_point(result):
        bias = tipping_point / spec.null_ratio
        sentences.append(
            f"The tipping point is {shown(tipping_point)}: a bias of {abs(bias - 1):.1%} in the "
            "hazard would undo the result."
        )
    return sentences


def _by_period(findings: Findings) -> list[str]:
    if not (findings.periods and findings.periods.pvalue < _NOT_CONSTANT):
        return []
    ranked = sorted(findings.periods.rows, key=lambda own: own.hazard_ratio)
    ends = (
        f"{with_interval(own.hazard_ratio, own.low, own.high, 'infinity')} "
        + findings.words.period(own.start, own.end)
        for own in sorted((ranked[0], ranked[-1]))
    )
    misleads = (
        "One ratio misleads here" if findings.spec.method.effect == HAZARD_RATIO else "Beside that"
    )
    return [
        f"{misleads}: the hazard ratio changes over time ({p_equals(findings.periods.pvalue)}), "
        f"and is {' but '.join(ends)}."
    ]


def _by_family(findings: Findings) -> list[str]:
    rows = [row for row in findings.families or () if not math.isnan(row[6])]
    if len(rows) < 2:
        return []

    def verdict(row: tuple) -> tuple[bool, bool]:
        significant = row[6] <= findings.alpha
        return significant, significant and row[3] < findings.spec.null_ratio

    others = [row for row in rows if verdict(row) != verdict(rows[0])]
    if not (plausible := [row for row in others if row[1] < _IMPLAUSIBLE]):
        if others:
            return ["Only families that fit the controls far worse would change the conclusion."]
        return [f"All {len(rows)} families that were tried give this conclusion."]
    named = ", ".join(f"{in_words(row[0])} ({p_equals(row[6])})" for row in plausible)
    return [f"The conclusion depends on the family: it would be different with the {named}."]
