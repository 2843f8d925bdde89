"""The flags of the commands that work on patients' data: analyze, fit, published, reconstruct."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import typer

from .shared import (
    TABLE_FLAGS,
    ConfirmOption,
    CovariatesOption,
    CriterionOption,
    CurveOption,
    FamilyOption,
    GivenFlags,
    ImputationsOption,
    ImputeFromOption,
    JsonFlag,
    NullRatioOption,
    ReadingFlags,
    ReplaceFlag,
    ReportFlags,
    StrataOption,
    StudyOption,
    StudySdOption,
    flag,
)

# Listed here, as finding them would import JAX.
_METHODS = (
    "cox, default, asymptotic (the paper's), milestone, bootstrap, parametric_bootstrap, "
    "calibrated, rmst, survival, signed_root, gray, incidence, FILE.py."
)


@dataclass(frozen=True, kw_only=True)
class AnalyzeFlags(ReportFlags):
    """Test a trial against historical controls.

    With control rows and no --family or --method, the conclusion comes from Cox's test, which needs
    no family. The paper's corrected test always stands beside it.

    It needs CONTROL and TRIAL, or one file of both with --control or --trial, or --example. The
    flags from --time on say how data files are read. Each can be set for one file alone, as in
    --control-time or --trial-event-value.

    A first file whose name ends in .json is a saved fit, unless it is Dataset-JSON. It has no
    control rows, so there is no cox or two-sample test, goodness of fit or bootstrap. For a custom
    family, give its --family FILE.py again.

    With --competing-value the tests are of the cause-specific hazard, unless --method is gray, or
    incidence with --t-max. The cumulative incidence then takes the place of survival.

    A flag that the method cannot use is refused. --w, --no-correct and --variance select the
    paper's test. The table of standard tests takes --alternative and --t-max from the chosen one,
    and tests a ratio of 1.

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
    strata: StrataOption = None
    use_nelson_aalen: Annotated[
        bool, typer.Option("--nelson-aalen", help="Use the controls' own curve, with no family.")
    ] = False
    method: Annotated[str | None, flag("NAME", _METHODS)] = None
    w: Annotated[
        float | None,
        typer.Option("--w", metavar="W", help="For the paper's test: 0 is classical, 0.5 Wu's."),
    ] = None
    correct: Annotated[
        bool | None, typer.Option(help="For the paper's test: add the reference's error.")
    ] = None
    alternative: Annotated[str, flag("SIDE", "less (a lower hazard), greater or two-sided.")] = (
        "two-sided"
    )
    alpha: Annotated[
        float | None,
        flag("LEVEL", "For conclusion and interval.  [default: 0.05; one-sided 0.025]"),
    ] = None
    t_max: Annotated[float | None, flag("TIME", "End follow-up here.")] = None
    variance: Annotated[
        str | None, flag("model|sandwich", "For the paper's test: the covariance.")
    ] = None
    weight: Annotated[
        list[str] | None,
        flag(
            "TEXT",
            '"fh(RHO,GAMMA)", "early(T)", "middle(T1,T2)" or "delayed(T)"; several give '
            "their max-combo test.",
        ),
    ] = None
    resamples: Annotated[int | None, flag("N", "For a bootstrap.  [default: 9999]")] = None
    seed: Annotated[int, flag("N", "For a bootstrap or imputation.")] = 0
    imputations: ImputationsOption = None
    impute_from: ImputeFromOption = None
    reselect: Annotated[
        bool, typer.Option("--reselect", help="Choose the family again in every resample.")
    ] = False
    background_cumulative_hazard: Annotated[
        str | None, flag("COLUMN", "The trial's, for a saved fit with a background hazard.")
    ] = None
    population: Annotated[
        str | None, flag("COLUMN", "In place of CONTROL: each patient's known cumulative hazard.")
    ] = None
    null_ratio: NullRatioOption = 1.0
    between_study_sd: StudySdOption = None
    study: StudyOption = None
    balance: Annotated[str | None, flag("FORMULA", "Compare the cohorts in these covariates.")] = (
        None
    )
    weighting: Annotated[
        str | None, flag("propensity|matching", "Weight on those of --balance.")
    ] = None
    mean: Annotated[
        list[str] | None,
        flag(
            "TERM=NUMBER",
            "The controls' published mean of each term of --balance; the trial is weighted.",
        ),
    ] = None
    control_sampling_weights: Annotated[
        str | None, flag("COLUMN", "Weights of your own for the controls.")
    ] = None
    trial_sampling_weights: Annotated[
        str | None, flag("COLUMN", "Weights of your own for the trial.")
    ] = None
    period: Annotated[
        list[float] | None, flag("TIME", "Where periods of the hazard ratio meet; repeatable.")
    ] = None
    subgroup: Annotated[
        list[str] | None,
        flag("COLUMN", 'The ratio in each subgroup of the trial, or by "age>=65"; repeatable.'),
    ] = None
    sensitivity: Annotated[
        bool, typer.Option("--sensitivity", help="Also test under each family, as a report does.")
    ] = False
    as_json: JsonFlag = False
    replace: ReplaceFlag = False
    control: Annotated[list[str] | None, flag("ARM", "The control arm; repeatable.")] = None
    trial: Annotated[list[str] | None, flag("ARM", "The trial arm; repeatable.")] = None
    reading: Annotated[GivenFlags, ReadingFlags(sides=("control", "trial"))]
    confirm: ConfirmOption = None


