"""Headers, titles and the roles of columns, as analysts' files have them."""

import numpy as np
import pandas as pd
import pytest

pytestmark = pytest.mark.filterwarnings("error")

YEARS = [("Mali", 2001, 50.5), ("Mali", 2003, 52), ("Peru", 2002, 70.5), ("Peru", 2003, 71)]
FACTS = '"Data Source","World Indicators",\n\n"Last Updated","2020-01-01",\n\n'


@pytest.mark.parametrize(
    "text",
    [
        "country,code,2001,2002,2003\nMali,MLI,50.5,,52\nPeru,PER,,70.5,71\n",
        "country,code,2003,2002,2001\nMali,MLI,52,,50.5\nPeru,PER,71,70.5,\n",
        "country,area code,unit,2001,2002,2003\nMali,466,y,50.5,,52\nPeru,604,y,,70.5,71\n",
        FACTS + "country,code,what,id,2001,2002,2003,\nMali,MLI,x,y,50.5,,52,\nPeru,PER,x,y,,70.5,71,\n",
        "Source,Bank,,,\n,,,,\nUpdated,2020,,,\ncountry,code,2001,2002,2003\nMali,MLI,50.5,,52\nPeru,PER,,70.5,71\n",
        "country,2001,2002,2003\nMali,50.5,..,52\nPeru,..,70.5,71\n,,,\nData from a bank,,,\nLast Updated: 2020,,,\n",
        "country,2001,2002,2003\nMali,50.5,,52\nPeru,,70.5,71\nSource: a bank\n",
    ],
)
def test_years_name_the_columns_after_any_labels_and_titles(read, text):
    assert read(text) == YEARS


def test_even_steps_are_a_header_and_dates_of_events_are_not(read):
    assert read("sample,400.5,401,401.5,402,402.5\na,.1,.5,,.2,.3\nb,.4,,.1,.7,.2\n")[0] == ("a", "400.5", 0.1)
    assert len(read("ann,1950,1975,1981,2010\nbo,1941,1966,,2001\ncy,1960,1990,1993,2020\n")) == 11


def test_years_above_years_are_refused_and_the_advice_works(read):
    text = "site,1990,1995,2005,2020\na,2010,1900,,1950\nb,1800,2100,1750,1990\n"
    with pytest.raises(ValueError, match=r"header of years.*or values.*`header`"):
        read(text)
    assert (len(read(text, header=True)), len(read(text, header=False))) == (7, 11)


BODY = "2024-03-10,1.5,4\n2024-03-11,,3.5\n"


@pytest.mark.parametrize(
    ("above", "names"),
    [
        ('day,Q1,Q2\nDay,How happy?,How busy?\n"{""Id"":""d""}","{""Id"":""1""}","{""Id"":""2""}"\n', ["Q1", "Q2"]),
        ("day,NO,CO\nUTC,ppm,ppm\n", ["NO", "CO"]),
        (",t,t\n,low,high\nday,,\n", ["t low", "t high"]),
        ('day,"Wind\nspeed",Rain\n', ["Wind\nspeed", "Rain"]),
    ],
)
def test_a_header_may_take_several_lines(read, above, names):
    assert set(read(above + BODY)) == {
        ("2024-03-10", names[0], 1.5),
        ("2024-03-10", names[1], 4),
        ("2024-03-11", names[1], 3.5),
    }


def test_names_that_span_columns_tell_repeated_ones_apart(read):
    found = read(",Oslo,,Bern,\nday,low,high,low,high\nMon,1.5,4,,6\nTue,,3.5,2,5\n")
    assert {name for _, name, _ in found} == {"Oslo low", "Oslo high", "Bern low", "Bern high"}


def test_a_word_in_the_first_row_of_data_is_no_header_line(read):
    with pytest.raises(ValueError, match=r"line 2.*'refused'"):
        read("n,x,y\na,refused,refused\nb,1.5,2\nc,2.5,\nd,1,3.5\n")


def test_skip_ignore_and_header_lines_overrule_the_guess(read):
    text = "7,8,9,0\n1,2,3,4\nn,x,y,z\nid,1,2,3\na,1.5,high,2\nb,,3,4.5\nc,2,4,\n"
    with pytest.raises(ValueError, match=r"line 3: .*not a number"):
        read(text)
    with pytest.raises(ValueError, match="set `ignore` to 'y'"):
        read(text, skip=2, header_lines=2)
    expected = [("a", "x", 1.5), ("a", "z", 2), ("b", "z", 4.5), ("c", "x", 2)]
    assert read(text, skip=2, header_lines=2, ignore=["y"]) == expected


