"""The same made-up table in every format, and the limits on size."""

import gzip
import io
import shutil
import subprocess
import zipfile
from datetime import date

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xlwt

from jaxdemog import InputError, Remark, read_counts, tabulate
from jaxdemog._tables import stream
from jaxdemog._tables.formats import limits
from jaxdemog._tables.formats.reading import read_table

COLUMNS = {"place": ["Møre", "Møre", "NA"], "age": ["15-19", "20-24", "15-19"], "births": [1, 2, None], "py": [9.5] * 3}
EXPECTED = [["Møre", 15, 5, 1, 9.5], ["Møre", 20, 5, 2, 9.5]]

R = """
d <- data.frame(place=c("M\\u00f8re", "M\\u00f8re", "NA"), age=factor(c("15-19", "20-24", "15-19")),
                births=c(1L, 2L, NA), py=9.5)
saveRDS(d, "t.rds"); saveRDS(d, "old.rds", version=2, compress=FALSE); saveRDS(d, "text.rds", ascii=TRUE)
n <- 3; save(d, n, file="t.RData"); save(d, file="t.rda", compress="xz")
saveRDS(structure(d, class=c("tbl_df", "tbl", "data.frame")), "tibble.rds")
e <- data.frame(day=as.Date(c("1969-02-03", NA)), time=as.POSIXct(c("2001-02-03 00:30", NA), tz="Europe/Oslo"),
                wait=as.difftime(c(3, 4), units="days"), cause=factor(c(NA, "birth")), note=c(NA, "x"))
e$sex <- structure(c(2, 1), labels=c(male=1, female=2), class=c("haven_labelled", "vctrs_vctr", "double"))
save(d, e, file="two.RData"); saveRDS(matrix(1:4, 2), "matrix.rds")
"""


@pytest.fixture(scope="module")
def r_files(tmp_path_factory):
    if not shutil.which("Rscript"):
        pytest.skip("R is not installed")
    folder = tmp_path_factory.mktemp("r")
    subprocess.run(["Rscript", "-"], input=R, text=True, cwd=folder, check=True)
    return folder


@pytest.mark.parametrize("name", ["t.rds", "old.rds", "text.rds", "t.RData", "t.rda", "tibble.rds"])
def test_r(r_files, name):
    assert read_counts(r_files / name).to_numpy().tolist() == EXPECTED


def test_r_columns_keep_their_meaning(r_files):
    with pytest.raises(InputError, match=r"data frames d, e\. Choose one with sheet="):
        read_table(r_files / "two.RData")
    table = read_table(r_files / "two.RData", sheet="e")
    assert table.loc[1].dropna().tolist() == [
        pd.Timestamp("1969-02-03"),
        pd.Timestamp("2001-02-03 00:30"),
        "3 days",
        "female",
    ]
    assert table.loc[2].dropna().tolist() == ["4 days", "birth", "x", "male"]
    with pytest.raises(InputError, match="no data frame"):
        read_table(r_files / "matrix.rds")


@pytest.mark.parametrize("version", [114, 117, 118])
def test_stata(tmp_path, version):
    table = pd.DataFrame(COLUMNS).assign(age=[1, 2, 1])
    table.to_stata(
        tmp_path / "t.dta", version=version, write_index=False, value_labels={"age": {1: "15-19", 2: "20-24"}}
    )
    assert read_counts(tmp_path / "t.dta").to_numpy().tolist() == EXPECTED


def test_stata_dates_code_pages_and_labelled_codes(tmp_path):
    columns = {"place": ["Łódź".encode("cp1250").decode("latin-1"), ""], "day": pd.Timestamp("1959-02-03")}
    table = pd.DataFrame(columns | {"age": [15, 16], "births": [1, 999], "py": 9})
    options = {"convert_dates": {"day": "td"}, "value_labels": {"births": {999: "refused"}}}
    table.to_stata(path := tmp_path / "t.dta", write_index=False, **options)
    with pytest.raises(InputError, match="'Łódź' in cp1250"):
        read_table(path)
    table = read_table(path, encoding="cp1250")
    assert table.loc[1, ["place", "day"]].tolist() == ["Łódź", pd.Timestamp("1959-02-03")]
    assert pd.isna(table.loc[2, "place"])
    with pytest.raises(InputError, match="row 2: 'refused' in column 'births'"):
        read_counts(table)


