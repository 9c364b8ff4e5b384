import csv
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from torchlr.io.files._text import _find_separator

pytestmark = pytest.mark.filterwarnings("error")

LONG = "user,item,rating\nZoë,007,4.5\nZoë,12,3\nAl,007,-1.25\nAl,13,1000\n"
LONG_ENTRIES = [("Al", "007", -1.25), ("Al", "13", 1000), ("Zoë", "007", 4.5), ("Zoë", "12", 3)]
WIDE = "site,t,p,w\nOslo,1.5,,3\nBern,,1013.25,-2\nLima,21,998,\n"
WIDE_ENTRIES = [
    *[("Bern", "p", 1013.25), ("Bern", "w", -2), ("Lima", "p", 998)],
    *[("Lima", "t", 21), ("Oslo", "t", 1.5), ("Oslo", "w", 3)],
]


def each_line(change):
    return lambda text: "".join(change(line) + "\n" for line in text.splitlines())


def european(text):
    return text.replace(",", ";").replace(".", ",")


WAYS_TO_SAVE = {
    "as it is": lambda text: text,
    "tabs": lambda text: text.replace(",", "\t"),
    "bars": lambda text: text.replace(",", "|"),
    "double colons": lambda text: text.replace(",", "::"),
    "semicolons": lambda text: text.replace(",", ";"),
    "decimal commas": european,
    "decimal commas between tabs": lambda text: european(text).replace(";", "\t"),
    "quoted decimal commas": each_line(lambda line: '"' + european(line).replace(";", '","') + '"'),
    "thousands": lambda text: text.replace("1000", '"1,000"').replace("1013.25", '"1,013.25"'),
    "european thousands": lambda text: european(text).replace("1000", "1.000").replace("1013", "1\u202f013"),
    "true minus": lambda text: text.replace("-", "−"),
    "padded cells": lambda text: text.replace(",", " , "),
    "quoted": each_line(lambda line: '"' + line.replace(",", '","') + '"'),
    "windows lines": lambda text: text.replace("\n", "\r\n"),
    "old mac lines": lambda text: text.replace("\n", "\r"),
    "no last newline": str.rstrip,
    "blank lines": lambda text: "\n" + text.replace("\n", "\n\n  \n"),
    "rows of separators": each_line(lambda line: line + "\n" + "," * line.count(",")),
    "empty columns": each_line(lambda line: line + ",,"),
    "a margin": each_line(lambda line: "," + line),
    "a title": lambda text: "Survey, spring 2021\n\n" + text,
    "a title with commas": lambda text: "Survey, spring, 2021\n" + european(text),
    "a padded title": lambda text: "Survey,,\n,,\n" + text,
    "comments": lambda text: "# made by a script\n# version: 2\n" + text,
    "comments inside": lambda text: text.replace("\n", "\n# checked, twice\n"),
    "a title as wide": lambda text: "Spring survey" + ", part 2" * text.split("\n")[0].count(",") + "\n" + text,
    "metadata": lambda text: "exported,2021-03-04\nrows,4\n\n" + text,
    "units": lambda text: text.replace("\n", "\n" + ",m/s" * text.split("\n")[0].count(",") + "\n", 1),
    "joined end to end": lambda text: "".join(f"\ufeff{text.split()[0]}\n{line}\n" for line in text.split()[1:]),
    "psql's printout": lambda text: text.replace(",", " | ").replace("\n", "\n-----+-----\n", 1) + "(4 rows)\n",
    "mysql's printout": lambda text: (
        "+-----+\n"
        + each_line(lambda line: f"|{line}|".replace(",", "|"))(text).replace("\n", "\n+-----+\n", 1)
        + "+-----+\n"
    ),
    "excel's hint": lambda text: "sep=;\n" + european(text),
    **{
        encoding: lambda text, encoding=encoding: text.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-32")
    },
}


@pytest.mark.parametrize("way", WAYS_TO_SAVE)
@pytest.mark.parametrize(("text", "expected"), [(LONG, LONG_ENTRIES), (WIDE, WIDE_ENTRIES)], ids=["long", "wide"])
def test_an_ordinary_file_gives_the_clean_result(read, text, expected, way):
    assert read(WAYS_TO_SAVE[way](text)) == expected


