"""`oslrjax analyze`: from two data files to a tested trial."""

import dataclasses
import functools
from pathlib import Path
from typing import Any

from .. import _example
from .._base.checks import check_choice, check_count, check_number
from .._base.errors import InputError, warn
from .._family.curve import reference_of
from .._files.cohort import Cohort, compare_cohorts
from .._fitting.result import Fit
from .._inference.method import Spec
from .._inference.options import spec_of
from .._inference.oslr import tested, trial_sample
from .._inference.result import OslrResult
from .._inference.statistic import ALTERNATIVES
from .._reference.nelson_aalen import any_reference, nelson_aalen
from .._reference.population import population
from .._report.findings import Source, assess, examine, reference_warnings
from .._report.headline import conclusion
from .._report.report import check_report
from .._report.tables import all_tables, without_warnings
from .._sample.balance import Balance
from .comparability import balance_of, weights_of
from .family_option import chosen_families, chosen_method, family_files, is_saved_fit, saved_fit
from .fitting import covariate_columns, fit_cohort, formulas
from .flags.analyze import AnalyzeFlags
from .imputation import check_imputing, imputed_sides, keeping_gaps, pooled_analysis
from .json_parts import findings_json
from .options import refuse
from .output import check_outputs, show, show_json, tell
from .reading import labels, numbers, read_one_file, read_side
from .report_file import write_report
from .running import warnings_so_far


def analyze(flags: AnalyzeFlags) -> None:
    first, second = flags.first, flags.second
    if flags.example == (first is not None):
        raise InputError(
            "Give CONTROL and TRIAL, or one file with a column of arms, or --example alone."
        )
    first, second = (_example.CONTROL, _example.TRIAL) if first is None else (first, second)
    check_outputs(
        [flags.report], [first, second, *family_files([*(flags.family or ()), flags.method])]
    )
    check_report(flags.report)

    spec = _spec(flags)
    saved = saved_fit(first, flags.family) if is_saved_fit(first) else None
    fitting = {"covariates": flags.covariates, "criterion": flags.criterion, "study": flags.study}
    if saved or flags.population:
        unused: dict[str, Any] = {
            f"control_{name}": True for name in flags.reading.only_for("control")
        }
        unused |= {name: getattr(flags, name) for name in ("control", "control_sampling_weights")}
        unused |= {"family": flags.family} if flags.population else {}
        kind = "a saved fit" if saved else "--population"
        reason = f"does not go with {kind}, which has no patient rows. Leave it out"
        refuse(reason, **fitting, **unused, nelson_aalen=flags.use_nelson_aalen)
    elif flags.use_nelson_aalen:
        reason = "does not go with --nelson-aalen, which fits nothing. Leave it out"
        refuse(reason, **fitting, family=flags.family)
    texts = [flags.balance, *formulas(flags.covariates).values(), flags.impute_from]
    texts += [own.formula for own in reference_of(saved).origin.designs.values()] if saved else []
    terms = list(filter(None, texts))
    with keeping_gaps(flags) as reading:
        controls, patients = _read(first, second, reading, saved, terms)
    if flags.example:
        patients = dataclasses.replace(patients, notes=(*patients.notes, _example.NOTE))

    analyse = functools.partial(_analysed, flags, spec, saved)
    found, pooled, patients = pooled_analysis(flags, terms, controls, patients, analyse)
    result, fitted, balance = found

    sources = [Source.of("saved fit", first)] if saved else []
    sources += [
        Source(k, x.path, x.sha256) for k, x in (("controls", controls), ("trial", patients)) if x
    ]
    sources += [Source.of("family", file) for file in family_files(flags.family)]
    sources += [Source.of("method", file) for file in family_files([flags.method])]
    findings = assess(
        pooled or result,
        examine(fitted),
        controls,
        patients,
        vars(flags),
        sources=sources,
        balance=balance,
        milestones=flags.milestone,
        periods=flags.period,
        in_full=flags.sensitivity or flags.report is not None,
    )
    if flags.report is not None:
        write_report(flags.report, findings)
    if flags.as_json:
        show_json("analysis", findings_json(findings) | {"warnings": warnings_so_far()})
    else:
        show(*without_warnings(all_tables(findings), warnings_so_far()), text=conclusion(findings))
    if flags.report is not None:
        tell(f"Wrote the report to {flags.report}")


