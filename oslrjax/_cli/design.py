"""`oslrjax design`: power, sample size and designs with looks."""

import dataclasses
import re
from typing import Any

from .._design import Design, MonitoredDesign, sequential, single_stage
from .._design import two_stage as find_two_stage
from .._inference import build_spec
from .._io import FileCohort, read_patients
from .._models import Curve, reference_of
from .._report import examine, reading_table, reference_tables, warnings_of, without_warnings
from .._simulation import Censoring
from .._util import InputError, Table, check_choice
from .._workflow import covariate_columns, fit_cohort, formulas, is_saved_fit, labels
from .family_option import (
    chosen_families,
    family_files,
    parameter_values,
    saved_fit,
)
from .flags.design import STEPS, DesignFlags
from .json_parts import cohort_json, reference_json
from .options import given, refuse
from .output import (
    check_json,
    check_outputs,
    check_picture,
    new_figure,
    save_figure,
    show,
    show_json,
    tell,
)
from .reading import read_data

_KEYWORDS = re.compile(
    r"\b(n_trial|n_control|hazard_ratio|accrual_rate|accrual_pattern|max_follow_up|follow_up|"
    r"efficacy_alpha|solve_for|^(?:looks|spending|futility|method(?= must))|"
    r"(?:interim|conditional|alternative)(?==))\b(=True|=)?"
)


def design(flags: DesignFlags) -> None:
    alternative = flags.alternative
    check_json(flags.output)
    inputs = [flags.controls, flags.data, *family_files(flags.family)]
    check_outputs({"plot": flags.plot, "design": flags.output}, inputs, replace=flags.replace)
    check_picture(flags.plot)
    staging = given(efficacy_alpha=flags.efficacy_alpha, interim=flags.interim)
    spending = given(spending=flags.spending, futility=flags.futility)
    staged = "--two-stage" if flags.two_stage else "--looks" if flags.looks is not None else None
    if flags.two_stage is None:
        refuse("needs --two-stage", **staging, non_binding=flags.non_binding)
    else:
        check_choice("--two-stage", flags.two_stage, ("optimal", "minimax"))
        refuse("does not go with --two-stage", n_trial=flags.n_trial, looks=flags.looks)
    if flags.looks is None:
        refuse("needs --looks", **spending)
    if staged:
        single = {"solve_for": flags.solve_for, "procedure": flags.procedure}
        refuse(f"does not go with {staged}", **single, refine=flags.refine)
        if alternative not in (None, "less"):
            raise InputError(
                f"With {staged} a design is one-sided, for less. Leave out --alternative."
            )
    else:
        refuse("needs --two-stage or --looks", output=flags.output)
    if flags.runs is None:
        refuse("needs --runs", procedure=flags.procedure, refine=flags.refine, seed=flags.seed)
    alternative = alternative or ("less" if staged else "two-sided")
    options = given(
        hazard_ratio=_steps("--hazard-ratio", flags.hazard_ratio),
        n_trial=flags.n_trial,
        accrual=flags.accrual,
        accrual_rate=_steps("--accrual-rate", flags.accrual_rate),
        accrual_pattern=_steps("--accrual-pattern", flags.accrual_pattern),
        follow_up=flags.follow_up,
        dropout=flags.dropout,
        max_follow_up=flags.max_follow_up,
        n_control=flags.n_control,
        control_censoring=_censoring(
            flags.control_accrual, flags.control_follow_up, flags.control_dropout
        ),
        alpha=build_spec(alternative=alternative).level if flags.alpha is None else flags.alpha,
        w=flags.w and _number_or_word(flags.w),
        confirm=flags.reading.confirm,
        conditional=flags.conditional,
        null_ratio=flags.null_ratio,
        between_study_sd=flags.between_study_sd,
    )
    unknown = flags.solve_for and flags.solve_for.replace("-", "_")
    if flags.hazard_ratio is None and unknown != "hazard_ratio":
        raise InputError("Give the effect as --hazard-ratio, or use --solve-for hazard-ratio.")
    cohort, fitted = _reference(flags)
    options["method"] = _method(flags, has_rows=cohort is not None)
    options |= {} if cohort else given(unit=flags.reading.given.get("unit"))
    if bool(reference_of(fitted).formulas) != (flags.data is not None):
        raise InputError(
            "Covariates and --data go together: --data is a table of patients like those whom the "
            "trial will recruit. For patients like the controls, give the controls' file."
        )
    terms = [own.formula for own in reference_of(fitted).formulas.values()]
    options |= given(data=read_data(flags.data, flags.reading, terms, cohort))
    reference = None if flags.at else examine(fitted)

    found: Design | MonitoredDesign
    simulation = given(runs=flags.runs, seed=flags.seed)
    try:
        if flags.two_stage:
            options |= staging | {"criterion": flags.two_stage, "binding": not flags.non_binding}
            found = find_two_stage(fitted, power=flags.power, **options)
        elif flags.looks is not None:
            options |= {name: _number_or_word(own) for name, own in spending.items()}
            found = sequential(fitted, looks=_looks(flags.looks), power=flags.power, **options)
        elif flags.n_trial is not None and unknown is None:
            found = single_stage.power(
                fitted, target=flags.power, alternative=alternative, **options
            )
        else:
            options |= {"alternative": alternative, "solve_for": unknown or "n_trial"}
            found = single_stage.sample_size(fitted, power=flags.power, **options)
        if flags.refine and isinstance(found, Design):
            found = found.refine(procedure=flags.procedure, **simulation)
            # Other runs than those that chose the size.
            simulation["seed"] = (flags.seed or 0) + 1
        simulation |= given(procedures=flags.procedure)
        checked = None if flags.runs is None else found.simulate(**simulation).to_dict("records")
    except InputError as error:
        raise InputError(_in_flags(str(error))) from error

    if flags.plot is not None:
        from .. import plot

        figure = new_figure()
        draw: Any = plot.bounds if staged else plot.power
        draw(found, ax=figure.subplots())
        save_figure(figure, flags.plot, replace=flags.replace)
    if flags.output is not None and isinstance(found, MonitoredDesign):
        found.save(flags.output, replace=flags.replace)
    warnings = warnings_of(cohort, fitted, found)
    if flags.as_json:
        names = [field.name for field in dataclasses.fields(found) if field.name[0] != "_"]
        content = {name: getattr(found, name) for name in names}
        content |= {
            "scenario": found.scenario._columns(),
            "runs": flags.runs,
            "simulation": checked,
        }
        content |= {"control": cohort and cohort_json(cohort)}
        content |= reference_json(reference) if reference else {}
        kind = (
            "two-stage-design" if flags.two_stage else "sequential-design" if staged else "design"
        )
        show_json(kind, content | {"warnings": warnings})
    else:
        tables = [reading_table({"controls": cohort})] if cohort else []
        # The cox test uses no family. Only its looks show the paper's test beside it.
        if staged or found.method != "cox" or flags.n_control is not None:
            tables += reference_tables(reference) if reference else [fitted._table()]
        tables.append(found._table())
        if checked:
            rows = [list(row.values()) for row in checked]
            tables.append(Table(f"Check in {flags.runs:,} simulated runs", list(checked[0]), rows))
        show(*without_warnings(tables, warnings))
    for path in filter(None, (flags.plot, flags.output)):
        tell(f"Wrote {path}")


