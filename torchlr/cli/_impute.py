"""`torchlr impute`."""

from argparse import ArgumentParser, Namespace

from ._arguments import add_fitting, add_output, add_reading

SUMMARY = "fill the gaps in a table or an array"
EXAMPLES = """
torchlr impute survey.csv -o filled.csv
torchlr impute sensors.csv --missing -200 -o filled.parquet
"""


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("file", metavar="TABLE")
    add_output(parser)
    add_fitting(parser)
    add_reading(parser)


def run(arguments: Namespace) -> int:
    from ._filling import impute

    return impute(arguments)
