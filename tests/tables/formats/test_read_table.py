import bz2
import codecs
import datetime
import gzip
import lzma
import re

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest

from jaxdemog import InputError, Remark
from jaxdemog._tables.columns import find_column, numeric_column
from jaxdemog._tables.formats.origin import where
from jaxdemog._tables.formats.reading import read_table

CLEAN = "place,age,births\nMøre,15,1234.5\nNA,16,7.25\n"
COLUMNS = {"place": ["Møre", "NA"], "age": [15, 16], "births": [1234.5, 7.25]}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "t.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, **options)

    return read


@pytest.mark.parametrize(
    ("content", "lines"),
    [
        (CLEAN, [2, 3]),
        *((CLEAN.encode(name), [2, 3]) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        (codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"), [2, 3]),
        (CLEAN.encode("cp1252"), [2, 3]),
        *(pytest.param(packer.compress(CLEAN.encode()), [2, 3], id=packer.__name__) for packer in (gzip, bz2, lzma)),
        (CLEAN.replace("\n", "\r\n"), [2, 3]),
        (CLEAN.replace("\n", "\r"), [2, 3]),
        (CLEAN.replace("\n", ",,\n"), [2, 3]),
        (CLEAN.replace("\n", "\n\n,,\n"), [4, 7]),
        *((CLEAN.replace(",", separator), [2, 3]) for separator in ("\t", ";", "|", " , ", "   ")),
        (CLEAN.replace(",", ";").replace(".", ","), [2, 3]),
        (CLEAN.replace(",", "  ").replace(".", ","), [2, 3]),
        (CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1.234"), [2, 3]),
        (CLEAN.replace("1234.5", '"1,234.5"'), [2, 3]),
        (CLEAN.replace("1234", "1\u00a0234"), [2, 3]),
        (re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN), [2, 3]),
        ("Births, by place, 2020\nTable 1,,\n\n" + CLEAN + "\nSource: made up, 2020\n1) Provisional,,\n", [5, 6]),
        ("Some live births\nLast modified: 04/02/2019\n" + CLEAN.replace(",", "  "), [4, 5]),
        ("Births by age and births by age 40\nLast modified: 04/02/2019\n" + CLEAN.replace(",", "  "), [4, 5]),
    ],
)
def test_a_file_reads_the_same_however_it_was_saved(read, content, lines):
    table = read(content)
    assert table.to_dict("list") == COLUMNS
    assert table["age"].dtype == np.int64
    assert list(table.index) == lines


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("a,b\n", "no rows of data"),
        ("1,2\n3,4\n", "line 1: the table starts with numbers"),
        ("a,a\n1,2\n", "2 columns are named 'a'"),
        ("a,b,c\n1,2,3\n4,5,6\nNOR,7", "line 4: 2 fields"),
        ("a,b,c\n1,2,3\n4,5,6,5\n7,8,9\n", "line 3: 4 fields"),
        ("a,b,c\n1,2,3,5\n4,5,6,5\n", "line 2: 4 fields"),
        ('a,b\n1,x\n2,"y\n3,z\n', "line 3: a quote opens"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1\0\0", "not a readable Excel"),
        (b"\x89PNG\r\n\x1a\n\0\0", "is not text"),
        (b"<!DOCTYPE html><html><p>Please log in, or register", "is a web page"),
        (b"\x1f\x8b cut short", "not a readable gzip"),
        (b"<stata_dta> cut short", "not a readable Stata"),
        (b"RDX3\nX\n cut short", "not a readable R data"),
        (b"PK\x03\x04 cut short", "not a readable Excel"),
        (b"PAR1 cut short", "not a readable Parquet"),
        ("a,b\nMøre,1\nÎle,2\n".encode() + b"x\xe9,3\n", "line 4: a character is not valid utf-8"),
        ("a;b\n1;12\n2;1.234\n", r"line 3: '1.234' in column 'b' may mean 1.234 or 1234\. Give decimal="),
        ('a,b\n1,"1,234"\n', "line 2: '1,234' in column 'b' may mean 1234 or 1.234"),
        ("a\tb\n1\t1,234\n", "may mean"),
    ],
)
def test_a_bad_file_is_refused(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "decimal", "value"),
    [
        ("a;b\n1;1.234\n", ".", 1.234),
        ("a;b\n1;1.234\n", ",", 1234),
        ("a;b\n0,5;1.234\n", None, 1234),
        ("a;b\n0.5;1,234\n", None, 1234),
        ("a;b\n1;1,234\n2;0,234\n", None, 1.234),
        ("a;b\n1;1.234\n2;1.234.567\n", None, 1234),
        ("a,b\n1,1.234\n", None, 1.234),
    ],
)
def test_the_option_or_the_rest_of_the_file_settles_the_decimal_mark(read, content, decimal, value):
    assert read(content, decimal=decimal)["b"].iloc[0] == value