def _method(flags: DesignFlags, has_rows: bool) -> str | None:
    """The cox test, unless the user has named a test or asked for something about a family."""
    about_a_family = flags.family or flags.w is not None or flags.conditional
    return flags.method or ("cox" if has_rows and not about_a_family else None)


def _number_or_word(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _looks(text: str) -> Any:
    try:
        return [float(own) for own in text.split(",")] if "," in text else float(text)
    except ValueError:
        raise InputError(
            f"--looks takes a number, or fractions such as 0.4,0.7,1, not {text!r}."
        ) from None


def _in_flags(message: str) -> str:
    message = message.replace(", or use oj.power", "").replace("needs accrual", "needs --accrual")
    return _KEYWORDS.sub(lambda m: f"--{m[1].replace('_', '-')}{' ' * (m[2] == '=')}", message)


def _steps(flag: str, text: str | None) -> Any:
    if text is None:
        return None
    try:
        pairs = (part.split(":") for part in text.split(","))
        return [(float(a), float(b)) for a, b in pairs] if ":" in text else float(text)
    except ValueError:
        raise InputError(f"{flag} takes a number, or {STEPS}, not {text!r}.") from None


def _censoring(accrual: Any, follow_up: Any, dropout: Any) -> Censoring | None:
    own = given(accrual=accrual, follow_up=follow_up, dropout=dropout)
    if own and None in (accrual, follow_up):
        raise InputError("Describe the controls with --control-accrual and --control-follow-up.")
    return Censoring(**own) if own else None


def _reference(flags: DesignFlags) -> tuple[FileCohort | None, Any]:
    path, family, at, reading = flags.controls, flags.family, flags.at, flags.reading
    if (path is None) == (not at):
        raise InputError(
            "Give CONTROL, or a known curve as in --family weibull --at shape=1.2 --at scale=10."
        )
    if path is not None and not is_saved_fit(path):
        cohort = read_patients(
            path,
            needed=covariate_columns(formulas(flags.covariates).values(), flags.study),
            **reading.options(),
        )
        own = chosen_families(family), cohort, formulas(flags.covariates), flags.criterion
        return cohort, fit_cohort(
            *own, study=labels(cohort, flags.study, "study"), confirm=reading.confirm
        )
    fitting = {"criterion": flags.criterion, "covariates": flags.covariates, "study": flags.study}
    # Without a file, --unit is that of the curve and the scenario.
    refuse(
        "needs a data file",
        **fitting,
        **{k: x for k, x in reading.options().items() if k not in ("unit", "confirm")},
    )
    curve: Curve
    if path is not None:
        curve = saved_fit(path, family)
    elif len(families := chosen_families(family)) == 1:
        curve = families[0].at(**parameter_values(at or []))
    else:
        raise InputError("--at gives the parameters of one family. Name it with --family.")
    return None, curve
