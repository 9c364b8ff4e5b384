import gzip
import io
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchlr
from torchlr.cli import main

RANDOM = np.random.default_rng(0)
TRUTH = RANDOM.normal(size=(30, 2)) @ RANDOM.normal(size=(2, 20))
SEEN = RANDOM.random(TRUTH.shape) < 0.6
CUBE = np.einsum("ir,jr,kr->ijk", *(RANDOM.normal(size=(side, 2)) for side in (9, 8, 7)))
CUBE_SEEN = RANDOM.random(CUBE.shape) < 0.6
ITEMS = ["=1+1", "@x", "007", *map(str, range(17))]


def ratings(mask):
    rows, cols = np.nonzero(mask)
    return pd.DataFrame({"user": rows + 1, "item": np.array(ITEMS)[cols], "rating": TRUTH[mask]})


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    ratings(SEEN).to_csv((folder := tmp_path_factory.mktemp("saved")) / "train.csv", index=False)
    assert (
        main(["complete", f"{folder}/train.csv", "-o", f"{folder}/model", "-q", "--rank=2", "--regularization=0"]) == 0
    )
    return folder


@pytest.fixture
def fitted(run, saved):
    shutil.copytree(saved, ".", dirs_exist_ok=True)


def table(text):
    return pd.read_csv(io.StringIO(text), dtype={"item": str, "column": str})


def reported(out):
    return dict(line.split(": ") for line in out.splitlines())


def test_complete_saves_a_model_and_reports_the_test_error(run):
    ratings(SEEN).to_csv("train.csv", index=False)
    # These ids are all integers, while the training file's are text.
    held = ratings(~SEEN).query("item in ['1', '2']")
    held.assign(rating=held.rating + 0.5).to_csv("test.tsv", sep="\t", index=False, header=False)
    out, err = run("complete train.csv -o model --test test.tsv --log-dir logs")
    assert reported(out)["rank"] == "2" and float(reported(out)["test RMSE"]) == pytest.approx(0.5, abs=1e-4)
    assert f"read {SEEN.sum()} entries of a 30 x 20 matrix" in err and "loss" in err
    assert torchlr.load("model").shape == (30, 20) and list(Path("logs").rglob("events*"))


def test_validation_is_a_file_or_a_fraction(run):
    ratings(SEEN).to_csv("train.csv", index=False)
    ratings(~SEEN).to_csv("held.csv", index=False)
    for validation in ("held.csv", "0.1"):
        assert run(f"complete train.csv -o model -q --validation {validation}")[1] == ""
        assert "validation_error" in torchlr.load("model").result.history[0].metrics


@pytest.mark.parametrize("pairs", ["3,0\n5,16\n", "item;when;user\n0;x;3\n16;y;5\n", "3 0 9.5\n5 16 9.5\n"])
def test_predict_matches_ids_to_the_model(run, fitted, pairs):
    Path("pairs").write_text(pairs)
    out, err = run("predict model pairs --std -q")
    found = table(out)
    assert err == "" and found.iloc[:, 0].tolist() == [3, 5] and (found["std"] < 1e-3).all()
    np.testing.assert_allclose(found.prediction, TRUTH[[2, 4], [3, 19]], atol=1e-7)


def test_an_unknown_id_gets_one_warning_and_a_prediction(run, fitted):
    Path("pairs").write_text("99,007\n98,new\n")
    out, err = run("predict model pairs -q")
    assert np.isfinite(table(out).prediction).all() and table(out).column.tolist() == ["007", "new"]
    assert err.startswith("torchlr: warning: unknown ids") and err.count("\n") == 1


def test_recommend_lists_unseen_columns_best_first_and_disarms_formulas(run, fitted):
    found = table(run("recommend model --all -k 20")[0])
    assert len(found) == (~SEEN).sum() and {"'=1+1", "'@x", "007"} <= set(found.column)
    best = np.argsort(np.where(SEEN[3], np.inf, -TRUTH[3]))[:3]
    assert table(run("recommend model 4 -k 3")[0]).column.str.lstrip("'").tolist() == [ITEMS[j] for j in best]


def test_output_goes_to_a_file_of_the_kind_named(run, fitted):
    expected = table(run("recommend model 4 5")[0])
    assert run("recommend model 4 5 -o out.parquet") == ("", "")
    out, err = run("recommend model 4 5 -o out.csv.gz")
    assert out == "" and "--no-escape" in err and err.count("\n") == 1
    pd.testing.assert_frame_equal(table(gzip.decompress(Path("out.csv.gz").read_bytes()).decode()), expected)
    np.testing.assert_allclose(pd.read_parquet("out.parquet").score, expected.score)


