"""The examples in the README and the manual, and the notebooks, print what they show."""

import re

import pytest

import jaxdemog as jd
from tests import manual

pytestmark = pytest.mark.slow

MARKS = dict.fromkeys(["README.md", "files.md", "histories.md"], pytest.mark.main_job)


def cases(paths):
    return [pytest.param(path, id=path.name, marks=MARKS.get(path.name, ())) for path in paths]


@pytest.mark.parametrize("page", cases(manual.PAGES))
def test_a_pages_outputs_are_current(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text("utf-8")
    for (_, shown), printed in zip(manual.EXAMPLE.findall(text), manual.outputs_of(page), strict=True):
        assert manual.agree(shown, printed), f"run `python -m tests.manual`; it now prints\n{printed}"
        assert all(len(line) <= manual.WIDTH and not line.endswith("\\") for line in printed.splitlines())
        assert not re.search(r"not_converged|unreachable|impossible", printed)
    assert {figure.name for figure in tmp_path.glob("*.png")} == set(re.findall(r"images/([\w-]+\.png)", text))


@pytest.mark.parametrize("path", cases(manual.NOTEBOOKS))
def test_a_notebooks_outputs_are_current(path, tmp_path, request, monkeypatch):
    import nbformat

    if "JAXDEMOG_DATA" in path.read_text("utf-8"):
        monkeypatch.setenv("JAXDEMOG_DATA", str(request.getfixturevalue("data")))
    saved, fresh = (manual.texts_in(own) for own in (nbformat.read(path, 4), manual.executed(path, tmp_path)))
    for shown, printed in zip(saved, fresh, strict=True):
        assert manual.agree(shown, printed), f"run `python -m tests.manual`; it now prints\n{printed}"


def test_the_api_reference_lists_every_name():
    listed = set(re.findall(r"\w+", (manual.ROOT / "docs/api.md").read_text("utf-8")))
    assert set(jd.__all__) - listed == {"Model", "transition_probabilities"}  # these are under their modules


def test_only_rounding_is_forgiven():
    assert manual.agree("e0  81.38 in 2020", "e0 81.39  in 2020")
    assert not any(
        manual.agree("e0 1.38 in 2020", other) for other in ("e0 1.41 in 2020", "e0 1.38 in 2021", "e0 1.38")
    )
