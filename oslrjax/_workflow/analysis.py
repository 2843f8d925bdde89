"""`oj.analyze`: from two cohorts to a conclusion.

A trial goes from its file to its p-value in these steps:

1. `Options` and `build_spec` check the options, before anything is read (options.py).
2. `read_cohorts` reads both cohorts (reading.py).
3. `run_comparison` weights and fits the controls, and tests the trial against that reference as
   `oj.oslr_test` does (comparison.py). With missing covariates, that is repeated in each imputed
   set.
4. `_report.collect_findings` adds what is shown beside the test.
"""

import inspect
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from .. import _example
from .._imputation import check_poolable
from .._inference import Method, Spec, build_spec
from .._io import FileCohort, Values, expand_home, refuse_shared_patients
from .._references import NelsonAalen, ReferenceLike
from .._report import (
    GivenLabels,
    InputFile,
    Request,
    SubgroupChoice,
    TrialAnalysis,
    check_reference,
    check_report_path,
    collect_findings,
    list_cohort_files,
    list_times,
    write_page,
)
from .._util import Confirm, InputError, Note, PathLike, check_flag, option
from .comparison import run_comparison
from .controls import Covariates, Families, list_families, load_saved_fit, parse_covariates
from .options import Options, ReadingOptions, check_reading_names
from .reading import Data, as_path, is_saved_fit, read_cohorts

# Arguments that say where the data and the report are, and not how the analysis was done.
_UNQUOTED_ARGUMENTS = ("controls", "trial", "reading", "report", "replace")


