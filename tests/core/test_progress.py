"""What a terminal shows while work goes on."""

import io
import os
import subprocess
import sys
import time

import pytest

import jaxdemog as jd
from jaxdemog._core import progress
from jaxdemog._core.progress import job, progress_bar


class Terminal(io.StringIO):
    def isatty(self):
        return True


def shown(work, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(progress, "_PATIENCE", 0.05)
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    work()
    return terminal.getvalue()


def test_short_tasks_add_up_and_a_quiet_one_hides_those_within_it(monkeypatch):
    @job("Backtesting")
    def work(progress=None):
        with progress_bar("Backtesting", 40) as done:
            for _ in range(40):
                with progress_bar("Compiling"):
                    time.sleep(0.02)
                done(1)

    text = shown(work, monkeypatch)
    assert "Backtesting: compiling" in text
    assert "100%" in text
    assert shown(lambda: work(progress=False), monkeypatch) == ""


def test_quick_work_shows_nothing(monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    job("Fitting")(lambda: None)()
    assert terminal.getvalue() == ""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "openpty"), reason="there are no pseudo-terminals here")
def test_a_command_says_that_it_compiles_and_then_makes_way_for_its_results():
    command = [sys.executable, "-m", "jaxdemog", "life-table", jd.examples.simulated_file("deaths"), "--by", "year"]
    screen, device = os.openpty()
    environment = os.environ | {"JAXDEMOG_CACHE": "", "TERM": "xterm", "COLUMNS": "120"}
    with subprocess.Popen(command, stdout=device, stderr=device, env=environment), open(screen, "rb", 0) as terminal:
        os.close(device)
        text = b""
        while b"Not shown" not in text:
            text += terminal.read(2**16)
    before, _, after = text.decode().partition("age_width")
    assert "making life tables: compiling" in before
    assert "Life table" not in after
