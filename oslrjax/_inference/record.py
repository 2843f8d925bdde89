"""What an analysis did, in sentences. The terminal, the JSON and the report only show this."""

import math
from typing import NamedTuple

from .._fitting import Selection, StratifiedReference
from .._models import CompetingCause
from .._protocol import UNPUBLISHED, AssumedVariation, Capability, EstimatedWeights, Uncertainty
from .._references import PublishedFigure
from .._util import Note
from .interface import Resamples, Spec
from .outcome import Outcome
from .requirements import Diagnostics
from .statistic import HAZARD_RATIO
from .time_weights import weight_name

PAPER_CITATION = "Danzer & Schmidt"


class Record(NamedTuple):
    """The account of one analysis.

    Attributes:
        comparator: Whom the trial was compared with.
        estimated: Whether the reference has any error, even one that came to nothing in this test.
        applied: Sentences by topic, in the order of a paragraph on methods.
        caveats: Those of the `notes` that the analysis itself issues as warnings.
    """

    title: str
    comparator: str
    estimated: bool
    applied: dict[str, str]
    notes: tuple[Note, ...]
    caveats: tuple[Note, ...]
    failed_resamples: int


def write_record(
    outcome: Outcome,
    diagnostics: Diagnostics,
    *,
    has_delayed_entry: bool,
    selection: Selection | None,
    resamples: Resamples | None,
) -> Record:
    """`has_delayed_entry` is about the trial as it was given, before any period was chosen."""
    spec, reference = outcome.spec, outcome.comparison.reference
    estimated, components = not reference.is_known, _describe_components(outcome)
    topics = {
        "reference": _describe_reference(outcome, selection),
        "test": spec.method.sentences(spec) + _describe_time_weights(spec),
        "competing": _describe_competing(outcome) + components.pop(CompetingCause.key, []),
        "correction": _describe_correction(outcome) if estimated else [],
        "sampling_weights": _describe_sampling(outcome, components.pop(EstimatedWeights.key, [])),
        **components,
    }
    if spec.null_ratio != 1:
        topics["null_ratio"] = [f"The null hypothesis was a hazard ratio of {spec.null_ratio:g}."]
    failed = 0
    if resamples and spec.resamples:
        failed = spec.resamples - len(resamples(math.log(spec.null_ratio)))
        topics["resampling"] = [resamples.sentence(failed)]
        diagnostics.add(_note_failures(failed, spec.resamples))
    topics["t_max"] = _describe_cut(spec, diagnostics)
    topics["entry"] = _describe_entry(outcome, has_delayed_entry)
    topics |= {topic: [sentence] for topic, sentence in diagnostics.applied.items()}

    notes = [*diagnostics.notes, *diagnostics.warnings]
    if outcome.effect.df is not None:
        sentences = [sentence for topic in components.values() for sentence in topic]
        notes.insert(0, Note("studies", " ".join(sentences)))
    title = spec.title
    if _is_cause_specific(outcome):
        title = f"cause-specific {title}"
    if estimated and _has_papers_correction(spec):
        title = f"corrected {title}" if spec.correct else f"uncorrected {title}"
    return Record(
        title=title,
        comparator=reference.comparator,
        estimated=estimated,
        applied={topic: " ".join(sentences) for topic, sentences in topics.items() if sentences},
        notes=tuple(notes),
        caveats=tuple(diagnostics.warnings),
        failed_resamples=failed,
    )


def _has_papers_correction(spec: Spec) -> bool:
    """Whether V2 is a term that the test adds or leaves out, as it is not in Cox's test."""
    method = spec.method
    return (
        "correct" in method.options
        or method.checks_model
        or Capability.COMPETING in method.requires
    )


def _is_cause_specific(outcome: Outcome) -> bool:
    has_competing = outcome.comparison.trial.competing is not None
    return has_competing and Capability.COMPETING not in outcome.spec.method.requires


def _describe_competing(outcome: Outcome) -> list[str]:
    if not _is_cause_specific(outcome):
        return []
    return [
        "A competing event ended a patient's time at risk, so the test and its ratio are of the "
        "cause-specific hazard, and not of the cumulative incidence."
    ]


def _note_failures(failed: int, resamples: int) -> Note:
    text = f"{failed:,} of {resamples:,} resamples failed"
    text += " and were left out, which can bias the p-value." if failed else "."
    return Note("failed_resamples", text, is_warning=failed > resamples / 100, failed=failed)


