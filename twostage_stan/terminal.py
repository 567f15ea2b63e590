"""Progress on standard error: bars on a terminal or in a notebook, plain lines in a log."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec

from twostage_stan.progress import SILENT, Advance, Progress

_SECONDS_BETWEEN_LINES = 30


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.1f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


class Lines(Progress):
    def note(self, message: str) -> None:
        print(message, file=sys.stderr, flush=True)

    @contextmanager
    def task(self, description: str, total: float | None = None) -> Iterator[Advance]:
        self.note(description)
        start = said = time.monotonic()
        done, lock = 0.0, threading.Lock()

        def advance(amount: float) -> None:
            nonlocal done, said
            with lock:
                done += amount
                if total and 0 < done < total and (now := time.monotonic()) - said > _SECONDS_BETWEEN_LINES:
                    said = now
                    self.note(
                        f"  {done / total:.0%}, about {duration((now - start) * (total / done - 1))} left"
                    )

        yield advance


class Bars(Progress):
    def __init__(self) -> None:
        from rich import progress
        from rich.console import Console

        self._bars = progress.Progress(
            progress.SpinnerColumn(),
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TimeElapsedColumn(),
            progress.TimeRemainingColumn(),
            console=Console(stderr=True),
            transient=True,
            refresh_per_second=4,
            speed_estimate_period=600,
        )

    def note(self, message: str) -> None:
        self._bars.console.print(message, markup=False, highlight=False, emoji=False, soft_wrap=True)

    @contextmanager
    def task(self, description: str, total: float | None = None) -> Iterator[Advance]:
        self._bars.start()
        bar = self._bars.add_task(description, total=total)
        try:
            yield lambda amount: self._bars.advance(bar, amount)
        finally:
            self._bars.remove_task(bar)
            if not self._bars.tasks:
                self._bars.stop()


def reporter(show: bool) -> Progress:
    if not show:
        return SILENT
    has_widgets = "ipykernel" in sys.modules and find_spec("ipywidgets") is not None
    return Bars() if has_widgets or sys.stderr.isatty() else Lines()
