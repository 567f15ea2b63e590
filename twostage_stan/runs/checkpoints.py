"""Finished steps of a run, kept so that an interrupted run can pick up where it stopped.

A run is a deterministic sequence of named steps. Resuming replays it, reading the steps that are done.
"""

import hashlib
import zlib
from collections.abc import Callable, Mapping
from dataclasses import is_dataclass
from pathlib import Path

import numpy as np

from twostage_stan.draws import Part, Stored
from twostage_stan.errors import TwoStageError
from twostage_stan.files import atomic

Arrays = dict[str, np.ndarray]
_COUNT = "number of arrays"  # a zip file has no checksum for its list of contents


def named(step: str, *plan: object) -> str:
    """A name that changes with whatever the step starts from, so that another plan's result is never read."""
    digest = hashlib.sha256()

    def add(part: object) -> None:
        if isinstance(part, np.ndarray):
            digest.update(f"{part.dtype}{part.shape}".encode())
            digest.update(np.ascontiguousarray(part).tobytes())
        elif is_dataclass(part):
            add(vars(part))
        elif isinstance(part, tuple | list | Mapping):
            for item in part.items() if isinstance(part, Mapping) else part:
                add(item)
        else:
            digest.update(f"{part},".encode())

    add(plan)
    return f"{step}-{digest.hexdigest()[:10]}"


class Checkpoints:
    def __init__(self, folder: Path | None = None) -> None:
        self._folder = folder

    def recall(self, name: str) -> Arrays | None:
        """None if the step is not done, or its file is damaged: it is then simply done again."""
        if self._folder is None:
            return None
        try:
            with (self._folder / f"{name}.npz").open("rb") as file, np.load(file) as saved:
                if saved.zip.testzip() or saved[_COUNT] != len(saved) - 1:
                    return None
                return {key: saved[key] for key in saved if key != _COUNT}
        except MemoryError:
            raise
        except Exception:  # damage can raise errors of almost any class, from EOFError to NotImplementedError
            return None

    def keep(self, name: str, arrays: Arrays) -> Arrays:
        if self._folder is not None:
            self._folder.mkdir(exist_ok=True)
            with atomic(self._folder / f"{name}.npz") as path, path.open("wb") as file:
                np.savez(file, allow_pickle=False, **{_COUNT: np.array(len(arrays))}, **arrays)
        return arrays

    def remember(self, name: str, compute: Callable[[], Arrays]) -> Arrays:
        return self.recall(name) or self.keep(name, compute())

    def keep_draws(self, name: str, values: np.ndarray) -> tuple[Part, np.ndarray]:
        """A part that reads `values` back from the disk, and the receipt with which to recall it."""
        if self._folder is None:
            return Part.of(values), np.zeros(0)
        self._folder.mkdir(exist_ok=True)
        stored = Stored(self._folder / f"{name}.draws", values.shape)
        stored.path.write_bytes(values.data)  # the checksum shows whether it all reached the disk
        return Part.of(values, stored), np.array([zlib.crc32(values.data), *values.shape])

    def recall_draws(self, name: str, receipt: np.ndarray) -> Part | None:
        assert self._folder is not None
        stored = Stored(self._folder / f"{name}.draws", tuple(receipt[1:].tolist()))
        try:
            values = stored[:]
        except (TwoStageError, OSError):
            return None
        return Part.of(values, stored) if zlib.crc32(values.data) == receipt[0] else None
