"""The `torchlr` command. Start with `_main.py` for its arguments, then `_commands.py` for what each does."""

from ._main import main

__all__ = ["main"]
