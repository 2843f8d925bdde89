"""`oslrjax analyze`: from two data files to a tested trial."""

import dataclasses
import hashlib
from pathlib import Path
from typing import Any

from .. import _example
from .._base.atomic import write_atomically
from .._base.checks import check_choice, check_count, check_number
from .._base.errors import InputError, warn
from .._files.cohort import Cohort
from .._files.tables import expanded
from .._inference.nonparametric import nelson_aalen
from .._inference.options import procedure
from .._inference.oslr import oslr_test
from .._inference.procedure import ALTERNATIVES
from .._report.findings import Source, assess, examine
from .._report.prose import conclusion
from .._report.tables import all_tables, without_warnings
from .comparability import balance_of, weights_of
from .family_option import chosen_families, family_files, is_saved_fit, saved_fit
from .fitting import fit_cohort, formulas
from .flags.analyze import AnalyzeFlags
from .flags.reading import Reading
from .json_parts import findings_json
from .output import check_outputs, default_alpha, show, show_json, tell
from .reading import compare_cohorts, labels, numbers, read_one_file, read_side
from .running import warnings_so_far
from .wording import in_flags

_Arms = list[str] | None


def analyze(flags: AnalyzeFlags) -> None:
    alpha, first, second = flags.alpha, flags.first, flags.second
    if flags.example == (first is not None):
        raise InputError(
            "Give CONTROL and TRIAL, or one file with a column of arms, or --example alone."
        )
    first, second = (_example.CONTROL, _example.TRIAL) if first is None else (first, second)
    check_outputs([flags.report], [first, second, *family_files(flags.family)])
    if flags.report is not None and flags.report.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"The name of the report, {flags.report}, must end in .html.")

    options: dict[str, Any] = {
        "w": flags.w,
        "correct": flags.correct,
        "t_max": flags.t_max,
        "variance": flags.variance,
    }
    options |= {"method": flags.method.replace("-", "_"), "weight": flags.weight or None}
    options |= {"resamples": flags.resamples, "reselect": flags.reselect}
    options |= {"null_ratio": flags.null_ratio, "between_study_sd": flags.between_study_sd}
    chosen = procedure(**options, reference="nelson_aalen" if flags.use_nelson_aalen else "fit")
    check_choice("--alternative", flags.alternative, ALTERNATIVES)
    alpha = (
        default_alpha(flags.alternative)
        if alpha is None
        else check_number("--alpha", alpha, 0, 0.5)
    )
    if check_count("--seed", flags.seed, 0) and not chosen.resamples:
        raise InputError("--seed is for a bootstrap; nothing else here is random. Leave it out.")

    saved = is_saved_fit(first)
    fitting = {
        "--covariates": flags.covariates,
        "--criterion": flags.criterion,
        "--study": flags.study,
    }
    if saved:
        fitting["--control-sampling-weights"] = flags.control_sampling_weights
        own = {
            f"--control-{name.replace('_', '-')}": True
            for name in flags.reading.only_for("control")
        }
        unused = (
            fitting | own | {"--nelson-aalen": flags.use_nelson_aalen, "--control": flags.control}
        )
        _refuse(unused, "a saved fit, which has no patient rows")
    elif flags.use_nelson_aalen:
        _refuse(fitting | {"--family": flags.family}, "--nelson-aalen, which fits nothing")
    controls, patients = _read(first, second, flags.reading, flags.control, flags.trial)
    if flags.example:
        patients = dataclasses.replace(patients, notes=(*patients.notes, _example.NOTE))

    balance = balance_of(flags, controls, patients)
    weights = controls and weights_of(balance, "controls", controls, flags.control_sampling_weights)
    if controls is None:
        fitted: Any = saved_fit(first, flags.family)
        for note in fitted.notes:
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

    sources = [
        Source("controls", first, controls.sha256) if controls else _source("saved fit", first),
        Source("trial", patients.path, patients.sha256),
        *(_source("family", file) for file in family_files(flags.family)),
    ]
    reference, name = examine(fitted), "background_cumulative_hazard"
    result = oslr_test(
        fitted,
        patients.time,
        patients.event,
        alternative=flags.alternative,
        seed=flags.seed,
        entry=patients.entry,
        data=patients.data if reference.fit and reference.fit._reference.origin.designs else None,
        background_cumulative_hazard=numbers(patients, flags.background_cumulative_hazard, name),
        sampling_weights=weights_of(balance, "trial", patients, flags.trial_sampling_weights),
        **options,
    )
    findings = assess(
        result,
        reference,
        controls,
        patients,
        alpha=alpha,
        sources=sources,
        balance=balance,
        milestones=flags.milestone,
        in_full=flags.sensitivity or flags.report is not None,
    )
    if flags.report is not None:
        from .._report.page import page

        write_atomically(flags.report, page(findings, warnings_so_far(), in_flags))
    if flags.as_json:
        show_json("analysis", findings_json(findings) | {"warnings": warnings_so_far()})
    else:
        show(*without_warnings(all_tables(findings), warnings_so_far()), text=conclusion(findings))
    if flags.report is not None:
        tell(f"Wrote the report to {flags.report}")


def _refuse(flags: dict[str, Any], reason: str) -> None:
    for flag, given in flags.items():
        if given:
            raise InputError(f"{flag} does not go with {reason}. Leave it out.")


def _read(
    first: Path, second: Path | None, reading: Reading, control: _Arms, trial: _Arms
) -> tuple[Cohort | None, Cohort]:
    if second is not None and is_saved_fit(second):
        raise InputError(f"{second} is where the trial's data should be. A saved fit comes first.")
    if is_saved_fit(first):
        if second is None:
            raise InputError(f"{first} is taken for a saved fit. Give the trial's data after it.")
        return None, read_side(second, "trial", reading, trial)
    if second is None:
        cohorts = read_one_file(first, reading, control, trial)
    else:
        cohorts = (
            read_side(first, "control", reading, control),
            read_side(second, "trial", reading, trial),
        )
    compare_cohorts(*cohorts)
    return cohorts


def _source(role: str, path: Path) -> Source:
    return Source(role, path, hashlib.sha256(expanded(path).read_bytes()).hexdigest())
