"""`oslrjax design`: power, sample size and two-stage designs."""

import dataclasses
import re
from pathlib import Path
from typing import Annotated, Any

import typer

from .._base.checks import check_choice
from .._base.display import Table
from .._base.errors import InputError
from .._design import single_stage
from .._design.result import Design
from .._design.staged import TwoStageDesign
from .._design.two_stage import two_stage as find_two_stage
from .._family.curve import Curve
from .._files.cohort import Cohort, read_cohort
from .._report.findings import examine
from .._report.tables import reading_table, reference_tables, without_warnings
from .._simulation.scenario import Censoring
from .family_option import (
    FamilyOption,
    chosen_families,
    family_files,
    is_saved_fit,
    parameter_values,
    saved_fit,
)
from .fitting import CriterionOption, fit_cohort
from .json_parts import cohort_json, reference_json
from .output import (
    JsonFlag,
    check_outputs,
    check_picture,
    default_alpha,
    new_figure,
    save_figure,
    show,
    show_json,
    tell,
)
from .reading import Reading, reading_flags
from .running import warnings_so_far

_STEPS = "steps such as 0:1,6:0.6"
_KEYWORDS = re.compile(
    r"\b(n_trial|n_control|hazard_ratio|accrual_rate|accrual_pattern|max_follow_up|follow_up|"
    r"efficacy_alpha|solve_for|(?:interim|conditional|alternative)(?==))\b(=True|=)?"
)


def _flag(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text)


