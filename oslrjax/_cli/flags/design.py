"""The flags of `oslrjax design`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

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
    flag,
)
from .writing import ReplaceFlag

STEPS = "steps such as 0:1,6:0.6"


@reading_flags(data=True)
@dataclass(frozen=True, kw_only=True)
class DesignFlags:
    """Find a trial's size or power, from controls, a saved fit or a known curve.

    It needs CONTROL or else --family with --at, then --hazard-ratio, --follow-up, and --accrual or
    --accrual-rate. From the controls' rows it plans the cox test, unless you name a family.

    \b
    Examples:
      oslrjax design control.csv --hazard-ratio 0.7 --accrual 24 --follow-up 12
      oslrjax design reference.json --hazard-ratio 0.5 --accrual-rate 2 --follow-up 12 \\
          --two-stage optimal --output design.json
      oslrjax design reference.json --hazard-ratio 0.65 --accrual-rate 4 --follow-up 12 \\
          --looks 0.4,0.7,1 --futility obrien_fleming --output plan.json
    """

    controls: Annotated[
        Path | None,
        typer.Argument(metavar="[CONTROL]", help="The controls' data file, or a saved fit."),
    ] = None
    family: FamilyOption = None
    criterion: CriterionOption = None
    covariates: CovariatesOption = None
    data: Annotated[
        Path | None, flag("FILE", "With covariates: patients like those of the planned trial.")
    ] = None
    study: StudyOption = None
    between_study_sd: StudySdOption = None
    null_ratio: NullRatioOption = 1.0
    at: Annotated[
        list[str] | None, flag("NAME=VALUE", "In place of CONTROL: each parameter of a curve.")
    ] = None
    hazard_ratio: Annotated[str | None, flag("RATIO", f"Or {STEPS} (from time:ratio).")] = None
    n_trial: Annotated[int | None, flag("N", "Gives the power of this many patients.")] = None
    accrual: Annotated[float | None, flag("TIME", "The length of recruitment.")] = None
    accrual_rate: Annotated[
        str | None, flag("RATE", "In place of --accrual: patients per unit of time, or steps.")
    ] = None
    accrual_pattern: Annotated[str | None, flag("STEPS", "Relative rates of recruitment.")] = None
    follow_up: Annotated[float | None, flag("TIME", "From the end of recruitment.")] = None
    dropout: Annotated[float | None, flag("HAZARD", "Of being lost to follow-up.")] = None
    max_follow_up: Annotated[float | None, flag("TIME", "For any one patient.")] = None
    n_control: Annotated[int | None, flag("N", "Controls that are yet to be collected.")] = None
    control_accrual: Annotated[float | None, flag("TIME", "Theirs, if not the trial's.")] = None
    control_follow_up: Annotated[float | None, flag("TIME", "Likewise.")] = None
    control_dropout: Annotated[float | None, flag("HAZARD", "With those two.")] = None
    power: Annotated[float, flag("P", "The target.")] = 0.8
    alpha: Annotated[float | None, flag("LEVEL", "[default: 0.05; one-sided 0.025]")] = None
    alternative: Annotated[
        str | None, flag("SIDE", "less, greater or two-sided (the default, in one stage).")
    ] = None
    method: Annotated[
        str | None, flag("NAME", "The test: cox, default, asymptotic, signed_root or calibrated.")
    ] = None
    w: Annotated[
        str | None,
        typer.Option("--w", metavar="W", help="For the paper's Z: 0, 0.5 or uncorrelated."),
    ] = None
    conditional: Annotated[
        bool, typer.Option("--conditional", help="Take the fit in hand to be exactly right.")
    ] = False
    solve_for: Annotated[
        str | None, flag("NAME", "n-trial (the default), follow-up, hazard-ratio or n-control.")
    ] = None
    two_stage: Annotated[str | None, flag("optimal|minimax", "Add an interim look.")] = None
    efficacy_alpha: Annotated[float | None, flag("LEVEL", "Spent at the interim look.")] = None
    interim: Annotated[float | None, flag("TIME", "Of the look; by default the best.")] = None
    non_binding: Annotated[
        bool, typer.Option("--non-binding", help="The futility stop may be overruled.")
    ] = False
    looks: Annotated[
        str | None, flag("N|FRACTIONS", "Plan several looks, such as 3 or 0.4,0.7,1.")
    ] = None
    spending: Annotated[
        str | None, flag("NAME", "obrien_fleming (the default), pocock or a number gamma.")
    ] = None
    futility: Annotated[
        str | None, flag("NAME", "Likewise, for futility bounds that do not bind.")
    ] = None
    runs: Annotated[int | None, flag("N", "Check the design in this many simulated runs.")] = None
    procedure: Annotated[str | None, flag("NAME", "The test to simulate.")] = None
    refine: Annotated[
        bool, typer.Option("--refine", help="Adjust the size until simulated power is on target.")
    ] = False
    seed: Annotated[int | None, flag("N", "For the simulation.  [default: 0]")] = None
    plot: Annotated[
        Path | None, flag("FILE", "Draw the power, or the bounds: .png, .svg, .pdf.")
    ] = None
    output: Annotated[Path | None, flag("FILE.json", "Save a design with looks, for look.")] = None
    replace: ReplaceFlag = False
    as_json: JsonFlag = False
    reading: Reading
