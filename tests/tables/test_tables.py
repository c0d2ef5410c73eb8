import datetime
import gzip
import random
import re
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from desim.core.io.files import write_table
from desim.tables.numbers import as_numbers
from desim.tables.read import find_column, read_table
from desim.tables.warnings import DataWarning

CLEAN = "ward,beds,stay\nNA,3,1.5\nCafé,12,1234.25\n007,4,-2\n"
SEMI = "ward;beds;stay\nNA;3;1,5\nCafé;12;1.234,25\n007;4;-2\n"
RIGHT = {"ward": ["NA", "Café", "007"], "beds": [3, 12, 4], "stay": [1.5, 1234.25, -2]}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        SEMI,
        "sep=;\n" + SEMI,
        SEMI.replace("1.234", "1\xa0234").replace("-", "\u2212"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "|"),
        CLEAN.replace(",", ", ").replace("NA", '"NA"'),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",\r\n") + ",,,\r\n",
        CLEAN.replace("\n", "\n\n  \n"),
        CLEAN.replace("1234.25", '"1,234.25"'),
        "Beds, by ward\n\n" + CLEAN,
        "# Exported: 2024-01-01\nDetails,Values,\n" + CLEAN,
        "```csv\n" + CLEAN + "```\n",
        CLEAN.replace("stay\n", "stay\n,-,days\n"),
        CLEAN.replace("007", "ward,beds,stay\n007"),
        gzip.compress(CLEAN.encode(), mtime=0),
        *(CLEAN.encode(e) for e in ["utf-8-sig", "utf-16"]),
    ],
    ids=lambda content: "",
)
def test_a_file_as_people_save_it_reads_like_a_clean_one(read, content):
    table = read(content)
    assert table.to_dict("list") == RIGHT
    assert table["beds"].dtype == np.int64


@pytest.mark.parametrize(
    ("content", "right"),
    [
        ("wait\n1,5\n2\n2,25\n", {"wait": [1.5, 2, 2.25]}),
        ("1.5\n2\n", {"column 1": [1.5, 2]}),
        ("Report\n\nwait\n1\n2\n3\n", {"wait": [1, 2, 3]}),
        ("a,b\nx,TRUE\ny,false\n", {"a": ["x", "y"], "b": [True, False]}),
        ("a;b\n1.234;0,5\n", {"a": [1234], "b": [0.5]}),
        ("a,b\n1.234,x\n", {"a": [1.234], "b": ["x"]}),
        ("a,b\nx,NA\ny,2\nz,3\n", {"a": ["x", "y", "z"], "b": ["NA", "2", "3"]}),
        (",a\n0,5\n1,6\n", {"column 1": [0, 1], "a": [5, 6]}),
        ("h,d\n1,2\n", {"h": [1], "d": [2]}),
        ("wait\nNaN\n2\n3\n", {"wait": ["NaN", "2", "3"]}),
        ("wait\n#DIV/0!\n2\n3\n", {"wait": ["#DIV/0!", "2", "3"]}),
        ("a,b\nx,soon\ny,2\nx,3\n", {"a": ["x", "y", "x"], "b": ["soon", "2", "3"]}),
        ("a  b\n1.5  3\n 2  4e1\n", {"a": [1.5, 2], "b": [3, 40]}),
        ("# by my script\n# a b\n1 2\n3 4\n", {"a": [1, 3], "b": [2, 4]}),
        ("2023,2024\n3,4\n5,6\n", {"2023": [3, 5], "2024": [4, 6]}),
        ("ward,2019,2023\na,3,4\n", {"ward": ["a"], "2019": [3], "2023": [4]}),
        ("2023,2024\n1990,2050\n", {"2023": [1990], "2024": [2050]}),
        ("Site:,A,\nx,2023,2024\na,3,4\n", {"x": ["a"], "2023": [3], "2024": [4]}),
        ("a,b\n2023,2024\n3,4\n", {"a": [2023, 3], "b": [2024, 4]}),
        ("08:00,09:00\n3,4\n5,6\n", {"08:00": [3, 5], "09:00": [4, 6]}),
        ("2023\n1740\n1200\n", {"column 1": [2023, 1740, 1200]}),
        ("2021,5\n2022,7\n", {"column 1": [2021, 2022], "column 2": [5, 7]}),
        ("1,2\n5,7\n", {"column 1": [1, 5], "column 2": [2, 7]}),
        ("total cost\n5 300\n6 200\n", {"total cost": [5300, 6200]}),
    ],
)
def test_small_and_narrow_tables(read, content, right):
    assert read(content).to_dict("list") == right


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,b\n", "no rows"),
        ("a;b\n1.234;5\n", "'1.234' in line 2.*decimal="),
        ('a,b\n"1,234",5\n', "'1,234' in line 2.*decimal="),
        ("a,b\n1,2\n3,4\n5,6,7\n8,9\n", "line 4 has more cells"),
        ('a,b\n1,2\n3,"x\n5,6\n', "line 3 opens a quote"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "cannot be unpacked"),
        (b"\xd0\xcf\x11\xe0....", r"\.xlsx"),
        ('{"a": 1}', "JSON"),
    ],
)
def test_what_cannot_be_read_gets_its_cause(read, content, message):
    with pytest.raises(ValueError, match=f"cannot read .*{message}"):
        read(content)


