"""An analysis in words: one sentence on what it means, and the paragraph on its methods."""

import math

from .._base.numbers import p_equals, shown
from .._design.look import Look
from .._family.curve import reference_of
from .._fitting.published import ASSUMED
from .._fitting.selection import best_of
from .._inference.method import HAZARD_RATIO, OURS
from .._inference.nonparametric import NelsonAalen
from .._inference.options import procedure
from .._inference.population import Population
from .._inference.result import OslrResult
from .._inference.weight import weight_name
from ..families._names import in_words
from . import comparability
from .findings import Findings

_PAPER = "Danzer & Schmidt"
# By the words with which the paragraph cites them. All but the first are as that paper cites them.
_REFERENCES = {
    _PAPER: (
        "Danzer MF, Schmidt R. Correcting for sampling variability in maximum likelihood-based "
        "one-sample log-rank tests. arXiv:2512.02878."
    ),
    "Breslow 1975": "Breslow (1975), for the one-sample log-rank test.",
    "Wu 2014": "Wu (2014), for the variance with w = 0.5.",
    "Danzer et al. 2022": "Danzer et al. (2022), for the correction of a non-parametric reference.",
    "White 1982": "White (1982), for the sandwich covariance.",
    "Chu 2020": "Chu (2020), for weighted one-sample tests.",
    "Szurewsky 2025": "Szurewsky (2025), for their combination.",
}


def _of_look(look: Look) -> str:
    if look.decision == "continue":
        return "At the interim look neither bound was crossed, so the trial continues."
    bound = "futility" if look.decision == "futility" else "efficacy"
    found = f"At the {look.stage} analysis the bound for {bound} was "
    found += "not " * (look.decision == "no efficacy") + "crossed: there is"
    found += " no clear" * (look.decision != "efficacy")
    margin = f" {look._design.null_ratio:g} times" * (look._design.null_ratio != 1)
    return (
        f"{found} evidence of a lower hazard in the trial than{margin} that of the reference "
        f"(one-sided {p_equals(look.pvalue)}, hazard ratio {shown(look.hazard_ratio)}, "
        "allowing for the stopping rule)."
    )


def conclusion(findings: Findings) -> str:
    if findings.look:
        return _of_look(findings.look)
    result, chosen = findings.result, findings.procedure
    noun, (less, greater) = chosen.method.effect.subject, chosen.method.effect.directions
    words = {"less": less, "greater": greater, "two-sided": "different"}
    if result.pvalue <= findings.alpha:
        side = "less" if result.statistic < 0 else "greater"
        side = side if result.alternative == "two-sided" else result.alternative
        found = f"evidence of a {words[side]} {noun}"
    else:
        found = f"no clear evidence of a {words[result.alternative]} {noun}"
    than = "than" if "different" not in found else "from that"
    matched = isinstance(findings.reference.curve, Population)
    found += f" in the trial {than} in the {'population' if matched else 'historical controls'}"
    if result.null_ratio != 1:
        found += f", once their hazard is multiplied by {result.null_ratio:g}"
    sides = "two-sided" if result.alternative == "two-sided" else "one-sided"
    share = f"the reference's uncertainty, which is {result.reference_share:.0%} of the variance"
    opening = f"At the {sides} {100 * findings.alpha:g}% level there is {found}"
    opening += f" ({p_equals(result.pvalue)})"
    if not (result.reference_share or result.between_study_sd):
        return f"{opening}, taking the reference as known."
    if result.between_study_sd:
        varying = f"variation between studies ({result.between_study_share:.0%} of the variance)"
        share += f", and for {varying}" if chosen.correct else f", and allows only for {varying}"
    if not chosen.correct:
        return f"{opening}, but this ignores {share}."
    return f"{opening}, allowing for {share}{_if_ignored(findings)}."


def _if_ignored(findings: Findings) -> str:
    """What the same test would say uncorrected, if it is among those shown and would disagree."""
    chosen = findings.procedure
    plain = procedure(w=chosen.w, t_max=chosen.t_max, reference=chosen.reference)
    other = findings.comparisons.get(
        {0.0: "uncorrected_w0", 0.5: "uncorrected_wu"}.get(chosen.w, "")
    )
    if chosen != plain or findings.result.between_study_sd or not isinstance(other, OslrResult):
        return ""
    disagrees = other.pvalue <= findings.alpha < findings.result.pvalue
    return (
        f"; ignoring it would overstate the evidence ({p_equals(other.pvalue)})"
        if disagrees
        else ""
    )


def methods(findings: Findings) -> tuple[str, list[str]]:
    """The paragraph, and the references that it cites."""
    sentences = [*_reference(findings), *_test(findings), *comparability.sentences(findings)]
    sentences += _inference(findings)
    paragraph = " ".join(sentences)
    return paragraph, [x for cited, x in _REFERENCES.items() if cited in paragraph + _PAPER]


