"""A large file goes through the parser whole or in blocks, and must read exactly as if every cell were examined."""

import sys
import warnings

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from torchlr.io.files import Options, _body, _coded, _decoding, _text, _whole, load
from torchlr.io.files._blocks import may_pad_integers

LONG = ["user,item,rating,note", *(f"{n // 9},{n * 7 % 23},{n % 9 / 2},a" for n in range(150))]
WORDS = ["user,item,rating,note", *(f"user{n // 9},film-{n * 7 % 23:04},{n % 5},a" for n in range(150))]
WIDE = ["name,x,y,z", *(f"r{n},{n / 8},{n % 7 if n % 5 else 'NA'},{n % 3 or ''}" for n in range(150))]
CELLS = [
    *(" NA", "1d2", "0x1p3", ".5", "5.", "+.5", "-Infinity", "1e999", "nan(1)"),
    *("-0", "-07", "-0.5", " 07", "1 07"),
    *("007", "+7", "-7", "7.0", "0x7", " 7 ", '"7"', "1e3", "1_0", "1,5", '"1,250"', "0.30000000000000004", "−2"),
    *(
        "",
        "NA",
        "nAn",
        "inf",
        "True",
        "word",
        "é",
        "x" * 20,
        "y" * 70,
        str(2**40),
        str(2**63),
        '"two\nlines"',
        '"open',
        '5"',
    ),
]
LINES = ["", "   ", ",,,", "# a comment", "1,2", "1,2,3,4,5", "1,2,3,4,,", "NA,NA,NA,NA", "1,2,3\0,4"]


def in_blocks(patch, whole=True):
    patch.setattr(_decoding, "_BLOCK_BYTES", 700)
    patch.setattr(_text, "_SAMPLE_CHARACTERS", 500)
    patch.setattr(_whole, "_STRETCH_BYTES", 101)
    if not whole:
        patch.setattr(_body, "read_whole", lambda *arguments: None)


def outcome(read, content):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            return read(content), [str(warning.message) for warning in caught]
        except ValueError as error:
            return str(error)


@settings(max_examples=80, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    lines=st.sampled_from([LONG, WORDS, WIDE]),
    row=st.integers(90, 150),
    fault=st.tuples(st.integers(0, 3), st.sampled_from(CELLS)) | st.sampled_from(LINES),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    separator=st.sampled_from([",", ",", ";", "\t", "::"]),
    whole=st.booleans(),
)
def test_a_late_line_that_contradicts_the_sample_has_the_same_outcome(
    read, lines, row, fault, newline, separator, whole
):
    lines = list(lines)
    if isinstance(fault, str):
        lines.insert(row, fault)
    else:
        cells = lines[row].split(",")
        cells[fault[0]] = fault[1]
        lines[row] = ",".join(cells)
    content = ("\n".join(lines) + "\n").replace(",", separator).replace("\n", newline)
    expected = outcome(read, content)
    with pytest.MonkeyPatch.context() as patch:
        in_blocks(patch, whole)
        assert outcome(read, content) == expected


@pytest.mark.parametrize("whole", [True, False])
def test_the_parser_reads_a_regular_file_with_no_pass_over_its_text(tmp_path, monkeypatch, whole):
    in_blocks(monkeypatch, whole)
    (path := tmp_path / "a.csv").write_text("\n".join(LONG))
    body = load(path, Options()).content.body
    users, _, ratings, notes = body.cells
    assert (len(body._lines) == 1) == whole and body.lines.tolist() == list(range(2, 152))
    assert users.tolist() == [n // 9 for n in range(150)] and ratings.dtype == float and notes is None


@pytest.mark.parametrize(
    ("cell", "pads"),
    [*((cell, True) for cell in ("07", "+7", "-0", "-07", "  07", '"07"', "0x7")), ("1 2020-01-05 07:00", False)]
    + [(cell, False) for cell in ("0", "0.7", "-0.7", "70", "-7", "1e-07")],
)
def test_only_the_start_of_a_cell_can_pad_an_integer(cell, pads):
    for line in (f"\n{cell},1,1\n", f"\n1,1,{cell}\n"):
        assert may_pad_integers(line.encode(), ",") == pads


@pytest.mark.parametrize("encoding", ["utf-16", "cp1252"])
def test_cells_and_characters_may_straddle_blocks(read, monkeypatch, encoding):
    lines = [*WORDS[:99], *(f'é{n},film,1,"{"a, long é" * 30}\n{"note" * 200}"' for n in range(9)), "x,y,bad,z"]
    in_blocks(monkeypatch)
    assert len(outcome(read, "\n".join(lines[:-1]).encode(encoding))[0]) == 107
    assert "line 118: column 'rating' holds 'bad'" in outcome(read, "\n".join(lines).encode(encoding))


def test_cells_that_share_a_hash_stay_apart(monkeypatch):
    monkeypatch.setattr(_coded, "_MIXER", np.uint64(0))
    codes, distinct = _coded.Coded.of(np.array(["a long cell", "another one", "a long cell"], "S16"))
    assert codes.tolist() == [0, 1, 0] and distinct.tolist() == ["a long cell", "another one"]


def test_a_large_file_of_pairs_is_refused_as_a_small_one_is(read, monkeypatch):
    in_blocks(monkeypatch)
    assert "no third column" in outcome(read, "user,item\n" + "".join(f"{n // 9},{n % 23}\n" for n in range(900)))


def test_a_large_file_reads_alike_without_pyarrow(read, monkeypatch):
    content = "\n".join(WORDS)
    expected = outcome(read, content)
    in_blocks(monkeypatch)
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    assert outcome(read, content) == expected
