"""The hazard ratio in each subgroup of a trial, and whether one ratio holds in all.

Each subgroup gets the trial's own test. Their patients differ, but the controls behind their
expected events are the same, so their errors are correlated. The test of interaction allows for
that: without it, the shared error would count as chance, and the test would be conservative.

Weights that were estimated for the whole trial make the controls like no one of its subgroups, so
they are estimated anew for each, and the reference is fitted again.
"""

import itertools
import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._data import Cohort, WeightEstimation, estimate_weights, note_cohort_weights
from .._fitting import FittedReference, fit_in_basis
from .._models import reference_of
from .._protocol import Reference, Scope
from .._references import NelsonAalen
from .._util import InputError, Note, caveat, option
from .analysis import Analysis
from .counts import Counts, count_events, join_contrasts
from .interface import Spec
from .methods.cox import Cox, split_score
from .model_check import find_misfit
from .options import PAPER_METHOD
from .outcome import Outcome, analyse
from .periods import common_ratio_pvalue, summarise_part
from .requirements import check_informative
from .statistic import HAZARD_RATIO

if TYPE_CHECKING:
    import pandas as pd

MISSING = "missing"
# More labels than this are the values of a measurement.
_MOST_SUBGROUPS = 30
# In the log hazard ratio: the step by which a score is differentiated, and the limits of the search
# for a common ratio. That need not be exact, as the test is blind to a change in all the subgroups.
_STEP, _TOLERANCE, _FARTHEST, _MOST_STEPS = 1e-4, 1e-2, 20.0, 50


class Subgroup(NamedTuple):
    """The test of `n` patients, with its two-sided interval. NaN if they cannot be tested."""

    subgroup: str
    n: int
    observed: float = math.nan
    expected: float = math.nan
    hazard_ratio: float = math.nan
    low: float = math.nan
    high: float = math.nan


class Subgroups(NamedTuple):
    """`pvalue` is that of one ratio in all the subgroups that were tested, on `df` degrees."""

    rows: list[Subgroup]
    pvalue: float
    df: int
    notes: tuple[Note, ...]

    def to_frame(self, variable: object) -> "pd.DataFrame":
        import pandas as pd

        table = pd.DataFrame(self.rows, columns=list(Subgroup._fields))
        table.attrs["variable"] = None if variable is None else str(variable)
        return table.assign(constant_pvalue=self.pvalue)


def by_subgroup(analysis: Analysis, groups: ArrayLike, level: float) -> Subgroups:
    """Test the patients of each label in `groups`. Those without one get a row of their own."""
    spec = _choose_test(analysis)
    labels, codes = _read_groups(groups, len(analysis.trial.event))
    estimation = _find_estimation(analysis)
    notes = [] if _is_adjusted(analysis, estimation, codes) else [_note_unadjusted(groups)]
    rows, outcomes = [], []
    # The code −1 is for no label.
    for code in [*range(len(labels)), *np.unique(codes[codes < 0])]:
        label, members = MISSING if code < 0 else labels[code], np.flatnonzero(codes == code)
        try:
            outcome, warnings = _analyse_subgroup(analysis, spec, members, estimation)
            summary = summarise_part(analysis, outcome, level)
        except InputError as error:
            text = f"The subgroup {label} cannot be tested, and is left out. {error.cause}"
            notes.append(caveat("untested_subgroup", text, subgroup=label))
            rows.append(Subgroup(label, n=len(members)))
            continue
        notes += [note.reworded(f"In the subgroup {label}: {note}") for note in warnings]
        rows.append(Subgroup(label, n=len(members), **summary._asdict()))
        if code >= 0:
            outcomes.append(outcome)
    pvalue = _test_interaction(outcomes, shares_curve=estimation is None)
    return Subgroups(rows, pvalue=pvalue, df=max(len(outcomes) - 1, 0), notes=tuple(notes))


def _choose_test(analysis: Analysis) -> Spec:
    """The analysis's own, two-sided and with no resampling."""
    spec = analysis.outcome.spec
    if spec.method.effect != HAZARD_RATIO or spec.is_combination:
        test = "A max-combo test" if spec.is_combination else option("method", spec.method.name)
        raise InputError(
            f"{test} has no single hazard ratio to compare among subgroups.",
            remedy="Use the default method, with at most one weight.",
            option="method",
        )
    analysis.check_one_ratio()
    # The analysis's reference has any sandwich covariance already.
    return spec.method.before_resampling(spec).replace(alternative="two-sided", variance="model")


