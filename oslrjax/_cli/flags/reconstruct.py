"""The flags of `oslrjax reconstruct`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import typer

from .reading import TABLE_FLAGS, Reading, reading_flags
from .shared import CurveOption, JsonFlag, flag
from .writing import ReplaceFlag


@reading_flags(TABLE_FLAGS, sides=("risk",))
@dataclass(frozen=True, kw_only=True)
class ReconstructFlags:
    """Turn a digitised Kaplan-Meier curve into patient rows.

    It needs POINTS, and the number of patients from --n or from the numbers at risk. --sheet and
    the flags after it apply to both files, and --risk-sheet and so on to the risk table alone.

    \b
    Example:
      oslrjax reconstruct points.csv --risk-times 0,12,24 --at-risk 200,110,55 --output rows.csv
    """

    points: Annotated[
        Path, typer.Argument(metavar="POINTS", help="A file of digitised times and survival.")
    ]
    risk_table: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A file of times and numbers at risk.")
    ] = None
    risk_times: Annotated[
        str | None,
        typer.Option(metavar="0,10,20|COLUMN", help="Its times; a column with --risk-table."),
    ] = None
    at_risk: Annotated[
        str | None,
        typer.Option(metavar="213,122,80|COLUMN", help="Its numbers; a column with --risk-table."),
    ] = None
    n: Annotated[
        int | None,
        typer.Option("--n", metavar="N", help="Patients, unless time 0 is in the table."),
    ] = None
    events: Annotated[
        int | None, typer.Option(metavar="N", help="The total of events, if published.")
    ] = None
    output: Annotated[
        Path | None, typer.Option(metavar="FILE.csv", help="Write the rows, for fit or analyze.")
    ] = None
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Draw the rows over the points: .png, .svg or .pdf."),
    ] = None
    replace: ReplaceFlag = False
    as_json: JsonFlag = False
    time: Annotated[str | None, typer.Option(metavar="COLUMN", help="The points' times.")] = None
    survival: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="Their heights, as proportions or percent.")
    ] = None
    curve: CurveOption = None
    incidence: Annotated[
        str | None, flag("percent|proportion", "The curve rises from 0, as one minus survival.")
    ] = None
    steps: Annotated[
        bool | None,
        typer.Option("--steps/--no-steps", help="The curve falls at the points, or between them."),
    ] = None
    reading: Reading
