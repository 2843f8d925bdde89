"""Everything that an analysis reports, computed once for the terminal, the JSON and the page.

What the user asked for by name is refused if it cannot be computed. What is shown unasked is left
out instead, with the reason.
"""

import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from .._data import COMPETING, Balance, Cohort, times_at_risk
from .._design import Look
from .._fitting import Fit, Selection, best_of
from .._imputation import Pooled, pool_effects, pool_families, pool_periods
from .._inference import (
    Analysis,
    EffectRow,
    FamilyRow,
    GoodnessOfFit,
    Interval,
    OslrResult,
    Periods,
    Spec,
    Subgroups,
    by_period,
    first_entry,
    get_analysis,
    goodness_of_fit,
    round_times,
    tabulate_effects,
    tabulate_families,
)
from .._io import FileCohort, expand_home
from .._models import format_family_name, reference_of
from .._plotting import find_drawable_controls
from .._references import ReferenceLike, as_reference
from .._runtime import in_float64
from .._util import (
    Confirm,
    InputError,
    Note,
    as_times,
    by_interface,
    caveat,
    make_printable,
    option,
    require_confirmation,
    state_pvalue,
    warn,
    warnings_to,
)
from .labels import GivenLabels, Labels, choose_labels
from .other_tests import (
    SecondaryTest,
    StandardTest,
    TestResult,
    name_hazard,
    run_cox_test,
    run_papers_test,
    run_standard_tests,
)
from .subgroups import SubgroupChoice, compare_subgroups, read_subgroups

# A family fits poorly if its goodness of fit has a p-value below this.
_POOR_FIT = 0.05
# The last default milestone is one to which this share of the trial is still followed.
_SHARE_AT_LAST_MILESTONE = 0.1


class InputFile(NamedTuple):
    """A file that a result rests on, with its role, such as "controls" or "family"."""

    role: str
    path: Path
    sha256: str

    @classmethod
    def read(cls, role: str, path: Path) -> Self:
        checksum = hashlib.sha256(expand_home(path).read_bytes()).hexdigest()
        return cls(role=role, path=path, sha256=checksum)

    @classmethod
    def of_cohort(cls, role: str, cohort: FileCohort) -> Self:
        return cls(role=role, path=cohort.path, sha256=cohort.sha256)


def list_cohort_files(controls: FileCohort | None, trial: FileCohort | None) -> list[InputFile]:
    cohorts = (("controls", controls), ("trial", trial))
    return [InputFile.of_cohort(role, cohort) for role, cohort in cohorts if cohort is not None]


@dataclass(frozen=True, kw_only=True)
class CheckedReference:
    """What the trial is compared with, and how well it describes the controls.

    Attributes:
        source: The reference as it was passed or made, which may be a selection.
        why_unchecked: Why a fit has no goodness of fit.
        substitution: Why the reference is not the one that was asked for.
    """

    source: ReferenceLike
    goodness: GoodnessOfFit | None = None
    why_unchecked: str | None = None
    substitution: Note | None = None

    @property
    def selection(self) -> Selection | None:
        return self.source if isinstance(self.source, Selection) else None

    @property
    def fit(self) -> Fit | None:
        best = best_of(self.source)
        return best if isinstance(best, Fit) else None

    @property
    def fits_poorly(self) -> bool:
        return self.goodness is not None and self.goodness.pvalue < _POOR_FIT


def check_reference(source: ReferenceLike, substitution: Note | None = None) -> CheckedReference:
    """Test a fit's goodness of fit, where it has the rows for that."""
    goodness, why_unchecked = None, None
    if isinstance(fit := best_of(source), Fit):
        reference = reference_of(fit)
        if reference.controls is None:
            # A published reference has no likelihood, and never had rows.
            if not np.isnan(fit.loglik):
                why_unchecked = "Goodness of fit needs the control rows, which are not saved."
        elif reference.controls.upper is not None or reference.has_background:
            why_unchecked = "Goodness of fit needs exact event times and no background hazard."
        else:
            try:
                goodness = goodness_of_fit(fit)
            except InputError as error:
                why_unchecked = error.cause
    return CheckedReference(
        source=source, goodness=goodness, why_unchecked=why_unchecked, substitution=substitution
    )


