"""`oslrjax design`: power, sample size and designs with looks."""

from typing import Any

from .. import plot
from .._design import Design, MonitoredDesign, power, sample_size, sequential, two_stage
from .._fitting import Selection
from .._inference import build_spec
from .._models import Curve
from .._report import (
    InputFile,
    PlannedTrial,
    check_report_name,
    encode_design,
    tabulate_design,
    write_design_page,
)
from .._simulation import Censoring
from .._util import InputError, check_choice, refuse_options
from .._workflow import ReadingOptions, choose_design_method, prepare_design_inputs
from .flags.design import STEPS, DesignFlags
from .output import (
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
    parse_number_list,
    parse_parameters,
)


def run_design(flags: DesignFlags) -> None:
    """Call `oj.power`, `oj.sample_size`, `oj.two_stage` or `oj.sequential`."""
    inputs = [
        ("controls", flags.controls),
        ("patients", flags.data),
        *(("family", file) for file in list_code_files(flags.family)),
        *(("method", file) for file in list_code_files(flags.method)),
    ]
    outputs = {"report": flags.report, "plot": flags.plot, "design": flags.output}
    check_json_name(flags.output)
    check_outputs(outputs, [path for _, path in inputs], replace=flags.replace)
    check_report_name(flags.report)
    check_plot_name(flags.plot)
    _refuse_unused_flags(flags)
    options = _parse_scenario(flags)

    reading = ReadingOptions(flags.reading, flags.confirm)
    prepared = prepare_design_inputs(
        flags.controls,
        reading,
        families=load_families(flags.family),
        parameters=parse_parameters(flags.at),
        criterion=flags.criterion,
        covariates=flags.covariates,
        sampling_weights=flags.sampling_weights,
        study=flags.study,
        imputation=omit_none(
            imputations=flags.imputations,
            impute_from=flags.impute_from,
            seed=flags.seed if _is_imputing(flags) else None,
        ),
        data=flags.data,
    )
    for note in prepared.data_notes:
        tell(f"In --data: {note}")
    options["method"] = choose_design_method(
        load_method(flags.method),
        has_control_rows=prepared.has_control_rows,
        is_about_family=bool(flags.family or flags.w is not None or flags.conditional),
    )
    options |= omit_none(data=prepared.data, unit=prepared.unit)
    design = _find_design(prepared.reference, flags, options)

    simulation = omit_none(runs=flags.runs, seed=flags.seed)
    if flags.refine and isinstance(design, Design):
        design = design.refine(procedure=flags.procedure, **simulation)
        # The check needs other runs than those that chose the size.
        simulation["seed"] = (flags.seed or 0) + 1
    check = None
    if flags.runs is not None:
        check = design.simulate(**simulation, **omit_none(procedures=flags.procedure))

    if flags.plot is not None:
        draw: Any = plot.power if isinstance(design, Design) else plot.bounds
        write_plot(
            flags.plot, lambda figure: draw(design, ax=figure.subplots()), replace=flags.replace
        )
    if flags.output is not None and isinstance(design, MonitoredDesign):
        design.save(flags.output, replace=flags.replace)
    planned = PlannedTrial(
        design=design,
        reference=prepared.reference,
        controls=prepared.controls,
        runs=flags.runs,
        simulated_check=check,
    )
    if flags.report is not None:
        write_design_page(
            flags.report,
            planned,
            quoted_command.get(),
            title=flags.title,
            inputs=[InputFile.read(role, path) for role, path in inputs if path is not None],
            replace=flags.replace,
        )
    if flags.as_json:
        print_json(planned.kind, encode_design(planned))
    else:
        print_tables(tabulate_design(planned))
    if flags.report is not None:
        tell(f"Wrote the report to {flags.report}")
    tell_written(flags.plot, flags.output)


def _name_staging_flag(flags: DesignFlags) -> str | None:
    """Return the flag that asks for a design with looks, if one was given."""
    if flags.two_stage:
        return "--two-stage"
    if flags.events is not None:
        return "--events"
    return None if flags.looks is None else "--looks"


def _refuse_unused_flags(flags: DesignFlags) -> None:
    """The flags choose among four functions, and each must be one that the chosen one takes."""
    if flags.two_stage is None:
        refuse_options(
            "needs --two-stage",
            efficacy_alpha=flags.efficacy_alpha,
            interim=flags.interim,
            non_binding=flags.non_binding,
        )
    else:
        check_choice("two_stage", flags.two_stage, ("optimal", "minimax"))
        refuse_options(
            "does not go with --two-stage",
            n_trial=flags.n_trial,
            looks=flags.looks,
            events=flags.events,
        )
    if flags.looks is None and flags.events is None:
        refuse_options("needs --looks", spending=flags.spending, futility=flags.futility)
    if staging_flag := _name_staging_flag(flags):
        refuse_options(
            f"does not go with {staging_flag}",
            solve_for=flags.solve_for,
            procedure=flags.procedure,
            refine=flags.refine,
            t_max=flags.t_max,
        )
        if flags.alternative not in (None, "less"):
            raise InputError(
                f"With {staging_flag} a design is one-sided, for less. Leave out --alternative."
            )
    else:
        refuse_options("needs --two-stage or --looks", output=flags.output)
    if flags.report is None:
        refuse_options("needs --report", title=flags.title)
    if flags.runs is None:
        seed = None if _is_imputing(flags) else flags.seed
        refuse_options("needs --runs", procedure=flags.procedure, refine=flags.refine, seed=seed)


