"""The flags of `oslrjax published`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import typer

from .reading import TABLE_FLAGS, Reading, reading_flags
from .shared import CovariatesOption, CurveOption, JsonFlag, flag
from .writing import ReplaceFlag


@reading_flags(TABLE_FLAGS, data=True)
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
    reading: Reading
