"""`oslrjax families`: list, show and check families."""

import inspect
from typing import Annotated, Any

import typer

from .._conformance import conformance
from .._display import Table
from .._errors import InputError
from .._family.family import Family
from ..families import standard
from ..families._names import CLASSIC, PATTERNS
from .family_option import chosen_families, parameter_values
from .output import JsonFlag, show, show_json
from .running import warnings_so_far

_DOES_NOT_CONFORM = 1


def families(
    names: Annotated[
        list[str] | None, typer.Argument(metavar="[NAME|FILE.py]...", help="Families to show.")
    ] = None,
    check: Annotated[
        bool,
        typer.Option(
            "--check",
            help="Check their validity, derivatives, quantiles and recovery of known parameters. "
            "The exit status is 1 if one fails.",
        ),
    ] = False,
    at: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=VALUE", help="A true value to check at; one for each parameter."
        ),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """List the built-in families, show some, or check your own."""
    if at and not check:
        raise InputError("--at gives the values for --check. Add --check.")
    if check and not names:
        raise InputError("Name what to check: oslrjax families --check FILE.py")
    if not names:
        _list(as_json)
    elif check:
        _check(chosen_families(names), parameter_values(at) if at else None, as_json)
    elif as_json:
        show_json("families", {"families": list(map(_described, chosen_families(names)))})
    else:
        show(*map(_table, chosen_families(names)))


def _list(as_json: bool) -> None:
    auto = [family.name for family in standard]
    if as_json:
        described = list(map(_described, CLASSIC.values()))
        return show_json("families", {"families": described, "names": PATTERNS, "auto": auto})
    rows = [(x, ", ".join(CLASSIC[x].parameters) if x in CLASSIC else "") for x in PATTERNS]
    notes = [
        "K is a number of knots or cuts. A and B are families, as in 'mixture_cure(weibull)'.",
        f"--family auto compares {', '.join(auto)}.",
    ]
    show(Table("Built-in families", ("name", "parameters"), rows, notes))


def _described(family: Family) -> dict[str, Any]:
    parameters = [
        {"name": own.name, "domain": own.kind, "shape": own.shape} for own in family._model.free
    ]
    return {"name": family.name, "parameters": parameters, "fixed": family.fixed}


def _table(family: Family) -> Table:
    table = family._table()
    summary = (inspect.getdoc(family._declaration.function) or "").partition("\n\n")[0]
    return Table(table.title, table.header, table.rows, [" ".join(summary.split())] * bool(summary))


def _check(chosen: list[Family], values: dict[str, Any] | None, as_json: bool) -> None:
    results = [conformance(family, values) for family in chosen]
    if as_json:
        checked = [
            {
                "name": result.family,
                "passed": result.passed,
                "checks": [{"name": n, "passed": p, "found": f} for n, p, f in result.checks],
            }
            for result in results
        ]
        show_json("conformance", {"families": checked, "warnings": warnings_so_far()})
    else:
        show(*(result._table() for result in results))
    if not all(results):
        raise typer.Exit(_DOES_NOT_CONFORM)
