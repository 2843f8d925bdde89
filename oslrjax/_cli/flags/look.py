"""The flags of `oslrjax look`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import typer

from .reading import Reading, reading_flags
from .shared import JsonFlag, ReportFlags, flag


@reading_flags()
@dataclass(frozen=True, kw_only=True)
class LookFlags(ReportFlags):
    """Run the interim or the final analysis of a saved two-stage design.

    DESIGN and INTERIM are required. The final analysis needs the interim's data too, as they were
    at the time.

    \b
    Examples:
      oslrjax look design.json interim.csv
      oslrjax look design.json interim.csv final.csv --report report.html
    """

    design: Annotated[Path, typer.Argument(metavar="DESIGN", help="From design --output.")]
    interim: Annotated[Path, typer.Argument(metavar="INTERIM", help="The data at the look.")]
    final: Annotated[
        Path | None, typer.Argument(metavar="[FINAL]", help="All patients' data at the end.")
    ] = None
    reference: Annotated[
        Path | None, flag("FILE.json", "The saved fit, if the design only planned its controls.")
    ] = None
    family: Annotated[
        list[str] | None, flag("FILE.py", "The reference's family, if it is your own.")
    ] = None
    as_json: JsonFlag = False
    reading: Reading