def _analysed(
    flags: AnalyzeFlags, spec: Spec, saved: Fit | None, controls: Cohort | None, patients: Cohort
) -> tuple[OslrResult, Any, Balance | None]:
    """The test, with its reference and any balance."""
    balance = balance_of(flags, controls, patients)
    weights = controls and weights_of(balance, "controls", controls, flags.control_sampling_weights)
    fitted: Any = saved
    if (own := numbers(patients, flags.population, "population")) is not None:
        fitted = population(own)
    elif controls is None:
        for note in reference_warnings(fitted):
            warn(note)
    elif flags.use_nelson_aalen:
        fitted = nelson_aalen(
            controls.time, controls.event, entry=controls.entry, sampling_weights=weights
        )
    else:
        families = chosen_families(flags.family)
        if flags.reselect and len(families) == 1:
            raise InputError("--reselect needs several families. Give more, or leave it out.")
        fitted = fit_cohort(
            families,
            controls,
            formulas(flags.covariates),
            flags.criterion,
            sampling_weights=weights,
            study=labels(controls, flags.study, "study"),
        )

    name = "background_cumulative_hazard"
    trial = trial_sample(
        fitted,
        patients.time,
        patients.event,
        entry=patients.entry,
        data=patients.data if any_reference(fitted).origin.designs else None,
        sampling_weights=weights_of(balance, "trial", patients, flags.trial_sampling_weights),
        background=numbers(patients, flags.background_cumulative_hazard, name),
    )
    return tested(spec, fitted, trial), fitted, balance


def _spec(flags: AnalyzeFlags) -> Spec:
    check_choice("--alternative", flags.alternative, ALTERNATIVES)
    same = ("w", "correct", "t_max", "variance", "resamples", "reselect", "alternative")
    spec = spec_of(
        **{name: getattr(flags, name) for name in (*same, "null_ratio", "between_study_sd")},
        method=chosen_method(flags.method),
        weight=flags.weight or None,
        reference="nelson_aalen" if flags.use_nelson_aalen else "fit",
        alpha=None if flags.alpha is None else check_number("--alpha", flags.alpha, 0, 0.5),
        seed=check_count("--seed", flags.seed, 0),
    )
    if spec.seed and not (spec.resamples or imputed_sides(flags)):
        raise InputError("--seed is for a bootstrap or --missing impute. Leave it out.")
    check_imputing(flags, spec)
    return spec


def _read(
    first: Path, second: Path | None, flags: AnalyzeFlags, saved: Fit | None, texts: list[str]
) -> tuple[Cohort | None, Cohort]:
    of_trial = flags.trial_sampling_weights, flags.background_cumulative_hazard, flags.population
    needed = covariate_columns(texts, flags.study, flags.control_sampling_weights)
    trial = "trial", flags.reading, flags.trial, covariate_columns(texts, *of_trial)
    if flags.population:
        if second is not None or saved:
            raise InputError(
                "--population takes the place of CONTROL. Give the trial's file alone."
            )
        return None, read_side(first, *trial)
    if second is not None and is_saved_fit(second):
        raise InputError(f"{second} is where the trial's data should be. A saved fit comes first.")
    if saved:
        if second is None:
            raise InputError(f"{first} is taken for a saved fit. Give the trial's data after it.")
        return None, read_side(second, *trial)
    if second is None:
        cohorts = read_one_file(
            first, flags.reading, flags.control, flags.trial, (needed, trial[-1])
        )
    else:
        controls = read_side(first, "control", flags.reading, flags.control, needed)
        cohorts = controls, read_side(second, *trial)
    compare_cohorts(*cohorts)
    return cohorts
