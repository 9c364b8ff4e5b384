"""What the program says on standard error. Standard output is for results alone."""

import re
import sys
from argparse import Namespace

# Messages name a reading option as `decimal`; here that is --decimal.
_OPTION = re.compile(r"`(layout|columns|missing|header|separator|decimal|encoding|key)`")


def say(kind: str, message: object) -> None:
    text = _OPTION.sub(r"--\1", " ".join(str(message).split("\n")))
    # A message may quote a file's cells, which must not steer the terminal.
    text = re.sub(r"[\0-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)
    print(f"torchlr: {kind}: {text}", file=sys.stderr)


def note(arguments: Namespace, message: str) -> None:
    if not arguments.quiet:
        print(message, file=sys.stderr)


def size(shape: tuple[int, ...] | None) -> str:
    return " x ".join(map(str, shape or ()))
