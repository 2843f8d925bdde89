"""The flag of every command that writes a file."""

from typing import Annotated

import typer

ReplaceFlag = Annotated[
    bool,
    typer.Option("--replace", help="Let an output replace a file of another kind, or a look."),
]
