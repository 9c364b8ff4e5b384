"""A file's bytes, unpacked whatever its name."""

import bz2
import contextlib
import gzip
import io
import lzma
import os
import re
import sys
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import IO, Any

from ..._memory import require_memory

_STREAMS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ\x00": lzma.open, b"BZh": bz2.open}
_UNREAD = {
    b"\x28\xb5\x2f\xfd": "Zstandard is not read; unpack it with zstd -d",
    b"\xd0\xcf\x11\xe0": "old or encrypted Excel workbooks are not read; save the sheet as CSV or .xlsx",
}
ZIP = b"PK\x03\x04"


@dataclass(frozen=True)
class Source:
    """Bytes that can be read more than once. They have a `path` if they are a file's, just as it is."""

    open: Callable[[], AbstractContextManager[IO[bytes]]]
    path: Path | None = None

    @classmethod
    def of(cls, content: bytes) -> "Source":
        return cls(lambda: io.BytesIO(content))

    @classmethod
    def at(cls, path: str | os.PathLike[str]) -> "Source":
        """A file, or standard input for "-". What comes through a pipe is kept, as it will not come again."""
        if path == "-":
            return cls.of(sys.stdin.buffer.read())
        file = Path(path).expanduser()
        return cls(lambda: file.open("rb"), file) if file.is_file() else cls.of(file.read_bytes())

    @cached_property
    def start(self) -> bytes:
        with self.open() as stream:
            return stream.read(1 << 16)

    def chunks(self, size: int) -> Iterator[bytes]:
        """In pieces, so that a small archive of a vast file is refused before it fills the memory."""
        total = checked = 0
        with self.open() as stream:
            while chunk := stream.read(size):
                total += len(chunk)
                if total > 1.25 * checked:  # Looking up the limits takes a moment.
                    require_memory(2.0 * (checked := total), f"reading a file of over {total / 1e9:.1f} GB")
                yield chunk

    def read(self) -> bytes:
        return b"".join(self.chunks(1 << 26))

    def through(self, unpacker: Callable[[IO[bytes]], IO[bytes]]) -> "Source":
        @contextlib.contextmanager
        def unpacked() -> Iterator[IO[bytes]]:
            with self.open() as packed, _unpacking(), unpacker(packed) as stream:
                yield stream

        return Source(unpacked)

    def members(self) -> list[str]:
        """The files in a zip archive, without folders and hidden ones."""
        with self.open() as stream, _unpacking():
            names = zipfile.ZipFile(stream).namelist()
        return [name for name in names if not re.search(r"/$|(^|/)(\.|__MACOSX)", name)]


@contextlib.contextmanager
def _unpacking() -> Iterator[None]:
    try:
        yield
    except (OSError, EOFError, RuntimeError, lzma.LZMAError, zlib.error, zipfile.BadZipFile) as error:
        raise ValueError(f"the archive is damaged or cut short ({error})") from None


def is_workbook(members: list[str]) -> bool:
    return "xl/workbook.xml" in members


def unpack(source: Source, key: str | None) -> tuple[Source, str | None]:
    """Undo gzip, xz, bzip2 and zip, but leave `.npz` and `.xlsx` whole. Returns `key` too, unless it was used."""
    if opener := next((opener for magic, opener in _STREAMS.items() if source.start.startswith(magic)), None):
        source = source.through(opener)
    for magic, message in _UNREAD.items():
        if source.start.startswith(magic):
            raise ValueError(message)
    if not source.start.startswith(ZIP):
        return source, key
    names = source.members()
    if is_workbook(names) or all(name.endswith(".npy") for name in names):
        return source, key
    if "[Content_Types].xml" in names or "mimetype" in names:
        raise ValueError("of office documents only .xlsx is read; save the sheet as CSV or .xlsx")
    tables = [name for name in names if not re.search(r"(?i)(^|/)(readme|licen[cs]e|metadata_)[^/]*$", name)]
    name = choose(names if key else tables or names, key, "file")
    return source.through(lambda stream: zipfile.ZipFile(stream).open(name)), None


def choose(names: list[str], key: str | None, what: str) -> str:
    """The member of an archive that `key` names, or its only one."""
    if key in names or (key is None and len(names) == 1):
        return key or names[0]
    if not names:
        raise ValueError(f"it holds no {what} of data")
    problem = f"it holds several {what}s" if key is None else f"it holds no {what} {key!r}"
    raise ValueError(f"{problem}; set `key` to one of {', '.join(map(repr, names))}")
