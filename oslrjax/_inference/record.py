"""What an analysis did, written down as it ran. Whatever is shown of it comes from here."""

import math
from typing import Any, NamedTuple

from .._catalogue import format_family_name
from .._data import Sample
from .._fitting import Selection, best_of
from .._protocol import OURS, Variation
from .._references import NelsonAalen, Population
from .._util import Note
from .method import Spec
from .outcome import Outcome
from .requirements import Remarks
from .scope import FURTHER
from .statistic import HAZARD_RATIO
from .weight import weight_name

PAPER_CITATION = "Danzer & Schmidt"


class Record(NamedTuple):
    title: str
    # Whom the trial was compared with.
    comparator: str
    # Whether the reference has any error, even one that came to nothing in this test.
    estimated: bool
    # By topic, in the order of a paragraph on methods.
    applied: dict[str, str]
    notes: tuple[Note, ...]
    # The notes that the analysis itself issues as warnings.
    caveats: tuple[Note, ...]
    failed_resamples: int


def recorded(outcome: Outcome, given: Any, sample: Sample, said: Remarks, resampled: Any) -> Record:
    spec, (reference, _, control) = outcome.spec, outcome.comparison
    estimated, errors, failed = not reference.is_known, _errors(outcome), 0
    topics = {
        "reference": _reference(outcome, given, said),
        "test": spec.method.sentences(spec) + _weights(outcome),
        "correction": _correction(outcome) if estimated else [],
        "sampling_weights": _sampling(outcome, sample, errors.pop("estimated_weights", [])),
        **errors,
    }
    if spec.null_ratio != 1:
        topics["null_ratio"] = [f"The null hypothesis was a hazard ratio of {spec.null_ratio:g}."]
    if resampled and spec.resamples:
        failed = spec.resamples - len(resampled(math.log(spec.null_ratio)))
        topics["resampling"] = [resampled.sentence(failed)]
        report = f"{failed:,} of {spec.resamples:,} resamples failed"
        report += " and were left out, which can bias the p-value." if failed else "."
        many = failed > spec.resamples / 100
        note = Note("failed_resamples", report, is_warning=many, failed=failed)
        (said.caveats if many else said.notes).append(note)
    if period := [note for note in said.notes if note.kind == "period"]:
        topics["t_max"] = [period[0].removesuffix(FURTHER)]
    elif spec.t_max and not spec.method.needs_t_max:
        topics["t_max"] = [f"The trial's follow-up was cut at time {spec.t_max:g}."]
    entered = {"the controls": reference.scope.first or (control and control.entry_times)}
    entered["the trial"] = sample.rows.entry_times
    if delayed := [name for name, entry in entered.items() if entry]:
        topics["entry"] = [f"Delayed entry was allowed for in {' and '.join(delayed)}."]
    topics |= {topic: [sentence] for topic, sentence in said.applied.items()}
    if outcome.effect.df is not None:
        said.notes.insert(0, Note("studies", " ".join(x for own in errors.values() for x in own)))
    status = "corrected " if spec.correct else "uncorrected "
    return Record(
        status * (estimated and _adds_v2(spec)) + spec.title,
        "population" if isinstance(given, Population) else "historical controls",
        estimated,
        {topic: " ".join(own) for topic, own in topics.items() if own},
        (*said.notes, *said.caveats),
        tuple(said.caveats),
        failed,
    )


def _adds_v2(spec: Spec) -> bool:
    """Whether it is the paper's correction that the test makes or leaves out."""
    return "correct" in spec.method.options or spec.method.checks_model


def _errors(outcome: Outcome) -> dict[str, list[str]]:
    """Each source's own account, unless the test left it out or put another in its place."""
    reference, contrast = outcome.comparison.reference, outcome.contrast
    found, accounts = reference.replace(errors=()).uncertainty(contrast), {}
    replaced = any(isinstance(source, Variation) for source in reference.errors)
    for source in reference.errors:
        before, found = found, source.revised(found, contrast)
        on_level = found.effect is not before.effect
        counted = (
            (source is reference.errors[-1] or not replaced) if on_level else outcome.spec.correct
        )
        if counted:
            accounts["studies" if on_level else source.key] = source.sentences(found, contrast)
    return accounts