def test_impute_keeps_the_labels_the_observed_cells_and_the_style(run):
    cells = np.where(SEEN, np.char.replace(np.char.mod("%.9f", TRUTH), ".", ","), "-200")
    lines = ["Messwerte", "Tag;" + ";".join(f"ö{j}" for j in range(20)) + ";Notiz"]
    lines += [f"{i:03};{';'.join(row)};=A1" for i, row in enumerate(cells)]
    Path("in.csv").write_text("\n".join(lines), "utf-16")
    assert f"filled {(~SEEN).sum()} of 600 cells" in run("impute in.csv -o out.csv --missing -200")[1]
    written = Path("out.csv").read_text("utf-16").splitlines()
    found = np.array([line.split(";") for line in written[2:]])
    assert written[:2] == lines[:2] and found[7, 0] == "007" and found[7, -1] == "'=A1"
    assert (found[:, 1:-1][SEEN] == cells[SEEN]).all()
    np.testing.assert_allclose(np.char.replace(found[:, 1:-1], ",", ".").astype(float), TRUTH, atol=1e-4)


@pytest.mark.parametrize(
    ("source", "target"),
    [("in.parquet", "out.csv"), ("in.csv", "out.npy"), ("in.npy", "out.csv"), ("in.npy", "out.parquet")],
)
def test_impute_carries_an_index_or_an_array_to_another_format(run, source, target):
    frame = pd.DataFrame(np.where(SEEN, TRUTH, np.nan), [f"r{i}" for i in range(30)]).add_prefix("c")
    frame.to_csv("in.csv"), frame.to_parquet("in.parquet"), np.save("in.npy", frame.to_numpy())
    run(f"impute {source} -o {target} --rank 2 --regularization 0")
    found = torchlr.read_observations(target)
    np.testing.assert_allclose(found.values.view(30, 20), TRUTH, atol=1e-7)
    if ".npy" not in source + target:
        assert list(found.row_ids) == list(frame.index) and list(found.col_ids) == list(frame.columns)


def test_impute_fills_the_values_of_a_long_table(run):
    frame = ratings(SEEN | True)
    frame.assign(rating=frame.rating.where(SEEN.ravel())).to_csv("in.csv", index=False)
    np.testing.assert_allclose(table(run("impute in.csv")[0]).rating, TRUTH.ravel(), atol=1e-6)


def listed(mask, first=0):
    return pd.DataFrame(np.argwhere(mask) + first, columns=list("abc")).assign(v=CUBE[mask])


@pytest.mark.parametrize(
    ("name", "options"), [(".npy", ""), (".npz", ""), (".tns", ""), (".csv", "--columns a,b,c,v --shape 9,8,7")]
)
def test_a_tensor_is_completed_and_predicted(run, name, options):
    first = int(name == ".tns")
    for part, mask in (("train", CUBE_SEEN), ("test", ~CUBE_SEEN)):
        np.save(part, np.where(mask, CUBE, np.nan))
        np.savez(part, indices=np.argwhere(mask), values=CUBE[mask], shape=CUBE.shape)
        listed(mask).to_csv(f"{part}.csv", index=False)
        listed(mask, 1).to_csv(f"{part}.tns", sep=" ", index=False, header=False)
    out, _ = run(f"complete train{name} -o model --rank 2 --test test{name} {options}")
    assert reported(out)["ranks"] == "2 x 2 x 2" and float(reported(out)["test RMSE"]) < 1e-7
    found = table(run(f"predict model test{'.tns' if first else '.csv'}")[0])
    np.testing.assert_allclose(found.prediction, CUBE[~CUBE_SEEN], atol=1e-7)
    assert "only a matrix model" in run("recommend model 1", 1)[1]


def test_a_tensor_is_imputed(run):
    np.save("in.npy", np.where(CUBE_SEEN, CUBE, -1))
    run("impute in.npy -o out.npy --rank 2,2,2 --missing -1")
    np.testing.assert_allclose(np.load("out.npy"), CUBE, atol=1e-7)
    assert ".npy" in run("impute in.npy -o out.csv", 1)[1]


