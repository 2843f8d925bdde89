"""The flags that say how a data file is read, for all files or for one of them."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, TypeVar

import typer

T = TypeVar("T")

# The name in `read_cohort`, what stands for its value, and the help.
READING_FLAGS = {
    "time": ("COLUMN", "Follow-up times."),
    "event": ("COLUMN", "The column that tells events from censoring."),
    "event_value": ("VALUE", "Its value for an event; repeatable."),
    "censored_value": ("VALUE", "Its value for censoring; repeatable."),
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
        "impute fills in covariates (analyze only); drop leaves patients out, which can bias.",
    ),
    "zero_time": ("TIME", "Replace every time of 0 by this."),
    "unit": ("UNIT", "The file's unit of time, such as days, if it does not state one."),
    "to_unit": ("UNIT", "Convert times to days, weeks, months or years."),
    "sheet": ("NAME", "A workbook's sheet."),
    "encoding": ("NAME", "The text encoding, such as cp1251."),
    "separator": ("CHARACTER", "Between the cells of a text file; or tab, or space."),
    "decimal": ("MARK", "The decimal mark, . or ,"),
}
_TYPES: dict[str, Any] = dict.fromkeys(
    ("event_value", "censored_value", "arm_value", "where"), list[str]
)
_TYPES["zero_time"] = float
TABLE_FLAGS = ("sheet", "encoding", "separator", "decimal")
HOW_WRITTEN = (*TABLE_FLAGS, "date_order")
SIDES = ("control", "trial")
_CONFIRM = Annotated[
    list[str] | None,
    typer.Option(
        "--confirm",
        metavar="KIND",
        help="Accept input that was refused as a likely mistake; repeatable.",
    ),
]


@dataclass(frozen=True)
class Reading:
    """The reading flags that were given, by their Python names, such as "trial_event_value".

    `confirm` holds the values of --confirm, which are for the whole command and need no file.
    """

    given: dict[str, Any]
    confirm: tuple[str, ...] = ()

    def only_for(self, side: str) -> dict[str, Any]:
        prefix = f"{side}_"
        return {k.removeprefix(prefix): v for k, v in self.given.items() if k.startswith(prefix)}

    def options(self, side: str | None = None) -> dict[str, Any]:
        """Arguments for `read_cohort`. A flag for one side replaces the flag for both."""
        both = {name: value for name, value in self.given.items() if name in READING_FLAGS}
        if self.confirm:
            both["confirm"] = self.confirm
        return both | (self.only_for(side) if side else {})


def reading_flags(
    names: tuple[str, ...] = tuple(READING_FLAGS), sides: tuple[str, ...] = (), data: bool = False
) -> Callable[[T], T]:
    """Give a command these flags in place of its field `reading`, which receives them.

    For each of `sides` there is also a set such as --trial-time, which the help does not list.
    With `data` there is one such as --data-sheet, for a table that has only covariates.
    """
    sets = dict.fromkeys(("", *(f"{side}_" for side in sides)), names)
    sets |= {"data_": (*HOW_WRITTEN, "paramcd", "where")} if data else {}
    flags: dict[str, object] = {
        prefix + name: Annotated[
            _TYPES.get(name, str) | None,
            typer.Option(
                "--" + (prefix + name).replace("_", "-"),
                metavar=READING_FLAGS[name][0],
                help=READING_FLAGS[name][1],
                hidden=bool(prefix),
            ),
        ]
        for prefix, own in sets.items()
        for name in own
    }
    flags["confirm"] = _CONFIRM

    def decorate(command: Any) -> Any:
        # Its own flags come before those that it inherits.
        every = inspect.signature(command).parameters.values()
        own = sorted(every, key=lambda p: p.name not in command.__annotations__)
        command.__signature__ = inspect.Signature(
            [p for p in own if p.name != "reading"]
            + [
                inspect.Parameter(x, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind)
                for x, kind in flags.items()
            ]
        )
        return command

    return decorate


def filled(command: type[T], options: dict[str, Any]) -> T:
    """A command's flags from what was parsed. Those that are not its fields are for `reading`."""
    fields = command.__dataclass_fields__  # type: ignore[attr-defined]
    given = {k: v for k, v in options.items() if k not in fields and v is not None}
    confirm = tuple(given.pop("confirm", ()))
    reading = Reading(given, confirm)
    return command(**{k: v for k, v in (options | {"reading": reading}).items() if k in fields})
