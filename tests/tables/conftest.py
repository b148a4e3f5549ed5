import pytest

from jaxdemog import read_counts
from tests.remedies import _remedies_work  # noqa: F401


@pytest.fixture(autouse=True)
def _any_remarks(request):
    """Readers remark on most files, and their tests catch the remarks that they are about."""
    request.applymarker(pytest.mark.remarks("*"))


@pytest.fixture
def read(tmp_path):
    """`read_counts` on a.csv and b.csv, in whose contents " / " ends a line."""

    def read(*contents, **options):
        paths = [tmp_path / name for name in ("a.csv", "b.csv")[: len(contents)]]
        for path, content in zip(paths, contents, strict=True):
            path.write_text(content.replace(" / ", "\n"), encoding="utf-8")
        return read_counts(*paths, **options)

    return read
