"""The subcommands and their arguments."""

import argparse
import csv
from collections.abc import Callable
from typing import Any, NoReturn

from .. import __version__

RANKING_SETTINGS = {
    "regularization": "the damping of weak components",
    "confidence": "the extra weight of an entry",
    "popularity": "below 0 it favours rare columns",
    "prior": "the weight of what everybody chooses",
}
# For each subcommand: the module that has a function of its name, what it does, and an example.
COMMANDS = {
    "complete": ("_fit", "fit a model to the entries in a file", "ratings.csv -o model.safetensors --test rest.csv"),
    "predict": ("_serve", "predict the entries that a file lists", "model.safetensors pairs.csv --std -o out.csv"),
    "recommender": ("_fit", "fit a recommender to clicks, counts or ratings", "clicks.csv -o model.safetensors"),
    "recommend": ("_serve", "list the best columns that a row has not seen", "model.safetensors 17 23 -k 5"),
    "evaluate": ("_fit", "judge a model on new entries, beside a trivial baseline", "model.safetensors rest.csv"),
    "impute": ("_impute", "fill the gaps in a table or an array", "sensors.csv --missing -200 -o filled.csv"),
    "inspect": ("_inspect", "show how a file is read, or what a model holds", "download.csv --skip 4"),
    "resize-adapters": ("_adapters", "lower the rank of a PEFT folder's adapters", "lora --rank 8 -o smaller"),
    "combine-adapters": ("_adapters", "add up the adapters of PEFT folders", "law code --weights 0.7,0.3 -o both"),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"torchlr: error: {message} (see {self.prog} --help)\n")


def parser() -> argparse.ArgumentParser:
    def about(summary: str, *names: str) -> dict[str, Any]:
        examples = "examples:" + "".join(f"\n  torchlr {name} {COMMANDS[name][2]}" for name in names)
        return {"description": summary, "epilog": examples, "formatter_class": argparse.RawDescriptionHelpFormatter}

    main = _Parser(prog="torchlr", **about("complete matrices and tensors from some of their entries", *COMMANDS))
    main.add_argument("--version", action="version", version=f"torchlr {__version__}")
    commands = main.add_subparsers(dest="command", required=True, metavar="COMMAND")
    own = {name: commands.add_parser(name, help=text, **about(text, name)) for name, (_, text, _) in COMMANDS.items()}

    def shared_by(names: str, *heading: str) -> Callable[..., object]:
        """An `add_argument` for all these subcommands at once, under any heading."""
        groups = [own[name].add_argument_group(*heading) if heading else own[name] for name in names.split()]
        return lambda *flags, **options: [group.add_argument(*flags, **options) for group in groups]

    _add_files(shared_by)
    _add_settings(shared_by)
    return main


def _add_files(shared_by: Callable[..., Any]) -> None:
    """What the commands read and write, and how."""
    shared_by("predict recommend evaluate")("model", metavar="MODEL")
    add = shared_by(readers := "complete predict recommender evaluate impute inspect")
    add("file", metavar="FILE", help="a table, matrix or tensor; - is the standard input")
    add = shared_by(readers, "reading files", "Whatever is not stated is found from the file.")
    add("--columns", type=_list_of(str), metavar="A,B,...", help="of ids and then of values, by name or position")
    add("--ignore", type=_list_of(str), action="extend", metavar="A,B,...", help="columns to give no role")
    add("--skip", type=int, metavar="N", help="how many lines stand above the table and its header")
    add("--header", action=argparse.BooleanOptionalAction, help="whether the first line names the columns")
    add("--header-lines", type=_positive, metavar="N", help="how many lines the header takes")
    add("--separator", type=lambda text: text.replace(r"\t", "\t"), metavar="TEXT", help=r"such as ; or \t")
    add("--encoding", metavar="NAME", help="such as cp1251")
    add("--key", metavar="NAME", help="the sheet of a workbook, array of an .npz or .mat file, or file in a zip")
    add = shared_by("complete recommender evaluate impute inspect", "reading values")
    add("--layout", choices=("long", "wide"), help="one entry to a line, or the matrix itself")
    add("--missing", action="append", type=_marker, metavar="MARK", help="a gap, as -200 or age=99; may be repeated")
    add("--decimal", choices=".,", metavar="MARK", help="the decimal mark, . or ,")

    add = shared_by("complete recommender")
    add("-o", "--output", metavar="MODEL", help="where to save the model")
    add("--test", metavar="FILE", help="entries on which to judge it")
    add("--row-features", metavar="FILE", help="a table of what else is known of the rows, ids first")
    add("--col-features", metavar="FILE", help="the same for the columns")
    add = shared_by("complete")
    add("--validation", type=_number_or_text, metavar="FILE", help="entries, or a fraction, for early stopping")
    add("--shape", type=_list_of(_positive), metavar="N1,N2,N3", help="of a tensor in a table")

    add = shared_by("predict recommend impute")
    add("-o", "--output", metavar="OUT", help="a file whose ending names its format; by default, standard output")
    add("--escape", action=argparse.BooleanOptionalAction, help="whether formulas in a CSV get an apostrophe in front")
    shared_by("predict")("--std", action="store_true", help="add the predictive standard deviation")
    add = shared_by("complete predict recommender evaluate impute")
    add("-q", "--quiet", action="store_true", help="only warnings and errors on standard error")

    for name, count in (("resize-adapters", 1), ("combine-adapters", "+")):
        add = shared_by(name)
        add("folders", nargs=count, metavar="FOLDER", help="a PEFT folder; no base model is needed")
        add("-o", "--output", required=True, metavar="FOLDER", help="where to write the result")
        add("--rank", type=_positive, metavar="R", help="the greatest rank of an adapter")


