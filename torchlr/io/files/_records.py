"""Text as records of cells, with Python's own reader: for samples, and for lines that need a closer look."""

import csv
import io
import re
from collections.abc import Iterator

# A character that no table holds, to stand for a separator that is longer than one.
_UNIT = "\x1f"
_BACKSLASHED = r'\\"(?![{}\r\n"]|$)'


def escapes_quotes(text: str, separator: str) -> bool:
    """Database exports write a quote inside quotes as \\" and not as two quotes."""
    return "\\" in text and re.search(_BACKSLASHED.format(re.escape(separator)), text) is not None


def simplify(text: str, separator: str) -> tuple[str, str]:
    """The text as standard CSV, line for line, and the one character that then separates its cells."""
    if separator == " ":
        if any(blanks in text for blanks in ("\t", "  ", " \n", "\n ")):
            text = re.sub(r"[ \t]{2,}|\t", " ", text).replace(" \n", "\n").replace("\n ", "\n")
        text = re.sub(r"(?m)^# ", "#", text.strip(" ")) if "# " in text else text.strip(" ")
    elif len(separator) > 1 or not separator.isascii():
        text, separator = text.replace(separator, _UNIT), _UNIT
    if escapes_quotes(text, separator):
        text = re.sub(r'\\(["\\])', lambda match: '""' if match[1] == '"' else "\\", text)
    return text, separator


def records(text: str, delimiter: str, lines_above: int = 0) -> Iterator[tuple[int, list[str]]]:
    """Each record's cells, with the line that it starts on."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=delimiter != "\t")
    line = lines_above + 1
    try:
        for cells in reader:
            yield line, cells
            line = lines_above + reader.line_num + 1
    except csv.Error:
        raise ValueError(f"line {line} opens a quote that is never closed") from None


def without_comments(text: str) -> str:
    """Comments inside a table are blanked, so that lines keep their numbers."""
    return re.sub(r"(?m)^# .*", "", text) if "#" in text else text


def filled_records(text: str, separator: str) -> list[tuple[int, list[str]]]:
    """The records that hold anything, trimmed, each with its line."""
    trimmed = ((line, [cell.strip() for cell in cells]) for line, cells in records(*simplify(text, separator)))
    return [(line, cells) for line, cells in trimmed if any(cells)]