def analyze(
    controls: Data | ReferenceLike | None = None,
    trial: Data | Values | None = None,
    *,
    family: Families | None = None,
    criterion: str | None = None,
    covariates: Covariates | None = None,
    strata: str | None = None,
    nelson_aalen: bool = False,
    method: str | Method | None = None,
    alternative: str = "two-sided",
    alpha: float | None = None,
    t_max: float | None = None,
    null_ratio: float = 1.0,
    between_study_sd: float | None = None,
    w: float | None = None,
    correct: bool | None = None,
    variance: str | None = None,
    weight: object = None,
    resamples: int | None = None,
    reselect: bool = False,
    seed: int = 0,
    study: str | None = None,
    balance: str | None = None,
    weighting: str | None = None,
    means: Mapping[str, float] | None = None,
    control_sampling_weights: str | None = None,
    trial_sampling_weights: str | None = None,
    population: str | None = None,
    background_cumulative_hazard: str | None = None,
    imputations: int | None = None,
    impute_from: str | None = None,
    milestones: Sequence[float] | None = None,
    periods: Sequence[float] | None = None,
    subgroups: SubgroupChoice | None = None,
    sensitivity: bool = False,
    control: Values | None = None,
    confirm: Confirm = None,
    example: bool = False,
    report: PathLike | None = None,
    replace: bool = False,
    title: str | None = None,
    endpoint: str | None = None,
    control_label: str | None = None,
    trial_label: str | None = None,
    **reading: Any,
) -> TrialAnalysis:
    """Read, fit, test and conclude, as the command `oslrjax analyze` does.

    With control rows, the conclusion comes from `method="cox"`, which needs no family, and the
    paper's corrected test against the best standard family stands beside it. If you name a family
    or give a fit, the trial is tested against that, as by `oj.oslr_test`.

    If the reading option `competing_value` marks a competing event, each cause gets a curve. The
    test is of the cause-specific hazard unless `method` is "gray" or "incidence", and the
    cumulative incidence is shown in place of survival.

    Args:
        controls: A file's name, a data frame or a `Cohort`. It may also be a fit, a saved fit's
            file or any other reference of `oj.oslr_test`; or one table that holds both arms.
        trial: A file's name, a data frame or a `Cohort`.
        family: A family, a built-in one's name, or a list of them to choose from. "auto" is
            `oj.families.standard`.
        criterion: "aic" or "bic", to rank several families.
        covariates: A formula such as "age + sex", which acts as proportional hazards, or a dict
            of formulas as in `oj.fit`.
        strata: A column of both cohorts. Each of its values gets a baseline, as in `oj.fit`.
        nelson_aalen: Take the controls' own curve as the reference.
        method, alternative, t_max, null_ratio, between_study_sd: As in `oj.oslr_test`.
        w, correct, variance, weight, resamples, reselect: As in `oj.oslr_test`.
        alpha: The level of the conclusion: by default 0.05, or 0.025 for a one-sided test.
        seed: For a bootstrap or imputation.
        study: The controls' column of studies or centres.
        balance, weighting, means: The `formula`, `weights` and `means` of `oj.balance`.
        control_sampling_weights, trial_sampling_weights: Columns of weights of your own.
        population: In place of controls, the trial's column of known cumulative hazards.
        background_cumulative_hazard: The trial's column, for a fit with a background hazard.
        imputations: The number of completed sets for `missing="impute"`; 20 by default.
        impute_from: A formula of further columns that predict the missing values.
        milestones: Times at which survival, or the cumulative incidence, is shown.
        periods: Times at which the periods of the hazard ratio meet; by default round ones.
        subgroups: A column of the trial, or a threshold such as "age>=65", or a list of those. Each
            gets the table of `by_subgroup`. It should be among the covariates or the strata too.
        sensitivity: Also show survival at two milestones and the test under each family, as a
            report does.
        control: In one table of both arms, the control arm, or a list of arms. If more than one
            arm is left, name the trial's as `trial`.
        confirm: The kind, or list of kinds, of input to accept although it looks like a mistake.
        example: Analyse a bundled pair of simulated cohorts.
        report: The name of an HTML file to write, as by `oj.report`.
        replace: Let the report replace a file of another kind.
        title, endpoint, control_label, trial_label: Words for the report.
        **reading: The options of `oj.read_cohort`, such as `time`, `event`, `unit` and `where`,
            for both cohorts. With `control_` or `trial_` in front, one is for that cohort alone.
            `missing` may also be "impute".

    >>> result = oj.analyze(example=True)
    >>> print(result.method, f"{result.hazard_ratio:.2f}", f"{result.paper.hazard_ratio:.2f}")
    cox 0.48 0.48
    """
    arguments = dict(locals())
    reading = check_reading_names(reading, other_names=list(arguments))
    if control is not None:
        trial, reading = _name_arms(control, trial, reading)
    control_source, trial_source = _assign_sources(controls, trial, example, population)
    input_paths = _list_paths(control_source, trial_source)
    if report is not None:
        check_report_path(report, input_paths, replace=replace)

    # The controls may be a reference that is ready, in which case nothing is read or fitted.
    families = None if family is None else list_families(family)
    reference, inputs = None, []
    if isinstance(control_source, ReferenceLike):
        reference, control_source = control_source, None
    elif (path := as_path(control_source)) and is_saved_fit(path):
        reference = load_saved_fit(path, families)
        control_source, families, inputs = None, None, [InputFile.read("saved fit", path)]
    if reference is not None and trial_source is None:
        raise InputError("The controls are a saved fit or a curve. Give the trial's data after it.")

    options = Options(
        reference=reference,
        families=families,
        criterion=criterion,
        covariates=parse_covariates(covariates),
        strata=strata,
        nelson_aalen=check_flag("nelson_aalen", nelson_aalen),
        population=population,
        background_cumulative_hazard=background_cumulative_hazard,
        study=study,
        balance=balance,
        weighting=weighting,
        means=means,
        control_sampling_weights=control_sampling_weights,
        trial_sampling_weights=trial_sampling_weights,
        imputations=imputations,
        impute_from=impute_from,
        reading=ReadingOptions(reading, confirm),
    )
    implies_a_curve = nelson_aalen or any(
        setting is not None for setting in (families, w, correct, variance, weight)
    )
    if method is None and control_source is not None and not implies_a_curve:
        method = "cox"
    spec = build_spec(
        method=method,
        w=w,
        correct=correct,
        t_max=t_max,
        variance=variance,
        weight=weight,
        resamples=resamples,
        reselect=reselect,
        reference="nelson_aalen" if nelson_aalen or isinstance(reference, NelsonAalen) else "fit",
        null_ratio=null_ratio,
        between_study_sd=between_study_sd,
        alternative=alternative,
        alpha=alpha,
        seed=seed,
        confirm=confirm,
    )
    _check_test_suits_options(spec, options)
    request = Request(
        labels=GivenLabels(
            title=title, endpoint=endpoint, control_label=control_label, trial_label=trial_label
        ),
        milestones=list_times("milestones", milestones),
        periods=list_times("periods", periods),
        subgroups=subgroups,
    )

    control_cohort, trial_cohort = read_cohorts(control_source, trial_source, options)
    notes = list(trial_cohort.notes)
    if control_cohort is not None:
        notes += refuse_shared_patients(control_cohort, trial_cohort, confirm)
    if example:
        notes.append(Note("simulated", _example.NOTE))

    comparison = run_comparison(spec, options, control_cohort, trial_cohort)

    findings = collect_findings(
        comparison.test,
        check_reference(comparison.reference, substitution=comparison.substitution),
        request,
        controls=control_cohort,
        trial=trial_cohort.with_notes([*notes, *comparison.notes]),
        inputs=inputs + list_cohort_files(control_cohort, trial_cohort),
        balance=comparison.balance,
        in_full=sensitivity or report is not None,
        confirm=confirm,
    )
    call = _quote_call(arguments)
    if report is not None:
        write_page(report, findings, call, inputs=input_paths, replace=replace)
    return TrialAnalysis(_findings=findings, _call=call)


