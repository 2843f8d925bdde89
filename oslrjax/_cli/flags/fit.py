"""The flags of `oslrjax fit`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import typer

from .reading import Reading, reading_flags
from .shared import CovariatesOption, CriterionOption, FamilyOption, JsonFlag, StudyOption
from .writing import ReplaceFlag


@reading_flags()
@dataclass(frozen=True, kw_only=True)
class FitFlags:
    """Fit a family to the controls, or rank several.

    It needs CONTROL. Without --family it compares eight families.

    \b
    Example:
      oslrjax fit registry.csv --covariates "age + stage" --output reference.json
    """

    controls: Annotated[Path, typer.Argument(metavar="CONTROL", help="The controls' data file.")]
    family: FamilyOption = None
    criterion: CriterionOption = None
    covariates: CovariatesOption = None
    upper: Annotated[
        str | None,
        typer.Option(
            metavar="COLUMN",
            help="Interval censoring: the event lies in (time, upper]. Empty or inf: no event.",
        ),
    ] = None
    weights: Annotated[str | None, typer.Option(metavar="COLUMN", help="Case weights.")] = None
    sampling_weights: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="Such as propensity weights.")
    ] = None
    study: StudyOption = None
    background_hazard: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="The population hazard at each time.")
    ] = None
    output: Annotated[
        Path | None, typer.Option(metavar="FILE.json", help="Save the best fit, for analyze.")
    ] = None
    replace: ReplaceFlag = False
    as_json: JsonFlag = False
    reading: Reading
