"""A progress bar on standard error, which appears only on a terminal and only once the work has taken a while."""

import contextlib
import importlib.util
import sys
import threading
from collections.abc import Callable, Iterator

_PATIENCE = 0.7  # seconds


def _can_draw() -> bool:
    """In a notebook Rich needs the widgets, and complains without them."""
    return bool(importlib.util.find_spec("ipywidgets")) if "ipykernel" in sys.modules else sys.stderr.isatty()


@contextlib.contextmanager
def progress_bar(label: str, total: int | None, show: bool | None = None) -> Iterator[Callable[[float], None]]:
    """Yields a function to call with the amount just finished. `show=True` shows the bar in any case."""
    if sys.stderr is None or not (_can_draw() if show is None else show):
        yield lambda amount: None
        return
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TimeElapsedColumn

    columns = SpinnerColumn(), *Progress.get_default_columns()[:3], TimeElapsedColumn()
    bar = Progress(*columns, console=Console(stderr=True), transient=not show, redirect_stdout=False)
    task, timer = bar.add_task(label, total=total), threading.Timer(0 if show else _PATIENCE, bar.start)
    timer.start()
    try:
        yield lambda amount: bar.advance(task, amount)
    finally:
        timer.cancel()
        timer.join()
        if show:
            bar.start()
        if bar.live.is_started:
            bar.stop()
