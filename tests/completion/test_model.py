"""What a fitted model does with ids, new data and files."""

import datetime
import shutil
import warnings
from pathlib import Path

import pytest
import torch
from safetensors.torch import save_file

import torchlr
from tests.catalogue import normal, relative_error
from torchlr import complete
from torchlr.datasets import low_rank_matrix
from torchlr.io import _container

PROBLEM = low_rank_matrix(60, 40, 2, 7, noise=0.1)
ROWS, COLS, VALUES = PROBLEM.train.rows, PROBLEM.train.cols, PROBLEM.train.values
WEIGHTS = 1 + ROWS % 2
TRUTH = PROBLEM.G @ PROBLEM.H.T
KINDS = [{}, {"rank": 2, "regularization": 0.1}, {"rank": 2, "regularization": 0}]


def named(prefix, positions):
    return [f"{prefix}{position:03}" for position in positions.tolist()]


@pytest.fixture(scope="module")
def model():
    return complete((named("u", ROWS), named("i", COLS), VALUES))


def test_predictions_broadcast_and_match_dense(model):
    assert relative_error(model.predict(model.row_ids[:, None], model.col_ids), model.dense()) < 1e-12
    assert model.predict("u003", "i002").shape == () and model.predict([], []).shape == (0,)
    with pytest.raises(ValueError, match="same length"):
        model.predict(["u001", "u002"], ["i001", "i002", "i003"])


def test_unknown_ids_get_the_prior_and_one_warning(model):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        mean, std = model.predict(["new", "other", "u001", "u001"], ["i001", "i001", "new", "i001"], return_std=True)
    assert len(caught) == 1 and "2 in rows and 1 in cols" in str(caught[0].message)
    assert mean[0] == mean[1] and std[0] > 2 * std[3]
    with pytest.warns(UserWarning, match="unknown ids"):
        assert model.recommend("new", 3)[1].isfinite().all()


def test_ids_of_the_wrong_type_or_out_of_range_are_errors(model):
    with pytest.raises(TypeError, match="known ids are text"):
        model.predict([7], ["i001"])
    with pytest.raises(TypeError, match="known ids are numbers"):
        complete((ROWS, COLS, VALUES)).recommend(["7"])
    with pytest.raises(ValueError, match="out of range"):
        complete(PROBLEM.train).predict([-1], [0])


def test_recommendations_are_the_best_unseen_columns(model):
    scores = model.dense().index_put((ROWS, COLS), torch.tensor(-torch.inf).double())
    ids, best = model.recommend(model.row_ids[::-1], k=4)
    assert relative_error(best, scores.flip(0).topk(4).values) < 1e-12
    assert (ids == model.col_ids[scores.flip(0).topk(4).indices]).all()


def test_a_row_that_has_seen_everything():
    data = normal(5, 3)
    data[1, 2] = torch.nan
    ids, scores = complete(data).recommend([0, 1], k=10)
    assert ids.tolist() == [[-1, -1, -1], [2, -1, -1]] and scores.isfinite().sum() == 1


@pytest.mark.parametrize("options", KINDS)
def test_new_rows_and_columns_fold_in(options):
    old = (ROWS < 50) & (COLS < 35)
    model = complete((ROWS[old], COLS[old], VALUES[old]), **options)
    before = model.dense()
    wider = model.fold_in((ROWS[~old], COLS[~old], VALUES[~old]))
    assert torch.equal(model.dense(), before) and relative_error(wider.dense()[:50, :35], before) < 1e-12
    assert relative_error(wider.dense()[50:], TRUTH[50:]) < 0.12
    assert relative_error(wider.dense()[:, 35:], TRUTH[:, 35:]) < 0.12
    assert not set(wider.recommend(55, 5)[0].tolist()) & set(COLS[ROWS == 55].tolist())


@pytest.mark.parametrize("options", KINDS)
def test_columns_that_were_empty_in_the_fit_learn_from_every_batch(options, tmp_path):
    early = COLS % 10 != 3
    model = complete(torchlr.Observations(ROWS[early], COLS[early], VALUES[early], (60, 40)), **options)
    for batch in (~early & (ROWS < 5), ~early & (ROWS >= 5)):
        model.fold_in((ROWS[batch], COLS[batch], VALUES[batch])).save(tmp_path / "model")
        model = torchlr.load(tmp_path / "model")
    assert relative_error(model.dense()[:, 3::10], TRUTH[:, 3::10]) < 0.15


