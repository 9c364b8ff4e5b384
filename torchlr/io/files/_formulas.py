"""Text that a spreadsheet would run as a formula. An apostrophe in front keeps it inert."""

import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ._numbers import GAPS, is_number

# Text that has apostrophes there already gets one more, so that taking one away always restores it.
_STARTS = re.compile(r"'*[ \n]*[=+\-@\t\r]")
_COMPUTES = re.compile(r"\s*(=.|[+\-@].*?([^\W\d][\w.]*\s*\(|[|!+*/^&=]\s*[\w('\"]))", re.S)


def looks_like_formula(text: str) -> bool:
    bare = text.lstrip("'")
    return _STARTS.match(text) is not None and not is_number(bare.strip()) and bare.strip(" ") not in GAPS


def is_live(text: str) -> bool:
    """Whether it looks like a formula, and has no apostrophe yet."""
    return not text.startswith("'") and looks_like_formula(text)


def computes(text: str) -> bool:
    """Whether it is a formula in earnest, as `=A1` and `@SUM(1)` are, and a phone number or a handle is not."""
    return _COMPUTES.match(text) is not None and looks_like_formula(text)


@dataclass
class Escaper:
    """Puts an apostrophe before the cells that `needs` picks, and remembers them for one notice."""

    needs: Callable[[str], bool]
    escaped: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, escape: bool | None, needs: Callable[[str], bool] = looks_like_formula) -> "Escaper":
        """`escape` is False if the user wants all text as it is."""
        return cls((lambda text: False) if escape is False else needs)

    def __call__(self, text: str) -> str:
        if not self.needs(text):
            return text
        self.escaped.append(text)
        return f"'{text}"

    def notify(self) -> None:
        if self.escaped:
            warnings.warn(
                f"text that a spreadsheet would run, such as {self.escaped[0][:40]!r}, got an apostrophe in front; "
                "--no-escape writes it as it is",
                stacklevel=2,
            )


def unescaped(text: str) -> str:
    return text[1:] if text.startswith("'") and looks_like_formula(text) else text


def unescaped_ids(distinct: np.ndarray) -> np.ndarray:
    """Distinct ids without the apostrophes that kept them inert, unless two would then be the same."""
    if "'" not in "".join(distinct):
        return distinct
    plain = np.fromiter(map(unescaped, distinct), object, len(distinct))
    return plain if len(set(plain)) == len(plain) else distinct