def test_codes_survive_and_missing_marks_are_missing(read):
    table = read("iso,fips,id,n,ok\nNA,01,123456789012345678901,NA,TRUE\nNA,10,2,..,FALSE\nNA,12,3,3,TRUE\n")
    assert table.drop(columns="n").iloc[0].tolist() == ["NA", "01", "123456789012345678901", True]
    np.testing.assert_array_equal(table["n"], [np.nan, np.nan, 3])


def test_sparse_first_and_last_rows_are_data(read):
    table = read("id,born,status,ended\na,,single,\nb,1970,married,\nc,1971,married,\nd,,single,\n")
    assert list(table["id"]) == ["a", "b", "c", "d"]


def test_lines_count_breaks_inside_quotes(read):
    table = read('a,b\n"x,\n""y""",1\nz,2\n')
    assert table["a"].to_dict() == {2: 'x,\n"y"', 4: "z"}


def test_guesses_are_remarked_on(read):
    with pytest.warns(Remark, match="from line 4 on .* footnotes"):
        read(CLEAN + "Provisional figures\n")
    with pytest.warns(Remark, match=r"last row, of totals \(line 5\)"):
        assert list(read("id,age,n\n1,20,1\n2,21,1\n3,22,1\nTotal,63,3\n")["id"]) == [1, 2, 3]
    assert len(read("sex,age,n\nF,20,1\nF,21,1\nTotal,20,1\nTotal,21,3\n")) == 4


@pytest.mark.parametrize(("label", "encoding"), [("Łódź", "cp1250"), ("Москва", "cp1251"), ("München", "cp850")])
def test_a_code_page_that_is_not_windows_1252_is_asked_for(read, label, encoding):
    content = f"a,b\n{label},1\n".encode(encoding)
    with pytest.raises(InputError, match=f"line 2, is not UTF-8.*encoding=.*'{label}' in {encoding}"):
        read(content)
    assert read(content, encoding=encoding)["a"].iloc[0] == label


def test_a_code_page_that_may_be_windows_1252_is_remarked_on(read):
    with pytest.warns(Remark, match="Windows-1252, which gives 'Plzeò'.*'Plzeň' in cp1250"):
        read("a,b\nPlzeň,1\n".encode("cp1250"))


def test_an_accent_stored_apart_is_the_same_letter(read):
    assert set(read("a,b\nRe\u0301union,1\nR\u00e9union,2\n")["a"]) == {"R\u00e9union"}


def test_a_workbook(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "t.xlsx"
    book.worksheets[0].append(["About these data"])
    sheet = book.create_sheet("Data")
    for row in (["Title"], [], ["code", "rate", "day"], ["01", 1.234, datetime.date(2020, 2, 1)], ["NA", "[u]"]):
        sheet.append(row)
    book.save(path)
    table = read_table(path, decimal=",")
    assert table.loc[4].tolist() == ["01", 1.234, "2020-02-01"]
    assert np.isnan(table.loc[5, "rate"])
    assert where(table, 5) == f"{path}, row 5"

    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.raises(InputError, match=r"Data, Data Copy\. Choose one with sheet="):
        read_table(path)
    assert read_table(path, sheet="Data").equals(table)
    with pytest.raises(InputError, match="no sheet 'Other'"):
        read_table(path, sheet="Other")


def test_tables_in_memory():
    frame = pd.DataFrame(COLUMNS)
    for source in (frame, frame.set_index("place"), pa.table(COLUMNS), pa.table(COLUMNS).to_reader()):
        assert read_table(source).to_dict("list") == COLUMNS
    assert frame.attrs == {}
    with pytest.raises(InputError, match="not int"):
        read_table(3)


def test_finding_a_column(read):
    table = read("Age,lx,Lx\n1,2,3\n")
    assert [find_column(table, name) for name in ("AGE", "lx", "Lx")] == ["Age", "lx", "Lx"]
    with pytest.raises(InputError, match="lx or Lx"):
        find_column(table, "LX")
    with pytest.raises(InputError, match="It has Age, lx, Lx"):
        find_column(table, "dx")


def test_a_numeric_column_names_the_row_at_fault(read):
    with pytest.raises(InputError, match=r"t.csv, line 4: '-' in column 'b' is not a number"):
        numeric_column(read("a;b\n1;2,5\n2;.\n3;-\n"), "B")
    mixed = read_table(pd.DataFrame({"a": ["1.5", None, 2, "NA"]}))
    np.testing.assert_array_equal(numeric_column(mixed, "a"), [1.5, np.nan, 2, np.nan])


def test_real_files_read_as_pandas_reads_them_when_told_the_layout(data):
    for path in sorted(data.glob("histories/*/*.csv")):
        pd.testing.assert_frame_equal(read_table(path).reset_index(drop=True).fillna(np.nan), pd.read_csv(path))
    for path in sorted(data.glob("hfd/DEUTE*.txt")):
        expected = pd.read_csv(path, sep=r"\s+", skiprows=2, na_values=".")
        pd.testing.assert_frame_equal(read_table(path), expected.set_axis(expected.index + 4))
