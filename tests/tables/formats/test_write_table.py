import csv

import openpyxl
import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from jaxdemog import InputError, read_counts
from jaxdemog._tables.formats.output import check_output, write_table
from jaxdemog._tables.formats.reading import read_table

RISKY = pd.DataFrame({"=name": pd.Categorical(["=1+1", "+1+1", "-1+1", "@A1", "'=1"]), "change": -1.5})


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".parquet", ".XLSX"])
@pytest.mark.parametrize("clocks", [["age"], ["age", "since_birth"], ["year"]])
def test_a_counts_table_reads_back_the_same(tmp_path, suffix, clocks):
    columns = {"Code": pd.Categorical(["NA", "01", "=x, y"]), "dose": [0.5, 1.25, 0.5], "n": [0, 1, 2]}
    for clock in clocks:
        columns |= {clock: [15.0, 17.5, 20.0], f"{clock}_width": [2.5, 0.25, 30.0]}
    counts = pd.DataFrame(columns | {"events": [0.0, 1.234, 3.0], "exposure": [1 / 3, 2.0, 1e9]})
    write_table(counts, tmp_path / f"counts{suffix}")
    pd.testing.assert_frame_equal(read_counts(tmp_path / f"counts{suffix}"), counts)


LABELS = st.text("aNÅ1 ,;|\"'=-#:\n", max_size=8).map(lambda text: f"{text}x".strip())


@given(st.lists(st.tuples(LABELS, st.integers(-999, 9999), st.floats(-1e12, 1e12)), min_size=1, max_size=6))
@example([(";x", 0, 0.0)])
@example([("|x", 0, 0.0), (";|x", 0, 0.0)])
@example([(";x", 0, 0.0), (",;\nx", 0, 0.0)])
def test_csv_keeps_every_label_and_digit(tmp_path, rows):
    frame = pd.DataFrame(rows, columns=["label", "whole", "real"])
    write_table(frame, tmp_path / "t.csv")
    assert read_table(tmp_path / "t.csv").to_dict("list") == frame.to_dict("list")


def test_labels_never_become_formulas(tmp_path):
    write_table(RISKY, tmp_path / "t.csv")
    with open(tmp_path / "t.csv", newline="") as file:
        assert list(csv.reader(file)) == [["'=name", "change"], *([f"'{label}", "-1.5"] for label in RISKY["=name"])]
    assert read_table(tmp_path / "t.csv").to_dict("list") == RISKY.to_dict("list")

    write_table(RISKY, tmp_path / "t.xlsx")
    labels, numbers = openpyxl.load_workbook(tmp_path / "t.xlsx").worksheets[0].columns
    assert [(cell.value, cell.data_type) for cell in labels] == [(text, "s") for text in ["=name", *RISKY["=name"]]]
    assert numbers[1].value == -1.5


def test_a_carriage_return_in_a_label_starts_no_row(tmp_path):
    write_table(pd.DataFrame({"a": ["x\r=1+1"], "b": 2}), tmp_path / "t.csv")
    with open(tmp_path / "t.csv", newline="") as file:
        assert list(csv.reader(file)) == [["a", "b"], ["x\r=1+1", "2"]]


@pytest.mark.parametrize(("name", "bad"), [("t.parquet", [1, "a"]), ("t.xlsx", ["\x01"])])
def test_a_failure_leaves_the_earlier_file_whole(tmp_path, name, bad):
    (path := tmp_path / name).write_text("earlier")
    with pytest.raises(InputError):
        write_table(pd.DataFrame({"a": bad}), path)
    assert path.read_text() == "earlier"
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(("name", "message"), [("t.doc", r"\.csv"), ("no/t.csv", "no folder"), ("d.csv", "a folder")])
def test_a_bad_path_is_refused_beforehand(tmp_path, name, message):
    (tmp_path / "d.csv").mkdir()
    with pytest.raises(InputError, match=message):
        check_output(tmp_path / name)


@pytest.mark.parametrize("dtype", ["int64", "Int64", "category", object])
def test_excel_keeps_every_digit_of_a_long_label(tmp_path, dtype):
    labels = pd.Series([123456789012345678, 123456789012345679], dtype=dtype)
    write_table(pd.DataFrame({"id": labels, "n": [1, 2]}), path := tmp_path / "t.xlsx")
    assert list(openpyxl.load_workbook(path).active.values)[1:] == [
        ("123456789012345678", 1),
        ("123456789012345679", 2),
    ]
    assert read_table(path)["id"].astype(str).tolist() == ["123456789012345678", "123456789012345679"]