def _read_groups(groups: ArrayLike, patients: int) -> tuple[list[str], np.ndarray]:
    """The labels, sorted or in a categorical's order, and each patient's number among them."""
    import pandas as pd

    if isinstance(groups, str) or np.shape(groups) != (patients,):
        raise InputError(
            f"Subgroups need a label for each of the trial's {patients:,} patients, in their "
            "order, as in trial['sex'].",
            option="groups",
        )
    # A list keeps each label's type, and a categorical its order.
    is_pandas = isinstance(groups, pd.Series | pd.Categorical)
    column = pd.Series(groups if is_pandas else np.asarray(groups, object).tolist())
    is_blank = column.astype(str).str.strip() == ""
    factor = pd.Categorical(column.mask(is_blank)).remove_unused_categories()
    labels = [
        f"{label:.15g}" if isinstance(label, float) else str(label) for label in factor.categories
    ]
    if not 2 <= len(labels) <= _MOST_SUBGROUPS:
        raise InputError(
            f"There must be from 2 to {_MOST_SUBGROUPS} subgroups, and these labels give "
            f"{len(labels):,}.",
            remedy="Cut a measurement into classes first, as in trial['age'] >= 65.",
            option="groups",
        )
    return labels, np.asarray(factor.codes, int)


def _find_estimation(analysis: Analysis) -> WeightEstimation | None:
    """How the controls' weights were estimated, if they were. They must then be estimated again."""
    reference, trial = analysis.reference, analysis.trial
    controls = reference.controls
    estimation = None if controls is None else controls.metadata.estimation
    # Weights that are meant for one trial do not fit any part of it.
    part = trial.take(slice(1, None))
    is_for_one_trial = any(each.find_mismatch(part) for each in reference.variance_components)
    if controls is None and is_for_one_trial:
        obstacle = "A saved fit has no control rows"
    elif controls is None or estimation is None:
        return None
    elif not isinstance(reference, FittedReference | NelsonAalen):
        obstacle = f"{reference.title[0].upper()}{reference.title[1:]} cannot be estimated again"
    elif len(estimation.of_trial) != len(trial.event) or trial.weight is not None:
        obstacle = "These weights are for another trial"
    elif controls.upper is not None:
        obstacle = "That is not offered for interval-censored controls"
    else:
        return estimation
    raise InputError(
        f"Each subgroup needs weights of its own for the controls. {obstacle}.",
        remedy=f"Adjust by {option('covariates')} in the fit, or test each subgroup yourself.",
        kind="capability",
    )


def _is_adjusted(
    analysis: Analysis, estimation: WeightEstimation | None, codes: np.ndarray
) -> bool:
    """Whether the subgroups follow from something that the reference knows of each patient."""
    trial, is_labelled = analysis.original_trial, codes >= 0
    known = [trial.covariates, None if estimation is None else estimation.trial_columns]
    known += [column for name, column in trial.columns.items() if column is not trial.competing]
    parts = [part for part in known if part is not None]
    if not parts:
        return False
    columns, codes = np.column_stack(parts)[is_labelled].astype(float), codes[is_labelled]
    members = np.eye(codes.max() + 1)[codes]

    def is_cut_of(column: np.ndarray) -> bool:
        ranges = sorted((column[is_in].min(), column[is_in].max()) for is_in in members.T > 0)
        return all(lower[1] < upper[0] for lower, upper in itertools.pairwise(ranges))

    # Or else they may be the levels of a factor, which has a column for each.
    design = np.column_stack([np.ones(len(codes)), columns - columns.mean(axis=0)])
    explained = design @ np.linalg.lstsq(design, members, rcond=None)[0]
    return any(map(is_cut_of, columns.T)) or np.allclose(explained, members, atol=1e-6)


def _note_unadjusted(groups: ArrayLike) -> Note:
    name = getattr(groups, "name", None)
    variable = repr(name) if isinstance(name, str) and name else "what defines the subgroups"
    text = (
        f"The reference does not adjust for {variable}, so each subgroup is compared with controls "
        "of every subgroup. If that affects the prognosis, it will look like an effect of "
        "treatment on some of them. Put it among the covariates or the strata, if the controls "
        "have it."
    )
    return caveat("unadjusted_subgroups", text)


def _analyse_subgroup(
    analysis: Analysis, spec: Spec, members: np.ndarray, estimation: WeightEstimation | None
) -> tuple[Outcome, list[Note]]:
    """With any warnings on it. It is refused wherever a trial of these patients would be."""
    reference, trial, warnings = analysis.reference, analysis.trial.take(members), []
    if estimation is not None:
        reference = _reweight(reference, estimation, members)
        assert reference.controls is not None
        warnings += note_cohort_weights(reference.controls, "controls")
        # These controls may support another period than all of them did.
        asked = analysis.spec
        spec = spec.replace(t_min=asked.t_min, t_max=asked.t_max, has_period=asked.has_period)
    outcome = analyse(spec, reference, trial, reference.controls)
    spec.method.check(outcome.spec, outcome.comparison)
    spec.method.caveats(outcome.spec, outcome.contrast, outcome.counts, is_primary=False)
    check_informative(outcome)
    if "model_misfit" not in spec.confirm and (misfit := find_misfit(outcome)):
        warnings.append(caveat(misfit[0].kind, " ".join(misfit), **misfit[0].fields))
    return outcome, warnings


