"""The cells of a text table: how gaps, numbers, ids and formulas are spelled."""

import contextlib
import re
import unicodedata
import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...data import Labels
from ...data.tables import Column

_GAPS = r"na n/a n.a. nan -nan null none #n/a #null! <na> \n missing ? : . .. ... … - -- – —"
GAPS = frozenset(["", "NaN", *f"{_GAPS} {_GAPS.upper()} {_GAPS.title()}".split()])
_SPACES = " \u00a0\u202f\u2009'’"
# Thousands come in threes, or in the Indian way, with twos before the last three.
_GROUPED = r"[+\-−]?[1-9]\d{{0,2}}(?:[{0}]\d{{2,3}})*[{0}]\d{{3}}"
_NUMBER = rf"(?i)[+\-−]?(?:(?:\d+(?:[{_SPACES},.]\d{{3}})*(?:[.,]\d*)?|[.,]\d+)(?:[ed][+\-−]?\d+)?|inf|infinity)"
# A number in a dress that is not read: a column of these is a column of numbers with a fault, not of labels.
_DRESSED = re.compile(r"\(?[+\-−]?[$€£¥]\s?[+\-−]?[\d.,]+\)?|[+\-−]?[\d.,\s]+[%$€£¥-]|\([\d.,]+\)")
INTEGER = "0|-?[1-9][0-9]{0,18}"
# On fewer cells than this, a call to Arrow costs more than its work.
_SHORT = 1 << 16
is_number = re.compile(_NUMBER).fullmatch


def roughly(cell: str) -> float:
    """The cell's number, before the decimal mark is known. Only its size and wholeness are used."""
    with contextlib.suppress(ValueError):
        return float(cell.replace(",", "."))
    plain = re.sub(f"[{_SPACES}]" if len(re.findall("[.,]", cell)) < 2 else r"\D(?=\d{3}\b)", "", cell)
    return float(plain) if re.fullmatch(r"-?\d+\.?\d*", plain := plain.replace(",", ".").replace("−", "-")) else 0.5


