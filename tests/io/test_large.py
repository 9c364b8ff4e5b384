"""Large and lopsided files: a late line counts like an early one, and a file past a stated limit is refused."""

import gzip
import io

import openpyxl
import pytest

from torchlr import _memory, read_observations

pytestmark = pytest.mark.filterwarnings("error")

# More than one of the parser's blocks, and far more than the sample.
LINES = 70_000
LARGE = "user,item,rating,note\n" + "".join(f"{n // 9},{n * 7 % 23},{n % 9},a note\n" for n in range(LINES))


@pytest.fixture
def last(tmp_path):
    def last(ending, separator=","):
        (path := tmp_path / "data").write_text((LARGE + ending).replace(",", separator).replace("·", ","))
        data = read_observations(path)
        return len(data) - LINES, data.row_ids[data.rows[-1]], data.col_ids[data.cols[-1]], data.values[-1].item()

    return last


@pytest.mark.parametrize(
    ("ending", "expected"),
    [
        ("007,-3,1,x", (1, "007", -3, 1)),
        (f"{2**63},3,0.30000000000000004,x", (1, str(2**63), 3, 0.1 + 0.2)),
        ('\n  \n,,,\n# a comment\n 7 ,"3",−1d2,"two\nlines",,\n\nSource: a survey\n', (1, 7, 3, -100)),
    ],
)
def test_a_late_line_is_read_like_an_early_one(last, ending, expected):
    assert last(ending) == expected


def test_a_late_gap_is_a_gap(last):
    with pytest.warns(UserWarning, match=f"1 of {LINES + 2} entries have no value"):
        assert last("1,1,NA,x\n1,2,3,x\n") == (1, 1, 2, 3)


def test_a_late_fraction_shows_the_decimal_mark(last):
    assert last("1,1,2·5,x\n1,2,1.250,x\n", ";") == (2, 1, 2, 1250)


@pytest.mark.parametrize(
    ("ending", "message"),
    [
        ("1,2\n", "has 2 cells"),
        ("1,2,3,4,5\n", "has 5 cells"),
        ("1,2,0x10,x\n", "holds '0x10'"),
        ("NA,2,1,x\n", "'NA' in place of an id"),
        ('1,2,3,"open\n1,3,4,x\n', "opens a quote"),
    ],
)
def test_a_late_fault_is_refused_with_its_line(last, ending, message):
    with pytest.raises(ValueError, match=f"line {LINES + 5}.*{message}"):
        last('\n1,1,1,"two\nlines"\n' + ending)


def far_cell():
    book, stream = openpyxl.Workbook(), io.BytesIO()
    book.active.append([1.5, 2.5])
    book.active["XFD9999"] = 1
    book.save(stream)
    return stream.getvalue()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: gzip.compress(b"1," * 2**23 + b"1", 1), "line 1 is longer than the limit of 16 MB"),
        (lambda: "1," * 200_000 + "1", "200,001 columns, and the limit is 200,000"),
        (lambda: "".join(f'{{"k{n}": 1}}\n' for n in range(3000)), "each key, it spans 3,000 x 3,000 cells"),
        (lambda: ("1," * 2999 + "1\n") * 300 + "x\n" * 70_000, "with its short lines, spans"),
        (far_cell, "up to cell XFD9999, spans 9,999 x 16,384 cells, and the limit"),
        (lambda: f"%%MatrixMarket matrix coordinate real general\n{10**400} 2 1\n1 1 1\n", "read as Matrix Market"),
    ],
)
def test_a_file_past_a_limit_is_refused_by_name(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content())


@pytest.mark.parametrize(("line", "count"), [(b'{"a":1}\n', 3), (b"1,2,3,4\n", 8), (b"1,2,3,4\n", 20)])
def test_a_file_that_would_fill_the_memory_is_refused_with_an_estimate(read, monkeypatch, line, count):
    monkeypatch.setattr(_memory, "_limits", lambda: [(3e8, "this machine has")])
    with pytest.raises(ValueError, match=r"needs about 0\.\d GB of memory; this machine has 0\.3 GB"):
        read(gzip.compress(line * 10**6, 1) * count)
