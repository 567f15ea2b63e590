"""Writing HDF5 to a disk that may fill up. HDF5 crashes after a failed write, so it is never told of one."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from twostage_stan.files import atomic


class Uncomplaining(io.FileIO):
    """Keeps the first error for `check`. Later writes stay in memory, since HDF5 reads some back."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w+")
        self._error: OSError | None = None
        self._held: list[tuple[int, bytes]] = []

    def write(self, data: Any) -> int:
        start, rest = self.tell(), (whole := memoryview(data).cast("B"))
        try:
            while rest and not self._error:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self._error = error
        if self._error:
            self._held.append((start, bytes(whole)))
        return len(whole)

    def readinto(self, buffer: Any) -> int:
        start, view = self.tell(), memoryview(buffer).cast("B")
        count = super().readinto(view) or 0
        view[count:] = bytes(len(view) - count)
        for offset, held in self._held:
            if (first := max(start, offset)) < (stop := min(start + len(view), offset + len(held))):
                view[first - start : stop - start] = held[first - offset : stop - offset]
        return len(view) if self._held else count

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._error = self._error or error
            return size or 0

    def check(self) -> None:
        """To be called between large writes, and before the file is opened again."""
        if self._error:
            raise self._error


@contextmanager
def atomic_stream(path: Path) -> Iterator[Uncomplaining]:
    with atomic(path) as scratch, Uncomplaining(scratch) as stream:
        try:
            yield stream
        finally:
            stream.check()