def collect_warnings(*results: object) -> tuple[Note, ...]:
    """Return the distinct warnings among the notes of cohorts, fits and results. None has none."""
    warnings: list[Note] = []
    for result in results:
        for note in getattr(best_of(result), "notes", ()):
            # The notes of a user's reference may be plain text.
            if not (isinstance(note, Note) and note.is_warning):
                continue
            if isinstance(result, FileCohort):
                note = note.reworded(f"{make_printable(result.path.name)}: {note}")
            warnings.append(note)
    return tuple(dict.fromkeys(warnings))


def has_competing_events(cohort: Cohort | None) -> bool:
    return cohort is not None and cohort.competing is not None and bool(cohort.competing.any())


def list_times(name: str, times: Sequence[float] | None) -> list[float] | None:
    return None if times is None else as_times(name, times).ravel().tolist()


class Request(NamedTuple):
    """What the user asked to be shown. A later report of the same analysis starts from it."""

    labels: GivenLabels
    milestones: Sequence[float] | None = None
    periods: Sequence[float] | None = None
    subgroups: SubgroupChoice | None = None

    def fill_from(self, earlier: "Request") -> "Request":
        labels = (new or old for new, old in zip(self.labels, earlier.labels, strict=True))
        return Request(
            labels=GivenLabels._make(labels),
            milestones=self.milestones or earlier.milestones,
            periods=self.periods or earlier.periods,
            subgroups=earlier.subgroups if self.subgroups is None else self.subgroups,
        )


@dataclass(frozen=True, kw_only=True)
class Findings:
    """A test, with all that is shown beside it.

    Attributes:
        controls, trial: The cohorts as they were read, if they came from files or data frames.
        result: The test. It is that of the first set if there is a `pooled` one, and ignores the
            stopping rule if there is a `look`.
        interval: The test's interval, where it has one and is no look.
        balance_is_used: Whether the weights of `balance`, if it has any, are those of the test.
        milestones: The times that were asked for, or else round ones.
        effects: The comparison at those times. Text says why there is none.
        families, periods: The result under each family and in each period, where there are several.
        subgroups: For each variable that was asked for, the result in its subgroups.
        warnings: Those of the cohorts, the reference and the test, and any on the rest.
    """

    request: Request
    labels: Labels
    inputs: Sequence[InputFile]
    controls: FileCohort | None
    trial: FileCohort | None
    reference: CheckedReference
    result: OslrResult
    look: Look | None
    pooled: Pooled | None
    interval: Interval | None
    paper: SecondaryTest
    cox: SecondaryTest
    standard_tests: Mapping[str, StandardTest]
    balance: Balance | None
    balance_is_used: bool
    milestones: Sequence[float]
    effects: list[EffectRow] | str | None
    families: list[FamilyRow] | None
    periods: Periods | None
    subgroups: Mapping[str, Subgroups]
    warnings: tuple[Note, ...]

    @property
    def test(self) -> TestResult:
        """The test from which the conclusion comes."""
        return self.pooled or self.result

    @property
    def analysis(self) -> Analysis:
        return get_analysis(self.result)

    @property
    def spec(self) -> Spec:
        return self.analysis.spec

    @property
    def has_competing(self) -> bool:
        """Whether another event competes, so that nothing may be shown as survival."""
        return self.analysis.trial.competing is not None

    @property
    def shown_controls(self) -> Cohort | None:
        """The tested controls, for tables and plots of their outcomes; None without exact times.

        A reference of one cause drops their competing events, which are put back from the file.
        """
        controls, read = find_drawable_controls(as_reference(self.analysis.source)), self.controls
        if controls is None or controls.competing is not None or not self.has_competing:
            return controls
        if read is None or read.competing is None or not np.array_equal(read.event, controls.event):
            return controls
        return controls.replace(columns={**controls.columns, COMPETING: read.competing})

    @property
    def tested_hazard(self) -> str:
        return name_hazard(self.result)

    @property
    def ordinary_hazard(self) -> str:
        """The hazard that the periods and the standard tests are about."""
        return "cause-specific hazard" if self.has_competing else "hazard"

    @property
    def alpha(self) -> float:
        return self.spec.level

    @property
    def confidence_level(self) -> float:
        """The level of the two-sided intervals in tables and plots."""
        return _match_confidence_level(self.spec)


