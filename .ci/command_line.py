"""Print the command line's flags and JSON keys, one a line, for the oslrjax that is imported.

promises.py runs this with the last release and with the checkout, so it must work with both.
"""

import contextlib
import io
import json
import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import typer.main

from oslrjax._cli import main

STUDY = Path(__file__).resolve().parents[1] / "tests" / "samples" / "study-v1.toml"
KNOWN = "--family exponential --at rate=0.7 --hazard-ratio 0.6 --accrual 2 --follow-up 3"
COMMANDS = [
    "fit rows.csv --family weibull --output fit.json",
    "analyze --example --family weibull",
    "analyze --example --family weibull --family exponential --method signed_root",
    "analyze fit.json rows.csv",
    f"design {KNOWN} --runs 200",
    f"design {KNOWN} --two-stage optimal",
    f"simulate {STUDY} --runs 16",
    "reconstruct points.csv --n 4 --events 3",
    "families",
]


def find_app() -> typer.Typer:
    """Find the program among the modules that a command has loaded. Its place is no promise."""
    modules = [module for name, module in sys.modules.items() if name.startswith("oslrjax._cli")]
    values = (value for module in modules for value in vars(module).values())
    return next(value for value in values if isinstance(value, typer.Typer))


def list_flags() -> Iterator[str]:
    program: Any = typer.main.get_command(find_app())
    for name, command in {"": program, **program.commands}.items():
        for position, option in enumerate(command.params):
            if option.param_type_name == "argument":
                yield f"{name} argument {position}"
                continue
            for flag in (*option.opts, *option.secondary_opts):
                yield f"{name} {flag} {'alone' if option.is_flag else 'with a value'}"
                if option.multiple:
                    yield f"{name} {flag} repeated"
                if not option.required:
                    yield f"{name} {flag} optional"
                if option.default is not None:
                    yield f"{name} {flag} default {option.default}"
        # Listed as an absence, so that a newly required flag removes a line.
        required = sorted(option.name for option in command.params if option.required)
        yield f"{name} requires {required}"


def list_keys(value: Any, path: str) -> Iterator[str]:
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from list_keys(inner, f"{path}.{key}")
    elif isinstance(value, list):
        for inner in value:
            yield from list_keys(inner, f"{path}[]")
    yield path
    if value is not None:
        yield f"{path} is {'a number' if type(value) in (int, float) else type(value).__name__}"


def list_json_keys(command: str) -> Iterator[str]:
    with contextlib.redirect_stdout(io.StringIO()) as output:
        try:
            main([*command.split(), "--json"])
        except SystemExit as stop:
            if stop.code:
                sys.exit(f"oslrjax {command} failed")
    return list_keys(json.loads(output.getvalue()), f"{command.replace(str(STUDY), 'STUDY')}: ")


with tempfile.TemporaryDirectory() as folder:
    os.chdir(folder)
    Path("points.csv").write_text("1,75\n2,50\n3,25\n4,25\n")
    Path("rows.csv").write_text(
        "time,event\n" + "".join(f"{k},{k % 4 > 0:d}\n" for k in range(1, 40))
    )
    promises = set()
    for command in COMMANDS:
        promises.update(list_json_keys(command))
    promises.update(list_flags())
    print(*sorted(promises), sep="\n")
