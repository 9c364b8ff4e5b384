"""The `torchlr` command: its subcommands, and how it reports trouble."""

import argparse
import contextlib
import importlib
import os
import re
import signal
import sys
import textwrap
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from .. import __version__
from . import _complete, _evaluate, _impute, _inspect, _predict, _recommend, _recommender
from ._messages import say

_COMMANDS = {
    "complete": _complete,
    "predict": _predict,
    "recommender": _recommender,
    "recommend": _recommend,
    "evaluate": _evaluate,
    "impute": _impute,
    "inspect": _inspect,
}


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


def _import_libraries() -> None:
    """Ctrl-C ends the program outright here: raised inside a library's native start-up code, it could abort it."""

    def leave(*_: object) -> None:
        say("error", "interrupted")
        os._exit(130)

    with contextlib.ExitStack() as stack:
        if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            with contextlib.suppress(ValueError):  # Only the main thread hears signals.
                stack.callback(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, leave))
        for name in ("torch", "pandas"):
            importlib.import_module(name)


def _drop_output() -> None:
    """Python would meet the same fault again, and complain at length, when it flushes standard output at exit."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: say("warning", message)  # type: ignore[misc]
        try:
            arguments = _parser().parse_args(argv)
            _import_libraries()
            status = _COMMANDS[arguments.command].run(arguments)
            sys.stdout.flush()
            return status
        except BrokenPipeError:  # The reader has had enough, as `head` does.
            _drop_output()
            return 141
        except KeyboardInterrupt:
            say("error", "interrupted")
            return 130
        except OSError as error:
            say("error", f"{error.filename}: {error.strerror}" if error.filename else error.strerror or error)
            _drop_output()
        except RuntimeError as error:
            if not re.search(r"allocate memory|out of memory|bad_alloc", str(error)):
                raise
            say("error", "out of memory; a lower --rank needs less")
        except (ValueError, TypeError, ImportError, MemoryError) as error:
            say("error", str(error) or "out of memory")
    return 1
