import re
from fractions import Fraction
from pathlib import Path
from typing import Annotated

import typer

from .._core.errors import InputError
from .._tables.formats.limits import EDGES
from . import common
from .common import Decimal, Encoding, Output, Sheet


def tabulate(
    episodes: Annotated[Path, typer.Argument(metavar="EPISODES", help="A table with a row for each episode.")],
    clock: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=EDGES",
            help="A clock and its edges, such as age=15:50:5 (from, to, step) or age=15,20,30,50. With NAME@START, it "
            "starts from another column or a number, as in since_birth@0=0,1,2,4,30. Repeat it for more clocks.",
        ),
    ] = None,
    length: Annotated[str, typer.Option(help="The column of the episodes' lengths.")] = "length",
    entry: Annotated[str | None, typer.Option(help="The column of their starts, in place of --length.")] = None,
    exit: Annotated[str | None, typer.Option(help="The column of their ends, with --entry.")] = None,
    event: Annotated[str, typer.Option(help="The column of events: counts, or names of competing causes.")] = "cause",
    causes: Annotated[
        str | None,
        typer.Option(help="The values that are causes, such as birth,death or 1=birth,2=death. Others are censoring."),
    ] = None,
    by: Annotated[str | None, typer.Option(help="The grouping columns, such as parity,marital.")] = None,
    weight: Annotated[str | None, typer.Option(help="The column of weights.")] = None,
    closed: Annotated[str, typer.Option(help="The end that belongs to a band: right or left.")] = "right",
    output: Output = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
) -> None:
    """Count the events and person-time of episodes in the bands of any number of clocks."""
    from .._tables.lexis.tabulate import tabulate

    clocks = dict(map(_clock, clock or []))
    if len(clocks) < len(clock or []):
        raise InputError("Two clocks have the same name. Give each --clock its own.")
    pairs = (cause.partition("=") for cause in common.names(causes))
    named = None if causes is None else {value.strip(): (name or value).strip() for value, _, name in pairs}
    counts = tabulate(
        episodes,
        length=length,
        entry=entry,
        exit=exit,
        event=event,
        by=common.names(by),
        clocks=clocks,
        weight=weight,
        closed=closed,  # pyright: ignore[reportArgumentType]
        causes=named,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
    )
    common.emit(counts, output)


def _clock(text: str) -> tuple[str, tuple[str | float, list[float]]]:
    """The name, start and edges in NAME=EDGES or NAME@START=EDGES."""
    parts = re.fullmatch(r"([^@=]+)(?:@([^=]+))?=(.+)", text)
    if parts is None:
        raise InputError(f"--clock must be a name and its edges, such as age=15:50:5, but is {text!r}.")
    name, start = parts[1].strip(), (parts[2] or parts[1]).strip()
    edges = [edge for item in common.names(parts[3]) for edge in _edges(item, name)]
    return name, (float(start) if parts[2] and re.fullmatch(r"-?(\d+\.?\d*|\.\d+)", start) else start, edges)


def _edges(item: str, clock: str) -> list[float]:
    """One edge, or FROM:TO or FROM:TO:STEP with both ends. Fractions such as 1/12 keep months exact."""
    try:
        if ":" not in item:
            return [float("inf") if item.lower() == "inf" else float(Fraction(item))]
        low, high, step = map(Fraction, (item if item.count(":") > 1 else f"{item}:1").split(":"))
        steps = (high - low) / step
        if steps.denominator == 1 and 0 < steps < EDGES:
            return [float(low + i * step) for i in range(int(steps) + 1)]
    except (ValueError, ArithmeticError):
        raise InputError(f"Clock {clock!r} has {item!r}, which is neither a number nor a range like 15:50:5.") from None
    raise InputError(f"Clock {clock!r} has {item!r}, which must reach its end in 1 to {EDGES - 1:,} whole steps.")
