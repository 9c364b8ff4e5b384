"""How numbers and gaps are spelled in text."""

import re
import unicodedata

import numpy as np

_GAPS = "na", "n/a", "n.a.", "nan", "-nan", "null", "none", "#n/a", "<na>", "\\n", "missing"
GAPS = frozenset(
    [form for gap in _GAPS for form in (gap, gap.upper(), gap.title())]
    + ["", "NaN", "?", ".", "..", "-", "--", "–", "—"]
)

SPACES = " \u00a0\u202f\u2009'’"
# Thousands come in threes, or in the Indian way, with twos before the last three.
GROUPED = r"[+-]?[1-9]\d{{0,2}}(?:[{0}]\d{{2,3}})*[{0}]\d{{3}}"
COUNT = re.compile(rf"\d+|{GROUPED.format(',')}")
_NUMBER = re.compile(
    rf"[+\-−]?(?:(?:\d+(?:[{SPACES},.]\d{{3}})*(?:[.,]\d*)?|[.,]\d+)(?:[ed][+\-−]?\d+)?|inf|infinity)", re.I
)
# A number in a dress that is not read: a column of these is a column of numbers with a fault, not of labels.
DRESSED = re.compile(r"\(?[+\-−]?[$€£¥]\s?[+\-−]?[\d.,]+\)?|[+\-−]?[\d.,\s]+[%$€£¥-]|\([\d.,]+\)")
TIME = re.compile(r"\d{1,4}([-/.])\w{1,3}\1\d{2,4}([ T].*)?|\d{4}-\d\d|\d\d?:\d\d.*")
NOT_AN_INTEGER = re.compile(r"^(?!(?:0|-?[1-9][0-9]{0,18})$)", re.M)
_ZERO_FRACTION = re.compile(r"-?(?:0|[1-9]\d*)[.,]0+|-?\d\.\d{6,}e\+\d\d")


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return _NUMBER.fullmatch(cell) is not None


def roughly(cell: str) -> float:
    """The cell's number, before the decimal mark is known. Only its size and wholeness are used."""
    plain = re.sub(f"[{SPACES}]" if len(re.findall("[.,]", cell)) < 2 else r"\D(?=\d{3}\b)", "", cell)
    try:
        return float(plain.replace(",", ".").replace("−", "-"))
    except ValueError:
        return 0.5


def integer_ids(cells: np.ndarray) -> np.ndarray | None:
    """Distinct cells as integers, if that loses nothing: `7` is one, but `007` and `+7` are not."""
    if not NOT_AN_INTEGER.search("\n".join(cells)):
        try:
            return cells.astype(np.int64)
        except OverflowError:
            return None
    # Programs that hold a whole table as floats write 7 as 7.0.
    if all(map(_ZERO_FRACTION.fullmatch, cells)):
        numbers = np.array([roughly(cell) for cell in cells])
        if (numbers == np.rint(numbers)).all() and np.abs(numbers).max() < 2**53:
            return numbers.astype(np.int64)
    return None


def exactly(cell: str, decimal: str) -> float:
    """The number in a cell, however it is grouped. Raises `ValueError` if there is none."""
    # Full-width digits, a true minus sign, and Fortran's 1D3.
    plain = unicodedata.normalize("NFKC", cell).replace("−", "-").lower().replace("d", "e")
    whole, mark, fraction = plain.partition(decimal)
    grouping = SPACES + ("," if decimal == "." else ".")
    if re.fullmatch(GROUPED.format(grouping), whole):
        whole = re.sub(f"[{grouping}]", "", whole)
    if "_" in cell or (decimal == "," and "." in whole):
        raise ValueError(cell)
    return float(whole + "." * len(mark) + fraction)
