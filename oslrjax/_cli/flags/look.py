"""The flags of `oslrjax look`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import typer

from .reading import Reading, reading_flags
from .shared import JsonFlag, ReportFlags, flag
from .writing import ReplaceFlag


@reading_flags(sides=("control",))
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
    replace: ReplaceFlag = False
    as_json: JsonFlag = False
    reading: Reading
