"""The `torchlr` command. Start with `_arguments.py`, which lists the subcommands and the module that runs each.

Those modules are imported only when they run, so that `--help` need not wait for torch or pandas.
"""

from ._main import main

__all__ = ["main"]
