import io

import pandas as pd
import pytest
from typer.testing import CliRunner

from jaxdemog._cli import app


@pytest.fixture
def run(tmp_path):
    path = tmp_path / "episodes.csv"
    path.write_text("parity,entry,length,cause,w\n0,23,4,1,2\n1,27,4,2,1\n1,21,0.25,0,1\n")
    return lambda options: CliRunner().invoke(app, ["tabulate", str(path), *options.split()])


def printed(result):
    assert result.exit_code == 0, result.output
    return pd.read_csv(io.StringIO(result.stdout))


def test_counts_go_to_standard_output_and_remarks_to_standard_error(run):
    result = run("--clock age@entry=20:30:5 --by parity --weight w --causes 1=birth")
    assert printed(result).to_numpy().tolist() == [
        [0, "birth", 20, 5, 0, 4],
        [0, "birth", 25, 5, 2, 4],
        [1, "birth", 20, 5, 0, 0.25],
        [1, "birth", 25, 5, 0, 3],
    ]
    assert "note: Left out 0 events and 1 of exposure" in result.stderr


def test_edges_mix_ranges_fractions_and_infinity(run):
    counts = printed(run("--clock duration@0=0:1/4:1/12,1:3,inf --closed left --causes 1"))
    assert counts.duration.tolist() == pytest.approx([0, 1 / 12, 2 / 12, 3 / 12, 1, 2, 3])
    assert counts.exposure.tolist() == pytest.approx([0.25, 0.25, 0.25, 1.5, 2, 2, 2])


def test_writes_a_file(run, tmp_path):
    result = run(f"--clock entry=0,100 -o {tmp_path / 'counts.parquet'}")
    assert "list them in --causes" in result.stderr
    assert pd.read_parquet(tmp_path / "counts.parquet").to_numpy().tolist() == [[0, 100, 3, 8.25]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--clock age", "a name and its edges"),
        ("--clock age=15:50:5", "no column 'age'"),
        ("--clock entry=15:50:4", "whole steps"),
        ("--clock entry=15:50:0", "neither a number"),
        ("--clock entry=young,old", "neither a number"),
        ("--clock entry=50,15", "edges that rise"),
        ("--clock entry=1,2 --clock entry=3,4", "same name"),
        ("--closed both", "closed must be"),
    ],
)
def test_bad_input_exits_2_with_one_message(run, options, message):
    result = run(options)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr
    assert result.stderr.count("\n") == 1
