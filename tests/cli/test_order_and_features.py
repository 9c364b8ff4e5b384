import io
import re

import numpy as np
import pandas as pd
import pytest
import scipy.stats

from tests.completion import test_features as films
from tests.completion.test_order import GAPPY, HIDDEN, TRUTH, error
from torchlr.cli._inputs import read_features
from torchlr.data import Labels
from torchlr.data.tables import located_features


@pytest.mark.parametrize("shape", ["date and time", "long", "transposed"])
def test_impute_finds_the_times(run, shape):
    mixed = GAPPY.sample(frac=1, random_state=0).rename_axis("time")
    if shape == "long":
        mixed.reset_index().melt("time", var_name="sensor").to_csv("in.csv", index=False)
    elif shape == "transposed":
        mixed.T.rename_axis("sensor").to_csv("in.csv")
    else:
        mixed.assign(Date=mixed.index.strftime("%d/%m/%Y"), Time=mixed.index.strftime("%H:%M")).to_csv(
            "in.csv", index=False
        )
    out, err = run("impute in.csv")
    found = pd.read_csv(io.StringIO(out))
    if shape == "long":
        values = found["value"].to_numpy().reshape(6, -1).T
    else:
        values = found.iloc[:, 1:].to_numpy().T if shape == "transposed" else found.iloc[:, :6].to_numpy()
    gaps = HIDDEN & ~(HIDDEN.all(1, keepdims=True) & (shape == "transposed"))  # Empty columns stay empty.
    assert re.search("by their (dates|times)", err) and error(values[mixed.index.argsort()], where=gaps) < 0.38
    assert "by their" not in run("impute in.csv --order none --max-iter 1")[1]


@pytest.mark.parametrize("period", ["date", "year and quarter"])
def test_a_panel_has_a_series_for_each_subject(run, period):
    """Its lines come in any order, and a subject's last value owes nothing to the next subject's first."""
    random, (subjects, steps) = np.random.default_rng(0), np.divmod(np.arange(240), 12)
    truth = 50 + 10 * random.normal(size=(20, 3))[subjects] + random.normal(0, 0.3, (240, 3)).cumsum(0)
    hidden = (random.random(truth.shape) < 0.1) | (steps == 11)[:, None] & [True, False, False]
    times = {
        "date": {"day": [f"{1 + step}/03/2024" for step in steps]},
        "year and quarter": {"quarter": 1 + steps % 4, "year": 2000 + steps // 4},
    }[period]
    labels = pd.DataFrame({"region": np.where(subjects < 9, "north", "south"), "firm": [f"f{k}" for k in subjects]})
    table = labels.assign(**times).join(pd.DataFrame(np.where(hidden, np.nan, truth), columns=list("xyz")))
    (mixed := table.sample(frac=1, random_state=0)).to_csv("in.csv", index=False)
    out, err = run("impute in.csv")
    found = pd.read_csv(io.StringIO(out))[list("xyz")].to_numpy()[mixed.index.argsort()]
    assert "a series for each firm" in err and np.abs(found - truth).max() < 2


def test_a_saved_model_forecasts(run):
    GAPPY[:-2].rename_axis("time").to_csv("in.csv")
    assert "order: rows" in run("complete in.csv -o model")[0] and "1 day" in run("inspect model")[0]
    pd.DataFrame({"time": GAPPY.index[-2], "sensor": list(GAPPY)}).to_csv("pairs.csv", index=False)
    found = pd.read_csv(io.StringIO(run("predict model pairs.csv --std")[0]))
    assert (np.abs(found["prediction"] - TRUTH.iloc[-2].to_numpy()) < 3 * found["std"]).all() and found["std"].max() < 1
    assert "--order for a matrix" in run("complete in.csv -o model --order 1", 1)[1]


def test_features_come_from_a_file(run):
    pd.DataFrame(dict(zip(("user", "film", "rating"), films.DATA, strict=True))).to_csv("in.csv", index=False)
    films.TABLE.rename_axis("film").to_csv("films.csv", sep=";")
    pd.DataFrame({"user": range(60), "film": "f180", "rating": films.TRUTH[:, 180]}).to_csv("new.csv", index=False)
    out = run("complete in.csv --col-features films.csv --test new.csv")[0]
    assert float(out.split("RMSE:")[1]) < 0.2 * films.TRUTH.std()
    assert "200 columns" in run("recommender in.csv --col-features films.csv -o model")[0]
    assert "missing.csv" in run("complete in.csv --row-features missing.csv -o model", 1)[1]


@pytest.mark.parametrize("ids", [np.arange(12, 0, -1), np.array(list("lkjihgfedcba"), object)])
def test_saved_row_numbers_are_not_the_ids_of_features(tmp_path, ids):
    pd.DataFrame({"film": ids, "length": np.arange(12) ** 1.5}).to_csv(tmp_path / "films.csv")
    _, features = located_features(read_features(tmp_path / "films.csv", ids), Labels(12, ids), "features")
    assert np.allclose(features.numpy().T, scipy.stats.zscore(np.arange(12) ** 1.5))


def test_a_name_that_happens_to_recur_makes_no_panel(run):
    names = [f"song {place % 39}" for place in range(40)]
    table = pd.DataFrame({"track": names, "year": 2000 + np.arange(40) // 10}).join(GAPPY[:40].reset_index(drop=True))
    table.to_csv("in.csv", index=False)
    assert "a series for each" not in run("inspect in.csv")[0]


def test_a_column_of_numbers_among_features_is_read_or_refused(tmp_path):
    path, known = tmp_path / "films.csv", np.arange(1, 4)
    path.write_text("film;budget;zip\n1;1,5;02139\n2;20,25;10115\n3;;K1A0B1\n")
    features = read_features(path, known)
    assert features["budget"].tolist()[:2] == [1.5, 20.25] and features["zip"].tolist() == ["02139", "10115", "K1A0B1"]
    path.write_text("film,budget\n1,1.5\n2,#DIV/0!\n3,2.5\n")
    with pytest.raises(ValueError, match=r"line 3: column 'budget' holds '#DIV/0!', which is not a number$"):
        read_features(path, known)
