"""The simulated files of the manual's guides."""

from pathlib import Path

from .._core.errors import InputError, listing


def simulated_file(name: str) -> Path:
    """The path of a small CSV file of simulated data.

    The names are `deaths`, `births`, `areas`, `population` and `survey`; for a register `women`, `children` and
    `marriages`; and for a survey with schooling `respondents` and `deliveries`.
    """
    files = {path.stem.removeprefix("simulated-"): path for path in Path(__file__).parent.glob("simulated-*.csv")}
    if name not in files:
        raise InputError(f"There is no simulated file {name!r}. Choose from {listing(sorted(files))}.")
    return files[name]
