"""Where results go: the format that a name asks for, and bytes that appear only once they are whole."""

import bz2
import gzip
import io
import lzma
import os
import re
import sys
import zipfile
from pathlib import Path

from ..._checks import require_extra
from ..._files import replacing
from ._arrow import FEATHER, PARQUET
from ._bytes import ZIP
from ._excel import EXCEL
from ._json_lines import JSON_LINES
from ._load import NPY, NPZ, TEXT, is_model

SEPARATORS = {".csv": ",", ".tsv": "\t", ".tab": "\t", ".psv": "|"}
_FORMATS = {
    **dict.fromkeys([*SEPARATORS, ".txt", ".dat", ".data", ".out", ".tns"], TEXT),
    **{".parquet": PARQUET, ".pq": PARQUET, ".feather": FEATHER, ".arrow": FEATHER, ".xlsx": EXCEL},
    **{".jsonl": JSON_LINES, ".ndjson": JSON_LINES, ".npy": NPY, ".npz": NPZ},
}
_EXTRAS = {PARQUET: ("pyarrow", "parquet"), FEATHER: ("pyarrow", "parquet"), EXCEL: ("openpyxl", "excel")}
_UNWRITTEN = ".mtx", ".mat", ".arff", ".xls", ".xlsm", ".ods", ".json", ".zst"
_COMPRESSED = ".gz", ".xz", ".bz2", ".zip"


def ending(path: str | None) -> str:
    """The ending that names the format, which is the last but one of a compressed file."""
    name = Path((path or "").lower())
    return (name.with_suffix("") if name.suffix in _COMPRESSED else name).suffix


def format_for(path: str | None) -> str:
    return _FORMATS.get(ending(path), TEXT)


def holds_array(path: str | None) -> bool:
    return format_for(path) in (NPY, NPZ)


def check_output(path: str | None, *inputs: str | None, table: bool = True) -> None:
    """Refuse, before any work is done, an output that could not be written or would destroy something else.

    It is for a `table`, or else for a model.
    """
    if inputs.count("-") > 1:
        raise ValueError("only one input can be -, the standard input")
    if path in (None, "-"):
        if path and not table and sys.stdout.isatty():
            raise ValueError("a model is not text; redirect the standard output, or name a file")
    elif reason := _obstacle(Path(str(path)), inputs) or (
        _bad_ending(str(path), inputs) if table else _is_table(str(path))
    ):
        raise ValueError(f"cannot write {path}: {reason}")
    elif table and (extra := _EXTRAS.get(format_for(path))):
        require_extra(*extra, f"writing {path}")


def _obstacle(target: Path, inputs: tuple[str | None, ...]) -> str | None:
    if target.is_dir():
        return "it is a folder"
    if not (folder := target.resolve().parent).is_dir():
        return f"the folder {target.parent} does not exist"
    # A file is made beside the old one, and then takes its place.
    needed = [target] * target.exists() + [folder] * (target.is_file() or not target.exists())
    if not all(os.access(place, os.W_OK) for place in needed):
        return "permission denied"
    for source in (Path(name).expanduser() for name in inputs if name not in (None, "-")):
        if target.is_file() and source.exists() and target.samefile(source):
            return "it is also an input"
        if source.resolve() in target.resolve().parents:
            return f"it would become part of the input {source}"
    return None


def _bad_ending(path: str, inputs: tuple[str | None, ...]) -> str | None:
    # A text table may keep an ending of its own, such as MovieLens's `.base`.
    own = {ending(name) for name in inputs if name and not is_model(_start(name))}.difference(_UNWRITTEN)
    if ending(path) not in ("", *_FORMATS, *own):
        return "choose .csv, .tsv, .txt, .parquet, .feather, .xlsx, .jsonl, .npy or .npz, and then any of " + ", ".join(
            _COMPRESSED
        )
    return "it holds a model" if is_model(_start(path)) else None


def _is_table(path: str) -> str | None:
    if ending(path) in {*_FORMATS, *_UNWRITTEN} - {".dat", ".data", ".out"} or Path(path).suffix.lower() in _COMPRESSED:
        return "that is the ending of a table, and this is a model; choose .safetensors"
    start = _start(path)
    is_data = start.startswith((ZIP, b"PAR1", b"ARROW1", b"\x93NUMPY", b"MATLAB", b"\x1f\x8b", b"\xfd7zXZ", b"BZh"))
    if not is_model(start) and (is_data or len(re.findall(rb"[,;:|\t ].*[\r\n]", start)) > 1):
        return "it holds data, which a model must not replace"
    return None


def _start(path: str) -> bytes:
    if not (os.path.isfile(path) and os.access(path, os.R_OK)):
        return b""
    with open(path, "rb") as file:
        return file.read(1 << 16)


def write_bytes(content: bytes, path: str | None) -> None:
    """To standard output, or to a file, compressed as its name says."""
    if path is None or path == "-":
        sys.stdout.flush()
        sys.stdout.buffer.write(content)
        sys.stdout.buffer.flush()
        return
    with replacing(path) as partial:
        partial.write_bytes(_compressed(content, Path(path)))


def _compressed(content: bytes, path: Path) -> bytes:
    packed, kind = io.BytesIO(), path.suffix.lower()
    if kind == ".gz":
        with gzip.GzipFile(path.stem, "wb", 6, packed) as stream:
            stream.write(content)
    elif kind == ".zip":
        with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr(path.stem, content)
    else:
        return lzma.compress(content) if kind == ".xz" else bz2.compress(content) if kind == ".bz2" else content
    return packed.getvalue()
