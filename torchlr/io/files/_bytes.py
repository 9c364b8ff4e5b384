"""A file's content: unpacked whatever its name, and decoded."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import warnings
import zipfile
import zlib
from typing import IO, Any

from ..._memory import require_memory

_STREAMS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ\x00": lzma.open, b"BZh": bz2.open}
ZIP = b"PK\x03\x04"

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def unpack(content: bytes, key: str | None) -> tuple[bytes, str | None]:
    """Undo gzip, xz, bzip2 and zip, but leave `.npz` archives whole. Returns `key` too, unless it was used."""
    try:
        for magic, opener in _STREAMS.items():
            if content.startswith(magic):
                content = _drain(opener(io.BytesIO(content)))
                break
        if not content.startswith(ZIP):
            return content, key
        archive = zipfile.ZipFile(io.BytesIO(content))
        names = [name for name in archive.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX)", name)]
        if "[Content_Types].xml" in names or "mimetype" in names:
            raise ValueError("spreadsheet workbooks are not read; save the sheet as CSV")
        if all(name.endswith(".npy") for name in names):
            return content, key
        tables = [name for name in names if not re.search(r"(?i)(^|/)(readme|licen[cs]e)[^/]*$", name)]
        return _drain(archive.open(choose(names if key else tables, key, "file"))), None
    except (OSError, EOFError, RuntimeError, lzma.LZMAError, zlib.error, zipfile.BadZipFile) as error:
        raise ValueError(f"the archive is damaged or cut short ({error})") from None


def choose(names: list[str], key: str | None, what: str) -> str:
    """The member of an archive that `key` names, or its only one."""
    if key in names or (key is None and len(names) == 1):
        return key or names[0]
    if not names:
        raise ValueError(f"it holds no {what} of data")
    problem = f"it holds several {what}s" if key is None else f"it holds no {what} {key!r}"
    raise ValueError(f"{problem}; set `key` to one of {', '.join(map(repr, names))}")


def _drain(stream: IO[bytes]) -> bytes:
    """Read in pieces, so that a small archive of a vast file is refused before it fills the memory."""
    pieces, size = [], 0
    with stream:
        while piece := stream.read(2**26):
            pieces.append(piece)
            size += len(piece)
            require_memory(8.0 * size, f"reading a file that unpacks to over {size / 1e9:.1f} GB")
    return b"".join(pieces)


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    # Digits and separators in unmarked UTF-16 leave every other byte zero.
    even, odd = content[:2000:2], content[1:2000:2]
    for zeros, others, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and others.count(0) < len(others) / 10:
            return encoding
    return None


def decode(content: bytes, encoding: str | None) -> tuple[str, str]:
    """The text, with plain newlines, and its encoding."""
    stated = encoding or _marked_encoding(content)
    if stated is None and len(re.findall(b"[\0-\x08\x0e-\x19]", content[:1000])) > 5:
        raise ValueError("it is neither text nor Parquet, NumPy or MATLAB data")
    encoding = stated or "utf-8"
    try:
        text = content.decode(encoding)
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}") from None
    except UnicodeDecodeError as error:
        line = content[: error.start].decode(encoding, "replace").count("\n") + 1
        if stated:
            raise ValueError(f"line {line} is not valid {encoding}; set `encoding` to the right one") from None
        accents = re.findall("[^\0-\x7f]", content.decode(encoding, "replace"))
        if 2 * accents.count("\ufffd") <= len(accents):
            raise ValueError(f"line {line} is not UTF-8, although other text in the file is") from None
        # Five bytes mean nothing in Windows-1252, whereas Latin-1 gives every byte a character of its own.
        encoding = "latin-1" if re.search(b"[\x81\x8d\x8f\x90\x9d]", content) else "cp1252"
        warnings.warn(
            f"line {line} is not UTF-8, so the file is read as {encoding}; set `encoding` if ids look wrong",
            stacklevel=2,
        )
        text = content.decode(encoding)
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    # Joined files have marks inside, and old Windows programs end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a")
    if (zero := text.find("\0")) >= 0:
        line = text.count("\n", 0, zero) + 1
        raise ValueError(f"line {line} holds a zero byte: the file is damaged, or is not text")
    return text, encoding
