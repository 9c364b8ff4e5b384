import bz2
import gzip
import io
import lzma
import sys
import zipfile

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
import scipy.io
import scipy.sparse

import torchlr
from tests.io.helpers import entries
from torchlr.io import as_observations

pytestmark = pytest.mark.filterwarnings("error")

TEXT = b"0,0,1.5\n0,1,0\n1,1,-2\n"
ENTRIES = [(0, 0, 1.5), (0, 1, 0), (1, 1, -2)]
ROWS, COLS, VALUES = map(np.array, zip(*ENTRIES, strict=True))
DENSE = np.array([[1.5, 0], [np.nan, -2]])
SPARSE = scipy.sparse.coo_array((VALUES, (ROWS, COLS)))
FRAME = pd.DataFrame({"rating": VALUES, "item": COLS, "user": ROWS})
BANNER = "%%MatrixMarket matrix "


def saved(save, *arguments, **options):
    stream = io.BytesIO()
    save(stream, *arguments, **options)
    return stream.getvalue()


def zipped(members):
    def save(stream):
        with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in members.items():
                archive.writestr(name, content)

    return saved(save)


FORMS = {
    "gz": gzip.compress(TEXT),
    "xz": lzma.compress(TEXT),
    "bz2": bz2.compress(TEXT),
    "zip": zipped({"d/r.csv": TEXT, "d/README.txt": "Notes", "__MACOSX/d/._r.csv": "\0"}),
    "npy": saved(np.save, DENSE),
    "npy, big-endian": saved(np.save, np.asfortranarray(DENSE.astype(">f4"))),
    "npy, records": saved(np.save, FRAME.to_records(index=False)),
    "npz": saved(np.savez_compressed, DENSE),
    "npz, triples": saved(np.savez, rows=ROWS, cols=COLS, values=VALUES),
    "npz, indices": saved(np.savez, indices=np.c_[ROWS, COLS], values=VALUES, shape=(2, 2)),
    "npz, sparse": saved(scipy.sparse.save_npz, SPARSE.tocsr()),
    "mat": saved(scipy.io.savemat, {"X": DENSE, "rank": 2}),
    "mtx": saved(scipy.io.mmwrite, SPARSE, symmetry="general"),
    "mtx, gz": gzip.compress(saved(scipy.io.mmwrite, SPARSE, symmetry="general")),
    "mtx, utf-16": saved(scipy.io.mmwrite, SPARSE, symmetry="general").decode().replace("\n", "\r\n").encode("utf-16"),
    "mtx, array": BANNER + "array real general\n2 2\n1.5\nnan\n0\n-2\n",
    "parquet, long": FRAME.to_parquet(),
    "parquet, wide": pd.DataFrame(DENSE).to_parquet(),
    "feather": saved(FRAME.to_feather),
    "jsonl": FRAME.to_json(orient="records", lines=True),
    "jsonl, fenced": "```json\n" + FRAME.to_json(orient="records", lines=True) + "```",
    "xlsx": saved(FRAME.to_excel, index=False, startrow=2, startcol=1),
    "xlsx, wide": saved(pd.DataFrame(DENSE).to_excel),
    "mat, struct": saved(scipy.io.savemat, {"run": {"name": "a test", "data": {"X": DENSE}}}),
    "mat, SuiteSparse": saved(
        scipy.io.savemat,
        {
            "Problem": {
                "name": "HB/x",
                "A": scipy.sparse.csc_array(np.nan_to_num(DENSE)),
                "Zeros": scipy.sparse.csc_array([[0, 1.0], [0, 0]]),
                "b": np.ones((2, 1)),
            }
        },
    ),
    "arff": "% A note\n@relation r\n@attribute 'user id' numeric\n@attribute item numeric\n"
    "@attribute rating real\n@data\n% Another\n" + TEXT.decode(),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_format_gives_the_same_entries(read, form):
    assert read(FORMS[form]) == ENTRIES


def test_matrix_market_symmetries_are_filled_in(read):
    assert read(BANNER + "coordinate integer symmetric\n2 2 1\n2 1 3\n") == [(0, 1, 3), (1, 0, 3)]
    assert read(BANNER + "coordinate real skew-symmetric\n2 2 1\n2 1 3\n") == [(0, 1, -3), (1, 0, 3)]
    assert read(BANNER + "coordinate pattern general\n2 2 1\n2 1\n") == [(1, 0, 1)]


def test_a_declared_shape_is_kept(tmp_path):
    (path := tmp_path / "a.mtx").write_text(BANNER + "coordinate real general\n5 7 1\n2 1 3\n")
    assert torchlr.read_observations(path).shape == (5, 7)


def test_key_and_missing_apply_to_arrays(read):
    marked = np.nan_to_num(DENSE, nan=-99.9).astype(np.float32)
    assert read(saved(np.savez, a=np.eye(2), b=marked), key="b", missing=-99.9) == ENTRIES
    assert read(zipped({"a.csv": "x", "b.csv": TEXT}), key="b.csv") == ENTRIES
    assert read(BANNER + "coordinate real general\n2 2 2\n1 1 inf\n2 1 3\n", missing=np.inf) == [(1, 0, 3)]


def test_an_array_of_triples_is_long_and_one_of_measurements_is_wide(read):
    triples = [(i, j, i + j / 2) for i in range(4) for j in range(3)]
    assert read(saved(np.save, np.array(triples))) == triples
    assert len(read(saved(np.save, np.random.default_rng(0).random((12, 3))))) == 36


def vast_npy(stream):
    np.lib.format.write_array_header_1_0(stream, {"descr": "<f8", "fortran_order": False, "shape": (10**7,) * 2})


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (FORMS["gz"][:-9], "cannot be read as an archive"),
        (FORMS["zip"][:40], "cannot be read as an archive"),
        (FORMS["npy"][:-3], "read as a NumPy file"),
        (FORMS["mat"][:150], "read as a MATLAB file"),
        (FORMS["parquet, long"][:-20], "read as Parquet"),
        (zipped({"a.csv": TEXT, "b.csv": TEXT}), "several files; set `key` to one of 'a.csv', 'b.csv'"),
        (zipped({"[Content_Types].xml": ""}), "save the sheet as CSV"),
        (saved(np.savez, a=DENSE, b=DENSE), "several arrays"),
        (saved(np.savez, rows=ROWS, cols=COLS[1:], values=VALUES), "differ in shape"),
        (saved(np.save, np.array([[{}]])), "not safe to load"),
        (saved(np.save, DENSE * 1j), "complex128"),
        (saved(np.save, np.ones((2, 2, 2))), "3 dimensions.*complete_tensor"),
        (saved(np.savez, i=ROWS, j=COLS, k=ROWS, values=VALUES), "3 dimensions"),
        (saved(scipy.io.savemat, {"T": {"subs": np.ones((2, 3)), "vals": [1, 2], "size": [2, 2, 2]}}), "3 dimensions"),
        (FORMS["feather"][:-20], "read as Parquet or Feather"),
        (zipped({"xl/workbook.xml": "<"}), "read as an Excel workbook"),
        (FORMS["jsonl"] + '{"user": 1,\n', "line 4 is not a sound JSON"),
        (FORMS["jsonl"] + '{"user": 1, "item": 1, "rating": "good"}\n', "line 4: column 'rating' holds 'good'"),
        (saved(vast_npy), "Unable to allocate"),
        (BANNER + "coordinate complex general\n1 1 1\n1 1 1 2\n", "complex128"),
        (BANNER + f"coordinate real general\n{10**13} 2 1\n1 1 1\n", r"needs about [\d,.]+ GB"),
        (BANNER + f"coordinate real general\n2 2 {10**13}\n1 1 1\n", r"needs about [\d,.]+ GB"),
        (BANNER + "coordinate real general\n2 2 1\n3 1 1\n", "Line 3.*out of bounds"),
        (BANNER + "coordinate real general\n2 2 2\n1 1 1\n", "Truncated"),
        (BANNER + "coordinate real general\n2 2 1\n1 1 2,5\n", "line 3.*'1 1 2,5'"),
        (BANNER + "coordinate real general\n2 2 1\n2 1 inf\n", "must be finite"),
    ],
    ids=lambda case: case if isinstance(case, str) and "\n" not in case else "",
)
def test_a_file_that_cannot_be_used_is_refused(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_an_option_for_text_is_not_ignored_on_an_array(read):
    with pytest.raises(ValueError, match="`separator` does not apply"):
        read(FORMS["npy"], separator=";")


def test_a_missing_file_is_the_usual_error(tmp_path):
    with pytest.raises(FileNotFoundError):
        torchlr.read_observations(tmp_path / "absent.csv")


def test_a_workbook_with_several_sheets_needs_a_key(read):
    stream = io.BytesIO()
    with pd.ExcelWriter(stream) as book:
        FRAME.to_excel(book, sheet_name="Data", index=False)
        FRAME.head(1).to_excel(book, sheet_name="Notes")
        pd.DataFrame({"about": ["only words"]}).to_excel(book, sheet_name="Read me", index=False)
    with pytest.raises(ValueError, match=r"several sheets; set `key` to one of 'Data', 'Notes'$"):
        read(stream.getvalue())
    assert read(stream.getvalue(), key="Data") == ENTRIES


@pytest.mark.parametrize("users", [[0, 0, 1], ["007", "007", "7"]])
def test_a_folder_of_parquet_files_is_one_table(tmp_path, users):
    frame = FRAME.assign(user=users)
    frame.to_parquet(tmp_path, partition_cols=["user"])
    (tmp_path / "_SUCCESS").touch()
    assert entries(torchlr.read_observations(tmp_path)) == entries(as_observations(frame))
    (tmp_path / "notes.txt").write_text("more")
    with pytest.raises(ValueError, match="read as Parquet"):
        torchlr.read_observations(tmp_path)


def test_polars_and_arrow_tables_are_taken_as_dataframes():
    assert entries(as_observations(polars.from_pandas(FRAME))) == ENTRIES
    assert entries(as_observations(pyarrow.table(FRAME))) == ENTRIES
    with pytest.raises(TypeError, match="collect"):
        as_observations(polars.from_pandas(FRAME).lazy())


def test_the_ending_tns_marks_a_tensor(tmp_path):
    (path := tmp_path / "a.tns").write_text("1 1 1 5\n2 2 1 3\n")
    with pytest.raises(ValueError, match="lists a tensor"):
        torchlr.read_observations(path)


def test_a_missing_library_is_named_with_its_extra(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match=r"torchlr\[excel\]"):
        read(FORMS["xlsx"])


def test_numbers_that_were_typed_as_text_are_read_beside_the_others(read):
    assert read(saved(FRAME.assign(rating=[1.5, "0,0", "-2"]).to_excel, index=False)) == ENTRIES
    assert read(FRAME.assign(rating=["1.5", 0, "-2"]).to_json(orient="records", lines=True)) == ENTRIES


@pytest.mark.parametrize(("symmetry", "due"), [("symmetric", 6), ("skew-symmetric", 3), ("general", 9)])
def test_a_cut_matrix_market_array_is_refused(symmetry, due, tmp_path):
    (path := tmp_path / "cut.mtx").write_text(f"%%MatrixMarket matrix array real {symmetry}\n3 3\n1\n2\n")
    with pytest.raises(ValueError, match=f"has {due} values, but the file has 2"):
        torchlr.read_observations(path)