def _is_imputing(flags: DesignFlags) -> bool:
    return ReadingOptions(flags.reading, flags.confirm).for_file().get("missing") == "impute"


def _choose_alternative(flags: DesignFlags) -> str:
    return flags.alternative or ("less" if _name_staging_flag(flags) else "two-sided")


def _parse_scenario(flags: DesignFlags) -> dict[str, Any]:
    """Return the arguments that all four functions take."""
    usual_alpha = build_spec(alternative=_choose_alternative(flags)).level
    options = omit_none(
        hazard_ratio=_parse_steps("--hazard-ratio", flags.hazard_ratio),
        n_trial=flags.n_trial,
        accrual=flags.accrual,
        accrual_rate=_parse_steps("--accrual-rate", flags.accrual_rate),
        accrual_pattern=_parse_steps("--accrual-pattern", flags.accrual_pattern),
        follow_up=flags.follow_up,
        dropout=flags.dropout,
        max_follow_up=flags.max_follow_up,
        n_control=flags.n_control,
        control_censoring=_parse_control_censoring(flags),
        alpha=usual_alpha if flags.alpha is None else flags.alpha,
        w=_parse_number_or_name(flags.w),
        confirm=flags.confirm,
        conditional=flags.conditional,
        null_ratio=flags.null_ratio,
        between_study_sd=flags.between_study_sd,
    )
    if flags.hazard_ratio is None and _parse_unknown(flags) != "hazard_ratio":
        raise InputError("Give the effect as --hazard-ratio, or use --solve-for hazard-ratio.")
    return options


def _find_design(
    reference: Curve | Selection, flags: DesignFlags, options: dict[str, Any]
) -> Design | MonitoredDesign:
    if flags.two_stage:
        return two_stage(
            reference,
            power=flags.power,
            criterion=flags.two_stage,
            binding=not flags.non_binding,
            **omit_none(efficacy_alpha=flags.efficacy_alpha, interim=flags.interim),
            **options,
        )
    if _name_staging_flag(flags):
        staging = omit_none(
            looks=None if flags.looks is None else _parse_looks(flags.looks),
            events=True if flags.events == "auto" else parse_number_list("events", flags.events),
            spending=_parse_spending("spending", flags.spending),
            futility=_parse_spending("futility", flags.futility),
        )
        return sequential(reference, power=flags.power, **staging, **options)
    options = options | omit_none(t_max=flags.t_max)
    alternative, unknown = _choose_alternative(flags), _parse_unknown(flags)
    if flags.n_trial is not None and unknown is None:
        return power(reference, target=flags.power, alternative=alternative, **options)
    return sample_size(
        reference,
        power=flags.power,
        alternative=alternative,
        solve_for=unknown or "n_trial",
        **options,
    )


def _parse_unknown(flags: DesignFlags) -> str | None:
    return None if flags.solve_for is None else flags.solve_for.replace("-", "_")


def _parse_number_or_name(text: str | None) -> float | str | None:
    if text is None:
        return None
    try:
        return float(text)
    except ValueError:
        return text


def _parse_spending(name: str, text: str | None) -> list[float] | float | str | None:
    return parse_number_list(name, text) if text and "," in text else _parse_number_or_name(text)


def _parse_looks(text: str) -> Any:
    """Return a number of looks, or their fractions. The library checks that a number is whole."""
    try:
        return [float(part) for part in text.split(",")] if "," in text else float(text)
    except ValueError:
        raise InputError(
            f"--looks takes a number, or fractions such as 0.4,0.7,1, not {text!r}."
        ) from None


def _parse_steps(flag: str, text: str | None) -> float | list[tuple[float, float]] | None:
    """Parse one number, or steps in time such as 0:1,6:0.6."""
    if text is None:
        return None
    try:
        if ":" not in text:
            return float(text)
        steps = [step.split(":") for step in text.split(",")]
        return [(float(time), float(value)) for time, value in steps]
    except ValueError:
        raise InputError(f"{flag} takes a number, or {STEPS}, not {text!r}.") from None


def _parse_control_censoring(flags: DesignFlags) -> Censoring | None:
    settings = omit_none(
        accrual=flags.control_accrual,
        follow_up=flags.control_follow_up,
        dropout=flags.control_dropout,
    )
    if not settings:
        return None
    if flags.control_accrual is None or flags.control_follow_up is None:
        raise InputError("Describe the controls with --control-accrual and --control-follow-up.")
    return Censoring(**settings)
