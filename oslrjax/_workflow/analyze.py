"""`oj.analyze`: from two cohorts to a conclusion."""

import dataclasses
import functools
import inspect
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from .. import _example
from .._imputation import refuse_unless_poolable
from .._inference import ALTERNATIVES, build_spec
from .._io import FileCohort, Values, expand_home, refuse_shared_patients
from .._references import NelsonAalen, as_reference, load
from .._report import (
    Source,
    TrialAnalysis,
    assess,
    check_report_path,
    examine,
    listed_times,
    sources_of,
    warnings_of,
    write_page,
)
from .._util import (
    Confirm,
    InputError,
    Note,
    PathLike,
    check_choice,
    check_count,
    check_flag,
    check_number,
    option,
    warn,
)
from .comparison import compare
from .fitting import Covariates, Families, covariate_columns, formulas, list_families
from .imputation import compare_imputed
from .options import Options, check_options, check_reading
from .reading import Reference, is_path, is_saved_fit, read_cohorts

# A file's name, a data frame, a dict of columns or a Cohort.
Data = PathLike | FileCohort | Mapping[str, Any] | Any
_COLUMN_OPTIONS = (
    "study",
    "population",
    "background_cumulative_hazard",
    "control_sampling_weights",
    "trial_sampling_weights",
)


def analyze(
    controls: Data | Reference | None = None,
    trial: Data | None = None,
    *,
    family: Families | None = None,
    criterion: str | None = None,
    covariates: Covariates | None = None,
    nelson_aalen: bool = False,
    method: Any = None,
    alternative: str = "two-sided",
    alpha: float | None = None,
    t_max: float | None = None,
    null_ratio: float = 1.0,
    between_study_sd: float | None = None,
    w: float | None = None,
    correct: bool | None = None,
    variance: str | None = None,
    weight: Any = None,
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

    Args:
        controls: A file's name, a data frame or a `Cohort`. It may also be a fit, a saved fit's
            file or any other reference of `oj.oslr_test`; or one table that holds both arms.
        trial: A file's name, a data frame or a `Cohort`.
        family: A family, a built-in one's name, or a list of them to choose from. "auto" is
            `oj.families.standard`.
        criterion: "aic" or "bic", to rank several families.
        covariates: A formula such as "age + sex", which acts as proportional hazards, or a dict
            of formulas as in `oj.fit`.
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
        milestones: Times at which survival is shown.
        periods: Times at which the periods of the hazard ratio meet; by default round ones.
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
    reading = check_reading(reading, list(arguments))
    for name in (*_COLUMN_OPTIONS, "balance", "impute_from"):
        if not isinstance(arguments[name], str | None):
            noun = "the name of a column" if name in _COLUMN_OPTIONS else "a formula"
            raise InputError(f"{name}= takes {noun}, not a {type(arguments[name]).__name__}.")
    if control is not None:
        trial, reading = _name_arms(control, trial, reading)
    controls, trial = _place_cohorts(controls, trial, example, population)
    inputs = [expand_home(data) for data in (controls, trial) if is_path(data)]
    inputs += [data.path for data in (controls, trial) if isinstance(data, FileCohort)]
    if report is not None:
        check_report_path(report, inputs, replace=replace)

    families = None if family is None else list_families(family)
    reference, sources = None, []
    if isinstance(controls, Reference):
        reference, controls = controls, None
    elif is_path(controls) and is_saved_fit(path := Path(controls)):
        # Here a family can only be the code of the custom one that was fitted.
        if families and len(families) > 1:
            raise InputError(
                f"{path} is a saved fit, so there is nothing to choose between. Leave out "
                f"{option('family')}, or give the one custom family that was fitted."
            )
        reference = load(expand_home(path), family=families[0] if families else None)
        controls, families, sources = None, None, [Source.of("saved fit", path)]
        for note in warnings_of(reference):
            warn(note)
    if reference is not None and trial is None:
        raise InputError("The controls are a saved fit or a curve. Give the trial's data after it.")

    options = Options(
        families=families,
        criterion=criterion,
        covariates=formulas(covariates),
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
        confirm=confirm,
        reading=reading,
    )
    check_options(options, reference_given=reference is not None)
    check_choice(option("alternative"), alternative, ALTERNATIVES)
    has_rows = controls is not None
    names_a_test = any(x is not None for x in (method, families, w, correct, variance, weight))
    if has_rows and not (names_a_test or nelson_aalen):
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
        alpha=None if alpha is None else check_number(option("alpha"), alpha, 0, 0.5),
        seed=check_count(option("seed"), seed, 0),
        confirm=confirm,
    )
    if options.imputed_sides:
        refuse_unless_poolable(spec.method, spec.is_combination)
    elif seed and not spec.resamples:
        raise InputError(f"{option('seed')} is for a bootstrap or missing='impute'. Leave it out.")
    milestones, periods = listed_times("milestones", milestones), listed_times("periods", periods)

    terms = _formulas_used(options, reference)
    control_cohort, trial_cohort = read_cohorts(controls, trial, options, _needed(options, terms))
    notes = refuse_shared_patients(control_cohort, trial_cohort, confirm) if control_cohort else []
    notes += [Note("simulated", _example.NOTE)] if example else []
    trial_cohort = dataclasses.replace(trial_cohort, notes=(*trial_cohort.notes, *notes))

    comparison = functools.partial(compare, spec, options, reference)
    if options.imputed_sides:
        compared, pooled, trial_cohort = compare_imputed(
            comparison, options, terms, control_cohort, trial_cohort, seed
        )
    else:
        compared, pooled = comparison(control_cohort, trial_cohort), None
    findings = assess(
        pooled or compared.result,
        dataclasses.replace(examine(compared.reference), substitute=compared.substitute),
        control_cohort,
        trial_cohort,
        {name: arguments[name] for name in ("title", "endpoint", "control_label", "trial_label")},
        sources=sources + sources_of(control_cohort, trial_cohort),
        balance=compared.balance,
        milestones=milestones,
        periods=periods,
        in_full=sensitivity or report is not None,
    )
    call = _describe_call(arguments)
    if report is not None:
        write_page(report, findings, call, inputs=inputs, replace=replace)
    return TrialAnalysis(findings, call)


