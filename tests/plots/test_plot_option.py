import subprocess
import sys

import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import jaxdemog as jd
from jaxdemog._cli import app
from jaxdemog.plots import _commands
from tests.plots.drawn import find


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs a command on a table, and gives its result and the figures that it saved."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    saved, save = [], Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda self, *a, **k: (saved.append(self), save(self, *a, **k)))

    def invoke(command, table, *options):
        table.to_csv("table.csv", index=False)
        return CliRunner().invoke(app, [command, "table.csv", *options]), saved

    return invoke


def test_fit_draws_some_of_a_large_batch_and_says_so(run, deaths, tmp_path, monkeypatch):
    monkeypatch.setattr(_commands, "_MOST_POPULATIONS", 2)
    result, (figure,) = run("fit", deaths, "--force", "gompertz", "--by", "Year", "--plot", "fit.PNG")
    assert (tmp_path / "fit.PNG").read_bytes().startswith(b"\x89PNG")
    assert figure.axes[0].get_title() == "2000"
    assert len(figure.axes) == 2
    assert "2 of the" in figure.get_suptitle()
    assert "The plot shows 2 of the" in result.stderr
    assert result.stdout.startswith("Year,status")


def test_parity_draws_its_table(run, tmp_path):
    table = pd.DataFrame({"parity": [0, 1], "age": 20, "age_width": 1, "events": [30, 10], "exposure": 100})
    result, (figure,) = run("parity", table, "--method", "hfd", "--plot", "p.svg", "-o", "p.csv")
    assert result.exit_code == 0
    assert "<svg" in (tmp_path / "p.svg").read_text()
    drawn = [value for ax in figure.axes for value in find(ax, "value")[0].get_ydata()]
    assert_allclose(
        drawn, pd.read_csv("p.csv").loc[0, ["tfr", "childless", "ppr_0", "ppr_1", "mean_age"]].astype(float)
    )


def test_reproduction_draws_pollards_rates(run, tmp_path):
    options = "--sex-ratio", "1.045", "--father-factor", "1.04532", "--plot", "r.pdf"
    _, (figure,) = run("reproduction", jd.examples.pollard_table(7), *options)
    assert (tmp_path / "r.pdf").read_bytes().startswith(b"%PDF")
    ax = figure.axes[1]
    assert (ax.get_ylabel(), ax.get_xticklabels()[0].get_text()) == ("Rate of increase (per year)", "Joint")
    assert find(ax, "value")[0].get_ydata()[0] == pytest.approx(0.00592, abs=1e-5)


@pytest.mark.parametrize(
    "command", [["fit", "none.csv", "--force", "gamma"], ["parity", "none.csv"], ["reproduction", "none.csv"], ["demo"]]
)
@pytest.mark.parametrize(
    ("name", "message"),
    [("a.jpg", "one of .png, .svg, .pdf"), ("no/a.png", "Choose another place"), ("d.png", "a folder")],
)
def test_a_bad_name_is_refused_before_any_work(run, tmp_path, command, name, message):
    (tmp_path / "d.png").mkdir()
    result = CliRunner().invoke(app, [*command, "--plot", name])
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr


def test_a_run_in_parts_cannot_be_drawn(run, deaths, tmp_path):
    result, _ = run("fit", deaths, "--force", "gompertz", "--by", "Year", "--parts", "parts", "--plot", "a.png")
    assert "--parts keeps none" in result.stderr
    assert not (tmp_path / "parts").exists()


def test_a_failed_write_leaves_the_earlier_figure_whole(tmp_path, monkeypatch):
    def fill_the_disk(self, draft, **_):
        draft.write_bytes(b"half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Figure, "savefig", fill_the_disk)
    (path := tmp_path / "a.png").write_bytes(b"earlier")
    with pytest.raises(jd.InputError, match="No space left"):
        _commands.draw_table(pd.DataFrame({"tfr": [2.0], "tfr_se": 0.1}), path)
    assert [(file.name, file.read_bytes()) for file in tmp_path.iterdir()] == [("a.png", b"earlier")]


def test_matplotlib_is_imported_only_for_a_plot():
    code = "import sys, jaxdemog._cli; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