@reading_flags()
def design(
    controls: Annotated[
        Path | None,
        typer.Argument(metavar="[CONTROL]", help="The controls' data file, or a saved fit."),
    ] = None,
    *,
    family: FamilyOption = None,
    criterion: CriterionOption = None,
    at: Annotated[
        list[str] | None, _flag("NAME=VALUE", "In place of CONTROL: each parameter of a curve.")
    ] = None,
    hazard_ratio: Annotated[str | None, _flag("RATIO", f"Or {_STEPS} (from time:ratio).")] = None,
    n_trial: Annotated[int | None, _flag("N", "Gives the power of this many patients.")] = None,
    accrual: Annotated[float | None, _flag("TIME", "The length of recruitment.")] = None,
    accrual_rate: Annotated[
        str | None, _flag("RATE", "In place of --accrual: patients per unit of time, or steps.")
    ] = None,
    accrual_pattern: Annotated[str | None, _flag("STEPS", "Relative rates of recruitment.")] = None,
    follow_up: Annotated[float | None, _flag("TIME", "From the end of recruitment.")] = None,
    dropout: Annotated[float | None, _flag("HAZARD", "Of being lost to follow-up.")] = None,
    max_follow_up: Annotated[float | None, _flag("TIME", "For any one patient.")] = None,
    n_control: Annotated[int | None, _flag("N", "Controls that are yet to be collected.")] = None,
    control_accrual: Annotated[float | None, _flag("TIME", "Theirs, if not the trial's.")] = None,
    control_follow_up: Annotated[float | None, _flag("TIME", "Likewise.")] = None,
    control_dropout: Annotated[float | None, _flag("HAZARD", "With those two.")] = None,
    power: Annotated[float, _flag("P", "The target.")] = 0.8,
    alpha: Annotated[float | None, _flag("LEVEL", "[default: 0.05; one-sided 0.025]")] = None,
    alternative: Annotated[
        str | None, _flag("SIDE", "less, greater or two-sided (the default, in one stage).")
    ] = None,
    w: Annotated[
        float, typer.Option("--w", metavar="W", help="0 is the classical variance, 0.5 Wu's.")
    ] = 0.5,
    conditional: Annotated[
        bool, typer.Option("--conditional", help="Take the fit in hand to be exactly right.")
    ] = False,
    solve_for: Annotated[
        str | None, _flag("NAME", "n-trial (the default), follow-up, hazard-ratio or n-control.")
    ] = None,
    two_stage: Annotated[str | None, _flag("optimal|minimax", "Add an interim look.")] = None,
    efficacy_alpha: Annotated[float | None, _flag("LEVEL", "Spent at the interim look.")] = None,
    interim: Annotated[float | None, _flag("TIME", "Of the look; by default the best.")] = None,
    non_binding: Annotated[
        bool, typer.Option("--non-binding", help="The futility stop may be overruled.")
    ] = False,
    runs: Annotated[int | None, _flag("N", "Check the design in this many simulated runs.")] = None,
    procedure: Annotated[str | None, _flag("NAME", "The test to simulate.")] = None,
    refine: Annotated[
        bool, typer.Option("--refine", help="Adjust the size until simulated power is on target.")
    ] = False,
    seed: Annotated[int | None, _flag("N", "For the simulation.  [default: 0]")] = None,
    plot: Annotated[Path | None, _flag("FILE", "Draw power curves: .png, .svg or .pdf.")] = None,
    as_json: JsonFlag = False,
    reading: Reading,
) -> None:
    """Find a trial's size or power, from controls, a saved fit or a known curve."""
    check_outputs([plot], [controls, *family_files(family)])
    check_picture(plot)
    staging = _given(efficacy_alpha=efficacy_alpha, interim=interim)
    if two_stage is None:
        _refuse("needs --two-stage", **staging, non_binding=non_binding)
    else:
        check_choice("--two-stage", two_stage, ("optimal", "minimax"))
        single = {"solve_for": solve_for, "procedure": procedure, "refine": refine, "plot": plot}
        _refuse("does not go with --two-stage", **single, n_trial=n_trial)
        if alternative not in (None, "less"):
            raise InputError("A two-stage design is one-sided, for less. Leave out --alternative.")
    if runs is None:
        _refuse("needs --runs", procedure=procedure, refine=refine, seed=seed)
    alternative = alternative or ("less" if two_stage else "two-sided")
    options = _given(
        hazard_ratio=_steps("--hazard-ratio", hazard_ratio),
        n_trial=n_trial,
        accrual=accrual,
        accrual_rate=_steps("--accrual-rate", accrual_rate),
        accrual_pattern=_steps("--accrual-pattern", accrual_pattern),
        follow_up=follow_up,
        dropout=dropout,
        max_follow_up=max_follow_up,
        n_control=n_control,
        control_censoring=_censoring(control_accrual, control_follow_up, control_dropout),
        alpha=default_alpha(alternative) if alpha is None else alpha,
        w=w,
        conditional=conditional,
    )
    unknown = solve_for and solve_for.replace("-", "_")
    if hazard_ratio is None and unknown != "hazard_ratio":
        raise InputError("Give the effect as --hazard-ratio, or use --solve-for hazard-ratio.")
    cohort, fitted = _reference(controls, family, criterion, at, reading)
    reference = None if at else examine(fitted)

    found: Design | TwoStageDesign
    simulation = _given(runs=runs, seed=seed)
    try:
        if two_stage:
            options |= staging | {"criterion": two_stage, "binding": not non_binding}
            found = find_two_stage(fitted, power=power, **options)
        elif n_trial is not None and unknown is None:
            found = single_stage.power(fitted, target=power, alternative=alternative, **options)
        else:
            options |= {"alternative": alternative, "solve_for": unknown or "n_trial"}
            found = single_stage.sample_size(fitted, power=power, **options)
        if refine and isinstance(found, Design):
            found = found.refine(procedure=procedure, **simulation)
            # Other runs than those that chose the size.
            simulation["seed"] = (seed or 0) + 1
        simulation |= _given(procedures=procedure)
        checked = None if runs is None else found.simulate(**simulation).to_dict("records")
    except InputError as error:
        raise InputError(_in_flags(str(error))) from error

    if plot is not None and isinstance(found, Design):
        from ..plot import power as draw

        figure = new_figure()
        draw(found, ax=figure.subplots())
        save_figure(figure, plot)
    if as_json:
        names = [field.name for field in dataclasses.fields(found) if field.name[0] != "_"]
        content = {name: getattr(found, name) for name in names}
        content |= {"scenario": found.scenario._columns(), "runs": runs, "simulation": checked}
        content |= {"control": cohort and cohort_json(cohort)}
        content |= reference_json(reference) if reference else {}
        kind = "two-stage-design" if two_stage else "design"
        show_json(kind, content | {"warnings": warnings_so_far()})
    else:
        tables = [reading_table({"controls": cohort})] if cohort else []
        tables += reference_tables(reference) if reference else [fitted._table()]
        tables.append(found._table())
        if checked:
            rows = [list(row.values()) for row in checked]
            tables.append(Table(f"Check in {runs:,} simulated runs", list(checked[0]), rows))
        show(*without_warnings(tables, warnings_so_far()))
    if plot is not None:
        tell(f"Wrote {plot}")


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _refuse(reason: str, **flags: Any) -> None:
    for name, value in flags.items():
        if value is not None and value is not False:
            raise InputError(f"--{name.replace('_', '-')} {reason}.")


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
        raise InputError(f"{flag} takes a number, or {_STEPS}, not {text!r}.") from None


def _censoring(accrual: Any, follow_up: Any, dropout: Any) -> Censoring | None:
    given = _given(accrual=accrual, follow_up=follow_up, dropout=dropout)
    if given and None in (accrual, follow_up):
        raise InputError("Describe the controls with --control-accrual and --control-follow-up.")
    return Censoring(**given) if given else None


def _reference(
    path: Path | None,
    family: list[str] | None,
    criterion: str | None,
    at: list[str] | None,
    reading: Reading,
) -> tuple[Cohort | None, Any]:
    if (path is None) == (not at):
        raise InputError(
            "Give CONTROL, or a known curve as in --family weibull --at shape=1.2 --at scale=10."
        )
    if path is not None and not is_saved_fit(path):
        cohort = read_cohort(path, **reading.options())
        return cohort, fit_cohort(chosen_families(family), cohort, {}, criterion)
    _refuse("needs a data file", criterion=criterion, **reading.given)
    curve: Curve
    if path is not None:
        curve = saved_fit(path, family)
    elif len(families := chosen_families(family)) == 1:
        curve = families[0].at(**parameter_values(at or []))
    else:
        raise InputError("--at gives the parameters of one family. Name it with --family.")
    return None, curve