def _name_arms(control: Values, trial: Any, reading: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Beside `control`, a `trial` that is no file or table is the trial's arm."""
    arms = {"control_arm_value": control}
    if (
        isinstance(trial, str | int | float | list | tuple)
        and not expand_home(str(trial)).is_file()
    ):
        trial, arms["trial_arm_value"] = None, trial
    if reading.keys() & {"arm_value", *arms}:
        raise InputError(
            f"{option('control')} and {option('arm_value')} both choose the arm. Give one of them."
        )
    return trial, reading | arms


def _place_cohorts(
    controls: Any, trial: Any, example: bool, population: str | None
) -> tuple[Any, Any]:
    """The controls, which a population replaces, and the trial, which may be in their table."""
    if example:
        if controls is not None or trial is not None:
            raise InputError(f"Give your own cohorts, or {option('example')} alone.")
        return _example.CONTROL, _example.TRIAL
    if (is_path(trial) and is_saved_fit(Path(trial))) or isinstance(trial, Reference):
        place = trial if is_path(trial) else "A reference"
        raise InputError(f"{place} is where the trial's data should be. A saved fit comes first.")
    if population:
        if (controls is None) == (trial is None):
            raise InputError(
                f"{option('population')} takes the place of the controls. Give the trial alone."
            )
        return None, controls if trial is None else trial
    if controls is None:
        raise InputError("Give the controls and the trial, or one table with a column of arms.")
    return controls, trial


def _formulas_used(options: Options, reference: Reference | None) -> list[str]:
    texts = [options.balance, *options.covariates.values(), options.impute_from]
    if reference is not None:
        texts += [design.formula for design in as_reference(reference).formulas.values()]
    return list(filter(None, texts))


def _needed(options: Options, terms: list[str]) -> dict[str, list[str]]:
    """The columns, besides times and events, that the analysis takes from each cohort."""
    return {
        "control": covariate_columns(terms, options.study, options.control_sampling_weights),
        "trial": covariate_columns(
            terms,
            options.trial_sampling_weights,
            options.background_cumulative_hazard,
            options.population,
        ),
    }


def _describe_call(arguments: dict[str, Any]) -> str:
    """For the report, so it has no file's folder, and no `where`, which may name a patient."""
    defaults = inspect.signature(analyze).parameters
    given = [name for name in ("controls", "trial") if arguments[name] is not None]
    for name, value in (arguments | arguments["reading"]).items():
        default = defaults[name].default if name in defaults else None
        is_default = isinstance(value, str | int | float | None) and value == default
        if is_default or name in ("controls", "trial", "reading", "report", "replace"):
            continue
        given.append(f"{name}={'...' if name.endswith('where') else _describe_value(value)}")
    return f"oj.analyze({', '.join(given)})"


def _describe_value(value: object) -> str:
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_describe_value, value))}]"
    if isinstance(value, str | int | float | dict):
        return repr(value)
    return getattr(value, "name", "...")
