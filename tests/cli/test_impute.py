"""`torchlr impute` changes only gaps, and fills them with what their columns could hold."""

import datetime
import decimal
import io
import json
import re
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from torchlr.estimators import LowRankImputer

QUICK = "--max-iter 3 --order none --likelihood gaussian -q"
WORDS = ["+44 20 7946", "@ana", "-ve", 'say "hi"', "a,b;c|d", "two\nlines", "Zoë 中", "NA.", " padded ", "c:\\"]
MEASURES = {
    "real": lambda base: (10 * base).tolist(),
    "price": lambda base: np.exp(base).round(2).clip(0.01).tolist(),
    "answer": lambda base: (3 + base).round().clip(1, 5).astype(int).tolist(),
    "debt": lambda base: (-(10 ** (6 + base))).astype(int).tolist(),
}
KEPT = {
    "event_id": lambda random, n: (1234567890123456789 + random.permutation(n)).tolist(),
    "zip": lambda random, n: [f"{code:05}" for code in random.integers(1000, 3000, n)],
    "note": lambda random, n: random.choice(WORDS, n).tolist(),
    "empty": lambda random, n: [None] * n,
}


@st.composite
def tables(draw):
    """{name: cells}, with None for the gaps."""
    random, n = np.random.default_rng(draw(st.integers(0, 2**32))), draw(st.integers(6, 20))
    shared = random.normal(size=n)
    measures = draw(st.lists(st.sampled_from(list(MEASURES)), min_size=2, max_size=4, unique=True))
    columns = {name: MEASURES[name](shared + random.normal(size=n) / 2) for name in measures}
    columns |= {name: KEPT[name](random, n) for name in draw(st.lists(st.sampled_from(list(KEPT)), unique=True))}
    for cells in columns.values():
        for row in random.choice(n, n // 4, replace=False):
            cells[row] = None
    return {
        "name": [f"r{row}" for row in range(n)],
        **{name: columns[name] for name in draw(st.permutations(list(columns)))},
    }


def rows_of(columns):
    return [list(columns), *map(list, zip(*columns.values(), strict=True))]


def save(columns, path):
    if path.suffix == ".jsonl":
        lines = (dict(zip(columns, row, strict=True)) for row in rows_of(columns)[1:])
        path.write_text("".join(json.dumps(line) + "\n" for line in lines))
    elif path.suffix == ".xlsx":
        book = openpyxl.Workbook()
        for row in rows_of(columns):
            book.active.append([str(cell) if isinstance(cell, int) and cell > 10**15 else cell for cell in row])
        book.save(path)
    else:
        (pyarrow.parquet.write_table if path.suffix == ".parquet" else pyarrow.feather.write_feather)(
            pa.table(columns), path
        )


def opened(path):
    if path.suffix == ".jsonl":
        return pa.Table.from_pylist(list(map(json.loads, path.read_text().splitlines()))).to_pydict()
    if path.suffix == ".xlsx":
        return {name: cells for name, *cells in openpyxl.load_workbook(path).active.iter_cols(values_only=True)}
    return (pyarrow.parquet if path.suffix == ".parquet" else pyarrow.feather).read_table(path).to_pydict()


def check_fill(name, fill, cells):
    known = [cell for cell in cells if cell is not None]
    assert np.isfinite(fill) and (name != "answer" or 1 <= fill <= 5 or max(known) < fill <= max(known) + 1)
    assert name not in ("answer", "debt") or type(fill) is int
    assert name == "real" or np.sign(fill) == np.sign(known[0])


@pytest.mark.parametrize("ending", [".parquet", ".feather", ".jsonl", ".xlsx"])
@settings(max_examples=3, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(columns=tables())
def test_only_gaps_change_and_a_second_run_changes_nothing(run, ending, columns):
    first, second, third = (Path(name + ending) for name in ("in", "out", "again"))
    save(columns, first)
    run(f"impute {first} -o {second} {QUICK}")
    before, after = opened(first), opened(second)
    assert list(after) == list(before)
    for name, cells in before.items():
        for old, new in zip(cells, after[name], strict=True):
            if old is None and name in MEASURES:
                check_fill(name, new, cells)
            else:
                assert (type(new), new) == (type(old), old)
    run(f"impute {second} -o {third} {QUICK}")
    assert third.read_bytes() == second.read_bytes()


@settings(max_examples=10, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    columns=tables(),
    dialect=st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("|", "."), ("::", ".")]),
    quote_all=st.booleans(),
    gap=st.sampled_from(["", "NA", "?"]),
    title=st.sampled_from(["", "A survey of 2021\n\n", "# made by a script\n"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    end=st.sampled_from(["", "\n", "\n\nSource: a survey\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_text_changes_only_in_its_gaps(run, columns, dialect, quote_all, gap, title, newline, end, encoding):
    def written(rows, quote_all, end):
        def spelled(cell):
            text = gap if cell is None else cell if isinstance(cell, str) else str(cell).replace(".", decimal_mark)
            return (
                '"' + text.replace('"', '""') + '"'
                if quote_all or re.search(f'["\n]|{re.escape(separator)}', text)
                else text
            )

        text = title + "\n".join(separator.join(map(spelled, row)) for row in rows) + end
        return text.replace("\n", newline)

    separator, decimal_mark = dialect
    Path("in.txt").write_bytes(written(rows_of(columns), quote_all, end).encode(encoding))
    run(f"impute in.txt -o out.txt {QUICK}")
    marked = {
        name: ["§" if cell is None and name in MEASURES else cell for cell in cells] for name, cells in columns.items()
    }
    # Quotes stay only where they are needed, and blank lines only above the rows.
    expected = written(rows_of(marked), False, end.replace("\n\n", "\n") or "\n")
    pattern = re.escape(expected).replace("§", rf"(-?\d+(?:[{decimal_mark}]\d+)?(?:e-\d+)?)")
    match = re.fullmatch(pattern, Path("out.txt").read_bytes().decode(encoding))
    names = [name for row in rows_of(marked) for name, cell in zip(marked, row, strict=True) if cell == "§"]
    for name, fill in zip(names, match.groups(), strict=True):
        check_fill(name, json.loads(fill.replace(",", ".")), columns[name])
    run(f"impute out.txt -o again.txt {QUICK}")
    assert Path("again.txt").read_bytes() == Path("out.txt").read_bytes()


@settings(max_examples=6, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    seed=st.integers(0, 99),
    dtype=st.sampled_from(["f4", ">f8", "i2", "u1"]),
    shape=st.sampled_from([(9, 5), (9, 3), (5, 4, 4)]),
)
def test_an_array_keeps_its_dtype_and_its_archive(run, seed, dtype, shape):
    random = np.random.default_rng(seed)
    gaps = random.random(shape) < 0.2
    array = np.where(gaps, 7, 14 * random.random(shape)).astype(dtype)
    np.savez("in", other=np.arange(3), data=array)
    run("impute in.npz -o out.npz --key data --missing 7 --max-iter 3 --order none")
    run("impute out.npz -o again.npy --key data --missing 7 --max-iter 3 --order none")
    found = np.load("out.npz")
    assert found["other"].tolist() == [0, 1, 2] and found["data"].dtype == array.dtype
    assert ((found["data"] != array) == (array == 7)).all() and np.array_equal(np.load("again.npy"), found["data"])


RANDOM = np.random.default_rng(0)
BASE = RANDOM.normal(size=40)
FULL = pd.DataFrame(
    {
        "people": np.exp(12 + 3 * BASE).astype(int),
        "answer": (3 + 1.5 * BASE).round().clip(1, 5).astype(int),
        "t": (BASE + RANDOM.normal(size=40) / 9).round(2),
        "u": (5 * BASE + RANDOM.normal(size=40)).round(2),
    },
    pd.Index([f"r{row}" for row in range(40)], name="place"),
)
GAPS = RANDOM.random(FULL.shape) < 0.2
GAPPY = FULL.mask(GAPS).convert_dtypes()


def filled(run, options=""):
    GAPPY.to_csv("in.csv")
    out, err = run(f"impute in.csv {options}")
    return pd.read_csv(io.StringIO(out), index_col=0), err


def test_fills_are_the_imputers_and_their_errors_are_reported(run):
    found, err = filled(run, "--std sd.csv")
    expected = LowRankImputer().fit_transform(FULL.mask(GAPS))
    pd.testing.assert_frame_equal(found[["t", "u"]], expected[["t", "u"]], rtol=1e-5)
    assert found.people.min() > 0 and found.people.dtype == int and set(found.answer) == {1, 2, 3, 4, 5}
    deviations = pd.read_csv("sd.csv", index_col=0)
    assert deviations.index.equals(FULL.index) and ((deviations > 0) == GAPS).all(axis=None)
    _, count, _, _, error, _ = next(line.split() for line in err.splitlines() if line.startswith("u "))
    assert int(count) == GAPS[:, 3].sum() and 0.5 < float(error) / np.std((found.u - FULL.u)[GAPS[:, 3]]) < 2


def test_bounds_and_rounding_can_be_overridden(run):
    found, _ = filled(run, "--no-round --min t=0.25 --max 4 --max people=50")
    fills = found.where(GAPS)
    assert fills.t.min() == 0.25 and fills.u.max() == 4 and fills.people.max() == 50 and (fills.answer % 1 > 0).any()
    fills = filled(run, "--round --no-bounds")[0].where(GAPS)
    assert (fills.t.dropna() % 1 == 0).all() and fills.people.min() > 0


def test_ids_and_empty_columns_stay_with_a_warning_unless_asked_for(run):
    GAPPY.rename(columns={"answer": "area_code"}).assign(none=None).to_csv("in.csv")
    out, err = run(f"impute in.csv {QUICK}")
    assert "stay empty: 'none'" in err and "the gaps in 'area_code' stay, since they look like ids" in err
    assert pd.read_csv(io.StringIO(out)).isna().any().tolist() == [False, False, True, False, False, True]
    assert pd.read_csv(io.StringIO(run(f"impute in.csv --columns area_code,t {QUICK}")[0])).area_code.notna().all()


def test_a_marker_can_hold_for_one_column(run):
    FULL.assign(answer=FULL.answer.mask(GAPS[:, 1], 99), u=np.arange(80, 120)[np.argsort(BASE)]).to_csv("in.csv")
    assert "set --missing to answer=99" in run("inspect in.csv")[1]
    found = pd.read_csv(io.StringIO(run("impute in.csv --missing answer=99")[0]))
    assert found.answer.max() == 5 and sorted(found.u) == list(range(80, 120))


@pytest.mark.parametrize(
    ("switch", "escaped"), [("", ["=A1", "@SUM(1)", "-2+cmd|x"]), ("--escape", None), ("--no-escape", [])]
)
def test_only_formulas_in_earnest_are_escaped_in_copied_text(run, switch, escaped):
    words = ["=A1", "@SUM(1)", "-2+cmd|x", "+44 (0)20 7946", "@ana", "-ve", "+1-555-0100", "+"]
    GAPPY.assign(note=words * 5).to_csv("in.csv")
    err = run(f"impute in.csv -o out.csv {switch} {QUICK}")[1]
    expected = ["'" * (escaped is None or word in escaped) + word for word in words]
    assert pd.read_csv("out.csv").note[:8].tolist() == expected and ("--no-escape" in err) == (escaped != [])
    assert run(f"impute out.csv {switch} {QUICK}")[0] == Path("out.csv").read_text()


def test_every_arrow_type_and_the_index_survive(run):
    mask = GAPS[:, 0]
    frame = FULL.assign(
        small=pd.array(FULL.answer, "UInt8"),
        single=FULL.t.astype("float32"),
        flag=pd.array(BASE > 0, "boolean"),
        money=[decimal.Decimal(f"{value:.2f}") for value in FULL.u],
        grade=pd.Categorical(FULL.answer, [5, 4, 3, 2, 1], ordered=True),
        when=pd.date_range("2020", periods=40, tz="Asia/Tokyo", unit="ns"),
        tags=[["a", "b"]] * 40,
    )
    frame.loc[mask, ["small", "single", "flag", "money", "grade", "when"]] = None
    frame.to_feather("in.feather")
    run(f"impute in.feather -o out.feather {QUICK}")
    before, after = map(pyarrow.feather.read_table, ("in.feather", "out.feather"))
    assert after.schema.equals(before.schema, check_metadata=True) and after.filter(~mask).equals(before.filter(~mask))
    assert [name for name in after.column_names if after[name].null_count] == ["when"]
    run(f"impute in.feather -o out.parquet --no-round {QUICK}")
    assert (pd.read_parquet("out.parquet").small % 1 > 0).any()
    for name, width in (("out.csv", 8), ("out.jsonl", 9), ("out.xlsx", 8)):  # As text, True is a word.
        run(f"impute in.feather -o {name} {QUICK}")
        assert f"{40 * width} of a 40 x {width} matrix" in run(f"inspect {name}")[0]


@pytest.mark.parametrize("target", [".csv", ".parquet", ".jsonl", ".xlsx"])
@pytest.mark.parametrize("source", [".csv", ".feather", ".jsonl", ".xlsx"])
def test_ids_digits_and_text_survive_a_change_of_format(run, source, target):
    columns = {"name": WORDS[:8], "event_id": [2**62 + n for n in range(7)] + [None], "zip": ["02166"] * 8}
    columns |= {"x": [None, *(0.1 + 0.2 * n for n in range(1, 8))], "n": [1, None, *range(3, 9)]}
    if source == ".csv":
        pd.DataFrame(columns, dtype=object).to_csv("in.csv", index=False)
    else:
        save(columns, Path("in" + source))
    expected = opened(Path("in.xlsx")) if source == ".xlsx" else columns
    run(f"impute in{source} -o out{target} --no-escape {QUICK}")
    found = pd.read_csv("out.csv", dtype=str).to_dict("list") if target == ".csv" else opened(Path("out" + target))
    for name, cells in expected.items():
        assert [str(new) for old, new in zip(cells, found[name], strict=True) if old] == [
            str(old) for old in cells if old
        ]
    assert str(found["n"][1]).isdecimal() and float(found["x"][0]) > 0 and pd.isna(found["event_id"][7])


def test_a_workbook_keeps_its_styles_formulas_and_other_sheets(run):
    book = openpyxl.Workbook()
    for row in [
        ["Spring survey"],
        [],
        ["day", "x", "y"],
        *([datetime.date(2024, 1, n), n, 2 * n] for n in range(1, 9)),
    ]:
        book.active.append(row)
    book.active["B6"], book.active["C8"], book.active["B6"].number_format = None, "n/a", "0.00"
    book.create_sheet("Sums")["A1"] = "=SUM(Sheet!B:B)"
    book.save("in.xlsx")
    run("impute in.xlsx -o out.xlsx --key Sheet")
    found = openpyxl.load_workbook("out.xlsx")
    assert (found.active["B6"].value, found.active["B6"].number_format, found.active["C8"].value) == (3, "0.00", 10)
    old, new = zipfile.ZipFile("in.xlsx"), zipfile.ZipFile("out.xlsx")
    assert [name for name in old.namelist() if old.read(name) != new.read(name)] == ["xl/worksheets/sheet1.xml"]
    book.active["B6"] = "=C6/2"
    book.save("in.xlsx")
    err = run("impute in.xlsx -o out.xlsx --key Sheet", 1)[1]
    assert "never computed" in err and "B6 is the result of a formula" in err


@pytest.mark.parametrize("is_numbered", [True, False])
def test_a_sheet_may_lack_an_empty_row_or_the_numbers_of_its_rows_and_cells(run, is_numbered):
    book = openpyxl.Workbook()
    for n in range(1, 9):
        book.active.append([] if n == 4 and is_numbered else [n + 0.5, 2.5 * n][: 2 - (n == 6)])
    book.save("plain.xlsx")
    with zipfile.ZipFile("plain.xlsx") as old, zipfile.ZipFile("in.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(
                name, re.sub(rb'<row r="4"[^>]*>(</row>)?' if is_numbered else rb' r="\w+"', b"", old.read(name))
            )
    run(f"impute in.xlsx -o out.xlsx {QUICK}")
    before, after = (
        np.array(list(openpyxl.load_workbook(name).active.values), float) for name in ("plain.xlsx", "out.xlsx")
    )
    assert np.isfinite(after).all() and ((before == after) | np.isnan(before)).all()


def test_a_long_table_of_indicators_gets_each_ones_sign_and_rounding(run):
    long = GAPPY.astype(float).melt(ignore_index=False, var_name="indicator").reset_index()
    long.to_csv("in.csv", index=False)
    found = pd.read_csv(io.StringIO(run("impute in.csv")[0])).pivot(index="place", columns="indicator", values="value")
    assert found.people.min() > 0 and set(found.answer) == {1, 2, 3, 4, 5} and found.t.min() < 0


def test_ratings_beside_other_gaps_are_filled_as_ratings(run):
    users, films = np.nonzero(RANDOM.random((60, 50)) < 0.2)
    stars = pd.array((3 + np.sin(users) + np.cos(films)).round(), "Int64")
    frame = pd.DataFrame(
        {"age": np.where(users % 7, 30 + users, np.nan), "user": users, "film": films, "rating": stars}
    )
    frame.assign(rating=frame.rating.mask(frame.index % 9 == 0)).to_csv("in.csv", index=False)
    out, err = run("impute in.csv")
    found = pd.read_csv(io.StringIO(out))
    assert found.rating.dtype == int and (found.rating - frame.rating).abs().max() <= 1 and "'age' stay" in err


def test_a_tensor_in_a_table_is_filled_as_a_tensor(run):
    cube = np.einsum("i,j,k->ijk", *(RANDOM.normal(size=side) for side in (6, 5, 4)))
    frame = pd.DataFrame(np.argwhere(cube), columns=list("abc")).assign(v=cube.ravel())
    frame.assign(v=frame.v.mask(frame.index % 7 == 0)).to_csv("in.csv", index=False)
    np.testing.assert_allclose(pd.read_csv(io.StringIO(run("impute in.csv --rank 1")[0])).v, frame.v, atol=1e-5)


@pytest.mark.parametrize("ending", [".csv", ".parquet", ".xlsx"])
def test_categories_are_filled_with_categories_and_a_word_such_as_na_is_one(run, ending):
    zones, hidden = np.where(BASE > 0, "NA", "EU"), np.arange(40) % 7 == 0
    frame = GAPPY.assign(zone=np.where(hidden, None, zones)).reset_index()
    getattr(frame, {".csv": "to_csv", ".parquet": "to_parquet", ".xlsx": "to_excel"}[ending])(
        "in" + ending, index=False
    )
    run(f"impute in{ending} -o out{ending}")
    found = pd.read_csv("out.csv", keep_default_na=False) if ending == ".csv" else opened(Path("out" + ending))
    assert set(found["zone"]) == {"NA", "EU"} and (found["zone"] == zones)[~hidden | (np.abs(BASE) > 0.5)].all()
