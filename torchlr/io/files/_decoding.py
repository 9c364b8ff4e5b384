"""A file's bytes as text, a block at a time."""

import codecs
import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

from ._bytes import Source

_Result = TypeVar("_Result")
_BLOCK_BYTES = 1 << 21
# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKED = "utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be", "utf-8"


@dataclass(frozen=True)
class Text:
    """Text that can be read again and again, and need never be in memory all at once."""

    source: Source
    encoding: str = "utf-8"

    @classmethod
    def of(cls, text: str) -> "Text":
        return cls(Source.of(text.encode()))

    def as_written(self) -> str:
        """All of it, with its own line ends and byte-order mark."""
        return self.source.read().decode(self.encoding)

    def whole(self) -> str:
        return "".join(block for block, _ in self.blocks())

    def opening(self) -> str:
        """Enough of the start to tell the format."""
        return _plain(self.source.start.decode(self.encoding, "ignore"))

    def blocks(self) -> Iterator[tuple[str, bool]]:
        """Whole lines with plain newlines, and whether they are the last. The last block is never a short one."""
        decoder, chunks = codecs.getincrementaldecoder(self.encoding)(), self.source.chunks(_BLOCK_BYTES)
        chunk, rest = next(chunks, b""), ""
        while len(following := next(chunks, b"")) == _BLOCK_BYTES:
            text, chunk = rest + decoder.decode(chunk), following
            # A carriage return at the very end may be the first half of a line end.
            end = text.rfind("\n") + 1 or text.rstrip("\r").rfind("\r") + 1
            block, rest = text[:end], text[end:]
            if block:
                yield self._checked(block), False
        # Old Windows programs end a file with Ctrl-Z.
        yield self._checked(rest + decoder.decode(chunk + following, True)).rstrip("\x1a"), True

    def _checked(self, block: str) -> str:
        if "\0" in block:
            line = _plain(self.as_written().partition("\0")[0]).count("\n") + 1
            raise ValueError(f"line {line} holds a zero byte: the file is damaged, or is not text")
        return _plain(block)


def split_lines(written: str) -> list[str]:
    """The lines with their own ends. They are numbered as those of `Text.blocks` are."""
    return re.findall(r"[^\r\n]*(?:\r\r\n|\r\n|\r|\n)|[^\r\n]+", written)


def _plain(text: str) -> str:
    if "\r" in text:
        text = text.replace("\r\n", "\n")
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text.replace("\ufeff", "")  # Joined files have marks inside.


def _marked_encoding(content: bytes) -> str | None:
    for encoding in _MARKED:
        if content.startswith("\ufeff".encode(encoding)):
            return encoding
    # Digits and separators in unmarked UTF-16 leave every other byte zero.
    even, odd = content[:2000:2], content[1:2000:2]
    for zeros, others, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and others.count(0) < len(others) / 10:
            return encoding
    return None


def decoded(source: Source, encoding: str | None, read: Callable[[Text], _Result]) -> _Result:
    """What `read` makes of the text. It starts again if, however far down, the text proves not to be UTF-8."""
    marked = _marked_encoding(source.start)
    if not (encoding or marked) and len(re.findall(b"[\0-\x08\x0e-\x19]", source.start[:1000])) > 5:
        raise ValueError("it is neither text nor Parquet, Feather, Excel, NumPy or MATLAB data")
    try:
        "".encode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}") from None
    # "utf-16" leaves the order of bytes to the mark.
    stated = marked if not encoding or (marked or "").startswith(codecs.lookup(encoding).name) else encoding
    try:
        return read(Text(source, stated or "utf-8"))
    except UnicodeError:
        return read(Text(source, _legacy_encoding(source.read(), stated)))


def _legacy_encoding(content: bytes, stated: str | None) -> str:
    encoding, line = stated or "utf-8", 1
    try:
        content.decode(encoding)
    except UnicodeDecodeError as error:
        line += content[: error.start].decode(encoding, "replace").count("\n")
    if stated:
        raise ValueError(f"line {line} is not valid {encoding}; set `encoding` to the right one") from None
    accents = re.findall("[^\0-\x7f]", content.decode(encoding, "replace"))
    if 2 * accents.count("\ufffd") <= len(accents):
        raise ValueError(f"line {line} is not UTF-8, although other text in the file is") from None
    # Five bytes mean nothing in Windows-1252, whereas Latin-1 gives every byte a character of its own.
    encoding = "latin-1" if re.search(b"[\x81\x8d\x8f\x90\x9d]", content) else "cp1252"
    warnings.warn(
        f"line {line} is not UTF-8, so the file is read as {encoding}; set `encoding` if ids look wrong", stacklevel=2
    )
    return encoding