@pytest.mark.parametrize(
    "text",
    [
        "1,10,4\n1,11,2.5\n2,10,3\n",
        "1::10::4::978300760\n1::11::2.5::978302109\n2::10::3::978301968\n",
        "1 10 4\n1 11 2.5\n2 10 3\n",
        "  1   10  4\n  1   11  2.5 \n  2 \t 10  3\n",
        "1 10 4\n1 11 2,5\n2 10 3\n",
        "1;10;4\n1;11;2,5\n2;10;3\n",
        "Ratings\n1,10,4\n1,11,2.5\n2,10,3\n",
        "% bipartite\n% 3 2 2\n1 10 4\n1 11 2.5\n2 10 3\n",
        "# user item rating\n1 10 4\n1 11 2.5\n2 10 3\n",
        "a,b,c\n1,10,4\n1,11,2.5\n2,10,3\n",
        "0,1,2\n1,10,4.0\n1,11,2.5\n2,10,3.0\n",
        "1.0,10.0,4.0\n1.0,11.0,2.5\n2.0,10.0,3.0\n",
        "1.000000e+00 1.000000e+01 4\n1.000000e+00 1.100000e+01 2.5\n2.000000e+00 1.000000e+01 3\n",
        "1,10,4\n1.0,11.0,2.5\n2e+00,1e+01,3\n",
        "rating,movieId,userId\n4,10,1\n2.5,11,1\n3,10,2\n",
        ",user_id,item_id,rating\n0,1,10,4\n1,1,11,2.5\n2,2,10,3\n",
        "User-ID;ISBN;Age;Book-Rating\n1;10;31;4\n1;11;31;2,5\n2;10;;3\n",
        "timestamp,user,item,liked\n978300760,1,10,4\n978300761,1,11,2.5\n978300762,2,10,3\n",
        'user,item,review,rating\n1,10,"good,\nvery ""good""",4\n1,11,,2.5\n2,10,a|b;c 1 2,3\n',
        "1,10,4,874.965.758\n1,11,2.5,876.893.171\n2,10,3,878.542.960\n",
        "userId,10,11\n1,4.0,2.5\n2,3.0,\n",
        ",10,11\n1,4,2.5\n2,3,NaN\n",
        '"10" "11"\n"1" 4.0 2.5\n"2" 3.0 NA\n',
    ],
)
def test_the_roles_of_columns_are_found(read, text):
    assert read(text) == [(1, 10, 4), (1, 11, 2.5), (2, 10, 3)]


@pytest.mark.parametrize(
    ("ids", "expected"),
    [
        (["7", "-8"], [7, -8]),
        (["7", "007"], ["7", "007"]),
        (["9007199254740993", "1"], [9007199254740993, 1]),
        (["9223372036854775808", "1"], ["9223372036854775808", "1"]),
        (["700", '"1,000"'], ["700", "1,000"]),
        (["Zoë", "Zoe\u0308"], ["Zoë", "Zoë"]),
        (["1e5", "1.10"], ["1e5", "1.10"]),
        (["NA", "null"], ["NA", "null"]),
        (["#a", "#b"], ["#a", "#b"]),
        (['"\\"x\\""', '"a,b"'], ['"x"', "a,b"]),
    ],
)
def test_ids_are_integers_only_if_all_are_plain_integers(read, ids, expected):
    found = read(f"user,item,rating\n{ids[0]},a,1\n{ids[1]},b,2\n")
    assert [row for row, _, _ in sorted(found, key=lambda entry: entry[2])] == expected


def test_a_leading_zero_far_down_makes_the_ids_text(read):
    found = read("".join(f"{line // 9},{line},1\n" for line in range(3000)) + "1,05,2\n")
    assert {(1, "05", 2), (0, "5", 1)} <= set(found)


def test_a_sensor_table_is_labelled_by_date_and_time(read):
    text = "Date;Time;CO;T;;\n1/03/2004;18.00.00;2,6;-200;;\n1/03/2004;19.00.00;-200,0;13;;\n;;;;;\n"
    assert read(text, missing=-200) == [("1/03/2004 18.00.00", "CO", 2.6), ("1/03/2004 19.00.00", "T", 13)]


@pytest.mark.parametrize("layout", [{"index": True}, {"index": False}, {"index": False, "header": False}])
@pytest.mark.parametrize("width", [2, 3, 7])
def test_a_matrix_saved_by_pandas_comes_back(read, layout, width):
    random = np.random.default_rng(0)
    matrix = random.normal(size=(30, width))
    matrix[np.arange(0, 30, 2), np.arange(15) % width] = np.nan
    expected = [(i, j, matrix[i, j]) for i, j in np.argwhere(~np.isnan(matrix)).tolist()]
    assert read(pd.DataFrame(matrix).to_csv(**layout)) == expected


