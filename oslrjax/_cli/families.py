"""`oslrjax families`: list, show and check families."""

import inspect
from typing import Any

import typer

from .._catalogue import CLASSIC, PATTERNS, standard
from .._fitting import check_family_conformance
from .._models import Family
from .._util import InputError, Table, printable
from .family_option import chosen_families, parameter_values
from .flags.families import FamiliesFlags
from .output import show, show_json

_DOES_NOT_CONFORM = 1


def families(flags: FamiliesFlags) -> None:
    if flags.at and not flags.check:
        raise InputError("--at gives the values for --check. Add --check.")
    if (flags.check or flags.formulas) and not flags.names:
        flag = "--check" if flags.check else "--formulas"
        raise InputError(
            f"Name what to {'check' if flags.check else 'show'}: oslrjax families {flag} FILE.py"
        )
    if flags.check and flags.formulas:
        raise InputError("--formulas does not go with --check. Run them one after the other.")
    if not flags.names:
        _list(flags.as_json)
    elif flags.formulas:
        _formulas(chosen_families(flags.names), flags.as_json)
    elif flags.check:
        _check(
            chosen_families(flags.names),
            parameter_values(flags.at) if flags.at else None,
            flags.as_json,
        )
    elif flags.as_json:
        show_json("families", {"families": list(map(_described, chosen_families(flags.names)))})
    else:
        show(*map(_table, chosen_families(flags.names)))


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
        {"name": own.name, "domain": own.domain.label, "shape": own.shape}
        for own in family._model.free
    ]
    return {"name": family.name, "parameters": parameters, "fixed": family.fixed}


def _table(family: Family) -> Table:
    table = family._table()
    summary = (inspect.getdoc(family.declaration.function) or "").partition("\n\n")[0]
    return Table(table.title, table.header, table.rows, [" ".join(summary.split())] * bool(summary))


def _formulas(chosen: list[Family], as_json: bool) -> None:
    derived = [(family.name, family.formulas()) for family in chosen]
    if as_json:
        listed = [{"name": name, "latex": repr(own), "notes": own.notes} for name, own in derived]
        return show_json("formulas", {"families": listed})
    print(*(f"% {printable(name)}\n{own}" for name, own in derived), sep="\n\n")


def _check(chosen: list[Family], values: dict[str, Any] | None, as_json: bool) -> None:
    results = [check_family_conformance(family, values) for family in chosen]
    if as_json:
        checked = [
            {
                "name": result.family,
                "passed": result.passed,
                "checks": [{"name": n, "passed": p, "found": f} for n, p, f in result.checks],
            }
            for result in results
        ]
        # A check passes or fails, and never warns. The key is part of the JSON's format.
        show_json("conformance", {"families": checked, "warnings": []})
    else:
        show(*(result._table() for result in results))
    if not all(results):
        raise typer.Exit(_DOES_NOT_CONFORM)