def _reweight(reference: Reference, estimation: WeightEstimation, members: np.ndarray) -> Reference:
    """The same kind of reference, from controls who are weighted to be like these patients."""
    controls = reference.original_controls
    assert controls is not None and estimation.trial_columns is not None
    # The first of the columns is the intercept.
    source, target = estimation.columns[:, 1:], estimation.trial_columns[members, 1:]
    names = [f"the weights' term {number + 1}" for number in range(source.shape[1])]
    weights, estimation = estimate_weights(names, source, target, logistic=estimation.is_logistic)
    # As in any cohort, sampling weights sum to their effective sample size.
    weights = weights * weights.sum() / (weights @ weights)
    controls = controls.replace(weight=weights, sampling=weights).with_metadata(
        estimation=estimation
    )
    if not isinstance(reference, FittedReference):
        return NelsonAalen(controls, scope=Scope.of(controls))
    assert reference.requested is not None
    return reference_of(fit_in_basis(reference.requested, controls, reference.basis, explain=False))


def _test_interaction(outcomes: list[Outcome], shares_curve: bool) -> float:
    """The score test at the common ratio, with each subgroup's own variance.

    Against one curve, the reference's part of two subgroups' covariance is G_aᵀ C G_b. O − E is
    skewed with few controls, which makes the test liberal. So each subgroup's own Z, times its SD,
    takes the place of its score, except after the paper's test, which is asked for as it stands.
    """
    if len(outcomes) < 2:
        return math.nan

    def count_at(log_ratio: float) -> tuple[list[Counts], np.ndarray]:
        nulls = [outcome.counts_at(log_ratio) for outcome in outcomes]
        return nulls, np.array([null.observed[0] - null.expected[0] for null in nulls])

    # The common ratio makes the scores sum to 0. These are Newton's steps in the ratio itself, so
    # for counts the first gives ΣO / ΣE.
    common = 0.0
    for steps in range(_MOST_STEPS):
        nulls, scores = count_at(common)
        slopes = (scores - count_at(common + _STEP)[1]) / math.expm1(_STEP)
        step = float(np.log1p(np.clip(scores.sum() / slopes.sum(), -0.95, 20)))
        if steps and abs(step) < _TOLERANCE:
            break
        common += step
        if not abs(common) < _FARTHEST:
            return math.nan  # There is no finite common ratio, as with no events at all.
    else:
        return math.nan

    covariance = np.diag([null.by_exposure[0, 0] for null in nulls])
    if outcomes[0].spec.correct:
        sd = np.sqrt(np.maximum([null.reference[0, 0] for null in nulls], 0.0))
        covariance += _correlate_references(outcomes, common, shares_curve) * np.outer(sd, sd)
    if outcomes[0].spec.method.name != PAPER_METHOD:
        scores = np.sqrt(covariance.diagonal()) * [_test_alone(each, common) for each in outcomes]
    return common_ratio_pvalue(scores, covariance, slopes)


def _test_alone(outcome: Outcome, log_ratio: float) -> float:
    """The subgroup's Z, without any variation between studies, which all subgroups share."""
    spec, counts = outcome.spec, outcome.counts._replace(effect=None)
    return float(
        spec.method.statistic(spec, counts, outcome.comparison, outcome.log_ratio(log_ratio)).z
    )


def _correlate_references(outcomes: list[Outcome], common: float, shares_curve: bool) -> np.ndarray:
    """The correlation of the errors that the controls cause in the subgroups' tests."""
    method = outcomes[0].spec.method
    if method.uses_milestone:
        return np.ones((len(outcomes), len(outcomes)))
    if method.uses_curve and shares_curve:
        # A test with no gradient of its own goes by that of the subgroups' expected events.
        contrasts = [
            count_events(outcome.comparison.reference, outcome.comparison.trial)
            if outcome.contrast.gradient is None
            else outcome.contrast
            for outcome in outcomes
        ]
        joined = join_contrasts(contrasts, nested=False)
        covariance = outcomes[0].comparison.reference.uncertainty(joined).variance
    else:
        influence = np.array([_find_control_influence(outcome, common) for outcome in outcomes])
        covariance = influence @ influence.T
    sd = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    return covariance / np.outer(sd, sd)


def _find_control_influence(outcome: Outcome, log_ratio: float) -> np.ndarray:
    """Each control's part in a subgroup's score, where no parameters are shared to go by.

    It is their score residual in a Cox model of both cohorts, and their effect on any weights.
    """
    reference, controls = outcome.comparison.reference, outcome.comparison.control
    assert isinstance(controls, Cohort)
    fitted = outcome.counts.fitted
    if not outcome.spec.method.uses_controls:
        fitted = Cox().contrast(outcome.spec, outcome.comparison).fitted
    likelihood = fitted.likelihood
    null = likelihood.maximise(outcome.log_ratio(log_ratio), fitted.maximum)
    in_order = np.argsort(likelihood.order)
    residuals = split_score(likelihood, null).residual[in_order][likelihood.in_trial[in_order] == 0]
    estimation = controls.metadata.estimation
    if estimation is None or not any(each.by_patient for each in reference.variance_components):
        return residuals
    return residuals + estimation.of_controls @ (estimation.columns.T @ residuals)
