"""The times and subjects of a wide table's rows, from a DataFrame and from a file alike."""

import numpy as np
import pandas as pd
import pytest

from torchlr.data import Clock, Labels
from torchlr.io import as_choices, as_observations

pytestmark = pytest.mark.filterwarnings("error")

RANDOM = np.random.default_rng(0)
VALUES = pd.DataFrame(RANDOM.normal(size=(60, 2)), columns=["x", "y"]).mask(RANDOM.random((60, 2)) < 0.2)
DAYS = pd.date_range("2024-01-20", periods=60)[RANDOM.permutation(60)]
SUBJECTS, STEPS = np.divmod(RANDOM.permutation(60), 12)
MOMENTS = pd.Timestamp("2024") + pd.to_timedelta(RANDOM.choice(10**5, 60, replace=False), "min")
NAMES = np.array(list("abcde"))[SUBJECTS]


@pytest.fixture(params=["frame", "file"])
def source(request, tmp_path):
    def source(frame):
        frame.to_csv(path := tmp_path / "table.csv", index=False)
        return frame if request.param == "frame" else path

    return source


@pytest.mark.parametrize(
    "times",
    [
        {"date": DAYS},
        {"when": DAYS.strftime("%d %b %Y")},
        {"date": (DAYS - pd.Timestamp("1899-12-30")).days},
        {"date": DAYS.strftime("%Y%m%d").astype(int)},
        {"year": DAYS.year, "month": DAYS.month, "day": DAYS.day},
    ],
)
def test_times_are_found_however_they_are_written(source, times):
    data = as_observations(source(pd.DataFrame(times).join(VALUES)))
    found = data._rows.times - data._rows.times.min()
    assert data.col_ids.tolist() == ["x", "y"] and data._rows.subjects is None
    np.testing.assert_allclose(59 * (found / found.max()), (DAYS - DAYS.min()).days)


@pytest.mark.parametrize("width", [1, 2])
@pytest.mark.parametrize("subjects", [{"patient_id": 1000 + SUBJECTS}, {"ward": NAMES}])
def test_subjects_may_have_times_of_their_own(source, subjects, width):
    data = as_observations(source(pd.DataFrame({**subjects, "time": MOMENTS}).join(VALUES.iloc[:, :width])))
    assert data.shape == (60, width) and (data._rows.times == MOMENTS).all()
    assert data._rows.subjects.tolist() == pd.factorize(SUBJECTS)[0].tolist()


@pytest.mark.parametrize("subjects", [NAMES, SUBJECTS])
def test_a_panel_of_years_may_be_in_the_columns_or_the_index(source, subjects):
    frame = pd.DataFrame({"firm": subjects, "year": 2000 + STEPS}).join(VALUES)
    for data in map(as_observations, (source(frame), frame.set_index(["firm", "year"]))):
        assert data.shape == (60, 2) and data._rows.times.tolist() == (2000 + STEPS).tolist()
        assert data._rows.subjects.tolist() == pd.factorize(SUBJECTS)[0].tolist()


def test_words_beside_one_series_make_no_panel_and_a_lone_year_is_a_measurement(tmp_path):
    pd.DataFrame({"weekday": DAYS.day_name(), "date": DAYS}).join(VALUES).assign(sky=NAMES).to_csv(tmp_path / "a")
    with pytest.warns(UserWarning, match="not numeric: column 'weekday', column 'sky'"):
        assert as_observations(tmp_path / "a")._rows.subjects is None
    assert as_observations(VALUES.assign(year=1900 + np.arange(60))).col_ids.tolist() == ["x", "y", "year"]


@pytest.mark.parametrize("names", [("member_number", "items"), ("who", "what")])
def test_the_dates_of_a_log_are_never_its_items(source, names):
    log = pd.DataFrame({names[0]: 1000 + STEPS, "date": DAYS.strftime("%d-%m-%Y"), names[1]: NAMES})
    data, is_bare = as_choices(source(log))
    assert is_bare and data.shape == (12, 5) and data.col_ids.tolist() == list("abcde")
    with pytest.raises(ValueError, match="no third column of values"):
        as_observations(source(log))


def test_an_infinite_id_is_no_time():
    assert Clock.of(Labels(3, np.array(["1", "2", "Infinity"], object))).kind == "positions"