def _name_arms(
    control: Values, trial: Any, reading: dict[str, Any]
) -> tuple[Data | None, dict[str, Any]]:
    """Turn `control=` into a reading option, and likewise a `trial` that is no file or table."""
    arms = {"control_arm_value": control}
    is_arm = isinstance(trial, str | int | float | list | tuple)
    if is_arm and not expand_home(str(trial)).is_file():
        arms["trial_arm_value"] = trial
        trial = None
    if reading.keys() & {"arm_value", *arms}:
        raise InputError(
            f"{option('control')} and {option('arm_value')} both choose the arm. Give one of them.",
            option="control",
        )
    return trial, reading | arms


def _assign_sources(
    first: Any, second: Any, example: bool, population: str | None
) -> tuple[Data | ReferenceLike | None, Data | None]:
    """Return the controls, whom a population replaces, and the trial, unless one table has both."""
    if example:
        if first is not None or second is not None:
            raise InputError(f"Give your own cohorts, or {option('example', True)} alone.")
        return _example.CONTROL, _example.TRIAL
    path = as_path(second)
    if isinstance(second, ReferenceLike) or (path and is_saved_fit(path)):
        raise InputError(
            f"{path or 'A reference'} is where the trial's data should be. A saved fit comes first."
        )
    if population:
        if (first is None) == (second is None):
            raise InputError(
                f"{option('population')} takes the place of the controls. Give the trial alone.",
                option="population",
            )
        return None, first if second is None else second
    if first is None:
        raise InputError("Give the controls and the trial, or one table with a column of arms.")
    return first, second


def _list_paths(*sources: object) -> list[Path]:
    """Return the files behind these cohorts, which a report must not replace."""
    paths = []
    for source in sources:
        if isinstance(source, FileCohort):
            paths.append(source.path)
        elif path := as_path(source):
            paths.append(expand_home(path))
    return paths


def _check_test_suits_options(spec: Spec, options: Options) -> None:
    if options.imputed_sides:
        check_poolable(spec.method, spec.is_combination)
    elif spec.seed and not spec.resamples:
        raise InputError(
            f"{option('seed')} is for a bootstrap or {option('missing', 'impute')}. Leave it out.",
            option="seed",
        )
    if spec.reselect and options.families and len(options.families) == 1:
        raise InputError(
            f"{option('reselect')} needs several families. Give more, or leave it out.",
            option="reselect",
        )


def _quote_call(arguments: Mapping[str, Any]) -> str:
    """Write the call for a report, without folders, patients' labels or a `where`'s values."""
    parameters = inspect.signature(analyze).parameters
    quoted = [name for name in ("controls", "trial") if arguments[name] is not None]
    for name, value in {**arguments, **arguments["reading"]}.items():
        default = parameters[name].default if name in parameters else None
        is_default = isinstance(value, str | int | float | None) and value == default
        if not is_default and name not in _UNQUOTED_ARGUMENTS:
            is_private = name.endswith("where") or (name == "subgroups" and isinstance(value, dict))
            quoted.append(f"{name}={'...' if is_private else _quote_value(value)}")
    return f"oj.analyze({', '.join(quoted)})"


def _quote_value(value: object) -> str:
    if isinstance(value, list | tuple):
        return f"[{', '.join(_quote_value(item) for item in value)}]"
    if isinstance(value, str | int | float | dict):
        return repr(value)
    return str(getattr(value, "name", "..."))  # a family or a method