@dataclass(frozen=True, kw_only=True)
class FitFlags:
    """Fit a family to the controls, or rank several.

    It needs CONTROL. Without --family it compares eight families. With --missing impute it pools
    the fits to completed sets into one reference, which analyze and design take.

    \b
    Example:
      oslrjax fit registry.csv --covariates "age + stage" --output reference.json
    """

    controls: Annotated[Path, typer.Argument(metavar="CONTROL", help="The controls' data file.")]
    family: FamilyOption = None
    criterion: CriterionOption = None
    covariates: CovariatesOption = None
    strata: StrataOption = None
    upper: Annotated[
        str | None,
        flag(
            "COLUMN", "Interval censoring: the event lies in (time, upper]. Empty or inf: no event."
        ),
    ] = None
    weights: Annotated[str | None, flag("COLUMN", "Case weights.")] = None
    sampling_weights: Annotated[str | None, flag("COLUMN", "Such as propensity weights.")] = None
    study: StudyOption = None
    background_hazard: Annotated[
        str | None, flag("COLUMN", "The population hazard at each time.")
    ] = None
    imputations: ImputationsOption = None
    impute_from: ImputeFromOption = None
    seed: Annotated[int | None, flag("N", "For imputation.  [default: 0]")] = None
    output: Annotated[Path | None, flag("FILE.json", "Save the best fit, for analyze.")] = None
    replace: ReplaceFlag = False
    as_json: JsonFlag = False
    reading: Annotated[GivenFlags, ReadingFlags()]
    confirm: ConfirmOption = None