def _match(cells: pa.Array, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(cells, f"^(?:{pattern})$").to_numpy(zero_copy_only=False)


def integer_ids(cells: pa.Array) -> np.ndarray | None:
    """The cells as integers, if that loses nothing: `7` is one, and so are `7.0` and R's `1e+05`, but `007` is not."""
    with contextlib.suppress(pa.ArrowInvalid):  # They need more than 64 bits.
        if _match(cells, INTEGER).all():
            return cells.cast(pa.int64()).to_numpy()
        forms = r"-?(0|[1-9]\d{0,14})%s|-?\d(\.\d{6,})?e\+(0\d|1[0-4])"  # Beside `700`, `1,000` is not 1.
        if any(_match(cells, forms % zeros).all() for zeros in ("[.,]0+", "([.,]0)?")):
            return pc.replace_substring(cells, ",", ".").cast(pa.float64()).cast(pa.int64()).to_numpy()
    return None


def looks_like_formula(text: str) -> bool:
    """Whether a spreadsheet would run it, but for any apostrophes in front."""
    bare = text.lstrip("'")
    return bool(re.match(r"[ \n]*[=+\-@\t\r]", bare)) and not is_number(bare.strip()) and bare.strip(" ") not in GAPS


def unescaped(text: str) -> str:
    return text[1:] if text.startswith("'") and looks_like_formula(text) else text


class TextColumn(Column):
    """A column whose `text` is a chunked array of Arrow's strings. The `markers` among them stand for a gap."""

    def __init__(self, name: Any, position: int, text: Any, place: Any, markers: frozenset[str]) -> None:
        super().__init__(name, position, pd.arrays.ArrowExtensionArray(text), place)
        self.text, self.markers = text, markers

    @cached_property
    def gaps(self) -> np.ndarray:
        return pc.is_in(self.text, pa.array(self.markers)).to_numpy()

    @cached_property
    def is_blank(self) -> np.ndarray:
        return pc.equal(self.text, "").to_numpy()

    @cached_property
    def examples(self) -> np.ndarray:
        """A long column is searched for gaps only if a look at some of its cells finds one."""
        cells = [self.text[row].as_py() for row in range(0, self.size, self.size // 100)] if self.size > _SHORT else []
        is_fair = cells and self.markers.isdisjoint(cells)
        return np.array(cells, object) if is_fair else self.text.take(self.example_rows).to_numpy()

    @cached_property
    def sample(self) -> np.ndarray:
        cells, whole = self.examples.tolist(), re.compile(r"\d+|" + _GROUPED.format(","))
        if any(map(str.isdecimal, cells)) and all(map(whole.fullmatch, cells)):
            cells = [cell.replace(",", "") for cell in cells]
        numbers = [roughly(cell) for cell in cells if is_number(cell) or _DRESSED.fullmatch(cell)]
        return np.array(numbers if 2 * len(numbers) >= len(cells) else [])

    @property
    def could_be_index(self) -> bool:  # type: ignore[override]
        is_padded = any(re.fullmatch(r"0\d+", cell) for cell in self.examples)
        return is_padded or (self.name is not None and (self.is_even or self.is_timestamp))

    def _factorized(self, rows: Any) -> tuple[Labels, Any]:
        text = self.text if isinstance(rows, slice) else self.text.filter(rows)
        if self.kind == "whole":
            with contextlib.suppress(pa.ArrowInvalid):  # Plain integers are quicker to parse than to hash.
                integers, starts = text.cast("i8").to_numpy(), text.filter(pc.less(text, "1")).unique()
                if _match(starts, INTEGER).all():
                    return Labels.factorize(integers, str(self))
        encoded = text.dictionary_encode().chunks  # They share one dictionary.
        order = pc.sort_indices(encoded[0].dictionary)
        labels, positions = self._labels_of(encoded[0].dictionary.take(order))
        codes = np.concatenate([chunk.indices for chunk in encoded])
        return labels, np.asarray(positions, np.int32)[np.argsort(order)].take(codes)

    def _labels_of(self, cells: pa.Array) -> tuple[Labels, Any]:
        """The ids that these sorted, distinct cells spell, and each cell's position among them."""
        if (integers := integer_ids(cells)) is not None:
            return Labels.factorize(integers, str(self))
        ids = cells.to_numpy(zero_copy_only=False)
        odd = np.flatnonzero(pc.match_substring_regex(cells, "^'|E\\+|[\n\u00a0\u202f\u200b\ufeff\u0300-\u036f]"))
        if broken := [cell for cell in ids[odd] if "\n" in cell]:
            raise ValueError(self.complaint(broken[0], ", an id of several lines; is a quote left open?"))
        if rounded := [cell for cell in ids[odd] if re.fullmatch(r"\d\.\d+E\+\d\d", cell)]:
            warnings.warn(self.complaint(rounded[0], ": ids that a spreadsheet rounded may have merged"), stacklevel=2)
        others = [] if self.is_words else ids[~_match(cells, INTEGER)]
        if len(others) == 1 < len(cells) - 1 and not others[0].isdecimal():
            if others[0] in self.markers:
                raise ValueError(self.complaint(others[0], " in place of an id"))
            warnings.warn(self.complaint(others[0], " among integers, so all its ids are text"), stacklevel=2)
        if not len(odd):
            return Labels(len(ids), ids), np.arange(len(ids))
        known, escaped = set(ids), {cell for cell in ids[odd] if unescaped(cell) != cell}
        is_safe = not {*map(unescaped, escaped)} & (known - escaped)
        for place in odd:  # Two spellings that look alike are one id.
            cell, composed = ids[place], unicodedata.normalize("NFC", ids[place])
            visible = re.sub("[\u200b\ufeff]", "", re.sub("[\u00a0\u202f]", " ", composed))
            ids[place] = visible if cell != visible in known else unescaped(cell) if is_safe else cell
        return Labels.factorize(ids, str(self))

    def _parsed(self, text: pa.ChunkedArray) -> np.ndarray | None:
        with contextlib.suppress(pa.ArrowInvalid):
            known = pc.if_else(self.gaps, None, text) if self.gaps.any() else text
            known[:100].cast("f8")  # Arrow goes on to the end after a failure, and each one is slow.
            return known.cast("f8").to_numpy()
        return None

    @cached_property
    def plain(self) -> np.ndarray | None:
        """The numbers, if all are written as programs write them."""
        return self._parsed(self.text)

    @cached_property
    def distinct(self) -> pa.Array:
        return self.text.filter(~self.gaps).unique()

    def numbers(self, decimal: str = ".") -> np.ndarray:
        # Beside decimal commas a point marks thousands, so the quick way must fail on one.
        points = pc.replace_substring(pc.replace_substring(self.text, ".", " "), ",", ".") if decimal == "," else None
        if (plain := self.plain if points is None else self._parsed(points)) is not None:
            return plain
        cells, grouping = pc.utf8_normalize(self.distinct, "NFKC"), _SPACES + ".,".replace(decimal, "")
        number = rf"(?:{_GROUPED.format(grouping)}|[+\-−]?\d+)(?:[{decimal}]\d*)?|[+\-−]?[{decimal}]\d+"
        if not (is_sound := _match(cells, rf"(?i)(?:{number})(?:[ed][+\-−]?\d+)?|[+\-−]?inf(inity)?")).all():
            if is_number(cell := self.distinct[is_sound.argmin()].as_py()):
                raise ValueError(self.complaint(cell, f", which is no number with the decimal mark {decimal!r}"))
            cure = "save it as plain numbers" if _DRESSED.fullmatch(cell) else "if it marks a gap, set `missing` to it"
            raise ValueError(self.complaint(cell, f", which is not a number; {cure}, or set `ignore` to {self.key!r}"))
        for old, new in ((f"[{grouping}]", ""), (",", "."), ("−", "-"), ("[dD]", "e")):
            cells = pc.replace_substring_regex(cells, old, new)
        return pc.take(cells.cast("f8"), pc.index_in(self.text, self.distinct)).to_numpy()


def parse_together(columns: Sequence[TextColumn]) -> None:
    """Find the gaps and numbers of short columns in batches, each of which is parsed as one long column."""
    if not columns or (count := _SHORT // columns[0].size) < 2:
        return
    for batch in (columns[start : start + count] for start in range(0, len(columns), count)):
        text = pa.chunked_array([pa.concat_arrays([chunk for one in batch for chunk in one.text.chunks])])
        if (joined := TextColumn(None, 0, text, str, batch[0].markers)).plain is None:
            return  # The numbers are spelled in some other way, and probably so in all batches.
        parts = (whole.reshape(len(batch), -1) for whole in (joined.gaps, joined.plain))
        for column, gaps, numbers in zip(batch, *parts, strict=True):
            column.gaps, column.plain = gaps, numbers
            column.sample = numbers[column.example_rows]


def decimal_mark(columns: Sequence[TextColumn], separator: str) -> str:
    """The decimal mark of these columns of numbers. `1,234` alone could be either, and is refused."""
    if separator != ";" and all(column.plain is not None for column in columns):
        return "."
    for source in ("examples", "distinct"):  # A few cells usually show it.
        cells, votes = pa.chunked_array([getattr(column, source) for column in columns], pa.string()), {}
        for mark, other in (".,", ",."):
            fractions = _match(cells, rf"[+\-−]?[\d{other}{_SPACES}]*[{mark}]\d+(?:[eE][+-]?\d+)?")
            millions = _match(cells, rf"[+\-−]?\d+(?:[{other}]\d{{3}}){{2,}}")
            votes[mark] = np.sum(fractions & ~_match(cells, _GROUPED.format(mark)) | millions)
        if any(votes.values()):
            return max(votes, key=votes.__getitem__)
    mark = "," if _match(cells, _GROUPED.format(",")).any() else "."
    for column in columns:
        doubtful = _match(column.distinct, _GROUPED.format(mark))
        # Where every cell has three digits after the mark, that is a fixed precision, and not thousands.
        is_fixed = doubtful.all() and separator != "," and (mark == "." or separator == ";")
        if doubtful.any() and not is_fixed and (mark == "," or separator == ";"):
            doubt = f", where {mark!r} could mark decimals or thousands; set `decimal` to '.' or ','"
            raise ValueError(column.complaint(column.distinct[doubtful.argmax()].as_py(), doubt))
    return mark


def _suspect(values: np.ndarray) -> float | None:
    """The least or the greatest of these values, if it is spelled like a marker and lies far from all the others."""
    for edge in (float(extreme.reduce(values, None)) for extreme in (np.fmin, np.fmax) if values.size):
        if re.fullmatch(r"-?9+(\.9+)?|-[1-9]0{2,}", spelling := f"{edge:.7g}" if abs(edge) < 1e6 else f"{edge:.0f}"):
            others = values[(values != edge) & (values == values)] / edge
            if len(others) < 2 or (nearest := others.max()) > 0.6:
                continue
            is_apart = 1 - nearest > 0.99 * (nearest - others.min()) or (edge < -9 and nearest < 0.25)
            # The shorter a marker is, the more easily it is a true value.
            needed = 1 if spelling.count("9") > 2 and nearest < 0.2 else 3
            if is_apart and np.sum(values == edge) >= needed and (abs(edge) >= 99 or len(others) >= 20):
                return float(spelling)
    return None


def warn_of_markers(values: np.ndarray, columns: Sequence[Column] = ()) -> None:
    """Surveys write −200 or 99 for a gap. Any `columns` are each examined too, as 99 may be a weight in another."""
    own = [_suspect(cells) for cells in values.T] if len(columns) > 1 else []
    for marker in filter(None, dict.fromkeys([overall := _suspect(values), *own])):
        places = [place for place, found in enumerate(own) if found == marker != overall]
        count, total = np.sum((values[:, places] if places else values) == marker), np.sum(values == marker)
        where = f" in {columns[places[0]]}" + f" and {len(places) - 1} more" * (len(places) > 1) if places else ""
        keys = [f"{columns[place].key}=" for place in places] if count < total and len(places) <= 3 else [""]
        if 2 * count >= total:  # Otherwise it is an ordinary value in this table.
            advice = "if it marks a gap, set `missing` to " + " and ".join(f"{key}{marker:.12g}" for key in keys)
            warnings.warn(f"{marker:.12g} occurs {count} times{where}, far from other values; {advice}", stacklevel=2)
