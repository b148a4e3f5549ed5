from pathlib import Path
from typing import Annotated

import typer

from . import common
from .common import (
    AgeColumn,
    Ages,
    By,
    Decimal,
    Encoding,
    Errors,
    Events,
    Exposure,
    ExposureFile,
    Groups,
    Output,
    Sheet,
)


def fit(
    events_file: Annotated[Path, typer.Argument(metavar="EVENTS", help="An HFD or HMD file, or a tidy table.")],
    force: Annotated[
        str,
        typer.Option(
            help="A law, such as hadwiger, hadwiger-mixture, gamma or makeham; or a start, such as "
            "\"gamma(2, 28, 6, 12).fix('start')\"."
        ),
    ],
    exposure_file: ExposureFile = None,
    by: By = None,
    ages: Ages = None,
    errors: Errors = None,
    output: Output = None,
    events: Events = None,
    exposure: Exposure = None,
    age_column: AgeColumn = None,
    groups: Groups = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
) -> None:
    """Fit a law to the events and exposure of each population."""
    from .._fitting.fit import fit
    from .expressions import parse_force

    law = parse_force(force)
    reading = {"events": events, "exposure": exposure, "age_column": age_column}
    reading |= {"decimal": decimal, "encoding": encoding, "sheet": sheet}
    counts, columns = common.counts_and_by(events_file, exposure_file, by, ages, groups, **reading)
    common.emit(fit(law, counts, columns, errors=errors).to_frame(), output)  # pyright: ignore[reportArgumentType]