def _reference(findings: Findings) -> list[str]:
    reference, fit = findings.reference, findings.reference.fit
    if isinstance(curve := best_of(reference.curve), NelsonAalen):
        return ["The reference was the controls' Nelson-Aalen estimate of the cumulative hazard."]
    if isinstance(curve, Population):
        return ["Each patient was compared with their own, known population hazard."]
    family, behind = in_words(curve.family.name), reference_of(curve).origin
    origin = "fitted to the controls by maximum likelihood"
    if fit is None or reference_of(curve).is_known:
        origin = "taken as known"
    elif behind.rows is None:
        origin = (
            "made from published figures"
            if math.isnan(fit.loglik)
            else "read with its covariance from a saved fit"
        )
    sentences = [f"The reference was a curve of the {family} family, {origin}."]
    if reference_of(curve).is_printed:
        sentences = ["The reference was a published curve, with the error that its limits imply."]
    notes = getattr(curve, "notes", ())
    sentences += [x.replace(ASSUMED, "It was assumed that") for x in notes if x.startswith(ASSUMED)]
    if ranked := reference.selection:
        counted = (
            "was repeated in every resample"
            if findings.procedure.reselect
            else "is not reflected in the p-value or the interval"
        )
        sentences.append(
            f"The family had the lowest {ranked.criterion.upper()} of {len(ranked._candidates)} "
            f"candidates; this choice {counted}."
        )
    if behind.designs:
        targets = {"ph": "as proportional hazards", "aft": "as accelerated time"}
        terms = (f"{d.formula} {targets.get(on, f'on {on}')}" for on, d in behind.designs.items())
        sentences.append(
            f"Each trial patient was compared with the curve for their covariates "
            f"({'; '.join(terms)}). This adjustment is {OURS}."
        )
    if behind.background:
        sentences.append("The curve describes the excess over a known background hazard.")
    if reference.goodness:
        sentences.append(
            "Its fit was checked by a supremum test on the controls' observed minus expected "
            "events, in oslrjax's own implementation."
        )
    return sentences


def _test(findings: Findings) -> list[str]:
    chosen, fitted = findings.result._analysis.procedure, findings.result._analysis.comparison
    source = _PAPER if fitted else "Danzer et al. 2022"
    sentences = chosen.method.sentences(chosen)
    if "correct" not in chosen.method.options:
        return sentences
    names = ", ".join(map(weight_name, chosen.weights))
    if len(chosen.weights) > 1:
        sentences.append(
            f"Weighted tests (Chu 2020) with the weights {names} were combined by their "
            "most extreme statistic (Szurewsky 2025)."
        )
    elif chosen.weights:
        sentences.append(f"Time was weighted by {names} (Chu 2020).")
    if not chosen.correct:
        return [*sentences, "The reference was treated as known, which inflates the type I error."]
    if not findings.result.reference_share:
        return sentences
    sentences.append(f"The sampling variability of the reference was allowed for ({source}).")
    if chosen.weights or chosen.method.effect != HAZARD_RATIO:
        sentences.append(f"The extension of that correction to this test is {OURS}.")
    if chosen.variance == "sandwich":
        sentences.append(
            "The reference's covariance was the sandwich estimate (White 1982). "
            f"{_PAPER} suggest this; its use here is {OURS}."
        )
    return sentences


def _inference(findings: Findings) -> list[str]:
    chosen, result, sentences = findings.procedure, findings.result, []
    if chosen.resamples:
        counts = (chosen.resamples, result._request.seed, result.failed_resamples)
        sentences.append(chosen.method.resampling_sentence(*counts))
    if chosen.t_max and not chosen.method.needs_t_max:
        sentences.append(f"The trial's follow-up was cut at time {chosen.t_max:g}.")
    cohorts = {"the controls": result._analysis.control, "the trial": result._analysis.trial}
    if delayed := [name for name, own in cohorts.items() if own and own.entry is not None]:
        sentences.append(f"Delayed entry was allowed for in {' and '.join(delayed)}.")
    sides = "two-sided" if result.alternative == "two-sided" else "one-sided"
    sentences.append(f"The test was {sides} at the {100 * findings.alpha:g}% level.")
    if look := findings.look:
        source = "simulation" if look._design.bounds_simulated else "a normal approximation"
        return [
            *sentences,
            f"The design had one interim look, with bounds set by {source}. The p-value, the "
            "median-unbiased hazard ratio and its interval follow the stage-wise ordering of "
            f"outcomes; their small-sample approximation is {OURS}.",
        ]
    if findings.interval and chosen.method.effect == HAZARD_RATIO:
        sentences.append(
            "The interval holds the constant hazard ratios that the test would not reject; this "
            "construction is oslrjax's own."
        )
    sentences.append(
        f"The standard tests of {_PAPER} are shown for comparison. None of the tests allows for "
        "differences between the cohorts that the reference does not describe."
    )
    return sentences
