from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

import jaxdemog as jd
from jaxdemog._cli import app

FILES = Path(__file__).parents[1] / "surveys"


def run(name, options):
    result = CliRunner().invoke(app, ["tabulate", str(FILES / name), *options.split()])
    assert result.exit_code == 0, result.output
    return result.stdout.splitlines()[1:]


def events(counts):
    return dict(zip(counts["cause"], counts["events"], strict=True))


def test_yes_and_no_are_one_kind_of_event():
    assert run("yes-no-event.csv", "--event divorced --clock age=0,50") == ["Yes,0.0,50.0,2.0,47.0"]


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (["Y", "N", "Y"], {"Y": 2}),
        (["oui", "non", None], {"oui": 1}),
        (["N", "C", "C"], {"C": 2, "N": 1}),
        (pd.Categorical([0, 1, 1]), {"1": 2}),
    ],
)
def test_other_ways_to_say_no(values, expected):
    assert events(jd.tabulate(pd.DataFrame({"length": 1.0, "cause": values}))) == expected


def test_no_alone_is_no_event():
    with pytest.warns(jd.Remark, match="'No' is no event"):
        counts = jd.tabulate(pd.DataFrame({"length": [2.0], "cause": "No"}))
    assert counts[["events", "exposure"]].values.tolist() == [[0, 2]]


@pytest.mark.parametrize(
    ("causes", "expected"),
    [
        (None, {"ended": 2}),
        (["ended"], {"ended": 2}),
        ({1: "divorce"}, {"divorce": 2}),
        (["intact", "ended"], {"intact": 1, "ended": 2}),
    ],
)
def test_labelled_zeros_and_ones(tmp_path, causes, expected):
    table = pd.DataFrame({"length": 1.0, "cause": [1, 0, 1]})
    table.to_stata(path := tmp_path / "e.dta", value_labels={"cause": {0: "intact", 1: "ended"}})
    assert events(jd.tabulate(path, causes=causes)) == expected


def test_exit_times_in_place_of_lengths():
    options = "--entry enter --exit exit --event event --clock age@enter=20:30:5"
    assert run("start-stop.csv", options) == ["20.0,5.0,1.0,8.0", "25.0,5.0,0.0,5.0"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"entry": "exit", "exit": "enter"}, "line 2: 'enter' is 20.*before its 'exit'"),
        ({"exit": "exit"}, "both entry= and exit="),
        ({"entry": "enter", "exit": "exit", "length": "id"}, "either"),
    ],
)
def test_bad_times(options, message):
    with pytest.raises(jd.InputError, match=message):
        jd.tabulate(FILES / "start-stop.csv", event="event", **options)
