import numpy as np
import pandas as pd
import pytest
import torch

from tests.io.helpers import entries
from torchlr import Observations
from torchlr.data import Labels
from torchlr.io import as_observations

pytestmark = pytest.mark.filterwarnings("error")

ENTRIES = [(i, 10 + j, (i * j % 7) / 2) for i in range(1, 8) for j in range(8) if (i + j) % 4]
LONG = pd.DataFrame(ENTRIES, columns=["user", "item", "rating"])
UNNAMED = LONG.set_axis(["a", "b", "c"], axis=1)
WIDE = LONG.pivot(index="user", columns="item", values="rating")
STAMPS = 10**9 + np.arange(len(LONG))

FORMS = {
    "long": LONG,
    "reordered": LONG[["rating", "item", "user"]],
    "other names": LONG.set_axis(["CustomerID", "product_id", "stars"], axis=1).iloc[:, ::-1],
    "unknown names": UNNAMED,
    "unknown names, value first": UNNAMED[["c", "a", "b"]],
    "no names": pd.DataFrame(ENTRIES),
    "all floats": pd.DataFrame(np.array(ENTRIES)),
    "extra columns": LONG.assign(age=3, note="x", when=pd.Timestamp(0))[["note", "age", *LONG, "when"]],
    "unknown names and a timestamp": UNNAMED.assign(d=STAMPS),
    "line numbers": UNNAMED.reset_index(),
    "shuffled": UNNAMED.sample(frac=1, random_state=0),
    "repeated index": UNNAMED.set_axis([0] * len(LONG)),
    "nullable": LONG.convert_dtypes(),
    "arrow": LONG.convert_dtypes(dtype_backend="pyarrow"),
    "categorical": LONG.astype("category"),
    "objects": LONG.astype(object),
    "stacked": LONG.set_index(["user", "item"]),
    "wide": WIDE,
    "wide, nullable": WIDE.astype("Float64"),
    "wide, objects": WIDE.astype(object).where(WIDE.notna(), None),
    "wide, sparse": WIDE.astype(pd.SparseDtype(float)),
    "wide, bare axes": WIDE.rename_axis(index=None, columns=None),
    "wide, ids in a column": WIDE.reset_index(),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_entries_and_is_left_alone(form):
    frame = FORMS[form]
    before = frame.copy()
    assert entries(as_observations(frame)) == ENTRIES
    pd.testing.assert_frame_equal(frame, before)


def test_a_wide_frame_keeps_its_labels_in_order_with_empty_rows_and_columns():
    days = pd.date_range("2020-01-01", periods=3)[::-1]
    frame = pd.DataFrame({"z": [1, None, 2], "y": [None] * 3, "x": [True, None, False]}, days)
    observations = as_observations(frame)
    assert list(observations.row_ids) == list(days) and list(observations.col_ids) == ["z", "y", "x"]
    assert observations.values.tolist() == [1, 1, 2, 0]


@pytest.mark.parametrize("width", [3, 4, 12])
def test_whole_numbers_with_gaps_are_wide(width):
    random = np.random.default_rng(0)
    matrix = np.where(random.random((50, width)) < 0.3, np.nan, random.integers(1, 6, (50, width)))
    frame = pd.DataFrame(matrix).astype("Int64")
    assert entries(as_observations(frame)) == entries(as_observations(matrix))


def test_a_column_of_names_labels_the_rows():
    frame = pd.DataFrame({"city": ["Oslo", "Bern"], "t": [1.5, None], "p": [None, 2.5]})
    assert entries(as_observations(frame)) == [("Bern", "p", 2.5), ("Oslo", "t", 1.5)]


def test_ids_and_precision_survive():
    frame = pd.DataFrame({"a": ["007", "7"], "b": pd.array([2**60 + 1, 1], "Int64"), "c": np.float32([1, 2])})
    observations = as_observations(frame)
    assert entries(observations) == [("007", 2**60 + 1, 1), ("7", 1, 2)]
    assert observations.values.dtype == torch.float32


def test_a_melted_frame_drops_its_gaps_and_says_so():
    with pytest.warns(UserWarning, match="14 of 56 entries have no value"):
        assert entries(as_observations(WIDE.melt(ignore_index=False).reset_index())) == ENTRIES


def test_an_empty_frame_is_a_fair_shard_only():
    assert len(as_observations(LONG[:0], Observations.shard)) == 0
    with pytest.raises(ValueError, match="no observations"):
        as_observations(LONG[:0])


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (UNNAMED.assign(d=1.5), r"ambiguous.*column 'c'.*column 'd'.*frame\[rows\].*to_numpy"),
        (pd.DataFrame({"a": [1, 2, 3], "b": [2, 4, 6], "c": [3, None, 9]}), "ids or measurements"),
        (LONG[["user", "item"]], "no third column"),
        (pd.concat([WIDE, WIDE]), "row label 1 is repeated.*reset_index"),
        (pd.concat([WIDE, WIDE], axis=1), "column label 10 is repeated"),
        (WIDE.assign(note="x"), "column 'note' of this wide table is not numeric"),
        (WIDE.replace(3.0, np.inf), "column 1. holds an infinite value; there are faults in"),
        (WIDE.astype(complex), "no column holds real numbers"),
        (LONG.assign(rating=LONG.rating.astype(str)), "row 0: column 'rating' holds '0.0'"),
    ],
)
def test_a_frame_that_is_ambiguous_or_unsound_is_refused(frame, message):
    with pytest.raises((ValueError, TypeError), match=message):
        as_observations(frame)


def test_a_single_id_keeps_its_time_zone():
    days = pd.date_range("2020-01-01", periods=3, tz="Asia/Tokyo")
    assert Labels.factorize(days, "rows")[0].encode(days[1], "rows") == 1