@dataclass(frozen=True, kw_only=True)
class PublishedFlags:
    """Make a reference, with its sampling error, from what a paper prints.

    It needs one of --median, --milestone with --survival, --points or --model. A median or a
    milestone also needs at least one of --interval, --events and --n. The output is a saved fit,
    for analyze, design and simulate.

    \b
    Examples:
      oslrjax published --median 12 --interval 9.5,15.2 --output reference.json
      oslrjax published --points curve.csv --no-steps --output reference.json
    """

    median: Annotated[float | None, flag("TIME", "The published median.")] = None
    milestone: Annotated[float | None, flag("TIME", "The time of a published rate.")] = None
    survival: Annotated[
        str | None, flag("P|COLUMN", "That rate, as a proportion; or the column of --points.")
    ] = None
    interval: Annotated[str | None, flag("LOW,HIGH", "The median's or the rate's limits.")] = None
    level: Annotated[float | None, flag("P", "Of the limits.  [default: 0.95]")] = None
    events: Annotated[int | None, flag("N", "The controls' events.")] = None
    n: Annotated[int | None, typer.Option("--n", metavar="N", help="Their number.")] = None
    shape: Annotated[float | None, flag("K", "A Weibull shape to assume; 1 is exponential.")] = None
    max_time: Annotated[float | None, flag("TIME", "The controls' longest follow-up.")] = None
    points: Annotated[
        Path | None, flag("FILE", "A curve with columns of time, survival, lower and upper.")
    ] = None
    time: Annotated[str | None, flag("COLUMN", "The points' times.")] = None
    lower: Annotated[str | None, flag("COLUMN", "Their lower limits; cells may be empty.")] = None
    upper: Annotated[str | None, flag("COLUMN", "Their upper limits.")] = None
    curve: CurveOption = None
    steps: Annotated[
        bool | None,
        typer.Option("--steps/--no-steps", help="The points are every step, or only some rates."),
    ] = None
    model: Annotated[
        Path | None,
        flag("FILE", "A row for each parameter: its name, 'estimate', then its covariances."),
    ] = None
    family: Annotated[str | None, flag("NAME|FILE.py", "The family of --model.")] = None
    cov_scale: Annotated[
        str | None, flag("natural|log", "The scale of its covariance; flexsurv's is log.")
    ] = None
    at: Annotated[
        list[str] | None, flag("NAME=VALUE", "What it holds fixed, such as knots=1,12,60.")
    ] = None
    covariates: CovariatesOption = None
    data: Annotated[Path | None, flag("FILE", "Any table with its covariates' columns.")] = None
    output: Annotated[Path | None, flag("FILE.json", "Save the reference.")] = None
    replace: ReplaceFlag = False
    as_json: JsonFlag = False
    unit: Annotated[
        str | None, typer.Option("--unit", metavar="UNIT", help="Of time: days, months and so on.")
    ] = None
    reading: Annotated[GivenFlags, ReadingFlags(names=TABLE_FLAGS, has_data=True)]
    confirm: ConfirmOption = None


@dataclass(frozen=True, kw_only=True)
class ReconstructFlags:
    """Turn a digitised Kaplan-Meier curve into patient rows.

    It needs POINTS, and the number of patients from --n or from the numbers at risk. --sheet and
    the flags after it apply to both files, and --risk-sheet and so on to the risk table alone.

    Columns are recognised by names such as time, x, survival, y and at_risk, and two unnamed ones
    are taken with time first. Otherwise name them. The output says which were used.

    \b
    Example:
      oslrjax reconstruct points.csv --risk-times 0,12,24 --at-risk 200,110,55 --output rows.csv
    """

    points: Annotated[
        Path, typer.Argument(metavar="POINTS", help="A file of digitised times and survival.")
    ]
    risk_table: Annotated[Path | None, flag("FILE", "A file of times and numbers at risk.")] = None
    risk_times: Annotated[
        str | None, flag("0,10,20|COLUMN", "Its times; a column with --risk-table.")
    ] = None
    at_risk: Annotated[
        str | None, flag("213,122,80|COLUMN", "Its numbers; a column with --risk-table.")
    ] = None
    n: Annotated[
        int | None,
        typer.Option("--n", metavar="N", help="Patients, unless time 0 is in the table."),
    ] = None
    events: Annotated[int | None, flag("N", "The total of events, if published.")] = None
    output: Annotated[Path | None, flag("FILE.csv", "Write the rows, for fit or analyze.")] = None
    plot: Annotated[
        Path | None, flag("FILE", "Draw the rows over the points: .png, .svg or .pdf.")
    ] = None
    replace: ReplaceFlag = False
    as_json: JsonFlag = False
    time: Annotated[str | None, flag("COLUMN", "The points' times.")] = None
    survival: Annotated[
        str | None, flag("COLUMN", "Their survival, as proportions or percent.")
    ] = None
    curve: CurveOption = None
    incidence: Annotated[
        str | None, flag("percent|proportion", "The curve rises from 0, as one minus survival.")
    ] = None
    steps: Annotated[
        bool | None,
        typer.Option("--steps/--no-steps", help="The curve falls at the points, or between them."),
    ] = None
    reading: Annotated[GivenFlags, ReadingFlags(names=TABLE_FLAGS, sides=("risk",))]
    confirm: ConfirmOption = None
