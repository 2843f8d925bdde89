"""Flags that several commands have, and how a class of flags becomes a command's parameters."""

import dataclasses
import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, ClassVar, Protocol, TypeVar, get_args

import typer

# Listed here, as finding them would import JAX.
FAMILIES_HELP = (
    "Families: exponential, weibull, weibull_ph, gompertz, lognormal, loglogistic, gamma, "
    "gengamma, genf, spline_hazard_K, spline_odds_K, spline_normal_K, piecewise_exponential_K, "
    "mixture_cure(A), nonmixture_cure(A), mixture(A,B) and sum_of_hazards(A,B), where K is a "
    "number of knots or cuts, and A and B are families. 'auto' compares eight usual ones."
)


class Flags(Protocol):
    """A command's flags: a dataclass whose fields are annotated for Typer."""

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[Any]]]


FlagsT = TypeVar("FlagsT", bound=Flags)
# The reading flags that were given, by their names in Python, such as "trial_event_value".
GivenFlags = Mapping[str, Any]


def flag(metavar: str, help: str) -> object:
    """Declare a flag that takes a value, for which `metavar` stands in the help."""
    return typer.Option(metavar=metavar, help=help)


@dataclass(frozen=True, kw_only=True)
class ReportFlags:
    """The flags of a command that can write a report."""

    report: Annotated[Path | None, flag("FILE.html", "Write a report with plots.")] = None
    title: Annotated[str | None, flag("TEXT", "The report's title.")] = None
    endpoint: Annotated[str | None, flag("TEXT", "Its name for the endpoint.")] = None
    control_label: Annotated[str | None, flag("TEXT", "Its name for the controls.")] = None
    trial_label: Annotated[str | None, flag("TEXT", "Its name for the trial.")] = None
    milestone: Annotated[
        list[float] | None,
        flag("TIME", "Show survival, or the incidence, at this time; repeatable."),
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
ImputationsOption = Annotated[int | None, flag("N", "For --missing impute.  [default: 20]")]
ImputeFromOption = Annotated[
    str | None, flag("FORMULA", "Further columns that predict the missing values.")
]
StrataOption = Annotated[
    str | None,
    flag("COLUMN", "Each of its values gets a baseline; covariates' effects are shared."),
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
ReplaceFlag = Annotated[
    bool,
    typer.Option("--replace", help="Let an output replace a file of another kind, or a look."),
]
ConfirmOption = Annotated[
    list[str] | None, flag("KIND", "Accept input that was refused as a likely mistake; repeatable.")
]

# For each option of `oj.read_cohort`: what stands for its value, and its help.
_READING_FLAGS = {
    "time": ("COLUMN", "Follow-up times."),
    "event": ("COLUMN", "The column that tells events from censoring."),
    "event_value": ("VALUE", "Its value for an event; repeatable."),
    "censored_value": ("VALUE", "Its value for censoring; repeatable."),
    "competing_value": ("VALUE", "Its value for an event that competes; repeatable."),
    "start": ("COLUMN", "Dates at which time starts, in place of --time."),
    "end": ("COLUMN", "Dates of the event or censoring."),
    "last_contact": ("COLUMN", "Dates of censoring, if --end has only those of events."),
    "date_order": ("dmy|mdy|ymd", "For dates such as 01/02/2024."),
    "entry": ("COLUMN", "Times or dates of delayed entry."),
    "arm": ("COLUMN", "The column of arms."),
    "arm_value": ("VALUE", "The arm to read; repeatable."),
    "paramcd": ("VALUE", "The endpoint, in a table of several such as ADTTE."),
    "where": ("CONDITION", 'Read only these rows, as in sex=F or "age>=65"; repeatable.'),
    "missing": (
        "drop|impute",
        "impute fills in covariates (analyze, fit); drop leaves patients out, which can bias.",
    ),
    "zero_time": ("TIME", "Replace every time of 0 by this."),
    "unit": ("UNIT", "The file's unit of time, such as days, if it does not state one."),
    "to_unit": ("UNIT", "Convert times to days, weeks, months or years."),
    "sheet": ("NAME", "A workbook's sheet."),
    "encoding": ("NAME", "The text encoding, such as cp1251."),
    "separator": ("CHARACTER", "Between the cells of a text file; or tab, or space."),
    "decimal": ("MARK", "The decimal mark, . or ,"),
}
_REPEATABLE = ("event_value", "censored_value", "competing_value", "arm_value", "where")
TABLE_FLAGS = ("sheet", "encoding", "separator", "decimal")
_DATA_FLAGS = (*TABLE_FLAGS, "date_order", "paramcd", "where")


@dataclass(frozen=True)
class ReadingFlags:
    """Marks a command's field `reading`, which stands for all the flags on how files are read.

    Attributes:
        names: The flags that apply to every file.
        sides: The files that also have a set to themselves, such as --trial-time. The help
            describes those sets in a sentence, and does not list them.
        has_data: Whether there is a set such as --data-sheet, for a table of covariates alone.
    """

    names: tuple[str, ...] = tuple(_READING_FLAGS)
    sides: tuple[str, ...] = ()
    has_data: bool = False

    def list_parameters(self) -> list[inspect.Parameter]:
        parameters = [_make_reading_flag("", name) for name in self.names]
        for side in self.sides:
            parameters += [_make_reading_flag(f"{side}_", name) for name in self.names]
        if self.has_data:
            parameters += [_make_reading_flag("data_", name) for name in _DATA_FLAGS]
        return parameters


def _make_reading_flag(prefix: str, name: str) -> inspect.Parameter:
    metavar, help_text = _READING_FLAGS[name]
    value_type: object = str | None
    if name in _REPEATABLE:
        value_type = list[str] | None
    elif name == "zero_time":
        value_type = float | None
    spelling = "--" + (prefix + name).replace("_", "-")
    declaration = typer.Option(spelling, metavar=metavar, help=help_text, hidden=bool(prefix))
    return inspect.Parameter(
        prefix + name,
        inspect.Parameter.KEYWORD_ONLY,
        default=None,
        annotation=Annotated[value_type, declaration],
    )


def list_parameters(flags_class: type[Flags]) -> list[inspect.Parameter]:
    """Return the parameters from which Typer makes a command, in the order of its help."""
    declared, inherited, reading = [], [], []
    for name, parameter in inspect.signature(flags_class).parameters.items():
        if name == "reading":
            _, reading_flags = get_args(parameter.annotation)
            reading += reading_flags.list_parameters()
        elif name == "confirm":
            reading.append(parameter)
        elif name in flags_class.__annotations__:
            declared.append(parameter)
        else:
            inherited.append(parameter)
    return declared + inherited + reading


def fill_flags(flags_class: type[FlagsT], parsed: Mapping[str, object]) -> FlagsT:
    """Put what Typer parsed into a command's class. What is not a field belongs in `reading`."""
    fields = flags_class.__dataclass_fields__
    values = {name: value for name, value in parsed.items() if name in fields}
    if "reading" in fields:
        values["reading"] = {
            name: value
            for name, value in parsed.items()
            if name not in fields and value is not None
        }
    return flags_class(**values)