def _add_settings(shared_by: Callable[..., Any]) -> None:
    """Those of fits, lists and fills."""
    add = shared_by("complete impute", "the model", "By default the rank and regularization are learned.")
    add("--rank", "--ranks", type=_list_of(_positive), metavar="R", help="for a tensor also R1,R2,R3")
    add("--regularization", type=_number_or_text, metavar="X", help="auto, or a number; 0 is least squares")
    add("--likelihood", metavar="NAME", help="auto, gaussian, robust, binary, lognormal or poisson")
    add("--order", metavar="AXIS", help="what runs along time: auto, rows, columns or none; a tensor's mode from 0")
    add("--geometry", metavar="NAME", help="two_factor, three_factor, polar, subspace or embedded")
    add("--optimizer", metavar="NAME", help="rcg, rgd, rlbfgs, rtr or rsgd")
    add("--tol", type=float, metavar="X", help="the relative residual to stop at")

    add = shared_by("recommender", "the model", "By default a hold-out chooses.")
    add("--feedback", choices=("ratings", "counts", "clicks"), help="what the values are")
    add("--rank", type=_positive, metavar="R", help="the number of factors")
    for name, meaning in RANKING_SETTINGS.items():
        add(f"--{name}", type=float, metavar="X", help=meaning)

    add = shared_by("complete recommender impute", "the fit")
    add("--max-iter", type=int, metavar="N", help="the most iterations")
    add("--seed", type=int, metavar="N", help="for the start and any split")
    add("--device", metavar="NAME", help="a torch device")
    add("--checkpoint", metavar="FILE", help="saved each minute and on Ctrl-C; the same command resumes from it")
    add("--log-dir", metavar="DIR", help="a folder for TensorBoard curves")

    add = shared_by("recommend")
    add("ids", metavar="ID", nargs="*", help="row ids")
    add("--all", action="store_true", help="every row of the model")
    add("-k", type=_positive, default=10, help="how many for each row (default: 10)")
    add = shared_by("recommend", "with a model from `torchlr recommender`")
    add("--basket", nargs="+", metavar="ID", help="one list, for someone who chose these columns")
    add("--similar", nargs="+", metavar="ID", help="the columns that are most like each of these")
    add("--candidates", type=_list_of(str), action="extend", metavar="A,B,...", help="the only column ids to list")
    add("--exclude", type=_list_of(str), action="extend", metavar="A,B,...", help="column ids not to list")

    add = shared_by("evaluate")
    add("-k", type=_positive, help="the length of a recommender's lists (default: 10)")
    add("--relevant", type=float, metavar="X", help="the least value that is worth recommending")

    add = shared_by("impute", "fills", "By default they keep to what their column shows.")
    add("--min", type=_bound, action="append", metavar="[COLUMN=]X", help="the least fill; may be repeated")
    add("--max", type=_bound, action="append", metavar="[COLUMN=]X", help="the greatest fill; may be repeated")
    add("--no-bounds", dest="bounds", action="store_false", help="let fills leave a column's sign and scale")
    add("--round", action=argparse.BooleanOptionalAction, help="whole numbers in all columns, or in none")
    add("--std", metavar="OUT", help="a file for each fill's standard deviation")

    shared_by("resize-adapters")("--energy", type=float, metavar="X", help="or the share of the squared norm to keep")
    shared_by("combine-adapters")("--weights", type=_list_of(float), metavar="A,B,...", help="by default, a mean's")


def _positive(text: str) -> int:
    if not (text.isdecimal() and int(text) > 0):
        raise argparse.ArgumentTypeError(f"expected a positive integer, got {text!r}")
    return int(text)


def _list_of(parse: Callable[[str], Any]) -> Callable[[str], list[Any]]:
    """An item that holds a comma stands in double quotes, as in a CSV file."""
    return lambda text: [parse(item.strip()) for item in next(csv.reader([text], skipinitialspace=True)) or [""]]


def _number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _bound(text: str) -> tuple[str | None, float]:
    """`7` as (None, 7), and `age=7` as ("age", 7)."""
    column, _, number = text.rpartition("=")
    if not isinstance(value := _number_or_text(number), float) or value != value:
        raise argparse.ArgumentTypeError(f"expected a number, or COLUMN=NUMBER, got {text!r}")
    return column or None, value


def _marker(text: str) -> Any:
    column, _, number = text.rpartition("=")
    return {column: number} if column and isinstance(_number_or_text(number), float) else text
