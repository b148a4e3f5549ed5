from pathlib import Path
from typing import Annotated

import typer

from .common import ExposureFile, Output, emit
from .reading import Reading, reads_counts


@reads_counts
def counts(
    reading: Reading,
    events_file: Annotated[Path, typer.Argument(metavar="EVENTS", help="A file of events or of rates.")],
    exposure_file: ExposureFile = None,
    output: Output = None,
) -> None:
    """Show how files are read: write the table of events and exposure that fit and parity would use."""
    emit(reading.counts(events_file, exposure_file), output)
