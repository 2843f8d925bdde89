"""Flags that several commands have."""

from typing import Annotated

import typer

FamilyOption = Annotated[
    list[str] | None,
    typer.Option(
        "--family",
        metavar="NAME|auto|FILE.py",
        help="The family to fit; repeat it to compare several. FILE.py is run, and FILE.py:NAME "
        "picks one of its families.  [default: auto]",
    ),
]
CovariatesOption = Annotated[
    list[str] | None,
    typer.Option(
        "--covariates",
        metavar="[TARGET=]FORMULA",
        help="Such as 'age + sex', acting as proportional hazards; or 'aft=age', or 'shape=sex'.",
    ),
]
CriterionOption = Annotated[
    str | None,
    typer.Option("--criterion", metavar="aic|bic", help="Ranks several families.  [default: aic]"),
]
StudyOption = Annotated[
    str | None,
    typer.Option("--study", metavar="COLUMN", help="Each control's study, to estimate their SD."),
]
NullRatioOption = Annotated[
    float,
    typer.Option("--null-ratio", metavar="RATIO", help="A margin, or an assumed bias."),
]
StudySdOption = Annotated[
    float | None,
    typer.Option(
        "--between-study-sd",
        metavar="SD",
        help="Assumed, of the trial's log hazard about the curve.",
    ),
]
JsonFlag = Annotated[bool, typer.Option("--json", help="Print JSON in place of tables.")]