@pytest.mark.parametrize("corner", [None, "", "kunde"])
@pytest.mark.parametrize("prefix", ["", "f"])
def test_whole_numbers_saved_by_pandas_come_back(read, corner, prefix):
    random = np.random.default_rng(0)
    matrix = np.where(random.random((20, 6)) < 0.4, np.nan, random.integers(1, 6, (20, 6)))
    names = [f"{prefix}{j}" if prefix else j for j in range(6)]
    text = pd.DataFrame(matrix, columns=names).astype("Int64").to_csv(index=corner is not None, index_label=corner)
    assert read(text) == [(i, names[j], matrix[i, j]) for i, j in np.argwhere(~np.isnan(matrix)).tolist()]


@pytest.mark.parametrize("marker", [":", "...", "…", "#NULL!"])
def test_the_gaps_of_statistical_tables_are_gaps(read, marker):
    assert read(WIDE.replace(",,", f",{marker},")) == WIDE_ENTRIES


def test_years_can_name_columns_of_counts(read):
    found = read("country,2001,2002,2003,2004\nPeru,5,,7,1\nMali,3,2,,9\n")
    assert found[0] == ("Mali", 2001, 3) and len(found) == 6


def test_options_overrule_what_the_file_suggests(read):
    text = "1,1,5\n1,2,6\n"
    assert read(text, layout="wide") == [(0, 0, 1), (0, 1, 1), (0, 2, 5), (1, 0, 1), (1, 1, 2), (1, 2, 6)]
    assert read(text, columns=[2, 0, 1]) == [(5, 1, 1), (6, 1, 2)]
    assert read("a,x,1,9\nb,y,2,8\n", layout="long") == [("a", "x", 1), ("b", "y", 2)]
    assert read(text, header=True) == [(1, 2, 6)]
    assert read(WIDE, layout="wide", columns=["t"]) == [("Lima", "t", 21), ("Oslo", "t", 1.5)]
    assert read("a~b~1,500\n", separator="~", decimal=",") == [("a", "b", 1.5)]
    assert read("a~b~1,500\n", separator="~", decimal=".") == [("a", "b", 1500)]
    assert read("Юля,б,1\n".encode("cp1251"), encoding="cp1251") == [("Юля", "б", 1)]
    assert read(LONG.encode("utf-16-be"), encoding="utf-16-be") == LONG_ENTRIES
    assert read("a,b,1\na,c,skip\nd,b,0\n", missing=["skip", 0]) == [("a", "b", 1)]


@pytest.mark.parametrize(
    ("content", "message", "first"),
    [
        (LONG.encode("cp1252"), "not UTF-8, and is read as cp1252", LONG_ENTRIES[0]),
        ("a,x,1\na,y,\nb,x,2\n", "1 of 3 entries have no value.*line 2", ("a", "x", 1)),
        (LONG + ",12,1\n", "1 of 5 entries have no id in column 'user'.*line 6", LONG_ENTRIES[0]),
        ("x,y,kind\n1.5,2.5,a\n2.5,,a\n", "not numeric: column 'kind'", (0, "x", 1.5)),
        ("n,x,y\na,1.5,2.5\na,2.5,\n", "line 3 has the label of an earlier row", (0, "x", 1.5)),
        ("1.5,2.5\n,\n3.5,\n", "line 2 has no values, and counts as a row", (0, 0, 1.5)),
        ("1.5,-999\n-999,2.5\n-999,1.5\n", "set `missing` to -999", (0, 0, 1.5)),
        ("1,a,1\n2,a,1\n3 ish,b,1\n", "line 3.*'3 ish' among integers", ("1", "a", 1)),
        ("user,isbn,rating\na,9.78031E+12,1\nb,9.78031E+12,2\n", "line 2.*rounded", ("a", "9.78031E+12", 1)),
        (WIDE + "Total,22.5,2011.25,1\n", "'Total', is taken for a row of totals", WIDE_ENTRIES[0]),
    ],
)
def test_a_doubtful_reading_comes_with_a_warning(read, content, message, first):
    with pytest.warns(UserWarning, match=message):
        assert read(content)[0] == first


