"""The command line. Each command imports JAX and pandas only when it runs, so that `--help` is quick."""

import gc
import os
from typing import Annotated

import typer

from . import (
    counts,
    decompose,
    demo,
    dhs,
    fertility,
    fit,
    forecast,
    life_table,
    parity,
    project,
    rates,
    reproduction,
    simulate,
    tabulate,
    tempo,
)
from .common import command

app = typer.Typer(
    help="Fit demographic models to many populations at once, with a standard error for every measure.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        typer.echo(f"jaxdemog {version('jaxdemog')}")
        raise typer.Exit


@app.callback()
def _(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Show the version.")] = False,
) -> None:
    pass


for _function in (
    demo.demo,
    counts.counts,
    life_table.life_table,
    fertility.fertility,
    tempo.tempo,
    rates.rates,
    decompose.decompose,
    fit.fit,
    forecast.forecast,
    project.project,
    parity.parity,
    reproduction.reproduction,
    simulate.simulate,
    tabulate.tabulate,
    dhs.dhs,
):
    app.command()(command(_function))


def main() -> None:
    gc.set_threshold(1_000_000)  # importing and tracing make many objects and little garbage
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")  # for profilers alone, and slow to record
    try:
        app(prog_name="jaxdemog")
    finally:
        gc.freeze()  # or Python would walk through all those objects once more on its way out
