"""The commands that work on patients' data: analyze, fit, published and reconstruct."""

import dataclasses
from pathlib import Path
from typing import Any

from .._fitting import Fit
from .._io import read_points, write_table
from .._reconstruction import published_curve, reconstruct
from .._references import published_summary
from .._report import (
    InputFile,
    check_reference,
    check_report_name,
    collect_warnings,
    drop_warned_notes,
    encode_cohort,
    encode_findings,
    encode_fit,
    encode_reconstruction,
    encode_reference,
    tabulate_findings,
    tabulate_fitted_controls,
    unpack_findings,
    write_conclusion,
    write_page,
)
from .._util import InputError, Note, Table, refuse_options, tabulate_result
from .._workflow import ReadingOptions, analyze, fit_file, read_published_model
from .flags.analysis import AnalyzeFlags, FitFlags, PublishedFlags, ReconstructFlags
from .output import (
    check_csv_name,
    check_json_name,
    check_outputs,
    check_plot_name,
    print_json,
    print_tables,
    tell,
    tell_written,
    write_plot,
)
from .running import quoted_command
from .values import (
    list_code_files,
    load_families,
    load_method,
    omit_none,
    parse_means,
    parse_number_list,
    parse_parameters,
)

# The three ways to describe a published result, each with the flags that it takes.
_PUBLISHED_FLAGS = {
    "median": "median milestone survival interval level events n shape max_time",
    "points": "points time survival lower upper curve level steps",
    "model": "model family cov_scale at covariates data events n max_time",
}


def run_analyze(flags: AnalyzeFlags) -> None:
    """Call `oj.analyze`, and print its tables or its JSON."""
    if flags.example == (flags.first is not None):
        raise InputError(
            "Give CONTROL and TRIAL, or one file with a column of arms, or --example alone."
        )
    code = [("family", file) for file in list_code_files(flags.family)]
    code += [("method", file) for file in list_code_files(flags.method)]
    inputs = [flags.first, flags.second, *(file for _, file in code)]
    check_outputs({"report": flags.report}, inputs, replace=flags.replace)
    check_report_name(flags.report)

    result = analyze(
        flags.first,
        flags.second,
        example=flags.example,
        family=load_families(flags.family),
        criterion=flags.criterion,
        covariates=flags.covariates,
        strata=flags.strata,
        nelson_aalen=flags.use_nelson_aalen,
        method=load_method(flags.method),
        alternative=flags.alternative,
        alpha=flags.alpha,
        t_max=flags.t_max,
        null_ratio=flags.null_ratio,
        between_study_sd=flags.between_study_sd,
        w=flags.w,
        correct=flags.correct,
        variance=flags.variance,
        weight=flags.weight or None,
        resamples=flags.resamples,
        reselect=flags.reselect,
        seed=flags.seed,
        study=flags.study,
        balance=flags.balance,
        weighting=flags.weighting,
        means=parse_means(flags.mean),
        control_sampling_weights=flags.control_sampling_weights,
        trial_sampling_weights=flags.trial_sampling_weights,
        population=flags.population,
        background_cumulative_hazard=flags.background_cumulative_hazard,
        imputations=flags.imputations,
        impute_from=flags.impute_from,
        milestones=flags.milestone or None,
        periods=flags.period or None,
        subgroups=flags.subgroup or None,
        sensitivity=flags.sensitivity or flags.report is not None,
        confirm=flags.confirm,
        title=flags.title,
        endpoint=flags.endpoint,
        control_label=flags.control_label,
        trial_label=flags.trial_label,
        **flags.reading,
        **_choose_arms(flags),
    )

    # The library was given the user's families and methods, and does not know of their files.
    findings = unpack_findings(result)
    code_inputs = [InputFile.read(role, file) for role, file in code]
    findings = dataclasses.replace(findings, inputs=[*findings.inputs, *code_inputs])
    if flags.report is not None:
        write_page(flags.report, findings, quoted_command.get(), replace=flags.replace)
    if flags.as_json:
        print_json("analysis", encode_findings(findings))
    else:
        print_tables(tabulate_findings(findings), write_conclusion(findings))
    if flags.report is not None:
        tell(f"Wrote the report to {flags.report}")


