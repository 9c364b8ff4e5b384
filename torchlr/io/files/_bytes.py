"""A file's bytes, unpacked and decoded whatever its name, and the limits on what they may hold."""

import contextlib
import io
import os
import re
import sys
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from charset_normalizer import from_bytes
from fsspec.compression import compr

from ..._memory import require_memory

LONGEST_LINE, MOST_COLUMNS = 1 << 24, 200_000
# A safetensors file begins with the length of its header, in eight bytes, and then the header.
MODEL = rb'(?s).{5}\0\0\0\{"'
holds_model = re.compile(MODEL).match
_PACKED = {"gzip": rb"\x1f\x8b", "xz": rb"\xfd7zXZ\0", "bz2": rb"BZh"}
# The first that fits is taken: by its own scores the detector finds Japanese or Urdu in the few accents of a table.
_ENCODINGS = ["utf_8", "utf_32", "utf_16", "cp1252", "latin_1"]


@contextlib.contextmanager
def reading(what: str) -> Iterator[None]:
    """Report the many ways in which a library fails on a damaged file as one `ValueError`."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # SciPy's sparse types are changing, and both serve.
            yield
    except Exception as error:
        reason = "it holds Python objects, which are not safe to load" if "allow_pickle" in str(error) else error
        raise ValueError(f"it cannot be read as {what}: {str(reason) or 'out of memory'}") from None


def check_extent(rows: int, columns: int, size: int, what: str) -> None:
    """A file of `size` bytes must not make a table that is nearly all cells which it never mentions."""
    if columns > MOST_COLUMNS:
        raise ValueError(f"{what} has {columns:,} columns, and the limit is {MOST_COLUMNS:,}")
    if rows * columns > (limit := max(1 << 22, 100 * size)):
        raise ValueError(f"{what} spans {rows:,} x {columns:,} cells, and the limit for {size:,} bytes is {limit:,}")


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    """Those of a file or a pipe, or of standard input for "-"."""
    if path == "-":
        return sys.stdin.buffer.read()
    require_memory(3.0 * (file := Path(path).expanduser()).stat().st_size, "this file")
    return file.read_bytes()


def _whole(stream: IO[bytes]) -> bytes:
    """Read in pieces, so that a small archive of a vast file is refused before it fills the memory."""
    content = io.BytesIO()
    while content.write(stream.read(1 << 24)):
        require_memory(3.0 * content.tell(), f"a file of over {content.tell() / 1e9:.1f} GB, unpacked,")
    return content.getvalue()


def recognized(start: bytes, patterns: dict[str, bytes]) -> str | None:
    return next((name for name, pattern in patterns.items() if re.match(pattern, start)), None)


def unpack(content: bytes, key: str | None) -> tuple[bytes, str | None, list[str]]:
    """The bytes inside any archive, and `key` unless it was used. `.npz` and `.xlsx` stay whole, with their members."""
    with reading("an archive"):
        if kind := recognized(content, _PACKED):
            content = _whole(compr[kind](io.BytesIO(content), mode="rb"))
        if not content.startswith(b"PK\x03\x04"):
            return content, key, []
        archive = zipfile.ZipFile(io.BytesIO(content))
    names = [name for name in archive.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX)", name)]
    if "xl/workbook.xml" in names or all(name.endswith(".npy") for name in names):
        require_memory(3.0 * sum(member.file_size for member in archive.infolist()), "this archive, unpacked,")
        return content, key, names
    if "[Content_Types].xml" in names or "mimetype" in names:
        raise ValueError("of office documents only .xlsx is read; save the sheet as CSV or .xlsx")
    tables = [name for name in names if not re.search(r"(?i)(^|/)(readme|licen[cs]e|metadata_)[^/]*$", name)]
    name = choose(names if key else tables or names, key, "file")
    with reading("an archive"):
        return _whole(archive.open(name)), None, []


def choose(names: list[str], key: str | None, what: str) -> str:
    """The member of an archive that `key` names, or its only one."""
    if key in names or (key is None and len(names) == 1):
        return key or names[0]
    problem = f"no {what} of data" if not names else f"several {what}s" if key is None else f"no {what} {key!r}"
    raise ValueError(f"it holds {problem}" + f"; set `key` to one of {', '.join(map(repr, names))}" * bool(names))


def decoded(content: bytes, encoding: str | None) -> tuple[bytes, str]:
    """The text as UTF-8 with no byte-order mark, and the encoding that it had."""
    probe = content[:100] if content.isascii() else content  # The detector would decode it all, to no purpose.
    fits = None if encoding else from_bytes(probe, threshold=1e9, cp_isolation=_ENCODINGS, preemptive_behaviour=False)
    match: Any = min(fits or (), key=lambda one: _ENCODINGS.index(one.encoding), default=None)
    name = encoding or match.encoding + "_sig" * (match.bom and match.encoding == "utf_8")
    try:
        text = content if name == "utf_8" and match else content.decode(name).replace("\ufeff", "").encode()
    except LookupError:
        raise ValueError(f"unknown encoding {name!r}") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {line} is not valid {name}; set `encoding` to the right one") from None
    if (zero := text.find(0)) >= 0:
        line = text.count(b"\n", 0, zero) + 1
        raise ValueError(f"line {line} holds a zero byte: it is damaged, needs `encoding`, or is in no known format")
    if match and name in _ENCODINGS[-2:]:
        warnings.warn(f"it is not UTF-8, and is read as {name}; set `encoding` if ids look wrong", stacklevel=2)
    return text, name
