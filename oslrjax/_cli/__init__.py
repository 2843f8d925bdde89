"""The `oslrjax` command, which only turns flags into calls of the library and prints the results.

`commands.py` makes each subcommand from a class in `flags` and a function in `analysis.py`,
`design.py`, `look.py` or `research.py`. `running.py` wraps that function, so that it need only
raise `InputError` and call `warn`.
"""

import sys
from collections.abc import Sequence

from .process import take_over_process


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line. It always ends by raising `SystemExit`.

    Without `arguments` it is the program, and sets up the process. With them it is a guest in
    another program, and leaves the signals and streams as they are.
    """
    is_program = arguments is None
    if is_program:
        take_over_process()
    # Imported only here, so that Ctrl-C is already handled while Typer loads.
    from .commands import Invocation, app

    words = list(sys.argv[1:] if arguments is None else arguments)
    app(arguments, prog_name="oslrjax", obj=Invocation(words=words, is_program=is_program))
