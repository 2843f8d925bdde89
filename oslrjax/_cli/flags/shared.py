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
JsonFlag = Annotated[bool, typer.Option("--json", help="Print JSON in place of tables.")]