def test_an_option_settles_the_decimal_mark(read):
    assert read("a;b\n1.234;5\n", decimal=",")["a"][0] == 1234


def test_a_total_is_left_out_aloud(read):
    with pytest.warns(DataWarning, match="total"):
        assert read(CLEAN + "Total,19,1233.75\n").to_dict("list") == RIGHT


def test_a_header_that_could_be_data_is_chosen_aloud(read):
    with pytest.warns(DataWarning, match="Line 2 was read as the header"):
        assert read("Waits\nminutes waited\n1\n2\n").shape == (2, 1)


def test_a_header_that_numbers_the_columns_is_chosen_aloud(read):
    with pytest.warns(DataWarning, match="Line 1 numbers the columns"):
        assert read("0,1\n2.5,0.5\n1.5,3.5\n")["1"].tolist() == [0.5, 3.5]


def test_text_that_was_protected_from_a_spreadsheet_comes_back_unchanged(tmp_path):
    names = ["=1+1", "-ward", "@home", "'=x", "'tis", "+44 desk"]
    write_table(pd.DataFrame({"=name": names, "x": range(6)}), tmp_path / "t.csv")
    assert read_table(tmp_path / "t.csv")["=name"].tolist() == names


def test_a_bad_cell_keeps_its_row_in_a_table_that_was_filtered(read):
    table = read("ward,stay\na,1\nb,2\nb,3\nb,long\nb,5\n")
    with pytest.raises(ValueError, match="'long' in row 4"):
        as_numbers(table[table["ward"] == "b"]["stay"])


def test_an_empty_cell_neither_drops_a_row_nor_rounds_a_code(read):
    assert read("grade,wait\nD,\nA,3\nB,4\n")["grade"].tolist() == ["D", "A", "B"]
    codes = ["123456789012345678", "123456789012345679"]
    table = read(f"id,n\n{codes[0]},1\n,2\n{codes[1]},3\n")
    assert table["id"].dropna().tolist() == codes


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("Oddział męski", "cp1250"),
        ("Café", "latin-1"),
        ("хирургия", "cp1251"),
        ("外科", "cp932"),
        ("Łęczna", "utf-16-le"),
    ],
)
def test_an_encoding_is_asked_for_and_never_guessed(read, name, encoding):
    content = f"ward,beds\n{name},12\n".encode(encoding)
    with pytest.raises(ValueError, match="encoding="):
        read(content)
    assert read(content, encoding=encoding)["ward"][0] == name


def test_columns_match_whatever_their_case_and_spaces(read):
    table = read("Mean Stay ,beds,beds\n1,2,3\nn/a,2,3\n4,2,3\n")
    with pytest.raises(ValueError, match="'n/a' in row 2"):
        as_numbers(find_column(table, "mean_stay"))
    with pytest.raises(ValueError, match="could be any of"):
        find_column(table, "beds")
    with pytest.raises(KeyError, match="did you mean 'Mean Stay'"):
        find_column(table, "mean sty")


