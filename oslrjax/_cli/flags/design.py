"""The flags of the commands that plan and monitor a trial: design and look."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import typer

from .shared import (
    ConfirmOption,
    CovariatesOption,
    CriterionOption,
    FamilyOption,
    GivenFlags,
    ImputationsOption,
    ImputeFromOption,
    JsonFlag,
    NullRatioOption,
    ReadingFlags,
    ReplaceFlag,
    ReportFlags,
    StudyOption,
    StudySdOption,
    flag,
)

STEPS = "steps such as 0:1,6:0.6"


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
    sampling_weights: Annotated[
        str | None, flag("COLUMN", "The controls', such as propensity weights.")
    ] = None
    imputations: ImputationsOption = None
    impute_from: ImputeFromOption = None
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
    control_accrual: Annotated[float | None, flag("TIME", "The controls', if not the trial's.")] = (
        None
    )
    control_follow_up: Annotated[float | None, flag("TIME", "Likewise.")] = None
    control_dropout: Annotated[float | None, flag("HAZARD", "With those two.")] = None
    power: Annotated[float, flag("P", "The target.")] = 0.8
    alpha: Annotated[float | None, flag("LEVEL", "[default: 0.05; one-sided 0.025]")] = None
    alternative: Annotated[
        str | None, flag("SIDE", "less, greater or two-sided (the default, in one stage).")
    ] = None
    method: Annotated[
        str | None,
        flag(
            "NAME",
            "The test: cox, default, asymptotic, signed_root, calibrated, survival, gray, FILE.py.",
        ),
    ] = None
    t_max: Annotated[float | None, flag("TIME", "At which --method survival tests.")] = None
    w: Annotated[
        str | None,
        typer.Option("--w", metavar="W", help="For the paper's Z: 0, 0.5 or uncorrelated."),
    ] = None
    conditional: Annotated[
        bool, typer.Option("--conditional", help="Plan for the power if the fit is exact.")
    ] = False
    solve_for: Annotated[
        str | None, flag("NAME", "n-trial (the default), follow-up, hazard-ratio or n-control.")
    ] = None
    two_stage: Annotated[str | None, flag("optimal|minimax", "Add an interim look.")] = None
    efficacy_alpha: Annotated[float | None, flag("ALPHA", "Spent at the interim look.")] = None
    interim: Annotated[float | None, flag("TIME", "Of the look; by default the best.")] = None
    non_binding: Annotated[
        bool, typer.Option("--non-binding", help="The futility stop may be overruled.")
    ] = False
    looks: Annotated[
        str | None, flag("N|FRACTIONS", "Plan several looks, such as 3 or 0.4,0.7,1.")
    ] = None
    events: Annotated[
        str | None,
        flag("COUNTS|auto", "Look at events such as 40,70,100; auto finds them for --looks."),
    ] = None
    spending: Annotated[
        str | None,
        flag(
            "NAME",
            "obrien_fleming (the default), pocock, a number gamma, the cumulative alpha as in "
            "0.001,0.01,0.025, or none to stop for futility only.",
        ),
    ] = None
    futility: Annotated[
        str | None, flag("NAME", "Likewise, for futility bounds that do not bind.")
    ] = None
    runs: Annotated[int | None, flag("N", "Check the design in this many simulated runs.")] = None
    procedure: Annotated[str | None, flag("NAME", "The test to simulate.")] = None
    refine: Annotated[
        bool, typer.Option("--refine", help="Adjust the size until simulated power is on target.")
    ] = False
    seed: Annotated[int | None, flag("N", "For simulation and imputation.  [default: 0]")] = None
    plot: Annotated[
        Path | None, flag("FILE", "Draw the power, or the bounds: .png, .svg, .pdf.")
    ] = None
    output: Annotated[Path | None, flag("FILE.json", "Save a design with looks, for look.")] = None
    report: Annotated[Path | None, flag("FILE.html", "Write a page for the protocol.")] = None
    title: Annotated[str | None, flag("TEXT", "Of that page.")] = None
    replace: ReplaceFlag = False
    as_json: JsonFlag = False
    reading: Annotated[GivenFlags, ReadingFlags(has_data=True)]
    confirm: ConfirmOption = None


@dataclass(frozen=True, kw_only=True)
class LookFlags(ReportFlags):
    """Run a look of a saved sequential or two-stage design.

    DESIGN and DATA are required. Each look follows the earlier ones: either save them with --output
    and give that file as DESIGN, or give the data of every look, as they were at the time.
    A design for the cox test also needs --controls. For that file alone, a reading flag is written
    as in --control-where.

    \b
    Examples:
      oslrjax look plan.json cut1.csv --controls control.csv --output look1.json
      oslrjax look look1.json cut2.csv --controls control.csv --report report.html
      oslrjax look design.json interim.csv final.csv
    """

    design: Annotated[
        Path, typer.Argument(metavar="DESIGN", help="From the --output of design or look.")
    ]
    interim: Annotated[Path, typer.Argument(metavar="DATA", help="All patients' data at the look.")]
    final: Annotated[
        list[Path] | None, typer.Argument(metavar="[LATER]...", help="Those at later looks.")
    ] = None
    controls: Annotated[
        Path | None,
        flag("FILE", "For the cox test: the controls' data, as they were planned with."),
    ] = None
    study: Annotated[str | None, flag("COLUMN", "Their studies, if the design had --study.")] = None
    sampling_weights: Annotated[str | None, flag("COLUMN", "Likewise, their weights.")] = None
    number: Annotated[int | None, flag("N", "Which planned look this is, after a skip.")] = None
    is_final: Annotated[
        bool, typer.Option("--final", help="End the trial here, and spend all that is left.")
    ] = False
    hazard_ratio: Annotated[
        list[float] | None, flag("RATIO", "Give conditional power at this too; repeatable.")
    ] = None
    remaining: Annotated[float | None, flag("TIME", "For that: until the final analysis.")] = None
    to_enter: Annotated[int | None, flag("N", "For that: the patients yet to enter.")] = None
    followed: Annotated[
        str | None, flag("COLUMN", "For that: 1 if a patient is still followed, and else 0.")
    ] = None
    output: Annotated[Path | None, flag("FILE.json", "Save the design with its looks.")] = None
    plot: Annotated[Path | None, flag("FILE", "Draw the bounds and the trial's path.")] = None
    reference: Annotated[
        Path | None, flag("FILE.json", "The saved fit, if the design only planned its controls.")
    ] = None
    family: Annotated[
        list[str] | None, flag("FILE.py", "The reference's family, if it is your own.")
    ] = None
    method: Annotated[str | None, flag("FILE.py", "The design's test, if it is your own.")] = None
    replace: ReplaceFlag = False
    as_json: JsonFlag = False
    reading: Annotated[GivenFlags, ReadingFlags(sides=("control",))]
    confirm: ConfirmOption = None
