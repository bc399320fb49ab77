import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pp_security as pps

COLUMNS = {"required": {"bus": int, "rating_mva": float}, "optional": {"name": str, "on": bool}}
CLEAN = "bus,rating_mva,name,on\n7,1250.5,São João,true\n12,0.25,007,false\n3,40,,\n"
EXPECTED = pd.DataFrame(
    {
        "bus": [7, 12, 3],
        "rating_mva": [1250.5, 0.25, 40],
        "name": ["São João", "007", None],
        "on": pd.array([True, False, None], "boolean"),
    }
)


@pytest.fixture
def table(tmp_path):
    def save_and_read(content, **options):
        (path := tmp_path / "table.CSV").write_bytes(
            content.encode() if isinstance(content, str) else content
        )
        return pps.read_table(path, **options)

    return save_and_read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.replace("\n", "\r\n").encode("cp1252"),
        CLEAN.encode("cp850"),
        "sep=|\n" + CLEAN.replace(",", "|"),
        "Ratings, summer;;;\n\n BUS ;Rating (MVA);Name;ON;\n"
        "7;1.250,5;São João;VERDADEIRO;\n;;;\n12,0;0,25;007;no\n3;40",
        '# exported\n"bus", "rating-mva", name, on\n'
        '7,"1,250.5", São João ,1\n# a remark\n12,2.5E-1,007,0\n3,40,,n/a\n',
    ],
)
def test_csv_as_people_save_it(table, content):
    pd.testing.assert_frame_equal(table(content, **COLUMNS), EXPECTED)


def test_a_workbook_with_a_cover_sheet_a_title_and_notes(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Ratings of the bus bars"])
    sheet = book.create_sheet("Data")
    for row in (
        ["Bus"],
        [],
        [None, "Bus", "RATING MVA", "name", "On"],
        [None, 7.0, "1250,5", "São João", True, "checked"],
        [],
        [None, "12", 0.25, "007", "no"],
        [None, 3, 40],
    ):
        sheet.append(row)
    book.save(path := tmp_path / "table.XLSX")
    pd.testing.assert_frame_equal(pps.read_table(path, **COLUMNS), EXPECTED)
    with pytest.raises(pps.FileError, match=r"has no sheet 'Dat'\. Did you mean 'Data'"):
        pps.read_table(path, sheet="Dat")
    sheet.append([None, 4, datetime.date(2030, 5, 1)])
    book.save(path)
    with pytest.raises(pps.FileError, match="sheet 'Data', row 8, column 'rating_mva': '2030"):
        pps.read_table(path, **COLUMNS)


def test_a_data_frame_is_checked_and_left_alone():
    frame = EXPECTED.rename(columns=str.upper).astype({"BUS": float}).set_index("BUS")
    before = frame.copy()
    pd.testing.assert_frame_equal(pps.read_table(frame, **COLUMNS), EXPECTED)
    pd.testing.assert_frame_equal(frame, before)
    with pytest.raises(pps.DataError, match=r"row 7\.0, column 'rating_mva': the value is missing"):
        pps.read_table(frame.assign(RATING_MVA=np.nan), **COLUMNS)


def test_other_columns_are_kept_and_typed_by_their_cells(table):
    found = table("A title\nBarra;x_pu;Circuit;Note\n1;0,5;01;a\n2;;02;\n", aliases={"barra": "bus"})
    assert found.dtypes.astype(str).to_dict() == {
        "bus": "int64",
        "x_pu": "float64",
        "circuit": "object",
        "note": "object",
    }
    assert found.iloc[0].tolist() == [1, 0.5, "01", "a"]
    assert table("factor\n0,5\n1,25\n", required={"factor": float}).factor.tolist() == [0.5, 1.25]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("7,abc", "line 2, column 'rating_mva': 'abc' is not a number"),
        ("\n7.5,1", "line 3, column 'bus': '7.5' is not a whole number"),
        ("7,", "line 2, column 'rating_mva': the value is missing"),
        ("7,1,5", "line 2: more fields .* decimal comma"),
        ('7,"1,250"', "may be 1.250 or 1250"),
        ('7,"1\n8,2\n', "line 2: a quotation mark is never closed"),
    ],
)
def test_a_fault_is_named_by_line_and_column(table, rows, message):
    with pytest.raises(pps.FileError, match=message):
        table(f"bus,rating_mva\n{rows}", **COLUMNS)