@pytest.mark.parametrize("column", [0, 5, 11])
def test_an_empty_column_of_a_table_finds_its_own_units(column):
    table = (normal(200, 2) @ normal(2, 12, seed=1) + 0.02 * normal(200, 12, seed=2) + 5) * torch.logspace(-2, 3, 12)
    rows, model = torch.arange(100), complete(table.index_fill(1, torch.tensor(column), torch.nan))
    found = model.fold_in((rows, 0 * rows + column, table[:100, column])).dense()
    assert (found - table)[100:, column].square().mean().sqrt() < 0.2 * table[:, column].std()


def test_folding_in_a_copy_of_a_row_repeats_its_ridge_solution():
    model = complete(PROBLEM.train, 2, regularization=0.5, tol=1e-14)
    wider = model.fold_in((ROWS[ROWS == 7] + 53, COLS[ROWS == 7], VALUES[ROWS == 7]))
    assert relative_error(wider.dense()[60], model.dense()[7]) < 1e-5


def test_entries_folded_in_twice_equal_entries_folded_in_once():
    model, cols = complete(PROBLEM.train, 2, regularization=0.5), torch.arange(8)
    rows, values = torch.full((8,), 60), normal(8)
    twice = model.fold_in((rows[:3], cols[:3], values[:3])).fold_in((rows[3:], cols[3:], values[3:]))
    assert relative_error(twice.dense()[60], model.fold_in((rows, cols, values)).dense()[60]) < 1e-9


def test_a_bare_matrix_is_appended_and_exact_data_stays_exact():
    masked = TRUTH.masked_fill(normal(60, 40) > 0, torch.nan)
    assert relative_error(complete(masked[:50]).fold_in(masked[50:]).dense(), TRUTH) < 1e-8
    assert relative_error(complete(masked[:, :30]).fold_in(masked[:, 30:]).dense(), TRUTH) < 1e-8
    with pytest.raises(ValueError, match="axis="):
        complete(masked[:30]).fold_in(masked[30:])
    assert relative_error(complete(masked[:30]).fold_in(masked[30:], axis="rows").dense(), TRUTH) < 1e-8


@pytest.mark.parametrize("options", KINDS)
@pytest.mark.parametrize(
    "label", [int, "é{}".format, lambda k: (k, "a"), lambda k: k + 0.5, lambda k: datetime.datetime(2020, 1, 1, 0, k)]
)
def test_a_saved_model_does_everything_that_it_did(tmp_path, options, label):
    model = complete(([label(k) for k in ROWS.tolist()], COLS, VALUES), **options)
    model.save(tmp_path / "model")
    loaded, new = torchlr.load(tmp_path / "model"), ([label(0)] * 2, [99, 3], [1.0, 2.0])
    assert loaded.result == model.result and [path.name for path in tmp_path.iterdir()] == ["model"]
    assert torch.equal(loaded.fold_in(new).dense(), model.fold_in(new).dense())
    assert torch.equal(loaded.recommend([label(3)])[0], model.recommend([label(3)])[0])
    assert torch.equal(loaded.predict([label(3)], 2, True)[1], model.predict([label(3)], 2, True)[1])


def test_damaged_foreign_and_newer_files_are_named(model, tmp_path, monkeypatch):
    path = tmp_path / "model"
    model.save(path)
    whole = path.read_bytes()
    for content in (b"", whole[:-9], whole[:-9] + bytes([whole[-9] ^ 1]) + whole[-8:], b"user,item\n" * 9):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="damaged"):
            torchlr.load(path)
    save_file({"weight": torch.ones(2)}, path)
    with pytest.raises(ValueError, match="not a torchlr model"):
        torchlr.load(path)
    with monkeypatch.context() as patch:
        patch.setattr(_container, "FORMAT_VERSION", 99)
        model.save(path)
    with pytest.raises(ValueError, match="upgrade torchlr"):
        torchlr.load(path)


