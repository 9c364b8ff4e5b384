"""What the program says on standard error. Standard output is for results alone."""

import re
import sys
from argparse import Namespace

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
    # A message may quote a file's cells, which must not steer the terminal.
    text = re.sub(r"[\0-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)
    print(f"torchlr: {kind}: {text}", file=sys.stderr)


def note(arguments: Namespace, message: str) -> None:
    if not arguments.quiet:
        print(message, file=sys.stderr)


def size(shape: tuple[int, ...] | None) -> str:
    return " x ".join(map(str, shape or ()))
