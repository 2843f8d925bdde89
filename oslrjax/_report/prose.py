"""The paragraph on methods, from the analysis's own record."""

from .._inference import HAZARD_RATIO, PAPER_CITATION
from . import pooled
from .beside import curve_in_words, is_papers_test
from .findings import Findings

# By the words with which the paragraph cites them.
_REFERENCES = {
    PAPER_CITATION: (
        "Danzer MF, Schmidt R. Correcting for sampling variability in maximum likelihood-based "
        "one-sample log-rank tests. arXiv:2512.02878."
    ),
    "Breslow 1975": "Breslow (1975), for the one-sample log-rank test.",
    "Cox 1972": "Cox (1972), for the proportional hazards model.",
    "Wu 2014": "Wu (2014), for the variance with w = 0.5.",
    "Danzer et al. 2022": "Danzer et al. (2022), for the correction of a non-parametric reference.",
    "White 1982": "White (1982), for the sandwich covariance.",
    "Chu 2020": "Chu (2020), for weighted one-sample tests.",
    "Szurewsky 2025": "Szurewsky (2025), for their combination.",
}


def methods(findings: Findings) -> tuple[str, list[str]]:
    """The paragraph, and the references that it cites."""
    spec, sentences = findings.spec, list(findings.analysis.record.applied.values())
    sides = "two-sided" if spec.alternative == "two-sided" else "one-sided"
    sentences.append(f"The test was {sides} at the {100 * findings.alpha:g}% level.")
    if findings.pooled:
        sentences.append(pooled.methods(findings.pooled))
    elif findings.interval and spec.method.effect == HAZARD_RATIO:
        sentences.append(
            "The interval holds the constant hazard ratios that the test would not reject; this "
            "construction is oslrjax's own."
        )
    sentences += _beside(findings)
    if findings.reference.goodness:
        sentences.append(
            "The family's fit was checked by a supremum test on the controls' observed minus "
            "expected events, in oslrjax's own implementation."
        )
    if any(not isinstance(test, str) for test in findings.comparisons.values()):
        sentences.append(f"The standard tests of {PAPER_CITATION} are shown for comparison.")
    sentences.append("No test allows for differences between the cohorts that were not recorded.")
    paragraph = " ".join(sentences)
    return paragraph, [x for cited, x in _REFERENCES.items() if cited in paragraph + PAPER_CITATION]


def _beside(findings: Findings) -> list[str]:
    sentences, uses_rows = [], findings.spec.method.uses_controls
    if findings.paper.test and not is_papers_test(findings.test):
        sentences.append(
            f"The corrected one-sample log-rank test of {PAPER_CITATION}, against "
            f"{curve_in_words(findings.test)}, is shown beside it."
        )
    if sentences and uses_rows and (selection := findings.reference.selection):
        sentences.append(
            f"That family had the lowest {selection.criterion.upper()} of "
            f"{len(selection.fits) + len(selection.failed)} candidates for the controls."
        )
    if findings.cox.test and not uses_rows:
        sentences.append(
            "A comparison with the controls' rows by a proportional hazards model (Cox 1972), "
            "which assumes no family, is shown too."
        )
    return sentences