GRID = "".join(f"{i},{j},{i * j % 5},{(i + j) % 3}\n" for i in range(6) for j in range(6))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "the file is empty"),
        ("user,item,rating\n", "line 1 is a header, with no rows below it"),
        ("site,t,p\n", "a header, with no rows below it"),
        (LONG + "Bo,12\n", "line 6 has 2 cells, but the table has 3"),
        (LONG.replace("12,3", "12,3,5"), "line 3 has 4 cells"),
        ("1,1,4,5\n1,2,3\n2,1,3\n", "line 1 has 4 cells"),
        ("1,1\n1,2,3\n2,1,3\n", "line 1 has 2 cells"),
        (WIDE + "Rome,1\n", "line 5 has 2 cells"),
        ("Title\n\n" + LONG + "\nBo,12,good\n", "line 9: column 'rating' holds 'good'.*`missing`"),
        ("1,1,good\n1,2,3\n2,1,3\n", "line 1: column 2 holds 'good'"),
        ("a,x,good\na,y,3\nb,x,3\nb,y,fine\n", "line 4.*'fine'"),
        ("user,item,rating\n1,2,\n1,3,\n", "each row lacks one of 'user', 'item', 'rating'"),
        (LONG + "Bo,12,1_0\n", "line 6.*not a number"),
        (LONG + "Bo,12,1e999\n", "line 6.*infinite"),
        ("1,1,4\n1,2,3\n2,1,3\nNaN,2,1\n", "line 4.*'NaN' in place of an id"),
        (LONG + 'Bo,"12,1\nBo,13,2\n', "line 6 opens a quote"),
        (LONG + '"Bo,12,1\nBo",13,2\n', "line 6.*is a quote left open"),
        (LONG + "Bo,1\0,2\n", "line 6 holds a zero byte"),
        ("1,2,3\n".encode("utf-16-le"), "needs `encoding`"),
        ("a;x;1,5\na;y;2,25\nb;x;3.5\n", "line 3.*'3.5'.*decimal mark ','"),
        ("a;x;1.250\na;y;900\n", "line 1.*decimals or thousands; set `decimal`"),
        ('a,x,"1,250"\na,y,900\n', "line 1.*decimals or thousands"),
        ("n,x,y\na,1.5,12%\nb,,15%\n", "line 2.*'12%'.*plain numbers"),
        ("n,x,x\na,1.5,2.5\nb,,1.5\n", "column label 'x' is repeated"),
        ("a,b,c,d\n" + GRID, "ambiguous.*column 'c'.*column 'd'.*`columns`"),
        ("user,item,c,d\n" + GRID, "ambiguous: the values could be in column 'c' or in column 'd'"),
        ("user,item\n1,2\n1,3\n", "no third column of values"),
        ('[{"user": 1, "item": 2, "rating": 3}]\n', "JSON"),
        (bytes(range(256)), "no known format"),
    ],
)
def test_a_broken_or_ambiguous_file_is_refused_with_its_cause(read, content, message):
    with pytest.raises(ValueError, match="data: .*" + message):
        read(content)


def test_extra_columns_without_a_header_follow_the_value(read):
    assert read(GRID) == [(i, j, i * j % 5) for i in range(6) for j in range(6)]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"layout": "tall"}, "unknown layout"),
        ({"columns": "user"}, "columns must be a list"),
        ({"columns": ["user", "film", "rating"]}, "no column 'film'; the columns are 'user', 'item'"),
        ({"columns": ["user", "user", "rating"]}, "twice"),
        ({"columns": ["user", "rating"]}, "names 2 columns"),
        ({"header": 0}, "header must be True or False"),
        ({"encoding": "ascii"}, "line 2 is not valid ascii"),
        ({"encoding": "klingon"}, "unknown encoding"),
        ({"key": "a"}, "`key` does not apply"),
    ],
)
def test_a_bad_option_is_named(read, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        read(LONG, **options)


words = st.text("abÅ中 ,;|\"'=-0", max_size=6).map(lambda text: f"k{text}k")


@settings(max_examples=30, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    triples=st.lists(st.tuples(words, words, st.floats(-90, 1e30)), min_size=2, max_size=8),
    separator=st.sampled_from(",;\t|"),
    header=st.booleans(),
)
def test_whatever_the_csv_module_writes_comes_back(read, triples, separator, header):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerows([("user", "item", "rating")] * header + triples)
    assert read(text.getvalue()) == sorted(triples)


@pytest.mark.parametrize(
    ("text", "separator"),
    [
        ("user,item,date\nana,jam,13 Jan 2020\nbo,fig,14 Jan 2020\ncy,fig,15 Jan 2020\n", ","),
        ("ana;jam;13 Jan 2020\nbo;fig;14 Jan 2020\n", ";"),
        ("1, Apollo 13 again, drama\n2, Room 237 again, horror\n", ","),
        ("1 2 3,5 4,5\n2 1 4,5 1,5\n", " "),
        ("Smith,J 12 4.5\nJones,K 13 3.5\n", " "),
    ],
)
def test_numbers_inside_cells_do_not_make_blanks_the_separator(text, separator):
    assert _find_separator([text]) == separator
