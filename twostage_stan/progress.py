"""What a long computation tells its user. The base class is silent."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

Advance = Callable[[float], None]


class Progress:
    def note(self, message: str) -> None:
        """Say one line."""

    @contextmanager
    def task(self, description: str, total: float | None = None) -> Iterator[Advance]:
        """Show a step of `total` units of work. Yields a function that takes the units just done."""
        yield lambda _: None


SILENT = Progress()