@pytest.mark.parametrize("ends", ["\t7\n" * 3, " 7\n\t7\n \t 7\n"])
def test_spaces_and_tabs_may_be_mixed(read, ends):
    lines = [f"{i} {j} {i * j % 5}{ends.splitlines()[j % 3]}" for i in range(6) for j in range(6)]
    assert read("A title\n" + "\n".join(lines)) == [(i, j, i * j % 5) for i in range(6) for j in range(6)]


def test_spaces_inside_cells_between_tabs_part_nothing(read):
    assert read("Room 1\tlamp\t4\nRoom 2\tlamp\t3\n") == [("Room 1", "lamp", 4), ("Room 2", "lamp", 3)]


def with_column(name, cells):
    frame = pd.DataFrame({"n": [f"r{row}" for row in range(12)], "x": [None, *np.arange(11) + 0.5], "y": 1.5})
    return frame.assign(**{name: pd.Series(cells, dtype=object)}).to_csv(index=False)


NUMBERS = [48895, 49084, None, *range(48100, 48000, -12)]


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        *((name, NUMBERS) for name in ("patient_id", "PatientID", "Zip Code", "order_no", "customer", "caseid")),
        ("a", [f"0{2100 + 7 * n}" for n in range(12)]),
        ("a", ["607719363X", *range(4010582253, 4010582000, -23)]),
        ("a", [9780306406157 + 1000 * (n * 7 % 12) for n in range(12)]),
        ("a", [1234567890123456789 - n for n in range(12)]),
        ("a", ["PC 17599", "A/5 21171", "PP 9549", *range(113803, 113000, -90)]),
        ("a", [*range(61617, 61622), None, *range(61624, 61630)]),
    ],
)
def test_numbers_that_are_ids_are_left_out_unless_listed(read, name, cells):
    with pytest.warns(UserWarning, match=f"left out, as ids: column '{name}'"):
        assert {column for _, column, _ in read(with_column(name, cells))} == {"x", "y"}
    if cells is NUMBERS:
        assert len(read(with_column(name, cells), layout="wide", columns=["x", name])) == 22


@pytest.mark.parametrize("name", ["humid", "paid", "NO", "customers", "population", "number", "codes_written", "mg/l"])
def test_measurements_are_not_taken_for_ids(read, name):
    assert name in {column for _, column, _ in read(with_column(name, [1_300_000_000 + 9999 * n for n in range(12)]))}


def test_rs_row_names_and_a_panels_periods_label_the_rows(read):
    assert read("rownames,A1,A2,A3\n61618,5,4,\n61623,,3,4\n")[0] == (61618, "A1", 5)
    assert read("rownames,speed,dist\n1,4,2\n2,4,10\n3,7,\n")[0] == (1, "dist", 2)
    text = "country,year,x,y\n" + "".join(f"{name},{year},1.5,\n" for name in "ab" for year in (2010, 2011))
    assert read(text, layout="wide")[0] == ("a 2010", "x", 1.5)


def test_ratings_beside_other_columns_are_not_taken_from_the_wrong_pair(read):
    lines = [f"g{(7 * i + j * j) % 17},u{i},f{j},{i * j % 5}\n" for i in range(12) for j in range(12) if (i + j) % 3]
    with pytest.raises(ValueError, match="such as who,what,rating"):
        read("genre,who,what,rating\n" + "".join(lines))


@pytest.mark.parametrize(
    ("marker", "values"),
    [
        (99, np.linspace(-9.5, 9.5, 40)),
        (9, np.arange(40) % 5 + 1),
        (-99.9, np.linspace(0, 900, 40)),
        (9999, np.arange(40)),
    ],
)
def test_a_marker_gets_a_warning_even_in_one_column(read, marker, values):
    frame = pd.DataFrame({"x": np.where(np.arange(40) % 8, values, marker), "y": np.linspace(-1e5, 1e5, 40)})
    with pytest.warns(UserWarning, match=f"{marker} occurs 5 times in column 'x'.*set `missing` to {marker}"):
        read(frame.to_csv(index=False))
    assert len(read(frame.to_csv(index=False), missing={"x": marker})) == 75


def test_a_marker_that_was_not_stated_gets_its_warning_beside_one_that_was(read):
    with pytest.warns(UserWarning, match="set `missing` to -999"):
        read("1.5,-999\n-999,2.5\n-999,1.5\n-200,1.5\n", missing=-200)


