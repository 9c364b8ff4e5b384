"""The arguments that several commands share."""

import argparse
from collections.abc import Callable
from typing import Any

_QUIET = "only warnings and errors on standard error"


def positive(text: str) -> int:
    if not (text.isdecimal() and int(text) > 0):
        raise argparse.ArgumentTypeError(f"expected a positive integer, got {text!r}")
    return int(text)


def list_of(parse: Callable[[str], Any]) -> Callable[[str], list[Any]]:
    return lambda text: [parse(item.strip()) for item in text.split(",")]


def number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def for_column(text: str) -> tuple[str | None, float]:
    """`7` as (None, 7), and `age=7` as ("age", 7)."""
    column, _, number = text.rpartition("=")
    if not isinstance(value := number_or_text(number), float) or value != value:
        raise argparse.ArgumentTypeError(f"expected a number, or COLUMN=NUMBER, got {text!r}")
    return column or None, value


def _marker(text: str) -> Any:
    column, _, number = text.rpartition("=")
    return {column: number} if column and isinstance(number_or_text(number), float) else text


def add_reading(parser: argparse.ArgumentParser, *, values: bool = True) -> None:
    add = parser.add_argument_group("reading files", "Whatever is not stated is found from the file.").add_argument
    if values:
        add("--layout", choices=("long", "wide"), help="one entry to a line, or the matrix itself")
        add("--missing", action="append", type=_marker, metavar="MARK", help="what marks a gap, such as -200 or age=99")
        add("--decimal", choices=".,", metavar="MARK", help="the decimal mark, . or ,")
    what = "the columns of ids, then that of values" if values else "the columns of ids"
    add("--columns", type=list_of(str), metavar="A,B,...", help=f"{what}, by name or by position from 0")
    add("--ignore", type=list_of(str), action="extend", metavar="A,B,...", help="columns to give no role")
    add("--skip", type=int, metavar="N", help="how many lines stand above the table and its header")
    add("--header", action=argparse.BooleanOptionalAction, help="whether the first line names the columns")
    add("--header-lines", type=positive, metavar="N", help="how many lines the header takes")
    add("--separator", type=lambda text: text.replace(r"\t", "\t"), metavar="TEXT", help=r"such as ; or \t")
    add("--encoding", metavar="NAME", help="such as cp1251")
    add("--key", metavar="NAME", help="the sheet of a workbook, array of an .npz or .mat file, or file in a zip")


def add_fitting(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("fitting", "By default the rank and regularization are learned.").add_argument
    add("--rank", "--ranks", type=list_of(positive), metavar="R", help="for a tensor also R1,R2,R3")
    add("--regularization", type=number_or_text, metavar="X", help="auto, or a number; 0 is least squares")
    add("--likelihood", metavar="NAME", help="auto, gaussian, robust, binary or lognormal")
    add("--order", metavar="AXIS", help="what runs along time: auto, rows, columns or none; a tensor's mode from 0")
    add("--geometry", metavar="NAME", help="two_factor, three_factor, polar, subspace or embedded")
    add("--optimizer", metavar="NAME", help="rcg, rgd, rlbfgs, rtr or rsgd")
    add("--tol", type=float, metavar="X", help="the relative residual to stop at")
    add_running(add)


def add_features(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("side features", "Tables with the ids in their first column.").add_argument
    add("--row-features", metavar="FILE", help="what else is known of the rows")
    add("--col-features", metavar="FILE", help="what else is known of the columns")


def add_running(add: Callable[..., Any]) -> None:
    """What every fit takes. `add` is a group's `add_argument`."""
    add("--max-iter", type=int, metavar="N", help="the most iterations")
    add("--seed", type=int, metavar="N", help="for the start and any split")
    add("--device", metavar="NAME", help="a torch device")
    add("--checkpoint", metavar="FILE", help="saved each minute and on Ctrl-C; the same command resumes from it")
    add("--log-dir", metavar="DIR", help="a folder for TensorBoard curves")
    add("-q", "--quiet", action="store_true", help=_QUIET)


def add_quiet(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-q", "--quiet", action="store_true", help=_QUIET)


def add_output(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", metavar="OUT", help="a file whose ending names its format; by default, standard output")
    add(
        "--escape",
        action=argparse.BooleanOptionalAction,
        help="whether text in a CSV that a spreadsheet would run gets an apostrophe in front",
    )
