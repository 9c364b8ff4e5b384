"""The `torchlr` command: its subcommands, and how it reports trouble."""

import argparse
import os
import sys
import textwrap
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from .. import __version__
from . import _complete, _impute, _predict, _recommend
from ._messages import say

_COMMANDS = {"complete": _complete, "predict": _predict, "recommend": _recommend, "impute": _impute}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"torchlr: error: {message} (see {self.prog} --help)\n")


def _help(summary: str, examples: str) -> dict[str, Any]:
    return {
        "description": f"{summary[0].upper()}{summary[1:]}.",
        "epilog": "examples:\n" + textwrap.indent(examples.strip(), "  "),
        "formatter_class": argparse.RawDescriptionHelpFormatter,
    }


def _parser() -> argparse.ArgumentParser:
    examples = "\n".join(command.EXAMPLES.strip().splitlines()[0] for command in _COMMANDS.values())
    parser = _Parser(prog="torchlr", **_help("complete matrices and tensors from some of their entries", examples))
    parser.add_argument("--version", action="version", version=f"torchlr {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, command in _COMMANDS.items():
        own = commands.add_parser(name, help=command.SUMMARY, **_help(command.SUMMARY, command.EXAMPLES))
        command.add_arguments(own)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: say("warning", message)  # type: ignore[misc]
        try:
            arguments = _parser().parse_args(argv)
            return _COMMANDS[arguments.command].run(arguments)
        except BrokenPipeError:
            # The reader has had enough, as `head` does. Python would complain again when it flushes at exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
        except KeyboardInterrupt:
            say("error", "interrupted")
            return 130
        except OSError as error:
            say("error", f"{error.filename}: {error.strerror}" if error.filename else error)
        except (ValueError, TypeError, ImportError, MemoryError) as error:
            say("error", str(error) or "out of memory")
    return 1