def workbook(path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the data"])
    sheet = book.create_sheet("Data")
    sheet.append(["Beds by ward"])
    sheet.append([None, *RIGHT, "day"])
    for row in zip(*RIGHT.values(), strict=True):
        sheet.append([None, *row, datetime.datetime(2024, 2, 1, 8)])
    book.save(path)
    return path


def test_excel_and_parquet(tmp_path):
    table = read_table(workbook(tmp_path / "a.xlsx"))
    assert table.to_dict("list") == {**RIGHT, "day": ["2024-02-01T08:00:00"] * 3}
    with pytest.raises(KeyError, match="unknown sheet"):
        read_table(tmp_path / "a.xlsx", sheet="Date")
    pd.DataFrame(RIGHT).to_parquet(tmp_path / "a.parquet")
    assert read_table(tmp_path / "a.parquet").to_dict("list") == RIGHT


def test_a_workbooks_numbers_are_not_reread_by_its_texts_decimal_mark(tmp_path):
    pd.DataFrame({"a": [1.234], "b": ["0,5"]}).to_excel(
        tmp_path / "a.xlsx", index=False
    )
    assert read_table(tmp_path / "a.xlsx").to_dict("list") == {"a": [1.234], "b": [0.5]}


@pytest.mark.parametrize(
    ("cell", "to_compute", "right"),
    [
        ("><f>A2*2</f><v/>", True, None),  # as openpyxl writes it
        ("><f>A2*2</f><v>0</v>", True, None),  # as XlsxWriter does
        ("><f>A2*0</f><v>0</v>", False, [0]),
        ("><f>A2*2</f><v>6</v>", True, [6]),
        (' t="str"><f>""</f><v></v>', False, []),
    ],
)
def test_a_formula_needs_a_stored_value(tmp_path, cell, to_compute, right):
    pd.DataFrame({"a": [3], "b": ["=0"]}).to_excel(
        tmp_path / "a.xlsx", index=False, engine="openpyxl"
    )
    with (
        zipfile.ZipFile(tmp_path / "a.xlsx") as old,
        zipfile.ZipFile(tmp_path / "b.xlsx", "w") as new,
    ):
        for name in old.namelist():
            text = re.sub("><f>.*?</c>", f"{cell}</c>", old.read(name).decode())
            new.writestr(name, text.replace('OnLoad="1"', f'OnLoad="{to_compute:d}"'))
    if right is None:
        with pytest.raises(ValueError, match="cell B2 has a formula with no stored"):
            read_table(tmp_path / "b.xlsx")
    else:
        assert read_table(tmp_path / "b.xlsx")["b"].dropna().tolist() == right


def test_entities_in_a_workbook_are_refused(tmp_path):
    with (
        zipfile.ZipFile(workbook(tmp_path / "a.xlsx")) as old,
        zipfile.ZipFile(tmp_path / "b.xlsx", "w") as new,
    ):
        for name in old.namelist():
            entity = b'<!DOCTYPE x [<!ENTITY a "b">]>' * name.endswith("sheet2.xml")
            new.writestr(name, entity + old.read(name))
    with pytest.raises(ValueError, match="entities"):
        read_table(tmp_path / "b.xlsx")


def test_the_limit_is_on_the_unpacked_size(tmp_path, read):
    with pytest.raises(ValueError, match="limit of 10,000 bytes"):
        read(gzip.compress(b"a\n" + b"1\n" * 10_000), max_bytes=10_000)
    pd.DataFrame({"a": ["x" * 100] * 1000}).to_parquet(tmp_path / "a.parquet")
    for path in (tmp_path / "a.parquet", workbook(tmp_path / "a.xlsx")):
        with pytest.raises(ValueError, match="limit"):
            read_table(path, max_bytes=10_000)


def damaged(data, rng):
    data = bytearray(data)
    for _ in range(rng.randint(1, 4)):
        at = rng.randrange(len(data) + 1)
        junk = rng.choice([b"", b'"', b",", b";", b"\n", b"-", b"9", rng.randbytes(2)])
        data[at : at + rng.choice([0, 1, 1, 12])] = junk
    return bytes(data)


def test_a_damaged_file_is_read_or_refused_but_never_crashes(tmp_path, read):
    pd.DataFrame(RIGHT).to_parquet(tmp_path / "a.parquet")
    files = [CLEAN.encode(), SEMI.encode("utf-16"), gzip.compress(SEMI.encode())]
    files += [
        p.read_bytes() for p in (workbook(tmp_path / "b"), tmp_path / "a.parquet")
    ]
    rng, outcomes = random.Random(0), set()
    for _ in range(200):
        try:
            with warnings.catch_warnings(action="ignore", category=DataWarning):
                outcomes.add(len(read(damaged(rng.choice(files), rng))) > 0)
        except ValueError as error:
            outcomes.add(str(error).startswith("cannot read") and "refused")
    assert outcomes == {True, "refused"}


def test_sheets_with_the_same_columns_are_not_taken_for_the_whole(tmp_path):
    path = tmp_path / "months.xlsx"
    with pd.ExcelWriter(path) as book:
        for month, rows in (("May", 9), ("June", 5)):
            table = pd.DataFrame({"wait": np.arange(rows) + 0.5, "desk": 2})
            table.to_excel(book, sheet_name=month, index=False)
    with pytest.raises(ValueError, match=r"May.*June.*same columns; pass sheet="):
        read_table(path)
    assert len(read_table(path, sheet="June")) == 5
