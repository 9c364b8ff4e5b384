"""What a column's name says of its role."""

import re
from collections.abc import Sequence
from typing import Any

# The likeliest name for each role comes first.
ROW_NAMES = "user", "row", "customer", "reviewer", "member", "visitor", "client", "uid", "u", "i"
COLUMN_NAMES = (
    *("item", "col", "column", "movie", "film", "product", "isbn", "asin", "book", "sku", "business"),
    *("song", "track", "artist", "game", "anime", "joke", "iid", "j", "i"),
)
VALUE_NAMES = "rating", "value", "val", "stars", "overall", "score", "count", "plays", "playcount"
TIME_NAMES = "timestamp", "time", "date", "datetime", "ts", "unixtime"
PERIOD_NAMES = "year", "quarter", "month", "week", "wave", "period", "day", "hour", "minute"
SERIAL_NAMES = "", "id", "index", "key", "no", "unnamed0", "rownames", "rowname"
YEARS = range(1500, 2201)

# One of these is a key, however it is written in digits. In the plural, it would be a count.
_ENTITIES = (
    *("user", "customer", "client", "member", "reviewer", "visitor", "patient", "subject", "participant"),
    *("respondent", "student", "employee", "person", "account", "item", "product", "movie", "station", "store"),
)
# These are keys only with an ending, as in `order_no` or `caseid`.
_THINGS = (
    *("order", "invoice", "case", "record", "serial", "ticket", "household", "hh", "site", "sample", "event"),
    *("session", "row", "card", "part", "p", "s", "u", "g", "uu", "gu", "geo"),
)
_KEY_ENDINGS = "id|key|code|no|nr|num|number"
_KEY = re.compile(
    r"id .*|(.* )?(id|key|code|uuid|zip|zip ?5|(zip|post|postal|bar)code|plz|isbn ?\d*|issn|ean ?\d*|upc|gtin|sku|fips"
    r"|ssn|phone|telephone|tel|fax|mrn|row ?names?|timestamp|date|datetime)|(.* )?(phone|id|zip) (no|nr|number)"
    r"|unnamed 0( \d+)*|row labels"  # An index that pandas has saved, read and saved again; a pivot table's corner.
    rf"|({'|'.join(_ENTITIES)})( ?({_KEY_ENDINGS}))?|({'|'.join(_THINGS)}) ?id"
    rf"|({'|'.join(name for name in _THINGS if len(name) > 3)}) ?({_KEY_ENDINGS})"
)


def word_of(name: Any) -> str:
    return re.sub(r"[\W_]+", "", name).lower() if isinstance(name, str) else "?"


def stem_of(name: Any) -> str:
    """`userId`, `User-ID` and `user_index` are all `user`; `Book-Rating` is `rating`."""
    word = word_of(name)
    if word.endswith(("rating", "ratings")):
        return "rating"
    return word if word in ("uid", "iid") else re.sub(r"(?<=.)(ids?|idx|index|key|no|nr|number|name)$", "", word)


def names_ids(names: Sequence[str]) -> bool:
    """Whether these cells read as a header that names the row ids and the column ids."""
    stems = set(map(stem_of, names))
    return len(stems) > 1 and not stems.isdisjoint(ROW_NAMES) and not stems.isdisjoint(COLUMN_NAMES)


def names_key(name: Any) -> bool:
    """Whether whole numbers under this name are keys or codes: `PatientID`, `zip`, `order_no`, but not `humid`."""
    if not isinstance(name, str):
        return False
    if re.search(r"[/\\]", name):  # A corner cell such as `user/item` is, but not a unit such as `mg/l`.
        return names_ids(re.split(r"[/\\]", name))
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    return _KEY.fullmatch(" ".join(words)) is not None
