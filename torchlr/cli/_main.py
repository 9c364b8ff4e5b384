"""Running a subcommand, and what it says on standard error. Standard output is for results alone."""

import contextlib
import importlib
import os
import re
import signal
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence

from ._arguments import COMMANDS, parser

# Messages name a reading option as `decimal`; here that is --decimal.
_OPTION = re.compile(r"`(layout|columns|missing|header|header_lines|separator|decimal|encoding|key|skip|ignore)`")
# Advice that is worded for Python, and the same for the command line.
_REWORDED = {
    r"set `header` to True or False": "give --header or --no-header",
    r"\b(regularization|likelihood)='(\w+)'": r"--\1 \2",
    r"\bmax_iter\b": "--max-iter",
}


def say(kind: str, message: object) -> None:
    text = " ".join(str(message).split("\n"))
    for pattern, wording in _REWORDED.items():
        text = re.sub(pattern, wording, text)
    text = _OPTION.sub(lambda match: "--" + match[1].replace("_", "-"), text)
    print(f"torchlr: {kind}: {printable(text)}", file=sys.stderr)


def printable(text: str) -> str:
    """A file's own words must not steer the terminal."""
    return "".join(character if character.isprintable() else repr(character)[1:-1] for character in text)


def note(arguments: Namespace, message: str) -> None:
    if not arguments.quiet:
        print(message, file=sys.stderr)


def _import_libraries() -> None:
    """Ctrl-C ends the program outright here: raised inside a library's native start-up code, it could abort it."""

    def leave(*_: object) -> None:
        say("error", "interrupted")
        os._exit(130)

    with contextlib.ExitStack() as stack:
        if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            with contextlib.suppress(ValueError):  # Only the main thread hears signals.
                stack.callback(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, leave))
        for name in ("torch", "pandas", "pyarrow"):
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
            arguments = parser().parse_args(argv)
            _import_libraries()
            module = importlib.import_module(f".{COMMANDS[arguments.command][0]}", __package__)
            status = getattr(module, arguments.command.replace("-", "_"))(arguments) or 0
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
