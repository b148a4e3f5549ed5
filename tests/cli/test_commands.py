import io
import os
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from jaxdemog._cli import app
from jaxdemog._cli.common import show
from jaxdemog._core.progress import progress_bar
from tests.helpers import hadwiger, simulated_counts

pytestmark = pytest.mark.main_job


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def table(*arguments):
    result = run(*arguments)
    assert result.exit_code == 0, result.stderr
    return pd.read_csv(io.StringIO(result.stdout))


@pytest.fixture
def births(tmp_path):
    laws = {0: (2.0, 26, 5), 1: (1.5, 29, 5)}
    parts = [simulated_counts(lambda x, p=p: hadwiger(x, *p), range(15, 50), 3000.0, Parity=m) for m, p in laws.items()]
    pd.concat(parts).rename(columns={"Parity": "parity"}).to_csv(tmp_path / "births.csv", index=False)
    return tmp_path / "births.csv"


def test_fit_as_a_real_process_keeps_its_compiled_code(births, tmp_path):
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("JAX", "XLA_"))}
    command = [sys.executable, "-m", "jaxdemog", "fit", births, "--force", "hadwiger", "--by", "PARITY"]
    result = subprocess.run(
        command,
        env=environment | {"XDG_CACHE_HOME": str(tmp_path), "HOME": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert (result.returncode, result.stderr) == (0, "")
    np.testing.assert_allclose(
        pd.read_csv(io.StringIO(result.stdout))[["tfr", "mean", "sd"]], [[2, 26, 5], [1.5, 29, 5]], rtol=1e-6
    )
    assert list(tmp_path.rglob("jaxdemog/*.program"))


def test_help_imports_neither_jax_nor_pandas():
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "jaxdemog", "--help"], capture_output=True, text=True
    )
    assert "parity" in result.stdout
    assert not re.search(r"\| +(jax|pandas|numpy)$", result.stderr, re.MULTILINE)


def test_the_version_and_a_table_too_wide_for_the_terminal(capsys, monkeypatch):
    assert re.fullmatch(r"jaxdemog \d[\w.]+\n", run("--version").stdout)
    monkeypatch.setenv("COLUMNS", "30")
    show(pd.DataFrame({"Code": ["NOR"]} | dict.fromkeys(["first_column", "second_column", "third_column"], 1.5)))
    printed = capsys.readouterr()
    assert printed.out.split() == ["Code", "first_column", "NOR", "1.5"]
    assert "Not shown: second_column, third_column." in printed.err


def test_fit_from_a_start_in_parts_to_a_file(births, tmp_path):
    options = (
        "--force",
        "hadwiger(1, 30, 5).fix('sd')",
        "--by",
        "parity",
        "--ages",
        "20:40",
        "--parts",
        tmp_path / "parts",
    )
    assert run("fit", births, *options, "-o", tmp_path / "out.xlsx").stdout == ""
    np.testing.assert_allclose(pd.read_excel(tmp_path / "out.xlsx")[["tfr", "sd_se"]], [[2, 0], [1.5, 0]], rtol=1e-6)


def test_parity_with_a_law(births):
    row = table("parity", births, "--force", "hadwiger", "--no-open-ended").loc[0]
    assert [name for name in row.index if not name.endswith(("_lower", "_upper"))] == [
        "status",
        *(n + e for n in ("tfr", "childless", "mean_age", "ppr_0", "ppr_1") for e in ("", "_se")),
    ]
    first = pd.read_csv(births).query("parity == 0")
    assert row["childless"] == pytest.approx(np.exp(-first["events"].sum() / 3000), abs=1e-6)
    assert row["tfr"] == pytest.approx(row["ppr_0"] * (1 + row["ppr_1"]))


