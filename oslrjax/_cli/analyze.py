"""`oslrjax analyze`: its flags as a call of `oj.analyze`."""

import dataclasses
from typing import Any

from .._report import Source, all_tables, check_report, conclusion, findings_of
from .._util import InputError
from .._workflow import analyze as analyze_trial
from .family_option import chosen_families, chosen_method, family_files
from .flags.analyze import AnalyzeFlags
from .json_parts import findings_json
from .output import check_outputs, show, show_json, tell
from .report_file import write_report

# The flags whose values `oj.analyze` takes as they are, under the same names.
_SAME = (
    *("example", "criterion", "covariates", "study", "population", "background_cumulative_hazard"),
    *("alternative", "alpha", "t_max", "null_ratio", "between_study_sd", "w", "correct"),
    *("variance", "resamples", "reselect", "seed", "imputations", "impute_from"),
    *("balance", "weighting", "control_sampling_weights", "trial_sampling_weights"),
    *("title", "endpoint", "control_label", "trial_label"),
)


def analyze(flags: AnalyzeFlags) -> None:
    if flags.example == (flags.first is not None):
        raise InputError(
            "Give CONTROL and TRIAL, or one file with a column of arms, or --example alone."
        )
    code = [("family", file) for file in family_files(flags.family)]
    code += [("method", file) for file in family_files([flags.method] if flags.method else [])]
    inputs = [flags.first, flags.second, *(file for _, file in code)]
    check_outputs({"report": flags.report}, inputs, replace=flags.replace)
    check_report(flags.report)
    result = analyze_trial(
        flags.first,
        flags.second,
        family=chosen_families(flags.family) if flags.family else None,
        method=chosen_method(flags.method) if flags.method else None,
        nelson_aalen=flags.use_nelson_aalen,
        weight=flags.weight or None,
        means=_means(flags.mean) if flags.mean else None,
        milestones=flags.milestone or None,
        periods=flags.period or None,
        sensitivity=flags.sensitivity or flags.report is not None,
        confirm=flags.reading.confirm,
        **{name: getattr(flags, name) for name in _SAME},
        **_reading(flags),
    )
    findings = findings_of(result)
    sources = [*findings.sources, *(Source.of(role, file) for role, file in code)]
    findings = dataclasses.replace(findings, sources=sources)
    if flags.report is not None:
        write_report(flags.report, findings, replace=flags.replace)
    if flags.as_json:
        show_json("analysis", findings_json(findings))
    else:
        show(*all_tables(findings), text=conclusion(findings))
    if flags.report is not None:
        tell(f"Wrote the report to {flags.report}")


def _reading(flags: AnalyzeFlags) -> dict[str, Any]:
    """The reading flags. --control ARM is short for --control-arm-value ARM."""
    reading = dict(flags.reading.given)
    for side, arms in (("control", flags.control), ("trial", flags.trial)):
        if arms:
            if "arm_value" in flags.reading.options(side):
                raise InputError(f"--{side} and --arm-value both choose the arm. Give one of them.")
            reading[f"{side}_arm_value"] = arms
    return reading


def _means(texts: list[str]) -> dict[str, float]:
    try:
        return {name.strip(): float(x) for name, x in (text.rsplit("=", 1) for text in texts)}
    except ValueError:
        raise InputError(f"--mean takes TERM=NUMBER, as in age=61.5, not {texts}.") from None
