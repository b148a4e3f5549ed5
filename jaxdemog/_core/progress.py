"""One line on standard error that says what is going on. It appears only on a terminal, once work has taken a while."""

import contextlib
import dataclasses
import functools
import importlib.util
import inspect
import itertools
import sys
import threading
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar

from .errors import remarks_once

_T = TypeVar("_T")
_P = ParamSpec("_P")

_PATIENCE, _REFRESH = 0.7, 0.1  # seconds


@dataclasses.dataclass(eq=False)
class _Task:
    label: str
    total: int | None
    show: bool | None
    done: float = 0.0


_TASKS: list[_Task] = []  # those under way in any thread, the outermost first
_LOCK = threading.Lock()


def _visible() -> list[_Task]:
    """A task that is not to be shown hides those within it too."""
    return list(itertools.takewhile(lambda task: task.show is not False, _TASKS.copy()))


class _Line(threading.Thread):
    """It names all the tasks, and has a bar for the outermost that can be counted."""

    def __init__(self, first: _Task) -> None:
        super().__init__(name="jaxdemog-progress", daemon=True)
        self.first, self.counted, self.ended = first, first, threading.Event()

    def run(self) -> None:
        if not self.first.show and self.ended.wait(_PATIENCE):
            return
        from rich.console import Console
        from rich.progress import Progress, SpinnerColumn, TimeElapsedColumn

        columns = SpinnerColumn(), *Progress.get_default_columns()[:3], TimeElapsedColumn()
        console, transient = Console(stderr=True), not self.first.show
        shown = Progress(*columns, console=console, auto_refresh=False, transient=transient, redirect_stdout=False)
        with shown:
            bar, last = shown.add_task("", total=None), False
            while not last:
                last = self.ended.is_set()
                labels = dict.fromkeys(task.label for task in _visible() or [self.first])
                state = {"total": self.counted.total, "completed": self.counted.done}
                shown.update(bar, description=": ".join(labels).capitalize(), refresh=True, **state)
                self.ended.wait(_REFRESH)

    def end(self) -> None:
        self.ended.set()
        self.join()


_LINES: list[_Line] = []  # one at most


def _can_draw() -> bool:
    """In a notebook Rich needs the widgets, and complains without them."""
    return bool(importlib.util.find_spec("ipywidgets")) if "ipykernel" in sys.modules else sys.stderr.isatty()


@contextlib.contextmanager
def progress_bar(label: str, total: int | None = None, show: bool | None = None) -> Iterator[Callable[[float], None]]:
    """Yields a function to call with the amount just finished. `show=True` shows the line in any case."""
    task, line = _Task(label, total, show), None
    with _LOCK:
        _TASKS.append(task)
        if task in _visible() and not _LINES and sys.stderr is not None and (show or _can_draw()):
            _LINES.append(line := _Line(task))
            line.start()
        elif _LINES and task is next((other for other in _visible() if other.total is not None), None):
            _LINES[0].counted = task

    def advance(amount: float) -> None:
        with _LOCK:
            task.done += amount

    try:
        yield advance
    finally:
        if line is not None:
            line.end()
        with _LOCK:
            _TASKS.remove(task)
            _LINES[:] = [other for other in _LINES if other is not line]


def clear_progress() -> None:
    """Take the line away until the next task begins, so that results can be printed in its place."""
    with _LOCK:
        while _LINES:
            _LINES.pop().end()


def job(label: str) -> Callable[[Callable[_P, _T]], Callable[_P, _T]]:
    """For a public function that may take a while. It shows `label` as `progress` says, and repeats no remark.

    A table of results remembers the `level` of its limits, for a plot's title or a projection's draws.
    """

    def decorate(fn: Callable[_P, _T]) -> Callable[_P, _T]:
        signature = inspect.signature(fn)
        level = signature.parameters.get("level")

        @functools.wraps(fn)
        def run(*args: _P.args, **kwargs: _P.kwargs) -> _T:
            show = kwargs.get("progress")
            with remarks_once(), progress_bar(label, show=show if isinstance(show, bool) else None):
                result = fn(*args, **kwargs)
            if level is not None and (notes := getattr(result, "attrs", None)) is not None:
                notes["level"] = float(signature.bind(*args, **kwargs).arguments.get("level", level.default))
            return result

        return run

    return decorate