def _match_confidence_level(spec: Spec) -> float:
    """A one-sided test at alpha has the bound of a two-sided test at twice that."""
    return 1 - (spec.level if spec.alternative == "two-sided" else 2 * spec.level)


def unwrap_result(outcome: OslrResult | Look | Pooled) -> OslrResult:
    """Return the single test behind a look, or that of a pooled test's first set."""
    if isinstance(outcome, Pooled):
        return outcome.results[0]
    return outcome.unadjusted_result() if isinstance(outcome, Look) else outcome


@in_float64
def collect_findings(
    outcome: OslrResult | Look | Pooled,
    reference: CheckedReference,
    request: Request,
    *,
    controls: FileCohort | None,
    trial: FileCohort | None,
    inputs: Sequence[InputFile],
    balance: Balance | None = None,
    in_full: bool,
    further_warnings: Sequence[Note] = (),
    confirm: Confirm = None,
) -> Findings:
    """Compute what is shown beside a test, and issue any warnings on that.

    Only `in_full` are there default milestones and the test under each family, which compile.
    The cumulative incidence is always shown, since no hazard ratio gives it.
    """
    look = outcome if isinstance(outcome, Look) else None
    pooled = outcome if isinstance(outcome, Pooled) else None
    result = unwrap_result(outcome)
    test, analysis = pooled or result, get_analysis(result)
    spec = analysis.spec
    has_competing = analysis.trial.competing is not None
    if has_competing_events(trial) and not has_competing:
        raise InputError(
            "The trial has competing events, but its test took them for censoring, so its survival "
            "would be overstated.",
            remedy=by_interface(
                python="Pass competing=trial.competing to the test.",
                shell="This command does not take --competing-value.",
            ),
        )
    labels = choose_labels(request.labels, analysis, controls, trial)
    balance_is_used = balance is None or _is_used(balance, analysis)
    if not balance_is_used:
        _confirm_unused_weights(confirm)

    new_warnings = _warn_of_poor_fit(reference, spec)
    interval = None
    if look is None and not spec.is_combination:
        try:
            interval = test.confidence_interval(1 - spec.level)
        except InputError as error:
            new_warnings.append(caveat("no_interval", str(error)))
    milestones = request.milestones or _choose_milestones(analysis, labels.unit)
    effects: list[EffectRow] | str | None = None
    if in_full or request.milestones or has_competing:
        try:
            effects, effect_warnings = _compare_at_milestones(test, spec, milestones)
            new_warnings += effect_warnings
        except InputError as error:
            if request.milestones:
                raise
            effects = error.cause
    periods = _compare_by_period(test, spec, request.periods, labels.unit)
    subgroups = {
        variable: compare_subgroups(test, groups, _match_confidence_level(spec), confirm)
        for variable, groups in read_subgroups(request.subgroups, trial).items()
    }
    new_warnings += collect_warnings(*subgroups.values())
    families = _test_each_family(test, spec) if in_full and reference.selection else None
    for warning in new_warnings:
        warn(warning)

    # A test's notes include those of its reference that bear on it.
    earlier_warnings = collect_warnings(controls, trial, balance, test, look)
    return Findings(
        request=request,
        labels=labels,
        inputs=inputs,
        controls=controls,
        trial=trial,
        reference=reference,
        result=result,
        look=look,
        pooled=pooled,
        interval=interval,
        paper=run_papers_test(test),
        cox=run_cox_test(test, interval),
        standard_tests={} if look or pooled else run_standard_tests(result),
        balance=balance,
        balance_is_used=balance_is_used,
        milestones=milestones,
        effects=effects,
        families=families,
        periods=periods,
        subgroups=subgroups,
        warnings=tuple(dict.fromkeys([*earlier_warnings, *further_warnings, *new_warnings])),
    )