def _choose_arms(flags: AnalyzeFlags) -> dict[str, Any]:
    """--control ARM is short for --control-arm-value ARM, and likewise --trial ARM."""
    options = {}
    for side, arms in (("control", flags.control), ("trial", flags.trial)):
        if not arms:
            continue
        if flags.reading.keys() & {"arm_value", f"{side}_arm_value"}:
            raise InputError(f"--{side} and --arm-value both choose the arm. Give one of them.")
        options[f"{side}_arm_value"] = arms
    return options


def run_fit(flags: FitFlags) -> None:
    """Fit the controls, and save a reference that holds no patient's row."""
    inputs = [flags.controls, *list_code_files(flags.family)]
    check_outputs({"fit": flags.output}, inputs, replace=flags.replace)
    check_json_name(flags.output)

    controls, fitted = fit_file(
        flags.controls,
        ReadingOptions(flags.reading, flags.confirm),
        families=load_families(flags.family),
        criterion=flags.criterion,
        covariates=flags.covariates,
        strata=flags.strata,
        upper=flags.upper,
        weights=flags.weights,
        sampling_weights=flags.sampling_weights,
        study=flags.study,
        background_hazard=flags.background_hazard,
        imputations=flags.imputations,
        impute_from=flags.impute_from,
        seed=flags.seed,
    )

    reference = check_reference(fitted)
    if flags.output is not None and reference.fit is not None:
        reference.fit.save(flags.output, replace=flags.replace)
    warnings = collect_warnings(controls, fitted)
    if flags.as_json:
        content = {"control": encode_cohort(controls), **encode_reference(reference)}
        print_json("fit-summary", {**content, "warnings": warnings})
    else:
        print_tables(drop_warned_notes(tabulate_fitted_controls(controls, reference), warnings))
    if flags.output is not None:
        tell(f"Saved the fit to {flags.output}")


def run_published(flags: PublishedFlags) -> None:
    """Make a reference from a paper's median or rate, its curve, or its fitted model."""
    inputs = [flags.points, flags.model, flags.data, *list_code_files(flags.family)]
    check_outputs({"fit": flags.output}, inputs, replace=flags.replace)
    check_json_name(flags.output)
    reading = ReadingOptions(flags.reading, flags.confirm)
    _refuse_unused_flags(flags, reading)

    notes: list[Note] = []
    if flags.points:
        reference, notes = _read_published_curve(flags.points, flags, reading)
    elif flags.model:
        reference = _read_published_model(flags.model, flags, reading)
    else:
        reference = _summarise_published(flags)

    if flags.output is not None:
        reference.save(flags.output, replace=flags.replace)
    warnings = [note for note in (*notes, *reference.notes) if note.is_warning]
    if flags.as_json:
        print_json(
            "published", {"fit": encode_fit(reference), "notes": notes, "warnings": warnings}
        )
    else:
        tables = [Table("Data", (), (), notes)] if notes else []
        print_tables(drop_warned_notes([*tables, tabulate_result(reference)], warnings))
    if flags.output is not None:
        tell(f"Saved the reference to {flags.output}")


def _refuse_unused_flags(flags: PublishedFlags, reading: ReadingOptions) -> None:
    way = "points" if flags.points else "model" if flags.model else "median"
    taken = _PUBLISHED_FLAGS[way].split()
    for name in " ".join(_PUBLISHED_FLAGS.values()).split():
        if name not in taken and getattr(flags, name) is not None:
            refuse_options(f"does not go with --{way}", **{name: True})
    if way != "model":
        reading.refuse_side("data", "needs --model")
    if way == "median":
        refuse_options("needs a file", **flags.reading)