def _describe_cut(spec: Spec, diagnostics: Diagnostics) -> list[str]:
    for note in diagnostics.notes:
        if note.kind == "period":
            return [note.fields["statement"]]
    if spec.t_max and not spec.method.needs_t_max:
        return [f"The trial's follow-up was cut at time {spec.t_max:g}."]
    return []


def _describe_entry(outcome: Outcome, in_trial: bool) -> list[str]:
    controls, delayed = outcome.comparison.control, []
    if outcome.comparison.reference.scope.first or (controls and controls.entry is not None):
        delayed.append("the controls")
    if in_trial:
        delayed.append("the trial")
    return [f"Delayed entry was allowed for in {' and '.join(delayed)}."] if delayed else []


def _describe_components(outcome: Outcome) -> dict[str, list[str]]:
    """Each variance component's account, unless the test left it out or replaced it."""
    components, contrast = outcome.comparison.reference.variance_components, outcome.contrast
    is_assumed = any(isinstance(component, AssumedVariation) for component in components)
    uncertainty, accounts = Uncertainty(variance=0 * contrast.by_exposure), {}
    for component in components:
        before, uncertainty = uncertainty, component.revise(uncertainty, contrast)
        if uncertainty.effect is not before.effect:
            if component is components[-1] or not is_assumed:
                accounts["studies"] = component.describe(contrast)
        elif outcome.spec.correct:
            accounts[component.key] = component.describe(contrast)
    return accounts


def _describe_reference(outcome: Outcome, selection: Selection | None) -> list[str]:
    spec, reference = outcome.spec, outcome.comparison.reference
    if spec.method.uses_controls:
        formulas = dict.fromkeys(formula.formula for formula in reference.adjustments.values())
        adjusted = f", adjusted for {' and '.join(formulas)}" if formulas else ""
        if isinstance(reference, StratifiedReference):
            adjusted += f", within the strata of {reference.strata}"
        return [f"The reference was the controls' own follow-up{adjusted}."]
    if spec.method.uses_milestone:
        assert isinstance(reference, PublishedFigure)
        return reference.describe_milestone()
    sentences = list(reference.describe())
    table = reference.scope.life_table
    if spec.method.checks_model and table is not None and table.departure is not None:
        sentences.append(
            "The curve was checked against the controls for a bias in the events that it expects "
            f"of these patients. That check is {UNPUBLISHED}."
        )
    if selection is not None:
        counted = "is not reflected in the p-value or the interval"
        if spec.reselect:
            counted = "was repeated in every resample"
        sentences.append(
            f"The family had the lowest {selection.criterion.upper()} of "
            f"{len(selection.fits) + len(selection.failed)} candidates; this choice {counted}."
        )
    return sentences


def _describe_time_weights(spec: Spec) -> list[str]:
    names = ", ".join(map(weight_name, spec.weights))
    if spec.is_combination:
        return [
            f"Weighted tests (Chu 2020) with the weights {names} were combined by their most "
            "extreme statistic (Szurewsky 2025)."
        ]
    return [f"Time was weighted by {names} (Chu 2020)."] if names else []


def _describe_correction(outcome: Outcome) -> list[str]:
    spec = outcome.spec
    if not _has_papers_correction(spec):
        return []
    if not spec.correct:
        return ["The reference was treated as known, which inflates the type I error."]
    source = outcome.comparison.reference.correction_source
    source = source or f"by the delta method, after {PAPER_CITATION}"
    sentences = [f"The sampling variability of the reference was allowed for ({source})."]
    if spec.weights or spec.method.effect != HAZARD_RATIO:
        sentences.append(f"The extension of that correction to this test is {UNPUBLISHED}.")
    if spec.variance == "sandwich":
        sentences.append(
            "The reference's covariance was the sandwich estimate (White 1982). "
            f"{PAPER_CITATION} suggest this; its use here is {UNPUBLISHED}."
        )
    return sentences


def _describe_sampling(outcome: Outcome, on_estimation: list[str]) -> list[str]:
    weighting, trial = outcome.comparison.reference.weighting, outcome.comparison.trial
    sentences = []
    if weighting:
        sentences.append(weighting.derivation or "The controls had sampling weights.")
    if trial.sampling is not None:
        sentences.append(trial.metadata.derivation or "The trial's patients had sampling weights.")
    if not sentences:
        return []
    sentences.append(f"The variance was robust to the weights; it is {UNPUBLISHED}.")
    return sentences + (on_estimation or ["It took them as fixed."])
