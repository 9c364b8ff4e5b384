"""`torchlr impute`."""

from argparse import ArgumentParser, BooleanOptionalAction, Namespace

from ._arguments import add_fitting, add_output, add_reading, for_column

SUMMARY = "fill the gaps in a table or an array"
EXAMPLES = """
torchlr impute survey.csv -o filled.csv
torchlr impute sensors.csv --missing -200 -o filled.parquet
torchlr impute scores.xlsx --min 0 --max exam=100 --ignore room -o filled.xlsx --std deviations.csv
"""


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("file", metavar="TABLE", help="a table or an array")
    add_output(parser)
    parser.add_argument("--std", metavar="OUT", help="a file for each fill's standard deviation")
    add = parser.add_argument_group("fills", "By default they keep to what their column shows.").add_argument
    for option, word in (("--min", "least"), ("--max", "greatest")):
        add(option, type=for_column, action="append", metavar="[COLUMN=]X", help=f"the {word} fill; may be repeated")
    add("--no-bounds", dest="bounds", action="store_false", help="let fills leave a column's sign and scale")
    add("--round", action=BooleanOptionalAction, help="whole numbers in all columns, or in none")
    add_fitting(parser)
    add_reading(parser)


def run(arguments: Namespace) -> int:
    from ._filling import impute

    return impute(arguments)
