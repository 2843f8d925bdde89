"""The flags of `oslrjax simulate`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import typer

from .shared import JsonFlag
from .writing import ReplaceFlag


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
        list[str] | None,
        typer.Option(
            metavar="FILE.py", help="Run this file, so that the study can name its families."
        ),
    ] = None
    method: Annotated[
        list[str] | None,
        typer.Option(metavar="FILE.py", help="Likewise for its methods."),
    ] = None
    estimand: Annotated[
        list[str] | None,
        typer.Option(metavar="WHAT", help="Also measure FILE.py:NAME, or such as 'quantile(0.5)'."),
    ] = None
    runs: Annotated[
        int | None, typer.Option(metavar="N", help="In place of the study's number of runs.")
    ] = None
    alternative: Annotated[
        list[str] | None,
        typer.Option(metavar="SIDE", help="Repeatable.  [default: less and two-sided]"),
    ] = None
    alpha: Annotated[
        list[float] | None,
        typer.Option(metavar="LEVEL", help="Repeatable.  [default: 0.05; one-sided 0.025]"),
    ] = None
    output: Annotated[
        Path | None, typer.Option(metavar="FILE.csv", help="Write the table of rates.")
    ] = None
    performance: Annotated[
        Path | None, typer.Option(metavar="FILE.csv", help="Write bias, coverage and so on.")
    ] = None
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Draw the rates at the first level: .png, .svg or .pdf."),
    ] = None
    replace: ReplaceFlag = False
    as_json: JsonFlag = False
    checkpoint: Annotated[
        Path | None,
        typer.Option(metavar="FOLDER", help="For finished chunks.  [default: STUDY.checkpoint]"),
    ] = None
    no_checkpoint: Annotated[
        bool, typer.Option("--no-checkpoint", help="Keep nothing to resume from.")
    ] = False
    device: Annotated[
        str | None, typer.Option(metavar="cpu|gpu", help="By default JAX's own choice.")
    ] = None
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="Threads; by default one for each core.")
    ] = None
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this dask.distributed cluster.")
    ] = None
    progress: Annotated[
        bool | None,
        typer.Option("--progress/--no-progress", help="By default, shown in a terminal."),
    ] = None
