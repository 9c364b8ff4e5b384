"""The `torchlr` command: its arguments, and how it reports trouble."""

import argparse
import os
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from .. import __version__

# Messages name a reading option as `decimal`; here that is --decimal.
_OPTION = re.compile(r"`(layout|columns|missing|header|separator|decimal|encoding|key)`")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"torchlr: error: {message} (see {self.prog} --help)\n")


def _positive(text: str) -> int:
    if not (text.isdecimal() and int(text) > 0):
        raise argparse.ArgumentTypeError(f"expected a positive integer, got {text!r}")
    return int(text)


def _list_of(parse: Callable[[str], Any]) -> Callable[[str], list[Any]]:
    return lambda text: [parse(item.strip()) for item in text.split(",")]


def _number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _add_reading(parser: argparse.ArgumentParser, *, values: bool = True) -> None:
    add = parser.add_argument_group("reading files", "Whatever is not stated is found from the file.").add_argument
    if values:
        add("--layout", choices=("long", "wide"), help="one entry to a line, or the matrix itself")
        add("--missing", action="append", metavar="MARK", help="what marks a gap; may be repeated")
        add("--decimal", choices=".,", metavar="MARK", help="the decimal mark, . or ,")
    what = "the columns of ids, then that of values" if values else "the columns of ids"
    add("--columns", type=_list_of(str), metavar="A,B,...", help=f"{what}, by name or by position from 0")
    add("--header", action=argparse.BooleanOptionalAction, help="whether the first line names the columns")
    add("--separator", type=lambda text: text.replace(r"\t", "\t"), metavar="TEXT", help=r"such as ; or \t")
    add("--encoding", metavar="NAME", help="such as cp1251")
    add("--key", metavar="NAME", help="the array in an .npz or .mat file, or the file in a zip archive")


def _add_fitting(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("fitting", "By default the rank and regularization are learned.").add_argument
    add("--rank", "--ranks", type=_list_of(_positive), metavar="R", help="for a tensor also R1,R2,R3")
    add("--regularization", type=_number_or_text, metavar="X", help="auto, or a number; 0 is least squares")
    add("--likelihood", metavar="NAME", help="auto, gaussian, robust, binary or lognormal")
    add("--geometry", metavar="NAME", help="two_factor, three_factor, polar, subspace or embedded")
    add("--optimizer", metavar="NAME", help="rcg, rgd, rlbfgs, rtr or rsgd")
    add("--tol", type=float, metavar="X", help="the relative residual to stop at")
    add("--max-iter", type=int, metavar="N", help="the most iterations")
    add("--seed", type=int, metavar="N", help="for the start and any split")
    add("--device", metavar="NAME", help="a torch device")
    add("--log-dir", metavar="DIR", help="a folder for TensorBoard curves")
    add("-q", "--quiet", action="store_true", help="no progress on standard error")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="torchlr", description="Complete matrices and tensors from some of their entries.")
    parser.add_argument("--version", action="version", version=f"torchlr {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary.capitalize() + ".")

    complete = command("complete", "fit a model to the entries in a file, and save it")
    complete.add_argument("file", metavar="FILE", help="a table, matrix or tensor")
    complete.add_argument("-o", "--output", metavar="MODEL", help="where to save the model")
    complete.add_argument("--test", metavar="FILE", help="entries on which to report the error")
    complete.add_argument(
        "--validation", type=_number_or_text, metavar="FILE", help="entries, or a fraction, for early stopping"
    )
    complete.add_argument("--shape", type=_list_of(_positive), metavar="N1,N2,N3", help="of a tensor in a table")

    predict = command("predict", "predict the entries that a file lists")
    predict.add_argument("model", metavar="MODEL")
    predict.add_argument("file", metavar="PAIRS", help="a row id and a column id on each line, or a tensor's indices")
    predict.add_argument("--std", action="store_true", help="add the predictive standard deviation")

    recommend = command("recommend", "list the best columns that a row has not seen")
    recommend.add_argument("model", metavar="MODEL")
    recommend.add_argument("ids", metavar="ID", nargs="*", help="row ids")
    recommend.add_argument("--all", action="store_true", help="every row of the model")
    recommend.add_argument("-k", type=_positive, default=10, help="how many for each row (default: 10)")

    impute = command("impute", "fill the gaps in a table or an array")
    impute.add_argument("file", metavar="TABLE")

    for writer in (predict, recommend, impute):
        writer.add_argument("-o", "--output", metavar="OUT", help="a file to write, in place of standard output")
    for fitter in (complete, impute):
        _add_fitting(fitter)
        _add_reading(fitter)
    _add_reading(predict, values=False)
    return parser


def _say(kind: str, message: object) -> None:
    text = _OPTION.sub(r"--\1", " ".join(str(message).split("\n")))
    # A message may quote a file's cells, which must not steer the terminal.
    text = re.sub(r"[\0-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)
    print(f"torchlr: {kind}: {text}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    arguments = _parser().parse_args(argv)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _say("warning", message)  # type: ignore[misc]
        try:
            from . import _commands  # After the arguments, so that --help need not wait for pandas.

            return getattr(_commands, arguments.command)(arguments)
        except BrokenPipeError:
            # The reader has had enough, as `head` does. Python would complain again when it flushes at exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
        except KeyboardInterrupt:
            _say("error", "interrupted")
            return 130
        except OSError as error:
            _say("error", f"{error.filename}: {error.strerror}" if error.filename else error)
        except (ValueError, TypeError, ImportError, MemoryError) as error:
            _say("error", str(error) or "out of memory")
    return 1
