import io

import numpy as np
import pandas as pd
import pytest

import torchlr
from torchlr.cli import main

RANDOM = np.random.default_rng(0)
USERS = RANDOM.integers(200, size=3000)
LOG = pd.DataFrame({"who": USERS, "what": [f"i{n}" for n in 4 * RANDOM.integers(10, size=3000) + USERS % 4]})
LOG = LOG.drop_duplicates().assign(stars=lambda frame: RANDOM.integers(1, 6, len(frame)))
TRAIN, TEST = LOG[:-200], LOG[-200:]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    TRAIN.to_csv("train.csv", index=False)
    TEST.iloc[:, ::-1].to_csv("test.csv", index=False)

    def run(command, status=0):
        assert main(command.split()) == status
        return capsys.readouterr()[status]

    return run


def figures(text):
    lines = (line.split(": ") for line in text.splitlines())
    return {name: float(figure) for name, figure in lines if figure.replace(".", "").isdigit()}


@pytest.mark.parametrize("columns", [["who", "what"], ["who", "what", "stars"]])
def test_a_recommender_is_fitted_judged_and_served_as_in_python(run, columns):
    fitted = run(f"recommender train.csv -o m.safetensors --test test.csv --rank 4 --columns {','.join(columns)}")
    model = torchlr.recommender(tuple(TRAIN[name] for name in columns), 4)
    expected = torchlr.evaluate(model, tuple(TEST[name] for name in columns))
    assert fitted.startswith(model.summary()) and expected["ndcg"] > 3 * expected["popularity_ndcg"]
    assert figures(fitted) == figures(run("evaluate m.safetensors test.csv")) == pytest.approx(expected, rel=1e-4)
    for options, (ids, _) in {
        "7 -k 3": model.recommend(7, 3),
        "--basket i0 i4 -k 3 --exclude i8": model.recommend_for(["i0", "i4"], 3, exclude=["i8"]),
        "--similar i1 -k 2 --candidates i5,i6,i9": model.similar("i1", 2, ["i5", "i6", "i9"]),
    }.items():
        assert pd.read_csv(io.StringIO(run(f"recommend m.safetensors {options}"))).column.tolist() == ids.tolist()
    assert "for popularity" in run("inspect m.safetensors")
    assert "--std is for" in run("predict m.safetensors test.csv --std", 1)


def test_other_models_are_judged_and_refuse_a_recommenders_options(run):
    run("complete train.csv -o m.safetensors --columns who,what,stars")
    expected = torchlr.evaluate(torchlr.load("m.safetensors"), (TEST.who, TEST.what, TEST.stars))
    assert figures(run("evaluate m.safetensors test.csv")) == pytest.approx(expected, rel=1e-4)
    assert "for a recommender" in run("evaluate m.safetensors test.csv -k 3", 1)
    assert "needs a model from" in run("recommend m.safetensors --basket i0", 1)

    cube = np.einsum("i,j,k->ijk", *RANDOM.uniform(1, 2, (3, 6)))
    np.save("cube.npy", np.where(hidden := RANDOM.random(cube.shape) < 0.3, np.nan, cube))
    np.save("rest.npy", np.where(hidden, cube, np.nan))
    run("complete cube.npy -o t.safetensors --rank 1")
    assert "entries: " in (found := run("evaluate t.safetensors rest.npy")) and float(found.split()[1]) < 1e-3