def test_an_old_workbook(tmp_path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("Data")
    for j, (name, values) in enumerate(COLUMNS.items()):
        for i, value in enumerate([name, *values], 2):
            sheet.write(i, j, value)
    sheet.write(2, 4, "day")
    sheet.write(3, 4, date(2020, 2, 1), xlwt.easyxf(num_format_str="DD/MM/YYYY"))
    book.save(str(path := tmp_path / "t.xls"))
    assert read_counts(path).to_numpy().tolist() == EXPECTED
    assert read_table(path).loc[4, "day"] == "2020-02-01"


def test_tables_in_memory():
    polars = pl.DataFrame(COLUMNS)
    coded = polars.with_columns(pl.col("place").cast(pl.Categorical), pl.col("py").cast(pl.Decimal(4, 1)))
    frame = pd.DataFrame(COLUMNS)
    for table in (
        polars,
        coded,
        pa.table(COLUMNS),
        frame.convert_dtypes(),
        frame.convert_dtypes(dtype_backend="pyarrow"),
    ):
        assert read_counts(table).to_numpy().tolist() == EXPECTED
    with pytest.raises(InputError, match="collect"):
        read_counts(polars.lazy())


def test_a_counts_table_is_its_readers_own(tmp_path):
    table = pd.DataFrame({"age": [15.0], "age_width": 1.0, "events": 1.0, "exposure": 9.0})
    table.to_parquet(tmp_path / "t.parquet")
    for source in (table, pa.table(table), tmp_path / "t.parquet"):
        counts = read_counts(source)
        counts.loc[0, "events"] = 2
    assert table.loc[0, "events"] == 1


def test_a_large_file_in_a_code_page_or_another_format(tmp_path, monkeypatch):
    monkeypatch.setattr(stream, "WHOLE", 0)
    table = pd.DataFrame({"place": ["Møre"], "length": 2.5, "cause": 1})
    table.to_csv(tmp_path / "t.csv", index=False, encoding="cp1252")
    table.to_stata(tmp_path / "t.dta", write_index=False)
    for name in ("t.csv", "t.dta"):
        with pytest.warns(Remark, match="Windows-1252"):
            assert tabulate(tmp_path / name, by="place").to_numpy().tolist() == [["Møre", 1, 2.5]]


def test_a_huge_file_is_refused_unread(tmp_path):
    with open(tmp_path / "t.csv", "wb") as file:
        file.truncate(limits.FILE_BYTES + 1)  # sparse, so it takes no room
    with pytest.raises(InputError, match="limit of 2,147,483,648 bytes"):
        read_table(tmp_path / "t.csv")


@pytest.mark.parametrize(
    ("limit", "name", "message"),
    [
        ("FILE_BYTES", "t.csv.gz", "unpacked, is too large"),
        ("WORKBOOK_BYTES", "t.xlsx", "unpacked, is too large"),
        ("PARQUET_BYTES", "t.parquet", "unpacked, is too large"),
        ("SHEET_CELLS", "t.xlsx", "500 cells"),
        ("TABLE_CELLS", "t.parquet", "500 cells"),
        ("TABLE_CELLS", "t.csv.gz", "500 cells"),
    ],
)
def test_limits(tmp_path, monkeypatch, limit, name, message):
    table, path = pd.DataFrame({"a": np.arange(300) % 100, "b": 1}), tmp_path / name
    {".gz": table.to_csv, ".xlsx": table.to_excel, ".parquet": table.to_parquet}[path.suffix](path, index=False)
    assert len(read_table(path)) == 300
    monkeypatch.setattr(limits, limit, 500)
    with pytest.raises(InputError, match=message):
        read_table(path)


def test_a_stray_cell_far_from_the_table_fills_no_memory(tmp_path):
    book = openpyxl.Workbook()
    for i in range(3100):
        book.worksheets[0].append([i])
    book.worksheets[0]["XFD3101"] = "stray"
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(InputError, match="stray cells"):
        read_table(tmp_path / "t.xlsx")


def test_archives_are_named_as_such(tmp_path):
    with zipfile.ZipFile(archive := io.BytesIO(), "w") as file:
        file.writestr("births.csv", "a,b\n1,2\n")
        file.writestr("women.csv", "a,b\n3,4\n")
    (tmp_path / "both.zip").write_bytes(archive.getvalue())
    assert read_table(tmp_path / "both.zip", sheet="women.csv")["a"].tolist() == [3]
    for content, message in ((archive.getvalue(), "zip archive"), (gzip.compress(gzip.compress(b"a")), "twice")):
        (tmp_path / "t").write_bytes(content)
        with pytest.raises(InputError, match=message):
            read_table(tmp_path / "t")


def test_grids_beyond_the_limits():
    episodes = pd.DataFrame({"id": range(1000), "length": 100.0, "cause": 1})
    with pytest.raises(InputError, match="limit of 1,000,000 edges"):
        tabulate(episodes, clocks={"age": (0.0, range(10**12))})
    with pytest.raises(InputError, match="limit of 200,000,000 cells"):
        tabulate(episodes, by="id", clocks={"age": (0.0, np.linspace(0, 100, 500_000))})
