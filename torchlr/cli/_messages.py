"""What the program says on standard error. Standard output is for results alone."""

import re
import sys
from argparse import Namespace
from collections.abc import Sequence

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


def aligned(rows: Sequence[Sequence[object]]) -> str:
    cells = [[printable(str(cell)[:40]) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def note(arguments: Namespace, message: str) -> None:
    if not arguments.quiet:
        print(message, file=sys.stderr)


def size(shape: Sequence[int]) -> str:
    return " x ".join(map(str, shape))
