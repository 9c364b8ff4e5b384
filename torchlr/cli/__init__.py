"""The `torchlr` command. Start with `_main.py`, which lists the subcommands.

A subcommand is a module with a `SUMMARY`, `EXAMPLES`, `add_arguments(parser)` and `run(arguments)`, which returns the
exit status. It imports the library inside `run`, so that `--help` need not wait for torch or pandas.
"""

from ._main import main

__all__ = ["main"]
