"""The flags of the commands for studying methods: simulate and families."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import typer

from .shared import JsonFlag, ReplaceFlag, flag


@dataclass(frozen=True, kw_only=True)
class SimulateFlags:
    """Simulate rejection rates. After an interruption, the same command resumes.

    It needs STUDY.toml, which describes the scenarios. These lines are enough:

    \b
      version = 1
      [[grid]]
      control = { family = "weibull", shape = 1, scale = 1.4 }
      n_control = 100
      n_trial = [25, 50]
      accrual = 2
      follow_up = 3

    \b
    Example:
      oslrjax simulate study.toml --runs 20000 --output rates.csv --plot rates.png
    """

    study: Annotated[Path, typer.Argument(metavar="STUDY.toml", help="The study's description.")]
    family: Annotated[
        list[str] | None, flag("FILE.py", "Run this file, so that the study can name its families.")
    ] = None
    method: Annotated[list[str] | None, flag("FILE.py", "Likewise for its methods.")] = None
    estimand: Annotated[
        list[str] | None, flag("WHAT", "Also measure FILE.py:NAME, or such as 'quantile(0.5)'.")
    ] = None
    runs: Annotated[int | None, flag("N", "In place of the study's number of runs.")] = None
    alternative: Annotated[
        list[str] | None, flag("SIDE", "Repeatable.  [default: less and two-sided]")
    ] = None
    alpha: Annotated[
        list[float] | None, flag("LEVEL", "Repeatable.  [default: 0.05; one-sided 0.025]")
    ] = None
    output: Annotated[Path | None, flag("FILE.csv", "Write the table of rates.")] = None
    performance: Annotated[Path | None, flag("FILE.csv", "Write bias, coverage and so on.")] = None
    plot: Annotated[
        Path | None, flag("FILE", "Draw the rates at the first level: .png, .svg or .pdf.")
    ] = None
    replace: ReplaceFlag = False
    as_json: JsonFlag = False
    checkpoint: Annotated[
        Path | None,
        flag(
            "FOLDER",
            "For finished chunks.  [default: STUDY.checkpoint, or STUDY-N.checkpoint with "
            "--runs N]",
        ),
    ] = None
    no_checkpoint: Annotated[
        bool, typer.Option("--no-checkpoint", help="Keep nothing to resume from.")
    ] = False
    device: Annotated[str | None, flag("cpu|gpu", "By default JAX's own choice.")] = None
    workers: Annotated[int | None, flag("N", "Threads; by default one for each core.")] = None
    scheduler: Annotated[str | None, flag("ADDRESS", "Run on this dask.distributed cluster.")] = (
        None
    )
    progress: Annotated[
        bool | None,
        typer.Option("--progress/--no-progress", help="By default, shown in a terminal."),
    ] = None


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
        list[str] | None, flag("NAME=VALUE", "A true value to check at; one for each parameter.")
    ] = None
    formulas: Annotated[
        bool,
        typer.Option(
            "--formulas", help="Print the cumulative hazard, the hazard and the gradient as LaTeX."
        ),
    ] = False
    as_json: JsonFlag = False
