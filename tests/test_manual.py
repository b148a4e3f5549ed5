"""The examples in the README and the manual, and the notebooks, all run."""

import json
import re
from pathlib import Path

import jax
import pytest

ROOT = Path(__file__).parents[1]


def examples(page, fence="python"):
    """A block fenced `py` in place of `python` needs the reader's own files."""
    return re.findall(rf"^```{fence}\n(.*?)^```$", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def cells(notebook):
    return [
        "".join(cell["source"])
        for cell in json.loads(notebook.read_text(encoding="utf-8"))["cells"]
        if cell["cell_type"] == "code"
    ]


SOURCES = {page: examples(page) for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
SOURCES |= {notebook: cells(notebook) for notebook in sorted(ROOT.glob("notebooks/*.ipynb"))}


MAIN_JOBS = ("README.md", "tutorial.md", "files.md", "histories.md")
PAGES = [
    pytest.param(path, id=path.name, marks=[pytest.mark.main_job] * (path.name in MAIN_JOBS))
    for path, blocks in SOURCES.items()
    if blocks
]


@pytest.mark.parametrize("path", PAGES)
def test_examples_run(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    namespace = {"__name__": "example"}
    with jax.enable_x64("jax_enable_x64" in "".join(SOURCES[path])):  # as the reader would have it
        for block in SOURCES[path]:
            exec(compile(block, str(path), "exec"), namespace)
    assert not re.search(r"not_converged|unreachable|impossible", capsys.readouterr().out)
