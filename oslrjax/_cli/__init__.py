"""The `oslrjax` command. Each subcommand is one module, registered here."""

import atexit
import gc
from collections.abc import Sequence
from typing import Annotated

import typer

from .._version import __version__
from .analyze import analyze
from .design import design
from .families import families
from .fit import fit
from .reconstruct import reconstruct
from .running import as_command
from .simulate import simulate

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    # Plain text throughout: a user's [brackets] are not markup, and rich is slow to import.
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["--help", "-h"], "max_content_width": 100},
)
app.command()(as_command(analyze))
app.command()(as_command(fit))
app.command()(as_command(simulate))
app.command()(as_command(design))
app.command()(as_command(reconstruct))
app.command()(as_command(families))


def _print_version(asked: bool) -> None:
    if asked:
        print(f"oslrjax {__version__}")
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """One-sample log-rank tests that allow for the error in an estimated reference curve."""


def _collect_garbage_rarely() -> None:
    """Tracing makes many objects that stay; searching them for cycles slows a short run."""
    gc.freeze()
    gc.set_threshold(200_000, 20, 20)
    atexit.register(gc.freeze)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line. It always ends by raising `SystemExit`."""
    if arguments is None:  # the process is ours
        _collect_garbage_rarely()
    app(arguments, prog_name="oslrjax")