def test_faults_in_the_header(table):
    with pytest.raises(pps.FileError, match=r"no column 'rating_mva'\. Its header is: bus, rate"):
        table("bus;rate\n1;2", **COLUMNS)
    with pytest.raises(pps.FileError, match="'bus' is there twice"):
        table("bus,Bus,rating_mva\n1,2,3", **COLUMNS)
    with pytest.warns(pps.SecurityWarning, match=r"'names' is not used\. Did you mean 'name'"):
        table("bus,rating_mva,names\n1,2,a", **COLUMNS)


def test_numbers_that_can_be_read_two_ways(table):
    assert table("a;b\n1,250;3").a[0] == 1.25
    assert table("a;b\n1.250;2.000,5").a[0] == 1250
    assert table("a;b\n1.250;0,5", decimal=",").a[0] == 1250
    with pytest.raises(pps.FileError, match=r"may be 1\.250 or 1250"):
        table("a;b\n1.250;0,5")
    with pytest.warns(pps.SecurityWarning, match="thousands separator"):
        assert table("a;b\n1.250;3").a[0] == 1.25


@settings(max_examples=200)
@given(st.integers(0, len(CLEAN)), st.integers(0, 5), st.text(',;."\n\t#e-19 \x00é', max_size=6))
@pytest.mark.filterwarnings("ignore::pp_security.SecurityWarning")
def test_a_mutated_table_gives_a_table_or_our_error(table, start, length, insert):
    try:
        found = table(CLEAN[:start] + insert + CLEAN[start + length :], **COLUMNS)
    except pps.FileError:
        return
    assert found.dtypes[["bus", "rating_mva"]].tolist() == [np.int64, np.float64]


@pytest.mark.parametrize("total", ["Total,3.1,8760", "SUM:,,8760", "Soma,1.0,8760", "Total,,"])
def test_a_total_row_is_no_data(tmp_path, total):
    (path := tmp_path / "levels.csv").write_text(
        f"name,factor,hours\nA,0.6,1000\nB,1,6760\nC,1.5,1000\n{total}\n"
    )
    assert pps.read_table(path, required={"factor": float, "hours": float}).hours.tolist() == [
        1000,
        6760,
        1000,
    ]


def test_a_total_is_told_by_its_numbers(tmp_path):
    (path := tmp_path / "t.csv").write_text("name,factor,hours\nA,0.6,1000\nB,1,6760\n,1.6,7760\n")
    with pytest.warns(pps.SecurityWarning, match="line 4: it is the sum"):
        assert len(pps.read_table(path, required={"hours": float})) == 2
    path.write_text("name,bus,p_mw\nMill,1,5\nPort,2,6\nTotal,3,40\n")
    with pytest.warns(pps.SecurityWarning, match="line 4: it is called a total"):
        assert len(pps.read_table(path, required={"bus": int, "p_mw": float})) == 3


def test_levels_that_outlast_a_year_bring_a_warning():
    from pp_security_capacitors._inputs.levels import read_levels

    assert len(read_levels([(1, 8784)], 50)) == 1
    with pytest.warns(pps.SecurityWarning, match="9,000, more than a year"):
        read_levels([(0.5, 5000), (1, 4000)], 50)


def test_the_label_of_a_total_may_stand_in_any_column(tmp_path):
    (path := tmp_path / "t.csv").write_text(
        "hours,name,note\n1000,A,x\n7760,B,y\n8760,Total,z\n17520,Total,\n"
    )
    assert pps.read_table(path, required={"hours": float}).hours.tolist() == [1000, 7760]
