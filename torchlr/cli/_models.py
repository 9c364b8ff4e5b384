"""Models to and from the places that a command names, where - is the standard input or output."""

import os
import sys
import tempfile
from pathlib import Path
from typing import Any

from .. import completion
from ..io import files
from ._fitting import was_interrupted
from ._messages import say


def load_model(path: str, content: bytes | None = None) -> Any:
    """`content` is that of a pipe which has been read already."""
    if content is None and os.path.isfile(path) and path != "-":
        return completion.load(path)
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder, "model")).write_bytes(files.Source.at(path).read() if content is None else content)
        try:
            return completion.load(copy)
        except ValueError as error:
            raise ValueError(str(error).replace(str(copy), files.shown(path))) from None


def save_model(model: Any, path: str) -> None:
    if path == "-":
        with tempfile.TemporaryDirectory() as folder:
            model.save(copy := Path(folder, "model"))
            files.write_bytes(copy.read_bytes(), path)
        return
    if was_interrupted(model) and os.path.isfile(path) and os.path.getsize(path):
        say("warning", f"interrupted, so {path} is kept, and the best model so far goes to {path}.interrupted")
        path += ".interrupted"
    elif was_interrupted(model):
        say("warning", model.result.status.advice)
    model.save(path)


def print_result(line: str, output: str | None) -> None:
    """On standard output, unless the model is going there."""
    print(line, file=sys.stderr if output == "-" else sys.stdout)