def _reference(outcome: Outcome, given: Any, said: Remarks) -> list[str]:
    curve, reference = best_of(given), outcome.comparison.reference
    assumed = [
        f"It was assumed that {note.fields['statement']}"
        for note in said.notes
        if note.kind == "assumption"
    ]
    if outcome.spec.method.needs_rows:
        formulas = dict.fromkeys(design.formula for design in reference.origin.designs.values())
        adjusted = f", adjusted for {' and '.join(formulas)}" if formulas else ""
        return [f"The reference was the controls' own follow-up{adjusted}."]
    if not outcome.spec.method.uses_curve:
        figure = reference.scope.milestone
        return [
            f"The reference was a published survival of {figure.survival:g} at time "
            f"{figure.time:g}, with its sampling error.",
            # The first assumption is that figure itself.
            *assumed[1:],
        ]
    if isinstance(curve, NelsonAalen):
        return ["The reference was the controls' Nelson-Aalen estimate of the cumulative hazard."]
    if isinstance(curve, Population):
        return ["Each patient was compared with their own, known population hazard."]
    origin, source = reference.origin, "fitted to the controls by maximum likelihood"
    if reference.is_known:
        source = "taken as known"
    elif math.isnan(reference.loglik):
        source = "made from published figures"
    elif origin.rows is None:
        source = "read with its covariance from a saved fit"
    sentences = [
        f"The reference was a curve of the {format_family_name(curve.family.name)} family, {source}."
    ]
    if reference.is_printed:
        sentences = ["The reference was a published curve, with the error that its limits imply."]
    sentences += assumed
    if outcome.spec.method.checks_model and reference.scope.life_table is not None:
        sentences.append(
            "It was checked against the controls for a bias in the events that it expects of "
            f"these patients. That check is {OURS}."
        )
    if isinstance(given, Selection):
        counted = (
            "was repeated in every resample"
            if outcome.spec.reselect
            else "is not reflected in the p-value or the interval"
        )
        sentences.append(
            f"The family had the lowest {given.criterion.upper()} of "
            f"{len(given.fits) + len(given.failed)} candidates; this choice {counted}."
        )
    if origin.designs:
        targets = {"ph": "as proportional hazards", "aft": "as accelerated time"}
        terms = (f"{d.formula} {targets.get(on, f'on {on}')}" for on, d in origin.designs.items())
        sentences.append(
            f"Each trial patient was compared with the curve for their covariates "
            f"({'; '.join(terms)}). This adjustment is {OURS}."
        )
    if origin.background:
        sentences.append("The curve describes the excess over a known background hazard.")
    return sentences


def _weights(outcome: Outcome) -> list[str]:
    names = ", ".join(map(weight_name, outcome.spec.weights))
    if outcome.spec.is_combination:
        return [
            f"Weighted tests (Chu 2020) with the weights {names} were combined by their most "
            "extreme statistic (Szurewsky 2025)."
        ]
    return [f"Time was weighted by {names} (Chu 2020)."] if names else []


def _correction(outcome: Outcome) -> list[str]:
    spec = outcome.spec
    if not _adds_v2(spec):
        return []
    if not spec.correct:
        return ["The reference was treated as known, which inflates the type I error."]
    source = "Danzer et al. 2022" if spec.reference == "nelson_aalen" else PAPER_CITATION
    sentences = [f"The sampling variability of the reference was allowed for ({source})."]
    if spec.weights or spec.method.effect != HAZARD_RATIO:
        sentences.append(f"The extension of that correction to this test is {OURS}.")
    if spec.variance == "sandwich":
        sentences.append(
            "The reference's covariance was the sandwich estimate (White 1982). "
            f"{PAPER_CITATION} suggest this; its use here is {OURS}."
        )
    return sentences


def _sampling(outcome: Outcome, sample: Sample, estimated: list[str]) -> list[str]:
    sentences, weighting = [], outcome.comparison.reference.origin.weighting
    if weighting:
        sentences.append(weighting.derivation or "The controls had sampling weights.")
    if sample.rows.sampling is not None:
        sentences.append(sample.derivation or "The trial's patients had sampling weights.")
    if not sentences:
        return []
    fixed = [] if estimated else ["It took them as fixed."]
    return [
        *sentences,
        f"The variance was robust to the weights; it is {OURS}.",
        *estimated,
        *fixed,
    ]
