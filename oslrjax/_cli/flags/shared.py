"""Flags that several commands have."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

# Listed here, as finding them would import JAX.
FAMILIES = (
    "Families: exponential, weibull, weibull_ph, gompertz, lognormal, loglogistic, gamma, "
    "gengamma, genf, spline_hazard_K, spline_odds_K, spline_normal_K, piecewise_exponential_K, "
    "mixture_cure(A), nonmixture_cure(A), mixture(A,B) and sum_of_hazards(A,B), where K is a "
    "number of knots or cuts, and A and B are families. 'auto' compares eight usual ones."
)


def flag(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text)


@dataclass(frozen=True, kw_only=True)
class ReportFlags:
    report: Annotated[Path | None, flag("FILE.html", "Write a report with plots.")] = None
    title: Annotated[str | None, flag("TEXT", "The report's title.")] = None
    endpoint: Annotated[str | None, flag("TEXT", "Its name for the endpoint.")] = None
    control_label: Annotated[str | None, flag("TEXT", "Its name for the controls.")] = None
    trial_label: Annotated[str | None, flag("TEXT", "Its name for the trial.")] = None
    milestone: Annotated[
        list[float] | None, flag("TIME", "Show survival at this time; repeatable.")
    ] = None


CurveOption = Annotated[str | None, flag("NAME", "Which curve, if the file holds several.")]
FamilyOption = Annotated[
    list[str] | None,
    typer.Option(
        "--family",
        metavar="NAME|auto|FILE.py",
        help="The family to fit; repeat it to compare several. FILE.py is run, and FILE.py:NAME "
        "picks one of its families. Without it, the best of auto is fitted.",
    ),
]
CovariatesOption = Annotated[
    list[str] | None,
    typer.Option(
        "--covariates",
        metavar="[TARGET=]FORMULA",
        help='Such as "age + sex", acting as proportional hazards; or aft=age, or shape=sex.',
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
