"""The flags of `oslrjax analyze`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import typer

from .reading import SIDES, Reading, reading_flags
from .shared import (
    CovariatesOption,
    CriterionOption,
    FamilyOption,
    JsonFlag,
    NullRatioOption,
    ReportFlags,
    StudyOption,
    StudySdOption,
)
from .writing import ReplaceFlag

_Arms = list[str] | None
# Listed here, as finding them would import JAX.
_METHODS = (
    "cox, default, asymptotic (the paper's), milestone, bootstrap, parametric_bootstrap, "
    "calibrated, rmst, signed_root, FILE.py."
)


@reading_flags(sides=SIDES)
@dataclass(frozen=True, kw_only=True)
class AnalyzeFlags(ReportFlags):
    """Test a trial against historical controls.

    With control rows and no --family or --method, the conclusion comes from Cox's test, which needs
    no family. The paper's corrected test always stands beside it.

    It needs CONTROL and TRIAL, or one file of both with --control or --trial, or --example. The
    flags from --time on say how data files are read. Each can be set for one file alone, as in
    --control-time or --trial-event-value.

    \b
    Examples:
      oslrjax analyze --example
      oslrjax analyze control.csv trial.xlsx --family weibull --report report.html
      oslrjax analyze adtte.xpt --paramcd OS --control Placebo --trial Active
    """

    first: Annotated[
        Path | None,
        typer.Argument(
            metavar="CONTROL", help="The controls' data, a saved fit (.json), or both arms' data."
        ),
    ] = None
    second: Annotated[Path | None, typer.Argument(metavar="TRIAL", help="The trial's data.")] = None
    example: Annotated[
        bool, typer.Option("--example", help="Analyse a bundled pair of simulated cohorts.")
    ] = False
    family: FamilyOption = None
    criterion: CriterionOption = None
    covariates: CovariatesOption = None
    use_nelson_aalen: Annotated[
        bool, typer.Option("--nelson-aalen", help="Use the controls' own curve, with no family.")
    ] = False
    method: Annotated[str | None, typer.Option(metavar="NAME", help=_METHODS)] = None
    w: Annotated[
        float | None,
        typer.Option("--w", metavar="W", help="For the paper's test: 0 is classical, 0.5 Wu's."),
    ] = None
    correct: Annotated[
        bool | None, typer.Option(help="For the paper's test: add the reference's error.")
    ] = None
    alternative: Annotated[
        str, typer.Option(metavar="SIDE", help="less (a lower hazard), greater or two-sided.")
    ] = "two-sided"
    alpha: Annotated[
        float | None,
        typer.Option(
            metavar="LEVEL", help="For conclusion and interval.  [default: 0.05; one-sided 0.025]"
        ),
    ] = None
    t_max: Annotated[float | None, typer.Option(metavar="TIME", help="End follow-up here.")] = None
    variance: Annotated[
        str | None,
        typer.Option(metavar="model|sandwich", help="For the paper's test: the covariance."),
    ] = None
    weight: Annotated[
        list[str] | None,
        typer.Option(
            metavar="TEXT",
            help='"fh(RHO,GAMMA)", "early(T)", "middle(T1,T2)" or "delayed(T)"; several give '
            "their max-combo test.",
        ),
    ] = None
    resamples: Annotated[
        int | None, typer.Option(metavar="N", help="For a bootstrap.  [default: 9999]")
    ] = None
    seed: Annotated[int, typer.Option(metavar="N", help="For a bootstrap or imputation.")] = 0
    imputations: Annotated[
        int | None, typer.Option(metavar="N", help="For --missing impute.  [default: 20]")
    ] = None
    impute_from: Annotated[
        str | None,
        typer.Option(metavar="FORMULA", help="Further columns that predict the missing values."),
    ] = None
    reselect: Annotated[
        bool, typer.Option("--reselect", help="Choose the family again in every resample.")
    ] = False
    background_cumulative_hazard: Annotated[
        str | None,
        typer.Option(
            metavar="COLUMN", help="The trial's, for a saved fit with a background hazard."
        ),
    ] = None
    population: Annotated[
        str | None,
        typer.Option(
            metavar="COLUMN", help="In place of CONTROL: each patient's known cumulative hazard."
        ),
    ] = None
    null_ratio: NullRatioOption = 1.0
    between_study_sd: StudySdOption = None
    study: StudyOption = None
    balance: Annotated[
        str | None, typer.Option(metavar="FORMULA", help="Compare the cohorts in these covariates.")
    ] = None
    weighting: Annotated[
        str | None,
        typer.Option(metavar="propensity|matching", help="Weight on those of --balance."),
    ] = None
    mean: Annotated[
        list[str] | None,
        typer.Option(
            metavar="TERM=NUMBER",
            help="The controls' published mean of each term of --balance; the trial is weighted.",
        ),
    ] = None
    control_sampling_weights: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="Weights of your own for the controls.")
    ] = None
    trial_sampling_weights: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="Weights of your own for the trial.")
    ] = None
    period: Annotated[
        list[float] | None,
        typer.Option(metavar="TIME", help="Where periods of the hazard ratio meet; repeatable."),
    ] = None
    sensitivity: Annotated[
        bool, typer.Option("--sensitivity", help="Also test under each family, as a report does.")
    ] = False
    as_json: JsonFlag = False
    replace: ReplaceFlag = False
    control: Annotated[_Arms, typer.Option(metavar="ARM", help="The control arm; repeatable.")] = (
        None
    )
    trial: Annotated[_Arms, typer.Option(metavar="ARM", help="The trial arm; repeatable.")] = None
    reading: Reading
