"""The figures are made up."""

import inspect
import os
import re
import shlex
import subprocess
import sys
from dataclasses import fields

import pytest
from typer.main import get_command
from typer.testing import CliRunner

from jaxdemog import read_counts
from jaxdemog._cli import app
from jaxdemog._cli.reading import Reading

FILES = {
    "births": "Births\nage of mother,sex,2001\n-20,boy,1\n-20,girl,2\n21+,boy,3\n21+,girl,-5\n",
    "women": "Population\nage,2000,2001\n19,100,110\n20,200,220\n21,400,440\n22,800,880\n",
    "noted": "id,age,births,py\n1,15,1,9\n2,16,2,9\n",
    "shares": "place,age,value\nŁódź,15,20.5\nŁódź,20,50\nŁódź,25,29.5\n",
}


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        (tmp_path / name).write_text(text, encoding="utf-8")
    return lambda options: CliRunner().invoke(app, ["counts", *shlex.split(options)])


def test_each_message_names_the_flag_that_settles_it(run):
    line = "births women"
    for flag in ("--stock end", "--age-at year-end", "--negatives drop", "--select child_sex=girl"):
        result = run(line)
        assert (result.exit_code, result.stdout) == (2, "")
        assert flag in result.stderr.splitlines()[-1]
        line += f" {flag}"
    assert run(line).stdout == "child_sex,year,age,age_width,events,exposure\ngirl,2001,19.5,1.0,2.0,160.0\n"


def test_remarks_name_flags_too(run):
    assert "give --groups." in run("noted").stderr


def test_every_command_has_a_flag_for_every_argument():
    arguments = {*inspect.signature(read_counts).parameters, "groups"} - {"events_file", "exposure_file", "by"}
    assert {field.name for field in fields(Reading)} == arguments
    for name in ("counts", "fit", "parity"):
        assert arguments <= {parameter.name for parameter in get_command(app).commands[name].params}


@pytest.mark.parametrize(
    ("options", "message"),
    [("noted --select id", "--select must be"), ("noted --overlap both", "--overlap must be"), ("shares", "--tfr")],
)
def test_bad_input_exits_2(run, options, message):
    result = run(options)
    assert result.exit_code == 2
    assert re.fullmatch(f"error: .*{message}.*\n", result.stderr)


def test_output_is_utf8_in_any_locale_and_needs_no_jax(run):
    code = "import sys; sys.modules['jax'] = None; from jaxdemog._cli import main; main()"
    environment = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    command = [sys.executable, "-c", code, "counts", "shares", "--tfr", "2"]
    result = subprocess.run(command, env=environment, capture_output=True, check=True)
    assert "Łódź,20.0,5.0,0.2\n" in result.stdout.decode("utf-8")


def test_the_scale_proposed_for_a_population_beside_rates_leaves_them_alone(run, tmp_path):
    (tmp_path / "rated").write_text("age,rate,population\n20,0.1,5\n21,0.2,20\n")
    assert "give --scale population=1000." in run("rated").stderr
    assert run("rated --scale population=1000").stdout.splitlines()[1] == "20.0,1.0,0.1,500.0,5000.0"