def test_the_top_of_a_scale_is_no_marker(read):
    assert (
        len(
            read(
                pd.DataFrame({"x": np.arange(60) % 9 + 1.0, "y": np.arange(50, 110).clip(0, 99) + 0.0, "z": 0.5})
                .rename("r{}".format)
                .to_csv()
            )
        )
        == 180
    )


@pytest.mark.parametrize("header", ["", "i,j,k,value\n", "station,day,hour,count\n"])
@pytest.mark.parametrize("fraction", ["", ".5"])
def test_a_tensor_is_never_read_as_a_matrix(read, header, fraction):
    cells = np.argwhere(np.random.default_rng(0).random((6, 5, 7)) < 0.5)
    with pytest.raises(ValueError, match="lists a tensor, with 3 indices"):
        read(header + "".join(f"{i},{j},{k},{i * j + k}{fraction}\n" for i, j, k in cells))


def test_a_tensor_may_be_saved_with_its_row_numbers(read):
    cells = np.argwhere(np.random.default_rng(0).random((6, 5, 7)) < 0.5)
    with pytest.raises(ValueError, match="lists a tensor, with 3 indices"):
        read(pd.DataFrame(cells, columns=list("abc")).assign(v=cells.sum(1) / 2).to_csv())


def test_keys_are_not_taken_for_values(read):
    people = "".join(f"{n + 1}|{20 + n % 7}|{'FM'[n % 2]}|{2100 + 997 * n:05}\n" for n in range(12))
    with pytest.warns(UserWarning, match="left out"):
        assert read(people) == [(n + 1, 0, 20 + n % 7) for n in range(12)]
    assert read("user,item,zip,liked\n1,10,94043,1\n1,11,94043,0\n") == [(1, 10, 1), (1, 11, 0)]


RATINGS = "user,item,rating\nann,Blade Runner,4\nbo,Blade Runner,3\nbo,Alien,5\n"


@pytest.mark.parametrize(
    "text",
    [
        f"```csv\n{RATINGS}```\n",
        "| user | item | rating |\n|---|:---|---:|\n| ann | Blade Runner | 4 |\n|bo|Blade Runner|3|\n|bo|Alien|5|\n",
        RATINGS.replace("bo,Blade ", "bo,Blade\u00a0").replace("bo,Alien", "b\u200bo,Alien"),
    ],
)
def test_text_that_was_pasted_reads_like_the_original(read, text):
    assert read(text) == read(RATINGS)


@pytest.mark.parametrize("totals", ["Total,,12\n", "TOTAL,12\n", "\n,Grand Total,12\n\nSource: a survey\n"])
def test_a_row_of_totals_is_passed_over(read, totals):
    with pytest.warns(UserWarning, match="row of totals"):
        assert read(RATINGS + totals) == read(RATINGS.replace("\n", "\r"))


@pytest.mark.parametrize(("corner", "margin"), [("user", "All"), ("Row Labels", "Grand Total")])
def test_the_margins_of_a_pivot_table_are_passed_over(read, corner, margin):
    entries = [(1, 10, 4), (1, 20, 2), (2, 10, 3), (2, 30, 5), (4, 20, 1)]
    frame = pd.DataFrame(entries, columns=[corner, "item", "rating"])
    with pytest.warns(UserWarning, match="row of totals"):
        assert read(frame.pivot_table("rating", corner, "item", margins=True, margins_name=margin).to_csv()) == entries


@pytest.mark.parametrize("name", ["Unnamed: 0", "Unnamed: 0.1", "index"])
def test_row_numbers_that_were_saved_twice_are_not_fitted(read, name):
    frame = pd.DataFrame({name: range(12), "x": [None, *np.arange(11) + 0.5], "y": np.cos(range(12))})
    with pytest.warns(UserWarning, match=f"left out, as ids: column '{name}'"):
        assert read(frame.to_csv()) == read(frame[["x", "y"]].to_csv())


def test_any_comment_may_stand_above_years_months_and_measurements(read):
    lines = "".join(f"{1990 + k // 12} {k % 12 + 1} {-99.99 if k == 7 else 350 + k / 8} {k / 4}\n" for k in range(48))
    with pytest.warns(UserWarning, match=r"-99\.99 occurs 1 time"):
        assert len(read("# Made in: 2024 3\n# Means of a gas\n#\n" + lines)) == 4 * 48


def test_one_error_names_all_columns_that_hold_lists(read):
    lines = (f"P{k},{'2;1' if k == 8 else k % 5},{k / 2},{'1;1' if k == 8 else k % 3}\n" for k in range(20))
    with pytest.raises(ValueError, match=r"line 10: column 'all' holds '2;1'.*faults in 'unique' too"):
        read("protein,all,x,unique\n" + "".join(lines))