@pytest.mark.parametrize(
    ("command", "status", "message"),
    [
        ("", 2, "required"),
        ("complete train.csv -o m --rank 0", 2, "positive integer"),
        ("complete train.csv", 1, "-o MODEL"),
        ("complete absent.csv -o m", 1, "absent.csv: No such file"),
        ("complete bad.csv -o m", 1, "bad.csv: line 3: column 2 holds 'x', which is not a number; if it marks"),
        ("complete bad.csv -o m", 1, "set --missing to it"),
        ("complete train.csv -o m --test bad.csv", 1, "bad.csv: line 3"),
        ("complete train.csv -o train.csv", 1, "also an input"),
        ("complete train.csv -o nowhere/m", 1, "does not exist"),
        ("complete train.csv -o m -q --rank 21", 1, "rank 21 is impossible"),
        ("complete train.csv -o m -q --rank 2,2", 1, "one rank"),
        ("complete train.csv -o m -q --device abacus", 1, "not available"),
        ("complete train.csv -o m -q --optimizer luck", 1, "unknown optimizer"),
        ("predict train.csv train.csv", 1, "not a torchlr model"),
        ("predict model words.csv", 1, "line 2: column 0 holds 'ann', but these ids must be integers"),
        ("recommend model ann", 1, "'ann' is not a row id"),
        ("recommend model", 1, "--all"),
        ("impute train.csv -o out.ods", 1, "choose .csv"),
        ("impute train.csv -o out.pkl", 1, "choose .csv"),
        ("impute train.csv -o out.csv.zst", 1, "choose .csv"),
        ("impute train.csv -o model", 1, "it holds a model"),
        ("impute train.csv -o out.csv --std out.csv", 1, "a file of its own"),
        ("impute train.csv --min 3 --max 2", 1, "--min 3 is above --max 2"),
        ("impute train.csv --min user=3", 1, "not among the columns to fill"),
        ("impute train.csv --min low", 2, "COLUMN=NUMBER"),
        ("complete train.csv -o bad.csv", 1, "the ending of a table"),
        ("complete train.csv -o table", 1, "it holds data"),
        ("complete model -o m", 1, "it holds a model"),
        ("complete train.csv -o m --ignore age", 1, "no column 'age'"),
        ("complete train.csv -o m --skip 9999", 1, "nothing is left"),
        ("predict - -", 1, "only one input"),
        ("inspect model --skip 1", 1, "--skip does not apply to a model"),
    ],
)
def test_an_error_is_one_line_and_nothing_is_written(run, fitted, command, status, message):
    Path("bad.csv").write_text("1,1,2\n1,2,3\n2,1,x\n")
    Path("table").write_text("a,b\n1,2\n")
    Path("words.csv").write_text("1,1\nann,2\n")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    out, err = run(command, status)
    assert out == "" and err.startswith("torchlr: error: ") and message in err and err.count("\n") == 1
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize("command", ["--version", "impute --help"])
def test_help_needs_no_heavy_library(command):
    program = [sys.executable, "-X", "importtime", "-m", "torchlr", *command.split()]
    done = subprocess.run(program, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "torchlr.cli" in imported and not imported & {"torch", "numpy", "pandas"}
    assert (f"torchlr {torchlr.__version__}\n" if command == "--version" else "examples:\n  torchlr ") in done.stdout


def test_a_log_has_no_carriage_returns_and_a_checkpoint_is_resumed(run):
    ratings(SEEN).to_csv("train.csv", index=False)
    command = "complete train.csv -o model --rank 2 --regularization 0 --checkpoint saved"
    err = run(f"{command} --max-iter 3")[1]
    assert "iteration 3" in err and "\r" not in err and Path("saved").exists()
    stopped = torchlr.load("model").result.loss
    run(command)
    assert torchlr.load("model").result.history[0].loss <= 1.001 * stopped and not Path("saved").exists()


def test_inspect_shows_the_layout_the_header_and_each_role(run):
    rows = "".join(f"n{i},{4800 + 7 * i},{i}.5,{'' if i == 2 else i % 3},x\n" for i in range(6))
    Path("in.csv").write_text("A clinic's records\n\nname,weight_id,t,n,note\n" + rows)
    out, _ = run("inspect in.csv --ignore note")
    lines = [" ".join(line.split()) for line in out.splitlines()]
    assert lines[1:4] == [
        "layout wide, 6 rows of 2 values",
        "header line 3",
        "passed over lines 1 to 2, above the table",
    ]
    assert {"row labels name, weight_id", "ignored note", "3 n values whole numbers 1"} <= set(lines)
    for command in ("complete in.csv -o model", "impute in.csv"):
        assert out.split("\nentries")[0] in run(f"{command} --ignore note --rank 1 --regularization 1")[1]
    assert torchlr.load("model").summary() in run("inspect model")[0]


def grades():
    rows, cols = np.nonzero(SEEN)
    terms = np.random.default_rng(1).integers(1, 4, len(rows))
    return pd.DataFrame({"term": terms, "pupil": rows, "teacher": cols, "mark": TRUTH[SEEN]})


def test_an_ambiguous_table_names_both_readings_and_its_advice_works(run):
    grades().to_csv("in.csv", index=False)
    advice = run("complete in.csv -o model", 1)[1]
    assert "such as pupil,teacher,mark;" in advice and "--layout to 'wide'" in advice
    assert "pupil,teacher,mark" in run("inspect in.csv")[1]
    assert "30 x 20" in run("inspect in.csv --columns pupil,teacher,mark")[0]
    assert f"{SEEN.sum()} x 4" in run("inspect in.csv --layout wide")[0]


@pytest.mark.parametrize("header", [True, False])
def test_a_model_remembers_its_columns(run, header):
    grades().to_csv("in.csv", index=False, header=header)
    grades().iloc[:, :: -1 if header else 1].to_csv("ask.csv", index=False, header=header)
    run("complete in.csv --columns 1,2,3 -o model --rank 2 --regularization 0")
    torchlr.load("model").to("cpu").fold_in(([0], [0], [TRUTH[0, 0]])).save("model")
    np.testing.assert_allclose(table(run("predict model ask.csv")[0]).prediction, TRUTH[SEEN], atol=1e-6)


def test_a_model_that_was_fitted_in_python_remembers_them_too(run):
    frame = grades().rename(columns={"pupil": "visitor", "teacher": "track", "mark": "plays"})
    torchlr.complete(frame, 2, regularization=0).save("model")
    assert "'visitor', 'track', 'plays'" in run("inspect model")[0]


def test_columns_and_ids_are_found_in_another_spelling(run):
    data = ratings(SEEN).set_axis(["pupil", "test_name", "mark"], axis=1).replace("@x", "é")
    data.to_csv("in.csv", index=False)
    other = data.replace("é", "e\u0301").iloc[:, ::-1].set_axis(["Mark", "Test Name", "PUPIL"], axis=1)
    other.to_csv("other.csv", index=False)
    out = run("complete in.csv --columns Pupil,TestName,mark --rank 2 --regularization 0 -o model --test other.csv")[0]
    assert float(reported(out)["test RMSE"]) < 1e-3
    assert np.allclose(table(run("predict model other.csv")[0])["prediction"], data["mark"], atol=1e-3)
    other.assign(Mark=None).to_csv("blank.csv", index=False)
    assert "blank.csv: none of its entries has" in run("evaluate model blank.csv", 1)[1]


def test_a_listed_name_may_hold_a_comma(run):
    ratings(SEEN).rename(columns={"item": "title, year"}).to_csv("in.csv", index=False)
    assert "column ids  title, year" in run("""inspect in.csv --columns 'user, "title, year",rating'""")[0]


def test_escaped_ids_read_back(run):
    names = ["@a", "=b", "'=b", "-c", "+1 2", "'d", *map(str, range(24))]
    frame = ratings(SEEN)
    frame.assign(user=np.array(names)[frame.user - 1]).to_parquet("in.parquet")
    run("complete in.parquet -o model --rank 2 --regularization 0")
    for switch in ("", "--no-escape"):
        assert ("apostrophe" in run(f"recommend model --all -k 1 -o best.csv {switch}")[1]) == (not switch)
        assert ("\n=b," in Path("best.csv").read_text()) == bool(switch)
        assert run("predict model best.csv -q -o again.parquet") == ("", "")
        np.testing.assert_allclose(pd.read_parquet("again.parquet").prediction, pd.read_csv("best.csv").score)
    run("recommend model --all -o best.csv")
    assert set(torchlr.read_observations("best.csv").row_ids) == set(names)


@pytest.mark.parametrize(
    "days",
    [
        pd.date_range("2024-03-05", periods=30),
        pd.date_range("2024-03-05", periods=30).date,
        pd.date_range("2024-03-05", periods=30, freq="12h", tz="Europe/Oslo"),
    ],
    ids=["timestamps", "dates", "with a zone"],
)
def test_dates_can_be_asked_for_as_they_are_printed(run, days):
    frame = pd.DataFrame(np.where(SEEN, TRUTH, np.nan)).add_prefix("s")
    frame.assign(day=days)[["day", *frame]].to_parquet("in.parquet")
    run("complete in.parquet -o model --rank 2 --regularization 0")
    best = table(run("recommend model --all -k 1")[0])
    assert best.row[0].startswith("2024-03-05") and "T" not in best.row[0]
    for spelling in (best.row[0], "2024-03-05", "2024-03-05T00:00:00.000000"):
        out, err = run(f"recommend model '{spelling}' -k 1")
        assert err == "" and table(out).score[0] == pytest.approx(best.score[0])
    Path("pairs.csv").write_text("when,sensor\n2024-03-05,s3\n")
    out, err = run("predict model pairs.csv -q")
    assert err == "" and table(out).prediction.tolist() == pytest.approx([TRUTH[0, 3]])


@pytest.mark.parametrize("header", ["", "town,sensor\n"])
def test_no_pair_of_words_is_taken_for_a_title_or_a_header(run, header):
    frame = pd.DataFrame(np.where(SEEN, TRUTH, np.nan), [f"New Town {i}" for i in range(30)]).add_prefix("s")
    torchlr.complete(frame, 2, regularization=0).save("model")
    Path("pairs.csv").write_text(header + "New Town 1,s2\nNew Town 3,s4\n")
    np.testing.assert_allclose(table(run("predict model pairs.csv")[0]).prediction, TRUTH[[1, 3], [2, 4]], atol=1e-6)


def test_a_dash_is_the_standard_input_or_output(tmp_path, monkeypatch, capsysbinary):
    def piped(command, content):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
        assert main(command.split()) == 0
        return capsysbinary.readouterr().out

    monkeypatch.chdir(tmp_path)
    model = piped("complete - -o - --rank 2 --regularization 0", gzip.compress(ratings(SEEN).to_csv().encode()))
    assert b"CompletionModel(30 x 20, rank 2" in piped("inspect -", model)
    assert piped("recommend - 4 -k 2 -o -", model).count(b"\n4,") == 2
    assert (
        piped("impute - -o -", b"n,x,y\r\na,2,1.5\r\nb,,2.5\r\nc,2,3\r\n")
        == b"n,x,y\r\na,2,1.5\r\nb,2,2.5\r\nc,2,3\r\n"
    )
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["t.tsv.gz", "t.csv.zip", "t.txt.xz", "t.feather", "t.jsonl", "t.xlsx", "T.PARQUET"])
def test_the_ending_decides_the_format(run, fitted, name):
    expected = table(run("recommend model 4 5 --no-escape")[0])
    run(f"recommend model 4 5 --no-escape -o {name}")
    readers = {
        "feather": pd.read_feather,
        "PARQUET": pd.read_parquet,
        "xlsx": partial(pd.read_excel, engine="openpyxl", dtype={"column": str}),
    }
    readers |= {
        "jsonl": partial(pd.read_json, lines=True, dtype={"column": str}),
        "tsv": partial(pd.read_table, dtype={"column": str}),
    }
    found = readers.get(name.split(".")[1], partial(pd.read_csv, dtype={"column": str}))(name)
    pd.testing.assert_frame_equal(found, expected)
    if name.endswith(".gz"):
        assert Path(name).read_bytes()[10:16] == b"t.tsv\0"


@pytest.mark.parametrize("command", ["impute in.csv", "complete in.csv"])
def test_ctrl_c_during_a_fit_keeps_the_old_output(run, monkeypatch, command):
    def interrupt(self, snapshot):
        if snapshot.iteration == 2:
            raise KeyboardInterrupt

    pd.DataFrame(np.where(SEEN, TRUTH, np.nan)).add_prefix("s").to_csv("in.csv")
    Path("out").write_text("old")
    monkeypatch.setattr("torchlr.cli._fit.LogLines.__call__", interrupt)
    assert "interrupted" in run(f"{command} -o out", 130)[1] and Path("out").read_text() == "old"
    if command.startswith("complete"):
        assert torchlr.load("out.interrupted").shape == (30, 20)