def test_simulate_from_flags_and_from_a_file(tmp_path):
    lives = table("simulate", "--fertility", "constant(1/10)", "-n", 4000, "--ages", "20:40", "--cohort", 1960)
    assert np.sum(lives["cause"] == "birth") == pytest.approx(8000, abs=4 * 8000**0.5)
    np.testing.assert_allclose(lives["year"], lives["age"] + 1960)
    (tmp_path / "model.toml").write_text(
        'model = "marital"\n[fertility]\nsingle = []\n'
        "married = [0.5, \"piecewise([2, inf], [0.5]).on('since_birth')\"]\n"
        '[nuptiality]\n"single -> married" = "coale-mcneil(0.9, 24, 5)"\n'
    )
    lives = table("simulate", tmp_path / "model.toml", "-n", 300)
    assert set(lives.query("cause == 'birth'")["marital"]) == {"married"}
    assert 2 < lives.query("cause == 'birth' and parity == 1")["length"].min() < 2.2


def test_the_demo_covers_the_truth():
    result = run("demo", "--populations", 300)
    assert "Simulated data" in result.stdout
    assert "300 converged" in result.stdout
    shares = [float(share) for share in re.findall(r"([\d.]+)% \(", result.stdout)]
    assert len(shares) == 4
    assert 90 < min(shares) <= max(shares) < 99


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "BIRTHS", "--force", "hadwinger"], "no law called 'hadwinger'. Choose from age-period"),
        (["fit", "BIRTHS", "--force", "hadwiger(1, 2)"], "missing 1 required"),
        (["fit", "BIRTHS", "--force", "print('hello')"], "no law called 'print'"),
        (["fit", "BIRTHS", "--force", "hadwiger", "--by", "Year"], "no column `Year`, named in --by"),
        (["fit", "BIRTHS", "--force", "hadwiger", "--ages", "15-50"], "such as 15:50"),
        (["fit", "BIRTHS", "--force", "hadwiger", "--errors", "wide"], "--errors must be"),
        (["fit", "BIRTHS", "--force", "hadwiger", "-o", "out.doc"], "end its name with"),
        (["fit", "BIRTHS", "--force", "spline", "--smoothing", "2", "--parts", "parts"], "and --smoothing"),
        (["fit", "absent.txt", "--force", "hadwiger"], "absent.txt"),
        (["parity", "BIRTHS", "--method", "hfd", "--force", "gamma"], "Leave out --force"),
        (["simulate"], "either a MODEL file"),
        (["simulate", "BIRTHS"], "must be a TOML file"),
        (["simulate", "--fertility", "hadwiger"], "Give it values"),
    ],
)
def test_bad_input_gets_one_message(births, arguments, message):
    result = run(*(births if argument == "BIRTHS" else argument for argument in arguments))
    assert (result.exit_code, result.stdout, result.stderr.count("\n")) == (2, "", 1)
    assert message in result.stderr


def test_the_progress_bar_goes_to_standard_error(capsys):
    with progress_bar("Fitting", 10, show=True) as done:
        done(10)
    printed = capsys.readouterr()
    assert (printed.out, "100%" in printed.err) == ("", True)


def test_float32_and_the_device(births):
    for command in (["fit", births, "--force", "hadwiger", "--by", "parity"], ["simulate", "--fertility", "0.1"]):
        result = run(*command, "--dtype", "float32", "--verbose")
        assert (result.exit_code, result.stderr) == (0, "note: Computed in float32 on cpu:0.\n")
    assert "--dtype must be" in run(*command, "--dtype", "half precision").stderr


def test_parts_of_a_parquet_file_go_through_the_reader(births, tmp_path):
    table = pd.read_csv(births)
    pd.concat([table, table[:1].assign(events=5.0)]).to_parquet(tmp_path / "twice.parquet")
    command = "fit", tmp_path / "twice.parquet", "--force", "hadwiger", "--by", "parity"
    for result in (run(*command), run(*command, "--parts", tmp_path / "parts")):
        assert result.exit_code == 2
        assert "twice.parquet" in result.stderr


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="no full device here")
def test_a_full_disk_gets_one_message(births):
    with open("/dev/full", "w") as full:
        command = [sys.executable, "-m", "jaxdemog", "counts", births]
        result = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert (result.returncode, result.stderr.count("\n")) == (2, 1)
    assert "No space left" in result.stderr
