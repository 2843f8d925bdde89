"""The flags of `oslrjax design`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from .reading import Reading, reading_flags
from .shared import (
    CovariatesOption,
    CriterionOption,
    FamilyOption,
    JsonFlag,
    NullRatioOption,
    StudyOption,
    StudySdOption,
)

STEPS = "steps such as 0:1,6:0.6"


def _flag(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text)


@reading_flags()
@dataclass(frozen=True, kw_only=True)
class DesignFlags:
    """Find a trial's size or power, from controls, a saved fit or a known curve."""

    controls: Annotated[
        Path | None,
        typer.Argument(metavar="[CONTROL]", help="The controls' data file, or a saved fit."),
    ] = None
    family: FamilyOption = None
    criterion: CriterionOption = None
    covariates: CovariatesOption = None
    data: Annotated[
        Path | None, _flag("FILE", "With covariates: patients like those of the planned trial.")
    ] = None
    study: StudyOption = None
    between_study_sd: StudySdOption = None
    null_ratio: NullRatioOption = 1.0
    at: Annotated[
        list[str] | None, _flag("NAME=VALUE", "In place of CONTROL: each parameter of a curve.")
    ] = None
    hazard_ratio: Annotated[str | None, _flag("RATIO", f"Or {STEPS} (from time:ratio).")] = None
    n_trial: Annotated[int | None, _flag("N", "Gives the power of this many patients.")] = None
    accrual: Annotated[float | None, _flag("TIME", "The length of recruitment.")] = None
    accrual_rate: Annotated[
        str | None, _flag("RATE", "In place of --accrual: patients per unit of time, or steps.")
    ] = None
    accrual_pattern: Annotated[str | None, _flag("STEPS", "Relative rates of recruitment.")] = None
    follow_up: Annotated[float | None, _flag("TIME", "From the end of recruitment.")] = None
    dropout: Annotated[float | None, _flag("HAZARD", "Of being lost to follow-up.")] = None
    max_follow_up: Annotated[float | None, _flag("TIME", "For any one patient.")] = None
    n_control: Annotated[int | None, _flag("N", "Controls that are yet to be collected.")] = None
    control_accrual: Annotated[float | None, _flag("TIME", "Theirs, if not the trial's.")] = None
    control_follow_up: Annotated[float | None, _flag("TIME", "Likewise.")] = None
    control_dropout: Annotated[float | None, _flag("HAZARD", "With those two.")] = None
    power: Annotated[float, _flag("P", "The target.")] = 0.8
    alpha: Annotated[float | None, _flag("LEVEL", "[default: 0.05; one-sided 0.025]")] = None
    alternative: Annotated[
        str | None, _flag("SIDE", "less, greater or two-sided (the default, in one stage).")
    ] = None
    w: Annotated[
        float, typer.Option("--w", metavar="W", help="0 is the classical variance, 0.5 Wu's.")
    ] = 0.5
    conditional: Annotated[
        bool, typer.Option("--conditional", help="Take the fit in hand to be exactly right.")
    ] = False
    solve_for: Annotated[
        str | None, _flag("NAME", "n-trial (the default), follow-up, hazard-ratio or n-control.")
    ] = None
    two_stage: Annotated[str | None, _flag("optimal|minimax", "Add an interim look.")] = None
    efficacy_alpha: Annotated[float | None, _flag("LEVEL", "Spent at the interim look.")] = None
    interim: Annotated[float | None, _flag("TIME", "Of the look; by default the best.")] = None
    non_binding: Annotated[
        bool, typer.Option("--non-binding", help="The futility stop may be overruled.")
    ] = False
    runs: Annotated[int | None, _flag("N", "Check the design in this many simulated runs.")] = None
    procedure: Annotated[str | None, _flag("NAME", "The test to simulate.")] = None
    refine: Annotated[
        bool, typer.Option("--refine", help="Adjust the size until simulated power is on target.")
    ] = False
    seed: Annotated[int | None, _flag("N", "For the simulation.  [default: 0]")] = None
    plot: Annotated[Path | None, _flag("FILE", "Draw power curves: .png, .svg or .pdf.")] = None
    as_json: JsonFlag = False
    reading: Reading
