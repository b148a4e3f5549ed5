from pathlib import Path
from typing import Annotated

import typer

from . import common
from .reading import Reading, reads_counts


@reads_counts
def rates(
    reading: Reading,
    events_file: Annotated[Path, typer.Argument(metavar="EVENTS", help="Events of any kind, by age.")],
    exposure_file: common.ExposureFile = None,
    by: common.By = None,
    standardise: common.Standardise = None,
    level: common.Level = 0.95,
    output: common.Output = None,
) -> None:
    """Events over exposure with exact limits: for each age, or standardised for age."""
    from .._jobs.by_age.rates import rates

    counts, population = reading.counts(events_file, exposure_file), common.population_in(standardise)
    common.emit(rates(counts, common.names(by) or None, level=level, standardise=population), output)
