"""`torchlr complete`."""

from argparse import ArgumentParser, Namespace

from ._arguments import add_features, add_fitting, add_reading, list_of, number_or_text, positive

SUMMARY = "fit a model to the entries in a file, and save it"
EXAMPLES = """
torchlr complete ratings.csv -o model.safetensors --test held_out.csv
torchlr complete grades.csv --columns student,lecturer,grade -o model.safetensors
"""


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a table, matrix or tensor")
    parser.add_argument("-o", "--output", metavar="MODEL", help="where to save the model")
    parser.add_argument("--test", metavar="FILE", help="entries on which to report the error")
    parser.add_argument(
        "--validation", type=number_or_text, metavar="FILE", help="entries, or a fraction, for early stopping"
    )
    parser.add_argument("--shape", type=list_of(positive), metavar="N1,N2,N3", help="of a tensor in a table")
    add_fitting(parser)
    add_features(parser)
    add_reading(parser)


def run(arguments: Namespace) -> int:
    from ._completing import complete

    return complete(arguments)