def test_a_failed_save_leaves_the_old_file(model, tmp_path, monkeypatch):
    def fail(descriptor):
        raise OSError("disk full")

    (tmp_path / "model").write_text("old")
    monkeypatch.setattr("os.fsync", fail)
    with pytest.raises(OSError, match="disk full"):
        model.save(tmp_path / "model")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


STORED = Path(__file__).parents[1] / "stored"


@pytest.mark.parametrize(
    ("name", "mean", "std", "folded"),
    [
        ("matrix-1-learned", -0.15129848, 0.07636269, 2.36548975),
        ("matrix-1-rows", -0.15864696, 0.064013161, 0.91735203),
        ("matrix-1-ridge", -0.15176607, 0.07404626, 0.89684423),
    ],
)
def test_models_of_every_format_version_open_whole(name, mean, std, folded):
    model = torchlr.load(STORED / f"{name}.safetensors")
    assert [float(value) for value in model.predict("u3", 4, return_std=True)] == pytest.approx([mean, std])
    assert float(model.fold_in((["new"], [2], [1.0])).predict("new", 6)) == pytest.approx(folded)
    assert model.recommend("u3", 1)[0].tolist() == [10] and model.result.converged


@pytest.mark.parametrize("version", [1, 2, 3, 4, 5])
def test_checkpoints_of_every_format_version_resume(tmp_path, version):
    data = low_rank_matrix(12, 10, 1, 4, noise=0.1).train
    triples = [f"u{row}" for row in data.rows.tolist()], 2 * data.cols, data.values
    resumed = complete(triples, checkpoint=shutil.copy(STORED / f"checkpoint-{version}.safetensors", tmp_path))
    assert resumed.result.history[0].loss < 0.1 * float(data.values.square().sum())
    assert relative_error(resumed.dense(), complete(triples).dense()) < 0.02


@pytest.mark.filterwarnings("ignore:unknown ids")
@pytest.mark.parametrize("seed", range(4))
def test_rows_with_far_fewer_entries_than_any_in_training_get_modest_predictions(seed):
    data = low_rank_matrix(60, 50, 3, 5, noise=0.05, seed=seed).train
    model, cols = complete((data.rows, data.cols, data.values)), torch.arange(50)
    assert model.predict(99, cols).std() < 0.5 * data.values.std()
    assert model.fold_in(([99], [1], [0.0])).predict(99, cols).std() < 0.5 * data.values.std()


def test_a_first_format_checkpoint_with_a_hold_out_resumes_only_on_its_own_data(tmp_path):
    data, path = low_rank_matrix(12, 10, 1, 4, noise=0.1).train, STORED / "checkpoint-1-held-out.safetensors"
    users = [f"u{row}" for row in data.rows.tolist()]
    options = {"regularization": 0.1, "validation": 0.2, "seed": 3, "checkpoint": shutil.copy(path, tmp_path)}
    with pytest.raises(ValueError, match="not a checkpoint of this data"):
        complete((users, data.cols, 2 * data.values), 1, **options)
    resumed = complete((users, data.cols, data.values), 1, **options)
    assert resumed.result.converged and resumed.result.history[0].loss < 0.2 * float(data.values.square().sum())


@pytest.mark.parametrize("change", ["values", "places", "weights", "validation"])
def test_a_checkpoint_knows_its_data_but_not_the_order_of_the_entries(change, tmp_path):
    def fit(rows=ROWS, cols=COLS, values=VALUES, weights=WEIGHTS, validation=PROBLEM.test):
        data = torchlr.Observations(rows, cols, values, (60, 40), weights)
        return complete(data, validation=validation, max_iter=1, checkpoint=tmp_path / "checkpoint").result.history

    changes = {
        "values": {"values": VALUES.flip(0)},
        "places": {"cols": 39 - COLS},
        "weights": {"weights": 3 - WEIGHTS},
        "validation": {"validation": PROBLEM.train},
    }
    first = fit()
    with pytest.raises(ValueError, match="not a checkpoint of this data"):
        fit(**changes[change])
    assert fit(ROWS.flip(0), COLS.flip(0), VALUES.flip(0), WEIGHTS.flip(0))[0].loss == pytest.approx(first[-1].loss)
