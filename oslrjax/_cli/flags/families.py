"""The flags of `oslrjax families`."""

from dataclasses import dataclass
from typing import Annotated

import typer

from .shared import JsonFlag


@dataclass(frozen=True, kw_only=True)
class FamiliesFlags:
    """List the built-in families, show some, or check your own.

    It needs no argument.

    \b
    Examples:
      oslrjax families gengamma --formulas
      oslrjax families mine.py --check
    """

    names: Annotated[
        list[str] | None, typer.Argument(metavar="[NAME|FILE.py]...", help="Families to show.")
    ] = None
    check: Annotated[
        bool,
        typer.Option(
            "--check",
            help="Check their validity, derivatives, quantiles and recovery of known parameters. "
            "The exit status is 1 if one fails.",
        ),
    ] = False
    at: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=VALUE", help="A true value to check at; one for each parameter."
        ),
    ] = None
    formulas: Annotated[
        bool,
        typer.Option(
            "--formulas", help="Print the cumulative hazard, the hazard and the gradient as LaTeX."
        ),
    ] = False
    as_json: JsonFlag = False