def _summarise_published(flags: PublishedFlags) -> Fit:
    rates = parse_number_list("survival", flags.survival)
    figures = omit_none(
        median=flags.median,
        milestone=flags.milestone,
        survival=rates[0] if rates and len(rates) == 1 else rates,
        interval=parse_number_list("interval", flags.interval),
        level=flags.level,
        events=flags.events,
        n=flags.n,
        shape=flags.shape,
        max_time=flags.max_time,
    )
    return published_summary(unit=flags.unit, **figures)


def _read_published_curve(
    path: Path, flags: PublishedFlags, reading: ReadingOptions
) -> tuple[Fit, list[Note]]:
    names = {
        "time": flags.time,
        "survival": flags.survival,
        "lower": flags.lower,
        "upper": flags.upper,
    }
    columns, notes = read_points(path, names, flags.curve, **reading.for_file())
    time, survival, lower, upper = columns
    options = omit_none(lower=lower, upper=upper, level=flags.level, steps=flags.steps)
    return published_curve(time, survival, unit=flags.unit, **options), notes


def _read_published_model(path: Path, flags: PublishedFlags, reading: ReadingOptions) -> Fit:
    families = load_families([flags.family] if flags.family else None)
    if families is None or len(families) > 1 or flags.cov_scale is None:
        raise InputError("--model needs one --family, and --cov-scale natural or log.")
    reference, data_notes = read_published_model(
        path,
        reading,
        family=families[0].fix(**parse_parameters(flags.at)),
        cov_scale=flags.cov_scale,
        covariates=flags.covariates,
        data=flags.data,
        **omit_none(n=flags.n, events=flags.events, max_time=flags.max_time, unit=flags.unit),
    )
    for note in data_notes:
        tell(f"In --data: {note}")
    return reference


def run_reconstruct(flags: ReconstructFlags) -> None:
    """Call `oj.reconstruct` on the points of a digitised curve."""
    inputs = [flags.points, flags.risk_table]
    # A table of rows is recognised only by being the very same, which shows when it is written.
    check_outputs({"rows": flags.output}, inputs, replace=True)
    check_outputs({"plot": flags.plot}, inputs, replace=flags.replace)
    check_plot_name(flags.plot)
    check_csv_name(flags.output)

    reading = ReadingOptions(flags.reading, flags.confirm)
    names = {"time": flags.time, "survival": flags.survival}
    (time, survival), notes = read_points(flags.points, names, flags.curve, **reading.for_file())
    risk_table: dict[str, Any]
    if flags.risk_table is None:
        remedy = "To name a column, give --risk-table as well."
        risk_table = {
            "risk_times": parse_number_list("risk_times", flags.risk_times, remedy),
            "at_risk": parse_number_list("at_risk", flags.at_risk, remedy),
        }
    else:
        names = {"risk_times": flags.risk_times, "at_risk": flags.at_risk}
        columns, table_notes = read_points(
            flags.risk_table, names, flags.curve, **reading.for_file("risk")
        )
        risk_table = dict(zip(names, columns, strict=True))
        notes += table_notes
    patients = reconstruct(
        time,
        survival,
        n=flags.n,
        events=flags.events,
        risk_times=risk_table["risk_times"],
        at_risk=risk_table["at_risk"],
        incidence=flags.incidence,
        steps=flags.steps,
        confirm=flags.confirm,
    )

    if flags.output is not None:
        import pandas as pd

        frame = pd.DataFrame({"time": patients.time, "event": patients.event})
        write_table(frame, flags.output, replace=flags.replace)
    if flags.plot is not None:
        write_plot(
            flags.plot, lambda figure: patients.plot(figure.subplots()), replace=flags.replace
        )
    if flags.as_json:
        print_json("reconstruction", encode_reconstruction(patients, notes))
    else:
        tables = [Table("Data", (), (), notes), tabulate_result(patients)]
        print_tables(drop_warned_notes(tables, collect_warnings(patients)))
    tell_written(flags.output, flags.plot)
