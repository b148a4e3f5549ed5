import gzip
import pickle
from datetime import date

import pandas as pd
import pyreadstat
import pytest

import jaxdemog as jd
from jaxdemog._tables.formats.output import write_table
from jaxdemog._tables.formats.reading import read_table

TABLE = pd.DataFrame(
    {"id": [1, 2], "x": [0.0, 2.5], "name": ["Ana", ""], "born": [date(1980, 2, 29), date(1955, 1, 1)], "sex": [2, 1]}
)
WRITERS = {
    "sav": pyreadstat.write_sav,
    "zsav": lambda table, path: pyreadstat.write_sav(table, path, compress=True),
    "xpt5": lambda table, path: pyreadstat.write_xport(table, path, file_format_version=5),
    "xpt8": pyreadstat.write_xport,
}


@pytest.mark.parametrize("kind", WRITERS)
def test_spss_and_sas_are_known_by_content(tmp_path, kind):
    WRITERS[kind](TABLE, str(path := tmp_path / "table"))
    (packed := tmp_path / "packed").write_bytes(gzip.compress(path.read_bytes()))
    for table in map(read_table, (path, packed)):
        assert (table["id"].tolist(), table["id"].dtype.kind, table["x"].tolist()) == ([1, 2], "i", [0, 2.5])
        assert table["name"].fillna("missing").tolist() == ["Ana", "missing"]
        assert table["born"].dt.date.tolist() == TABLE["born"].tolist()


@pytest.mark.parametrize(
    ("head", "kind"),
    [
        (b"$FL2@(#) SPSS DATA FILE", "SPSS"),
        (b"HEADER RECORD*******LIBRARY HEADER RECORD", "SAS transport"),
        (bytes(12) + bytes.fromhex("c2ea8160b31411cfbd92080009c7318c181f1011"), "SAS"),
    ],
)
def test_damaged_files(tmp_path, head, kind):
    (path := tmp_path / "table").write_bytes(head)
    with pytest.raises(jd.InputError, match=f"not a readable {kind} file"):
        read_table(path)


def test_spss_labels_keep_their_codes(tmp_path):
    labels = {"sex": {1: "male", 2: "female"}, "id": {1: "same", 2: "same"}}
    pyreadstat.write_sav(TABLE, str(path := tmp_path / "t.sav"), variable_value_labels=labels)
    with pytest.warns(jd.Remark, match="several codes in id"):
        table = pickle.loads(pickle.dumps(read_table(path)))
    assert [(label, label.code) for label in table["sex"]] == [("female", 2), ("male", 1)]
    assert table["id"].tolist() == ["same (1)", "same (2)"]
    for suffix in ("csv", "parquet", "xlsx"):
        write_table(table, copy := tmp_path / f"copy.{suffix}")
        assert read_table(copy)["sex"].tolist() == ["female", "male"]


def test_a_date_that_spss_declares_missing_is_not_taken_for_no_birth(tmp_path):
    women = pd.DataFrame({"id": [1, 2], "born": 900, "exit": 1300, "b1": [1200, 9998]})
    pyreadstat.write_sav(women, str(path := tmp_path / "t.sav"), missing_ranges={"b1": [{"lo": 9997, "hi": 9999}]})
    assert jd.episodes(path, None, dates="cmc", exit="exit", birth="b1", faults="list")["id"].tolist() == [2]


def test_a_stata_year_is_a_number_and_still_serves_as_a_date(tmp_path):
    days = pd.to_datetime(["1965-01-01", "1990-01-01"])
    table = pd.DataFrame({"id": [1, 2], "year": days, "exit": pd.Timestamp("2000-01-01")})
    table.to_stata(path := tmp_path / "t.dta", convert_dates={"year": "ty", "exit": "td"}, write_index=False)
    assert read_table(path)["year"].tolist() == [1965, 1990]
    assert jd.episodes(path, None, born="year", exit="exit")["length"].tolist() == [35, 10]

    counts = pd.DataFrame({"year": days, "age": 20, "age_width": 5, "events": [1, 2], "exposure": 10})
    counts.to_stata(path, convert_dates={"year": "ty"}, write_index=False)
    assert jd.read_counts(path)["year"].tolist() == [1965, 1990]
