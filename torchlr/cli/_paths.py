"""The files that a command names, where - is the standard input or output. No output destroys something else."""

import dataclasses
import os
import re
import sys
import tempfile
from argparse import Namespace
from pathlib import Path
from typing import Any

from .. import completion
from .._checks import require_extra
from ..io import files
from ..optim import Status
from ._main import say
from ._write import COMPRESSED, FORMATS, ending, write_bytes

_UNWRITTEN = ".mtx", ".mat", ".arff", ".xls", ".xlsm", ".ods", ".json", ".zst"


def reading_options(arguments: Namespace) -> files.Options:
    return files.Options(**{one.name: getattr(arguments, one.name, None) for one in dataclasses.fields(files.Options)})


def load_model(path: str, stored: bytes | None = None) -> Any:
    """`stored` is the content of a pipe which has been read already."""
    if os.path.isfile(path) and path != "-":
        return completion.load(path)
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder, "model")).write_bytes(stored or files.read_bytes(path))
        try:
            return completion.load(copy)
        except ValueError as error:
            raise ValueError(str(error).replace(str(copy), files.shown(path))) from None


def save_model(model: Any, path: str) -> None:
    if path == "-":
        with tempfile.TemporaryDirectory() as folder:
            model.save(copy := Path(folder, "model"))
            return write_bytes(copy.read_bytes(), path)
    if model.result.status is Status.INTERRUPTED and _start(path):
        say("warning", f"{path} is kept, and the best model so far goes to {path}.interrupted")
        path += ".interrupted"
    return model.save(path)


def check_output(path: str | None, *inputs: Any, is_model: bool = False) -> None:
    """Refuse, before any work is done, an output that could not be written or would destroy something else."""
    if (sources := [name for name in inputs if isinstance(name, str)]).count("-") > 1:
        raise ValueError("only one input can be -, the standard input")
    if path == "-" and is_model and sys.stdout.isatty():
        raise ValueError("a model is not text; redirect the standard output, or name a file")
    if path is None or path == "-":
        return
    target, own, start = Path(path).resolve(), ending(path), _start(path)
    places = [Path(name).expanduser().resolve() for name in sources if name != "-"]
    # A file is made beside the old one, and then takes its place.
    needed = [target] * target.exists() + [target.parent] * (target.is_file() or not target.exists())
    # A text table may keep an ending of its own, such as MovieLens's `.base`.
    endings = {"", *FORMATS, *(ending(name) for name in sources if not holds_model(_start(name)))}
    is_table = own in {*FORMATS, *_UNWRITTEN} - {".dat", ".data", ".out"} or target.suffix in COMPRESSED
    is_data: Any = re.match(rb"PK|PAR1|ARROW1|\x93NUMPY|MATLAB|\x1f\x8b|\xfd7zXZ|BZh", start)
    is_data = is_data or len(re.findall(rb"[,;:|\t ].*", start)) > 1
    choices = ".csv, .tsv, .txt, .parquet, .feather, .xlsx, .jsonl, .npy or .npz, and then any of .gz, .xz, .bz2, .zip"
    for reason, holds in {
        "it is a folder": target.is_dir(),
        f"the folder {Path(path).parent} does not exist": not target.parent.is_dir(),
        "permission denied": not all(os.access(place, os.W_OK) for place in needed),
        "it is also an input": target.is_file() and any(one.exists() and target.samefile(one) for one in places),
        "it would become part of an input": any(place in target.parents for place in places),
        f"choose {choices}": not is_model and (own not in endings or own in _UNWRITTEN),
        "it holds a model": not is_model and holds_model(start),
        "that is the ending of a table, and this is a model; choose .safetensors": is_model and is_table,
        "it holds data, which a model must not replace": is_model and is_data and not holds_model(start),
    }.items():
        if holds:
            raise ValueError(f"cannot write {path}: {reason}")
    if FORMATS.get(own) == "Excel":
        require_extra("openpyxl", "excel", f"writing {path}")


def holds_model(start: bytes) -> bool:
    return re.match(files.MODEL, start) is not None


def _start(path: str) -> bytes:
    if not (os.path.isfile(path) and os.access(path, os.R_OK)):
        return b""
    with open(path, "rb") as file:
        return file.read(1 << 16)