def _choose_milestones(analysis: Analysis, unit: str | None) -> list[float]:
    """Return the last round time that is well observed, and one about half-way to it."""
    if analysis.spec.method.uses_milestone or analysis.spec.method.name == "survival":
        return [analysis.period[1]]
    trial = analysis.outcome.comparison.trial
    well_observed = np.quantile(times_at_risk(trial), 1 - _SHARE_AT_LAST_MILESTONE)
    latest, start = np.fmin(well_observed, analysis.reference.scope.last), first_entry(trial)
    if not latest > 0:
        return []
    times = [time for time in round_times(latest, unit) if time > start]
    if len(times) < 2:
        return times
    middle = (start + times[-1]) / 2
    return [min(times[:-1], key=lambda time: abs(time - middle)), times[-1]]


def _compare_at_milestones(
    test: TestResult, spec: Spec, times: Sequence[float]
) -> tuple[list[EffectRow], list[Note]]:
    """Return the rows of `effects`, and the warnings that the public table would issue."""
    level = _match_confidence_level(spec)
    issued: list[str] = []
    with warnings_to(issued.append):
        if isinstance(test, Pooled):
            rows = pool_effects(test.results, times, level)
        else:
            rows = tabulate_effects(get_analysis(test), times, level)
    warnings = [text if isinstance(text, Note) else caveat("milestone", text) for text in issued]
    return [EffectRow._make(row) for row in rows], list(dict.fromkeys(warnings))


def _compare_by_period(
    test: TestResult, spec: Spec, cuts: Sequence[float] | None, unit: str | None
) -> Periods | None:
    level = _match_confidence_level(spec)
    try:
        if isinstance(test, Pooled):
            periods = pool_periods(test.results, cuts or (), level, unit)
        else:
            periods = by_period(get_analysis(test), cuts or (), level, unit)
    except InputError:
        if cuts:
            raise
        return None
    return periods if len(periods.rows) > 1 else None


def _test_each_family(test: TestResult, spec: Spec) -> list[FamilyRow]:
    if isinstance(test, Pooled):
        rows = pool_families(test, 1 - spec.level)
    else:
        rows = tabulate_families(test, 1 - spec.level)
    return [FamilyRow._make(row) for row in rows]


def _warn_of_poor_fit(reference: CheckedReference, spec: Spec) -> list[Note]:
    """A poor fit is a warning only beside a test that relies on the family unchecked."""
    method = spec.method
    is_safe = not method.uses_curve or method.checks_model or method.frees_family
    if is_safe or not reference.fits_poorly:
        return []
    assert reference.fit is not None and reference.goodness is not None
    family, pvalue = reference.fit.family.name, reference.goodness.pvalue
    text = (
        f"The {format_family_name(family)} family describes the controls poorly (goodness of fit, "
        f"{state_pvalue(pvalue)}), which can bias the expected events. Use "
        f"{option('method', 'cox')}, which needs no family, or a more flexible one, such as "
        "spline_hazard_2."
    )
    return [caveat("poor_fit", text, family=family, pvalue=pvalue)]


def _is_used(balance: Balance, analysis: Analysis) -> bool:
    """Whether the test had the weights of this balance, if it has any."""
    if balance.weights is None:
        return True
    cohort = analysis.trial if balance.weighted == "trial" else analysis.control
    if cohort is None:
        # A saved fit keeps only the effective size of its weights.
        reference = analysis.reference
        return reference.weighting is not None and math.isclose(
            reference.n_controls, balance.effective_sample_size
        )
    if cohort.sampling is None:
        return False
    tested, derived = _normalise(cohort.sampling), _normalise(balance.weights)
    return tested.shape == derived.shape and np.allclose(tested, derived, rtol=1e-6, atol=0)


def _normalise(weights: np.ndarray) -> np.ndarray:
    return weights[weights > 0] / weights.sum()


def _confirm_unused_weights(confirm: Confirm) -> None:
    doubt = Note("unused_weights", "The weights of this balance were not used in the test.")
    remedy = (
        "To use them, pass the balance as sampling_weights=. To show the cohorts as they were "
        "tested, make the balance without weights=."
    )
    require_confirmation(doubt, confirm, remedy)
